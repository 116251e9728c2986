# Counter-based random numbers. An entry depends on the key and on its own indices alone, so
# a cell with more blocks, users, relays or antennas contains the smaller one.
#
# Needs: nothing.

cdef inline double uniform(uint64_t key, uint64_t index) noexcept nogil:
    """A number strictly between 0 and 1."""
    return ((mix(key, index) >> 12) + 0.5) * (1.0 / 4503599627370496.0)


cdef enum:
    NORMALS_AT_ONCE = 256  # their keys and scales stay in the first-level cache


cdef void fill_normals(
    const uint64_t* keys, const double* scales, int count, cplx* out
) noexcept nogil:
    """CN(0, scale^2) numbers by Marsaglia's polar method, for at most NORMALS_AT_ONCE keys.

    A point outside the unit disc is drawn again, which happens to a fifth of them. A branch on that
    would be mispredicted as often, so each round lists the rejected points without one.
    """
    cdef int waiting[NORMALS_AT_ONCE]
    cdef int place, entry, left = count, rejected
    cdef uint64_t attempt = 0
    cdef cplx z = 0
    cdef double radius2
    for entry in range(count):
        waiting[entry] = entry
    while left:
        rejected = 0
        for place in range(left):
            entry = waiting[place]
            z.real = 2 * uniform(keys[entry], attempt) - 1
            z.imag = 2 * uniform(keys[entry], attempt + 1) - 1
            out[entry] = z
            waiting[rejected] = entry
            rejected += abs2(z) >= 1
        left = rejected
        attempt += 2
    for entry in range(count):
        radius2 = abs2(out[entry])
        out[entry] = scaled(scaled(out[entry], sqrt(-log(radius2) / radius2)), scales[entry])


cdef inline cplx complex_normal(uint64_t key) noexcept nogil:
    """One CN(0, 1) number."""
    cdef cplx z = 0
    cdef double one = 1
    fill_normals(&key, &one, 1, &z)
    return z


cdef int fill_fading(
    uint64_t key, const double[:, ::1] amplitude, cplx[:, :, :, :, ::1] out
) except -1 nogil:
    """Fill (block, transmitter, receiver, rx antenna, tx antenna) with Rayleigh fading."""
    cdef uint64_t keys[NORMALS_AT_ONCE]
    cdef double scales[NORMALS_AT_ONCE]
    cdef Py_ssize_t block, sender, receiver, i, j, done = 0
    cdef uint64_t link, row
    cdef int count = 0
    for block in range(out.shape[0]):
        for sender in range(out.shape[1]):
            for receiver in range(out.shape[2]):
                link = mix(mix(mix(key, block), sender), receiver)
                for i in range(out.shape[3]):
                    row = mix(link, i)
                    for j in range(out.shape[4]):
                        keys[count], scales[count] = mix(row, j), amplitude[sender, receiver]
                        count += 1
                        if count == NORMALS_AT_ONCE:
                            fill_normals(keys, scales, count, &out[0, 0, 0, 0, 0] + done)
                            spend_work(50 * count)
                            done, count = done + count, 0
    if count:
        fill_normals(keys, scales, count, &out[0, 0, 0, 0, 0] + done)
    return spend_work(50 * count)


def derive_keys(const uint64_t[:, ::1] indices, *shared):
    """For each row of `indices`, the key that `derive_key(*row, *shared)` gives."""
    cdef vector[uint64_t] tail = shared
    result = np.empty(indices.shape[0], np.uint64)
    cdef uint64_t[::1] keys = result
    cdef uint64_t key
    cdef Py_ssize_t row, place
    for row in range(indices.shape[0]):
        key = 0
        for place in range(indices.shape[1]):
            key = mix(mix(key, 0), indices[row, place])
        for place in range(<Py_ssize_t>tail.size()):
            key = mix(mix(key, 0), tail[place])
        keys[row] = key
    return result


def draw_ring(const uint64_t[::1] keys, int count, double inner_m, double outer_m):
    """Positions x + jy, uniform by area on a ring, of shape (keys, count)."""
    result = np.empty((keys.shape[0], count), complex)
    cdef cplx[:, ::1] positions = result
    cdef cplx direction
    cdef double area = outer_m * outer_m - inner_m * inner_m
    cdef double radius2
    cdef Py_ssize_t sample, point
    with nogil:
        for sample in range(keys.shape[0]):
            spend_work(50 * count)
            for point in range(count):
                direction = complex_normal(mix(keys[sample], 2 * point))
                radius2 = inner_m * inner_m + area * uniform(keys[sample], 2 * point + 1)
                positions[sample, point] = scaled(direction, sqrt(radius2 / abs2(direction)))
    return result


def draw_fading(
    const uint64_t[::1] keys, const double[:, :, ::1] amplitude, int blocks, int receive, int send
):
    """CN(0, amplitude^2) entries, of shape (keys, blocks, transmitters, receivers, receive, send).

    `amplitude` has the shape (keys, transmitters, receivers).
    """
    if amplitude.shape[0] != keys.shape[0]:
        raise ValueError("each key needs its own amplitudes")
    shape = (keys.shape[0], blocks, amplitude.shape[1], amplitude.shape[2], receive, send)
    result = np.empty(shape, complex)
    cdef cplx[:, :, :, :, :, ::1] out = result
    cdef Py_ssize_t sample
    with nogil:
        for sample in range(keys.shape[0]):
            fill_fading(keys[sample], amplitude[sample], out[sample])
    return result
