# Dense linear algebra for matrices of a few rows, stored by rows.
#
# Needs: nothing.

cdef double ROUNDING2 = 1e-30  # the square of what counts as rounding error, relatively
cdef double PIVOT_ROUNDING = 1e-15  # of its diagonal entry: a smaller Cholesky pivot is 0
cdef double LEAST_PIVOT2 = 1e-20  # of a matrix's squared norm: under it, an inverse is inexact
cdef int JACOBI_SWEEPS = 40


cdef inline double norm2(const cplx* x, int length) noexcept nogil:
    cdef double total = 0
    cdef int i
    for i in range(length):
        total += abs2(x[i])
    return total


cdef inline cplx inner(const cplx* x, const cplx* y, int length) noexcept nogil:
    """x y^H for two rows."""
    cdef cplx total = 0
    cdef int i
    for i in range(length):
        total = total + x[i] * y[i].conjugate()
    return total


cdef inline void rescale(cplx* x, int length, double factor) noexcept nogil:
    cdef int i
    for i in range(length):
        x[i] = scaled(x[i], factor)


cdef inline void row_times(
    const cplx* row, const cplx* matrix, int rows, int columns, cplx* out
) noexcept nogil:
    cdef int i, j
    cdef cplx total
    for j in range(columns):
        total = 0
        for i in range(rows):
            total = total + row[i] * matrix[i * columns + j]
        out[j] = total


cdef inline void set_identity(cplx* matrix, int size) noexcept nogil:
    cdef int i
    memset(<void*>matrix, 0, size * size * sizeof(cplx))
    for i in range(size):
        matrix[i * size + i] = 1


cdef inline void swap_rows(cplx* x, cplx* y, int length) noexcept nogil:
    cdef int i
    for i in range(length):
        x[i], y[i] = y[i], x[i]


cdef inline void rotate(cplx* x, cplx* y, int length, double cosine, cplx sine) noexcept nogil:
    cdef int i
    cdef cplx old
    for i in range(length):
        old = x[i]
        x[i] = scaled(old, cosine) - sine * y[i]
        y[i] = scaled(y[i], cosine) + sine.conjugate() * old


cdef inline double jacobi_angle(
    double first, double second, double overlap2, double* cosine
) noexcept nogil:
    """The smaller rotation that makes [[first, z], [z*, second]] diagonal, with |z|^2 = overlap2.

    Returns its tangent over |z|, and sets its cosine.
    """
    cdef double half = 0.5 * (second - first)
    cdef double tangent = 1 / (fabs(half) + sqrt(half * half + overlap2))
    cosine[0] = 1 / sqrt(1 + tangent * tangent * overlap2)
    return tangent if half >= 0 else -tangent


cdef int orthogonalise(
    cplx* x, int rows, int width, int stride, cplx* follower, int follower_width, double* power
) except -1 nogil:
    """One-sided Jacobi SVD: rotate the rows of x until their first `width` entries are orthogonal.

    `follower` gets the same rotations, so an identity becomes U^H. The rows end in order of
    falling squared norm, which goes to `power`. Never forming x x^H keeps weak rows accurate.
    """
    cdef int i, j, _sweep
    cdef double total = 0, overlap2, tangent, cosine
    cdef cplx overlap
    cdef bint rotated
    for i in range(rows):
        power[i] = norm2(x + i * stride, width)
        total += power[i]
    for _sweep in range(JACOBI_SWEEPS):
        rotated = False
        for i in range(rows):
            if rows > 8:
                spend_work(10 * rows * (stride + follower_width))
            for j in range(i + 1, rows):
                if min(power[i], power[j]) <= ROUNDING2 * total:
                    continue
                overlap = inner(x + i * stride, x + j * stride, width)
                overlap2 = abs2(overlap)
                if overlap2 <= ROUNDING2 * power[i] * power[j]:
                    continue
                rotated = True
                tangent = jacobi_angle(power[i], power[j], overlap2, &cosine)
                overlap = scaled(overlap, cosine * tangent)
                rotate(x + i * stride, x + j * stride, stride, cosine, overlap)
                rotate(follower + i * follower_width, follower + j * follower_width,
                       follower_width, cosine, overlap)
                power[i] = norm2(x + i * stride, width)
                power[j] = norm2(x + j * stride, width)
        if not rotated:
            break
    for i in range(rows):
        for j in range(i + 1, rows):
            if power[j] > power[i]:
                power[i], power[j] = power[j], power[i]
                swap_rows(x + i * stride, x + j * stride, stride)
                swap_rows(follower + i * follower_width, follower + j * follower_width,
                          follower_width)
    return 0


cdef inline void factor_symmetric(double* matrix, int size) noexcept nogil:
    """L D L^T in place, from the lower triangle; the diagonal gets 1 / D.

    A pivot lost to rounding gets 0, which leaves that unknown out of the solution.
    """
    cdef int i, j, k
    cdef double pivot, entry
    for i in range(size):
        for j in range(i):
            for k in range(j):
                matrix[i * size + j] -= matrix[i * size + k] * matrix[j * size + k]
        pivot = matrix[i * size + i]
        for j in range(i):
            entry = matrix[i * size + j]
            matrix[i * size + j] = entry * matrix[j * size + j]
            pivot -= entry * matrix[i * size + j]
        matrix[i * size + i] = 1 / pivot if pivot > PIVOT_ROUNDING * matrix[i * size + i] else 0


cdef inline void solve_symmetric(const double* factor, int size, double* x) noexcept nogil:
    cdef int i, j
    for i in range(size):
        for j in range(i):
            x[i] -= factor[i * size + j] * x[j]
    for i in range(size - 1, -1, -1):
        x[i] *= factor[i * size + i]
        for j in range(i + 1, size):
            x[i] -= factor[j * size + i] * x[j]
