# Any linear scheme in the whole cell: streams with a hop in one phase or both, and what each hop
# hears of all the others in its block and phase. The noise is 1.
#
# Needs: base/dense, base/linalg, base/team.

cdef struct Leg:  # one hop
    double power
    double gain  # through its combiner and its precoder
    double noise  # with all interference
    double harm  # the worth that a unit of its power takes from the other hops
    double dual  # its power in the dual uplink
    double part  # its share of the stream's weight

cdef struct Beam:  # one stream
    int user
    int kind
    bint live
    int phases  # a bit for each phase in which it has a hop
    Leg[2] legs


cdef inline bint has_leg(const Beam* beam, int phase) noexcept nogil:
    return (beam.phases >> phase) & 1


cdef inline double weakest_sinr(const Beam* beam) noexcept nogil:
    cdef double sinr = INFINITY
    cdef int phase
    for phase in range(2):
        if has_leg(beam, phase):
            sinr = min(sinr, beam.legs[phase].power * beam.legs[phase].gain
                       / beam.legs[phase].noise)
    return sinr


cdef struct Air:  # the live hops of one block and phase, by transmitter
    int block
    int phase
    int count
    int* beams
    cplx* scratch


cdef class Network(Blockwise):
    """Streams come by block, then by kind. Their rows x and combiners are changed in place."""

    cdef const cplx[:, :, :, ::1] bs_ue
    cdef const cplx[:, :, :, ::1] bs_relay
    cdef const cplx[:, :, :, :, ::1] relay_ue
    cdef cplx[:, :, ::1] x  # stream, phase, antenna; of unit norm
    cdef cplx[:, :, ::1] combiners
    cdef vector[Beam] beams
    cdef vector[int] block_start
    cdef int blocks, users, relays, widest
    cdef bint keep_combiners  # design only those that are zero
    cdef vector[vector[cplx]] scratch
    cdef vector[vector[int]] members

    def __cinit__(self, links, const int[:, ::1] streams, x, combiners, bint pooled=False):
        cdef int s, phase
        cdef Beam* beam
        self.bs_ue, self.bs_relay, self.relay_ue = links
        self.x, self.combiners = x, combiners
        self.blocks, self.users = self.bs_ue.shape[0], self.bs_ue.shape[1]
        self.relays, self.widest = self.bs_relay.shape[1], max(x.shape[2], combiners.shape[2])
        load_blas(self.widest)
        self.scratch.resize(self.threads)
        self.members.resize(self.threads)
        self.block_start = np.searchsorted(streams[:, 0], np.arange(self.blocks + 1)).tolist()
        self.beams.resize(streams.shape[0])
        for s in range(streams.shape[0]):
            beam = &self.beams[s]
            beam.user, beam.kind = streams[s, 1], streams[s, 2]
            beam.phases = 1 << beam.kind if beam.kind < RELAYED else 3
            if pooled and beam.kind >= RELAYED:
                beam.phases = 1 if beam.user < 0 else 2
            for phase in range(2):
                beam.legs[phase] = Leg(norm2(&self.x[s, phase, 0], self.x.shape[2]), 0, 1, 0, 0, 1)
                if not make_unit(&self.x[s, phase, 0], self.x.shape[2]):
                    beam.legs[phase].power, self.x[s, phase, 0] = 0, 1
                beam.live |= beam.legs[phase].power > 0

    @cython.final
    cdef inline int sender(self, int s, int phase) noexcept nogil:
        return self.beams[s].kind - DIRECT_2 if phase else 0

    @cython.final
    cdef inline int receiver(self, int s, int phase) noexcept nogil:
        """A user, or -1 - m for relay m."""
        if phase == 0 and self.beams[s].kind >= RELAYED:
            return RELAYED - 1 - self.beams[s].kind
        return self.beams[s].user

    @cython.final
    cdef inline int width(self, int sender) noexcept nogil:
        return self.relay_ue.shape[4] if sender else self.bs_ue.shape[3]

    @cython.final
    cdef inline int height(self, int receiver) noexcept nogil:
        return self.bs_relay.shape[2] if receiver < 0 else self.bs_ue.shape[2]

    @cython.final
    cdef inline const cplx* link(self, int block, int sender, int receiver) noexcept nogil:
        if receiver < 0:
            return &self.bs_relay[block, -1 - receiver, 0, 0]
        if sender:
            return &self.relay_ue[block, sender - 1, receiver, 0, 0]
        return &self.bs_ue[block, receiver, 0, 0]

    @cython.final
    cdef int gather(self, int item, int thread, Air* air) except -1 nogil:
        """Item 2 n + p is phase p of block n."""
        cdef int s
        cdef size_t entries
        air.block, air.phase = item // 2, item % 2
        self.members[thread].clear()
        for s in range(self.block_start[air.block], self.block_start[air.block + 1]):
            if self.beams[s].live and has_leg(&self.beams[s], air.phase):
                self.members[thread].push_back(s)
        air.count, air.beams = self.members[thread].size(), self.members[thread].data()
        entries = (3 * <size_t>air.count + self.widest + 1) * self.widest + 64 * <size_t>air.count
        if self.scratch[thread].size() < entries:
            self.scratch[thread].resize(entries)
        air.scratch = self.scratch[thread].data()
        return air.count

    @cython.final
    cdef inline int run_of(self, const Air* air, int start) noexcept nogil:
        """How many hops from this one on have the same transmitter."""
        cdef int stop = start + 1, sender = self.sender(air.beams[start], air.phase)
        while stop < air.count and self.sender(air.beams[stop], air.phase) == sender:
            stop += 1
        return stop - start

    @cython.final
    cdef int receive(self, const Air* air) except -1 nogil:
        """Give each hop its MMSE combiner, and find its gain and its noise through that."""
        cdef int i, j, receiver, phase = air.phase
        for i in range(air.count):
            copy_entries(&self.x[air.beams[i], phase, 0],
                         self.width(self.sender(air.beams[i], phase)), self.packed(air, i))
        for i in range(air.count):
            receiver, j = self.receiver(air.beams[i], phase), 0
            while self.receiver(air.beams[j], phase) != receiver:
                j += 1
            if j == i:
                self.receive_at(air, receiver)
                spend_work(100 + 20 * <int64_t>air.count * self.widest * self.height(receiver))
        return 0

    @cython.final
    cdef inline cplx* packed(self, const Air* air, int i) noexcept nogil:
        """Hop i's row in the scratch, where those of one transmitter form a matrix."""
        cdef int sender = self.sender(air.beams[i], air.phase)
        return air.scratch + (
            <size_t>air.count * self.widest if sender else 0
        ) + <size_t>i * self.width(sender)

    @cython.final
    cdef void receive_at(self, const Air* air, int receiver) noexcept nogil:
        cdef int i = 0, j, run, sender, phase = air.phase, rx = self.height(receiver)
        cdef cplx* heard = air.scratch + 2 * <size_t>air.count * self.widest
        cdef cplx* total = heard + <size_t>air.count * rx
        cdef cplx* row = total + rx * rx
        cdef cplx* combiner
        cdef Leg* leg
        while i < air.count:
            run, sender = self.run_of(air, i), self.sender(air.beams[i], phase)
            inner_products(self.packed(air, i), run, self.link(air.block, sender, receiver), rx,
                           self.width(sender), heard + <size_t>i * rx)
            i += run
        clear(total, rx * rx)
        for i in range(air.count):
            copy_entries(heard + <size_t>i * rx, rx, row)
            rescale(row, rx, sqrt(self.beams[air.beams[i]].legs[phase].power))
            add_gram(row, 1, rx, total)
        cholesky(total, rx, 1 + 1e-14 * trace_of(total, rx))
        for i in range(air.count):
            if self.receiver(air.beams[i], phase) != receiver:
                continue
            combiner = &self.combiners[air.beams[i], phase, 0]
            leg = &self.beams[air.beams[i]].legs[phase]
            if not (self.keep_combiners and make_unit(combiner, rx)):
                copy_entries(heard + <size_t>i * rx, rx, combiner)
                make_unit(combiner, rx)
                divide(total, rx, combiner, 1)
                if not make_unit(combiner, rx):
                    clear(combiner, rx)
                    combiner[0] = 1
            leg.gain, leg.noise = abs2(inner(combiner, heard + <size_t>i * rx, rx)), 1
            for j in range(air.count):
                if j != i:
                    leg.noise += (self.beams[air.beams[j]].legs[phase].power
                                  * abs2(inner(combiner, heard + <size_t>j * rx, rx)))
            self.after_hearing(air, i, heard, row)

    cdef void after_hearing(
        self, const Air* air, int i, const cplx* heard, cplx* spare
    ) noexcept nogil:
        """For hop i, with (H v)^H of every hop at its receiver."""

    cdef int work(self, int stage, int item, int thread) except -1 nogil:
        cdef Air air
        self.gather(item, thread, &air)
        return self.receive(&air)
