# Receive matrices: the SVD for one transmitter, exact joint diagonalisation for two, AC-DC for
# more. Every link is scaled to unit norm first, so that the nearest one does not decide alone.
#
# The joint diagonalisation is the paper's (2). We depart in scaling the links, and in normalising
# rows and not columns, since it is a row that keeps the noise power.
#
# Needs: base/linalg.

cdef double ZERO_ROW2 = 1e-24  # a row this far below its link's squared norm is zero
cdef double ZERO_LINK2 = 1e-200  # squares of weaker links would underflow
cdef double SAME_SHARE = 1e-10  # generalised eigenvalues this close count as one
cdef int ACDC_SWEEPS = 10


@cython.final
cdef class Beamformer:
    """Designs the receive matrix of one receiver at a time: `add` its links, then `design`."""

    cdef int antennas, stride, links
    cdef vector[int] edges  # link k fills the columns edges[k] to edges[k + 1] of `stack`
    cdef vector[cplx] stack, covariance, mixing, residual, work, basis
    cdef vector[double] power, normal, levels

    def __cinit__(self, int antennas, int most_links, int most_columns):
        cdef int square = antennas * antennas
        self.antennas, self.stride = antennas, most_columns
        self.edges.resize(most_links + 1)
        self.stack.resize(antennas * most_columns)
        self.covariance.resize(most_links * square)
        self.mixing.resize(square)
        self.residual.resize(square)
        self.work.resize(2 * square)
        self.basis.resize(square)
        self.power.resize(2 * antennas)
        self.normal.resize(square)
        self.levels.resize(most_links * antennas)

    cdef void add(self, const cplx* channel, int columns) noexcept nogil:
        cdef int i, j, start = self.edges[self.links]
        cdef double factor = norm2(channel, self.antennas * columns)
        if factor < ZERO_LINK2:
            return
        factor = 1 / sqrt(factor)
        for i in range(self.antennas):
            for j in range(columns):
                self.stack[i * self.stride + start + j] = scaled(channel[i * columns + j], factor)
        self.links += 1
        self.edges[self.links] = start + columns

    cdef int design(self, cplx* out) except -1 nogil:
        cdef int i, n = self.antennas, rank = 0, width = self.edges[self.links]
        cdef cplx* stack = self.stack.data()
        for i in range(n * width):  # close the gaps between the rows
            if width < self.stride:
                stack[i] = stack[i // width * self.stride + i % width]
        set_identity(out, n)
        orthogonalise(stack, n, width, width, out, n, self.power.data())
        while rank < n and self.power[rank] > ZERO_ROW2:
            rank += 1
        if self.links == 2 and rank > 1:
            self.diagonalise_pencil(out, n, rank, width)
        elif self.links > 2 and rank > 1:
            self.diagonalise_jointly(out, rank, width)
        for i in range(n):
            normalise_combiner(out + i * n, n)
        self.links = 0
        return spend_work(1000 + 100 * n * n * width)

    cdef int diagonalise_pencil(self, cplx* out, int n, int rank, int width) except -1 nogil:
        """Apply the eigenvectors of (C0, sum of all C) to the first `rank` rows of `out`."""
        cdef int i, start = 0
        cdef double factor
        cdef double* share = self.power.data()
        cdef cplx* stack = self.stack.data()
        for i in range(rank):
            factor = 1 / sqrt(share[i])
            rescale(stack + i * width, width, factor)
            rescale(out + i * n, n, factor)
        orthogonalise(stack, rank, self.edges[1], width, out, n, share)
        # A repeated eigenvalue leaves a choice, which rounding must not make: take orthogonal
        # combiners.
        for i in range(1, rank + 1):
            if i == rank or share[start] - share[i] > SAME_SHARE:
                if i - start > 1:
                    orthogonalise(out + start * n, i - start, n, n, stack + start * width, width,
                                  share + n)
                start = i
        return 0

    cdef int diagonalise_jointly(self, cplx* out, int rank, int width) except -1 nogil:
        """AC-DC within the span of the links, started from the pencil's solution."""
        cdef int i, j, k, _sweep, n = self.antennas
        cdef cplx* stack = self.stack.data()
        cdef cplx* start = self.work.data() + n * n
        cdef cplx* receive = self.work.data()
        for k in range(self.links):
            for i in range(rank):
                if rank > 8:
                    spend_work(4 * rank * width)
                for j in range(rank):
                    self.covariance[(k * rank + i) * rank + j] = inner(
                        stack + i * width + self.edges[k], stack + j * width + self.edges[k],
                        self.edges[k + 1] - self.edges[k],
                    )
        set_identity(start, rank)
        self.diagonalise_pencil(start, rank, rank, width)
        for i in range(rank):  # `mixing` holds the columns of A as its rows
            rescale(start + i * rank, rank, 1 / sqrt(norm2(start + i * rank, rank)))
            for j in range(rank):
                self.residual[j * rank + i] = start[i * rank + j]
        if invert(self.residual.data(), rank, self.mixing.data()):
            for _sweep in range(ACDC_SWEEPS):
                if rank == 2:  # a constant size lets the compiler unroll the common case
                    self.sweep(2)
                else:
                    self.sweep(rank)
            for i in range(rank):
                for j in range(rank):
                    self.residual[j * rank + i] = self.mixing[i * rank + j]
            if invert(self.residual.data(), rank, receive):
                start = receive
        memcpy(self.basis.data(), out, rank * n * sizeof(cplx))
        for i in range(rank):
            row_times(start + i * rank, self.basis.data(), rank, n, out + i * n)
            spend_work(10 * rank * n)
        return 0

    cdef inline int sweep(self, int n) except -1 nogil:
        """One round of AC-DC: fit the diagonals, then each column of A in turn."""
        cdef int i, j, k, p, q
        cdef cplx* a = self.mixing.data()
        cdef cplx* covariance = self.covariance.data()
        cdef cplx* residual = self.residual.data()
        cdef cplx* vector = self.work.data()
        cdef double* levels = self.levels.data()
        cdef double* normal = self.normal.data()
        cdef double weight, top
        for i in range(n):
            if n > 8:
                spend_work(10 * self.links * n * n)
            for j in range(i + 1):
                normal[i * n + j] = abs2(inner(a + i * n, a + j * n, n))
            for p in range(n):
                for q in range(n):
                    residual[p * n + q] = a[i * n + p] * a[i * n + q].conjugate()
            for k in range(self.links):
                levels[k * n + i] = inner(covariance + k * n * n, residual, n * n).real
        factor_symmetric(normal, n)
        for k in range(self.links):
            solve_symmetric(normal, n, levels + k * n)
        for j in range(n):
            for p in range(n * n):
                residual[p] = 0
            for k in range(self.links):
                for p in range(n * n):
                    residual[p] += scaled(covariance[k * n * n + p], levels[k * n + j])
            for i in range(n):
                if n > 8:
                    spend_work(10 * n * n)
                if i != j:
                    weight = level_product(levels, self.links, n, i, j)
                    for p in range(n):
                        for q in range(n):
                            residual[p * n + q] -= (
                                scaled(a[i * n + p], weight) * a[i * n + q].conjugate()
                            )
            weight = level_product(levels, self.links, n, j, j)
            top = top_eigenpair(residual, n, vector, self.power.data())
            if top > 0 and weight > 0:
                top = sqrt(top / weight)
                for p in range(n):
                    a[j * n + p] = scaled(vector[p], top)
        return 0


cdef inline double level_product(
    const double* levels, int links, int n, int i, int j
) noexcept nogil:
    cdef double total = 0
    cdef int k
    for k in range(links):
        total += levels[k * n + i] * levels[k * n + j]
    return total


cdef inline void normalise_combiner(cplx* row, int length) noexcept nogil:
    """Unit norm, with the largest entry (the first, among equals) real and positive."""
    cdef int i, largest = 0
    cdef cplx factor
    for i in range(1, length):
        if abs2(row[i]) > abs2(row[largest]) * (1 + 1e-9):
            largest = i
    factor = scaled(row[largest].conjugate(), 1 / sqrt(abs2(row[largest]) * norm2(row, length)))
    for i in range(length):
        row[i] = row[i] * factor
    row[largest] = row[largest].real
