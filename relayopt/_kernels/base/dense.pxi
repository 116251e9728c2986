# Products and Cholesky factors of matrices stored by rows: plain loops for the small ones, BLAS
# and LAPACK for the large. Sizes alone decide which, so a result never depends on earlier calls.
# A Hermitian matrix is held as its lower triangle.
#
# Needs: base/linalg.

from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer

import re

cdef enum:
    LARGE = 16  # antennas from which BLAS pays

BLAS_ANTENNAS = LARGE

# A Cholesky factor is exact for a matrix within this share of the trace, about ten roundings.
cdef double FACTOR_ROUNDING = 2e-15
# LAPACK gives a determinant only through its factor. For a matrix under this share of its shift,
# that loses 4 digits or more of log det, so the plain loop is used.
cdef double FAINT_MATRIX = 1e-4
cdef double LARGEST_SQUARE = 1e300  # this and its inverse are just inside the range of a double

# The arguments that this file passes, as SciPy declares them. It can be built with wider integers.
BLAS_SIGNATURES = {
    "zgemm": "char char int int int complex complex int complex int complex complex int",
    "zherk": "char char int int real complex int real complex int",
    "ztrsm": "char char char char int int complex complex int complex int",
    "zpotrf": "char int complex int int",
}

ctypedef void (*Gemm)(const char*, const char*, int*, int*, int*, cplx*, const cplx*, int*,
                      const cplx*, int*, cplx*, cplx*, int*) noexcept nogil
ctypedef void (*Herk)(const char*, const char*, int*, int*, double*, const cplx*, int*, double*,
                      cplx*, int*) noexcept nogil
ctypedef void (*Trsm)(const char*, const char*, const char*, const char*, int*, int*, cplx*,
                      const cplx*, int*, cplx*, int*) noexcept nogil
ctypedef void (*Potrf)(const char*, int*, cplx*, int*, int*) noexcept nogil

cdef Gemm zgemm = NULL
cdef Herk zherk = NULL
cdef Trsm ztrsm = NULL
cdef Potrf zpotrf = NULL
cdef bint blas_fits = True  # if not, the plain loops serve for every size


cdef void* exported(module, name) except? NULL:
    """One of SciPy's functions, or NULL if it is not declared as this file calls it."""
    capsule = module.__pyx_capi__.get(name)
    if capsule is None:
        return NULL
    cdef const char* signature = PyCapsule_GetName(capsule)
    declared = re.sub(r"\b__pyx_t_double_complex\b", "complex", signature.decode())
    declared = re.sub(r"\b(__pyx_t_\w+_d|double)\b", "real", declared)
    pointers = ", ".join([f"{kind} *" for kind in BLAS_SIGNATURES[name].split()])
    if declared != f"void ({pointers})":
        return NULL
    return PyCapsule_GetPointer(capsule, signature)


cpdef int load_blas(int antennas) except -1:
    """Load BLAS if this many antennas need it, and return whether it can be used.

    A cimport would load SciPy at every start, which takes longer than most solves.
    """
    global zgemm, zherk, ztrsm, zpotrf, blas_fits
    if antennas >= LARGE and zpotrf == NULL and blas_fits:
        from scipy.linalg import cython_blas, cython_lapack
        zgemm = <Gemm>exported(cython_blas, "zgemm")
        zherk = <Herk>exported(cython_blas, "zherk")
        ztrsm = <Trsm>exported(cython_blas, "ztrsm")
        zpotrf = <Potrf>exported(cython_lapack, "zpotrf")
        blas_fits = zgemm != NULL and zherk != NULL and ztrsm != NULL and zpotrf != NULL
    return blas_fits


cdef inline bint is_large(int size) noexcept nogil:
    return size >= LARGE and blas_fits


cdef inline double log_one_plus(double x) noexcept nogil:
    """log1p, by the quicker log where that loses nothing."""
    return log(1 + x) if x > 1 else log1p(x)


cdef inline void inner_products(
    const cplx* a, int rows_a, const cplx* b, int rows_b, int width, cplx* out
) noexcept nogil:
    """out = a b^H."""
    cdef int i, j
    cdef int[3] sizes
    cdef cplx one = 1, zero = 0
    if is_large(width) and rows_a * <int64_t>rows_b >= LARGE:
        sizes[0], sizes[1], sizes[2] = rows_b, rows_a, width
        zgemm("C", "N", sizes, sizes + 1, sizes + 2, &one, b, sizes + 2, a, sizes + 2, &zero,
              out, sizes)
        return
    for i in range(rows_a):
        for j in range(rows_b):
            out[<size_t>i * rows_b + j] = inner(a + i * width, b + j * width, width)


cdef inline void add_gram(const cplx* a, int rows, int width, cplx* total) noexcept nogil:
    """total += a^H a."""
    cdef int i, j, k
    cdef int[2] sizes
    cdef double one = 1
    cdef cplx entry
    if is_large(width) and rows > 1:
        sizes[0], sizes[1] = width, rows
        zherk("U", "N", sizes, sizes + 1, &one, a, sizes, &one, total, sizes)
        return
    for k in range(rows):
        for i in range(width):
            entry = a[k * width + i].conjugate()
            for j in range(i + 1):
                total[i * width + j] += entry * a[k * width + j]


cdef inline void clear(cplx* x, size_t length) noexcept nogil:
    memset(<void*>x, 0, length * sizeof(cplx))


cdef inline void copy_entries(const cplx* source, size_t length, cplx* target) noexcept nogil:
    cdef size_t i
    for i in range(length):
        target[i] = source[i]


