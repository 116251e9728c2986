# OCGA: from every seed, add the candidate with the largest orthogonal component until none fits.
# A relay's best pair is its best row in each phase, so a step compares one offer a transmitter.
#
# This is the paper's Algorithm 3 as its text describes it: the printed listing returns after the
# first seed. A pair scores its weaker hop, and the stronger breaks ties.
#
# A row of phase 2 that fits no other is lonely. From a seed that holds one, only direct streams of
# phase 1 can be added, whatever the row and the active set. So of the lonely seeds that share their
# row of phase 1, pruning would keep the strongest alone, and the rest need not be grown.
#
# Needs: grouping/rowsets, grouping/table, smcs/phase.

@cython.final
cdef class Greedy(BlockGrouper):
    """Grows a group from each seed."""

    cdef RowSets sets1, sets2
    cdef Index seen
    cdef vector[Member] members
    cdef vector[Step] careful1, careful2
    cdef vector[double] strongest_lonely  # by transmitter
    cdef bint skipping

    def __init__(self, rules):
        BlockGrouper.__init__(self, rules)
        self.sets1 = RowSets(self.first, self.rules.most_bytes)
        self.sets2 = RowSets(self.second, self.rules.most_bytes)
        self.seen = Index()
        self.skipping = self.rules.prune == BY_GAIN and min(self.weights) == max(self.weights)

    cdef int group_block(self, int block) except -1 nogil:
        cdef int active, slot, row1
        self.members.resize(self.group.size())
        self.careful1.resize(self.cell.relays + 1)
        self.careful2.resize(self.cell.relays + 1)
        self.first.load(self.cell, block, 0, &self.rules)
        self.sets1.reset(self.cell)
        self.strongest_lonely.assign(self.cell.relays + 1, 0)
        for active in range(1, self.cell.active_sets + 1):
            self.second.load(self.cell, block, active, &self.rules)
            self.sets2.reset(self.cell)
            self.seen.clear()
            self.rank_empty_sets()
            self.second.spend(100 * self.first.rows)
            for row1 in range(self.cell.user_rows):
                if self.first.strength(0, row1) > 0:
                    self.grow(Member(row1, -1, -1))
            for slot in range(self.second.slots):
                self.grow_through(slot)
        return 0

    cdef int grow_through(self, int slot) except -1 nogil:
        """Grow every seed that one transmitter of phase 2 carries."""
        cdef int row1, row2, sender = self.second.sender[slot], seeds = sender == 0
        cdef int start = self.cell.first_row_of(sender - 1)
        cdef int stop = start + self.cell.relay_antennas if sender else start
        cdef double gain
        for row1 in range(start, stop):
            seeds += self.first.strength(0, row1) > 0
        for row2 in range(self.second.rows):
            gain = self.second.strength(slot, row2)
            if gain == 0:
                continue
            if self.skipping and self.second.is_lonely(row2):
                if gain <= self.strongest_lonely[sender]:
                    self.found += seeds
                    continue
                self.strongest_lonely[sender] = gain
            if sender == 0:
                self.grow(Member(-1, row2, slot))
            for row1 in range(start, stop):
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
        cdef int count = 0, carriers = 0, slot, sender, next1, next2
        cdef bint careful
        cdef const Step* steps1
        cdef const Step* steps2
        self.found += 1
        while True:
            self.members[count] = member
            count += 1
            carriers |= 1 << member.slot + 1 >> 1
            careful = False
            while True:
                if careful:
                    steps1, steps2 = self.careful1.data(), self.careful2.data()
                else:
                    steps1 = &self.sets1.steps[set1 * self.sets1.transmitters]
                    steps2 = &self.sets2.steps[set2 * self.sets2.transmitters]
                slot = self.choose(steps1, steps2)
                if slot == -2:
                    return self.finish(set1, set2, count)
                sender = self.second.sender[slot] if slot >= 0 else 0
                member = Member(steps1[sender].row if slot < 0 or sender else -1,
                                steps2[slot].row if slot >= 0 else -1, slot)
                next1, next2 = set1, set2
                if member.row1 >= 0:
                    next1 = steps1[sender].target if careful else self.sets1.follow(set1, sender)
                if slot >= 0:
                    next2 = steps2[slot].target if careful else self.sets2.follow(set2, slot)
                if not (self.sets1.sets[next1].broken or slot >= 0
                        and self.sets2.sets[next2].broken & (carriers | 1 << slot)):
                    break
                # The strongest row made a stack singular: look at every row in full.
                careful = True
                for sender in range(self.sets1.transmitters):
                    self.sets1.careful_step(set1, sender, 1, &self.careful1[sender])
                for sender in range(self.sets2.transmitters):
                    self.sets2.careful_step(set2, sender, carriers, &self.careful2[sender])
            set1, set2 = next1, next2

    cdef inline int finish(self, int set1, int set2, int count) except -1 nogil:
        cdef uint64_t key = 0
        cdef int i
        # Many seeds grow into one group, and pruning would drop the copies.
        for i in range(count):
            key += mix(<uint64_t>(self.members[i].row1 + 1) << 32, self.members[i].row2 + 1)
        return self.emit(set1, set2, count) if not self.rules.prune or self.seen.is_new(key) else 0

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
