# A selection of groups with each stream's SNR: how it is made feasible, and what it achieves.
#
# Needs: power/problem, power/value.

@cython.final
cdef class Schedule:
    """Groups in the order of their resources, and the SNRs of their streams in that order."""

    cdef Problem problem
    cdef vector[int] groups
    cdef vector[double] snr
    cdef vector[int64_t] streams  # the number of each in the table
    cdef vector[double] usage  # of each constraint
    cdef double rate  # weighted

    def __cinit__(self, Problem problem):
        self.problem = problem
        self.usage.resize(problem.size)

    cdef int select(self, const vector[int]& groups) except -1 nogil:
        """Take these groups, with no power."""
        cdef size_t j
        cdef int64_t s
        self.groups = groups
        self.streams.clear()
        for j in range(groups.size()):
            for s in range(self.problem.group_start[groups[j]],
                           self.problem.group_start[groups[j] + 1]):
                self.streams.push_back(s)
        self.snr.assign(self.streams.size(), 0)
        return 0

    cdef int copy(self, Schedule other) except -1 nogil:
        self.groups, self.streams, self.snr = other.groups, other.streams, other.snr
        return 0

    cdef void measure(self, bint with_rates) noexcept nogil:
        cdef size_t i
        cdef double rate
        cdef const Load* load
        self.rate = 0
        memset(self.usage.data(), 0, self.usage.size() * sizeof(double))
        for i in range(self.streams.size()):
            load = &self.problem.loads[self.streams[i]]
            rate = log1p(self.snr[i]) if with_rates else 0
            self.rate += load.weight * rate
            add_usage(load, self.problem.route(self.streams[i]), self.snr[i], rate,
                      self.usage.data())

    cdef int fit(self) except -1 nogil:
        """Lower SNRs until the cap, every budget and every flow holds."""
        cdef size_t i
        cdef const Load* load
        for i in range(self.streams.size()):
            self.snr[i] = min(self.snr[i], self.problem.cap.snr)
            if self.problem.asleep >> self.problem.loads[self.streams[i]].kind & 1:
                self.snr[i] = 0
        self.measure(False)
        for i in range(self.streams.size()):
            load = &self.problem.loads[self.streams[i]]
            self.snr[i] /= max(1.0, self.usage[load.kind], self.usage[0] if load.draw1 else 1)
        if self.problem.pooled:
            self.balance_flows()
        self.measure(True)
        return 0

    cdef int balance_flows(self) except -1 nogil:
        """A relay forwards no more than it receives, and is sent no more than it forwards."""
        cdef vector[double] flows  # by kind: received, then forwarded
        cdef const StreamGains* stream
        cdef size_t i
        cdef double own, other
        flows.resize(2 * self.problem.budgets)
        for i in range(self.streams.size()):
            stream = &self.problem.streams[self.streams[i]]
            flows[2 * stream.kind + (stream.user != NO_USER)] += (
                self.problem.duration(stream.user, stream.kind) * log1p(self.snr[i])
            )
        for i in range(self.streams.size()):
            stream = &self.problem.streams[self.streams[i]]
            own = flows[2 * stream.kind + (stream.user != NO_USER)]
            other = flows[2 * stream.kind + (stream.user == NO_USER)]
            if stream.kind >= RELAYED and own > other:
                self.snr[i] = expm1(log1p(self.snr[i]) * other / own)
        return 0

    cdef double objective(self) noexcept nogil:
        """After `fit`. It is minus infinity if a demand is missed."""
        cdef double t = INFINITY, power_w = self.problem.power_w(self.usage.data())
        cdef Constraint constraint
        cdef int i
        for i in range(self.problem.budgets, self.problem.first_flow):
            constraint = self.problem.constraints[i]
            if not self.usage[i] <= constraint.limit * (1 - DEMAND_SLACK):
                return -INFINITY
            if constraint.share:
                t = min(t, -self.usage[i] / constraint.share)
        if self.problem.max_min:
            return t
        if self.problem.ratio:
            return self.rate / (self.problem.fixed_w + power_w)
        return self.rate - self.problem.mu * power_w

    cdef object selection(self):
        """A group number for each resource, or -1."""
        result = np.empty(self.problem.resources, np.int64)
        cdef int64_t[::1] chosen = result
        cdef int group, resource = 0
        chosen[:] = -1
        for group in self.groups:
            resource = self.problem.resource_of(group, resource)
            chosen[resource] = group
        return result

    cdef object powers_w(self):
        """(streams, 2 phases)."""
        result = np.empty((self.snr.size(), 2))
        cdef double[:, ::1] power = result
        cdef size_t i
        cdef const Load* load
        for i in range(self.streams.size()):
            load = &self.problem.loads[self.streams[i]]
            power[i, 0] = self.snr[i] * load.draw1 * self.problem.budget_w[0]
            power[i, 1] = self.snr[i] * load.draw2 * self.problem.budget_w[load.kind]
        return result
