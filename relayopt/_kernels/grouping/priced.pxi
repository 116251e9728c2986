# Good groups at given prices and weights, quickly and without a proof. For each active set, add
# the stream that raises the group's value most until none does. Then take each member out in turn,
# bar its user, and grow the rest again.
#
# The paper has no counterpart.
#
# Needs: grouping/table, power/value.

cdef enum:
    TRIED_ROWS = 2  # of each kind of stream, in a step


cdef class Valuer(Grouper):
    """What the searches at given prices share."""

    cdef vector[double] cost  # of a unit of SNR at unit gain, by budget; infinite if it sleeps
    cdef vector[double] values  # of a nat, by user
    cdef const double[::1] floors

    cdef int set_prices(self, cost_per_w, double noise_w, values, floors) except -1:
        if (self.rules.alpha < 1 or len(floors) != self.cell.blocks
                or len(cost_per_w) != self.cell.relays + 2 or len(values) != self.cell.users):
            raise ValueError("pricing needs alpha 1, a floor for each block, a cost for each "
                             "budget and a weight for each user")
        self.cost = [cost * noise_w / BITS_PER_PHASE_NAT if cost < 1e99 else INFINITY for cost in cost_per_w]
        self.values, self.floors = values, floors
        return 0


@cython.final
cdef class Grower(Valuer):
    cdef vector[Member] members, kept
    cdef Index seen
    cdef double floor, best

    cdef int group_block(self, int block) except -1 nogil:
        cdef int active, _turn
        cdef size_t i
        cdef double value, other
        cdef bint improved
        self.first.load(self.cell, block, 0, &self.rules)
        self.floor, self.best = self.floors[block] / BITS_PER_PHASE_NAT, 0
        for active in range(1, self.cell.active_sets + 1):
            self.second.load(self.cell, block, active, &self.rules)
            self.seen.clear()
            self.kept.clear()
            value = self.regrow(-1)
            self.kept = self.members
            for _turn in range(3):
                if value < 0.9 * self.best:
                    break
                i, improved = 0, False
                while i < min(self.kept.size(), <size_t>16):
                    other = self.regrow(self.kept.size() - 1 - i)
                    if other > value * (1 + 1e-12):
                        value, self.kept, improved = other, self.members, True
                    i += 1
                if not improved:
                    break
        return 0

    cdef inline int user_of(self, Member member) noexcept nogil:
        return self.first.user[member.row1] if member.slot < 0 else self.second.user[member.row2]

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
        cdef double unit, total = 0
        cdef Member member
        for member in self.members:
            unit = 0
            if member.row1 >= 0:
                unit += self.cost[0] / self.first.gain(0, level1)
                level1 += 1
            if member.row2 >= 0:
                unit += (self.cost[DIRECT_2 + self.second.sender[member.slot]]
                         / self.second.gain(member.slot, level2))
                level2 += 1
            total += worth(unit, self.values[self.user_of(member)])
        return total

    cdef void try_kind(self, int slot, int barred, double* best, Member* pick) noexcept nogil:
        """Value the group with each of the best rows of one kind; slot -1 is direct in phase 1."""
        cdef int i, row, user, sender = self.second.sender[slot] if slot >= 0 else 0, hop = -1
        cdef double gain, offer, base = 0, strongest = 0
        cdef double[TRIED_ROWS] offers
        cdef int[TRIED_ROWS] rows
        cdef Member member
        if ((slot < 0 or sender) and self.first.size == self.first.limit or slot >= 0 and (
                self.second.size == self.second.limit
                or self.second.broken[self.second.size] >> slot & 1)):
            return
        if sender:
            for row in range(self.cell.first_row_of(sender - 1), self.cell.first_row_of(sender)):
                gain = self.first.gain_if_added(0, row) if self.first.fits(row) else 0
                if gain > strongest:
                    strongest, hop = gain, row
            base = self.cost[0] / strongest
        offers[0] = offers[1] = 0
        for row in range(self.cell.user_rows):
            user = self.first.user[row]
            if user == barred or not base < self.values[user]:
                continue
            if slot < 0:
                gain = self.first.gain_if_added(0, row) if self.first.fits(row) else 0
            else:
                gain = self.second.gain_if_added(slot, row) if self.second.fits(row) else 0
            offer = worth(base + self.cost[DIRECT_2 + sender if slot >= 0 else 0] / gain,
                          self.values[user])
            if offer > offers[0]:
                offers[0], offers[1], rows[0], rows[1] = offer, offers[0], row, rows[0]
            elif offer > offers[1]:
                offers[1], rows[1] = offer, row
        for i in range(TRIED_ROWS):
            if not offers[i] > best[0]:
                break
            member = Member(rows[i], -1, -1) if slot < 0 else Member(hop, rows[i], slot)
            if self.push(member):
                offer = self.value() - best[1]
                if offer > best[0]:
                    best[0], pick[0] = offer, member
                self.pop()

    cdef double regrow(self, int left_out) except -1 nogil:
        """Grow `kept` less one member into `members`, and offer the group. Returns its value."""
        cdef int i, slot, barred = self.user_of(self.kept[left_out]) if left_out >= 0 else -1
        cdef double[2] best  # the largest rise, and the value before it
        cdef Member pick
        cdef uint64_t key = 0
        self.members.clear()
        self.first.size = self.second.size = 0
        for i in range(<int>self.kept.size()):
            if i != left_out:
                self.push(self.kept[i])
        best[1] = self.value()
        while True:
            self.first.spend(self.first.rows)
            self.second.spend(self.second.rows)
            best[0] = 0
            for slot in range(-1, self.second.slots):
                self.try_kind(slot, barred, best, &pick)
            if not best[0] and barred < 0:
                break
            barred = -1
            if best[0]:
                self.push(pick)
                best[1] += best[0]
        self.best = max(self.best, best[1])
        for pick in self.members:
            key += mix(<uint64_t>(pick.row1 + 1) << 32, pick.row2 + 1)
        if best[1] > self.floor and self.members.size() and self.seen.is_new(key):
            self.found += 1
            self.describe_stacked(self.members.data(), self.members.size())
            self.front.add(self.group.data(), self.members.size(), self.second.active)
        return max(best[1], 0.0)
