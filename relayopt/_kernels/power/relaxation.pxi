# The best prices for a short list of groups, by a primal-dual interior-point method.
#
# The groups of a resource share its time. With one group in each, this is the power problem of a
# fixed selection. For a barrier b that falls to 0, Newton's method follows
#
#     stream:      (unit cost + surplus - excess slope) (1 + snr) = weight,
#                  extent excess = b,   (cap - snr) surplus = b
#     group:       value + loss is the same across a resource,   shares sum to 1,   share loss = b
#     constraint:  usage + slack = limit - t share,              price slack = b
#     max-min:     t (the sum of price times share) stays as it is, which fixes the prices' scale
#
# A stream's extent is its SNR, with the slope 1. Under a rate constraint it is its rate, with the
# slope 1 / (1 + snr): a weight may then be 0 or less, and the problem is convex in the rate alone.
#
# Given the prices, streams and resources decouple, so a step solves one system with an unknown for
# each constraint. It stops when the error is a given share of the objective, when the dual value
# falls to a cutoff, or after NEWTON_STEPS. No result rests on convergence: any prices give a bound,
# and powers are fitted to the constraints afterwards.
#
# This solves the paper's relaxed problem, (20) to (30), and for ESE (32) to (53), whose multiplier
# mu is the ESE at the optimum. We depart from its subgradient updates, (66) to (69), which need
# step sizes: the prices move by Newton's steps, and mu by Dinkelbach's.
#
# Needs: base/dense, base/linalg, power/prices, power/problem, power/value.

cdef int NEWTON_STEPS = 100  # it takes about 10, and 30 from prices that are far off
cdef int QUICK_STEPS = 20  # after which the barrier falls with care
cdef double LARGEST_BARRIER = 0.2  # of what a stream would pay for a budget: more blurs the start
cdef double TO_BOUNDARY = 0.995  # of the way that a step may take a variable towards 0
cdef double FIRST_STEP = 0.7  # taken to have come before the first
cdef double FASTEST_FALL = 0.01  # of the barrier, in one step
cdef double BARRIER_OVER_ERROR = 0.003  # a barrier that runs further ahead jams the iterate
cdef double CAREFUL_FALL = 0.15  # of the barrier, in one careful step
cdef double JAMMED_STEP = 0.1  # after a shorter one, the barrier may rise again
cdef double VIOLATION_WEIGHT = 0.1  # of the objective, for a constraint that is wholly missed
cdef double NEGLIGIBLE_ERROR = 1e-90  # where every value is 0

cdef struct StreamState:
    Load load
    const Route* route
    double weight  # it moves by its own steps: a small difference of large prices would lose digits
    double cost  # of a unit of SNR
    double snr, room  # `room` is cap - snr, kept apart for its digits
    double over_extent, slope  # 1 / extent, and how the extent grows with the SNR
    double excess, surplus  # the multipliers of extent >= 0 and of snr <= cap
    double d_weight, d_snr, d_excess, d_surplus
    double over_snr, over_plus  # 1 / snr and 1 / (1 + snr)
    double gradient  # of the stream's value
    double pull  # the same with the barrier's part
    double response  # d_snr = response (pull + what the change of prices adds to it)

cdef struct GroupState:
    int start, stop  # of its streams
    double share, loss, value
    double rate, priced_rate, products, residual  # sums over its streams
    double stiffness  # share / loss: how readily time moves to it
    double next_loss  # after a step at unchanged prices
    double d_share, d_loss


