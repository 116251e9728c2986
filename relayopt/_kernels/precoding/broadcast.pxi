# One phase of the direct links, scaled so that the noise and the budget are both 1.
#
# Here and in the kernels that follow, a precoder v is kept as the row x = v^H, so that the
# amplitude h v is an inner product of two rows.
#
# Needs: base/dense, base/linalg, base/team.

cdef double LEAST_ROW_POWER = 1e-150  # a weaker row counts as zero, since its square would be lost
cdef int CROWD = 256  # streams in a block, from which a summary of them pays


cdef class Broadcast(Blockwise):
    """One sample's direct channels and weights, with scratch for each thread."""

    cdef const cplx[:, :, :, ::1] channels  # block, user, rx, tx
    cdef const double[::1] weights
    cdef int blocks, users, receive, send
    cdef vector[vector[cplx]] scratch  # by thread

    def __cinit__(self, channels, weights, *others):
        self.channels, self.weights = channels, weights
        self.blocks, self.users, self.receive, self.send = channels.shape
        if self.weights.shape[0] != self.users:
            raise ValueError("one weight for each user is needed")
        load_blas(max(self.receive, self.send))
        self.scratch.resize(self.threads)

    cdef cplx* room(self, int thread, size_t entries) except NULL nogil:
        if self.scratch[thread].size() <= entries:
            self.scratch[thread].resize(entries + 1)
        return self.scratch[thread].data()


cdef int independent_rows(cplx* rows, int count, int width) except -1 nogil:
    """Rotate rows to be orthogonal, the strongest first. Returns how many are not zero."""
    cdef vector[double] power
    cdef int rank = 0
    power.resize(count)
    orthogonalise(rows, count, width, width, rows, 0, power.data())
    while rank < min(count, width) and power[rank] > max(ROUNDING2 * power[0], LEAST_ROW_POWER):
        rank += 1
    return rank


cdef inline bint is_crowded(int streams, int antennas) noexcept nogil:
    """Whether users should hear a block's streams through `summarise`, in place of one by one."""
    return streams > CROWD and streams > 4 * antennas


cdef int summarise(const cplx* rows, int count, int width, cplx* summary) except -1 nogil:
    """`width` rows with the same covariance as all `count` rows: R of their QR decomposition.

    Every user hears the same power from these, so a block's cost is linear in its users. Givens
    rotations keep the depth of a null, which a sum of covariances would lose. `summary` needs
    room for one more row.
    """
    cdef int i, j
    cdef double diagonal, length
    cdef cplx* row = summary + width * width
    clear(summary, width * width)
    for i in range(count):
        copy_entries(rows + <size_t>i * width, width, row)
        for j in range(width):
            diagonal = summary[j * width + j].real
            length = sqrt(diagonal * diagonal + abs2(row[j]))
            if length > 0:
                rotate(summary + j * width + j, row + j, width - j, diagonal / length,
                       scaled(row[j].conjugate(), -1 / length))
        spend_work(10 * width * width)
    return 0
