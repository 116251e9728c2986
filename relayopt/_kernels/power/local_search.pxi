# From time sharing to a selection: a local search on a model of each selection's optimum.
#
# At given prices a selection scores the sum of its groups' values, plus a constant. Its own optimum
# is lower, since it misses some constraints and leaves others slack. The model charges for this one
# constraint at a time: it moves that price alone to its best, with every stream keeping its state.
# For a budget or a flow the dual is taken to be a parabola. For a user's rate the form is exact,
# since its active streams' rates all follow the logarithm of its weight.
#
# A resource changes its group while that raises the model's score. A kick forces one group in, and
# keeps the outcome if the other resources can make up for it. Nothing is proved here.
#
# Needs: base/dense, power/prices, power/problem, power/value.

cdef int MOST_DESCENT_ROUNDS = 10  # over all resources; two or three are usual
cdef double LARGEST_LOG_RISE = 4.0  # of a user's weight: what a user with no active stream costs
cdef double LARGEST_BUDGET_PRICE = 0.1  # of the streams' priced rate, for an overspent budget

cdef struct Term:  # what a group adds to one constraint
    int constraint
    double usage
    double curvature  # how fast the usage falls as the constraint's price rises


@cython.final
cdef class LocalSearch:
    """`prepare` takes the candidates; `selection` holds a place among them for each resource."""

    cdef Problem problem
    cdef Prices prices
    cdef vector[int] candidates, edges, selection, kept
    cdef vector[double] values
    cdef vector[Term] terms
    cdef vector[int] term_start  # by candidate
    cdef vector[double] limits, largest_rise  # by constraint
    cdef vector[double] usage, curvature, penalties  # by constraint, of the groups that are held
    cdef uint64_t kicks

    def __cinit__(self, Problem problem):
        self.problem, self.prices = problem, Prices(problem)
        self.limits.resize(problem.size)
        self.largest_rise = self.usage = self.curvature = self.penalties = self.limits

    cdef int prepare(
        self, Prices prices, const vector[int]& candidates, double t, double priced_rate
    ) except -1 nogil:
        """For max-min, `t` is the objective to aim at."""
        cdef int i, group
        self.prices.assign(prices.point, prices.mu)
        self.candidates = candidates
        self.problem.find_edges(candidates, self.edges)
        self.values.clear()
        self.terms.clear()
        self.term_start.assign(1, 0)
        for i in range(self.problem.size):
            self.limits[i] = (self.problem.constraints[i].limit
                              - t * self.problem.constraints[i].share)
            self.largest_rise[i] = (LARGEST_BUDGET_PRICE * priced_rate if i < self.problem.budgets
                                    else prices.top_weight)
            self.usage[i] = self.curvature[i] = 0
        for group in self.candidates:
            self.describe(group)
        return self.problem.spend(60 * self.terms.size())

    cdef int describe(self, int group) except -1 nogil:
        cdef int i, k
        cdef int64_t s
        cdef const Load* load
        cdef const Route* route
        cdef double cost, weight, snr, rate, value = 0
        for s in range(self.problem.group_start[group], self.problem.group_start[group + 1]):
            load, route = &self.problem.loads[s], self.problem.route(s)
            cost, weight = self.prices.unit_cost(load), self.prices.weight(s)
            snr = best_snr(cost, weight, self.problem.cap)
            if not snr:
                continue
            rate = log_one_plus(snr)
            value += weight * rate - cost * snr
            add_usage(load, route, snr, rate, self.usage.data())
            if snr < self.problem.cap.snr:
                self.curvature[0] += weight * (load.draw1 / cost) * (load.draw1 / cost)
                self.curvature[load.kind] += weight * (load.draw2 / cost) * (load.draw2 / cost)
                for k in range(route.count):
                    self.curvature[route.constraints[k]] += (route.factors[k] * route.factors[k]
                                                             / weight)
        for i in range(self.problem.size):
            if self.usage[i] or self.curvature[i]:
                self.terms.push_back(Term(i, self.usage[i], self.curvature[i]))
                self.usage[i] = self.curvature[i] = 0
        self.values.push_back(value)
        self.term_start.push_back(self.terms.size())
        return 0

    cdef inline double penalty(self, int i, double usage, double curvature) noexcept nogil:
        """By how much the dual value falls when constraint i's price moves to its best."""
        cdef double price = self.prices.point[i], overuse = usage - self.limits[i]
        cdef int user = self.problem.constraints[i].user
        cdef double rise, weight, streams, log_rise
        curvature = max(curvature, SMALLEST_DIVISOR)  # it is 0 where no stream can respond
        if user < 0:
            rise = min(max(overuse / curvature, -price), self.largest_rise[i])
            return rise * (overuse - 0.5 * curvature * rise)
        weight = self.problem.weights[user] + price
        streams = weight * curvature
        log_rise = min(overuse / streams, LARGEST_LOG_RISE)
        rise = weight * expm1(log_rise)
        if rise < -price:
            rise, log_rise = -price, log1p(-price / weight)
        if rise <= -weight:
            return rise * (overuse + streams)
        return rise * (overuse + streams) - streams * (weight + rise) * log_rise

    cdef void hold(self, int candidate, double sign) noexcept nogil:
        """Add a candidate to the totals, or with the sign -1 take it out."""
        cdef int k, i
        for k in range(self.term_start[candidate], self.term_start[candidate + 1]):
            i = self.terms[k].constraint
            self.usage[i] += sign * self.terms[k].usage
            self.curvature[i] += sign * self.terms[k].curvature
            self.penalties[i] = self.penalty(i, self.usage[i], self.curvature[i])

    cdef double hold_selection(self) noexcept nogil:
        """Find the totals anew. Returns the selection's score."""
        cdef int i, k, candidate
        cdef double score = 0
        for i in range(self.problem.size):
            self.usage[i] = self.curvature[i] = 0
        for candidate in self.selection:
            score += self.values[candidate]
            for k in range(self.term_start[candidate], self.term_start[candidate + 1]):
                self.usage[self.terms[k].constraint] += self.terms[k].usage
                self.curvature[self.terms[k].constraint] += self.terms[k].curvature
        for i in range(self.problem.size):
            self.penalties[i] = self.penalty(i, self.usage[i], self.curvature[i])
            score -= self.penalties[i]
        return score

    cdef inline double gain(self, int candidate, double to_beat) noexcept nogil:
        """What adding a candidate gains, or anything up to `to_beat` if it gains no more."""
        cdef int k, i, start = self.term_start[candidate], stop = self.term_start[candidate + 1]
        cdef double gain = self.values[candidate]
        for k in range(start, stop):
            gain += self.penalties[self.terms[k].constraint]
        for k in range(start, stop):
            if gain <= to_beat:
                break
            i = self.terms[k].constraint
            gain -= self.penalty(i, self.usage[i] + self.terms[k].usage,
                                 self.curvature[i] + self.terms[k].curvature)
        return gain

    cdef bint improve_resource(self, int resource) noexcept nogil:
        cdef int candidate, held = self.selection[resource], pick = held
        self.hold(held, -1)
        cdef double gain, best = self.gain(held, -INFINITY)
        best += SAME_VALUE * fabs(best)
        for candidate in range(self.edges[resource], self.edges[resource + 1]):
            gain = self.gain(candidate, best)
            if gain > best:
                pick, best = candidate, gain
        self.selection[resource] = pick
        self.hold(pick, 1)
        return pick != held

    cdef double descend(self, int first) except? -1 nogil:
        """Improve one resource after another, from `first`, until none changes."""
        cdef int visits = 0, unchanged = 0, resources = self.selection.size()
        self.hold_selection()
        while unchanged < resources and visits < MOST_DESCENT_ROUNDS * resources:
            unchanged = 1 if self.improve_resource((first + visits) % resources) else unchanged + 1
            visits += 1
        self.problem.spend(15 * self.terms.size() * visits // resources)
        return self.hold_selection()

    cdef int improve(self, int kicks) except -1 nogil:
        cdef double score, best = self.descend(0)
        cdef int resource, count, _kick
        for _kick in range(kicks if self.selection.size() > 1 else 0):
            self.kept = self.selection
            self.kicks += 1
            resource = self.kicks % self.selection.size()
            count = self.edges[resource + 1] - self.edges[resource]
            self.selection[resource] = self.edges[resource] + mix(0, self.kicks) % count
            score = self.descend(resource + 1)
            if score > best:
                best = score
            else:
                self.selection = self.kept
        return 0
