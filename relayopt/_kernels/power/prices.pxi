# A point of the dual: a price for each constraint, and the price mu of a watt.
#
# At these prices a unit of a stream's SNR has a cost, and a nat of its rate has a weight. The dual
# value is the limits at their prices, plus the value of each resource's best group. It bounds every
# schedule, whatever the prices: this is the paper's dual decomposition over blocks. We depart from
# its choice of group, (62), by counting the cost of power, without which there is no bound.
#
# For a ratio, a schedule with rate - mu power <= dual has a ratio of at most mu or dual / (fixed
# power), whichever is larger. For max-min, t is at most dual / (the sum of price times share).
#
# Needs: power/problem, power/value.

cdef double TINY_PRICE = 1e-100  # keeps costs above 0 where nothing is worth anything
cdef double LEAST_COST_PRODUCT = 1e-250  # of a group's unit costs: a smaller one may underflow
cdef double MOST_COST_PRODUCT = 0.99  # above it, the logarithm cancels against the costs
cdef double DUAL_ROUNDING = 1e-13  # the share of a sum of values that rounding may have lost


@cython.final
cdef class Prices:
    """Prices for one problem. Python reads them in bit/s/Hz and watts."""

    cdef Problem problem
    cdef vector[double] point  # by constraint
    cdef double mu
    cdef vector[double] cost  # of each whole budget, with mu's part
    cdef vector[double] bonus  # what the rate constraints add to a stream's weight, by route
    cdef double constant  # the limits at their prices
    cdef double scale  # what the dual value is divided by
    cdef double top_weight  # the most that a nat is worth to any user

    def __cinit__(self, Problem problem not None):
        self.problem = problem
        self.point.resize(problem.size)
        self.cost.resize(problem.budgets)
        self.bonus.resize(problem.routes.size())

    cdef inline int assign(self, const vector[double]& point, double mu) except -1 nogil:
        self.point, self.mu = point, mu
        self.update()
        return 0

    cdef void update(self) noexcept nogil:
        """Work out what follows from `point` and `mu`."""
        cdef int i, k
        cdef const Route* route
        cdef const Constraint* constraints = self.problem.constraints.data()
        cdef double shares = 0
        self.constant = 0
        self.top_weight = 1 if self.problem.has_weights else 0
        for i in range(self.problem.budgets):
            self.cost[i] = self.point[i] + self.mu * self.problem.counted_w[i]
            self.constant += self.point[i]
        for i in range(self.problem.budgets, self.problem.first_flow):
            self.constant += self.point[i] * constraints[i].limit * (1 - DEMAND_SLACK)
            shares += self.point[i] * constraints[i].share
            self.top_weight = max(self.top_weight, self.point[i])
        self.scale = 1
        if self.problem.max_min:
            self.scale = shares
        elif self.problem.ratio:
            self.scale = self.problem.fixed_w
        for i in range(1, <int>self.bonus.size()):
            route, self.bonus[i] = &self.problem.routes[i], 0
            for k in range(route.count):
                self.bonus[i] += route.factors[k] * self.point[route.constraints[k]]

    cdef inline double unit_cost(self, const Load* load) noexcept nogil:
        return self.cost[0] * load.draw1 + self.cost[load.kind] * load.draw2

    cdef inline double weight(self, int64_t s) noexcept nogil:
        return self.problem.loads[s].weight + self.bonus[self.problem.route_of[s]]

    cdef inline double group_value(self, int group) noexcept nogil:
        cdef int64_t s, start = self.problem.group_start[group]
        cdef int64_t stop = self.problem.group_start[group + 1]
        cdef const Load* loads = self.problem.loads.data()
        cdef double cost, product = 1, total = 0
        if self.problem.uniform:  # the sum of `stream_value`, with one logarithm of a product
            for s in range(start, stop):
                cost = min(self.unit_cost(loads + s), 1.0)
                product *= cost
                total += cost - 1
            if product == 1:
                return 0
            if LEAST_COST_PRODUCT < product < MOST_COST_PRODUCT:
                return total - log(product)
            total = 0
        for s in range(start, stop):
            total += stream_value(self.unit_cost(loads + s), self.weight(s), self.problem.cap)
        return total

    cdef double willing_to_pay(self, int group) noexcept nogil:
        """About what the group's streams would pay for a whole budget, and no less."""
        cdef double total = 0
        cdef int64_t s
        cdef const Load* load
        for s in range(self.problem.group_start[group], self.problem.group_start[group + 1]):
            load = &self.problem.loads[s]
            total += max(self.weight(s), 0.0) / (1 + max(load.draw1, load.draw2))
        return total

    cdef inline double bound(self, double values) noexcept nogil:
        """The bound on the objective if the resources' best groups have these values in all.

        It is minus infinity if no schedule keeps the constraints.
        """
        cdef double dual = self.constant + values * (1 + DUAL_ROUNDING)
        if not fabs(dual) < INFINITY:  # spoilt prices prove nothing
            return INFINITY
        if dual < 0 and dual < -self.mu * total_of(self.problem.counted_w):
            return -INFINITY
        return max(self.mu, dual / self.scale) if self.problem.ratio else dual / self.scale

    cdef inline double outward(self) noexcept:
        """Turns a value into bit/s/Hz. Max-min's prices are first scaled to sum to 1."""
        return self.problem.unit / (self.scale if self.problem.max_min else 1)

    cdef object per_watt(self, const vector[double]& of_budgets):
        result = np.empty(self.problem.budgets)
        cdef double[::1] out = result
        cdef int b
        for b in range(self.problem.budgets):
            out[b] = of_budgets[b] * self.outward() / self.problem.budget_w[b]
        return result

    @property
    def budget_prices(self):
        """What one more watt on each budget would earn."""
        return self.per_watt(self.point)

    @property
    def cost_per_w(self):
        """That, with the price of the power that the watt dissipates."""
        return self.per_watt(self.cost)

    @property
    def user_weights(self):
        """What each user's rate is worth, with the multipliers of its demand and of max-min."""
        cdef vector[double] weights = self.problem.weights
        cdef int i
        for i in range(self.problem.budgets, self.problem.first_flow):
            weights[self.problem.constraints[i].user] += self.point[i]
        return scaled_array(weights, self.outward() / BITS_PER_PHASE_NAT)

    @property
    def flow_prices(self):
        """What a rate that each pooling relay receives is worth."""
        every = scaled_array(self.point, self.outward() / BITS_PER_PHASE_NAT)
        return every[self.problem.first_flow:]

    @property
    def power_price(self):
        """mu: what a watt of the objective's power costs."""
        return self.mu * self.problem.unit

    def with_power_price(self, double power_price):
        """These prices, with another price of a dissipated watt."""
        cdef Prices other = Prices(self.problem)
        other.assign(self.point, power_price / self.problem.unit)
        return other

    def objective_bound(self, double values):
        """`bound`, in bit/s/Hz."""
        return self.bound(values / self.outward()) * self.problem.unit

    def values_to_reach(self, double objective):
        """The total of the resources' values at which the dual value gives this objective."""
        return (objective / self.problem.unit * self.scale - self.constant) * self.outward()

    def best_values(self, Problem problem not None):
        """The largest value in each resource of a problem that has the same goal."""
        if problem.size != self.problem.size:
            raise ValueError("the prices are those of another goal")
        result = np.zeros(problem.resources)
        cdef double[::1] best = result
        cdef double outward = self.outward()
        cdef Prices prices = Prices(problem)
        cdef int resource, group
        with nogil:
            prices.assign(self.point, self.mu)
            for resource in range(problem.resources):
                for group in range(problem.resource_start[resource],
                                   problem.resource_start[resource + 1]):
                    best[resource] = max(best[resource], outward * prices.group_value(group))
        return result


