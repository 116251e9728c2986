# The power problem over a table of groups.
#
# Inside the core a budget counts as 1 and a rate is in nats per phase. A stream at SNR x draws
# x draw1 on budget 0 and x draw2 on the budget of its kind. At the costs c its unit cost is
# a = c[0] draw1 + c[kind] draw2, and it is worth the most of w ln(1 + x) - a x over x >= 0.
#
# The problem is the paper's (7) to (13), with the budgets (9) to (11). `score` gives its SE (3),
# its power (4) and so its ESE (5).
#
# Needs: power/value.

cdef inline double worth(double cost, double weight) noexcept nogil:
    return stream_value(cost, weight, Cap(INFINITY, INFINITY))


@cython.final
cdef class Problem:
    cdef int blocks, budgets, users
    cdef const int64_t[::1] block_start, group_start
    cdef const StreamGains[::1] streams
    cdef double noise_w, fixed_w, top_weight
    cdef bint weighted
    cdef int asleep  # a bit for each budget whose relay must carry nothing
    cdef vector[double] budget_w
    cdef vector[double] dissipation_w  # of each budget, when it is spent in full
    cdef vector[Load] loads  # weights here are relative to `top_weight`

    def __cinit__(
        self, const int64_t[::1] block_start, const int64_t[::1] group_start,
        const StreamGains[::1] streams, int users, double noise_w, vector[double] budget_w,
        vector[double] amplifier_factors, double fixed_w, int asleep=0,
    ):
        cdef Py_ssize_t s
        cdef int b
        cdef Load* load
        self.block_start, self.group_start, self.streams = block_start, group_start, streams
        self.blocks, self.budgets, self.users = block_start.shape[0] - 1, budget_w.size(), users
        self.noise_w, self.fixed_w, self.budget_w = noise_w, fixed_w, budget_w
        self.asleep = asleep
        with nogil:
            for b in range(self.budgets):
                self.dissipation_w.push_back(0.5 * amplifier_factors[b] * budget_w[b])
            for s in range(streams.shape[0]):
                self.top_weight = max(self.top_weight, streams[s].weight)
            if self.top_weight == 0:
                self.top_weight = 1
            self.loads.resize(streams.shape[0])
            for s in range(streams.shape[0]):
                load = &self.loads[s]
                load.kind, load.weight = streams[s].kind, 1
                load.draw1 = self.draw(streams[s].gain1, 0)
                load.draw2 = self.draw(streams[s].gain2, load.kind)
                if streams[s].weight != self.top_weight:
                    self.weighted, load.weight = True, streams[s].weight / self.top_weight
                if asleep >> load.kind & 1:
                    self.weighted, load.weight = True, 0

    cdef inline double draw(self, double gain, int budget) noexcept nogil:
        return min(self.noise_w / (gain * self.budget_w[budget]), LARGEST_DRAW) if gain else 0

    cdef inline double group_worth(self, int group, const double* cost) noexcept nogil:
        cdef const Load* load
        cdef int64_t s, start = self.group_start[group], stop = self.group_start[group + 1]
        cdef double unit, product = 1, total = 0
        if not self.weighted:  # one logarithm, of a product
            for s in range(start, stop):
                load = &self.loads[s]
                unit = min(cost[0] * load.draw1 + cost[load.kind] * load.draw2, 1.0)
                product *= unit
                total += unit - 1
            if product == 1:
                return 0
            if 1e-250 < product < 0.99:  # outside, it underflows or cancels
                return total - log(product)
            total = 0
        for s in range(start, stop):
            load = &self.loads[s]
            total += worth(cost[0] * load.draw1 + cost[load.kind] * load.draw2, load.weight)
        return total

    cdef double price_scale(self, int group) noexcept nogil:
        """No less than what the group's streams would pay for a whole budget."""
        cdef double total = 0
        cdef int64_t s
        for s in range(self.group_start[group], self.group_start[group + 1]):
            total += self.loads[s].weight / (1 + max(self.loads[s].draw1, self.loads[s].draw2))
        return total

    cdef inline double dissipated_w(self, const double* spend) noexcept nogil:
        """Without the fixed power."""
        cdef double total = 0
        cdef int b
        for b in range(self.budgets):
            total += self.dissipation_w[b] * spend[b]
        return total

    cdef double fit_budgets(
        self, const int* groups, int count, double* snr, double* spend
    ) noexcept nogil:
        """Lower the groups' SNRs until every budget holds. Returns the weighted rate."""
        cdef int i, b, place = 0
        cdef int64_t s
        cdef double rate = 0
        cdef const Load* load
        self.add_spend(groups, count, snr, spend)
        for b in range(self.budgets):
            spend[b] = max(spend[b], 1.0)
        for i in range(count):
            for s in range(self.group_start[groups[i]], self.group_start[groups[i] + 1]):
                load = &self.loads[s]
                if self.asleep >> load.kind & 1:
                    snr[place] = 0
                snr[place] /= max(spend[load.kind], spend[0] if load.draw1 else 1)
                rate += load.weight * log1p(snr[place])
                place += 1
        self.add_spend(groups, count, snr, spend)
        return rate

    cdef void add_spend(
        self, const int* groups, int count, const double* snr, double* spend
    ) noexcept nogil:
        cdef int i, place = 0
        cdef int64_t s
        memset(spend, 0, self.budgets * sizeof(double))
        for i in range(count):
            for s in range(self.group_start[groups[i]], self.group_start[groups[i] + 1]):
                spend[0] += snr[place] * self.loads[s].draw1
                spend[self.loads[s].kind] += snr[place] * self.loads[s].draw2
                place += 1

    cdef inline int block_of(self, int group, int start) noexcept nogil:
        """The block of a group, which is `start` or a later one."""
        while self.block_start[start + 1] <= group:
            start += 1
        return start

    cdef tuple schedule(self, const vector[int]& groups, const vector[double]& snr):
        """(selection, powers in watts) from groups in block order and their streams' SNRs."""
        selection, power_w = np.empty(self.blocks, np.int64), np.empty((snr.size(), 2))
        cdef int64_t[::1] chosen = selection
        cdef double[:, ::1] power = power_w
        cdef int block = 0, place = 0
        cdef size_t i
        cdef int64_t s
        cdef const Load* load
        chosen[:] = -1
        for i in range(groups.size()):
            block = self.block_of(groups[i], block)
            chosen[block] = groups[i]
            for s in range(self.group_start[groups[i]], self.group_start[groups[i] + 1]):
                load = &self.loads[s]
                power[place, 0] = snr[place] * load.draw1 * self.budget_w[0]
                power[place, 1] = snr[place] * load.draw2 * self.budget_w[load.kind]
                place += 1
        return selection, power_w

    def count_streams(self, const int64_t[::1] selection):
        """The streams of a selection. Raises ValueError if it is no selection."""
        cdef int block
        cdef int64_t group, count = 0
        if selection.shape[0] != self.blocks:
            raise ValueError(f"a selection has one entry for each of the {self.blocks} blocks")
        for block in range(self.blocks):
            group = selection[block]
            if self.block_start[block] <= group < self.block_start[block + 1]:
                count += self.group_start[group + 1] - self.group_start[group]
            elif group != -1:
                raise ValueError(f"a block takes one of its own groups or -1, but block {block} "
                                 f"got group {group}")
        return count

    def best_worths(self, vector[double] cost_per_w, vector[double] weights):
        """Each block's largest group value, in bit/s/Hz, at these costs of a watt.

        `weights` has one for each user, or is empty for those of the table.
        """
        result = np.zeros(self.blocks)
        cdef double[::1] best = result
        cdef double value, unit = BITS_PER_PHASE_NAT * (self.top_weight if weights.empty() else 1)
        cdef int block, group, b
        cdef int64_t s
        cdef const Load* load
        if <int>cost_per_w.size() != self.budgets or <int>weights.size() not in (0, self.users):
            raise ValueError("one cost for each budget and one weight for each user is needed")
        with nogil:
            for b in range(self.budgets):
                cost_per_w[b] *= self.budget_w[b] / unit
            for block in range(self.blocks):
                for group in range(self.block_start[block], self.block_start[block + 1]):
                    value = self.group_worth(group, cost_per_w.data()) if weights.empty() else 0
                    for s in range(self.group_start[group], self.group_start[group + 1]):
                        if not weights.empty():
                            load = &self.loads[s]
                            value += worth(
                                cost_per_w[0] * load.draw1 + cost_per_w[load.kind] * load.draw2,
                                weights[self.streams[s].user],
                            )
                    best[block] = max(best[block], unit * value)
        return result