@cython.final
cdef class Relaxation:
    """Time sharing among a list of groups. `start` loads them, and `run` may be called again."""

    cdef Problem problem
    cdef Prices prices
    cdef int size  # the number of constraints
    cdef bint capped
    cdef vector[int] ids, edges  # the groups in order, and where each resource's groups start
    cdef vector[StreamState] streams
    cdef vector[GroupState] groups
    cdef vector[double] usage, centred  # group, constraint; and less its resource's mean
    cdef vector[double] total_usage, slack, d_price, d_slack, mean_usage, matrix
    cdef double t, d_t
    cdef bint free_mu  # mu follows rate / power, which maximises the ratio
    cdef double least_mu
    cdef double rate, priced_rate  # at the goal's weights, and at those of the prices
    cdef double best_values  # each resource's best group at the present SNRs, in all
    cdef double magnitude  # of the objective's terms
    cdef double products  # of the complementary pairs, in all: the barrier's part of the error
    cdef double centrality, error, last_step

    def __cinit__(self, Problem problem):
        self.problem, self.prices, self.size = problem, Prices(problem), problem.size
        self.capped = problem.cap.snr < INFINITY
        self.slack.resize(self.size)
        self.total_usage = self.d_price = self.d_slack = self.mean_usage = self.slack
        self.matrix.resize(<size_t>self.size * self.size)

    cdef inline int resources(self) noexcept nogil:
        return self.edges.size() - 1

    cdef int leader(self, int resource) noexcept nogil:
        """The place of the group that has most of a resource's time."""
        cdef int j, leader = self.edges[resource]
        for j in range(leader, self.edges[resource + 1]):
            if self.groups[j].share > self.groups[leader].share:
                leader = j
        return leader

    cdef int start(
        self, const vector[int]& ids, const vector[double]& point, double mu, double gap
    ) except -1 nogil:
        """Load groups, and begin at a centred point near prices whose dual is about `gap` too
        high. If that is infinite, the budgets' prices are guessed anew."""
        cdef int i, j, resource
        cdef double most, willing = 0, barrier
        self.load(ids)
        self.prices.assign(point, mu)
        self.least_mu = mu
        for resource in range(self.resources()):
            most = 0
            for j in range(self.edges[resource], self.edges[resource + 1]):
                most = max(most, self.prices.willing_to_pay(ids[j]))
            willing += most
        willing = max(willing, TINY_PRICE)
        cdef double selected = self.streams.size() * <double>self.resources() / ids.size()
        barrier = min(LARGEST_BARRIER * willing, max(gap, TINY_PRICE)) / selected
        for i in range(self.problem.budgets):
            self.prices.point[i] = (max(point[i], barrier) if gap < INFINITY
                                    else FIRST_BUDGET_PRICE * willing)
        self.prices.update()
        self.centre_streams(barrier)
        self.t = 0
        self.measure()
        if <int>ids.size() > self.resources():
            for resource in range(self.resources()):
                self.centre_shares(self.edges[resource], self.edges[resource + 1], barrier)
            self.add_up()
        if self.problem.max_min:
            self.t = max(self.priced_rate, TINY_PRICE) / self.prices.scale
        for i in range(self.size):
            self.slack[i] = barrier / self.prices.point[i]
        self.add_up()
        self.last_step = FIRST_STEP  # so the first step aims at a tenth of the barrier
        return 0

    cdef int load(self, const vector[int]& ids) except -1 nogil:
        cdef int j, place = 0
        cdef int64_t s
        self.ids = ids
        self.problem.find_edges(ids, self.edges)
        self.groups.resize(ids.size())
        self.usage.resize(ids.size() * self.size)
        self.centred.resize(ids.size() * self.size)
        for j in range(<int>ids.size()):
            self.groups[j].start, self.groups[j].share, self.groups[j].loss = place, 1, 0
            place += self.problem.group_start[ids[j] + 1] - self.problem.group_start[ids[j]]
            self.groups[j].stop = place
        self.streams.resize(place)
        for j in range(<int>ids.size()):
            s = self.problem.group_start[ids[j]] - self.groups[j].start
            for place in range(self.groups[j].start, self.groups[j].stop):
                self.streams[place].load = self.problem.loads[s + place]
                self.streams[place].route = self.problem.route(s + place)
        return 0

    cdef inline double weight_of(self, const StreamState* stream) noexcept nogil:
        return stream.load.weight + self.prices.bonus[stream.route - self.problem.routes.data()]

    cdef void centre_streams(self, double barrier) noexcept nogil:
        """Give each stream its best SNR under the barrier: the root of a quadratic."""
        cdef size_t s
        cdef StreamState* stream
        cdef double cost, weight, lead, root, slope, curvature, cap = self.problem.cap.snr
        for s in range(self.streams.size()):
            stream = &self.streams[s]
            cost, weight = self.prices.unit_cost(&stream.load), self.weight_of(stream)
            stream.weight, lead = weight, weight + barrier - cost
            root = sqrt(lead * lead + 4 * cost * barrier)
            stream.snr = (lead + root) / (2 * cost) if lead > 0 else 2 * barrier / (root - lead)
            stream.room, stream.surplus = cap - stream.snr, 0
            if self.capped:
                if stream.snr > 0.5 * cap:  # the same, for the value's parabola at the cap
                    slope = weight / (1 + cap) - cost
                    curvature = max(weight, 0.0) / ((1 + cap) * (1 + cap))
                    root = sqrt(slope * slope + 4 * curvature * barrier)
                    stream.room = min(max(stream.room, 2 * barrier / (slope + root)), 0.5 * cap)
                    stream.snr = cap - stream.room
                stream.surplus = barrier / stream.room
            stream.excess = barrier / (log_one_plus(stream.snr) if stream.route.count
                                       else stream.snr)

    cdef void centre_shares(self, int start, int stop, double barrier) noexcept nogil:
        cdef int j
        cdef double best = -INFINITY, total = 0
        if stop - start == 1:
            return
        for j in range(start, stop):
            best = max(best, self.groups[j].value)
        for j in range(start, stop):
            self.groups[j].loss = best - self.groups[j].value + barrier * (stop - start)
            total += 1 / self.groups[j].loss
        for j in range(start, stop):
            self.groups[j].share = 1 / (self.groups[j].loss * total)

    cdef void measure(self) noexcept nogil:
        """Find each group's usage and value at the present SNRs and prices."""
        cdef size_t j
        memset(self.usage.data(), 0, self.usage.size() * sizeof(double))
        for j in range(self.groups.size()):
            self.measure_group(&self.groups[j], &self.usage[j * self.size])
        self.add_up()

    cdef inline void measure_group(self, GroupState* group, double* usage) noexcept nogil:
        cdef int s
        cdef StreamState* stream
        cdef double inverse, rate, extent, paid = 0, product = 0
        group.rate = group.priced_rate = group.products = group.residual = 0
        for s in range(group.start, group.stop):
            stream = &self.streams[s]
            inverse = 1 / (stream.snr * (1 + stream.snr))
            stream.over_snr, stream.over_plus = inverse * (1 + stream.snr), inverse * stream.snr
            stream.cost = self.prices.unit_cost(&stream.load)
            stream.gradient = stream.weight * stream.over_plus - stream.cost
            rate = 0
            if self.problem.uniform and product < LARGEST_PRODUCT:  # the product of 1 + snr, less 1
                product += stream.snr * (1 + product)
            else:
                rate = log_one_plus(stream.snr)
                group.rate += stream.load.weight * rate
                group.priced_rate += stream.weight * rate
            if stream.route.count:
                extent, stream.over_extent, stream.slope = rate, 1 / rate, stream.over_plus
            else:
                extent, stream.over_extent, stream.slope = stream.snr, stream.over_snr, 1
            add_usage(&stream.load, stream.route, stream.snr, rate, usage)
            paid += stream.cost * stream.snr
            group.products += extent * stream.excess
            if self.capped:
                group.products += stream.room * stream.surplus
            group.residual += stream.snr * fabs(stream.gradient + stream.excess * stream.slope
                                                - stream.surplus)
        if product:
            product = log_one_plus(product)
            group.rate += product
            group.priced_rate += product
        group.value = group.priced_rate - paid

    cdef void add_up(self) noexcept nogil:
        """Find the total usage, the mean barrier and the distance from the optimum."""
        cdef int i, j, resource
        cdef const GroupState* group
        cdef double best, products = 0, terms = self.size, error = 0
        self.rate = self.priced_rate = self.best_values = 0
        memset(self.total_usage.data(), 0, self.size * sizeof(double))
        for resource in range(self.resources()):
            best = -INFINITY
            for j in range(self.edges[resource], self.edges[resource + 1]):
                best = max(best, self.groups[j].value)
            self.best_values += best
            for j in range(self.edges[resource], self.edges[resource + 1]):
                group = &self.groups[j]
                self.rate += group.share * group.rate
                self.priced_rate += group.share * group.priced_rate
                products += group.share * (group.products + group.loss)
                terms += group.share * (group.stop - group.start) * (1 + self.capped)
                terms += group.loss > 0
                error += group.share * (group.residual + (best - group.value))
                for i in range(self.size):
                    self.total_usage[i] += group.share * self.usage[<size_t>j * self.size + i]
        self.magnitude = self.rate + self.t * self.prices.scale
        if not self.problem.ratio:
            self.magnitude += self.prices.mu * self.problem.power_w(self.total_usage.data())
        for i in range(self.size):
            products += self.prices.point[i] * self.slack[i]
            error += self.prices.point[i] * fabs(self.overuse(i) + self.slack[i])
            if self.overuse(i) > 0:  # this counts even where the price is still too low to show it
                error += VIOLATION_WEIGHT * self.magnitude * min(self.relative_overuse(i), 1.0)
        self.centrality, self.products, self.error = products / terms, products, products + error

    cdef inline double limit(self, int i) noexcept nogil:
        return self.problem.constraints[i].limit - self.t * self.problem.constraints[i].share

    cdef inline double overuse(self, int i) noexcept nogil:
        return self.total_usage[i] - self.limit(i)

    cdef inline double relative_overuse(self, int i) noexcept nogil:
        if i < self.problem.first_flow:
            return self.overuse(i) / fabs(self.limit(i))
        return self.overuse(i) * self.prices.top_weight / max(self.priced_rate, TINY_PRICE)

    cdef void assemble(self, double barrier) noexcept nogil:
        """The Newton system for the change of the prices, in `matrix` and `d_price`."""
        cdef int i, k, s, resource, size = self.size
        cdef size_t j
        cdef const Constraint* constraints = self.problem.constraints.data()
        memset(self.matrix.data(), 0, self.matrix.size() * sizeof(double))
        for i in range(size):
            self.matrix[i * size + i] = self.slack[i] / self.prices.point[i]
            self.d_price[i] = self.overuse(i) + barrier / self.prices.point[i]
            for k in range(self.problem.budgets, i + 1 if constraints[i].share else 0):
                self.matrix[i * size + k] += (self.t / self.prices.scale
                                              * constraints[i].share * constraints[k].share)
        for j in range(self.groups.size()):
            for s in range(self.groups[j].start, self.groups[j].stop):
                self.assemble_stream(&self.streams[s], self.groups[j].share, barrier)
        for resource in range(self.resources()):
            if self.edges[resource + 1] - self.edges[resource] > 1:
                self.assemble_shares(self.edges[resource], self.edges[resource + 1], barrier)

    cdef inline void assemble_stream(
        self, StreamState* stream, double share, double barrier
    ) noexcept nogil:
        """Eliminate a stream's SNR."""
        cdef double* matrix = self.matrix.data()
        cdef double* right = self.d_price.data()
        cdef double* row
        cdef const Route* route = stream.route
        cdef int k, other, size = self.size, kind = stream.load.kind
        cdef double draw1 = stream.load.draw1, draw2 = stream.load.draw2, part
        cdef double nearness = stream.slope * stream.over_extent
        cdef double curvature = (stream.cost + stream.surplus
                                 + stream.excess * nearness) * stream.over_plus
        stream.pull = stream.gradient + barrier * nearness
        if self.capped:
            curvature += stream.surplus / stream.room
            stream.pull -= barrier / stream.room
        stream.response = 1 / curvature
        cdef double response = share * stream.response
        matrix[0] += response * draw1 * draw1
        matrix[kind * size] += response * draw1 * draw2
        matrix[kind * size + kind] += response * draw2 * draw2
        right[0] += response * draw1 * stream.pull
        right[kind] += response * draw2 * stream.pull
        for k in range(route.count):
            row, part = matrix + route.constraints[k] * size, response * route.factors[k]
            part *= stream.over_plus
            right[route.constraints[k]] -= part * stream.pull
            row[0] -= part * draw1
            row[kind] -= part * draw2
            for other in range(k + 1):
                row[route.constraints[other]] += part * route.factors[other] * stream.over_plus

    cdef void assemble_shares(self, int start, int stop, double barrier) noexcept nogil:
        """Eliminate the shares of one resource."""
        cdef int i, j, k, anchor = start, size = self.size
        cdef double total = 0, push = 0, mean_value = 0, part, force
        cdef double* mean = self.mean_usage.data()
        cdef double* centred
        cdef double* row
        cdef GroupState* groups = self.groups.data()
        for j in range(start, stop):
            groups[j].stiffness = groups[j].share / groups[j].loss
            total += groups[j].stiffness
            push += barrier / groups[j].loss
            if groups[j].stiffness > groups[anchor].stiffness:
                anchor = j
        # Means are taken relative to the stiffest group, whose own offset would otherwise cancel.
        memset(mean, 0, size * sizeof(double))
        for j in range(start, stop):
            centred, part = &self.centred[<size_t>j * size], groups[j].stiffness / total
            mean_value += part * (groups[j].value - groups[anchor].value)
            for i in range(size):
                centred[i] = (self.usage[<size_t>j * size + i]
                              - self.usage[<size_t>anchor * size + i])
                mean[i] += part * centred[i]
        for j in range(start, stop):
            centred = &self.centred[<size_t>j * size]
            groups[j].next_loss = push / total - (groups[j].value - groups[anchor].value
                                                  - mean_value)
            force = barrier / groups[j].loss - groups[j].stiffness * groups[j].next_loss
            for i in range(size):
                centred[i] -= mean[i]
                self.d_price[i] += centred[i] * force
                row, part = &self.matrix[i * size], groups[j].stiffness * centred[i]
                for k in range(i + 1):
                    row[k] += part * centred[k]

    cdef double back_substitute(self, double barrier) noexcept nogil:
        """Find the other changes. Returns the largest relative fall of any variable."""
        cdef int i
        cdef size_t j
        cdef const double* d_price = self.d_price.data()
        cdef const double* price = self.prices.point.data()
        cdef GroupState* group
        cdef double fall = 0, loss
        self.d_t = 0
        for i in range(self.size):
            if not fabs(d_price[i]) < INFINITY:
                return INFINITY
            self.d_slack[i] = (barrier - self.slack[i] * d_price[i]) / price[i] - self.slack[i]
            self.d_t -= self.t * self.problem.constraints[i].share * d_price[i] / self.prices.scale
            fall = max(fall, -d_price[i] / price[i], -self.d_slack[i] / self.slack[i])
        if self.problem.max_min:
            fall = max(fall, -self.d_t / self.t)
        for j in range(self.streams.size()):
            fall = self.substitute_stream(&self.streams[j], barrier, fall)
        for j in range(self.groups.size()):
            group = &self.groups[j]
            if group.loss > 0:
                loss = group.next_loss
                for i in range(self.size):
                    loss += self.centred[j * self.size + i] * d_price[i]
                group.d_share = barrier / group.loss - group.stiffness * loss
                group.d_loss = loss - group.loss
                fall = max(fall, -group.d_share / group.share, -group.d_loss / group.loss)
        return fall

    cdef inline double substitute_stream(
        self, StreamState* stream, double barrier, double fall
    ) noexcept nogil:
        cdef const double* d_price = self.d_price.data()
        cdef double d_weight = 0
        cdef int k
        for k in range(stream.route.count):
            d_weight += stream.route.factors[k] * d_price[stream.route.constraints[k]]
        stream.d_weight = d_weight
        stream.d_snr = stream.response * (
            stream.pull + d_weight * stream.over_plus
            - d_price[0] * stream.load.draw1 - d_price[stream.load.kind] * stream.load.draw2
        )
        stream.d_excess = ((barrier - stream.excess * stream.slope * stream.d_snr)
                           * stream.over_extent - stream.excess)
        fall = max(fall, -stream.d_snr * stream.over_snr)
        if -stream.d_excess > fall * stream.excess:
            fall = -stream.d_excess / stream.excess
        if self.capped:
            stream.d_surplus = ((barrier + stream.surplus * stream.d_snr) / stream.room
                                - stream.surplus)
            fall = max(fall, stream.d_snr / stream.room, -stream.d_surplus / stream.surplus)
        return fall

    cdef void advance(self, double step, double mu) noexcept nogil:
        cdef int i
        cdef size_t j
        cdef StreamState* stream
        cdef double* price = self.prices.point.data()
        for i in range(self.size):
            price[i] += step * self.d_price[i]
            self.slack[i] += step * self.d_slack[i]
        self.t += step * self.d_t
        self.prices.mu = mu
        self.prices.update()
        for j in range(self.streams.size()):
            stream = &self.streams[j]
            stream.weight += step * stream.d_weight
            stream.snr += step * stream.d_snr
            stream.excess += step * stream.d_excess
            if self.capped:
                stream.room -= step * stream.d_snr
                stream.surplus += step * stream.d_surplus
        for j in range(self.groups.size()):
            if self.groups[j].loss > 0:
                self.groups[j].share += step * self.groups[j].d_share
                self.groups[j].loss += step * self.groups[j].d_loss

    cdef double next_mu(self) noexcept nogil:
        """Dinkelbach's update: the iterate's ratio, once it is scaled into the budgets."""
        cdef double overspend = 1
        cdef int b
        if not self.free_mu:
            return self.prices.mu
        for b in range(self.problem.budgets):
            overspend = max(overspend, self.total_usage[b])
        return max(self.least_mu, self.rate / (overspend * self.problem.fixed_w
                                               + self.problem.power_w(self.total_usage.data())))

    cdef double bound(self) noexcept nogil:
        """On the listed groups, at the present prices."""
        cdef int j, resource
        cdef double best, total = 0
        for resource in range(self.resources()):
            best = 0
            for j in range(self.edges[resource], self.edges[resource + 1]):
                best = max(best, self.prices.group_value(self.ids[j]))
            total += best
        return self.prices.bound(total)

    cdef double next_barrier(self, bint careful) noexcept nogil:
        """It falls as fast as the last step was long. That can circle where a stream's weight is
        nearly 0, so a `careful` barrier waits until the iterate is near its path."""
        cdef double rest = 1 - self.last_step
        if careful and self.last_step > JAMMED_STEP:
            return self.centrality * (CAREFUL_FALL if self.error < 2 * self.products else 1)
        return max(self.centrality * max(rest * rest, FASTEST_FALL),
                   BARRIER_OVER_ERROR * min(self.error, self.magnitude)
                   / (self.streams.size() + self.size))

    cdef int run(self, double accuracy, double cutoff) except -1 nogil:
        """Step until the error is this share of the objective, or the bound is at most `cutoff`."""
        cdef int step
        cdef double barrier, fall, mu
        for step in range(NEWTON_STEPS):
            self.problem.spend(self.step_work())
            mu = self.next_mu()
            if self.error < NEGLIGIBLE_ERROR or (self.error <= accuracy * self.magnitude
                                                 and fabs(mu - self.prices.mu) <= accuracy * mu):
                break
            if self.prices.bound(self.best_values) <= cutoff and self.bound() <= cutoff:
                break
            barrier = self.next_barrier(step >= QUICK_STEPS)
            self.assemble(barrier)
            factor_symmetric(self.matrix.data(), self.size)
            solve_symmetric(self.matrix.data(), self.size, self.d_price.data())
            fall = self.back_substitute(barrier)
            if not fall < INFINITY:
                break
            self.last_step = min(1.0, TO_BOUNDARY / fall) if fall > 0 else 1
            self.advance(self.last_step, mu)
            self.measure()
        return 0

    cdef inline int64_t step_work(self) noexcept nogil:
        return (100 * self.streams.size()
                + <int64_t>self.size * self.size * (self.groups.size() + self.size // 3))
