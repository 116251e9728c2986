# The steps of the joint optimisation that treat each block and phase by itself: MMSE combiners,
# precoders from the dual uplink, and the powers that reach given SINRs.
#
# At a high SNR combiners and precoders pin each other, and taking turns crawls. So the precoders
# are designed for a `lookahead` that runs ahead of each combiner along its gradient, with momentum.
#
# Needs: base/dense, base/linalg, precoding/broadcast, precoding/network.

cdef enum:
    DOWNLINK
    UPLINK
    POWER_CONTROL

# A lookahead that has less than this squared overlap with its combiner starts again from it.
cdef double LEAST_OVERLAP = 0.5
# Near the edge of what the beams allow, exact powers explode. Those past this multiple of the
# planned ones are not taken, and the loop gets there in smaller steps.
cdef double MOST_POWER_GROWTH = 4


cdef bint solve_powers(double* matrix, double* powers, int size) noexcept nogil:
    """Gaussian elimination for (I - F) p = u, where F and u are not negative; p replaces u.

    It needs no pivoting. False if a pivot is not positive: then no powers reach the SINRs.
    """
    cdef int i, j, k
    cdef double factor
    for k in range(size):
        if not matrix[k * size + k] > 0:
            return False
        for i in range(k + 1, size):
            factor = matrix[i * size + k] / matrix[k * size + k]
            for j in range(k + 1, size):
                matrix[i * size + j] -= factor * matrix[k * size + j]
            powers[i] -= factor * powers[k]
    for k in range(size - 1, -1, -1):
        for j in range(k + 1, size):
            powers[k] -= matrix[k * size + j] * powers[j]
        powers[k] /= matrix[k * size + k]
    return True


