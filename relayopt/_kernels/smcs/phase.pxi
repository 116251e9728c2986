# The rows of one phase of one block: which pairs are semi-orthogonal, and a stack of chosen
# rows with its zero-forcing gains kept up to date.
#
# `correlate` is the paper's test of semi-orthogonality, (1), and `fits` is the test of one more
# row in its Algorithm 1. We add that a stack can be zero-forced, which pairs alone do not show.
#
# Needs: base/linalg, smcs/cell.

# A transmitter can zero-force a stack while each row keeps this share of its power orthogonal
# to the others. It bounds the relative error of a gain by about 1e-8.
cdef double LEAST_ORTHOGONAL_SHARE = 1e-8

cdef enum:
    BY_USER = 2

cdef struct Rules:
    double alpha
    bint modulus
    int prune  # 0 for none, 1 by gain, BY_USER
    bint capped  # phase 2 keeps the paper's cap, even where the BS sends alone
    const double* weights  # one for each user
    double most_bytes


@cython.final
cdef class Phase:
    """`slot` counts the active transmitters. Masks of transmitters here are masks of slots."""

    cdef int active, rows, words, slots, limit, size
    cdef vector[int] sender  # slot -> transmitter
    cdef vector[int] label, user  # row here -> row of the cell, and its user or -1
    cdef vector[double] power  # slot, row
    cdef vector[cplx] unit  # row, antenna; for one slot at a time
    cdef vector[cplx] gram  # slot, row, row; only where the rows are compatible
    cdef vector[uint64_t] usable, compatible  # bitsets; the latter one for each row
    # With V the stacked unit rows, W V has orthogonal rows for a unit lower triangular W.
    cdef vector[int] stack
    cdef vector[cplx] triangle  # slot, level, level: W
    cdef vector[double] stretch  # slot, level: 1 / squared norm of that row of W V
    cdef vector[double] diagonal  # slot, level, level: of (V V^H)^-1, at each height
    cdef vector[cplx] overlap
    cdef vector[int] broken  # by height: the slots that cannot zero-force the stack

    cdef int load(self, Cell cell, int block, int active, const Rules* rules) except -1 nogil:
        cdef int row
        self.label.resize(cell.row_count(active))
        for row in range(cell.row_count(active)):
            self.label[row] = row
        return self.load_labelled(cell, block, active, rules)

    cdef int load_labelled(
        self, Cell cell, int block, int active, const Rules* rules
    ) except -1 nogil:
        """Load just the rows listed in `label`."""
        cdef int sender, slot, row, other, width
        cdef size_t rows = self.label.size()
        cdef double power
        self.sender.clear()
        for sender in range(cell.relays + 1):
            if max(active, 1) >> sender & 1:
                self.sender.push_back(sender)
        self.active, self.rows, self.words = active, rows, rows // 64 + 1
        self.slots, self.size = self.sender.size(), 0
        self.limit = cell.row_limit(active, rules.capped)
        if <double>self.slots * rows * rows * sizeof(cplx) > rules.most_bytes:
            refuse("max_memory_mb")
        self.user.resize(rows)
        self.power.resize(self.slots * rows)
        if self.gram.size() < self.slots * rows * rows:
            self.gram.resize(self.slots * rows * rows)
        self.unit.resize(rows * max(cell.bs_antennas, cell.relay_antennas))
        self.usable.assign(self.words, 0)
        self.compatible.assign(rows * self.words, 0)
        self.stack.resize(self.limit)
        self.triangle.resize(self.slots * self.limit * self.limit)
        self.diagonal.resize(self.slots * self.limit * self.limit)
        self.stretch.resize(self.slots * self.limit)
        self.overlap.resize(self.limit)
        self.broken.assign(self.limit + 1, 0)
        for row in range(self.rows):
            other = self.label[row]
            self.user[row] = other // cell.user_antennas if other < cell.user_rows else -1
        for slot in range(self.slots):
            width = cell.antennas(self.sender[slot])
            for row in range(self.rows):
                power = cell.smc(block, active, self.sender[slot], self.label[row],
                                 &self.unit[row * width])
                spend_work(cell.smc_work())
                self.power[slot * rows + row] = power
                if power > 0:
                    rescale(&self.unit[row * width], width, 1 / sqrt(power))
                    self.usable[row >> 6] |= <uint64_t>1 << (row & 63)
            self.correlate(slot, width, rules)
        for row in range(self.rows):
            for other in range(self.words):
                self.compatible[row * self.words + other] &= self.usable[other]
        return 0

    cdef int correlate(self, int slot, int width, const Rules* rules) except -1 nogil:
        """Fill one slot's Gram matrix, and strike the pairs that are not semi-orthogonal.

        A zero row is orthogonal to everything, so it takes no null.
        """
        cdef int i, j
        cdef size_t rows = self.rows, words = self.words
        cdef cplx* gram = self.gram.data() + slot * rows * rows
        cdef cplx* unit = self.unit.data()
        cdef uint64_t* compatible = self.compatible.data()
        cdef cplx overlap
        cdef uint64_t change
        cdef bint passes
        # The allowance for rounding lets rows that are orthogonal by design pass at alpha 0.
        cdef double threshold = (rules.alpha + 1e-12) * (rules.alpha + 1e-12)
        cdef double imaginary = 1 if rules.modulus else 0
        for i in range(self.rows):
            spend_work(10 * i * width)
            for j in range(i):
                if slot and not has_bit(compatible + i * words, j):
                    continue
                overlap = inner(unit + i * width, unit + j * width, width)
                gram[i * rows + j], gram[j * rows + i] = overlap, overlap.conjugate()
                passes = (overlap.real * overlap.real
                          + imaginary * overlap.imag * overlap.imag <= threshold)
                change = passes ^ (slot > 0)
                compatible[i * words + (j >> 6)] ^= change << (j & 63)
                compatible[j * words + (i >> 6)] ^= change << (i & 63)
        return 0

    cdef inline int spend(self, int64_t rows) except -1 nogil:
        """Count the work of projecting this many rows on the stack."""
        return spend_work(rows * self.slots * (20 + 4 * self.size * self.size))

    cdef inline double strength(self, int slot, int row) noexcept nogil:
        return self.power[slot * self.rows + row]

    cdef inline double orthogonal_share(self, int slot, int row) noexcept nogil:
        """The share of a row's power that is orthogonal to the stack. Fills `overlap`."""
        cdef const cplx* gram = &self.gram[(<size_t>slot * self.rows + row) * self.rows]
        cdef const cplx* triangle = &self.triangle[slot * self.limit * self.limit]
        cdef const double* stretch = &self.stretch[slot * self.limit]
        cdef const int* stack = self.stack.data()
        cdef double share = 1
        cdef cplx overlap
        cdef int i, level
        for level in range(self.size):
            overlap = gram[stack[level]]
            for i in range(level):
                overlap = overlap + triangle[level * self.limit + i].conjugate() * gram[stack[i]]
            share -= abs2(overlap) * stretch[level]
            self.overlap[level] = scaled(overlap, stretch[level])
        return share

    cdef inline double gain_if_added(self, int slot, int row) noexcept nogil:
        """The squared orthogonal component of a row, or 0 if it has none."""
        cdef double share = self.orthogonal_share(slot, row)
        return share * self.strength(slot, row) if share >= LEAST_ORTHOGONAL_SHARE else 0

    cdef int push(self, int row) noexcept nogil:
        """Stack a row that is compatible with the others. Returns the broken slots."""
        cdef int slot, i, level, top = self.size, limit = self.limit
        cdef int broken = self.broken[top]
        cdef double share, stretch
        cdef cplx entry
        cdef cplx* triangle
        cdef double* diagonal
        for slot in range(self.slots):
            if broken >> slot & 1:
                continue
            share = self.orthogonal_share(slot, row)
            if not share >= LEAST_ORTHOGONAL_SHARE:
                broken |= 1 << slot
                continue
            stretch = 1 / share
            triangle = &self.triangle[slot * limit * limit]
            diagonal = &self.diagonal[(slot * limit + top) * limit]
            self.stretch[slot * limit + top] = diagonal[top] = stretch
            for i in range(top):
                entry = -self.overlap[i]
                for level in range(i + 1, top):
                    entry = entry - self.overlap[level] * triangle[level * limit + i]
                triangle[top * limit + i] = entry
                diagonal[i] = diagonal[i - limit] + abs2(entry) * stretch
                if diagonal[i] * LEAST_ORTHOGONAL_SHARE > 1:
                    broken |= 1 << slot
        self.stack[top] = row
        self.size = top + 1
        self.broken[top + 1] = broken
        return broken

    cdef inline void pop(self) noexcept nogil:
        self.size -= 1

    cdef inline bint fits(self, int row) noexcept nogil:
        """Whether there is room for a row, unused and semi-orthogonal to the stack."""
        cdef int level
        for level in range(self.size):
            if not has_bit(&self.compatible[self.stack[level] * self.words], row):
                return False
        return self.size < self.limit

    cdef inline double gain(self, int slot, int level) noexcept nogil:
        """The zero-forcing power gain of a stacked row."""
        return (self.strength(slot, self.stack[level])
                / self.diagonal[(slot * self.limit + self.size - 1) * self.limit + level])

    cdef inline int slot_of(self, int sender) noexcept nogil:
        cdef int slot = 0
        while self.sender[slot] != sender:
            slot += 1
        return slot


cdef inline Stream first_hop(
    Cell cell, Phase first, int row, double gain, const Rules* rules
) noexcept nogil:
    """A direct stream of phase 1, or the first half of a pair."""
    cdef Stream stream
    stream.gain1, stream.gain2, stream.row1, stream.row2 = gain, 0, first.label[row], -1
    stream.user = first.user[row]
    if stream.user >= 0:
        stream.kind, stream.weight = DIRECT_1, rules.weights[stream.user]
    else:
        stream.kind, stream.weight = RELAYED + cell.relay_of(stream.row1), 1
    return stream


cdef inline Stream last_hop(
    Phase second, int slot, int row, double gain, const Rules* rules
) noexcept nogil:
    """A direct stream of phase 2, or the second half of a pair."""
    cdef Stream stream
    stream.gain1, stream.gain2, stream.row1, stream.row2 = 0, gain, -1, second.label[row]
    stream.kind, stream.user = DIRECT_2 + second.sender[slot], second.user[row]
    stream.weight = rules.weights[stream.user]
    return stream
