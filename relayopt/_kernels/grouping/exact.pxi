# The best groups of a block at given prices, by branch and bound, without listing the rest.
#
# Adding a row never raises another's gain. So a partial group is worth at most its present value
# plus the best offers that still fit, each valued against the present rows alone. The outer
# search picks phase 2, and values a pair as if its first hop had the relay's strongest row. To
# that it adds the most that the direct streams of phase 1 can earn beside that many relay rows.
# The inner search then picks phase 1 for the halves that survive.
#
# The paper has no counterpart.
#
# Needs: grouping/priced, grouping/table, power/value.

# (minus the value, so that sorting puts the best first; row * slots + slot)
ctypedef pair[double, int] Offer


@cython.final
cdef class Pricer(Valuer):
    cdef double[::1] ceilings
    cdef bint gather  # keep every group above the floor, and not only each new best
    cdef bint probing  # phase 1 alone is being searched, to fill `beside`
    cdef bint complete
    cdef int64_t most_work, work
    cdef double floor, ceiling
    cdef int pairs
    cdef vector[double] beside  # by number of relay rows
    cdef vector[double] strongest  # first-hop gain, by transmitter
    cdef vector[double] pair_cost, pair_weight, tops
    cdef vector[int] pair_level, slot_at
    cdef vector[vector[Offer]] offers1, offers2  # by height of the stack
    cdef vector[Offer] direct_offers
    cdef vector[Member] members

    cdef int group_block(self, int block) except -1 nogil:
        cdef int active, row, slot, size = self.cell.bs_antennas + 1
        cdef vector[Offer] offers
        self.first.load(self.cell, block, 0, &self.rules)
        self.pair_cost.assign(size, 0)
        self.pair_weight.assign(size, 0)
        self.pair_level.resize(size)
        self.slot_at.resize(size)
        self.tops.resize(size)
        self.offers1.resize(size)
        self.offers2.resize(size)
        self.survey_first_phase()
        self.floor = self.ceiling = self.floors[block] / BITS_PER_PHASE_NAT
        self.work, self.pairs, self.second.size, self.second.active = 0, 0, 0, 1
        self.add_relay_rows(0, 0)
        for active in range(1, self.cell.active_sets + 1):
            self.second.load(self.cell, block, active, &self.rules)
            offers.clear()
            for row in range(self.second.rows):
                for slot in range(self.second.slots):
                    offers.push_back(Offer(0, row * self.second.slots + slot))
            self.extend_second(offers.data(), offers.size(), 0, 0, 0)
        self.ceilings[block] = self.ceiling * BITS_PER_PHASE_NAT
        return 0

    cdef int survey_first_phase(self) except -1 nogil:
        cdef int row, sender, pairs
        self.strongest.assign(self.cell.relays + 1, 0)
        self.direct_offers.clear()
        for row in range(self.first.rows):
            if row >= self.cell.user_rows:
                sender = 1 + self.cell.relay_of(row)
                if self.cost[DIRECT_2 + sender] < INFINITY:
                    self.strongest[sender] = max(self.strongest[sender],
                                                 self.first.strength(0, row))
            elif self.first.strength(0, row) > 0:
                self.direct_offers.push_back(
                    Offer(-self.direct_worth(row, self.first.strength(0, row)), row)
                )
        sort(self.direct_offers.begin(), self.direct_offers.end())
        self.beside.clear()
        self.probing = True
        for pairs in range(self.cell.row_limit(1, True) + 1):
            self.pairs, self.work, self.floor, self.ceiling = pairs, 0, -INFINITY, -INFINITY
            self.add_relay_rows(self.cell.user_rows, 0)
            self.beside.push_back(min(self.ceiling, self.beside.back()) if pairs else self.ceiling)
        self.probing = False
        return 0

    cdef inline double direct_worth(self, int row, double gain) noexcept nogil:
        return worth(self.cost[0] / gain, self.values[self.first.user[row]])

    cdef inline int worth_trying(self, double bound) except -1 nogil:
        """Whether to enter a branch. One that the work limit cuts off raises the ceiling."""
        if not bound > self.floor:
            return False
        if self.work >= self.most_work:
            self.ceiling, self.complete = max(self.ceiling, bound), False
            return False
        self.work += 1
        self.first.spend(self.first.rows)
        self.second.spend(self.second.rows)
        return True

    cdef double first_value(self) noexcept nogil:
        """The stacked rows of phase 1: the pairs' come first."""
        cdef int level
        cdef double value = 0, gain
        for level in range(self.first.size):
            gain = self.first.gain(0, level)
            if level < self.pairs:
                value += worth(self.cost[0] / gain + self.pair_cost[level], self.pair_weight[level])
            else:
                value += self.direct_worth(self.first.stack[level], gain)
        return value

    cdef inline int sender_of_pair(self, int pair) noexcept nogil:
        return self.second.sender[self.slot_at[self.pair_level[pair]]]

    cdef int add_relay_rows(self, int start, double base) except -1 nogil:
        """Give the next pair each row of its relay; when probing, each later row of any relay."""
        cdef int row, later, level = self.first.size, stop = self.first.rows
        cdef double bound
        if level == self.pairs:
            return self.extend_first(self.direct_offers.data(), self.direct_offers.size(), base)
        if self.probing:
            bound = self.beside.back()
        else:
            start = self.cell.first_row_of(self.sender_of_pair(level) - 1)
            stop = start + self.cell.relay_antennas
            bound = base + self.first_value() + self.beside[self.pairs]
            for later in range(level, self.pairs):
                bound += worth(self.cost[0] / self.strongest[self.sender_of_pair(later)]
                               + self.pair_cost[later], self.pair_weight[later])
        for row in range(start, stop):
            if self.first.strength(0, row) > 0 and self.first.fits(row):
                if not self.worth_trying(bound):
                    break
                if not self.first.push(row):
                    self.add_relay_rows(row + 1, base)
                self.first.pop()
        return 0

    cdef int extend_first(self, const Offer* offers, int count, double base) except -1 nogil:
        """Take the present group, then add direct streams of phase 1."""
        cdef double gain, least, value = base + self.first_value()
        cdef int i, row, height = self.first.size, room = self.first.limit - height
        if value > self.floor:
            self.take(value)
        if room == 0 or not value + best_sum(offers, count, room) > self.floor:
            return 0
        # Worths only fall: an offer that misses the floor beside the best others always will.
        least = self.floor - value - best_sum(offers, count, room - 1)
        self.offers1[height].clear()
        for i in range(count):
            if -offers[i].first < least:
                break
            row = offers[i].second
            gain = self.first.gain_if_added(0, row)
            if gain > 0:
                gain = self.direct_worth(row, gain)
                if gain > 0 or self.gather and not self.probing:
                    self.offers1[height].push_back(Offer(-gain, row))
        sort_few(self.offers1[height].data(), self.offers1[height].size())
        offers, count = self.offers1[height].data(), self.offers1[height].size()
        for i in range(count):
            if not self.worth_trying(value + best_sum(offers + i, count - i, room)):
                break
            if not self.first.push(offers[i].second):
                self.extend_first(offers + i + 1, count - i - 1, base)
            self.first.pop()
        return 0

    cdef int take(self, double value) except -1 nogil:
        cdef int level, pair = 0
        self.ceiling = max(self.ceiling, value)
        if self.probing or not self.gather:
            self.floor = value
        if self.probing or self.first.size + self.second.size == 0:
            return 0
        self.members.clear()
        for level in range(self.second.size):
            self.members.push_back(Member(-1, self.second.stack[level], self.slot_at[level]))
            if self.second.sender[self.slot_at[level]]:
                self.members[level].row1 = self.first.stack[pair]
                pair += 1
        for level in range(self.pairs, self.first.size):
            self.members.push_back(Member(self.first.stack[level], -1, -1))
        self.describe_stacked(self.members.data(), self.members.size())
        self.found += 1
        return self.front.add(self.group.data(), self.members.size(), self.second.active)

    cdef inline double second_worth(self, int slot, int row, double gain) noexcept nogil:
        cdef int sender = self.second.sender[slot]
        cdef double cost = self.cost[DIRECT_2 + sender] / gain
        if sender:
            cost += self.cost[0] / self.strongest[sender]
        return worth(cost, self.values[self.second.user[row]])

    cdef double best_extension(self, const Offer* offers, int count, int pairs) noexcept nogil:
        """The most that these offers and phase 1 can add to the stack of phase 2."""
        cdef int i, extra = 0, direct = 0, room = self.second.limit - self.second.size
        cdef int slots = self.second.slots
        cdef double* tops = self.tops.data()  # sums of the best direct offers
        cdef double relayed = 0, best
        tops[0] = 0
        if self.second.sender[0] == 0:
            for i in range(count):
                if offers[i].second % slots == 0:
                    if direct == room:
                        break
                    tops[direct + 1] = tops[direct] - offers[i].first
                    direct += 1
        best = tops[direct] + self.beside[pairs]
        for i in range(count):
            if self.second.sender[offers[i].second % slots]:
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
            if (self.second.broken[height] >> slot & 1 or not self.second.fits(row)
                    or self.second.sender[slot] and self.strongest[self.second.sender[slot]] == 0):
                continue
            gain = self.second.gain_if_added(slot, row)
            if gain > 0:
                gain = self.second_worth(slot, row, gain)
                if gain > 0 or self.gather:
                    self.offers2[height].push_back(Offer(-gain, offers[i].second))
        sort_few(self.offers2[height].data(), self.offers2[height].size())
        offers, count = self.offers2[height].data(), self.offers2[height].size()
        for i in range(count):
            if not self.worth_trying(value + self.best_extension(offers + i, count - i, pairs)):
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
            part = self.second_worth(slot, row, gain)
            value += part
            if self.second.sender[slot]:
                self.pair_level[pairs] = level
                self.pair_cost[pairs] = self.cost[DIRECT_2 + self.second.sender[slot]] / gain
                self.pair_weight[pairs] = self.values[self.second.user[row]]
                pairs += 1
            else:
                direct += part
        if value + self.beside[pairs] > self.floor:
            self.pairs = pairs
            self.add_relay_rows(0, direct)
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
