# The best SNRs of fixed streams whose interference has a fixed price.
#
# Each budget, each relay's flow and each demand has a price. A stream's cost sums the prices of
# what it draws and of its interference. Its weight is its user's weight plus the demand multiplier,
# less the flow price if it comes from a relay that pools; a stream into that relay has the flow
# price as its weight. The prices minimise the convex dual function
#
#     sum of the streams' values + sum of the budgets' prices - sum of demands times multipliers.
#
# They are found one at a time, each from where it last stood. A flow price and the multipliers of
# its relay's users can only move together, so each sweep that does not settle is followed by a
# Newton step in all prices. Last, the SNRs are cut to fit the budgets.
#
# Where a relay's budget fixes what it sends, the flow price would jump from end to end of its range
# at the slightest imbalance, and the outer loop would swing for ever. So the dual function has a
# proximal term, which ties each flow price to its last value and vanishes when that has settled.
#
# Needs: base/linalg, power/value, precoding/tally.

cdef double DEMAND_MARGIN = 1e-5  # iterates close in on a demand from either side
cdef double MOST_MULTIPLIER = 1e4  # an unmet demand outweighs everything else by this factor
cdef double MOST_POWER_MULTIPLIER = 1e8  # the same against a watt, whose interference can be dear
cdef double FLOW_DAMPING = 0.3  # the proximal term's curvature, over the flow price's own
cdef double LEAST_PRICE_SHARE = 1e-9  # of the rate: a slack budget's price, which keeps SNRs finite
cdef double LEAST_PRICE = 1e-100  # the same where there is no rate
cdef double BALANCE_TOLERANCE = 1e-11  # the share by which a constraint may be off at its price
cdef double PRICE_ROUNDING = 1e-15  # a bracket this narrow holds no other number
cdef double SWEEP_TOLERANCE = 1e-9  # prices that move by less than this share have settled
cdef double HESSIAN_LOADING = 1e-10  # gives a finite step along a direction without curvature

cdef enum:
    MOST_SWEEPS = 30  # the outer loop comes back, so a rough answer does no harm
    MOST_PRICE_STEPS = 200  # enough to cross the range of a double and then bisect to rounding
    PRICE_GROWTH = 16  # the factors by which a price moves while it has no bracket
    PRICE_FALL = 1024
    MOST_NEWTON_PRICES = 256  # past this the Newton step costs more than the sweeps that it saves
    MOST_BACKTRACKS = 24  # each quarters the step, which the loading may have made 1e10 too long
    STREAM_PRICES = 4  # a stream meets two budgets, a flow and a demand

cdef struct PricedStream:
    Load load
    int user
    double duration
    double interference_cost  # for each unit of SNR
    double snr

cdef struct DualSlope:  # of the dual function along one price
    double slope
    double curvature
    double scale  # the size of the constraint


