# The types of lanes.h, and linear algebra on eight small matrices at once, one in each lane.
# A lane's result never depends on the other lanes.
#
# Needs: base/linalg.

import os

cdef extern from "_kernels/base/lanes.h" nogil:
    cppclass Mask:
        Mask operator&(Mask)
        Mask operator|(Mask)

    cppclass Lanes:
        Lanes operator+(Lanes)
        Lanes operator-(Lanes)
        Lanes operator*(Lanes)
        Lanes operator/(Lanes)
        Lanes operator+(double)
        Lanes operator*(double)
        Mask operator<(Lanes)
        Mask operator>(Lanes)
        Mask operator>(double)
        Mask operator>=(double)
        Mask operator<=(double)

    cppclass ComplexLanes:
        Lanes real, imag
        ComplexLanes operator+(ComplexLanes)
        ComplexLanes operator-(ComplexLanes)
        ComplexLanes operator*(ComplexLanes)
        ComplexLanes operator*(Lanes)

    Lanes spread(double x)
    double* doubles(const Lanes* x)
    Lanes roots(Lanes x)
    Lanes sizes(Lanes x)
    Lanes where(Mask mask, Lanes x, Lanes y)
    ComplexLanes where_complex "where"(Mask mask, ComplexLanes x, ComplexLanes y)
    double largest(Lanes x)
    int bits_of(Mask mask)
    Mask mask_of(int64_t bits)
    ComplexLanes paired(Lanes real, Lanes imag)
    ComplexLanes conjugated(ComplexLanes z)
    ComplexLanes times_conjugate(ComplexLanes x, ComplexLanes y)
    Lanes squares(ComplexLanes z)

    int chosen_path
    int widest_path()
    int vectorised(...) except -1
    int vectorised_plainly "vectorised"(...)  # for a kernel that cannot raise

cdef enum:
    WIDTH = 8
    ALL_LANES = 255

VECTOR_PATHS = ("plain", "avx2")
chosen_path = widest_path()


def vector_paths():
    """(the path in use, those that this processor has)."""
    return VECTOR_PATHS[chosen_path], VECTOR_PATHS[:widest_path() + 1]


def use_vector_path(name):
    global chosen_path
    paths = vector_paths()[1]
    if name == "avx512":  # asks for the widest path that there is
        name = paths[len(paths) - 1]
    if name not in paths:
        raise ImportError(f"RELAYOPT_VECTOR_PATH is {name!r}, but this processor and build offer "
                          f"{', '.join(paths)}")
    chosen_path = paths.index(name)


if os.environ.get("RELAYOPT_VECTOR_PATH"):
    use_vector_path(os.environ["RELAYOPT_VECTOR_PATH"].strip().lower())


cdef inline ComplexLanes spread_complex(cplx z) noexcept nogil:
    return paired(spread(z.real), spread(z.imag))


cdef inline cplx in_lane(const ComplexLanes* z, int lane) noexcept nogil:
    cdef cplx value = 0
    value.real, value.imag = doubles(&z.real)[lane], doubles(&z.imag)[lane]
    return value


cdef inline void set_lane(ComplexLanes* z, int lane, cplx value) noexcept nogil:
    doubles(&z.real)[lane], doubles(&z.imag)[lane] = value.real, value.imag


cdef inline Lanes norms2(ComplexLanes* x, int length) noexcept nogil:
    cdef Lanes total = spread(0)
    cdef int i
    for i in range(length):
        total = total + squares(x[i])
    return total


cdef inline ComplexLanes inners(ComplexLanes* x, ComplexLanes* y, int length) noexcept nogil:
    cdef ComplexLanes total = spread_complex(0)
    cdef int i
    for i in range(length):
        total = total + times_conjugate(x[i], y[i])
    return total


cdef inline ComplexLanes inners_with(
    ComplexLanes* x, ComplexLanes* y, int lane, int length
) noexcept nogil:
    """Of every lane of x with one lane of y."""
    cdef ComplexLanes total = times_conjugate(x[0], spread_complex(in_lane(y, lane)))
    cdef int i
    for i in range(1, length):
        total = total + times_conjugate(x[i], spread_complex(in_lane(y + i, lane)))
    return total


