# The two power policies that prove nothing: equal power, and the rules as the paper prints them.
#
# Needs: power/prices, power/problem, power/schedule, power/value.

cdef int FLOW_PRICE_STEPS = 24  # that equal power takes to balance the flows of pooling relays
cdef double LEAST_PRINTED_PRICE = 1e-30  # of the prices' scale: at 0 it could never rise again
cdef double PRINTED_STEP = 0.5  # of a price, in the first subgradient step


@cython.final
cdef class EqualPower:
    """Each budget is split equally over the hops that draw on it.

    A resource takes the group that is best when it gets an equal share of every budget. With relays
    that pool, a few prices of their flows are tried, and the best selection is kept.
    """

    cdef Problem problem
    cdef Prices prices
    cdef Schedule trial, chosen
    cdef vector[int] selection
    cdef vector[double] hops  # on each budget

    def __cinit__(self, Problem problem):
        self.problem, self.prices = problem, Prices(problem)
        self.trial, self.chosen = Schedule(problem), Schedule(problem)

    cdef void count_hops(self, int group) noexcept nogil:
        cdef int64_t s
        for s in range(self.problem.group_start[group], self.problem.group_start[group + 1]):
            self.hops[0] += self.problem.streams[s].row1 >= 0
            self.hops[self.problem.streams[s].kind] += self.problem.streams[s].row2 >= 0

    cdef int count_all_hops(self, Schedule schedule) except -1 nogil:
        cdef int group
        self.hops.assign(self.problem.budgets, 0)
        for group in schedule.groups:
            self.count_hops(group)
        return 0

    cdef inline double snr_of(self, int64_t s, double share) noexcept nogil:
        """If the counted hops have this share of each budget."""
        cdef const Load* load = &self.problem.loads[s]
        return min(share / max(self.hops[0] * load.draw1, self.hops[load.kind] * load.draw2),
                   self.problem.cap.snr)

    cdef int select(self) except -1 nogil:
        cdef int resource, group, pick
        cdef int64_t s
        cdef double best, rate, share = (1.0 + self.problem.pooled) / self.problem.resources
        self.selection.clear()
        for resource in range(self.problem.resources):
            pick, best = -1, -INFINITY
            for group in range(self.problem.resource_start[resource],
                               self.problem.resource_start[resource + 1]):
                spend_work(200)
                self.hops.assign(self.problem.budgets, 0)
                self.count_hops(group)
                rate = 0
                for s in range(self.problem.group_start[group],
                               self.problem.group_start[group + 1]):
                    rate += self.prices.weight(s) * log1p(self.snr_of(s, share))
                if rate > best:
                    pick, best = group, rate
            if pick >= 0:
                self.selection.push_back(pick)
        return self.trial.select(self.selection)

    cdef int run(self) except -1 nogil:
        cdef int i, step
        cdef size_t place
        cdef double best = -INFINITY, rise
        for step in range(FLOW_PRICE_STEPS if self.problem.has_rate_constraints else 1):
            self.prices.update()
            self.select()
            self.count_all_hops(self.trial)
            for place in range(self.trial.snr.size()):
                self.trial.snr[place] = self.snr_of(self.trial.streams[place], 1)
            self.trial.measure(True)
            for i in range(self.problem.first_flow, self.problem.size):
                rise = 1.0 / (step + 2)  # the largest weight is 1
                rise = rise if self.trial.usage[i] > 0 else -rise
                self.prices.point[i] = min(max(self.prices.point[i] + rise, 0.0), 1.0)
            self.trial.fit()
            if self.trial.rate > best:
                best = self.trial.rate
                self.chosen.copy(self.trial)
        return self.count_all_hops(self.chosen)

    cdef object powers_w(self):
        result = np.zeros((self.chosen.streams.size(), 2))
        cdef double[:, ::1] power = result
        cdef size_t place
        cdef const StreamGains* stream
        for place in range(self.chosen.streams.size()):
            stream = &self.problem.streams[self.chosen.streams[place]]
            if stream.row1 >= 0:
                power[place, 0] = self.problem.budget_w[0] / self.hops[0]
            if stream.row2 >= 0:
                power[place, 1] = self.problem.budget_w[stream.kind] / self.hops[stream.kind]
        return result


