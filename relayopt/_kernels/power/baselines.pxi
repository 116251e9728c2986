# The two power policies that prove nothing: equal power, and the rules as the paper prints them.
#
# `Subgradient` keeps the paper's water levels (54) to (59), its choice of group (62) and its
# updates of the prices (66) to (68).
#
# Needs: power/problem.

cdef int count_hops(Problem problem, int group, double* hops) noexcept nogil:
    """Add a group's hops to the count of each budget."""
    cdef int64_t s
    for s in range(problem.group_start[group], problem.group_start[group + 1]):
        hops[0] += problem.streams[s].row1 >= 0
        hops[problem.streams[s].kind] += problem.streams[s].row2 >= 0
    return 0


cdef int select_for_equal_power(Problem problem, int64_t[::1] selection) except -1 nogil:
    """Each block's best group when the block gets an equal share of every budget."""
    cdef vector[double] hops
    cdef int block, group
    cdef int64_t s
    cdef double best, rate
    cdef const Load* load
    for block in range(problem.blocks):
        selection[block], best = -1, -1
        for group in range(problem.block_start[block], problem.block_start[block + 1]):
            spend_work(200)
            hops.assign(problem.budgets, 0)
            count_hops(problem, group, hops.data())
            rate = 0
            for s in range(problem.group_start[group], problem.group_start[group + 1]):
                load = &problem.loads[s]
                rate += load.weight * log1p(
                    1 / (problem.blocks * max(hops[0] * load.draw1, hops[load.kind] * load.draw2))
                )
            if rate > best:
                selection[block], best = group, rate
    return 0


cdef int split_equally(
    Problem problem, const int64_t[::1] selection, double[:, ::1] power
) except -1 nogil:
    cdef vector[double] hops
    cdef int block, place = 0
    cdef int64_t s, group
    cdef const StreamGains* stream
    hops.assign(problem.budgets, 0)
    for block in range(problem.blocks):
        if selection[block] >= 0:
            count_hops(problem, selection[block], hops.data())
    for block in range(problem.blocks):
        group = selection[block]
        if group < 0:
            continue
        for s in range(problem.group_start[group], problem.group_start[group + 1]):
            stream = &problem.streams[s]
            if stream.row1 >= 0:
                power[place, 0] = problem.budget_w[0] / hops[0]
            if stream.row2 >= 0:
                power[place, 1] = problem.budget_w[stream.kind] / hops[stream.kind]
            place += 1
    return 0


@cython.final
cdef class Subgradient:
    """A pair takes the lower of its hops' water levels, and a block its fastest group.

    Step i moves a price by 1 / (2 sqrt(i)) of itself times the relative overspend, cut at 1,
    which needs no tuning at any scale. An iterate that overspends is scaled down to fit.
    """

    cdef Problem problem
    cdef vector[int] selection, chosen
    cdef vector[double] snr, chosen_snr, price, cost, spend, history

    def __cinit__(self, Problem problem):
        self.problem = problem

    cdef inline double level(self, int64_t s) noexcept nogil:
        cdef const Load* load = &self.problem.loads[s]
        cdef double unit = max(self.cost[0] * load.draw1, self.cost[load.kind] * load.draw2)
        return max(load.weight / unit - 1, 0.0)

    cdef double group_rate(self, int group) noexcept nogil:
        cdef double rate = 0, product = 0, snr
        cdef int64_t s
        for s in range(self.problem.group_start[group], self.problem.group_start[group + 1]):
            snr = self.level(s)
            if self.problem.weighted or product > 1e100:
                rate += self.problem.loads[s].weight * log1p(snr)
            else:
                product += snr * (1 + product)
        return rate + log1p(product)

    cdef double respond(self) except -1 nogil:
        """Fill `selection` and `snr` at the current costs. Returns the rate."""
        cdef int block, group, pick
        cdef int64_t s
        cdef double rate, best, total = 0
        self.selection.clear()
        self.snr.clear()
        for block in range(self.problem.blocks):
            pick, best = -1, -1
            for group in range(self.problem.block_start[block],
                               self.problem.block_start[block + 1]):
                rate = self.group_rate(group)
                if rate > best:
                    pick, best = group, rate
            if pick >= 0:
                total += best
                self.selection.push_back(pick)
                for s in range(self.problem.group_start[pick], self.problem.group_start[pick + 1]):
                    self.snr.push_back(self.level(s))
        return total

    cdef int run(self, bint ratio, int steps) except -1 nogil:
        cdef int b, block, group, step, budgets = self.problem.budgets
        cdef double scale = 1e-100, top, mu = 0, best = 0, rate, value
        for block in range(self.problem.blocks):
            top = 0
            for group in range(self.problem.block_start[block],
                               self.problem.block_start[block + 1]):
                top = max(top, self.problem.price_scale(group))
            scale += top
        self.price.assign(budgets, 0.5 * scale)
        self.cost.resize(budgets)
        self.spend.resize(budgets)
        for step in range(1, steps + 1):
            spend_work(1000 + 20 * self.problem.loads.size())
            for b in range(budgets):
                self.cost[b] = self.price[b] + mu * self.problem.dissipation_w[b]
            rate = self.respond()
            self.problem.add_spend(self.selection.data(), self.selection.size(), self.snr.data(),
                                   self.spend.data())
            for b in range(budgets):
                rate += self.price[b] * (1 - self.spend[b])
                self.price[b] *= 1 + min(self.spend[b] - 1, 1.0) * 0.5 / sqrt(step)
                self.price[b] = max(self.price[b], 1e-30 * scale)
            if ratio:
                mu = max(rate, 0.0) / self.total_w()
            value = self.problem.fit_budgets(self.selection.data(), self.selection.size(),
                                             self.snr.data(), self.spend.data())
            if ratio:
                value /= self.total_w()
            if value > best:
                best, self.chosen, self.chosen_snr = value, self.selection, self.snr
            self.history.push_back(value)
        return 0

    cdef inline double total_w(self) noexcept nogil:
        return self.problem.fixed_w + self.problem.dissipated_w(self.spend.data())
