# The power problem over a table of groups: a group for each resource, and each stream's SNR.
#
# A resource is a block, or with pooled forwarding one phase of a block. Inside the core a budget
# counts as 1, and a rate is in nats over half of the time. Every constraint that couples the
# resources has the form  usage <= limit - t share,  and gets one price:
#
#     constraint        usage                                   limit      share
#     a budget          the sum of SNR times draw               1          0
#     a user's demand   minus its rate                          -demand    0
#     max-min           minus its rate                          0          the user's share
#     a relay's flow    what it forwards less what it receives  0          0
#
# The budgets come first. The others are the rate constraints. With shares the objective is t.
# Without, it is the weighted rate less mu times the power, or with `ratio` the rate over the power.
# The least power is the case of no weights.
#
# With budgets alone this is the paper's problem (7) to (13).
#
# Needs: power/value.

cdef double DEMAND_SLACK = 2e-10  # the share by which rounding may leave a rate under its demand

cdef struct Constraint:
    double limit
    double share
    int user  # whose rate it limits, or -1

cdef struct Route:  # the rate constraints that a stream enters, by its user and its kind
    int count
    int[3] constraints  # in rising order: a demand, max-min and a flow at most
    double[3] factors  # what a nat of the stream takes off each one's usage


@cython.final
cdef class Problem:
    """A table of groups with a goal, in the units of the core."""

    cdef int resources, users, budgets, size  # `size` counts all constraints
    cdef int first_flow  # relay m's flow is the constraint first_flow + m
    cdef const int64_t[::1] resource_start, group_start
    cdef const StreamGains[::1] streams
    cdef vector[Load] loads  # a weight here includes the length of the stream's phase
    cdef vector[Constraint] constraints
    cdef vector[Route] routes  # the first enters no constraint
    cdef vector[int] route_of  # by stream
    cdef vector[double] weights, budget_w
    cdef vector[double] counted_w  # what each budget adds to the objective's power, spent in full
    cdef double[2] durations  # of each phase, in halves of the time
    cdef Cap cap
    cdef bint pooled, ratio, max_min, has_weights, has_rate_constraints
    cdef bint uniform  # every weight is 1 and there is no cap, which saves logarithms
    cdef int asleep  # a bit for each budget whose relay must carry nothing
    cdef double fixed_w, mu
    cdef double unit  # of the objective, in bit/s/Hz
    cdef int64_t work  # operations so far, by which searches are limited

    def __cinit__(self, table, model, goal):
        self.resource_start, self.group_start = table.resource_start, table.group_start
        self.streams, self.budget_w = table.streams, model.budgets_w
        self.resources, self.budgets = self.resource_start.shape[0] - 1, self.budget_w.size()
        self.users, self.pooled, self.cap = model.users, model.pooled, cap_at(model.max_snr)
        self.durations[0], self.durations[1] = 2 * model.phase_split, 2 - 2 * model.phase_split
        self.ratio, self.max_min = goal.objective == "ese", any(goal.shares)
        self.fixed_w, self.weights = goal.fixed_w, goal.weights
        self.counted_w = model.sent_w if goal.objective == "power" else model.dissipated_w
        if <int>self.weights.size() != self.users:
            raise ValueError("one weight for each user is needed")
        cdef double top_weight = max(goal.weights) or 1
        cdef int user
        self.has_weights = any(goal.weights)
        for user in range(self.users):
            self.weights[user] /= top_weight
        self.unit = BITS_PER_PHASE_NAT * top_weight
        self.mu = goal.power_price / self.unit
        for relay in goal.asleep:
            self.asleep |= 1 << (RELAYED + relay)
        self.list_constraints(goal.demands, goal.shares)
        cdef double noise_w = model.noise_w
        with nogil:
            self.list_loads(noise_w)

    cdef int list_constraints(self, demands, shares) except -1:
        cdef int i, user, kind
        self.constraints.assign(self.budgets, Constraint(1, 0, -1))
        for user, demand in enumerate(demands):
            if demand:
                self.constraints.push_back(Constraint(-demand / BITS_PER_PHASE_NAT, 0, user))
        for user, share in enumerate(shares):
            if share:
                self.constraints.push_back(Constraint(0, share, user))
        self.first_flow = self.constraints.size()
        if self.pooled:
            self.constraints.resize(self.first_flow + self.budgets - RELAYED, Constraint(0, 0, -1))
        self.size = self.constraints.size()
        self.has_rate_constraints = self.size > self.budgets
        self.routes.resize(1 + (self.users + 1) * self.budgets * self.has_rate_constraints)
        for i in range(self.budgets, self.first_flow):
            user = self.constraints[i].user
            for kind in range(self.budgets):
                self.enter(user, kind, i, 1)
        for i in range(self.first_flow, self.size):
            for user in range(NO_USER, self.users):
                self.enter(user, RELAYED + i - self.first_flow, i, 1 if user == NO_USER else -1)
        return 0

    cdef inline int route_number(self, int user, int kind) noexcept nogil:
        return 1 + (user - NO_USER) * self.budgets + kind

    cdef inline double duration(self, int user, int kind) noexcept nogil:
        return self.durations[kind != DIRECT_1 and user != NO_USER]

    cdef void enter(self, int user, int kind, int constraint, double sign) noexcept:
        cdef Route* route = &self.routes[self.route_number(user, kind)]
        route.constraints[route.count] = constraint
        route.factors[route.count] = sign * self.duration(user, kind)
        route.count += 1

    cdef int list_loads(self, double noise_w) except -1 nogil:
        cdef Py_ssize_t s
        cdef const StreamGains* stream
        cdef Load* load
        cdef vector[double] noise_shares  # the noise over each budget
        cdef double budget_w
        for budget_w in self.budget_w:
            noise_shares.push_back(noise_w / budget_w)
        self.loads.resize(self.streams.shape[0])
        self.route_of.resize(self.streams.shape[0])
        self.uniform = not self.has_rate_constraints and self.cap.snr == INFINITY
        for s in range(self.streams.shape[0]):
            stream, load = &self.streams[s], &self.loads[s]
            load[0] = Load(draw_for(noise_shares[0], stream.gain1),
                           draw_for(noise_shares[stream.kind], stream.gain2),
                           0, stream.kind)
            if not self.asleep >> stream.kind & 1:
                if stream.user != NO_USER:
                    load.weight = (self.weights[stream.user]
                                   * self.duration(stream.user, stream.kind))
                if self.has_rate_constraints:
                    self.route_of[s] = self.route_number(stream.user, stream.kind)
            self.uniform &= load.weight == 1
        return 0

    cdef inline int spend(self, int64_t operations) except -1 nogil:
        self.work += operations
        return spend_work(operations)

    cdef inline int resource_of(self, int group, int start) noexcept nogil:
        """The resource of a group, which is `start` or a later one."""
        while self.resource_start[start + 1] <= group:
            start += 1
        return start

    cdef int find_edges(self, const vector[int]& groups, vector[int]& edges) except -1 nogil:
        """Where each resource's groups start in a sorted list, and then where the list ends."""
        cdef int j, resource = -1
        edges.clear()
        for j in range(<int>groups.size()):
            if resource < 0 or groups[j] >= self.resource_start[resource + 1]:
                resource = self.resource_of(groups[j], resource + 1)
                edges.push_back(j)
        edges.push_back(groups.size())
        return 0

    cdef inline const Route* route(self, int64_t s) noexcept nogil:
        return &self.routes[self.route_of[s]]

    cdef int streams_in(self, int group, int constraint, double sign) noexcept nogil:
        """How many of a group's streams enter a rate constraint with a factor of this sign."""
        cdef int k, count = 0
        cdef int64_t s
        cdef const Route* route
        for s in range(self.group_start[group], self.group_start[group + 1]):
            route = self.route(s)
            for k in range(route.count):
                count += route.constraints[k] == constraint and route.factors[k] * sign > 0
        return count

    cdef int can_serve_all(self, const vector[int]& groups) except -1 nogil:
        """False if no selection from these groups has a stream for each user who needs a rate."""
        cdef vector[char] needs
        cdef vector[int] edges
        cdef int i, j, user, count, widest, needed = 0, served = 0, room = 0
        cdef int64_t s
        if self.first_flow == self.budgets:
            return True
        needs.resize(self.users)  # 1 for a user who needs a rate, and 2 once it has a stream
        for i in range(self.budgets, self.first_flow):
            needed += not needs[self.constraints[i].user]
            needs[self.constraints[i].user] = 1
        self.find_edges(groups, edges)
        for i in range(<int>edges.size() - 1):
            widest = 0
            for j in range(edges[i], edges[i + 1]):
                count = 0
                for s in range(self.group_start[groups[j]], self.group_start[groups[j] + 1]):
                    user = self.streams[s].user
                    if user != NO_USER and needs[user] and self.route_of[s]:
                        count += 1
                        served += needs[user] == 1
                        needs[user] = 2
                widest = max(widest, count)
            room += widest
        return served == needed <= room

    cdef inline double power_w(self, const double* usage) noexcept nogil:
        """The power that the objective counts, without the fixed part."""
        cdef double total = 0
        cdef int b
        for b in range(self.budgets):
            total += self.counted_w[b] * usage[b]
        return total


cdef inline double draw_for(double noise_over_budget, double gain) noexcept nogil:
    return min(noise_over_budget / gain, LARGEST_DRAW) if gain else 0


cdef inline void add_usage(
    const Load* load, const Route* route, double snr, double rate, double* usage
) noexcept nogil:
    cdef int k
    usage[0] += snr * load.draw1
    usage[load.kind] += snr * load.draw2
    for k in range(route.count):
        usage[route.constraints[k]] -= route.factors[k] * rate