cdef double FIRST_DEMAND_PRICE = 0.1  # of the largest weight
cdef double FIRST_FLOW_PRICE = 0.3  # of the users' mean weight
cdef double FIRST_BUDGET_PRICE = 0.6  # of what the streams would pay: too high is the safer side


cdef int guess_rate_prices(
    Problem problem, Prices prices, vector[int]& groups
) except -1 nogil:
    """First prices for the rate constraints, of about the right size at any SNR."""
    cdef vector[double] least_draw, least_power
    cdef vector[double] weights = problem.weights
    cdef const Load* load
    cdef Constraint constraint
    cdef int i, group, user
    cdef int64_t s
    least_draw.assign(problem.users, LARGEST_DRAW)
    least_power.assign(problem.users, INFINITY)
    for group in groups:
        for s in range(problem.group_start[group], problem.group_start[group + 1]):
            user, load = problem.streams[s].user, &problem.loads[s]
            if user != NO_USER and problem.route_of[s]:
                least_draw[user] = min(least_draw[user], max(load.draw1, load.draw2))
                least_power[user] = min(least_power[user], problem.counted_w[0] * load.draw1
                                        + problem.counted_w[load.kind] * load.draw2)
    for i in range(problem.budgets, problem.first_flow):
        constraint = problem.constraints[i]
        user = constraint.user
        if problem.max_min:  # a weak user needs a large weight
            prices.point[i] = ((1 if constraint.share else FIRST_DEMAND_PRICE)
                               / log1p(min(1 / least_draw[user], problem.cap.snr)))
        else:  # at least the weight at which the user's best stream, in each resource, is enough
            prices.point[i] = max(
                FIRST_DEMAND_PRICE * problem.weights[user], TINY_PRICE,
                prices.mu * least_power[user] * exp(min(-constraint.limit / problem.resources, 50))
            ) if prices.mu else FIRST_DEMAND_PRICE
        weights[user] += prices.point[i]
    for i in range(problem.first_flow, problem.size):
        prices.point[i] = max(FIRST_FLOW_PRICE * total_of(weights) / problem.users, TINY_PRICE)
    return 0


cdef int guess_prices(Prices prices, vector[int]& groups, double mu) except -1 nogil:
    cdef vector[int] edges
    cdef int i
    cdef double willing = 0
    prices.mu = mu
    if prices.problem.has_rate_constraints:
        guess_rate_prices(prices.problem, prices, groups)
        prices.update()
    prices.problem.find_edges(groups, edges)
    for i in range(<int>edges.size() - 1):
        willing += prices.willing_to_pay(groups[edges[i]])
    for i in range(prices.problem.budgets):
        prices.point[i] = max(FIRST_BUDGET_PRICE * willing, TINY_PRICE)
    prices.update()
    return 0
