# Counter-based random numbers. An entry depends on the key and on its own indices alone, so
# a cell with more blocks, users, relays or antennas contains the smaller one.
#
# Needs: nothing.

cdef inline double uniform(uint64_t key, uint64_t index) noexcept nogil:
    """A number strictly between 0 and 1."""
    return ((mix(key, index) >> 12) + 0.5) * (1.0 / 4503599627370496.0)


cdef inline cplx complex_normal(uint64_t key) noexcept nogil:
    """A CN(0, 1) number, by Marsaglia's polar method."""
    cdef cplx z = 0
    cdef double radius2 = 1
    cdef uint64_t attempt = 0
    while radius2 >= 1:
        z.real = 2 * uniform(key, attempt) - 1
        z.imag = 2 * uniform(key, attempt + 1) - 1
        radius2 = abs2(z)
        attempt += 2
    return scaled(z, sqrt(-log(radius2) / radius2))


cdef int fill_fading(
    uint64_t key, const double[:, ::1] amplitude, cplx[:, :, :, :, ::1] out
) except -1 nogil:
    """Fill (block, transmitter, receiver, rx antenna, tx antenna) with Rayleigh fading."""
    cdef Py_ssize_t block, sender, receiver, i, j
    cdef uint64_t link, row
    for block in range(out.shape[0]):
        for sender in range(out.shape[1]):
            for receiver in range(out.shape[2]):
                spend_work(50 * out.shape[3] * out.shape[4])
                link = mix(mix(mix(key, block), sender), receiver)
                for i in range(out.shape[3]):
                    row = mix(link, i)
                    for j in range(out.shape[4]):
                        out[block, sender, receiver, i, j] = scaled(
                            complex_normal(mix(row, j)), amplitude[sender, receiver]
                        )
    return 0
