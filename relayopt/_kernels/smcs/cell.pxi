# One channel sample with all its receive matrices.
#
# A set of active transmitters is a bit mask: bit 0 is the BS, bit 1 + m is relay m. The mask 0
# stands for phase 1. Row k N_U + i is row i of user k; in phase 1 the relays' rows follow.
#
# `row_limit` is the count of streams behind the paper's (6).
#
# Needs: base/linalg, base/team, smcs/beamforming.

cdef inline double combined(
    const cplx* combiner, const cplx* channel, int receive, int send, cplx* out
) noexcept nogil:
    row_times(combiner, channel, receive, send, out)
    cdef double power = norm2(out, send), whole = norm2(channel, receive * send)
    if whole < ZERO_LINK2 or power <= ZERO_ROW2 * whole:
        memset(<void*>out, 0, send * sizeof(cplx))
        return 0
    return power


@cython.final
cdef class CombinedCell:
    """The channels of a sample, with a combiner for each row of each receiver."""

    cdef readonly int blocks, users, relays, bs_antennas, relay_antennas, user_antennas
    cdef int user_rows, active_sets
    cdef const cplx[:, :, :, ::1] bs_ue
    cdef const cplx[:, :, :, ::1] bs_relay
    cdef const cplx[:, :, :, :, ::1] relay_ue
    cdef cplx[:, :, :, ::1] user_combiners  # block, mask - 1, row, antenna
    cdef cplx[:, :, ::1] relay_combiners  # block, row, antenna
    cdef tuple arguments

    def __cinit__(self, bs_ue, bs_relay, relay_ue, int relay_antennas, CombinedCell wider=None):
        """A `wider` cell, whose first blocks are these, lends its receive matrices."""
        self.arguments = (bs_ue, bs_relay, relay_ue, relay_antennas)
        self.bs_ue, self.bs_relay, self.relay_ue = bs_ue, bs_relay, relay_ue
        self.blocks, self.users, self.user_antennas, self.bs_antennas = bs_ue.shape
        self.relays, self.relay_antennas = bs_relay.shape[1], relay_antennas
        self.user_rows = self.users * self.user_antennas
        self.active_sets = (2 << self.relays) - 1
        if wider is not None:
            self.user_combiners = wider.user_combiners[:self.blocks]
            self.relay_combiners = wider.relay_combiners[:self.blocks]
            return
        self.user_combiners = np.empty(
            (self.blocks, self.active_sets, self.user_rows, self.user_antennas), complex
        )
        self.relay_combiners = np.empty(
            (self.blocks, self.relays * relay_antennas, relay_antennas), complex
        )
        cdef Beamforming job = Beamforming(self)
        with nogil:
            job.share(0, job.batches.size())

    def __reduce__(self):
        return CombinedCell, self.arguments

    cdef inline int antennas(self, int sender) noexcept nogil:
        return self.relay_antennas if sender else self.bs_antennas

    cdef inline int row_count(self, int active) noexcept nogil:
        return self.user_rows + (0 if active else self.relays * self.relay_antennas)

    cdef inline int row_limit(self, int active, bint capped) noexcept nogil:
        """The most rows of a phase. `capped` is the paper's rule for a cell that has a relay.

        Relays with more antennas than the BS gain nothing while the BS sends each first hop.
        """
        if active > 1 or active and capped and self.relays:
            return min(self.bs_antennas, self.relay_antennas)
        return self.bs_antennas

    cdef inline int widest(self) noexcept nogil:
        return max(self.bs_antennas, self.relay_antennas if self.relays else 0)

    cdef inline int first_row_of(self, int relay) noexcept nogil:
        return self.user_rows + relay * self.relay_antennas

    cdef inline int relay_of(self, int row) noexcept nogil:
        return (row - self.user_rows) // self.relay_antennas

    cdef inline const cplx* link(self, int block, int sender, int user) noexcept nogil:
        if sender:
            return &self.relay_ue[block, sender - 1, user, 0, 0]
        return &self.bs_ue[block, user, 0, 0]

    cdef inline const cplx* combiner(self, int block, int active, int row) noexcept nogil:
        if row >= self.user_rows:
            return &self.relay_combiners[block, row - self.user_rows, 0]
        return &self.user_combiners[block, max(active, 1) - 1, row, 0]

    cdef inline double smc(
        self, int block, int active, int sender, int row, cplx* out
    ) noexcept nogil:
        """Write r H and return its squared norm. A numerically zero row becomes exactly zero."""
        cdef int receive = self.user_antennas, send = self.antennas(sender)
        cdef const cplx* channel
        if row >= self.user_rows:
            receive, channel = self.relay_antennas, &self.bs_relay[block, self.relay_of(row), 0, 0]
        else:
            channel = self.link(block, sender, row // receive)
        if receive == 2 and send == 4:  # constant sizes let the compiler unroll
            return combined(self.combiner(block, active, row), channel, 2, 4, out)
        return combined(self.combiner(block, active, row), channel, receive, send, out)

    cdef inline int64_t smc_work(self) noexcept nogil:
        return 10 * (max(self.user_antennas, self.relay_antennas)
                     * max(self.bs_antennas, self.relay_antennas))

    cdef int require(self, int block, int active) except -1:
        if not (0 <= block < self.blocks and 0 <= active <= self.active_sets):
            raise IndexError("no such block or active set")
        return 0

    def smcs(self, int block, int active, int sender):
        """Every row of a phase as `sender` sees it: (rows, its antennas)."""
        self.require(block, active)
        if not 0 <= sender <= (self.relays if active else 0):
            raise IndexError("no such transmitter")
        result = np.empty((self.row_count(active), self.antennas(sender)), complex)
        cdef cplx[:, ::1] out = result
        cdef int row
        for row in range(out.shape[0]):
            self.smc(block, active, sender, row, &out[row, 0])
            spend_work(self.smc_work())
        return result

    def receive_row(self, int block, int active, int row):
        self.require(block, active)
        if not 0 <= row < self.row_count(active):
            raise IndexError("no such row")
        cdef int length = self.relay_antennas if row >= self.user_rows else self.user_antennas
        return copy_to_array(self.combiner(block, active, row), length, complex)


cdef struct Batch:  # receivers whose links have the same sizes
    int masks  # where their active sets start in the list; -1 for the relays
    int count
    int64_t first  # counts the active set, then the block, then the receiver


@cython.final
cdef class Beamforming(Blockwise):
    """Fills a cell's combiners, a batch of receivers at a time."""

    cdef CombinedCell cell
    cdef vector[int] masks
    cdef vector[Batch] batches
    cdef list owners
    cdef vector[void*] beamformers

    def __cinit__(self, CombinedCell cell):
        self.cell, self.owners = cell, [Beamformer() for _ in range(self.threads)]
        for owner in self.owners:
            self.beamformers.push_back(<void*>owner)
        alike = {}
        for mask in range(1, cell.active_sets + 1):
            alike.setdefault((mask.bit_count(), mask & 1), []).append(mask)
        self.add_batches(-1, <int64_t>cell.blocks * cell.relays)
        for masks in alike.values():
            self.add_batches(self.masks.size(), <int64_t>cell.blocks * cell.users * len(masks))
            for mask in masks:
                self.masks.push_back(mask)

    cdef int add_batches(self, int masks, int64_t receivers) except -1:
        cdef int64_t first = 0
        while first < receivers:
            self.batches.push_back(Batch(masks, min(receivers - first, <int64_t>WIDTH), first))
            first += WIDTH
        return 0

    cdef int work(self, int stage, int item, int thread) except -1 nogil:
        cdef Batch batch = self.batches[item], alone = batch
        cdef int i
        if self.design_on_path(&batch, thread):
            for i in range(batch.count):
                alone = Batch(batch.masks, 1, batch.first + i)
                self.design_on_path(&alone, thread)
        return 0

    cdef int design_on_path(self, const Batch* batch, int thread) except -1 nogil:
        return vectorised(design_batch, <void*>self, self.beamformers[thread], batch)

    cdef inline int design(self, Beamformer beamformer, const Batch* batch) except -1 nogil:
        cdef const cplx* links[25][8]  # transmitter, lane
        cdef cplx* results[8]
        cdef int[25] columns
        cdef int lane, block, receiver, active, sender, count = 1, width = 0
        cdef int receivers = self.cell.relays if batch.masks < 0 else self.cell.users
        cdef int n = self.cell.relay_antennas if batch.masks < 0 else self.cell.user_antennas
        cdef int64_t job
        for lane in range(WIDTH):
            job = batch.first + min(lane, batch.count - 1)
            receiver, block = job % receivers, job // receivers % self.cell.blocks
            if batch.masks < 0:
                links[0][lane] = &self.cell.bs_relay[block, receiver, 0, 0]
                results[lane] = &self.cell.relay_combiners[block, receiver * n, 0]
                columns[0] = self.cell.bs_antennas
                continue
            active, count = self.masks[batch.masks + job // receivers // self.cell.blocks], 0
            results[lane] = &self.cell.user_combiners[block, active - 1, receiver * n, 0]
            for sender in range(self.cell.relays + 1):
                links[count][lane] = self.cell.link(block, sender, receiver)
                columns[count] = self.cell.antennas(sender)
                count += active >> sender & 1
        for sender in range(count):
            width += columns[sender]
        beamformer.start(n, count, width)
        for sender in range(count):
            if beamformer.add(links[sender], columns[sender]):
                return DIVERGED
        return beamformer.design(results, batch.count)


cdef int design_batch(void* job, void* beamformer, const Batch* batch) except -1 nogil:
    return (<Beamforming>job).design(<Beamformer>beamformer, batch)
