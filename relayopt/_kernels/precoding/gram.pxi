# Regularised zero-forcing on small matrices, one in each lane, through their Gram matrices.
#
# A Gram matrix squares the condition number. Where that would cost digits, a matrix is marked
# as unsolved, and the caller uses a slower method. A lane never depends on the others, so a
# sample's result does not depend on its batch.
#
# Needs: base/lanes, base/team.

# A pivot this far below its diagonal entry costs 4 digits, and up to 8 in what is squared again.
cdef double LEAST_PIVOT = 1e-4
# Powers between this and its inverse can be multiplied in pairs without overflow or underflow.
cdef double LEAST_POWER = 1e-100
cdef int MATRICES_PER_ITEM = 256  # enough work to hide the cost of handing it to a thread


cdef inline Mask in_range(Lanes power) noexcept nogil:
    return (power > LEAST_POWER) & (power <= 1 / LEAST_POWER)


cdef inline int invert_hermitian_each(
    ComplexLanes* matrix, int size, ComplexLanes* column, Lanes* least
) noexcept nogil:
    """Invert positive definite matrices in place, from and to their lower triangles.

    This is Gauss-Jordan elimination in its symmetric form, the sweep operator. `column` and
    `least` are scratch of `size` entries. Returns a bit for each lane whose inverse is accurate.
    """
    cdef int i, j, p
    cdef Lanes over
    cdef ComplexLanes factor
    cdef Mask accurate = mask_of(ALL_LANES)
    for p in range(size):
        least[p] = matrix[p * size + p].real * LEAST_PIVOT
    for p in range(size):
        accurate = accurate & (matrix[p * size + p].real > least[p])
        over = spread(1) / matrix[p * size + p].real
        for i in range(size):
            column[i] = matrix[i * size + p] if i > p else conjugated(matrix[p * size + i])
        for i in range(size):
            if i == p:
                continue
            factor = column[i] * over
            for j in range(i + 1):
                matrix[i * size + j] = matrix[i * size + j] - times_conjugate(factor, column[j])
            if i > p:
                matrix[i * size + p] = factor
            else:
                matrix[p * size + i] = conjugated(factor)
        matrix[p * size + p] = paired(over * -1.0, spread(0))
    for i in range(size):  # the sweeps leave minus the inverse
        for j in range(i + 1):
            matrix[i * size + j] = matrix[i * size + j] * spread(-1)
    return bits_of(accurate)


