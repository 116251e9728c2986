# The rows of one phase of one block: which pairs are semi-orthogonal, and a stack of chosen
# rows with its zero-forcing gains kept up to date.
#
# `correlate` is the paper's test of semi-orthogonality, (1), and `fits` is the test of one more
# row in its Algorithm 1. We add that a stack can be zero-forced, which pairs alone do not show.
#
# Lanes run across the rows. A row meets all others when it is first stacked, and a pack of rows is
# projected on a level of the stack when a gain there is first asked for.
#
# Needs: base/lanes, smcs/cell.

# A transmitter can zero-force a stack while each row keeps this share of its power orthogonal
# to the others. It bounds the relative error of a gain by about 1e-8.
cdef double LEAST_ORTHOGONAL_SHARE = 1e-8
cdef double OVERLAP_ROUNDING = 1e-12  # lets rows that are orthogonal by design pass at alpha 0

cdef enum:
    BY_GAIN = 1
    BY_USER = 2

cdef struct GroupRules:
    double alpha
    bint modulus
    int prune  # 0 for none, BY_GAIN or BY_USER
    bint capped  # phase 2 keeps the paper's cap, even where the BS sends alone
    bint pooled  # each phase of a block is a resource of its own
    const double* weights  # one for each user
    double most_bytes


