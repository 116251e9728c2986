# OCGA: from every seed, add the candidate with the largest orthogonal component until none fits.
# A relay's best pair is its best row in each phase, so a step compares one offer a transmitter.
#
# This is the paper's Algorithm 3 as its text describes it: the printed listing returns after the
# first seed. A pair scores its weaker hop, and the stronger breaks ties.
#
# Needs: grouping/rowsets, grouping/table, smcs/phase.

@cython.final
cdef class Greedy(Grouper):
    cdef RowSets sets1, sets2
    cdef Index seen
    cdef vector[Member] members
    cdef vector[Step] careful1, careful2

    cdef int group_block(self, int block) except -1 nogil:
        cdef int active, slot, sender, row1, row2, start
        self.members.resize(self.group.size())
        self.careful1.resize(self.cell.relays + 1)
        self.careful2.resize(self.cell.relays + 1)
        self.first.load(self.cell, block, 0, &self.rules)
        self.sets1.reset(self.cell)
        for active in range(1, self.cell.active_sets + 1):
            self.second.load(self.cell, block, active, &self.rules)
            self.sets2.reset(self.cell)
            self.seen.clear()
            self.rank_empty_sets()
            for row1 in range(self.cell.user_rows):
                if self.first.strength(0, row1) > 0:
                    self.grow(Member(row1, -1, -1))
            for slot in range(self.second.slots):
                sender = self.second.sender[slot]
                start = self.cell.first_row_of(sender - 1)
                for row2 in range(self.second.rows):
                    if self.second.strength(slot, row2) == 0:
                        continue
                    if sender == 0:
                        self.grow(Member(-1, row2, slot))
                        continue
                    for row1 in range(start, start + self.cell.relay_antennas):
                        if self.first.strength(0, row1) > 0:
                            self.grow(Member(row1, row2, slot))
        return 0

    cdef void rank_empty_sets(self) noexcept nogil:
        self.first.size = 0
        self.sets1.rank_rows(0)
        self.sets2.rank_rows(0)

    cdef inline int choose(self, const Step* steps1, const Step* steps2) noexcept nogil:
        """The slot of the best offer, -1 for a direct stream of phase 1, -2 if there is none."""
        cdef double weaker = steps1[0].score, stronger = weaker, hop1, hop2, low, high
        cdef int slot, sender, best = -1
        for slot in range(self.second.slots):
            sender, hop2 = self.second.sender[slot], steps2[slot].score
            hop1 = steps1[sender].score if sender else hop2
            low, high = min(hop1, hop2), max(hop1, hop2)
            if low > weaker or low == weaker and high > stronger:
                weaker, stronger, best = low, high, slot
        return best if weaker > 0 else -2

    cdef int grow(self, Member member) except -1 nogil:
        cdef int set1 = self.sets1.single(member.row1) if member.row1 >= 0 else 0
        cdef int set2 = self.sets2.single(member.row2) if member.row2 >= 0 else 0
        cdef int count = 0, carriers = 0, slot, lane, next1, next2
        cdef uint64_t key = 0
        cdef bint careful
        cdef const Step* steps1
        cdef const Step* steps2
        spend_work(500)
        self.found += 1
        while True:
            self.members[count] = member
            count += 1
            key += mix(<uint64_t>(member.row1 + 1) << 32, member.row2 + 1)
            if member.slot >= 0:
                carriers |= 1 << member.slot
            careful = False
            while True:
                if careful:
                    steps1, steps2 = self.careful1.data(), self.careful2.data()
                else:
                    steps1 = &self.sets1.steps[set1 * self.sets1.lanes]
                    steps2 = &self.sets2.steps[set2 * self.sets2.lanes]
                slot = self.choose(steps1, steps2)
                if slot == -2:
                    # Many seeds grow into one group, and pruning would drop the copies.
                    if not self.rules.prune or self.seen.is_new(key):
                        self.emit(set1, set2, count)
                    return 0
                lane = self.second.sender[slot] if slot >= 0 else 0
                member = Member(steps1[lane].row if slot < 0 or lane else -1,
                                steps2[slot].row if slot >= 0 else -1, slot)
                next1, next2 = set1, set2
                if member.row1 >= 0:
                    next1 = steps1[lane].target if careful else self.sets1.follow(set1, lane)
                if slot >= 0:
                    next2 = steps2[slot].target if careful else self.sets2.follow(set2, slot)
                if not (self.sets1.sets[next1].broken or slot >= 0
                        and self.sets2.sets[next2].broken & (carriers | 1 << slot)):
                    break
                # The strongest row made a stack singular: look at every row in full.
                careful = True
                for lane in range(self.sets1.lanes):
                    self.sets1.careful_step(set1, lane, 1, &self.careful1[lane])
                for lane in range(self.sets2.lanes):
                    self.sets2.careful_step(set2, lane, carriers, &self.careful2[lane])
            set1, set2 = next1, next2

    cdef int emit(self, int set1, int set2, int count) except -1 nogil:
        cdef int i
        cdef Member member
        cdef double gain1
        for i in range(count):
            member = self.members[i]
            gain1 = self.sets1.gain(set1, 0, member.row1) if member.row1 >= 0 else 0
            if member.slot < 0:
                self.group[i] = first_hop(self.cell, self.first, member.row1, gain1, &self.rules)
            else:
                self.group[i] = last_hop(
                    self.second, member.slot, member.row2,
                    self.sets2.gain(set2, member.slot, member.row2), &self.rules,
                )
                self.group[i].row1, self.group[i].gain1 = member.row1, gain1
        return self.front.add(self.group.data(), count, self.second.active)