def score(Problem problem not None, const int64_t[::1] selection, const double[:, ::1] power):
    """(SE, weighted SE, dissipated watts, user rates, budget use) of any schedule.

    Raises ValueError, naming the rule, if the schedule is not valid.
    """
    count = problem.count_streams(selection)
    if power.shape[0] != count or power.shape[1] != 2:
        raise ValueError(f"power_w needs a row for each selected stream: shape ({count}, 2)")
    user_rates, budget_use = np.zeros(problem.users), np.zeros(problem.budgets)
    cdef double[::1] rates = user_rates, use = budget_use
    cdef double rate, first, second, se = 0, weighted = 0
    cdef int block, b, place = 0
    cdef int64_t s
    cdef const StreamGains* stream
    for block in range(problem.blocks):
        if selection[block] < 0:
            continue
        for s in range(problem.group_start[selection[block]],
                       problem.group_start[selection[block] + 1]):
            stream, first, second = &problem.streams[s], power[place, 0], power[place, 1]
            if not (0 <= first < INFINITY and 0 <= second < INFINITY):
                raise ValueError("powers must be finite and not negative")
            if stream.row1 < 0 and first or stream.row2 < 0 and second:
                raise ValueError("a direct stream takes no power in the other phase")
            use[0] += first / problem.budget_w[0]
            use[stream.kind] += second / problem.budget_w[stream.kind]
            rate = BITS_PER_PHASE_NAT * log1p(
                min(first * stream.gain1 if stream.row1 >= 0 else INFINITY,
                    second * stream.gain2 if stream.row2 >= 0 else INFINITY) / problem.noise_w
            )
            rates[stream.user] += rate
            se += rate
            weighted += stream.weight * rate
            place += 1
    for b in range(problem.budgets):
        if use[b] > 1 + 1e-9:
            owner = f"relay {b - RELAYED}" if b >= RELAYED else f"the BS in phase {b + 1}"
            raise ValueError(
                f"no budget may be exceeded, but {owner} spends "
                f"{use[b] * problem.budget_w[b]:.10g} W of {problem.budget_w[b]:.10g} W"
            )
    return se, weighted, problem.fixed_w + problem.dissipated_w(&use[0]), user_rates, budget_use