@cython.final
cdef class Phase:
    """`slot` counts the active transmitters. Masks of transmitters here are masks of slots."""

    cdef int active, rows, words, packs, slots, limit, size, widest
    cdef double threshold, imaginary
    cdef vector[int] sender, width  # slot -> transmitter, and its antennas
    cdef vector[int] label, user  # row here -> row of the cell, and its user or -1
    cdef vector[Lanes] power  # slot, row
    cdef vector[ComplexLanes] unit  # slot, pack of rows, antenna
    cdef vector[ComplexLanes] gram  # slot, opened row, row
    cdef vector[char] opened
    cdef vector[uint64_t] usable, compatible  # bitsets; the latter one for each opened row
    cdef vector[Lanes] shares  # slot, height, row: of its power, orthogonal to the stack
    cdef vector[int] projected  # slot, pack: the height up to which `shares` hold
    cdef vector[pair[double, int]] ranked  # slot, place: (minus its most power, pack)
    # With V the stacked unit rows, W V has orthogonal rows for a unit lower triangular W.
    cdef vector[int] stack
    cdef vector[cplx] triangle  # slot, level, level: W
    cdef vector[double] stretch  # slot, level: 1 / squared norm of that row of W V
    cdef vector[double] diagonal  # slot, level, level: of (V V^H)^-1, at each height
    cdef vector[cplx] overlap
    cdef vector[int] broken  # by height: the slots that cannot zero-force the stack

    cdef int load(
        self, CombinedCell cell, int block, int active, const GroupRules* rules
    ) except -1 nogil:
        cdef int row
        self.label.resize(cell.row_count(active))
        for row in range(cell.row_count(active)):
            self.label[row] = row
        return self.load_labelled(cell, block, active, rules)

    cdef int load_labelled(
        self, CombinedCell cell, int block, int active, const GroupRules* rules
    ) except -1 nogil:
        """Load just the rows listed in `label`."""
        cdef int sender, row
        cdef size_t rows = self.label.size(), packs = (rows + WIDTH - 1) // WIDTH
        self.sender.clear()
        self.width.clear()
        for sender in range(cell.relays + 1):
            if max(active, 1) >> sender & 1:
                self.sender.push_back(sender)
                self.width.push_back(cell.antennas(sender))
        self.active, self.rows, self.words, self.packs = active, rows, rows // 64 + 1, packs
        self.slots, self.size = self.sender.size(), 0
        self.limit = cell.row_limit(active, rules.capped)
        if rules.pooled and not rules.capped and active and not active & 1:  # relays alone
            self.limit = cell.relay_antennas
        self.widest = cell.widest()
        self.threshold = (rules.alpha + OVERLAP_ROUNDING) * (rules.alpha + OVERLAP_ROUNDING)
        self.imaginary = 1 if rules.modulus else 0
        if <double>self.slots * rows * rows * sizeof(cplx) > rules.most_bytes:
            refuse("max_memory_mb")
        if self.gram.size() < self.slots * rows * packs:
            self.gram.resize(self.slots * rows * packs)
        self.user.resize(rows)
        self.power.resize(max(self.power.size(), self.slots * packs))
        self.unit.resize(max(self.unit.size(), self.slots * packs * self.widest))
        self.shares.resize(max(self.shares.size(), self.slots * (self.limit + 1) * packs))
        self.projected.assign(self.slots * packs, 0)
        self.ranked.resize(self.slots * packs)
        self.opened.assign(rows, False)
        self.usable.assign(self.words, 0)
        self.compatible.resize(rows * self.words)
        self.stack.resize(self.limit)
        self.triangle.resize(max(self.triangle.size(),
                                 <size_t>self.slots * self.limit * self.limit))
        self.diagonal.resize(self.triangle.size())
        self.stretch.resize(self.slots * self.limit)
        self.overlap.resize(self.widest)
        self.broken.assign(self.limit + 1, 0)
        for row in range(self.rows):
            sender = self.label[row]
            self.user[row] = sender // cell.user_antennas if sender < cell.user_rows else -1
        return vectorised(fill_phase, <void*>self, <void*>cell, block)

    cdef inline int fill(self, CombinedCell cell, int block) except -1 nogil:
        cdef int slot, pack, lane, i, width
        cdef ComplexLanes* unit
        cdef Lanes* power
        for slot in range(self.slots):
            width = self.width[slot]
            for pack in range(self.packs):
                spend_work(WIDTH * cell.smc_work())
                unit = &self.unit[(<size_t>slot * self.packs + pack) * self.widest]
                power = &self.power[slot * self.packs + pack]
                power[0] = spread(0)
                for lane in range(min(<int>WIDTH, self.rows - pack * WIDTH)):
                    doubles(power)[lane] = cell.smc(block, self.active, self.sender[slot],
                                                    self.label[pack * WIDTH + lane],
                                                    self.overlap.data())
                    for i in range(width):
                        set_lane(unit + i, lane, self.overlap[i])
                rescale_each(unit, width,
                             where(power[0] > 0.0, spread(1) / roots(power[0]), spread(0)))
                self.usable[pack >> 3] |= <uint64_t>bits_of(power[0] > 0.0) << (pack & 7) * WIDTH
                self.shares[<size_t>slot * (self.limit + 1) * self.packs + pack] = spread(1)
                self.ranked[slot * self.packs + pack] = pair[double, int](-largest(power[0]), pack)
            sort_few(self.ranked.data() + slot * self.packs, self.packs)
        return 0

    cdef inline void open(self, int row) noexcept nogil:
        if not self.opened[row]:
            vectorised_plainly(correlate_row, <void*>self, row)

    cdef inline bint is_lonely(self, int row) noexcept nogil:
        cdef uint64_t others = 0
        cdef int word
        self.open(row)
        for word in range(self.words):
            others |= self.compatible[<size_t>row * self.words + word]
        return not others

    cdef inline int correlate(self, int row) noexcept nogil:
        """Fill a row's Gram entries, and strike the rows that are not semi-orthogonal to it.

        A zero row is orthogonal to everything, so it takes no null.
        """
        cdef int slot, pack, i
        cdef uint64_t* compatible = &self.compatible[<size_t>row * self.words]
        cdef ComplexLanes* unit
        cdef ComplexLanes* own
        cdef ComplexLanes overlap
        cdef Mask passes
        self.opened[row] = True
        for i in range(self.words):
            compatible[i] = 0
        for pack in range(self.packs):
            passes = mask_of(ALL_LANES)
            for slot in range(self.slots):
                unit = &self.unit[(<size_t>slot * self.packs + pack) * self.widest]
                own = &self.unit[(<size_t>slot * self.packs + (row >> 3)) * self.widest]
                overlap = (inners_with(unit, own, row & 7, 4) if self.width[slot] == 4
                           else inners_with(unit, own, row & 7, self.width[slot]))
                self.gram[(<size_t>slot * self.rows + row) * self.packs + pack] = overlap
                passes = passes & (overlap.real * overlap.real
                                   + overlap.imag * self.imaginary * overlap.imag <= self.threshold)
                if slot and not bits_of(passes):  # no row of this pack will join this one
                    break
            compatible[pack >> 3] |= <uint64_t>bits_of(passes) << (pack & 7) * WIDTH
        for i in range(self.words):
            compatible[i] &= self.usable[i]
        compatible[row >> 6] &= ~(<uint64_t>1 << (row & 63))
        return 0

    cdef inline ComplexLanes* gram_of(self, int slot, int level) noexcept nogil:
        return &self.gram[(<size_t>slot * self.rows + self.stack[level]) * self.packs]

    cdef inline Lanes* shares_at(self, int slot, int height) noexcept nogil:
        return &self.shares[(<size_t>slot * (self.limit + 1) + height) * self.packs]

    cdef inline int project(self, int slot, int pack) noexcept nogil:
        """Bring a pack's `shares` up to the top of the stack."""
        cdef const cplx* triangle = &self.triangle[slot * self.limit * self.limit]
        cdef int level, i, packs = self.packs
        cdef Lanes* shares
        cdef ComplexLanes overlap
        for level in range(self.projected[slot * packs + pack], self.size):
            shares, overlap = self.shares_at(slot, level) + pack, self.gram_of(slot, level)[pack]
            for i in range(level):
                overlap = overlap + times_conjugate(
                    self.gram_of(slot, i)[pack], spread_complex(triangle[level * self.limit + i])
                )
            shares[packs] = shares[0] - squares(overlap) * self.stretch[slot * self.limit + level]
            self.projected[slot * packs + pack] = level + 1
        return 0

    cdef inline int best_row(
        self, int slot, const uint64_t* allowed, int stop, double* score
    ) noexcept nogil:
        """The first allowed row before `stop` with the most `gain_if_added`, or -1.

        No row gains more than its power, so the strongest packs come first and end the search.
        """
        cdef int place, pack, first, row = -1
        cdef int64_t bits
        cdef double top
        cdef Lanes gain, share
        score[0] = 0
        for place in range(slot * self.packs, (slot + 1) * self.packs):
            if -self.ranked[place].first < score[0]:
                break
            pack = self.ranked[place].second
            bits = allowed[pack >> 3] >> (pack & 7) * WIDTH & (
                ALL_LANES >> min(max(pack * WIDTH + WIDTH - stop, 0), <int>WIDTH)
            )
            if not bits:
                continue
            self.project(slot, pack)
            share = self.shares_at(slot, self.size)[pack]
            gain = where(mask_of(bits) & (share >= LEAST_ORTHOGONAL_SHARE),
                         share * self.power[slot * self.packs + pack], spread(0))
            top = largest(gain)
            first = pack * WIDTH + lowest_bit(bits_of(gain >= top))
            if top > score[0] or top == score[0] and first < row:
                score[0], row = top, first
        return row

    cdef inline int spend(self, int64_t rows) except -1 nogil:
        """Count the work of projecting this many rows on the stack."""
        return spend_work(rows * self.slots * (20 + 4 * self.size * self.size + self.widest))

    cdef inline double strength(self, int slot, int row) noexcept nogil:
        return doubles(&self.power[slot * self.packs])[row]

    cdef inline double orthogonal_share(self, int slot, int row) noexcept nogil:
        """The share of a row's power that is orthogonal to the stack. Fills `overlap`."""
        cdef const cplx* triangle = &self.triangle[slot * self.limit * self.limit]
        cdef const double* stretch = &self.stretch[slot * self.limit]
        cdef double share = 1
        cdef cplx overlap
        cdef int i, level
        for level in range(self.size):
            overlap = in_lane(self.gram_of(slot, level) + (row >> 3), row & 7)
            for i in range(level):
                overlap = overlap + (triangle[level * self.limit + i].conjugate()
                                     * in_lane(self.gram_of(slot, i) + (row >> 3), row & 7))
            share -= abs2(overlap) * stretch[level]
            self.overlap[level] = scaled(overlap, stretch[level])
        return share

    cdef inline double gain_if_added(self, int slot, int row) noexcept nogil:
        """The squared orthogonal component of a row, or 0 if it has none."""
        if self.projected[slot * self.packs + (row >> 3)] < self.size:
            vectorised_plainly(project_rows, <void*>self, slot, row >> 3)
        return self.projected_gain(slot, row)

    cdef inline double projected_gain(self, int slot, int row) noexcept nogil:
        cdef double share = doubles(self.shares_at(slot, self.size))[row]
        return share * self.strength(slot, row) if share >= LEAST_ORTHOGONAL_SHARE else 0

    cdef int push(self, int row) noexcept nogil:
        """Stack a row that is compatible with the others. Returns the broken slots."""
        cdef int slot, i, level, top = self.size, limit = self.limit
        cdef int broken = self.broken[top]
        cdef double share, stretch
        cdef cplx entry
        cdef cplx* triangle
        cdef double* diagonal
        cdef int* projected = self.projected.data()
        self.open(row)
        for i in range(self.slots * self.packs):
            projected[i] = min(projected[i], top)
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


