# The best groups of a block at given prices, by branch and bound, without listing the rest.
#
# Adding a row never raises another's gain. So a partial group has at most its present value
# plus the best offers that still fit, each valued against the present rows alone. The outer
# search picks phase 2, and values a pair as if its first hop had the relay's strongest row. To
# that it adds the most that the direct streams of phase 1 can earn beside that many relay rows.
# The inner search then picks phase 1 for the halves that survive. With relays that pool there
# are no pairs, and each phase is searched by itself.
#
# The paper has no counterpart.
#
# Needs: grouping/table, grouping/valuer, power/value.

# (minus the value, so that sorting puts the best first; row * slots + slot)
ctypedef pair[double, int] Offer


cdef double PROBING_MARGIN = 0.01  # a bound beside relay rows may be this loose: it is far quicker
cdef double GATHERED_MEMORY = 0.05  # of the limit, for one answer: the table is copied as it grows

cdef struct LoneSet:  # users' rows that fill phase 1 by themselves
    double value
    size_t start
    int size

cdef enum Limit:  # what cut a search short
    NO_LIMIT
    GROUP_LIMIT
    BRANCH_LIMIT
    MEMORY_LIMIT


@cython.final
cdef class Pricer(Valuer):
    """Finds each resource's best group, or with `gather` all that beat its floor, and a ceiling."""

    cdef double[::1] ceilings
    cdef bint gather  # keep every group above the floor, and not only each new best
    cdef bint probing  # phase 1 alone is being searched
    cdef bint listing  # and every set above the floor is wanted
    cdef vector[char] is_probed  # by the number of relay rows
    cdef Limit limit
    cdef int64_t most_branches, branches, most_groups, groups
    cdef double floor, ceiling
    cdef int pairs
    cdef vector[double] beside  # the most that phase 1 adds, by the number of its relay rows
    cdef vector[double] least_first_cost  # of a stream's hop in phase 1, by transmitter of phase 2
    cdef vector[double] pair_cost, pair_weight, tops
    cdef vector[int] pair_level, slot_at
    cdef vector[vector[Offer]] offers1, offers2  # by height of the stack
    cdef vector[Offer] lone_offers  # of the streams that have a hop in phase 1 alone
    cdef vector[LoneSet] lone_sets
    cdef vector[int] lone_set_rows
    cdef double listed_floor  # `lone_sets` has every set above this
    cdef vector[Member] members

    def __init__(self, rules, prices, ceilings, bint gather, most_branches, most_groups):
        BlockGrouper.__init__(self, rules)
        self.set_prices(prices)
        self.ceilings, self.gather = ceilings, gather
        self.most_branches, self.most_groups = most_branches, most_groups
        cdef int size = self.cell.widest() + 1
        self.pair_cost.resize(size)
        self.pair_weight = self.tops = self.pair_cost
        self.pair_level.resize(size)
        self.slot_at.resize(size)
        self.offers1.resize(size)
        self.offers2.resize(size)

    cdef int search_resource(self, int block, int resource) except -1 nogil:
        cdef int active, row, slot
        cdef vector[Offer] offers
        self.survey_first_phase()
        self.floor = self.ceiling = self.floors[resource] / BITS_PER_PHASE_NAT
        self.branches = self.groups = self.second.size = 0
        self.second.active = 1
        self.add_first_phase(0, 0)
        for active in range(1, self.cell.active_sets + 1 if self.phases & SECOND_PHASE else 0):
            if self.all_sleep(active):
                continue
            self.second.load(self.cell, block, active, &self.rules)
            offers.clear()
            for row in range(self.second.rows):
                for slot in range(self.second.slots):
                    if self.least_first_cost[self.second.sender[slot]] < INFINITY:
                        offers.push_back(Offer(0, row * self.second.slots + slot))
            self.extend_second(offers.data(), offers.size(), 0, 0, 0)
        self.ceilings[resource] = self.ceiling * BITS_PER_PHASE_NAT
        return 0

    cdef int survey_first_phase(self) except -1 nogil:
        cdef int row, sender, pairs
        self.lone_offers.clear()
        for row in range(self.lone_rows() if self.phases & FIRST_PHASE else 0):
            if self.first_is_usable(row):
                self.lone_offers.push_back(
                    Offer(-self.first_value(row, self.first.strength(0, row)), row)
                )
        sort(self.lone_offers.begin(), self.lone_offers.end())
        self.least_first_cost.assign(self.cell.relays + 1, INFINITY)
        self.least_first_cost[0] = 0
        for row in range(self.cell.user_rows, self.first.rows):
            sender = 1 + self.cell.relay_of(row)
            if self.rules.pooled and self.is_awake(DIRECT_2 + sender):
                self.least_first_cost[sender] = 0
            elif self.first_is_usable(row):
                self.least_first_cost[sender] = min(self.least_first_cost[sender],
                                                    self.cost[0] / self.first.strength(0, row))
        self.lone_sets.clear()
        self.lone_set_rows.clear()
        self.listed_floor = INFINITY
        self.is_probed.assign(self.cell.widest() + 1, False)
        self.beside.assign(1, 0)
        if not self.rules.pooled:
            self.beside.assign(self.cell.row_limit(1, True) + 1, self.probe(0, -INFINITY))
        return 0

    cdef double probe(self, int pairs, double floor) except? -1 nogil:
        """Search phase 1 alone, beside this many relay rows. Returns a ceiling on its value.

        With no relay row, the sets that it meets above the floor go to `lone_sets`. A floor of
        minus infinity rises with each of them, and any other stays.
        """
        cdef double outer_floor = self.floor, outer_ceiling = self.ceiling, ceiling
        cdef int64_t outer_branches = self.branches
        self.probing, self.listing = True, floor > -INFINITY
        self.pairs, self.floor, self.ceiling = pairs, floor, -INFINITY
        if not self.listing:  # each ceiling has its own count
            self.branches = 0
        self.add_relay_rows(self.cell.user_rows, 0)
        if not self.listing:
            self.branches = outer_branches
        ceiling, self.floor, self.ceiling = self.ceiling, outer_floor, outer_ceiling
        self.probing = self.listing = False
        return ceiling

    cdef int tighten_beside(self, int pairs) except -1 nogil:
        """It is put off until a stack of phase 2 needs it, which on many cells few do."""
        cdef int more
        self.is_probed[pairs] = True
        cdef double ceiling = self.probe(pairs, -INFINITY)
        for more in range(pairs, <int>self.beside.size()):
            self.beside[more] = min(self.beside[more], ceiling)
        return 0

    cdef int add_first_phase(self, int pairs, double base) except -1 nogil:
        """Complete the stack of phase 2, whose direct streams have the value `base`."""
        self.pairs = pairs
        if pairs or self.rules.pooled:
            return self.add_relay_rows(0, base)
        # With no pair the phases are apart, so one search of phase 1 serves every phase 2.
        cdef int level
        cdef size_t number
        cdef LoneSet lone
        if self.gather and self.floor - base < self.listed_floor:
            self.listed_floor = self.floor - base
            self.lone_sets.clear()
            self.lone_set_rows.clear()
            self.probe(0, self.listed_floor)
        self.ceiling = max(self.ceiling, base + self.beside[0])
        for number in range(self.lone_sets.size()):
            lone = self.lone_sets[self.lone_sets.size() - 1 - number]
            if base + lone.value > self.floor and self.groups < self.most_groups:
                for level in range(lone.size):
                    self.first.push(self.lone_set_rows[lone.start + level])
                self.take(base + lone.value)
                self.first.size = 0
        return spend_work(self.lone_sets.size())

    cdef inline int enters(self, double bound) except -1 nogil:
        """Whether to enter a branch. One that a limit cuts off raises the ceiling."""
        if not bound > self.floor:
            return False
        if self.branches >= self.most_branches:
            self.ceiling = max(self.ceiling, bound)
            self.give_up(BRANCH_LIMIT)
            return False
        self.branches += 1
        self.first.spend(self.first.rows)
        self.second.spend(self.second.rows)
        return True

    cdef double first_stack_value(self) noexcept nogil:
        """The stacked rows of phase 1: the pairs' come first. When probing, those count as 0."""
        cdef int level
        cdef double value = 0, gain
        for level in range(self.pairs if self.probing else 0, self.first.size):
            gain = self.first.gain(0, level)
            if level < self.pairs:
                value += self.pair_value(level, self.cost[0] / gain)
            else:
                value += self.first_value(self.first.stack[level], gain)
        return value

    cdef inline double pair_value(self, int pair, double first_cost) noexcept nogil:
        return stream_value(first_cost + self.pair_cost[pair], self.pair_weight[pair], self.cap)

    cdef inline int sender_of_pair(self, int pair) noexcept nogil:
        return self.second.sender[self.slot_at[self.pair_level[pair]]]

    cdef int add_relay_rows(self, int start, double base) except -1 nogil:
        """Give the next pair each row of its relay; when probing, each later row of any relay."""
        cdef int row, later, level = self.first.size, stop = self.first.rows
        cdef double bound
        if level == self.pairs:
            return self.extend_first(self.lone_offers.data(), self.lone_offers.size(), base)
        if self.probing:
            bound = self.beside[self.pairs]
        else:
            start = self.cell.first_row_of(self.sender_of_pair(level) - 1)
            stop = start + self.cell.relay_antennas
            bound = base + self.first_stack_value() + self.beside[self.pairs]
            for later in range(level, self.pairs):
                bound += self.pair_value(later, self.least_first_cost[self.sender_of_pair(later)])
        for row in range(start, stop):
            if self.first.strength(0, row) > 0 and self.first.fits(row):
                if not self.enters(bound):
                    break
                if not self.first.push(row):
                    self.add_relay_rows(row + 1, base)
                self.first.pop()
        return 0

    cdef int extend_first(self, const Offer* offers, int count, double base) except -1 nogil:
        """Take the present group, then add streams that lie in phase 1 alone."""
        cdef double gain, least, value = base + self.first_stack_value()
        cdef int i, row, height = self.first.size, room = self.first.limit - height
        if value > self.floor:
            self.take(value)
        if room == 0 or not value + best_sum(offers, count, room) > self.floor:
            return 0
        # Values only fall: an offer that misses the floor beside the best others always will.
        least = self.floor - value - best_sum(offers, count, room - 1)
        self.offers1[height].clear()
        for i in range(count):
            if -offers[i].first < least:
                break
            row = offers[i].second
            gain = self.first.gain_if_added(0, row)
            if gain > 0:
                gain = self.first_value(row, gain)
                if gain > 0 or (self.listing if self.probing else self.gather):
                    self.offers1[height].push_back(Offer(-gain, row))
        sort_few(self.offers1[height].data(), self.offers1[height].size())
        offers, count = self.offers1[height].data(), self.offers1[height].size()
        for i in range(count):
            if not self.enters(value + best_sum(offers + i, count - i, room)):
                break
            if not self.first.push(offers[i].second):
                self.extend_first(offers + i + 1, count - i - 1, base)
            self.first.pop()
        return 0

    cdef int take(self, double value) except -1 nogil:
        cdef int level, pair = 0
        if self.probing and self.pairs:
            value *= 1 + PROBING_MARGIN
        self.ceiling = max(self.ceiling, value)
        if not (self.listing if self.probing else self.gather):
            self.floor = value
        if self.probing:
            return 0 if self.pairs else self.note_lone_set(value)
        if self.first.size + self.second.size == 0:
            return 0
        self.members.clear()
        for level in range(self.second.size):
            self.members.push_back(Member(-1, self.second.stack[level], self.slot_at[level]))
            if self.sends_pairs(self.slot_at[level]):
                self.members[level].row1 = self.first.stack[pair]
                pair += 1
        for level in range(self.pairs, self.first.size):
            self.members.push_back(Member(self.first.stack[level], -1, -1))
        self.describe_stacked(self.members.data(), self.members.size())
        self.found += 1
        self.groups += 1
        self.front.add(self.group.data(), self.members.size(), self.second.active)
        if (self.front.pool.size() * sizeof(StreamGains) * self.cell.blocks
                > GATHERED_MEMORY * self.rules.most_bytes):
            self.limit, self.groups = MEMORY_LIMIT, self.most_groups
        if self.groups >= self.most_groups:
            self.give_up(GROUP_LIMIT)
        return 0

    cdef int note_lone_set(self, double value) except -1 nogil:
        cdef int level
        self.lone_sets.push_back(LoneSet(value, self.lone_set_rows.size(), self.first.size))
        for level in range(self.first.size):
            self.lone_set_rows.push_back(self.first.stack[level])
        if self.listing and <int64_t>self.lone_sets.size() > self.most_groups:
            self.give_up(GROUP_LIMIT)
        return 0

    cdef inline void give_up(self, Limit limit) noexcept nogil:
        """Enter no more branches of this resource."""
        self.branches = self.most_branches
        if self.limit == NO_LIMIT:
            self.limit = limit

    cdef inline double offer_value(self, int slot, int row, double gain) noexcept nogil:
        """Of a stream of phase 2, whose first hop, if it needs one, has the strongest row."""
        return self.second_value(slot, row, gain, self.least_first_cost[self.second.sender[slot]])

    cdef double best_extension(self, const Offer* offers, int count, int pairs) noexcept nogil:
        """The most that these offers and phase 1 can add to the stack of phase 2."""
        cdef int i, extra = 0, direct = 0, room = self.second.limit - self.second.size
        cdef int slots = self.second.slots
        cdef double* tops = self.tops.data()  # sums of the best direct offers
        cdef double relayed = 0, best
        tops[0] = 0
        if not self.sends_pairs(0):
            for i in range(count):
                if not self.sends_pairs(offers[i].second % slots):
                    if direct == room:
                        break
                    tops[direct + 1] = tops[direct] - offers[i].first
                    direct += 1
        best = tops[direct] + self.beside[pairs]
        for i in range(0 if self.rules.pooled else count):
            if self.sends_pairs(offers[i].second % slots):
                if extra == room:
                    break
                extra += 1
                relayed -= offers[i].first
                best = max(best,
                           relayed + tops[min(direct, room - extra)] + self.beside[pairs + extra])
        return best

    cdef int extend_second(
        self, const Offer* offers, int count, double value, int pairs, int carriers
    ) except -1 nogil:
        """Add a stream to phase 2, whose stack is worth at most `value`."""
        cdef int i, row, slot, height = self.second.size, slots = self.second.slots
        cdef double gain, least = -INFINITY
        if height:
            least = (self.floor - value - self.beside[pairs]
                     - best_sum(offers, count, self.second.limit - height - 1))
        self.offers2[height].clear()
        for i in range(count):
            if -offers[i].first < least:
                break
            row, slot = offers[i].second // slots, offers[i].second % slots
            if self.second.broken[height] >> slot & 1 or not self.second.fits(row):
                continue
            gain = self.second.gain_if_added(slot, row)
            if gain > 0:
                gain = self.offer_value(slot, row, gain)
                if gain > 0 or self.gather:
                    self.offers2[height].push_back(Offer(-gain, offers[i].second))
        sort_few(self.offers2[height].data(), self.offers2[height].size())
        offers, count = self.offers2[height].data(), self.offers2[height].size()
        for i in range(count):
            if not self.enters(value + self.best_extension(offers + i, count - i, pairs)):
                break
            row, slot = offers[i].second // slots, offers[i].second % slots
            self.slot_at[height] = slot
            if not self.second.push(row) & (carriers | 1 << slot):
                self.visit_second(offers + i + 1, count - i - 1, carriers | 1 << slot)
            self.second.pop()
        return 0

    cdef int visit_second(self, const Offer* offers, int count, int carriers) except -1 nogil:
        """Complete the stack of phase 2 with a phase 1, then try to extend it."""
        cdef int level, slot, row, pairs = 0
        cdef double gain, part, value = 0, direct = 0
        for level in range(self.second.size):
            slot, row = self.slot_at[level], self.second.stack[level]
            gain = self.second.gain(slot, level)
            part = self.offer_value(slot, row, gain)
            value += part
            if self.sends_pairs(slot):
                self.pair_level[pairs] = level
                self.pair_cost[pairs] = self.cost[self.kind_at(slot)] / gain
                self.pair_weight[pairs] = self.second_weight(slot, row)
                pairs += 1
            else:
                direct += part
        if pairs and not self.is_probed[pairs] and value + self.beside[pairs] > self.floor:
            self.tighten_beside(pairs)
        if value + self.beside[pairs] > self.floor:
            self.add_first_phase(pairs, direct)
        if (self.second.size < self.second.limit
                and value + self.best_extension(offers, count, pairs) > self.floor):
            self.extend_second(offers, count, value, pairs, carriers)
        return 0


cdef inline double best_sum(const Offer* offers, int count, int room) noexcept nogil:
    cdef double total = 0
    cdef int i
    for i in range(min(count, room)):
        total -= offers[i].first
    return total