cdef class BeamDesign(Network):
    """A network whose precoders and powers can be improved, one stage at a time."""

    cdef const double* budget_prices
    cdef double reach  # how far a lookahead runs along the gradient; at 0 it is the combiner
    cdef double momentum
    cdef vector[cplx] lookaheads  # stream, phase, (now, before), antenna

    def __cinit__(self, *arguments):
        self.lookaheads.resize(self.beams.size() * 4 * self.combiners.shape[2])

    cdef int work(self, int stage, int item, int thread) except -1 nogil:
        cdef Resource here
        if not self.gather(item, thread, &here):
            return 0
        if stage == DOWNLINK:
            return self.receive(&here)
        return self.transmit(&here) if stage == UPLINK else self.control_power(&here)

    @cython.final
    cdef inline cplx* lookahead_of(self, const Resource* here, int i) noexcept nogil:
        cdef size_t hop = <size_t>here.beams[i] * 2 + here.phase
        return &self.lookaheads[hop * 2 * self.combiners.shape[2]]

    cdef void after_hearing(
        self, const Resource* here, int i, const cplx* heard, double white, cplx* slope
    ) noexcept nogil:
        """Move the hop's lookahead to its MMSE combiner, and on along the gradient of ln SINR."""
        cdef int j, rx = self.height(self.receiver_of(here, i))
        cdef const cplx* combiner = &self.combiners[here.beams[i], here.phase, 0]
        cdef cplx* ahead = self.lookahead_of(here, i)
        cdef cplx* earlier = ahead + self.combiners.shape[2]
        cdef cplx amplitude, reached, turn = inner(ahead, combiner, rx)
        cdef double power, noise = white
        if not (rx > 1 and self.reach and abs2(turn) > LEAST_OVERLAP and self.hop(here, i).power):
            copy_entries(combiner, rx, ahead)
            copy_entries(combiner, rx, earlier)
            return
        copy_entries(ahead, rx, slope)
        rescale(slope, rx, white)
        for j in range(here.count):
            if j != i:
                power = self.hop(here, j).power
                amplitude = inner(ahead, heard + <size_t>j * rx, rx)
                noise += power * abs2(amplitude)
                subtract(slope, scaled(amplitude, -power), heard + <size_t>j * rx, rx)
        rescale(slope, rx, -1 / noise)
        amplitude = inner(ahead, heard + <size_t>i * rx, rx)
        if abs2(amplitude) > SMALLEST_POWER:
            subtract(slope, scaled(amplitude, -1 / abs2(amplitude)), heard + <size_t>i * rx, rx)
        rescale(slope, rx, self.reach / (1 + sqrt(norm2(slope, rx))))
        turn = scaled(turn, 1 / sqrt(abs2(turn)))
        for j in range(rx):
            reached = turn * combiner[j] + slope[j]
            ahead[j] = reached + scaled(reached - earlier[j], self.momentum)
            earlier[j] = reached
        make_unit(ahead, rx)

    @cython.final
    cdef inline void combined_rows(
        self, const Resource* here, int transmitter, cplx* rows
    ) noexcept nogil:
        """Each hop's channel from a transmitter, through its lookahead."""
        cdef int i, receiver, tx = self.width(transmitter)
        for i in range(here.count):
            receiver = self.receiver_of(here, i)
            row_times(self.lookahead_of(here, i), self.link(here.block, transmitter, receiver),
                      self.height(receiver), tx, rows + <size_t>i * tx)

    @cython.final
    cdef int transmit(self, const Resource* here) except -1 nogil:
        """New precoders, with the gains, noises and interference prices that they give."""
        cdef int i, start = 0, run
        for i in range(here.count):
            self.hop(here, i).noise = 1
        while start < here.count:
            run = self.run_of(here, start)
            self.transmit_from(here, start, run)
            start += run
        return 0

    @cython.final
    cdef double add_leakage(self, const Resource* here, int start, int run) noexcept nogil:
        """Add what one transmitter leaks to each hop's noise. Returns its price for each watt."""
        cdef int i, transmitter = self.transmitter_of(here, start)
        cdef double sent = 0, price = 0
        for i in range(start, start + run):
            sent += self.hop(here, i).power
        for i in range(here.count):
            self.hop(here, i).noise += sent * self.leak(here, transmitter, i)
            price += self.hop(here, i).uplink_power * self.leak(here, transmitter, i)
        return price

    @cython.final
    cdef int transmit_from(self, const Resource* here, int start, int run) except -1 nogil:
        """In the dual uplink, the noise at a transmitter is the price of a watt sent from it."""
        cdef int i, j, count, transmitter = self.transmitter_of(here, start)
        cdef int tx = self.width(transmitter)
        cdef cplx* rows = here.scratch
        cdef cplx* x = rows + <size_t>here.count * tx
        cdef cplx* total = x + <size_t>here.count * tx
        cdef cplx* cross = total + tx * tx
        cdef BeamHop* hop
        cdef BeamHop* other
        cdef double gain, leakage_price = self.add_leakage(here, start, run) if self.leaks else 0
        cdef double price = self.budget_prices[here.phase + transmitter] + leakage_price
        self.combined_rows(here, transmitter, rows)
        copy_entries(rows, <size_t>here.count * tx, x)
        for i in range(here.count):
            rescale(x + <size_t>i * tx, tx, sqrt(self.hop(here, i).uplink_power / price))
        clear(total, tx * tx)
        add_gram(x, here.count, tx, total)
        cholesky(total, tx, 1 + DIAGONAL_LOADING * trace_of(total, tx))
        copy_entries(rows + <size_t>start * tx, <size_t>run * tx, x)
        divide(total, tx, x, run)
        for j in range(run):
            if make_unit(x + <size_t>j * tx, tx):
                copy_entries(x + <size_t>j * tx, tx, &self.x[here.beams[start + j], here.phase, 0])
        for j in range(run):
            if j % CROSS_ROWS == 0:
                count = min(<int>CROSS_ROWS, run - j)
                inner_products(x + <size_t>j * tx, count, rows, here.count, tx, cross)
                spend_work(200 + 20 * <int64_t>count * tx * (here.count + tx))
            hop = self.hop(here, start + j)
            hop.interference_price = leakage_price
            for i in range(here.count):
                gain = abs2(cross[<size_t>(j % CROSS_ROWS) * here.count + i])
                other = self.hop(here, i)
                if other == hop:
                    hop.gain = gain
                else:
                    hop.interference_price += other.uplink_power * gain
                    other.noise += hop.power * gain
        return 0

    @cython.final
    cdef int list_gains(self, const Resource* here, double* gains) except -1 nogil:
        """gains[i, j] is what hop i hears of a unit of hop j's power, without leakage."""
        cdef int i, j, tx = 0, transmitter = -1
        for j in range(here.count):
            if self.transmitter_of(here, j) != transmitter:
                transmitter = self.transmitter_of(here, j)
                tx = self.width(transmitter)
                self.combined_rows(here, transmitter, here.scratch)
            for i in range(here.count):
                gains[i * here.count + j] = abs2(
                    inner(here.scratch + <size_t>i * tx, &self.x[here.beams[j], here.phase, 0], tx)
                )
        return spend_work(<int64_t>here.count * here.count * (here.count + 10 * self.widest))

    @cython.final
    cdef int control_power(self, const Resource* here) except -1 nogil:
        """Give the hops that have a target exactly that SINR. The others keep their powers."""
        cdef int i, j, count = here.count
        cdef vector[double] matrix, powers
        cdef double target, own = 0
        for i in range(count):
            own = max(own, self.beams[here.beams[i]].target)
        if not own or is_crowded(count, self.widest):
            return 0
        matrix.resize(<size_t>count * count)
        powers.resize(count)
        self.list_gains(here, matrix.data())
        for i in range(count):
            target, own = self.beams[here.beams[i]].target, matrix[i * count + i]
            matrix[i * count + i] = 0
            powers[i] = target / own if target and own else 0
            for j in range(count):
                matrix[i * count + j] += self.leak(here, self.transmitter_of(here, j), i)
                matrix[i * count + j] = (i == j) - powers[i] * matrix[i * count + j]
            powers[i] = powers[i] or self.hop(here, i).power
        if not solve_powers(matrix.data(), powers.data(), count):
            return 0
        for i in range(count):
            if not 0 <= powers[i] <= MOST_POWER_GROWTH * self.hop(here, i).power:
                return 0
        for i in range(count):
            self.hop(here, i).power = powers[i]
        return 0