cdef int fill_phase(void* phase, void* cell, int block) except -1 nogil:
    return (<Phase>phase).fill(<CombinedCell>cell, block)


cdef int correlate_row(void* phase, int row) noexcept nogil:
    return (<Phase>phase).correlate(row)


cdef int project_rows(void* phase, int slot, int pack) noexcept nogil:
    return (<Phase>phase).project(slot, pack)


cdef inline StreamGains first_hop(
    CombinedCell cell, Phase first, int row, double gain, const GroupRules* rules
) noexcept nogil:
    """A direct stream of phase 1, or the first half of a pair."""
    cdef StreamGains stream
    stream.gain1, stream.gain2, stream.row1, stream.row2 = gain, 0, first.label[row], -1
    stream.user = first.user[row]
    if stream.user >= 0:
        stream.kind, stream.weight = DIRECT_1, rules.weights[stream.user]
    else:
        stream.kind, stream.weight = RELAYED + cell.relay_of(stream.row1), 1
    return stream


cdef inline StreamGains last_hop(
    Phase second, int slot, int row, double gain, const GroupRules* rules
) noexcept nogil:
    """A direct stream of phase 2, or the second half of a pair."""
    cdef StreamGains stream
    stream.gain1, stream.gain2, stream.row1, stream.row2 = 0, gain, -1, second.label[row]
    stream.kind, stream.user = DIRECT_2 + second.sender[slot], second.user[row]
    stream.weight = rules.weights[stream.user]
    return stream
