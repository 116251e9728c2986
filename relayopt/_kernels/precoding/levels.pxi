# Water-filling of fixed streams under every budget and demand, where a unit of a stream's SNR also
# does a fixed harm. The prices are found one at a time, each from where it last stood, and the SNRs
# are then cut to fit the budgets. For ESE, a dissipated watt costs the latest iterate's ESE.
#
# Needs: power/value.

cdef double DEMAND_MARGIN = 1e-5  # iterates close in on a demand from either side
cdef double MOST_URGENCY = 1e4  # the weight that an unmet demand adds, at most


@cython.final
cdef class Levels:
    cdef vector[double] weights, demands, dissipation_w
    cdef double fixed_w, mu, rate
    cdef bint ratio, demanding
    cdef vector[Load] loads
    cdef vector[int] users
    cdef vector[double] harms, snr, cost, urgency, spend, rates

    def __cinit__(self, weights, demands, dissipation_w, double fixed_w, bint ratio):
        self.weights, self.demands, self.dissipation_w = weights, demands, dissipation_w
        self.fixed_w, self.ratio, self.demanding = fixed_w, ratio, any(demands)
        self.cost.assign(self.dissipation_w.size(), 1)
        self.urgency.resize(self.weights.size())

    cdef inline double weight_of(self, int user) noexcept nogil:
        return self.weights[user] + self.urgency[user]

    cdef inline double unit_cost(self, const Load* load) noexcept nogil:
        return self.cost[0] * load.draw1 + self.cost[load.kind] * load.draw2

    cdef void reset(self) noexcept nogil:
        self.loads.clear()
        self.users.clear()
        self.harms.clear()

    cdef int add(self, Load load, double harm, int user) except -1 nogil:
        self.loads.push_back(load)
        self.harms.push_back(harm)
        self.users.push_back(user)
        return 0

    cdef int clear_totals(self) except -1 nogil:
        self.rates.assign(self.weights.size(), 0)
        self.spend.assign(self.cost.size(), 0)
        self.rate = 0
        return 0

    cdef inline void count(
        self, int user, int kind, double rate, double first, double second
    ) noexcept nogil:
        self.rates[user] += rate
        self.rate += self.weights[user] * rate
        self.spend[0] += first
        self.spend[kind] += second

    cdef double objective(self) noexcept nogil:
        cdef double power = self.fixed_w
        cdef size_t b
        if not self.ratio:
            return self.rate
        for b in range(self.cost.size()):
            power += self.dissipation_w[b] * self.spend[b]
        self.mu = self.rate / power
        return self.mu

    cdef double met(self) noexcept nogil:
        """The largest share of every demand that is met, up to 1."""
        cdef double share = 1
        cdef size_t user
        for user in range(self.demands.size()):
            if self.rates[user] < share * self.demands[user]:
                share = self.rates[user] / self.demands[user]
        return share

    cdef double overspend(self, int budget, double* slope) noexcept nogil:
        cdef double draw, unit, level, total = -1
        cdef size_t i
        slope[0] = 0
        for i in range(self.loads.size()):
            draw = self.loads[i].draw1 if budget == 0 else (
                self.loads[i].draw2 if self.loads[i].kind == budget else 0
            )
            if draw:
                unit = 1 / (self.unit_cost(&self.loads[i]) + self.harms[i])
                level = self.weight_of(self.users[i]) * unit
                if level > 1:
                    total += draw * (level - 1)
                    slope[0] += draw * level * draw * unit
        return total

    cdef double set_cost(self, int budget, double least) except -1 nogil:
        """Newton's method on 1 / cost, within a bracket. Returns the relative change."""
        cdef double excess, slope, guess, old = self.cost[budget], low = 0, high = INFINITY
        cdef double cost = max(old, least)
        cdef int _turn
        for _turn in range(200):
            spend_work(10 * self.loads.size())
            self.cost[budget] = cost
            excess = self.overspend(budget, &slope)
            if excess > 0:
                low = cost
            else:
                high = cost
            if fabs(excess) < 1e-11 or high <= least or low >= high * (1 - 1e-15):
                break
            guess = cost / (1 - excess / (slope * cost)) if slope else 0
            if not low < guess < high:
                guess = 16 * low if high == INFINITY else sqrt(low * high) if low else high / 1024
            cost = max(guess, least)
        return fabs(self.cost[budget] / old - 1)

    cdef int set_urgencies(self) except -1 nogil:
        """Each user's least extra weight that meets its demand at these costs."""
        cdef size_t i, user
        cdef int wet, before
        cdef double level, volume, floor
        for user in range(self.demands.size()):
            level, before = INFINITY, -1
            while self.demands[user]:
                spend_work(10 * self.loads.size())
                volume, wet = self.demands[user] * (1 + DEMAND_MARGIN), 0
                for i in range(self.loads.size()):
                    if self.users[i] == <int>user:
                        floor = log(self.unit_cost(&self.loads[i]) + self.harms[i])
                        if floor < level:
                            volume, wet = volume + floor, wet + 1
                if wet == before or not wet:
                    level = min(exp(level), MOST_URGENCY)
                    self.urgency[user] = max(level - self.weights[user], 0.0)
                    break
                level, before = min(level, volume / wet), wet
        return 0

    cdef int solve(self) except -1 nogil:
        cdef size_t i
        cdef int b, _turn
        cdef double change, least = 1e-9 * min(self.rate, 1.0) + 1e-100
        cdef const Load* load
        for _turn in range(30):
            change = 0
            if self.demanding:
                self.set_urgencies()
            for b in range(<int>self.cost.size()):
                change += self.set_cost(b, max(least, self.mu * self.dissipation_w[b]))
            if change < 1e-9:
                break
        self.snr.resize(self.loads.size())
        self.spend.assign(self.cost.size(), 0)
        for i in range(self.loads.size()):
            load = &self.loads[i]
            self.snr[i] = max(
                self.weight_of(self.users[i]) / (self.unit_cost(load) + self.harms[i]) - 1, 0.0
            )
            self.spend[0] += self.snr[i] * load.draw1
            self.spend[load.kind] += self.snr[i] * load.draw2
        for i in range(self.loads.size()):
            load = &self.loads[i]
            self.snr[i] /= max(1.0, self.spend[load.kind], self.spend[0] if load.draw1 else 1)
        return 0
