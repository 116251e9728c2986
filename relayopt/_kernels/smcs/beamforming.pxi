# Receive matrices: the SVD for one transmitter, exact joint diagonalisation for two, AC-DC for
# more. Every link is scaled to unit norm first, so that the nearest one does not decide alone.
#
# The joint diagonalisation is the paper's (2). We depart in scaling the links, and in normalising
# rows and not columns, since it is a row that keeps the noise power.
#
# Eight receivers with links of the same sizes are done at once, one in each lane.
#
# Needs: base/lanes, base/linalg.

cdef double ZERO_ROW2 = 1e-24  # a row this far below its link's squared norm is zero
cdef double ZERO_LINK2 = 1e-200  # squares of weaker links would underflow
cdef double SAME_SHARE = 1e-10  # generalised eigenvalues this close count as one
cdef double SAME_ENTRY2 = 1e-9  # the same for the squared entries of a combiner
cdef int ACDC_SWEEPS = 10


cdef enum:
    DIVERGED = 1  # the lanes differ in rank or the like, so each must be done alone


@cython.final
cdef class Beamformer:
    """`start`, then `add` each link, then `design`."""

    cdef int antennas, stride, links
    cdef vector[int] edges  # link k fills the columns edges[k] to edges[k + 1] of `stack`
    cdef vector[ComplexLanes] stack, out, covariance, mixing, residual, work, basis
    cdef vector[Lanes] power, normal, levels

    cdef int start(self, int antennas, int most_links, int most_columns) except -1 nogil:
        cdef size_t square = antennas * antennas
        self.antennas, self.stride, self.links = antennas, most_columns, 0
        self.edges.resize(most_links + 1)
        self.stack.resize(antennas * most_columns)
        self.out.resize(square)
        self.power.resize(2 * antennas)
        if most_links > 2:
            self.covariance.resize(most_links * square)
            self.mixing.resize(square)
            self.residual.resize(square)
            self.work.resize(2 * square)
            self.basis.resize(square)
            self.normal.resize(square)
            self.levels.resize(most_links * antennas)
        return 0

    cdef inline int add(self, const cplx** channels, int columns) noexcept nogil:
        cdef int i, j, lane, faint, start = self.edges[self.links]
        cdef Lanes power = spread(0)
        cdef ComplexLanes* entry
        for i in range(self.antennas):
            for j in range(columns):
                entry = &self.stack[i * self.stride + start + j]
                for lane in range(WIDTH):
                    set_lane(entry, lane, channels[lane][i * columns + j])
        for i in range(self.antennas):
            for j in range(columns):
                power = power + squares(self.stack[i * self.stride + start + j])
        faint = bits_of(power < spread(ZERO_LINK2))
        if faint:
            return 0 if faint == ALL_LANES else DIVERGED
        power = spread(1) / roots(power)
        for i in range(self.antennas):
            rescale_each(&self.stack[i * self.stride + start], columns, power)
        self.links += 1
        self.edges[self.links] = start + columns
        return 0

    cdef inline int design(self, cplx** results, int count) except -1 nogil:
        cdef int i, lane, strong, n = self.antennas, rank = 0, width = self.edges[self.links]
        cdef ComplexLanes* out = self.out.data()
        set_identities(out, n)
        if width < self.stride:  # close the gaps between the rows
            for i in range(n * width):
                self.stack[i] = self.stack[i // width * self.stride + i % width]
        orthogonalise_each(self.stack.data(), n, width, width, out, n, self.power.data())
        while rank < n and self.links > 1:
            strong = bits_of(self.power[rank] > ZERO_ROW2)
            if not strong:
                break
            if strong != ALL_LANES:
                return DIVERGED
            rank += 1
        if rank > 1 and (self.diagonalise_pencil(out, n, rank, width) if self.links == 2
                         else self.diagonalise_jointly(out, rank, width)):
            return DIVERGED
        for lane in range(count):
            for i in range(n * n):
                results[lane][i] = in_lane(out + i, lane)
            for i in range(n):
                normalise_combiner(results[lane] + i * n, n)
        return spend_work(3000 + 400 * <int64_t>n * n * width)

    cdef int diagonalise_pencil(
        self, ComplexLanes* out, int n, int rank, int width
    ) except -1 nogil:
        """Apply the eigenvectors of (C0, sum of all C) to the first `rank` rows of `out`."""
        cdef int i, apart, start = 0
        cdef Lanes factor
        cdef Lanes* share = self.power.data()
        cdef ComplexLanes* stack = self.stack.data()
        for i in range(rank):
            factor = spread(1) / roots(share[i])
            rescale_each(stack + i * width, width, factor)
            rescale_each(out + i * n, n, factor)
        orthogonalise_each(stack, rank, self.edges[1], width, out, n, share)
        # A repeated eigenvalue leaves a choice, which rounding must not make: take orthogonal
        # combiners.
        for i in range(1, rank + 1):
            apart = ALL_LANES if i == rank else bits_of(share[start] - share[i] > SAME_SHARE)
            if apart == ALL_LANES:
                if i - start > 1:
                    orthogonalise_each(out + start * n, i - start, n, n, stack + start * width,
                                       width, share + n)
                start = i
            elif apart:
                return DIVERGED
        return 0

    cdef inline int invert_transposed(
        self, ComplexLanes* matrix, int size, ComplexLanes* inverse
    ) except -1 nogil:
        """Returns a bit for each lane in which the matrix is not nearly singular."""
        cdef int i, j
        for i in range(size):
            for j in range(size):
                self.residual[j * size + i] = matrix[i * size + j]
        return invert_each(self.residual.data(), size, inverse)

    cdef int diagonalise_jointly(self, ComplexLanes* out, int rank, int width) except -1 nogil:
        """AC-DC within the span of the links, started from the pencil's solution."""
        cdef int i, j, k, _sweep, fine, n = self.antennas
        cdef ComplexLanes* stack = self.stack.data()
        cdef ComplexLanes* start = self.work.data() + n * n
        cdef ComplexLanes* receive = self.work.data()
        for k in range(self.links):
            for i in range(rank):
                if rank > 8:
                    spend_work(16 * rank * width)
                for j in range(rank):
                    self.covariance[(k * rank + i) * rank + j] = inners(
                        stack + i * width + self.edges[k], stack + j * width + self.edges[k],
                        self.edges[k + 1] - self.edges[k],
                    )
        set_identities(start, rank)
        if self.diagonalise_pencil(start, rank, rank, width):
            return DIVERGED
        for i in range(rank):
            rescale_each(start + i * rank, rank, spread(1) / roots(norms2(start + i * rank, rank)))
        # `mixing` holds the columns of A as its rows.
        fine = self.invert_transposed(start, rank, self.mixing.data())
        for _sweep in range(ACDC_SWEEPS):
            vectorised(sweep_once, <void*>self, rank)
        fine &= self.invert_transposed(self.mixing.data(), rank, receive)
        for i in range(rank * n):
            self.basis[i], out[i] = out[i], spread_complex(0)
        for i in range(rank):
            spend_work(40 * rank * n)
            for k in range(rank):
                start[i * rank + k] = where_complex(mask_of(fine), receive[i * rank + k],
                                                    start[i * rank + k])
                for j in range(n):
                    out[i * n + j] = out[i * n + j] + start[i * rank + k] * self.basis[k * n + j]
        return 0

    cdef inline int sweep(self, int n) except -1 nogil:
        """One round of AC-DC: fit the diagonals, then each column of A in turn."""
        cdef int i, j, k, p, q
        cdef ComplexLanes* a = self.mixing.data()
        cdef ComplexLanes* covariance = self.covariance.data()
        cdef ComplexLanes* residual = self.residual.data()
        cdef ComplexLanes* vector = self.work.data()
        cdef Lanes* levels = self.levels.data()
        cdef Lanes* normal = self.normal.data()
        cdef Lanes weight, top
        cdef ComplexLanes total
        cdef Mask moved
        for i in range(n):
            if n > 8:
                spend_work(40 * self.links * n * n)
            for j in range(i + 1):
                normal[i * n + j] = squares(inners(a + i * n, a + j * n, n))
            for p in range(n):
                for q in range(n):
                    residual[p * n + q] = times_conjugate(a[i * n + p], a[i * n + q])
            for k in range(self.links):
                levels[k * n + i] = inners(covariance + k * n * n, residual, n * n).real
        factor_each(normal, n)
        for k in range(self.links):
            solve_each(normal, n, levels + k * n)
        for j in range(n):
            for p in range(n * n):
                total = spread_complex(0)
                for k in range(self.links):
                    total = total + covariance[k * n * n + p] * levels[k * n + j]
                residual[p] = total
            for i in range(n):
                if n > 8:
                    spend_work(40 * n * n)
                if i != j:
                    weight = level_product(levels, self.links, n, i, j)
                    for p in range(n):
                        for q in range(n):
                            residual[p * n + q] = residual[p * n + q] - times_conjugate(
                                a[i * n + p] * weight, a[i * n + q]
                            )
            weight = level_product(levels, self.links, n, j, j)
            top_eigenpairs(residual, n, vector, self.power.data())
            moved, top = (self.power[0] > 0.0) & (weight > 0.0), roots(self.power[0] / weight)
            for p in range(n):
                a[j * n + p] = where_complex(moved, vector[p] * top, a[j * n + p])
        return 0


cdef int sweep_once(void* beamformer, int rank) except -1 nogil:
    if rank == 2:  # a constant size lets the compiler unroll the common case
        return (<Beamformer>beamformer).sweep(2)
    return (<Beamformer>beamformer).sweep(rank)


cdef inline Lanes level_product(Lanes* levels, int links, int n, int i, int j) noexcept nogil:
    cdef Lanes total = spread(0)
    cdef int k
    for k in range(links):
        total = total + levels[k * n + i] * levels[k * n + j]
    return total


cdef inline void normalise_combiner(cplx* row, int length) noexcept nogil:
    """Unit norm, with the largest entry (the first, among equals) real and positive."""
    cdef int i, largest = 0
    cdef cplx factor
    for i in range(1, length):
        if abs2(row[i]) > abs2(row[largest]) * (1 + SAME_ENTRY2):
            largest = i
    factor = scaled(row[largest].conjugate(), 1 / sqrt(abs2(row[largest]) * norm2(row, length)))
    for i in range(length):
        row[i] = row[i] * factor
    row[largest] = row[largest].real