cdef inline void rescale_each(ComplexLanes* x, int length, Lanes factor) noexcept nogil:
    cdef int i
    for i in range(length):
        x[i] = x[i] * factor


cdef inline void set_identities(ComplexLanes* matrix, int size) noexcept nogil:
    cdef int i
    for i in range(size * size):
        matrix[i] = spread_complex(0)
    for i in range(size):
        matrix[i * size + i].real = spread(1)


cdef inline void rotate_each(
    ComplexLanes* x, ComplexLanes* y, int length, Lanes cosine, ComplexLanes sine
) noexcept nogil:
    cdef int i
    cdef ComplexLanes old
    for i in range(length):
        old = x[i]
        x[i] = old * cosine - sine * y[i]
        y[i] = y[i] * cosine + times_conjugate(old, sine)


cdef inline void swap_where(Mask mask, ComplexLanes* x, ComplexLanes* y, int length) noexcept nogil:
    cdef int i
    cdef ComplexLanes old
    for i in range(length):
        old = x[i]
        x[i] = where_complex(mask, y[i], old)
        y[i] = where_complex(mask, old, y[i])


cdef inline int orthogonalise_each(
    ComplexLanes* x, int rows, int width, int stride, ComplexLanes* follower, int follower_width,
    Lanes* power,
) except -1 nogil:
    return vectorised(jacobi_each, x, rows, width, stride, follower, follower_width, power)


cdef int jacobi_each(
    ComplexLanes* x, int rows, int width, int stride, ComplexLanes* follower, int follower_width,
    Lanes* power,
) except -1 nogil:
    """`orthogonalise` in every lane. A lane that needs no rotation gets the identity."""
    cdef int i, j, _sweep
    cdef Lanes least = spread(0), overlap2, half, tangent, cosine
    cdef ComplexLanes overlap
    cdef Mask turning
    cdef bint rotated
    for i in range(rows):
        power[i] = norms2(x + i * stride, width)
        least = least + power[i]
    least = least * ROUNDING2
    for _sweep in range(JACOBI_SWEEPS):
        rotated = False
        for i in range(rows):
            if rows > 8:
                spend_work(40 * rows * (stride + follower_width))
            for j in range(i + 1, rows):
                overlap = inners(x + i * stride, x + j * stride, width)
                overlap2 = squares(overlap)
                turning = ((power[i] > least) & (power[j] > least)
                           & (overlap2 > power[i] * ROUNDING2 * power[j]))
                if not bits_of(turning):
                    continue
                rotated, half = True, (power[j] - power[i]) * 0.5
                tangent = where(turning, spread(1) / (sizes(half) + roots(half * half + overlap2)),
                                spread(0))
                cosine = spread(1) / roots(tangent * tangent * overlap2 + 1.0)
                overlap = overlap * (cosine * where(half >= 0.0, tangent, tangent * -1.0))
                rotate_each(x + i * stride, x + j * stride, stride, cosine, overlap)
                rotate_each(follower + i * follower_width, follower + j * follower_width,
                            follower_width, cosine, overlap)
                power[i] = norms2(x + i * stride, width)
                power[j] = norms2(x + j * stride, width)
        if not rotated:
            break
    for i in range(rows):
        for j in range(i + 1, rows):
            turning = power[j] > power[i]
            if bits_of(turning):
                half = power[i]
                power[i] = where(turning, power[j], half)
                power[j] = where(turning, half, power[j])
                swap_where(turning, x + i * stride, x + j * stride, stride)
                swap_where(turning, follower + i * follower_width, follower + j * follower_width,
                           follower_width)
    return 0


