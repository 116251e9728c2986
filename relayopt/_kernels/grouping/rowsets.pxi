# A memo of the sets of rows that OCGA meets in one phase. Each set is factorised once, and
# remembers its gains and the best row to add next.
#
# Rows compete by the transmitter that would deliver their stream. In phase 1 that is
# the BS for the users' rows, and each relay for its own. Phase 2 counts its active transmitters.
#
# Needs: smcs/cell, smcs/phase.

cdef struct RowSet:
    uint64_t key
    int size
    int broken

cdef struct Step:
    double score  # the squared orthogonal component; 0 if the transmitter has no row left
    int row
    int target  # the set that the step leads to, or -1 until that is needed


@cython.final
cdef class RowSets:
    """The sets of rows met so far in one phase, numbered in order of first sight."""

    cdef Phase phase
    cdef Index index
    cdef int transmitters, count, limit, user_rows
    cdef vector[int] transmitter_of  # by row; phase 1 only
    cdef vector[RowSet] sets
    cdef vector[int] rows  # set, level
    cdef vector[uint64_t] bits  # set, (members, rows that fit), word
    cdef vector[double] gains  # set, slot, level
    cdef vector[Step] steps  # set, transmitter
    cdef vector[int] singles  # row -> the set of just that row, or -1
    cdef double most_bytes

    def __cinit__(self, Phase phase, double most_bytes):
        self.phase, self.index, self.most_bytes = phase, Index(), most_bytes

    cdef int reset(self, CombinedCell cell) except -1 nogil:
        """Start on a freshly loaded phase. Set 0 is the empty one."""
        cdef int row, word, words = self.phase.words
        self.transmitters = self.phase.slots if self.phase.active else cell.relays + 1
        self.limit, self.count, self.user_rows = self.phase.limit, 1, cell.user_rows
        self.transmitter_of.assign(self.phase.rows, 0)
        self.singles.assign(self.phase.rows, -1)
        for row in range(cell.user_rows, self.phase.rows):
            self.transmitter_of[row] = 1 + cell.relay_of(row)
        self.index.clear()
        self.index.number(0)
        self.reserve(max(self.sets.size(), <size_t>64))
        self.sets[0] = RowSet(0, 0, 0)
        for word in range(words):
            self.bits[word], self.bits[words + word] = 0, self.phase.usable[word]
        return 0

    cdef int reserve(self, size_t sets) except -1 nogil:
        cdef size_t gains = self.phase.slots * self.limit
        cdef size_t entries = gains + self.transmitters + self.phase.words + self.limit
        if 16.0 * sets * entries > self.most_bytes:
            refuse("max_memory_mb")
        self.sets.resize(sets)
        self.rows.resize(max(self.rows.size(), sets * self.limit))
        self.bits.resize(max(self.bits.size(), sets * 2 * self.phase.words))
        self.gains.resize(max(self.gains.size(), sets * gains))
        self.steps.resize(max(self.steps.size(), sets * self.transmitters))
        return 0

    cdef inline int single(self, int row) except -1 nogil:
        if self.singles[row] < 0:
            self.singles[row] = self.extended(0, row)
        return self.singles[row]

    cdef inline int follow(self, int source, int transmitter) except -1 nogil:
        cdef int place = source * self.transmitters + transmitter, target = self.steps[place].target
        if target < 0:
            target = self.extended(source, self.steps[place].row)
            self.steps[place].target = target
        return target

    cdef int extended(self, int source, int row) except -1 nogil:
        """The set `source` with one more row."""
        cdef int word, target, words = self.phase.words
        cdef uint64_t key = self.sets[source].key ^ mix(1, row), probe = key
        self.phase.open(row)
        if self.count == <int>self.sets.size():
            self.reserve(2 * self.count)
        cdef uint64_t* old = &self.bits[source * 2 * words]
        cdef uint64_t* new = &self.bits[self.count * 2 * words]
        for word in range(words):
            new[word] = old[word]
            new[words + word] = old[words + word] & self.phase.compatible[row * words + word]
        flip_bit(new, row)
        while True:
            target = self.index.number(probe)
            if target == self.count:
                break
            if memcmp(&self.bits[target * 2 * words], new, words * sizeof(uint64_t)) == 0:
                return target
            probe = mix(probe, 0)
        self.count += 1
        self.sets[target].key = key
        self.factorise(source, row, target)
        self.rank_rows(target)
        self.phase.spend(self.phase.rows + self.phase.size)
        return target

    cdef void factorise(self, int source, int row, int target) noexcept nogil:
        cdef int level, slot, shared = 0, size = self.sets[source].size + 1
        cdef int* rows = &self.rows[target * self.limit]
        cdef double* gains = &self.gains[target * self.phase.slots * self.limit]
        for level in range(size - 1):
            rows[level] = self.rows[source * self.limit + level]
        rows[size - 1] = row
        for level in range(size, self.limit):
            rows[level] = -1
        while shared < min(size, self.phase.size) and self.phase.stack[shared] == rows[shared]:
            shared += 1
        self.phase.size = shared
        for level in range(shared, size):
            self.phase.push(rows[level])
        self.sets[target].size, self.sets[target].broken = size, self.phase.broken[size]
        for slot in range(self.phase.slots):
            if not self.phase.broken[size] >> slot & 1:
                for level in range(size):
                    gains[slot * self.limit + level] = self.phase.gain(slot, level)

    cdef void rank_rows(self, int target) noexcept nogil:
        """Find each transmitter's best next row, for the set that is on the phase's stack."""
        vectorised_plainly(rank_set, <void*>self, target)

    cdef inline int rank(self, int target) noexcept nogil:
        cdef int transmitter, slot, row, words = self.phase.words
        cdef Step* steps = &self.steps[target * self.transmitters]
        cdef const uint64_t* allowed = &self.bits[(target * 2 + 1) * words]
        cdef uint64_t left = 0
        cdef double score
        for transmitter in range(self.transmitters):
            steps[transmitter] = Step(0, -1, -1)
        for row in range(words):
            left |= allowed[row]
        if self.phase.size == self.limit or not left:
            return 0
        for slot in range(self.phase.slots):
            if not self.sets[target].broken >> slot & 1:
                steps[slot].row = self.phase.best_row(slot, allowed, self.user_rows,
                                                      &steps[slot].score)
        for row in range(self.user_rows, 0 if self.sets[target].broken else self.phase.rows):
            if not has_bit(allowed, row):
                continue
            self.phase.project(0, row >> 3)
            score = self.phase.projected_gain(0, row)
            if score > steps[self.transmitter_of[row]].score:
                steps[self.transmitter_of[row]] = Step(score, row, -1)
        return 0

    cdef inline double gain(self, int source, int slot, int row) noexcept nogil:
        cdef const int* rows = &self.rows[source * self.limit]
        cdef int i, level = 0
        if self.limit == 4:  # a search would branch unpredictably
            for i in range(1, 4):
                level += i * (rows[i] == row)
        else:
            while rows[level] != row:
                level += 1
        return self.gains[(source * self.phase.slots + slot) * self.limit + level]

    cdef int careful_step(
        self, int source, int transmitter, int carriers, Step* best
    ) except -1 nogil:
        """A transmitter's best row among those that leave every carrier able to zero-force."""
        cdef int row, target, slot = transmitter if self.phase.active else 0
        best[0] = Step(0, -1, -1)
        if self.sets[source].size == self.limit:
            return 0
        for row in range(self.phase.rows):
            if (slot + self.transmitter_of[row] == transmitter
                    and has_bit(&self.bits[(source * 2 + 1) * self.phase.words], row)):
                target = self.extended(source, row)
                if (not self.sets[target].broken & (carriers | 1 << slot)
                        and self.gain(target, slot, row) > best.score):
                    best[0] = Step(self.gain(target, slot, row), row, target)
        return 0


cdef int rank_set(void* sets, int target) noexcept nogil:
    return (<RowSets>sets).rank(target)
