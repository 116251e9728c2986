# The streams without power that the joint optimisation may wake, added to those of its start.
#
# Needs: base/dense, base/linalg, precoding/tally.

cdef enum:
    MOST_IDLE_USERS = 64  # for each block and kind; weaker users than these hardly ever win


cdef struct ListedStream:
    int block
    int user
    int kind
    int source  # its row in the start, or -1 if it is idle


cdef tuple with_idle_streams(links, start, kinds, Tally tally):
    """The start's (streams, x, combiners), with zero rows for the idle streams of these kinds.

    A user that has room for another stream gets one, or all that it has room for if it has a
    demand. A relay that pools gets all that it has room for.
    """
    cdef const int[:, ::1] streams = start[0]
    cdef const cplx[:, :, :, ::1] bs_ue = links[0], bs_relay = links[1]
    cdef const cplx[:, :, :, :, ::1] relay_ue = links[2]
    cdef int block, kind, user, tx, room, s = 0, _copy
    cdef int users = bs_ue.shape[1], rx = bs_ue.shape[2]
    cdef vector[int] wanted, held  # `held` counts each user's streams, then those into the relay
    cdef vector[pair[double, int]] offers
    cdef vector[ListedStream] listed
    cdef const cplx* link
    cdef double merit
    cdef size_t i
    wanted.resize(tally.budgets)
    for kind in kinds:
        wanted[kind] = True
    for block in range(bs_ue.shape[0]):
        for kind in range(tally.budgets):
            held.assign(users + 1, 0)
            while s < streams.shape[0] and streams[s, 0] == block and streams[s, 2] == kind:
                listed.push_back(ListedStream(block, streams[s, 1], kind, s))
                held[streams[s, 1] if streams[s, 1] >= 0 else users] += 1
                s += 1
            if not wanted[kind]:
                continue
            if tally.is_pooled(kind):
                for _copy in range(min(bs_relay.shape[2], bs_relay.shape[3]) - held[users]):
                    listed.push_back(ListedStream(block, -1, kind, -1))
            tx = bs_ue.shape[3] if kind < RELAYED else relay_ue.shape[4]
            offers.clear()
            for user in range(users):
                link = (&bs_ue[block, user, 0, 0] if kind < RELAYED
                        else &relay_ue[block, kind - RELAYED, user, 0, 0])
                merit = sqrt(norm2(link, rx * tx)) * (tally.weights[user]
                                                      + (tally.demands[user] > 0))
                if merit > 0 and held[user] < min(rx, tx):
                    offers.push_back(pair[double, int](-merit, user))
            sort(offers.begin(), offers.end())
            for i in range(offers.size()):
                user = offers[i].second
                room = min(rx, tx) - held[user] if tally.demands[user] else i < MOST_IDLE_USERS
                for _copy in range(room):
                    listed.push_back(ListedStream(block, user, kind, -1))
            spend_work(50 * <int64_t>users * rx * tx)
    return listed_columns(listed), listed_rows(listed, start[1]), listed_rows(listed, start[2])


cdef object listed_columns(const vector[ListedStream]& listed):
    streams = np.empty((listed.size(), 3), np.intc)
    cdef int[:, ::1] columns = streams
    cdef size_t i
    for i in range(listed.size()):
        columns[i, 0], columns[i, 1] = listed[i].block, listed[i].user
        columns[i, 2] = listed[i].kind
    return streams


cdef object listed_rows(const vector[ListedStream]& listed, const cplx[:, :, ::1] given):
    vectors = np.zeros((listed.size(), 2, given.shape[2]), complex)
    cdef cplx[:, :, ::1] rows = vectors
    cdef size_t i
    for i in range(listed.size()):
        if listed[i].source >= 0:
            copy_entries(&given[listed[i].source, 0, 0], 2 * given.shape[2], &rows[i, 0, 0])
    return vectors