cdef inline int top_eigenpairs(
    ComplexLanes* matrix, int size, ComplexLanes* vectors, Lanes* power
) except -1 nogil:
    """Destroys a Hermitian matrix. Its largest eigenvalue goes to the start of `power`, and that
    one's unit eigenvector to the start of `vectors`."""
    cdef Lanes shift, half, radius, length2, zero = spread(0)
    cdef int i
    if size == 2:
        half = (matrix[0].real - matrix[3].real) * 0.5
        radius = roots(half * half + squares(matrix[1]))
        vectors[0] = where_complex(half >= 0.0, paired(half + radius, zero), matrix[1])
        vectors[1] = where_complex(half >= 0.0, conjugated(matrix[1]), paired(radius - half, zero))
        length2 = norms2(vectors, 2)
        rescale_each(vectors, 2, where(length2 > 0.0, spread(1) / roots(length2), zero))
        vectors[0].real = where(length2 > 0.0, vectors[0].real, spread(1))
        power[0] = matrix[3].real + half + radius
        return 0
    shift = roots(norms2(matrix, size * size))  # makes the eigenvalues singular values
    for i in range(size):
        matrix[i * size + i].real = matrix[i * size + i].real + shift
    set_identities(vectors, size)
    orthogonalise_each(matrix, size, size, size, vectors, size, power)
    for i in range(size):
        vectors[i] = conjugated(vectors[i])
    power[0] = roots(power[0]) - shift
    return 0


cdef inline int invert_each(ComplexLanes* matrix, int size, ComplexLanes* inverse) except -1 nogil:
    """Gauss-Jordan with row pivots; destroys `matrix`. Returns a bit for each lane in which it is
    not nearly singular."""
    cdef int i, j, column
    cdef Lanes top, best, smallest = norms2(matrix, size * size) * LEAST_PIVOT2
    cdef ComplexLanes factor
    cdef Mask chosen, fine = mask_of(ALL_LANES)
    set_identities(inverse, size)
    for column in range(size):
        if size > 8:
            spend_work(40 * size * size)
        top, best = squares(matrix[column * size + column]), spread(column)
        for i in range(column + 1, size):
            chosen = squares(matrix[i * size + column]) > top
            top = where(chosen, squares(matrix[i * size + column]), top)
            best = where(chosen, spread(i), best)
        for i in range(column + 1, size):
            chosen = (best >= <double>i) & (best <= <double>i)
            swap_where(chosen, matrix + i * size, matrix + column * size, size)
            swap_where(chosen, inverse + i * size, inverse + column * size, size)
        fine = fine & (top > smallest)
        top = where(fine, spread(1) / top, spread(0))
        factor = conjugated(matrix[column * size + column]) * top
        for j in range(size):
            matrix[column * size + j] = matrix[column * size + j] * factor
            inverse[column * size + j] = inverse[column * size + j] * factor
        for i in range(size):
            if i != column:
                factor = matrix[i * size + column]
                for j in range(size):
                    matrix[i * size + j] = matrix[i * size + j] - factor * matrix[column * size + j]
                    inverse[i * size + j] = (inverse[i * size + j]
                                             - factor * inverse[column * size + j])
    return bits_of(fine)


cdef inline void factor_each(Lanes* matrix, int size) noexcept nogil:
    """`factor_symmetric` in every lane."""
    cdef int i, j, k
    cdef Lanes pivot, entry
    cdef Lanes* row
    for i in range(size):
        row = matrix + i * size
        for j in range(i):
            for k in range(j):
                row[j] = row[j] - row[k] * matrix[j * size + k]
        pivot = row[i]
        for j in range(i):
            entry = row[j]
            row[j] = entry * matrix[j * size + j]
            pivot = pivot - entry * row[j]
        row[i] = where(pivot > row[i] * PIVOT_ROUNDING, spread(1) / pivot, spread(0))


cdef inline void solve_each(Lanes* factor, int size, Lanes* x) noexcept nogil:
    cdef int i, j
    for i in range(size):
        for j in range(i):
            x[i] = x[i] - factor[i * size + j] * x[j]
    for i in range(size - 1, -1, -1):
        x[i] = x[i] * factor[i * size + i]
        for j in range(i + 1, size):
            x[i] = x[i] - factor[j * size + i] * x[j]