@cython.final
cdef class Subgradient:
    """The paper's water levels (54) to (59), its choice of group (62), and its updates of the
    prices (66) to (68): a pair takes the lower of its hops' levels, and a block its fastest group.

    Step i moves a price by PRINTED_STEP / sqrt(i) of itself times the relative overspend, cut at 1,
    which needs no tuning at any scale. An iterate that overspends is scaled down to fit.
    """

    cdef Problem problem
    cdef Prices prices
    cdef Schedule trial, chosen
    cdef vector[int] selection
    cdef vector[double] history

    def __cinit__(self, Problem problem):
        self.problem, self.prices = problem, Prices(problem)
        self.trial, self.chosen = Schedule(problem), Schedule(problem)

    cdef inline double level(self, int64_t s) noexcept nogil:
        cdef const Load* load = &self.problem.loads[s]
        cdef double cost = max(self.prices.cost[0] * load.draw1,
                               self.prices.cost[load.kind] * load.draw2)
        return best_snr(cost, load.weight, self.problem.cap)

    cdef double group_rate(self, int group) noexcept nogil:
        cdef double rate = 0, product = 0, snr
        cdef int64_t s
        for s in range(self.problem.group_start[group], self.problem.group_start[group + 1]):
            snr = self.level(s)
            if self.problem.uniform and product < LARGEST_PRODUCT:  # the product of 1 + snr, less 1
                product += snr * (1 + product)
            else:
                rate += self.problem.loads[s].weight * log1p(snr)
        return rate + log1p(product)

    cdef int respond(self) except -1 nogil:
        """Fill `trial` at the present prices."""
        cdef int block, group, pick
        cdef size_t place
        cdef double rate, best
        self.selection.clear()
        for block in range(self.problem.resources):
            pick, best = -1, -1
            for group in range(self.problem.resource_start[block],
                               self.problem.resource_start[block + 1]):
                rate = self.group_rate(group)
                if rate > best:
                    pick, best = group, rate
            if pick >= 0:
                self.selection.push_back(pick)
        self.trial.select(self.selection)
        for place in range(self.trial.snr.size()):
            self.trial.snr[place] = self.level(self.trial.streams[place])
        self.trial.measure(True)
        return 0

    cdef int run(self, int steps) except -1 nogil:
        cdef int b, block, group, step
        cdef double scale = TINY_PRICE, most, best = 0, rate, value
        cdef double* price = self.prices.point.data()
        cdef const double* spend = self.trial.usage.data()
        for block in range(self.problem.resources):
            most = 0
            for group in range(self.problem.resource_start[block],
                               self.problem.resource_start[block + 1]):
                most = max(most, self.prices.willing_to_pay(group))
            scale += most
        for b in range(self.problem.budgets):
            price[b] = 0.5 * scale
        for step in range(1, steps + 1):
            spend_work(1000 + 20 * self.problem.loads.size())
            self.prices.update()
            self.respond()
            rate = self.trial.rate
            for b in range(self.problem.budgets):
                rate += price[b] * (1 - spend[b])
                price[b] *= 1 + min(spend[b] - 1, 1.0) * PRINTED_STEP / sqrt(step)
                price[b] = max(price[b], LEAST_PRINTED_PRICE * scale)
            if self.problem.ratio:
                self.prices.mu = max(rate, 0.0) / (self.problem.fixed_w
                                                   + self.problem.power_w(spend))
            self.trial.fit()
            value = self.trial.objective()
            if value > best:
                best = value
                self.chosen.copy(self.trial)
            self.history.push_back(value)
        return 0
