# What every grouping kernel starts from, and the flat table of groups that it fills.
#
# Needs: base/team, grouping/pruning, smcs/cell, smcs/phase.

cdef struct Member:
    int row1
    int row2
    int slot  # of the transmitter in phase 2; -1 for a direct stream of phase 1


cdef class Grouper:
    cdef CombinedCell cell
    cdef Rules rules
    cdef const double[::1] weights
    cdef Phase first, second
    cdef Front front
    cdef vector[StreamGains] group  # the group being put together
    cdef int64_t found
    cdef vector[int64_t] group_start
    cdef vector[int] active
    cdef vector[StreamGains] streams

    def __init__(
        self, CombinedCell cell not None, double alpha, bint modulus, int prune, bint capped,
        const double[::1] weights not None, double most_bytes,
    ):
        if weights.shape[0] != cell.users:
            raise ValueError("one weight for each user is needed")
        self.cell, self.weights = cell, weights
        self.rules = Rules(alpha, modulus, prune, capped, &weights[0], most_bytes)
        self.first, self.second, self.front = Phase(), Phase(), Front()
        self.front.reset(&self.rules)
        self.group.resize(2 * cell.bs_antennas)
        self.group_start.push_back(0)

    cdef int group_block(self, int block) except -1 nogil:
        """Put one block's groups into `front`, or `keep` them directly."""
        return 0

    cdef void describe_stacked(self, const Member* members, int count) noexcept nogil:
        """Fill `group` with members whose rows are on the two stacks, in this order."""
        cdef int i, level1 = 0, level2 = 0
        cdef Member member
        cdef double gain1
        for i in range(count):
            member, gain1 = members[i], 0
            if member.row1 >= 0:
                gain1 = self.first.gain(0, level1)
                level1 += 1
            if member.slot < 0:
                self.group[i] = first_hop(self.cell, self.first, member.row1, gain1, &self.rules)
            else:
                self.group[i] = last_hop(self.second, member.slot, member.row2,
                                         self.second.gain(member.slot, level2), &self.rules)
                level2 += 1
                if member.row1 >= 0:
                    self.group[i].row1, self.group[i].gain1 = self.first.label[member.row1], gain1

    cdef int keep(self, const StreamGains* streams, int count, int active) except -1 nogil:
        cdef int i
        if 3.0 * (self.streams.size() + count) * sizeof(StreamGains) > self.rules.most_bytes:
            refuse("max_memory_mb")
        for i in range(count):
            self.streams.push_back(streams[i])
        self.group_start.push_back(self.streams.size())
        self.active.push_back(active)
        return 0

    cdef int close_block(self) except -1 nogil:
        cdef int bucket
        cdef size_t entry
        for bucket in range(self.front.buckets):
            for entry in range(self.front.entries[bucket].size()):
                self.keep(self.front.streams(bucket, entry), self.front.sizes[bucket],
                          self.front.entries[bucket][entry].active)
        return self.front.reset(&self.rules)


cdef struct Piece:  # one block's groups
    int thread
    size_t first, stop
    int64_t found


@cython.final
cdef class Tabulation(Blockwise):
    """Has a grouper for each thread, and joins their blocks in order."""

    cdef list owners
    cdef vector[void*] groupers
    cdef vector[Piece] pieces
    cdef int64_t[::1] block_start, group_start
    cdef int[::1] active
    cdef StreamGains* streams

    def __cinit__(self, make):
        self.owners = [make() for _ in range(self.threads)]
        for owner in self.owners:
            self.groupers.push_back(<void*><Grouper?>owner)
        self.pieces.resize((<Grouper>self.groupers[0]).cell.blocks)

    cdef int work(self, int stage, int block, int thread) except -1 nogil:
        if stage:
            return self.copy(<Grouper>self.groupers[self.pieces[block].thread], block)
        return self.group(<Grouper>self.groupers[thread], block, thread)

    cdef int group(self, Grouper grouper, int block, int thread) except -1 nogil:
        cdef size_t first = grouper.active.size()
        grouper.found = 0
        grouper.group_block(block)
        grouper.close_block()
        self.pieces[block] = Piece(thread, first, grouper.active.size(), grouper.found)
        return 0

    cdef int copy(self, Grouper grouper, int block) except -1 nogil:
        cdef Piece piece = self.pieces[block]
        cdef size_t i, place = self.block_start[block]
        cdef int64_t start = self.group_start[place], own = grouper.group_start[piece.first]
        for i in range(piece.stop - piece.first):
            self.active[place + i] = grouper.active[piece.first + i]
            if i:
                self.group_start[place + i] = start + grouper.group_start[piece.first + i] - own
        if piece.stop > piece.first:
            memcpy(&self.streams[start], &grouper.streams[own],
                   (grouper.group_start[piece.stop] - own) * sizeof(StreamGains))
        return 0

    cdef tuple run(self):
        """(block_start, group_start, active, streams, groups found up to each block)."""
        cdef int block, blocks = self.pieces.size()
        cdef int64_t streams = 0, total = 0
        cdef Grouper grouper
        with nogil:
            self.share(0, blocks)
        self.block_start = block_start = np.zeros(blocks + 1, np.int64)
        found = np.empty(blocks, np.int64)
        cdef int64_t[::1] found_by = found
        for block in range(blocks):
            self.block_start[block + 1] = (self.block_start[block] + self.pieces[block].stop
                                           - self.pieces[block].first)
            found_by[block] = total = total + self.pieces[block].found
        self.active = active = np.empty(self.block_start[blocks], np.intc)
        self.group_start = group_start = np.zeros(len(active) + 1, np.int64)
        for block in range(blocks):
            grouper = <Grouper>self.groupers[self.pieces[block].thread]
            streams += (grouper.group_start[self.pieces[block].stop]
                        - grouper.group_start[self.pieces[block].first])
            self.group_start[self.block_start[block + 1]] = streams
        if 3.0 * streams * sizeof(StreamGains) > (<Grouper>self.groupers[0]).rules.most_bytes:
            refuse("max_memory_mb")
        members = np.empty(streams, STREAM_DTYPE)
        cdef unsigned char[::1] raw = members.view(np.uint8)
        self.streams = <StreamGains*>&raw[0] if streams else NULL
        with nogil:
            self.share(1, blocks)
        table = block_start, group_start, active, members, found
        for array in table:
            array.setflags(write=False)
        return table


@cython.final
cdef class Merger(Grouper):
    """Prunes a list of groups, given in any order, into one table."""

    cdef const int64_t[::1] order, first_of_block, starts
    cdef const int[::1] masks
    cdef const StreamGains[::1] members
    cdef int64_t pruned  # the list starts with this many groups of a pruned table

    cdef int group_block(self, int block) except -1 nogil:
        cdef int64_t place, group
        cdef int i, count
        for place in range(self.first_of_block[block], self.first_of_block[block + 1]):
            group = self.order[place]
            count = self.starts[group + 1] - self.starts[group]
            self.found += 1
            if group < self.pruned:
                self.front.restore(&self.members[self.starts[group]], count, self.masks[group])
                continue
            for i in range(count):
                self.group[i] = self.members[self.starts[group] + i]
            self.front.add(self.group.data(), count, self.masks[group])
        return 0
