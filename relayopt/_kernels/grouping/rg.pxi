# RG: a random active set, then its candidates in random order, each kept if it passes the check.
#
# Needs: base/random, grouping/table.

@cython.final
cdef class Random(BlockGrouper):
    """Draws one group for each block from `key`."""

    cdef uint64_t key
    cdef vector[Member] candidates, members

    cdef int list_candidates(self) except -1 nogil:
        cdef int slot, row1, row2, start
        self.candidates.clear()
        for row1 in range(self.cell.user_rows):
            self.candidates.push_back(Member(row1, -1, -1))
        for slot in range(self.second.slots):
            start = self.cell.first_row_of(self.second.sender[slot] - 1)
            for row2 in range(self.second.rows):
                if self.second.sender[slot] == 0:
                    self.candidates.push_back(Member(-1, row2, slot))
                else:
                    for row1 in range(start, start + self.cell.relay_antennas):
                        self.candidates.push_back(Member(row1, row2, slot))
        return 0

    cdef bint try_member(self, Member member, int carriers) noexcept nogil:
        cdef int height1 = self.first.size, height2 = self.second.size
        if member.row1 >= 0 and not (
            self.first.strength(0, member.row1) > 0 and self.first.fits(member.row1)
        ) or member.row2 >= 0 and not (
            self.second.strength(member.slot, member.row2) > 0 and self.second.fits(member.row2)
        ):
            return False
        if (member.row1 >= 0 and self.first.push(member.row1) or member.row2 >= 0
                and self.second.push(member.row2) & (carriers | 1 << member.slot)):
            self.first.size, self.second.size = height1, height2
            return False
        return True

    cdef int group_block(self, int block) except -1 nogil:
        cdef uint64_t key = mix(self.key, block)
        cdef int active = 1 + <int>(uniform(key, 0) * self.cell.active_sets), carriers = 0
        cdef size_t i, pick
        cdef Member member
        self.first.load(self.cell, block, 0, &self.rules)
        self.second.load(self.cell, block, active, &self.rules)
        self.list_candidates()
        self.members.clear()
        for i in range(self.candidates.size()):
            pick = i + <size_t>(uniform(key, i + 1) * (self.candidates.size() - i))
            member = self.candidates[pick]
            self.candidates[pick] = self.candidates[i]
            self.first.spend(1)
            self.second.spend(1)
            if self.try_member(member, carriers):
                self.members.push_back(member)
                if member.slot >= 0:
                    carriers |= 1 << member.slot
        if self.members.size():
            self.found += 1
            self.describe_stacked(self.members.data(), self.members.size())
            self.front.add(self.group.data(), self.members.size(), active)
        return 0
