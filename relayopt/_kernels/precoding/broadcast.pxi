# One phase of the direct links, scaled so that the noise and the budget are both 1.
#
# Here and in the kernels that follow, a precoder v is kept as the row x = v^H, so that the
# amplitude h v is an inner product of two rows.
#
# Needs: base/linalg, base/team.

cdef class Broadcast(Blockwise):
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
    while rank < min(count, width) and power[rank] > max(ROUNDING2 * power[0], 1e-150):
        rank += 1
    return rank
