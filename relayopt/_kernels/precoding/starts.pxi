# Zero-forcing schedules of the direct links as starts of the joint optimisation: streams of phase 1
# in the form that `climb` takes.
#
# Needs: base/dense, precoding/nulling, precoding/water.

# A set of users whose zero-forcing rate is under this share of the best hardly ever overtakes it.
cdef double RIVAL_SHARE = 0.9


cdef tuple start_from(Nulling method, int sample, int width):
    """(streams, x) of one sample's blocks, with rows padded to `width`."""
    cdef int block, i, count = 0, first = sample * method.per_sample
    for block in range(first, first + method.per_sample):
        for i in range(method.most):
            count += method.served[block, i] >= 0
    streams, x = np.zeros((count, 3), np.intc), np.zeros((count, 2, width), complex)
    cdef int[:, ::1] columns = streams
    cdef cplx[:, :, ::1] rows = x
    count = 0
    for block in range(first, first + method.per_sample):
        for i in range(method.most):
            if method.served[block, i] >= 0:
                columns[count, 0], columns[count, 1] = block - first, method.served[block, i]
                copy_entries(&method.beams[block, i, 0], method.send, &rows[count, 0, 0])
                count += 1
    return streams, x


def successive_start(channels, weights, int passed, double most_snr, int width):
    """(streams, x) of one run of successive allocation."""
    cdef Successive method = Successive(channels, weights)
    method.passed = passed
    method.run(most_snr, 1)
    return start_from(method, 0, width)


def best_set_starts(sets, weights, double most_snr, int width, size_t count):
    """(streams, x) for up to `count` of the best sets of users on one block, the best first.

    `sets` has a copy of the block's channels for each set, with zeros for the users outside it. A
    set that leaves a member without power is a worse copy of a smaller one, and is left out.
    """
    cdef BlockDiagonal method = BlockDiagonal(sets, weights)
    cdef vector[pair[double, int]] ranked
    cdef const Mode* mode
    cdef double rate
    cdef int candidate, i
    cdef size_t place
    method.run(most_snr, method.blocks)
    for candidate in range(method.blocks):
        rate = 0
        for i in range(method.most):
            mode = &method.modes[<size_t>candidate * method.most + i]
            if method.served[candidate, i] >= 0:
                rate += mode.weight * log1p(mode.power / mode.floor) if mode.power else -INFINITY
        ranked.push_back(pair[double, int](-rate, candidate))
    sort(ranked.begin(), ranked.end())
    starts = []
    for place in range(min(count, ranked.size())):
        if not place or -ranked[place].first > -RIVAL_SHARE * ranked[0].first:
            starts.append(start_from(method, ranked[place].second, width))
    return starts
