# Good groups at given prices, quickly and without a proof. For each active set, add the stream that
# raises the group's value most until none does. Then take each member out in turn, bar its user,
# and grow the rest again. One more group gives each user one stream at most, which is what a
# crowded cell needs to serve everyone.
#
# The paper has no counterpart.
#
# Needs: grouping/table, grouping/valuer, power/value.

cdef enum:
    TRIED_ROWS = 2  # of each kind of stream, in a step
    REGROWING_ROUNDS = 3  # more rarely gain anything
    MOST_TAKEN_OUT = 16  # of the latest members, in a round: a large group would cost too much

cdef double WORTH_REGROWING = 0.9  # of the block's best value so far

cdef struct Addition:
    Member member
    double rise  # of the group's value


@cython.final
cdef class Grower(Valuer):
    """Grows groups greedily, and keeps those that beat the floor."""

    cdef vector[Member] members, kept
    cdef vector[char] barred  # by user
    cdef Index seen
    cdef double floor, best

    def __init__(self, rules, prices):
        BlockGrouper.__init__(self, rules)
        self.set_prices(prices)
        self.seen = Index()
        self.barred.resize(self.cell.users)

    cdef int search_resource(self, int block, int resource) except -1 nogil:
        cdef int active
        self.floor, self.best = self.floors[resource] / BITS_PER_PHASE_NAT, 0
        if self.floor == INFINITY:
            return 0
        for active in range(1, (self.cell.active_sets if self.phases & SECOND_PHASE else 1) + 1):
            if not self.all_sleep(active):
                self.second.load(self.cell, block, active, &self.rules)
                self.search_active_set()
        return 0

    cdef int search_active_set(self) except -1 nogil:
        cdef int _round
        cdef size_t i
        cdef double value, other
        cdef bint improved = True
        self.seen.clear()
        self.kept.clear()
        if self.rules.prune == BY_USER:
            self.regrow(-1, True)
        value = self.regrow(-1, False)
        self.kept = self.members
        for _round in range(REGROWING_ROUNDS):
            if value < WORTH_REGROWING * self.best or not improved:
                break
            i, improved = 0, False
            while i < min(self.kept.size(), <size_t>MOST_TAKEN_OUT):
                other = self.regrow(self.kept.size() - 1 - i, False)
                if other > value * (1 + SAME_VALUE):
                    value, self.kept, improved = other, self.members, True
                i += 1
        return 0

    cdef inline int user_of(self, Member member) noexcept nogil:
        return self.first.user[member.row1] if member.slot < 0 else self.second.user[member.row2]

    cdef inline void bar(self, Member member, bint barred) noexcept nogil:
        if self.user_of(member) != NO_USER:
            self.barred[self.user_of(member)] = barred

    cdef bint push(self, Member member) noexcept nogil:
        """False, with nothing stacked, if a transmitter could not zero-force it."""
        cdef int height1 = self.first.size, height2 = self.second.size, carriers = 0
        cdef size_t i
        self.members.push_back(member)
        for i in range(self.members.size()):
            if self.members[i].slot >= 0:
                carriers |= 1 << self.members[i].slot
        if (member.row1 >= 0 and self.first.push(member.row1)
                or member.row2 >= 0 and self.second.push(member.row2) & carriers):
            self.first.size, self.second.size = height1, height2
            self.members.pop_back()
            return False
        return True

    cdef inline void pop(self) noexcept nogil:
        self.first.size -= self.members.back().row1 >= 0
        self.second.size -= self.members.back().row2 >= 0
        self.members.pop_back()

    cdef double value(self) noexcept nogil:
        cdef int level1 = 0, level2 = 0
        cdef double gain1, total = 0
        cdef Member member
        for member in self.members:
            gain1 = INFINITY
            if member.row1 >= 0:
                gain1 = self.first.gain(0, level1)
                level1 += 1
            if member.slot < 0:
                total += self.first_value(member.row1, gain1)
            else:
                total += self.second_value(member.slot, member.row2,
                                           self.second.gain(member.slot, level2),
                                           self.cost[0] / gain1)
                level2 += 1
        return total

    cdef int strongest_hop(self, int relay, double* strongest) noexcept nogil:
        """The relay's row of phase 1 that would keep the most gain."""
        cdef int row, hop = -1
        cdef double gain
        strongest[0] = 0
        for row in range(self.cell.first_row_of(relay), self.cell.first_row_of(relay + 1)):
            gain = self.first.gain_if_added(0, row) if self.first.fits(row) else 0
            if gain > strongest[0]:
                strongest[0], hop = gain, row
        return hop

    cdef bint has_room_for(self, int slot) noexcept nogil:
        if slot < 0:
            return self.phases & FIRST_PHASE and self.first.size < self.first.limit
        return (self.phases & SECOND_PHASE and self.second.size < self.second.limit
                and self.is_awake(self.kind_at(slot))
                and not self.second.broken[self.second.size] >> slot & 1
                and not (self.sends_pairs(slot) and self.first.size == self.first.limit))

    cdef void try_kind(self, int slot, double before, Addition* best) noexcept nogil:
        """Value the group with each of the best rows of one kind; slot -1 is phase 1 alone."""
        cdef int i, row, hop = -1
        cdef double offer, hop_gain = INFINITY
        cdef double[TRIED_ROWS] offers
        cdef int[TRIED_ROWS] rows
        cdef Member member
        if slot >= 0 and self.sends_pairs(slot):
            hop = self.strongest_hop(self.second.sender[slot] - 1, &hop_gain)
        offers[0] = offers[1] = 0
        for row in range(self.lone_rows() if slot < 0 else self.cell.user_rows):
            if row < self.cell.user_rows and self.barred[self.first.user[row]]:
                continue
            if slot < 0:
                if not (self.first.fits(row) and self.first_is_usable(row)):
                    continue
                offer = self.first_value(row, self.first.gain_if_added(0, row))
            elif self.second.fits(row):
                offer = self.second_value(slot, row, self.second.gain_if_added(slot, row),
                                          self.cost[0] / hop_gain)
            else:
                continue
            if offer > offers[0]:
                offers[0], offers[1], rows[0], rows[1] = offer, offers[0], row, rows[0]
            elif offer > offers[1]:
                offers[1], rows[1] = offer, row
        for i in range(TRIED_ROWS):
            if not offers[i] > best.rise:
                break
            member = Member(rows[i], -1, -1) if slot < 0 else Member(hop, rows[i], slot)
            if self.push(member):
                offer = self.value() - before
                if offer > best.rise:
                    best[0] = Addition(member, offer)
                self.pop()

    cdef int add_best(self, double* value) except -1 nogil:
        """Add the stream that raises `value` most. False if none does."""
        cdef Addition best
        cdef int slot
        best.rise = 0
        self.first.spend(self.first.rows)
        self.second.spend(self.second.rows)
        for slot in range(-1, self.second.slots):
            if self.has_room_for(slot):
                self.try_kind(slot, value[0], &best)
        if best.rise:
            self.push(best.member)
            value[0] += best.rise
        return best.rise > 0

    cdef double regrow(self, int left_out, bint distinct_users) except -1 nogil:
        """Grow `kept` less one member into `members`, and offer the group. Returns its value."""
        cdef int i
        cdef Member member
        cdef uint64_t key = 0
        self.members.clear()
        self.first.size = self.second.size = 0
        for i in range(<int>self.kept.size()):
            if i != left_out:
                self.push(self.kept[i])
        cdef double value = self.value()
        if left_out >= 0:
            self.bar(self.kept[left_out], True)
            self.add_best(&value)
            self.bar(self.kept[left_out], False)
        while distinct_users and self.add_best(&value):
            self.bar(self.members.back(), True)
        for member in self.members:
            self.bar(member, False)
        while self.add_best(&value):
            pass
        self.best = max(self.best, value)
        for member in self.members:
            key += mix(<uint64_t>(member.row1 + 1) << 32, member.row2 + 1)
        if value > self.floor and self.members.size() and self.seen.is_new(key):
            self.found += 1
            self.describe_stacked(self.members.data(), self.members.size())
            self.front.add(self.group.data(), self.members.size(), self.second.active)
        return max(value, 0.0)
