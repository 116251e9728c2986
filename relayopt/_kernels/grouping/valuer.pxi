# What the searches for groups at given prices share: a stream's cost, its weight and its value.
#
# Needs: grouping/table, power/value.

cdef enum Phases:  # which are being filled; with relays that pool, each is searched by itself
    FIRST_PHASE = 1
    SECOND_PHASE = 2
    BOTH_PHASES = 3


cdef class Valuer(BlockGrouper):
    """A grouper that knows the prices. Values here are in nats over half of the time."""

    cdef vector[double] cost  # of a unit of SNR at unit gain, by budget
    cdef vector[double] user_weights
    cdef vector[double] flow_prices  # by kind; 0 but for relays that pool
    cdef double[2] durations  # of each phase, in halves of the time
    cdef int asleep  # a bit for each kind whose relay must carry nothing
    cdef Cap cap
    cdef const double[::1] floors  # by resource, in bit/s/Hz
    cdef Phases phases

    cdef int set_prices(self, prices) except -1:
        self.cost, self.user_weights = prices.cost_per_gain / BITS_PER_PHASE_NAT, prices.weights
        self.flow_prices = (0,) * RELAYED + tuple(prices.flow_prices)
        self.durations[0], self.durations[1] = 2 * prices.phase_split, 2 - 2 * prices.phase_split
        self.cap, self.floors = cap_at(prices.max_snr), prices.floors
        for relay in prices.asleep:
            self.asleep |= 1 << (RELAYED + relay)
        if (self.floors.shape[0] != self.cell.blocks * (1 + self.rules.pooled)
                or <int>self.cost.size() != self.cell.relays + RELAYED
                or self.flow_prices.size() != self.cost.size()
                or <int>self.user_weights.size() != self.cell.users):
            raise ValueError("a query needs a floor for each block, a cost for each budget and a "
                             "weight for each user")
        return 0

    cdef int search_resource(self, int block, int resource) except -1 nogil:
        """Search `phases` of a block, whose phase 1 is loaded."""
        return 0

    cdef int group_block(self, int block) except -1 nogil:
        self.first.load(self.cell, block, 0, &self.rules)
        if not self.rules.pooled:
            self.phases = BOTH_PHASES
            return self.search_resource(block, block)
        self.phases = FIRST_PHASE
        self.search_resource(block, 2 * block)
        self.phases, self.first.size = SECOND_PHASE, 0
        return self.search_resource(block, 2 * block + 1)

    @cython.final
    cdef inline int kind_at(self, int slot) noexcept nogil:
        """Of the streams that a transmitter of phase 2 sends."""
        return DIRECT_2 + self.second.sender[slot]

    @cython.final
    cdef inline bint sends_pairs(self, int slot) noexcept nogil:
        """Whether each of a transmitter's streams needs a row of phase 1 too."""
        return self.second.sender[slot] and not self.rules.pooled

    @cython.final
    cdef inline bint is_awake(self, int kind) noexcept nogil:
        return not self.asleep >> kind & 1

    @cython.final
    cdef inline bint all_sleep(self, int active) noexcept nogil:
        return not active & ~(self.asleep >> DIRECT_2)

    @cython.final
    cdef inline int lone_rows(self) noexcept nogil:
        """The rows of phase 1, from the first, that can carry a stream of one hop."""
        return self.first.rows if self.rules.pooled else self.cell.user_rows

    @cython.final
    cdef inline double first_weight(self, int row) noexcept nogil:
        """Of a stream that ends at this row of phase 1."""
        if row < self.cell.user_rows:
            return self.durations[0] * self.user_weights[self.first.user[row]]
        return self.durations[0] * self.flow_prices[RELAYED + self.cell.relay_of(row)]

    @cython.final
    cdef inline double second_weight(self, int slot, int row) noexcept nogil:
        return self.durations[1] * (self.user_weights[self.second.user[row]]
                                    - self.flow_prices[self.kind_at(slot)])

    @cython.final
    cdef inline bint first_is_usable(self, int row) noexcept nogil:
        return self.first.strength(0, row) > 0 and (
            row < self.cell.user_rows or self.is_awake(RELAYED + self.cell.relay_of(row))
        )

    @cython.final
    cdef inline double first_value(self, int row, double gain) noexcept nogil:
        return stream_value(self.cost[0] / gain, self.first_weight(row), self.cap)

    @cython.final
    cdef inline double second_value(
        self, int slot, int row, double gain, double first_cost
    ) noexcept nogil:
        """`first_cost` is the unit cost of the stream's hop in phase 1, if it has one."""
        return stream_value(first_cost + self.cost[self.kind_at(slot)] / gain,
                            self.second_weight(slot, row), self.cap)