@cython.final
cdef class Regularised(Blockwise):
    """The columns of H^H (H H^H + load I)^-1, each scaled to its user's amplitude.

    An infinite load gives maximum ratio transmission. A user whose amplitude is 0 is left out of H.
    """

    cdef const cplx[:, :, :, ::1] channels  # matrix, user, rx, tx
    cdef const double[::1] amplitudes  # by user
    cdef cplx[:, :, :, ::1] precoders  # matrix, user, tx, rx
    cdef unsigned char[::1] solved  # by matrix
    cdef double gain, load  # H is the channels times `gain`
    cdef int rows, rx, tx
    cdef vector[vector[ComplexLanes]] scratch  # by thread

    def __cinit__(self, channels, double gain, amplitudes, double load, precoders, solved):
        self.channels, self.gain, self.amplitudes = channels, gain, amplitudes
        self.load, self.precoders, self.solved = load, precoders, solved
        self.rx, self.tx = channels.shape[2:]
        self.rows = channels.shape[1] * self.rx
        self.scratch.resize(self.threads)

    cdef int work(self, int stage, int item, int thread) except -1 nogil:
        cdef int size = min(self.rows, self.tx)
        cdef Py_ssize_t first = <Py_ssize_t>item * MATRICES_PER_ITEM
        cdef Py_ssize_t stop = min(first + MATRICES_PER_ITEM, self.channels.shape[0])
        self.scratch[thread].resize((self.rows + 1) * self.tx + size * (size + 2))
        cdef ComplexLanes* scratch = self.scratch[thread].data()
        while first < stop:
            vectorised(regularise_lanes, <void*>self, first, min(stop - first, WIDTH), scratch)
            spend_work(20 * self.rows * self.tx * size)
            first += WIDTH
        return 0

    cdef inline void gather(self, Py_ssize_t first, int count, ComplexLanes* h) noexcept nogil:
        cdef int lane, row, i
        cdef double gain
        cdef const cplx* source
        for lane in range(count):
            source = &self.channels[first + lane, 0, 0, 0]
            for i in range(self.rows * self.tx):
                set_lane(h + i, lane, source[i])
        for row in range(self.rows):
            gain = self.gain if self.amplitudes[row // self.rx] > 0 else 0
            rescale_each(h + row * self.tx, self.tx, spread(gain))

    cdef inline void fill_gram(self, ComplexLanes* h, ComplexLanes* gram) noexcept nogil:
        """The smaller of H H^H and H^H H, plus the load."""
        cdef int i, j, row, tx = self.tx, size = min(self.rows, self.tx)
        cdef ComplexLanes total
        for i in range(size):
            for j in range(i + 1):
                if self.rows <= tx:
                    total = inners(h + i * tx, h + j * tx, tx)
                else:
                    total = spread_complex(0)
                    for row in range(self.rows):
                        total = total + times_conjugate(h[row * tx + j], h[row * tx + i])
                gram[i * size + j] = total
            gram[i * size + i].real = gram[i * size + i].real + self.load

    cdef inline void fill_direction(
        self, ComplexLanes* h, ComplexLanes* inverse, int row, ComplexLanes* x
    ) noexcept nogil:
        """One row of (H H^H + load I)^-1 H, which equals H (H^H H + load I)^-1."""
        cdef int i, j, tx = self.tx, size = min(self.rows, self.tx)
        cdef ComplexLanes total
        for j in range(tx):
            total = spread_complex(0)
            if self.rows <= tx:
                for i in range(size):
                    total = total + inverse[row * size + i] * h[i * tx + j]
            else:
                for i in range(size):
                    total = total + h[row * tx + i] * inverse[i * size + j]
            x[j] = total

    cdef inline int solve(self, Py_ssize_t first, int count, ComplexLanes* h) noexcept nogil:
        cdef int i, j, row, lane, solved = ALL_LANES
        cdef int rx = self.rx, tx = self.tx, size = min(self.rows, self.tx)
        cdef ComplexLanes* spare = h + self.rows * tx
        cdef ComplexLanes* gram = spare + tx
        cdef ComplexLanes* x
        cdef cplx* target
        cdef Lanes power
        cdef double amplitude
        self.gather(first, count, h)
        if self.load < INFINITY:
            self.fill_gram(h, gram)
            solved = invert_hermitian_each(gram, size, spare, <Lanes*>(gram + size * size))
            for i in range(size):
                for j in range(i):
                    gram[j * size + i] = conjugated(gram[i * size + j])
        for row in range(self.rows):
            x, amplitude = h + row * tx, self.amplitudes[row // rx]
            if amplitude > 0:
                if self.load < INFINITY:
                    x = spare
                    self.fill_direction(h, gram, row, x)
                power = norms2(x, tx)
                solved &= bits_of(in_range(power))
                rescale_each(x, tx, spread(amplitude) / roots(power))
            for lane in range(count):
                target = &self.precoders[first + lane, row // rx, 0, row % rx]
                for j in range(tx):
                    target[j * rx] = in_lane(x + j, lane).conjugate()
        for lane in range(count):
            self.solved[first + lane] = solved >> lane & 1
        return 0


cdef int regularise_lanes(
    void* job, Py_ssize_t first, int count, ComplexLanes* scratch
) except -1 nogil:
    return (<Regularised>job).solve(first, count, scratch)


def regularised(channels, double gain, amplitudes, double load):
    """(precoders, solved) for channels of the shape (matrices, users, rx, tx); see `Regularised`.

    The precoders are (matrices, users, tx, rx). Those of a matrix that is not solved mean nothing.
    """
    matrices, users, rx, tx = channels.shape
    precoders = np.empty((matrices, users, tx, rx), complex)
    solved = np.empty(matrices, np.uint8)
    cdef Regularised job = Regularised(channels, gain, amplitudes, load, precoders, solved)
    cdef int items = (matrices + MATRICES_PER_ITEM - 1) // MATRICES_PER_ITEM
    with nogil:
        job.share(0, items)
    return precoders, solved.view(np.bool_)
