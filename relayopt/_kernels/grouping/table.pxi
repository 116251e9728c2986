# What every grouping kernel starts from, and the flat table of groups that it fills.
#
# Needs: base/team, grouping/pruning, smcs/cell, smcs/phase.

cdef struct Member:
    int row1
    int row2
    int slot  # of the transmitter in phase 2; -1 for a direct stream of phase 1


TableArrays = namedtuple("TableArrays", "resource_start group_start active streams found_by")


cdef class BlockGrouper:
    """Makes the groups of one block after another, and keeps those that pruning leaves."""

    cdef CombinedCell cell
    cdef GroupRules rules
    cdef const double[::1] weights
    cdef Phase first, second
    cdef Front front
    cdef Front first_halves, second_halves  # the parts of groups that lie in one phase
    cdef vector[StreamGains] group  # the group being put together
    cdef int64_t found
    cdef vector[int64_t] group_start
    cdef vector[int] active
    cdef vector[StreamGains] streams

    def __init__(self, rules):
        self.cell, self.weights = rules.cell, rules.weights
        if self.weights.shape[0] != self.cell.users:
            raise ValueError("one weight for each user is needed")
        self.rules = GroupRules(rules.alpha, rules.modulus, rules.prune, rules.capped, rules.pooled,
                                &self.weights[0], rules.most_bytes)
        self.first, self.second = Phase(), Phase()
        self.front, self.first_halves, self.second_halves = Front(), Front(), Front()
        self.reset_fronts()
        self.group.resize(2 * self.cell.widest())
        self.group_start.push_back(0)

    cdef int reset_fronts(self) except -1 nogil:
        self.first_halves.reset(&self.rules)
        self.second_halves.reset(&self.rules)
        return self.front.reset(&self.rules)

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
        cdef double held = (self.streams.size() + count) * sizeof(StreamGains)
        if GROWING_VECTOR * held > self.rules.most_bytes:
            refuse("max_memory_mb")
        for i in range(count):
            self.streams.push_back(streams[i])
        self.group_start.push_back(self.streams.size())
        self.active.push_back(active)
        return 0

    cdef int keep_all(self, Front front) except -1 nogil:
        cdef int bucket
        cdef size_t entry
        for bucket in range(front.buckets):
            for entry in range(front.entries[bucket].size() if front.sizes[bucket] else 0):
                self.keep(front.streams(bucket, entry), front.sizes[bucket],
                          front.entries[bucket][entry].active)
        return 0

    cdef int split_by_phase(self) except -1 nogil:
        """With relays that pool, each group's two phases become separate choices."""
        cdef int bucket
        cdef size_t entry
        for bucket in range(self.front.buckets):
            for entry in range(self.front.entries[bucket].size()):
                self.split(self.front.streams(bucket, entry), self.front.sizes[bucket],
                           self.front.entries[bucket][entry].active)
        return 0

    cdef int split(self, const StreamGains* streams, int count, int active) except -1 nogil:
        cdef int i, size = 0
        for i in range(count):
            if streams[i].row1 >= 0:
                self.group[size] = streams[i]
                self.group[size].row2, self.group[size].gain2 = -1, 0
                if streams[i].kind >= RELAYED:
                    self.group[size].user, self.group[size].weight = NO_USER, 1
                size += 1
        self.first_halves.add(self.group.data(), size, 1)
        size = 0
        for i in range(count):
            if streams[i].row2 >= 0:
                self.group[size] = streams[i]
                self.group[size].row1, self.group[size].gain1 = -1, 0
                size += 1
        return self.second_halves.add(self.group.data(), size, active)


cdef struct Piece:  # one resource's groups
    int thread
    size_t first, stop


