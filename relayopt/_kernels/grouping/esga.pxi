# ESGA. A group is two halves, one for each phase, with equally many rows for each relay, and a
# pairing of those rows. Gains depend on the half alone, so each half is listed once. A group is
# dominated when one of its halves is, so the halves are pruned and only the survivors are paired.
# With relays that pool, the halves are the groups.
#
# This gives the groups of the paper's Algorithm 2. Its recursion meets a group once in every
# order; here each comes once, and groups that are not full count too.
#
# Needs: grouping/pruning, grouping/table, smcs/phase.

@cython.final
cdef class Exhaustive(BlockGrouper):
    """Lists every group. One of these counts them first, and others then make them."""

    cdef double most_groups, total
    cdef vector[int64_t] totals  # groups up to each block
    cdef bint counting
    cdef int64_t halves
    cdef Index loads  # numbers each way to share rows among the relays
    cdef vector[double] second_count  # by load
    cdef vector[int] hops_of
    cdef vector[StreamGains] half

    def __init__(self, rules):
        BlockGrouper.__init__(self, rules)
        self.loads = Index()
        self.half.resize(self.cell.bs_antennas)
        self.hops_of.resize(self.cell.relays)

    cdef int count(self) except -1 nogil:
        """Count all groups before any is stored, so that too large a job is refused at once."""
        cdef int block
        self.counting = True
        for block in range(self.cell.blocks):
            self.loads.clear()
            self.second_count.clear()
            self.total -= not self.rules.pooled  # the two empty halves make no group
            self.list_halves(block)
            self.totals.push_back(<int64_t>self.total)
        self.counting = False
        return 0

    cdef int list_halves(self, int block) except -1 nogil:
        cdef int active
        self.first.load(self.cell, block, 0, &self.rules)
        self.take_half(0, 1)
        for active in range(1, self.cell.active_sets + 1):
            self.second.load(self.cell, block, active, &self.rules)
            self.extend(self.second, 0)
        self.take_half(0, 0)
        return self.extend(self.first, 0)

    cdef int extend(self, Phase phase, int start) except -1 nogil:
        cdef int row, level
        for row in range(start, phase.rows):
            if not (has_bit(phase.usable.data(), row) and phase.fits(row)):
                continue
            phase.spend(phase.rows)
            if phase.push(row) != (1 << phase.slots) - 1:
                if phase.active:
                    self.assign(0)
                else:
                    for level in range(phase.size):
                        self.half[level] = first_hop(self.cell, phase, phase.stack[level],
                                                     phase.gain(0, level), &self.rules)
                    self.take_half(phase.size, 0)
                if phase.size < phase.limit:
                    self.extend(phase, row + 1)
            phase.pop()
        return 0

    cdef int assign(self, int level) except -1 nogil:
        """Give each stacked row of phase 2 every transmitter that can serve it."""
        cdef int slot, row
        if level == self.second.size:
            return self.take_half(level, self.second.active)
        row = self.second.stack[level]
        for slot in range(self.second.slots):
            if (self.second.strength(slot, row) > 0
                    and not self.second.broken[self.second.size] >> slot & 1):
                self.half[level] = last_hop(self.second, slot, row,
                                            self.second.gain(slot, level), &self.rules)
                self.assign(level + 1)
        return 0

    cdef int take_half(self, int count, int active) except -1 nogil:
        spend_work(100)
        if self.counting:
            return self.count_half(count, active)
        memcpy(self.group.data(), self.half.data(), count * sizeof(StreamGains))
        if active:
            return self.second_halves.add(self.group.data(), count, active)
        return self.first_halves.add(self.group.data(), count, 1)

    cdef int count_half(self, int count, int active) except -1 nogil:
        cdef uint64_t key = 0
        cdef double pairings = 1
        cdef int i, relay
        for relay in range(self.cell.relays):
            self.hops_of[relay] = 0
        for i in range(count):
            relay = self.half[i].kind - RELAYED
            if relay >= 0:
                key += mix(0, relay)
                self.hops_of[relay] += 1
                pairings *= self.hops_of[relay]
        cdef size_t load = self.loads.number(key)
        if load == self.second_count.size():
            self.second_count.push_back(0)
        if self.rules.pooled:
            self.total += count > 0
        elif active:
            self.second_count[load] += 1
            self.halves += count > 0
        else:
            self.total += self.second_count[load] * pairings
        if self.total > self.most_groups or self.halves > self.most_groups:
            refuse("max_groups")
        return 0

    cdef int group_block(self, int block) except -1 nogil:
        cdef int a, b
        self.found = self.totals[block] - (self.totals[block - 1] if block else 0)
        self.list_halves(block)
        if self.rules.pooled:
            return 0
        for a in range(self.first_halves.buckets):
            for b in range(self.second_halves.buckets):
                self.join(a, b)
        return 0

    cdef int join(self, int a, int b) except -1 nogil:
        """Pair every first half of bucket a with every second half of bucket b, if they fit."""
        cdef int size1 = self.first_halves.sizes[a], size2 = self.second_halves.sizes[b]
        cdef const StreamGains* half1 = self.first_halves.streams(a, 0)
        cdef const StreamGains* half2 = self.second_halves.streams(b, 0)
        cdef int direct1 = count_direct(half1, size1), direct2 = count_direct(half2, size2)
        cdef size_t i, j
        spend_work(100)
        if (size1 + size2 == 0 or size1 - direct1 != size2 - direct2
                or not same_classes(half1 + direct1, half2 + direct2, size1 - direct1, False)):
            return 0
        for i in range(self.first_halves.entries[a].size()):
            half1 = self.first_halves.streams(a, i)
            memcpy(self.group.data(), half1, direct1 * sizeof(StreamGains))
            for j in range(self.second_halves.entries[b].size()):
                memcpy(self.group.data() + direct1, self.second_halves.streams(b, j),
                       size2 * sizeof(StreamGains))
                self.pair_up(half1 + direct1, direct1 + direct2, direct1 + size2,
                             self.second_halves.entries[b][j].active)
        return 0

    cdef int pair_up(
        self, const StreamGains* hop, int place, int count, int active
    ) except -1 nogil:
        """Give the first hop `hop` each second hop of its relay that is still free."""
        cdef int other = place
        cdef StreamGains* group = self.group.data()
        if place == count:
            spend_work(100)
            return self.keep(group, count, active)
        while other < count and group[other].kind == hop.kind:
            group[place], group[other] = group[other], group[place]
            group[place].row1, group[place].gain1 = hop.row1, hop.gain1
            self.pair_up(hop + 1, place + 1, count, active)
            group[place], group[other] = group[other], group[place]
            other += 1
        return 0


cdef inline int count_direct(const StreamGains* sorted_streams, int count) noexcept nogil:
    cdef int direct = 0
    while direct < count and sorted_streams[direct].kind < RELAYED:
        direct += 1
    return direct