@cython.final
cdef class Levels:
    """`prices` holds those of the budgets, the flow prices by kind, and the demand multipliers."""

    cdef Tally tally
    cdef int first_flow, first_demand
    cdef vector[double] prices, least, most
    cdef vector[double] anchors, stiffness  # of the proximal term
    cdef double imbalance  # the flows that it left unbalanced, summed over relays
    cdef vector[PricedStream] streams
    cdef vector[vector[int]] members  # the streams that meet each price

    def __cinit__(self, Tally tally not None):
        cdef size_t user
        self.tally, self.first_flow, self.first_demand = tally, tally.budgets, 2 * tally.budgets
        self.prices.assign(tally.budgets, 1)
        self.prices.resize(self.first_demand + tally.weights.size(), 0)
        self.least.resize(self.prices.size())
        self.anchors = self.stiffness = self.least
        self.most.assign(self.prices.size(), INFINITY)
        self.members.resize(self.prices.size())
        for user in range(tally.demands.size()):
            self.most[self.first_demand + user] = MOST_MULTIPLIER
            if tally.least_power and tally.demands[user]:  # a whole budget may buy less than a nat
                self.most[self.first_demand + user] = (
                    MOST_POWER_MULTIPLIER / min(tally.demands[user], 1.0)
                )

    cdef inline double user_weight(self, int user) noexcept nogil:
        return self.tally.weights[user] + self.prices[self.first_demand + user]

    cdef inline double weight_of(self, const PricedStream* stream) noexcept nogil:
        cdef double flow_price = self.prices[self.first_flow + stream.load.kind]
        if stream.user < 0:
            return stream.duration * flow_price
        return stream.duration * (self.user_weight(stream.user) - flow_price)

    cdef inline double cost_of(self, const PricedStream* stream) noexcept nogil:
        return (self.prices[0] * stream.load.draw1
                + self.prices[stream.load.kind] * stream.load.draw2 + stream.interference_cost)

    cdef inline double snr_of(self, const PricedStream* stream) noexcept nogil:
        return best_snr(self.cost_of(stream), self.weight_of(stream), self.tally.cap)

    cdef inline double value_of(self, const PricedStream* stream) noexcept nogil:
        return stream_value(self.cost_of(stream), self.weight_of(stream), self.tally.cap)

    cdef inline int prices_of(self, const PricedStream* stream, int* places) noexcept nogil:
        """Lists the prices that a stream meets, and returns how many."""
        cdef int count = 0
        if stream.load.draw1:
            places[count], count = 0, count + 1
        if stream.load.draw2:
            places[count], count = stream.load.kind, count + 1
        if self.tally.is_pooled(stream.load.kind):
            places[count], count = self.first_flow + stream.load.kind, count + 1
        if stream.user >= 0 and self.tally.demands[stream.user]:
            places[count], count = self.first_demand + stream.user, count + 1
        return count

    cdef inline double coefficient(self, const PricedStream* stream, int place) noexcept nogil:
        """A budget's price enters a stream's cost with this factor, and any other its weight."""
        if place < self.first_flow:
            return stream.load.draw2 if place else stream.load.draw1
        if place < self.first_demand and stream.user >= 0:
            return -stream.duration
        return stream.duration

    cdef inline double sensitivity(
        self, const PricedStream* stream, int place, double snr
    ) noexcept nogil:
        """The Hessian of an active stream's value is the outer product of these over its weight."""
        return self.coefficient(stream, place) * (-(1 + snr) if place < self.first_flow else 1)

    cdef inline double allowance(self, int place) noexcept nogil:
        """The factor of a price in the dual function, beside the streams' values."""
        if place < self.first_demand:
            return place < self.first_flow
        return -self.tally.demands[place - self.first_demand] * (1 + DEMAND_MARGIN)

    cdef inline bint is_only_stream(self, const PricedStream* stream) noexcept nogil:
        """Whether it alone must meet its user's demand."""
        return stream.user >= 0 and self.members[self.first_demand + stream.user].size() == 1

    cdef void reset(self) noexcept nogil:
        cdef size_t place
        self.streams.clear()
        for place in range(self.members.size()):
            self.members[place].clear()

    cdef int add(self, PricedStream stream) except -1 nogil:
        cdef int[STREAM_PRICES] places
        cdef int i
        for i in range(self.prices_of(&stream, places)):
            self.members[places[i]].push_back(self.streams.size())
        self.streams.push_back(stream)
        return 0

    cdef void split_flow_price(self, int kind) noexcept nogil:
        """Any price balances a relay that carries nothing. This one lets both its sides start."""
        cdef double top = 0
        cdef size_t user
        for user in range(self.tally.weights.size()):
            top = max(top, self.user_weight(user))
        self.prices[self.first_flow + kind], self.stiffness[self.first_flow + kind] = top / 2, 0

    cdef inline double pull(self, int place) noexcept nogil:
        """The slope of the proximal term."""
        return self.stiffness[place] * (self.prices[place] - self.anchors[place])

    cdef void anchor_flow_prices(self) noexcept nogil:
        cdef int place
        self.imbalance = 0
        for place in range(self.first_flow + RELAYED, self.first_demand):
            self.imbalance += fabs(self.pull(place))
            self.anchors[place], self.stiffness[place] = self.prices[place], 0
            self.stiffness[place] = FLOW_DAMPING * self.slope_along(place).curvature

    cdef DualSlope slope_along(self, int place) noexcept nogil:
        cdef DualSlope total = DualSlope(self.allowance(place) + self.pull(place),
                                         self.stiffness[place], fabs(self.allowance(place)))
        cdef const PricedStream* stream
        cdef double snr, term
        cdef int i
        for i in self.members[place]:
            stream = &self.streams[i]
            snr = self.snr_of(stream)
            if not snr:
                continue
            if place < self.first_flow:
                total.slope -= self.coefficient(stream, place) * snr
            else:
                term = self.coefficient(stream, place) * log1p(snr)
                total.slope += term
                total.scale += fabs(term)
            if snr < self.tally.cap.snr:
                term = self.sensitivity(stream, place, snr)
                total.curvature += term * term / self.weight_of(stream)
        return total

    cdef double settle_price(self, int place) except -1 nogil:
        """Newton's method within a bracket. Returns the relative change."""
        cdef double least = self.least[place], most = self.most[place], old = self.prices[place]
        cdef double guess, price = min(max(old, least), most), low = 0, high = INFINITY
        cdef bint is_budget = place < self.first_flow, tried_zero = False
        cdef DualSlope here
        cdef int _step
        for _step in range(MOST_PRICE_STEPS):
            spend_work(10 * self.members[place].size())
            self.prices[place], tried_zero = price, tried_zero or not price
            here = self.slope_along(place)
            if here.slope < 0:
                low = price
            else:
                high = price
            if (fabs(here.slope) <= BALANCE_TOLERANCE * here.scale or high <= least or low >= most
                    or low >= high * (1 - PRICE_ROUNDING)):
                break
            guess = 0
            if here.curvature and is_budget:  # what is spent is nearly linear in 1 / price
                guess = price / (1 + here.slope / (here.curvature * price))
            elif here.curvature:
                guess = price - here.slope / here.curvature
            if low < guess < high:
                pass
            elif high == INFINITY:
                guess = PRICE_GROWTH * low if low else 1
            elif low:
                guess = sqrt(low * high)
            else:
                guess = high / PRICE_FALL if is_budget or tried_zero else 0
            price = min(max(guess, least), most)
        price = self.prices[place]
        return fabs(price - old) / max(price, old) if price != old else 0

    cdef double dual_value(self) noexcept nogil:
        cdef double total = 0
        cdef size_t i
        for i in range(self.prices.size()):
            total += self.allowance(i) * self.prices[i]
            total += self.stiffness[i] / 2 * (self.prices[i] - self.anchors[i]) ** 2
        for i in range(self.streams.size()):
            total += self.value_of(&self.streams[i])
        return total

    cdef int fill_hessian(self, const vector[int]& row_of, int size, double* out) except -1 nogil:
        """Add the streams' curvature, for the prices that have a row."""
        cdef int[STREAM_PRICES] places
        cdef const PricedStream* stream
        cdef size_t s
        cdef int i, j, count
        cdef double snr
        for s in range(self.streams.size()):
            stream = &self.streams[s]
            snr = self.snr_of(stream)
            count = self.prices_of(stream, places) if 0 < snr < self.tally.cap.snr else 0
            for i in range(count):
                for j in range(count):
                    if min(row_of[places[i]], row_of[places[j]]) >= 0:
                        out[row_of[places[i]] * size + row_of[places[j]]] += (
                            self.sensitivity(stream, places[i], snr) / self.weight_of(stream)
                            * self.sensitivity(stream, places[j], snr)
                        )
        for i in range(size):
            out[i * size + i] *= 1 + HESSIAN_LOADING
        return spend_work(100 * self.streams.size() + <int64_t>size * size * size)

    cdef int newton_step(self) except -1 nogil:
        """Move all prices that are inside their ranges, as far as lowers the dual function."""
        cdef vector[int] free, row_of
        cdef vector[double] direction, hessian, start = self.prices
        cdef DualSlope here
        cdef int i, place, size, _try
        cdef double edge, length = 1, before = self.dual_value()
        row_of.assign(self.prices.size(), -1)
        for place in range(<int>self.prices.size()):
            if self.least[place] < self.prices[place] < self.most[place]:
                here = self.slope_along(place)
                if here.curvature and free.size() < MOST_NEWTON_PRICES:
                    row_of[place] = free.size()
                    free.push_back(place)
                    direction.push_back(-here.slope)
        size = free.size()
        hessian.resize(size * size)
        for i in range(size):
            hessian[i * size + i] = self.stiffness[free[i]]
        self.fill_hessian(row_of, size, hessian.data())
        factor_symmetric(hessian.data(), size)
        solve_symmetric(hessian.data(), size, direction.data())
        for i in range(size):
            edge = self.most[free[i]] if direction[i] > 0 else self.least[free[i]]
            if direction[i]:
                length = min(length, (edge - start[free[i]]) / direction[i])
        for _try in range(MOST_BACKTRACKS):
            for i in range(size):
                place = free[i]
                self.prices[place] = max(start[place] + length * direction[i], self.least[place])
            if self.dual_value() <= before + PRICE_ROUNDING * self.streams.size() * fabs(before):
                return 0
            length /= 4
        for place in free:
            self.prices[place] = start[place]
        return 0

    cdef void set_least_prices(self) noexcept nogil:
        """A watt costs 1 if power is the objective, and the latest ESE if that is."""
        cdef double least = LEAST_PRICE_SHARE * min(self.tally.rate, 1.0) + LEAST_PRICE
        cdef double watt = self.tally.value() if self.tally.per_watt else self.tally.least_power
        cdef int budget
        for budget in range(self.tally.budgets):
            self.least[budget] = max(least, watt * self.tally.watts[budget])

    cdef double sweep(self) except -1 nogil:
        cdef double change = 0
        cdef int i
        for i in range(<int>self.tally.demands.size() if self.tally.demanding else 0):
            if self.tally.demands[i]:
                change += self.settle_price(self.first_demand + i)
        for i in range(RELAYED, self.tally.budgets if self.tally.pooled else 0):
            change += self.settle_price(self.first_flow + i)
        for i in range(self.tally.budgets):
            change += self.settle_price(i)
        return change

    cdef int solve(self) except -1 nogil:
        cdef vector[double] spent
        cdef PricedStream* stream
        cdef size_t i
        cdef int turn
        self.set_least_prices()
        for turn in range(MOST_SWEEPS):
            if self.sweep() < SWEEP_TOLERANCE:
                break
            if turn and (self.tally.pooled or self.tally.demanding):
                self.newton_step()
        spent.resize(self.tally.budgets)
        for i in range(self.streams.size()):
            stream = &self.streams[i]
            stream.snr = self.snr_of(stream)
            spent[0] += stream.snr * stream.load.draw1
            spent[stream.load.kind] += stream.snr * stream.load.draw2
        for i in range(self.streams.size()):
            stream = &self.streams[i]
            stream.snr /= max(1.0, spent[stream.load.kind] if stream.load.draw2 else 1,
                              spent[0] if stream.load.draw1 else 1)
        self.anchor_flow_prices()
        return 0
