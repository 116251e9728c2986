# Any linear scheme in the whole cell: streams with a hop in one phase or both, and what each hop
# hears of all the others in its block and phase. The noise is 1.
#
# Where the channels are estimates, `leakage` may give the error variance of one entry of each
# link. A receiver then also hears that much of every watt that the link's transmitter sends.
#
# Needs: base/dense, base/linalg, base/team, precoding/broadcast.

cdef enum:
    CROSS_ROWS = 64  # precoders whose gains to all receivers are held at once

# A covariance is loaded by this share of its trace, so that rounding cannot make it indefinite.
cdef double DIAGONAL_LOADING = 1e-14

cdef double SMALLEST_POWER = 1e-290  # what is smaller cannot be divided by

cdef struct BeamHop:
    double power
    double gain  # through its combiner and its precoder
    double noise  # with all interference
    double interference_price  # the value that a unit of its power takes from the other hops
    double uplink_power  # its power in the dual uplink
    double cost_share  # its share of the stream's cost
    double planned_uplink_power  # at the stream's planned SINR

cdef struct Beam:  # one stream
    int user  # -1 if it feeds a relay that pools
    int kind
    int phases  # a bit for each phase in which it has a hop
    bint live
    bint pinned  # whether the cap or a demand fixes its SINR, whatever the prices
    double weight  # of one nat of its rate
    double planned_rate  # in nats
    double target  # the SINR that power control must give it, or 0 to leave its power alone
    BeamHop[2] hops


cdef inline BeamHop silent_hop() noexcept nogil:
    return BeamHop(0, 0, 1, 0, 0, 1, 0)


cdef inline bint has_hop(const Beam* beam, int phase) noexcept nogil:
    return (beam.phases >> phase) & 1


cdef inline double power_of(const Beam* beam) noexcept nogil:
    return beam.hops[0].power + beam.hops[1].power


cdef inline double sinr_of(const BeamHop* hop) noexcept nogil:
    return hop.power * hop.gain / hop.noise


cdef inline double weakest_sinr(const Beam* beam) noexcept nogil:
    cdef double sinr = INFINITY
    cdef int phase
    for phase in range(2):
        if has_hop(beam, phase):
            sinr = min(sinr, sinr_of(&beam.hops[phase]))
    return sinr


cdef struct Resource:  # one phase of one block, with its live hops in order of transmitter
    int block
    int phase
    int count
    int* beams
    cplx* scratch