@cython.final
cdef class Tabulation(Blockwise):
    """Has a grouper for each thread, and joins their blocks in order."""

    cdef list owners
    cdef vector[void*] groupers
    cdef vector[Piece] pieces
    cdef vector[int64_t] found  # by block
    cdef int64_t[::1] resource_start, group_start
    cdef int[::1] active
    cdef StreamGains* streams

    def __cinit__(self, make):
        self.owners = [make() for _ in range(self.threads)]
        for owner in self.owners:
            self.groupers.push_back(<void*><BlockGrouper?>owner)
        cdef BlockGrouper grouper = self.owners[0]
        self.found.resize(grouper.cell.blocks)
        self.pieces.resize(grouper.cell.blocks * (1 + grouper.rules.pooled))

    cdef int work(self, int stage, int item, int thread) except -1 nogil:
        """Stage 0 groups a block, and stage 1 copies a resource into the table."""
        if stage:
            return self.copy(<BlockGrouper>self.groupers[self.pieces[item].thread], item)
        return self.group(<BlockGrouper>self.groupers[thread], item, thread)

    cdef int group(self, BlockGrouper grouper, int block, int thread) except -1 nogil:
        cdef size_t first = grouper.active.size()
        grouper.found = 0
        grouper.group_block(block)
        self.found[block] = grouper.found
        if grouper.rules.pooled:
            grouper.split_by_phase()
            grouper.keep_all(grouper.first_halves)
            self.pieces[2 * block] = Piece(thread, first, grouper.active.size())
            first = grouper.active.size()
            grouper.keep_all(grouper.second_halves)
            self.pieces[2 * block + 1] = Piece(thread, first, grouper.active.size())
        else:
            grouper.keep_all(grouper.front)
            self.pieces[block] = Piece(thread, first, grouper.active.size())
        return grouper.reset_fronts()

    cdef int copy(self, BlockGrouper grouper, int resource) except -1 nogil:
        cdef Piece piece = self.pieces[resource]
        cdef size_t i, place = self.resource_start[resource]
        cdef int64_t start = self.group_start[place], own = grouper.group_start[piece.first]
        for i in range(piece.stop - piece.first):
            self.active[place + i] = grouper.active[piece.first + i]
            if i:
                self.group_start[place + i] = start + grouper.group_start[piece.first + i] - own
        if piece.stop > piece.first:
            memcpy(&self.streams[start], &grouper.streams[own],
                   (grouper.group_start[piece.stop] - own) * sizeof(StreamGains))
        return 0

    cdef object run(self):
        """The table, as `TableArrays`."""
        cdef int block, resource, resources = self.pieces.size(), blocks = self.found.size()
        cdef int64_t streams = 0, total = 0
        cdef BlockGrouper grouper
        cdef Piece piece
        with nogil:
            self.share(0, blocks)
        found = np.empty(blocks, np.int64)
        cdef int64_t[::1] found_by = found
        for block in range(blocks):
            found_by[block] = total = total + self.found[block]
        self.resource_start = resource_start = np.zeros(resources + 1, np.int64)
        for resource in range(resources):
            piece = self.pieces[resource]
            self.resource_start[resource + 1] = (self.resource_start[resource] + piece.stop
                                                 - piece.first)
        self.active = active = np.empty(self.resource_start[resources], np.intc)
        self.group_start = group_start = np.zeros(len(active) + 1, np.int64)
        for resource in range(resources):
            piece = self.pieces[resource]
            grouper = <BlockGrouper>self.groupers[piece.thread]
            streams += grouper.group_start[piece.stop] - grouper.group_start[piece.first]
            self.group_start[self.resource_start[resource + 1]] = streams
        if GROWING_VECTOR * streams * sizeof(StreamGains) > grouper.rules.most_bytes:
            refuse("max_memory_mb")
        members = np.empty(streams, STREAM_DTYPE)
        cdef unsigned char[::1] raw = members.view(np.uint8)
        self.streams = <StreamGains*>&raw[0] if streams else NULL
        with nogil:
            self.share(1, resources)
        table = TableArrays(resource_start, group_start, active, members, found)
        for array in table:
            array.setflags(write=False)
        return table


@cython.final
cdef class Listed(BlockGrouper):
    """Prunes a list of checked groups, given in any order."""

    cdef const int64_t[::1] order, first_of_block, starts
    cdef const int[::1] masks
    cdef const StreamGains[::1] members

    cdef int group_block(self, int block) except -1 nogil:
        cdef int64_t place, group
        cdef int i, count
        for place in range(self.first_of_block[block], self.first_of_block[block + 1]):
            group = self.order[place]
            count = self.starts[group + 1] - self.starts[group]
            self.found += 1
            for i in range(count):
                self.group[i] = self.members[self.starts[group] + i]
            self.front.add(self.group.data(), count, self.masks[group])
        return 0
