# The search that proves a selection optimal: best-first branch and bound with fresh prices.
#
# A node is a list of allowed groups. At any prices, a selection from it scores at most the dual
# value less its blocks' losses against their best groups, which drops most groups at once.
# For ESE the score is rate - mu power with mu just above the best ESE so far; a selection that
# scores F there has an ESE of at most mu + F / (fixed power).
#
# `dual_value` is the paper's dual decomposition over blocks. We depart from its choice of group,
# (62), by counting the cost of power, without which there is no bound; and from its last step,
# since the relaxed optimum is no schedule.
#
# Needs: base/team, power/dual, power/problem.

cdef double ROUGH = 3e-3  # accuracy at which prices are first tried on all groups
cdef double FINE = 1e-9  # accuracy of bounds and of the search's power allocations
cdef double POLISHED = 1e-12  # accuracy of the returned powers
cdef size_t VALUED_AT_ONCE = 2048
cdef int PRICING_ROUNDS = 200
cdef size_t MOST_OPEN_GROUPS = 50000000  # ends the search before its lists fill the memory


cdef int join_sorted(vector[int]& working, vector[int]& added) except -1 nogil:
    """Join `added` to a sorted working set. Returns whether it grew."""
    cdef size_t place = 0, known = working.size()
    cdef int group
    sort(added.begin(), added.end())
    for group in added:
        while place < known and working[place] < group:
            place += 1
        if place == known or working[place] != group:
            working.push_back(group)
    sort(working.begin(), working.end())
    return working.size() > known


