# What every grouping kernel starts from, and the flat table of groups that it fills.
#
# Needs: grouping/pruning, smcs/cell, smcs/phase.

cdef struct Member:
    int row1
    int row2
    int slot  # of the transmitter in phase 2; -1 for a direct stream of phase 1


cdef class Grouper:
    cdef Cell cell
    cdef Rules rules
    cdef const double[::1] weights
    cdef Phase first, second
    cdef Front front
    cdef vector[Stream] group  # the group being put together
    cdef int64_t found
    cdef vector[int64_t] block_start, group_start, found_so_far
    cdef vector[int] active
    cdef vector[Stream] streams

    def __init__(
        self, Cell cell not None, double alpha, bint modulus, int prune, bint capped,
        const double[::1] weights not None, double most_bytes,
    ):
        if weights.shape[0] != cell.users:
            raise ValueError("one weight for each user is needed")
        self.cell, self.weights = cell, weights
        self.rules = Rules(alpha, modulus, prune, capped, &weights[0], most_bytes)
        self.first, self.second, self.front = Phase(), Phase(), Front()
        self.front.reset(&self.rules)
        self.group.resize(2 * cell.bs_antennas)
        self.block_start.push_back(0)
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

    cdef int keep(self, const Stream* streams, int count, int active) except -1 nogil:
        cdef int i
        if 3.0 * (self.streams.size() + count) * sizeof(Stream) > self.rules.most_bytes:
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
        self.block_start.push_back(self.active.size())
        self.found_so_far.push_back(self.found)
        return self.front.reset(&self.rules)

    cdef tuple run(self):
        """(block_start, group_start, active, streams, groups found up to each block)."""
        cdef int block
        with nogil:
            for block in range(self.cell.blocks):
                self.group_block(block)
                self.close_block()
        return (
            copy_to_array(self.block_start.data(), self.block_start.size(), np.int64),
            copy_to_array(self.group_start.data(), self.group_start.size(), np.int64),
            copy_to_array(self.active.data(), self.active.size(), np.intc),
            copy_to_array(self.streams.data(), self.streams.size(), STREAM_DTYPE),
            copy_to_array(self.found_so_far.data(), self.found_so_far.size(), np.int64),
        )


@cython.final
cdef class Merger(Grouper):
    """Prunes a list of groups, given in any order, into one table."""

    cdef const int64_t[::1] order, first_of_block, starts
    cdef const int[::1] masks
    cdef const Stream[::1] members

    cdef int group_block(self, int block) except -1 nogil:
        cdef int64_t place, group
        cdef int i, count
        for place in range(self.first_of_block[block], self.first_of_block[block + 1]):
            group = self.order[place]
            count = self.starts[group + 1] - self.starts[group]
            for i in range(count):
                self.group[i] = self.members[self.starts[group] + i]
            self.front.add(self.group.data(), count, self.masks[group])
            self.found += 1
        return 0
