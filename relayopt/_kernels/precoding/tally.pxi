# What the joint optimisation aims at, and the sums over streams that say how far it has come.
# Rates are in nats, times the share of time that their phase lasts. Each budget counts as 1.
#
# Needs: power/value, precoding/network.

# Power control meets a demand to rounding. This is inside the tolerance of the final check.
cdef double DEMAND_ROUNDING = 1e-10


@cython.final
cdef class Tally:
    """The objective is the weighted rate, that rate for each watt, or the least power.

    `watts` gives what each whole budget adds to the power that counts, and `fixed_w` the rest.
    """

    cdef vector[double] weights, demands, watts, durations
    cdef double fixed_w
    cdef double gap  # of the SNR, as a factor
    cdef Cap cap
    cdef bint per_watt, least_power, pooled, demanding
    cdef int budgets
    cdef vector[double] user_rates, spent
    cdef vector[double] received, forwarded  # by kind, for relays that pool
    cdef double rate  # weighted

    def __cinit__(
        self, *, weights, demands, watts, durations, double fixed_w, double gap, double most_snr,
        bint per_watt, bint least_power, bint pooled,
    ):
        self.weights, self.demands, self.watts, self.durations = weights, demands, watts, durations
        self.fixed_w, self.gap, self.cap = fixed_w, gap, cap_at(most_snr)
        self.per_watt, self.least_power, self.pooled = per_watt, least_power, pooled
        self.demanding, self.budgets = any(demands), self.watts.size()

    cdef inline double duration(self, int user, int kind) noexcept nogil:
        """Of a stream's phase. A paired relay's stream has two equal ones."""
        return self.durations[kind != DIRECT_1 and user >= 0]

    cdef inline bint is_pooled(self, int kind) noexcept nogil:
        return self.pooled and kind >= RELAYED

    cdef inline double rate_at(self, int user, int kind, double sinr) noexcept nogil:
        return self.duration(user, kind) * min(log1p(sinr / self.gap), self.cap.rate)

    cdef int clear(self) except -1 nogil:
        self.user_rates.assign(self.weights.size(), 0)
        self.spent.assign(self.budgets, 0)
        self.received.assign(self.budgets, 0)
        self.forwarded.assign(self.budgets, 0)
        self.rate = 0
        return 0

    cdef inline void add(self, const Beam* beam, double rate) noexcept nogil:
        self.spent[0] += beam.hops[0].power
        self.spent[beam.kind] += beam.hops[1].power
        if beam.user < 0:
            self.received[beam.kind] += rate
        elif self.is_pooled(beam.kind):
            self.forwarded[beam.kind] += rate

    cdef inline double deliver(self, int user, int kind, double rate) noexcept nogil:
        """Once all streams are added, credit a stream's user. Returns the rate that counts."""
        if user < 0:
            return rate
        if self.forwarded[kind] > self.received[kind]:
            rate *= self.received[kind] / self.forwarded[kind]
        self.user_rates[user] += rate
        self.rate += self.weights[user] * rate
        return rate

    cdef double power(self) noexcept nogil:
        """The part that varies."""
        cdef double total = 0
        cdef int budget
        for budget in range(self.budgets):
            total += self.watts[budget] * self.spent[budget]
        return total

    cdef double value(self) noexcept nogil:
        """More is better, so the least power counts as its inverse."""
        if self.least_power:
            return 1 / max(self.power(), SMALLEST_POWER)
        if self.per_watt:
            return self.rate / (self.fixed_w + self.power())
        return self.rate

    cdef double met(self) noexcept nogil:
        """The largest share of every demand that is met, up to 1."""
        cdef double share = 1
        cdef size_t user
        for user in range(self.demands.size()):
            if self.user_rates[user] < share * self.demands[user]:
                share = self.user_rates[user] / self.demands[user]
        return 1 if share > 1 - DEMAND_ROUNDING else share

    cdef double mean_met(self) noexcept nogil:
        """The mean over the users of that share of each one's own demand."""
        cdef double shortfall = 0
        cdef size_t user
        for user in range(self.demands.size()):
            if self.user_rates[user] < (1 - DEMAND_ROUNDING) * self.demands[user]:
                shortfall += 1 - self.user_rates[user] / self.demands[user]
        return 1 - shortfall / self.demands.size()