cdef inline void subtract(cplx* x, cplx factor, const cplx* y, int length) noexcept nogil:
    cdef int i
    for i in range(length):
        x[i] -= factor * y[i]


cdef inline double trace_of(const cplx* matrix, int size) noexcept nogil:
    cdef double total = 0
    cdef int i
    for i in range(size):
        total += matrix[i * size + i].real
    return total


cdef inline double safe_shift(const cplx* matrix, int size, double shift) noexcept nogil:
    """`shift`, raised by as much as keeps rounding from making a matrix indefinite."""
    return shift + FACTOR_ROUNDING * trace_of(matrix, size)


cdef inline double cholesky(cplx* matrix, int size, double shift) noexcept nogil:
    """L L^H = matrix + shift I, in place, for a matrix that is not negative.

    Returns det(I + matrix / shift) - 1, which keeps its digits for a faint matrix. It may overflow.
    """
    cdef int i, j
    cdef int[2] sizes
    cdef double pivot, root, excess = 0
    if is_large(size) and trace_of(matrix, size) > FAINT_MATRIX * shift:
        for i in range(size):
            matrix[i * size + i] = matrix[i * size + i].real + shift
        sizes[0] = size
        zpotrf("U", sizes, matrix, sizes, sizes + 1)
        if sizes[1]:  # any factor will do for its users: none rests on its being exact
            set_identity(matrix, size)
        return INFINITY
    for j in range(size):
        pivot = max(matrix[j * size + j].real - norm2(matrix + j * size, j), 0.0)
        excess += pivot / shift * (1 + excess)
        root = sqrt(pivot + shift)
        matrix[j * size + j] = root
        root = 1 / root
        for i in range(j + 1, size):
            matrix[i * size + j] = scaled(
                matrix[i * size + j] - inner(matrix + i * size, matrix + j * size, j), root
            )
    return excess


cdef inline double log_det(
    const cplx* factor, int size, double shift, double excess
) noexcept nogil:
    """ln det(I + matrix / shift), from the factor and what `cholesky` returned."""
    cdef double total = 0
    cdef int i
    if excess < LARGEST_SQUARE:
        return log_one_plus(excess)
    for i in range(size):
        total += log(abs2(factor[i * size + i]) / shift)
    return total


cdef inline void large_solve(
    const char* form, const cplx* factor, int size, cplx* x, int rows
) noexcept nogil:
    cdef cplx one = 1
    ztrsm("L", "U", form, "N", &size, &rows, &one, factor, &size, x, &size)


cdef inline void whiten(const cplx* factor, int size, cplx* x, int rows) noexcept nogil:
    """x <- x L^-H."""
    cdef int j, k
    cdef double over
    if is_large(size):
        large_solve("C", factor, size, x, rows)
        return
    for j in range(size):
        over = 1 / factor[j * size + j].real
        for k in range(rows):
            x[k * size + j] = scaled(
                x[k * size + j] - inner(x + k * size, factor + j * size, j), over
            )


cdef inline void divide(const cplx* factor, int size, cplx* x, int rows) noexcept nogil:
    """x <- x (L L^H)^-1."""
    cdef int i, j, k
    cdef double over
    cdef cplx entry
    whiten(factor, size, x, rows)
    if is_large(size):
        large_solve("N", factor, size, x, rows)
        return
    for j in range(size - 1, -1, -1):
        over = 1 / factor[j * size + j].real
        for k in range(rows):
            entry = x[k * size + j]
            for i in range(j + 1, size):
                entry = entry - x[k * size + i] * factor[i * size + j]
            x[k * size + j] = scaled(entry, over)


cdef inline bint make_unit(cplx* x, int length) noexcept nogil:
    """False, with x as it was, if it has no direction."""
    cdef double power = norm2(x, length)
    if not 1 / LARGEST_SQUARE < power < LARGEST_SQUARE:
        return False
    rescale(x, length, 1 / sqrt(power))
    return True


cdef inline int diagonalise(cplx* matrix, int size, cplx* vectors) except -1 nogil:
    """Jacobi's method on a whole Hermitian matrix: it ends as D, with the matrix V^H D V.

    `orthogonalise` applies the same rotations to a factor of the matrix, where one is at hand.
    """
    cdef int i, j, k, _sweep
    cdef double low, high, overlap2, tangent, cosine
    cdef cplx sine
    cdef bint rotated
    set_identity(vectors, size)
    for _sweep in range(JACOBI_SWEEPS if size > 2 else 1):
        rotated = False
        for i in range(size):
            if size > 8:
                spend_work(20 * size * size)
            for j in range(i + 1, size):
                low, high = matrix[i * size + i].real, matrix[j * size + j].real
                overlap2 = abs2(matrix[i * size + j])
                if not overlap2 > ROUNDING2 * fabs(low * high):
                    continue
                rotated = True
                tangent = jacobi_angle(low, high, overlap2, &cosine)
                sine = scaled(matrix[i * size + j], cosine * tangent)
                rotate(vectors + i * size, vectors + j * size, size, cosine, sine)
                if size > 2:
                    rotate(matrix + i * size, matrix + j * size, size, cosine, sine)
                    for k in range(size):
                        matrix[k * size + i] = matrix[i * size + k].conjugate()
                        matrix[k * size + j] = matrix[j * size + k].conjugate()
                matrix[i * size + i] = low - tangent * overlap2
                matrix[j * size + j] = high + tangent * overlap2
                matrix[i * size + j] = matrix[j * size + i] = 0
        if not rotated:
            break
    return 0
