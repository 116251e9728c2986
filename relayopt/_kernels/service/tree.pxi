# Branch and bound under promises. It follows power/search, but time sharing helps far more here,
# so it branches on how many streams a user has in a block, improves each rounded selection by
# swaps, and is limited by work and not by nodes.
#
# Needs: power/problem, power/search, service/barrier, service/goal, service/swaps.

cdef double KEPT_MARGIN = 1e-8  # powers aim this far above a floor, so that rounding keeps it
cdef double WIDE_GAP = 0.02
cdef int64_t LONG_SEARCH = 50000000


@cython.final
cdef class Tree:
    cdef Goal goal
    cdef Problem problem
    cdef Barrier shared, fixed
    cdef Swaps swaps
    cdef Index tried
    cdef bint ratio
    cdef double mu, tolerance, best, closed, root_bound, root_mu
    cdef int64_t swap_work
    cdef size_t open_groups
    cdef vector[int] node, working, added, selection, chosen, promising
    cdef vector[double] point, root_point, chosen_point, chosen_snr, snr, spend, rates, history
    cdef vector[double] cost, weight, values, block_best, drift
    cdef vector[vector[int]] lists
    cdef vector[vector[double]] points
    cdef priority_queue[pair[double, int]] queue

    def __cinit__(self, Goal goal, double mu, bint ratio, double tolerance):
        self.goal, self.problem = goal, goal.problem
        self.mu, self.ratio, self.tolerance = mu, ratio, tolerance
        self.shared, self.fixed = Barrier(goal, 0), Barrier(goal, KEPT_MARGIN)
        self.swaps, self.tried = Swaps(goal), Index()
        self.cost.resize(goal.budgets)
        self.spend.resize(goal.budgets)
        self.weight.resize(self.problem.users)
        self.block_best.resize(self.problem.blocks)

    cdef inline double bound_from(self, double dual, double mu) noexcept nogil:
        return max(mu, dual / self.problem.fixed_w) if self.ratio else max(dual, 0.0)

    cdef inline double cutoff(self) noexcept nogil:
        return self.best * (1 + 0.9 * self.tolerance) * (self.problem.fixed_w if self.ratio else 1)

    cdef inline bint settled(self, double bound) noexcept nogil:
        if bound <= self.best * (1 + 0.9 * self.tolerance):
            self.closed = max(self.closed, bound)
            return True
        return False

    cdef int first_point(self) except -1 nogil:
        """Equal multipliers, and prices at about what the streams would pay for a budget."""
        cdef int i, group, block = -1
        cdef int64_t s
        cdef double top = 0, scale = 1e-100, paid
        cdef Promise promise
        self.point.assign(self.goal.budgets, 1)
        for promise in self.goal.promises:
            self.point.push_back(1 / promise.share if promise.share else 0.1)
        self.goal.normalise(self.point.data())
        self.goal.unpack(self.point.data(), 0, self.cost.data(), self.weight.data())
        for group in self.node:
            if block < 0 or group >= self.problem.block_start[block + 1]:
                block, scale, top = self.problem.block_of(group, block + 1), scale + top, 0
            paid = 0
            for s in range(self.problem.group_start[group], self.problem.group_start[group + 1]):
                paid += self.weight[self.problem.streams[s].user] / (
                    1 + max(self.problem.loads[s].draw1, self.problem.loads[s].draw2)
                )
            top = max(top, paid)
        for i in range(self.goal.budgets):
            self.point[i] = 0.5 * (scale + top)
        return 0

    cdef double dual_value(self, double mu) except? -1 nogil:
        """Value the node's groups at `point`. Each block's two best go to `added`."""
        cdef double total = self.goal.unpack(self.point.data(), mu, self.cost.data(),
                                             self.weight.data())
        cdef size_t i = 0, top, next
        cdef int block = 0
        self.values.resize(self.node.size())
        self.added.clear()
        while i < self.node.size():
            block, top, next = self.problem.block_of(self.node[i], block), i, i
            while i < self.node.size() and self.node[i] < self.problem.block_start[block + 1]:
                self.values[i] = self.goal.group_worth(self.node[i], self.cost.data(),
                                                       self.weight.data())
                if self.values[i] > self.values[top]:
                    top, next = i, top
                elif next == top or self.values[i] > self.values[next]:
                    next = i
                i += 1
            self.block_best[block] = self.values[top]
            total += self.values[top]
            self.added.push_back(self.node[top])
            if next != top:
                self.added.push_back(self.node[next])
        self.goal.spend(100 * self.node.size())
        return total if fabs(total) < INFINITY else INFINITY

    cdef double relax(self, double mu, double cutoff, double accuracy) except? -1 nogil:
        """Minimise the node's dual from `point`, on a working set that grows as needed."""
        cdef double dual = self.dual_value(mu), least = dual, slack = 0.1, reached = 1, gap
        cdef vector[double] best_point = self.point
        cdef int _round
        self.working.clear()
        if self.node.size() <= 2 * self.added.size() + 8:
            self.added = self.node
        gap = min(0.05 * dual, dual - cutoff) if cutoff > 0 else 0.05 * dual
        for _round in range(PRICING_ROUNDS):
            if least <= cutoff:
                break
            if not join_sorted(self.working, self.added):
                if reached <= accuracy:
                    break
                slack = max(min(slack, 0.03 * reached), accuracy)
            self.shared.load(self.working)
            self.shared.point, self.shared.mu = best_point, mu
            self.shared.run(max(gap, 1e-100), slack, max(cutoff, 0.5 * least), False)
            self.point, reached = self.shared.point, slack if self.shared.dual > 0.5 * least else 1
            dual = self.dual_value(mu)
            if dual < least:
                least, best_point = dual, self.point
            slack = max(min(slack, 0.3 * (least - self.shared.dual) / least), accuracy)
            gap = max(min(least - self.shared.dual, 0.05 * least), slack * least)
        self.point = best_point
        return least

    cdef int solve_fixed(self) except -1 nogil:
        """Find the powers of `selection`. Returns whether it is the best so far."""
        cdef uint64_t key = 0
        cdef int group, _turn
        cdef double value, mu = self.mu
        cdef bint better = False
        for group in self.selection:
            key = mix(key, group)
        if not self.tried.is_new(key) or not self.goal.can_cover(self.selection):
            return False
        self.fixed.load(self.selection)
        self.fixed.point = self.point
        for _turn in range(20 if self.ratio else 1):  # Dinkelbach's
            self.fixed.mu, self.fixed.tau = mu, 0
            self.fixed.merit(self.fixed.point.data())
            self.fixed.run(max(0.01 * self.fixed.dual, 1e-100), 1e-9,
                           self.best * (self.problem.fixed_w if self.ratio else 1), True)
            value = self.judge()
            if not value > self.best * (1 + 1e-12):
                break
            better, self.best, self.chosen, self.chosen_snr = True, value, self.selection, self.snr
            self.chosen_point = self.fixed.point
            if self.ratio:
                mu, self.mu = value, value * (1 + 0.5 * self.tolerance)
        return better

    cdef double judge(self) except? -1 nogil:
        """The objective of the fixed selection within its budgets, or 0 if it breaks a promise."""
        cdef int group, place = 0
        cdef int64_t s
        cdef size_t user
        cdef double t = INFINITY, value = 0, power
        cdef Promise promise
        self.snr = self.fixed.snr
        self.problem.fit_budgets(self.selection.data(), self.selection.size(), self.snr.data(),
                                 self.spend.data())
        self.rates.assign(self.problem.users, 0)
        for group in self.selection:
            for s in range(self.problem.group_start[group], self.problem.group_start[group + 1]):
                self.rates[self.problem.streams[s].user] += log1p(self.snr[place])
                place += 1
        for promise in self.goal.promises:
            if not self.rates[promise.user] >= promise.floor:
                return 0
            if promise.share:
                t = min(t, self.rates[promise.user] / promise.share)
        if self.goal.elastic:
            return t
        for user in range(self.rates.size()):
            value += self.goal.weights[user] * self.rates[user]
        power = self.problem.dissipated_w(self.spend.data())
        return value / (self.problem.fixed_w + power) if self.ratio else value - self.mu * power

    cdef int round_shares(self, double bound) except -1 nogil:
        """Try each block's largest share, and while work allows, what swaps make of that."""
        cdef int block, j, pick, _turn
        cdef int64_t before = self.goal.work
        cdef double t = bound if self.best < 0.8 * bound else self.best
        self.selection.clear()
        for block in range(<int>self.shared.edges.size() - 1):
            pick = self.shared.edges[block]
            for j in range(pick, self.shared.edges[block + 1]):
                if self.shared.shares[j] > self.shared.shares[pick]:
                    pick = j
            self.selection.push_back(self.shared.ids[pick])
        self.solve_fixed()
        if self.settled(bound) or 2 * self.swap_work > before:
            return 0
        self.goal.unpack(self.point.data(), self.mu, self.cost.data(), self.weight.data())
        for _turn in range(3):
            self.swaps.prepare(self.promising, self.cost.data(), t, total_of(self.cost))
            if not self.swaps.improve(self.selection, self.promising, self.cost.data()):
                break
            if not self.solve_fixed():
                break
            t = self.best
            for j in range(self.goal.budgets):
                self.cost[j] = 0.5 * (self.cost[j] + self.fixed.cost[j])
        self.swap_work += self.goal.work - before
        return 0

    cdef int drop_losers(self) except -1 nogil:
        """Drop the groups whose loss alone settles every selection that holds them."""
        cdef double rest, dual = self.dual_value(self.mu)
        cdef size_t i, kept = 0
        cdef int block = 0
        for i in range(self.node.size()):
            block = self.problem.block_of(self.node[i], block)
            rest = dual - (self.block_best[block] - self.values[i]) + 1e-13 * self.block_best[block]
            if self.values[i] == self.block_best[block] or not self.settled(
                self.bound_from(rest, self.mu)
            ):
                self.node[kept] = self.node[i]
                kept += 1
        self.node.resize(kept)
        return 0

    cdef int enqueue(self, const vector[int]& groups, double bound) except -1 nogil:
        self.queue.push(pair[double, int](bound, self.lists.size()))
        self.lists.push_back(groups)
        self.points.push_back(self.point)
        self.open_groups += groups.size()
        return 0

    cdef int streams_for(self, int group, int user) noexcept nogil:
        cdef int count = 0
        cdef int64_t s
        for s in range(self.problem.group_start[group], self.problem.group_start[group + 1]):
            count += self.problem.streams[s].user == user
        return count

    cdef int find_rivals(self, int* first, int* second) noexcept nogil:
        """The two time-sharing groups of one block whose choice matters most, if any."""
        cdef int block, j, i, leader, n = self.goal.size
        cdef double miss, conflict, most = -1
        cdef const double* usage = self.shared.usage.data()
        for block in range(<int>self.shared.edges.size() - 1):
            leader = self.shared.edges[block]
            for j in range(leader, self.shared.edges[block + 1]):
                if self.shared.shares[j] > self.shared.shares[leader]:
                    leader = j
            for j in range(self.shared.edges[block], self.shared.edges[block + 1]):
                conflict = 0
                for i in range(n):
                    miss = usage[j * n + i] - usage[leader * n + i]
                    conflict += self.point[i] * miss * miss
                conflict *= self.shared.shares[j]
                if j != leader and conflict > most:
                    most, first[0], second[0] = conflict, leader, j
        return most >= 0

    cdef int branch(self, double bound) except -1 nogil:
        """Split one block's groups by a user's streams, or else by likeness to either rival."""
        cdef int first = 0, second = 0, i, user = -1, block, group, limit = 0, n = self.goal.size
        cdef double miss, middle = 0, most = 0
        cdef vector[int] left, right
        cdef bint has_left = False, has_right = False, goes_left
        if not self.find_rivals(&first, &second):
            self.closed = max(self.closed, bound)
            return 0
        self.drift.resize(2 * n)
        for i in range(n):
            self.drift[i] = self.shared.usage[first * n + i] - self.shared.usage[second * n + i]
            most = max(most, self.point[i] * fabs(self.drift[i]))
        first, second, middle = self.shared.ids[first], self.shared.ids[second], 0.01 * most
        for i in range(self.goal.budgets, n):
            group = self.goal.promises[i - self.goal.budgets].user
            miss = self.point[i] * fabs(self.drift[i])
            if miss > middle and self.streams_for(first, group) != self.streams_for(second, group):
                middle, user = miss, group
        if user >= 0:
            limit = min(self.streams_for(first, user), self.streams_for(second, user))
        else:
            self.tilt(most)
            middle = 0.5 * (self.leaning(first) + self.leaning(second))
        block = self.problem.block_of(first, 0)
        for group in self.node:
            if not self.problem.block_start[block] <= group < self.problem.block_start[block + 1]:
                left.push_back(group)
                right.push_back(group)
                continue
            if user >= 0:
                goes_left = self.streams_for(group, user) <= limit
            else:
                goes_left = group == first or group != second and self.leaning(group) > middle
            if goes_left:
                left.push_back(group)
            else:
                right.push_back(group)
            has_left, has_right = has_left or goes_left, has_right or not goes_left
        if has_left:
            self.enqueue(left, bound)
        if has_right:
            self.enqueue(right, bound)
        return 0

    cdef int tilt(self, double largest) except -1 nogil:
        """Put in `drift` the costs and weights of two points, each of which favours one rival."""
        cdef int i, side, width = self.goal.budgets + self.problem.users
        cdef vector[double] apart = self.drift, point = self.point
        self.drift.resize(2 * width)
        for side in range(2):
            for i in range(self.goal.size):
                point[i] = self.point[i] * (
                    1 + (0.3 - 0.6 * side) * self.point[i] * apart[i] / (largest + 1e-300)
                )
            self.goal.unpack(point.data(), self.mu, &self.drift[side * width],
                             &self.drift[side * width + self.goal.budgets])
        return 0

    cdef double leaning(self, int group) noexcept nogil:
        cdef const double* one = self.drift.data()
        cdef const double* other = one + self.drift.size() // 2
        return (self.goal.group_worth(group, one, one + self.goal.budgets)
                - self.goal.group_worth(group, other, other + self.goal.budgets))

    cdef inline double bound(self) noexcept nogil:
        cdef double bound = max(self.best, self.closed)
        return bound if self.queue.empty() else max(bound, self.queue.top().first)

    cdef int relax_root(self, double accuracy) except -1 nogil:
        """The time-sharing bound. For ESE, mu climbs to it by Dinkelbach's steps."""
        cdef double dual, power
        cdef int b, _turn
        self.root_bound, self.root_mu = INFINITY, self.mu
        for _turn in range(20 if self.ratio else 1):
            dual = self.relax(self.root_mu, 0, accuracy)
            self.root_bound = min(self.root_bound, self.bound_from(dual, self.root_mu))
            if not self.ratio or self.root_bound <= self.root_mu * (1 + 10 * accuracy):
                break
            power = self.problem.fixed_w
            for b in range(self.goal.budgets):
                power += self.problem.dissipation_w[b] * min(max(
                    1 - self.shared.gradient[b] - self.shared.tau / self.point[b], 0.0), 1.0)
            self.root_mu += (dual - self.root_mu * self.problem.fixed_w) / power
        self.root_point = self.point
        return 0

    cdef int explore(self, double bound) except -1 nogil:
        cdef double mu, accuracy
        if not self.goal.can_cover(self.node):
            return 0
        while True:
            mu = self.mu
            accuracy = min(max(0.02 * (1 - self.best / bound), 0.1 * self.tolerance, FINE), 1e-3)
            bound = min(bound, self.bound_from(self.relax(mu, self.cutoff(), accuracy), mu))
            if self.settled(bound):
                return 0
            if self.lists.size() == 1:
                self.promising = self.node
            self.round_shares(bound)
            if self.settled(bound):
                return 0
            # A better ESE calls for new prices, and a bound that is nearly met for finer ones.
            if self.mu == mu and (accuracy <= max(0.1 * self.tolerance, FINE)
                                  or 1 - self.best / bound > 10 * accuracy):
                break
        self.drop_losers()
        if self.lists.size() == 1:
            self.promising = self.node
        return self.branch(bound)

    cdef int run(self, int64_t most_work, double enough, double accuracy) except -1 nogil:
        """With no work to spend, only the root is relaxed. It ends once `best` is `enough`.

        A long search goes on ten times as long while its gap is wide or `enough` is in doubt.
        """
        cdef bint wide, persistent = most_work >= LONG_SEARCH
        cdef int number
        cdef double bound
        if self.point.empty():
            self.first_point()
        self.root_point = self.chosen_point = self.point
        if not self.goal.can_cover(self.node):
            return 0
        if self.selection.size():
            self.solve_fixed()
        self.relax_root(accuracy)
        self.enqueue(self.node, self.root_bound)
        self.goal.work = 0
        while not self.queue.empty() and self.best < enough and self.open_groups < MOST_OPEN_GROUPS:
            wide = self.bound() > (1 + WIDE_GAP) * self.best or enough < self.bound()
            if self.goal.work >= most_work * (10 if wide and persistent else 1):
                break
            bound, number = self.queue.top().first, self.queue.top().second
            if self.settled(bound):
                break
            self.queue.pop()
            self.node.swap(self.lists[number])
            self.point.swap(self.points[number])
            self.lists[number].clear()
            self.lists[number].shrink_to_fit()
            self.open_groups -= self.node.size()
            self.explore(bound)
            self.history.push_back(self.best)
            self.history.push_back(self.bound())
        return 0


def serve(
    Goal goal not None, bint ratio, double mu, double tolerance, double accuracy,
    int64_t most_work, double enough, point, start, bint alone,
):
    """Search from a `point` and a `start` selection, either of which may be empty; `alone` keeps to
    that selection. In the core's units, returns (selection, powers in watts, objective, bound,
    time-sharing bound, its point, its mu, the schedule's own point, history)."""
    cdef Problem problem = goal.problem
    cdef Tree tree = Tree(goal, mu, ratio, tolerance)
    if len(point) not in (0, goal.size):
        raise ValueError("a point has an entry for each budget and promise")
    if len(start):
        problem.count_streams(start)
    tree.point, tree.selection = point, [group for group in start if group >= 0]
    if alone:
        tree.node = tree.selection
    else:
        tree.node = range(problem.block_start[problem.blocks])
    with nogil:
        tree.run(most_work, enough, accuracy)
    return (
        *problem.schedule(tree.chosen, tree.chosen_snr), tree.best, tree.bound(),
        max(tree.root_bound, tree.best), scaled_array(tree.root_point, 1), tree.root_mu,
        scaled_array(tree.chosen_point, 1), scaled_array(tree.history, 1).reshape(-1, 2),
    )