cdef class Network(Blockwise):
    """Streams come by block, then by kind. Their rows x and combiners are changed in place.

    Transmitter 0 is the BS, and 1 + m is relay m. Receivers are the users, then the relays.
    """

    cdef const cplx[:, :, :, ::1] bs_ue
    cdef const cplx[:, :, :, ::1] bs_relay
    cdef const cplx[:, :, :, :, ::1] relay_ue
    cdef const double[:, :, ::1] leakage  # block, transmitter, receiver
    cdef bint leaks
    cdef cplx[:, :, ::1] x  # stream, phase, antenna; of unit norm
    cdef cplx[:, :, ::1] combiners
    cdef vector[Beam] beams
    cdef vector[int] block_start
    cdef int blocks, users, relays, widest
    cdef bint keep_combiners  # design only those that are zero
    cdef vector[vector[cplx]] scratch
    cdef vector[vector[int]] members

    def __cinit__(self, links, const int[:, ::1] streams, x, combiners, bint pooled, leakage=None):
        cdef int s, phase, block
        cdef Beam* beam
        self.bs_ue, self.bs_relay, self.relay_ue = links
        self.x, self.combiners = x, combiners
        self.leakage, self.leaks = leakage, leakage is not None
        self.blocks, self.users = self.bs_ue.shape[0], self.bs_ue.shape[1]
        self.relays = self.bs_relay.shape[1]
        self.widest = max(self.x.shape[2], self.combiners.shape[2])
        load_blas(self.widest)
        self.scratch.resize(self.threads)
        self.members.resize(self.threads)
        self.block_start.resize(self.blocks + 1)
        self.beams.resize(streams.shape[0])
        for s in range(streams.shape[0]):
            self.block_start[streams[s, 0] + 1] += 1
            beam = &self.beams[s]
            beam.user, beam.kind = streams[s, 1], streams[s, 2]
            beam.phases = 1 << beam.kind if beam.kind < RELAYED else 3
            if pooled and beam.kind >= RELAYED:
                beam.phases = 1 if beam.user < 0 else 2
            for phase in range(2):
                beam.hops[phase] = silent_hop()
                beam.hops[phase].power = norm2(&self.x[s, phase, 0], self.x.shape[2])
                if not make_unit(&self.x[s, phase, 0], self.x.shape[2]):
                    beam.hops[phase].power, self.x[s, phase, 0] = 0, 1
            beam.live = power_of(beam) > 0
        for block in range(self.blocks):
            self.block_start[block + 1] += self.block_start[block]

    @cython.final
    cdef inline int transmitter(self, int s, int phase) noexcept nogil:
        return self.beams[s].kind - DIRECT_2 if phase else 0

    @cython.final
    cdef inline int receiver(self, int s, int phase) noexcept nogil:
        if phase == 0 and self.beams[s].kind >= RELAYED:
            return self.users + self.beams[s].kind - RELAYED
        return self.beams[s].user

    @cython.final
    cdef inline int width(self, int transmitter) noexcept nogil:
        return self.relay_ue.shape[4] if transmitter else self.bs_ue.shape[3]

    @cython.final
    cdef inline int height(self, int receiver) noexcept nogil:
        return self.bs_ue.shape[2] if receiver < self.users else self.bs_relay.shape[2]

    @cython.final
    cdef inline const cplx* link(self, int block, int transmitter, int receiver) noexcept nogil:
        if receiver >= self.users:
            return &self.bs_relay[block, receiver - self.users, 0, 0]
        if transmitter:
            return &self.relay_ue[block, transmitter - 1, receiver, 0, 0]
        return &self.bs_ue[block, receiver, 0, 0]

    @cython.final
    cdef inline BeamHop* hop(self, const Resource* here, int i) noexcept nogil:
        return &self.beams[here.beams[i]].hops[here.phase]

    @cython.final
    cdef inline int transmitter_of(self, const Resource* here, int i) noexcept nogil:
        return self.transmitter(here.beams[i], here.phase)

    @cython.final
    cdef inline int receiver_of(self, const Resource* here, int i) noexcept nogil:
        return self.receiver(here.beams[i], here.phase)

    @cython.final
    cdef inline double leak(self, const Resource* here, int transmitter, int i) noexcept nogil:
        """The share of a transmitter's power that hop i hears through the channel's error."""
        return self.leakage[here.block, transmitter, self.receiver_of(here, i)] if self.leaks else 0

    @cython.final
    cdef int gather(self, int item, int thread, Resource* here) except -1 nogil:
        """Item 2 n + p is phase p of block n. Returns how many hops it has."""
        cdef int s
        cdef size_t rows, entries
        here.block, here.phase = item // 2, item % 2
        self.members[thread].clear()
        for s in range(self.block_start[here.block], self.block_start[here.block + 1]):
            if self.beams[s].live and has_hop(&self.beams[s], here.phase):
                self.members[thread].push_back(s)
        here.count, here.beams = self.members[thread].size(), self.members[thread].data()
        rows = 3 * <size_t>here.count + self.widest + 1
        entries = rows * self.widest + CROSS_ROWS * <size_t>here.count
        if self.scratch[thread].size() < entries:
            self.scratch[thread].resize(entries)
        here.scratch = self.scratch[thread].data()
        return here.count

    @cython.final
    cdef inline int run_of(self, const Resource* here, int start) noexcept nogil:
        """How many hops from this one on have the same transmitter."""
        cdef int stop = start + 1, transmitter = self.transmitter_of(here, start)
        while stop < here.count and self.transmitter_of(here, stop) == transmitter:
            stop += 1
        return stop - start

    @cython.final
    cdef int receive(self, const Resource* here) except -1 nogil:
        """Give each hop its MMSE combiner, and find its gain and its noise through that."""
        cdef int i, j, receiver
        for i in range(here.count):
            copy_entries(&self.x[here.beams[i], here.phase, 0],
                         self.width(self.transmitter_of(here, i)), self.packed(here, i))
        for i in range(here.count):
            receiver, j = self.receiver_of(here, i), 0
            while self.receiver_of(here, j) != receiver:
                j += 1
            if j == i:
                self.receive_at(here, i)
                spend_work(100 + 20 * <int64_t>here.count * self.widest * self.height(receiver))
        return 0

    @cython.final
    cdef inline cplx* packed(self, const Resource* here, int i) noexcept nogil:
        """Hop i's row in the scratch, where those of one transmitter form a matrix."""
        cdef int transmitter = self.transmitter_of(here, i)
        cdef size_t offset = <size_t>here.count * self.widest if transmitter else 0
        return here.scratch + offset + <size_t>i * self.width(transmitter)

    @cython.final
    cdef inline cplx* combiner_for(
        self, const Resource* here, int i, const cplx* signal, const cplx* factor, int rx
    ) noexcept nogil:
        """Hop i's unit combiner, from its (H v)^H and the Cholesky factor of all that is heard."""
        cdef cplx* combiner = &self.combiners[here.beams[i], here.phase, 0]
        if not (self.keep_combiners and make_unit(combiner, rx)):
            copy_entries(signal, rx, combiner)
            make_unit(combiner, rx)
            divide(factor, rx, combiner, 1)
            if not make_unit(combiner, rx):
                clear(combiner, rx)
                combiner[0] = 1
        return combiner

    @cython.final
    cdef void receive_at(self, const Resource* here, int first) noexcept nogil:
        """For all hops that have the receiver of hop `first`."""
        cdef int i = 0, j, run, transmitter, receiver = self.receiver_of(here, first)
        cdef int rx = self.height(receiver)
        cdef cplx* heard = here.scratch + 2 * <size_t>here.count * self.widest
        cdef cplx* total = heard + <size_t>here.count * rx
        cdef cplx* row = total + rx * rx
        cdef cplx* combiner
        cdef BeamHop* hop
        cdef double white = 1  # the noise and the leakage
        while i < here.count:
            run, transmitter = self.run_of(here, i), self.transmitter_of(here, i)
            inner_products(self.packed(here, i), run, self.link(here.block, transmitter, receiver),
                           rx, self.width(transmitter), heard + <size_t>i * rx)
            i += run
        clear(total, rx * rx)
        for i in range(here.count):
            copy_entries(heard + <size_t>i * rx, rx, row)
            rescale(row, rx, sqrt(self.hop(here, i).power))
            add_gram(row, 1, rx, total)
            if self.leaks:
                white += self.hop(here, i).power * self.leak(here, self.transmitter_of(here, i),
                                                             first)
        cholesky(total, rx, white + DIAGONAL_LOADING * trace_of(total, rx))
        for i in range(first, here.count):
            if self.receiver_of(here, i) != receiver:
                continue
            combiner = self.combiner_for(here, i, heard + <size_t>i * rx, total, rx)
            hop = self.hop(here, i)
            hop.gain, hop.noise = abs2(inner(combiner, heard + <size_t>i * rx, rx)), white
            for j in range(here.count):
                if j != i:
                    hop.noise += (self.hop(here, j).power
                                  * abs2(inner(combiner, heard + <size_t>j * rx, rx)))
            self.after_hearing(here, i, heard, white, row)

    cdef void after_hearing(
        self, const Resource* here, int i, const cplx* heard, double white, cplx* spare
    ) noexcept nogil:
        """For hop i, with (H v)^H of every hop at its receiver, and the white noise there."""

    @cython.final
    cdef int receive_crowd(self, const Resource* here) except -1 nogil:
        """As `receive`, in a time that is linear in the hops.

        All that a transmitter sends has the covariance of the few rows of its summary. A
        hop's interference is the total less its signal. That loses digits if the signal is most of
        the total, but then the hop's leverage is over a half, which holds for at most twice as many
        hops as there are antennas. Those are summed one by one.
        """
        cdef int i, j, run, transmitter, tx, rx, receiver, rows, start = 0
        cdef int square = (self.widest + 1) * self.widest
        cdef vector[cplx] factors, heard
        cdef cplx* signal = here.scratch
        cdef cplx* total = signal + self.widest
        cdef cplx* combiner
        cdef BeamHop* hop
        cdef double everything
        factors.resize(<size_t>(1 + self.relays) * square)
        heard.resize(factors.size())
        while start < here.count:
            run, transmitter = self.run_of(here, start), self.transmitter_of(here, start)
            tx = self.width(transmitter)
            for i in range(start, start + run):
                copy_entries(&self.x[here.beams[i], here.phase, 0], tx, self.packed(here, i))
                rescale(self.packed(here, i), tx, sqrt(self.hop(here, i).power))
            summarise(self.packed(here, start), run, tx, &factors[<size_t>transmitter * square])
            start += run
        for i in range(here.count):
            receiver, hop, rows = self.receiver_of(here, i), self.hop(here, i), 0
            rx = self.height(receiver)
            for transmitter in range(1 + self.relays * here.phase):
                tx = self.width(transmitter)
                inner_products(&factors[<size_t>transmitter * square], tx,
                               self.link(here.block, transmitter, receiver), rx, tx,
                               &heard[<size_t>rows * rx])
                rows += tx
            clear(total, rx * rx)
            add_gram(heard.data(), rows, rx, total)
            cholesky(total, rx, 1 + DIAGONAL_LOADING * trace_of(total, rx))
            self.hear(here, i, receiver, signal)
            combiner = self.combiner_for(here, i, signal, total, rx)
            hop.gain, everything = abs2(inner(combiner, signal, rx)), 0
            for j in range(rows):
                everything += abs2(inner(combiner, &heard[<size_t>j * rx], rx))
            hop.noise = 1 + (everything - hop.power * hop.gain)
            if 2 * hop.power * hop.gain > everything:
                hop.noise = 1 + self.interference_at(here, i, combiner, signal)
            spend_work(20 * <int64_t>rows * rx * self.widest)
        return 0

    @cython.final
    cdef inline void hear(
        self, const Resource* here, int i, int receiver, cplx* out
    ) noexcept nogil:
        """(H v)^H of hop i at a receiver."""
        cdef int transmitter = self.transmitter_of(here, i)
        inner_products(&self.x[here.beams[i], here.phase, 0], 1,
                       self.link(here.block, transmitter, receiver), self.height(receiver),
                       self.width(transmitter), out)

    @cython.final
    cdef double interference_at(
        self, const Resource* here, int i, const cplx* combiner, cplx* spare
    ) except -1 nogil:
        cdef int j, receiver = self.receiver_of(here, i)
        cdef double total = 0
        for j in range(here.count):
            if j != i:
                self.hear(here, j, receiver, spare)
                total += self.hop(here, j).power * abs2(inner(combiner, spare,
                                                              self.height(receiver)))
        spend_work(20 * <int64_t>here.count * self.widest)
        return total

    cdef int work(self, int stage, int item, int thread) except -1 nogil:
        cdef Resource here
        if is_crowded(self.gather(item, thread, &here), (1 + self.relays) * self.widest):
            return self.receive_crowd(&here)
        return self.receive(&here)