@cython.final
cdef class Search(Blockwise):
    cdef Problem problem
    cdef Relaxation shared, fixed
    cdef Index tried
    cdef bint ratio
    cdef double mu, tolerance
    cdef double best  # the objective of `chosen`
    cdef double closed  # the largest bound on anything that was dropped
    cdef double root_bound, root_mu
    cdef int64_t nodes
    cdef size_t open_groups
    cdef vector[int] chosen, selection, working, added, node
    cdef vector[double] chosen_snr, chosen_price, root_price, snr, spend, drift, history
    cdef vector[double] price, cost, values, block_best
    cdef vector[vector[int]] lists
    cdef vector[double] list_prices
    cdef priority_queue[pair[double, int]] queue

    def __cinit__(self, Problem problem, double mu, bint ratio, double tolerance):
        self.problem, self.mu, self.ratio, self.tolerance = problem, mu, ratio, tolerance
        self.shared, self.fixed, self.tried = Relaxation(problem), Relaxation(problem), Index()
        self.price.resize(problem.budgets)
        self.cost.resize(problem.budgets)
        self.spend.resize(problem.budgets)
        self.chosen_price.resize(problem.budgets)
        self.root_price.resize(problem.budgets)
        self.block_best.resize(problem.blocks)

    cdef inline double bound_from(self, double dual, double mu) noexcept nogil:
        return max(mu, dual / self.problem.fixed_w) if self.ratio else dual

    cdef inline bint settled(self, double bound) noexcept nogil:
        """Whether a bound is close enough to drop what it covers. If so, it is recorded."""
        if bound <= self.best * (1 + 0.9 * self.tolerance):
            self.closed = max(self.closed, bound)
            return True
        return False

    cdef int work(self, int stage, int item, int lane) except -1 nogil:
        cdef size_t i
        for i in range(item * VALUED_AT_ONCE, min((item + 1) * VALUED_AT_ONCE, self.node.size())):
            self.values[i] = self.problem.group_worth(self.node[i], self.cost.data())
        return 0

    cdef double dual_value(self, double mu) except -1 nogil:
        """Value the node's groups at `price`. Each block's best goes to `added`."""
        cdef int b, block = -1, group
        cdef size_t i
        cdef double total = 0, value
        for b in range(self.problem.budgets):
            self.cost[b] = self.price[b] + mu * self.problem.dissipation_w[b]
            total += self.price[b]
        self.values.resize(self.node.size())
        self.share(0, (self.node.size() + VALUED_AT_ONCE - 1) // VALUED_AT_ONCE)
        self.added.clear()
        for i in range(self.node.size()):
            group, value = self.node[i], self.values[i]
            if block < 0 or group >= self.problem.block_start[block + 1]:
                block = self.problem.block_of(group, block + 1)
                self.added.push_back(group)
            elif value > self.block_best[block]:
                self.added[self.added.size() - 1] = group
            else:
                continue
            self.block_best[block] = value
        block = 0
        for group in self.added:
            block = self.problem.block_of(group, block)
            total += self.block_best[block]
        spend_work(20 * self.node.size())
        return total if 0 <= total < INFINITY else INFINITY  # spoilt prices prove nothing

    cdef double relax(self, bint ratio, bint finish) except -1 nogil:
        """Minimise the node's dual from `price`, on a working set of groups that grows as needed.

        Returns the bound. Unless `finish` is set, it stops once the node is settled.
        """
        cdef double dual = self.dual_value(self.mu), mu = self.mu, accuracy = ROUGH
        cdef double bound = self.bound_from(dual, mu)
        cdef int _round
        self.working.clear()
        if self.node.size() <= 2 * self.added.size() + 4:
            self.added = self.node
        for _round in range(PRICING_ROUNDS):
            if not finish and self.settled(bound):
                break
            if join_sorted(self.working, self.added):
                self.shared.start(self.working, mu, ratio)
            elif accuracy > FINE:
                accuracy = FINE if finish else max(FINE, 0.01 * accuracy)
            else:
                break
            self.shared.run(accuracy)
            self.price, mu = self.shared.price, self.shared.mu
            dual = self.dual_value(mu)
            bound = min(bound, self.bound_from(dual, mu))
        return bound

    cdef int solve_fixed(self, double accuracy) except -1 nogil:
        """Find the powers of `selection`, and keep it if it is the best so far."""
        cdef size_t s
        cdef double value, power
        cdef StreamState* stream
        self.fixed.start(self.selection, max(self.best, 0.0) if self.ratio else self.mu,
                         self.ratio)
        self.fixed.run(accuracy)
        self.snr.resize(self.fixed.streams.size())
        for s in range(self.snr.size()):
            stream = &self.fixed.streams[s]
            # The barrier leaves a trace of power on streams that should have none.
            if (stream.snr * stream.load.weight < 100 * accuracy * self.fixed.rate
                    and stream.excess > 1e-4 * stream.marginal) or not stream.snr > 0:
                self.snr[s] = 0
            else:
                self.snr[s] = stream.snr
        value = self.problem.fit_budgets(self.selection.data(), self.selection.size(),
                                         self.snr.data(), self.spend.data())
        power = self.problem.dissipated_w(self.spend.data())
        value = value / (self.problem.fixed_w + power) if self.ratio else value - self.mu * power
        if value > self.best:
            self.best, self.chosen, self.chosen_snr = value, self.selection, self.snr
            self.chosen_price = self.fixed.price
            if self.ratio:
                self.mu = value * (1 + 0.5 * self.tolerance)
        return 0

    cdef int round_shares(self) except -1 nogil:
        """Try the selection whose priced spend stays closest to the time-sharing solution's."""
        cdef int block, j, b, pick, budgets = self.problem.budgets
        cdef double miss, least, part
        cdef uint64_t key = 0
        cdef const double* usage = self.shared.usage.data()
        self.selection.clear()
        self.drift.assign(budgets, 0)
        for block in range(<int>self.shared.edges.size() - 1):
            pick, least = self.shared.edges[block], INFINITY
            for j in range(self.shared.edges[block], self.shared.edges[block + 1]):
                for b in range(budgets):
                    self.drift[b] -= self.shared.groups[j].share * usage[j * budgets + b]
            for j in range(self.shared.edges[block], self.shared.edges[block + 1]):
                miss = self.shared.groups[j].loss
                for b in range(budgets):
                    part = self.drift[b] + usage[j * budgets + b]
                    miss += 0.5 * self.shared.price[b] * part * part
                if miss < least:
                    pick, least = j, miss
            for b in range(budgets):
                self.drift[b] += usage[pick * budgets + b]
            self.selection.push_back(self.shared.ids[pick])
            key = mix(key, self.shared.ids[pick])
        if self.tried.is_new(key):
            self.solve_fixed(POLISHED)
        return 0

    cdef int drop_losers(self) except -1 nogil:
        """Drop the groups whose loss alone settles every selection that holds them."""
        cdef double rest, dual = self.dual_value(self.mu)
        cdef size_t i, kept = 0
        cdef int block = 0
        for i in range(self.node.size()):
            block = self.problem.block_of(self.node[i], block)
            rest = dual - (self.block_best[block] - self.values[i])
            if not rest > 1e-6 * dual:  # the subtraction has lost digits
                rest = 1e-6 * dual
            if self.values[i] == self.block_best[block] or not self.settled(
                self.bound_from(rest, self.mu)
            ):
                self.node[kept] = self.node[i]
                kept += 1
        self.node.resize(kept)
        return 0

    cdef int enqueue(self, const vector[int]& groups, double bound) except -1 nogil:
        cdef double price
        self.queue.push(pair[double, int](bound, self.lists.size()))
        self.lists.push_back(groups)
        self.open_groups += groups.size()
        for price in self.price:
            self.list_prices.push_back(price)
        return 0

    cdef int find_rivals(self, int* first, int* second) noexcept nogil:
        """The two time-sharing groups of one block whose choice matters most, if any."""
        cdef int block, j, b, leader, budgets = self.problem.budgets
        cdef double miss, conflict, most = -1
        cdef const double* usage = self.shared.usage.data()
        for block in range(<int>self.shared.edges.size() - 1):
            leader = self.shared.edges[block]
            for j in range(leader, self.shared.edges[block + 1]):
                if self.shared.groups[j].share > self.shared.groups[leader].share:
                    leader = j
            for j in range(self.shared.edges[block], self.shared.edges[block + 1]):
                conflict = 0
                for b in range(budgets):
                    # Missing a budget by a small share costs about its square.
                    miss = fabs(usage[j * budgets + b] - usage[leader * budgets + b])
                    conflict += self.shared.price[b] * miss * miss / (1 + miss)
                conflict *= self.shared.groups[j].share
                if j != leader and conflict > most:
                    most, first[0], second[0] = conflict, leader, j
        return most >= 0

    cdef double leaning(self, int group) noexcept nogil:
        """What a group gains when prices tilt towards the first rival and not the second."""
        cdef int budgets = self.problem.budgets
        return (self.problem.group_worth(group, self.drift.data())
                - self.problem.group_worth(group, self.drift.data() + budgets))

    cdef int branch(self, double bound) except -1 nogil:
        """Split one block's groups into those like one rival and those like the other."""
        cdef int first = 0, second = 0, b, block, group, budgets = self.problem.budgets
        cdef double middle, tilt, largest = 1e-300
        cdef vector[int] left, right
        cdef bint has_left = False, has_right = False
        if not self.find_rivals(&first, &second):
            self.closed = max(self.closed, bound)
            return 0
        self.drift.resize(2 * budgets)
        for b in range(budgets):
            self.spend[b] = self.shared.cost[b] * (self.shared.usage[first * budgets + b]
                                                   - self.shared.usage[second * budgets + b])
            largest = max(largest, fabs(self.spend[b]))
        for b in range(budgets):
            tilt = 0.3 * self.spend[b] / largest
            self.drift[b] = self.shared.cost[b] * (1 - tilt)
            self.drift[budgets + b] = self.shared.cost[b] * (1 + tilt)
        first, second = self.shared.ids[first], self.shared.ids[second]
        middle = 0.5 * (self.leaning(first) + self.leaning(second))
        block = self.problem.block_of(first, 0)
        for group in self.node:
            if not self.problem.block_start[block] <= group < self.problem.block_start[block + 1]:
                left.push_back(group)
                right.push_back(group)
            elif group == first or group != second and self.leaning(group) > middle:
                left.push_back(group)
                has_left = True
            else:
                right.push_back(group)
                has_right = True
        if has_left:
            self.enqueue(left, bound)
        if has_right:
            self.enqueue(right, bound)
        return 0

    cdef inline double bound(self) noexcept nogil:
        cdef double bound = max(self.best, self.closed)
        return bound if self.queue.empty() else max(bound, self.queue.top().first)

    cdef int record(self) except -1 nogil:
        self.history.push_back(self.best)
        self.history.push_back(self.bound())
        return 0

    cdef int explore_root(self) except -1 nogil:
        cdef int b, block, group
        cdef double scale = 0
        for group in range(self.problem.block_start[self.problem.blocks]):
            self.node.push_back(group)
        for block in range(self.problem.blocks):
            group = self.problem.block_start[block]
            if group < self.problem.block_start[block + 1]:
                scale += self.problem.price_scale(group)
        for b in range(self.problem.budgets):
            self.price[b] = max(scale, 1e-100) * (0.5 if b < RELAYED else 0.1)
        self.root_bound = self.relax(self.ratio, True)
        self.root_price, self.root_mu = self.price, self.shared.mu
        self.round_shares()
        if not self.settled(self.root_bound):
            self.drop_losers()
            if self.ratio:  # the shares belong to another mu
                self.enqueue(self.node, self.root_bound)
            else:
                self.branch(self.root_bound)
        return 0

    cdef int run(self, int64_t most_nodes) except -1 nogil:
        cdef int b, number
        cdef double bound
        if self.problem.block_start[self.problem.blocks] == 0:
            return self.record()
        self.explore_root()
        self.nodes = 1
        self.record()
        while (not self.queue.empty() and self.nodes < most_nodes
               and self.open_groups < MOST_OPEN_GROUPS):
            bound, number = self.queue.top().first, self.queue.top().second
            if self.settled(bound):
                break
            self.queue.pop()
            self.nodes += 1
            self.node.swap(self.lists[number])
            self.lists[number].clear()
            self.lists[number].shrink_to_fit()
            self.open_groups -= self.node.size()
            for b in range(self.problem.budgets):
                self.price[b] = self.list_prices[number * self.problem.budgets + b]
            self.explore(bound)
            self.record()
        return 0

    cdef int explore(self, double bound) except -1 nogil:
        cdef double mu
        while True:
            mu = self.mu
            bound = min(bound, self.relax(False, False))
            if self.settled(bound):
                return 0
            self.round_shares()
            if self.mu == mu:  # a better ESE calls for new prices
                break
        if not self.settled(bound):
            self.drop_losers()
            self.branch(bound)
        return 0
