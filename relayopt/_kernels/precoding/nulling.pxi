# Two greedy ways to fill a block with streams that null each other, each followed by
# water-filling over all blocks. While it chooses, a block has an equal share of the budget.
#
# `Successive` is linear successive allocation (Guthy, Utschick and Dietl, 2009).
# `BlockDiagonal` is block diagonalisation (Spencer, Swindlehurst and Haardt, 2004).
#
# Needs: base/dense, base/linalg, precoding/broadcast, precoding/water.

cdef double LEAST_NEW_SHARE = 1e-10  # of a row's power, that must lie outside the earlier rows


cdef void join_dual(cplx* dual, int count, const cplx* row, int width) noexcept nogil:
    """Extend a dual basis by `row`, whose part outside the earlier rows lies in its last place."""
    cdef cplx* last = dual + count * width
    cdef int i
    rescale(last, width, 1 / norm2(last, width))
    for i in range(count):
        subtract(dual + i * width, inner(dual + i * width, row, width), last, width)


cdef class Nulling(Broadcast):
    """What both methods share: `work` chooses a block's streams, and `run` gives them power."""

    cdef int most  # streams in a block
    cdef double most_snr  # of one stream
    cdef int per_sample  # blocks; those of several samples may come end to end
    cdef vector[Mode] modes  # block, stream
    cdef int[:, ::1] served
    cdef cplx[:, :, ::1] beams

    cdef tuple run(self, double most_snr, int samples):
        """(each stream's user or -1, its row x with its power in it), by block and stream."""
        cdef int block, i, sample
        self.most_snr, self.per_sample = most_snr, self.blocks // samples
        self.most = min(self.send, self.users * self.receive)
        served = self.served = np.full((self.blocks, self.most), -1, np.intc)
        beams = self.beams = np.zeros((self.blocks, self.most, self.send), complex)
        self.modes.assign(<size_t>self.blocks * self.most, mode_of(INFINITY, 0))
        with nogil:
            self.share(0, self.blocks)
            for sample in range(samples):
                water_fill_modes(&self.modes[<size_t>sample * self.per_sample * self.most],
                                 <size_t>self.per_sample * self.most, 1, most_snr)
            for block in range(self.blocks):
                for i in range(self.most):
                    make_unit(&self.beams[block, i, 0], self.send)
                    rescale(&self.beams[block, i, 0], self.send,
                            sqrt(self.modes[<size_t>block * self.most + i].power))
        return np.asarray(served), np.asarray(beams)

    cdef void keep(self, int block, const cplx* dual, const Mode* modes, int count) noexcept nogil:
        copy_entries(dual, count * self.send, &self.beams[block, 0, 0])
        memcpy(&self.modes[<size_t>block * self.most], modes, count * sizeof(Mode))


@cython.final
cdef class Successive(Nulling):
    """Adds the stream with the best gain outside the earlier ones, while the rate grows."""

    cdef int passed  # how many of the best users the first stream passes over

    cdef double strongest(self, const cplx* left, cplx* combiner, cplx* gram) except -1 nogil:
        """The largest squared singular value of a user's matrix, and its combiner."""
        cdef int i, top = 0, size = self.receive
        inner_products(left, size, left, size, self.send, gram)
        diagonalise(gram, size, gram + size * size)
        for i in range(size):
            if gram[i * size + i].real > gram[top * size + top].real:
                top = i
        copy_entries(gram + (size + top) * size, size, combiner)
        return max(gram[top * size + top].real, 0.0)

    cdef int work(self, int stage, int block, int thread) except -1 nogil:
        cdef int i, user, count, width = self.send, area = self.receive * self.send
        cdef size_t whole = <size_t>self.users * area
        cdef cplx* left = self.room(thread, whole + (self.most + 1) * width
                                    + (2 * self.receive + 1) * self.receive)
        cdef cplx* dual = left + whole
        cdef cplx* row = dual + self.most * width
        cdef cplx* combiner = row + width
        cdef double gain, rate, best = 0, most_rate = log1p(self.most_snr)
        cdef vector[pair[double, int]] offers
        cdef vector[Mode] modes
        copy_entries(&self.channels[block, 0, 0, 0], whole, left)
        for count in range(self.most):
            offers.clear()
            for user in range(self.users):
                spend_work(200 + 20 * area * self.receive)
                gain = self.strongest(left + <size_t>user * area, combiner, combiner + self.receive)
                if gain > max(LEAST_ROW_POWER,
                              LEAST_NEW_SHARE * norm2(&self.channels[block, user, 0, 0], area)):
                    rate = log1p(gain / self.per_sample / (count + 1))
                    if rate > most_rate:  # of those at the cap, the strongest needs least power
                        rate = most_rate * (1 + TIE_BREAK * (1 - most_rate / rate))
                    offers.push_back(pair[double, int](-self.weights[user] * rate, user))
            if offers.empty():
                break
            sort(offers.begin(), offers.end())
            user = offers[0 if count else min(<size_t>self.passed, offers.size() - 1)].second
            self.strongest(left + <size_t>user * area, combiner, combiner + self.receive)
            row_times(combiner, &self.channels[block, user, 0, 0], self.receive, width, row)
            row_times(combiner, left + <size_t>user * area, self.receive, width,
                      dual + count * width)
            join_dual(dual, count, row, width)
            modes.push_back(mode_of(0, self.weights[user]))
            for i in range(count + 1):
                modes[i].floor = norm2(dual + i * width, width)
            rate = water_filled_rate(modes.data(), count + 1, 1.0 / self.per_sample, self.most_snr)
            if not rate > best:
                break
            best, self.served[block, count] = rate, user
            self.keep(block, dual, modes.data(), count + 1)
            copy_entries(dual + count * width, width, row)
            make_unit(row, width)
            for i in range(self.users * self.receive):
                subtract(left + <size_t>i * width, inner(left + <size_t>i * width, row, width),
                         row, width)
        return 0


cdef struct ChosenUsers:
    cplx* basis  # orthonormal rows that span their channels
    cplx* dual  # for each independent row, the vector in that span which nulls the other ones
    vector[int] owners  # of the independent rows
    vector[int] dependent  # the places of their other rows, which need nulls all the same


cdef struct DiagonalWork:  # one block's rows and scratch
    cplx* rows  # user, rx, tx: orthogonal, the strongest first
    int* rank
    cplx* beams  # what `rate_of` found, with `modes` and `served`
    Mode* modes
    int* served
    int count
    cplx* spare  # for one user's rows


@cython.final
cdef class BlockDiagonal(Nulling):
    """Sends to each chosen user in the null space of the others, however small that is.

    If all users' rows are independent, all are chosen. Otherwise users are added greedily, and the
    result is compared with choosing all.
    """

    cdef int stack(self, ChosenUsers* chosen, const DiagonalWork* work, int user) except -1 nogil:
        """Add a user's rows. Returns False, with nothing added, if its null space is empty."""
        cdef int i, j, count, _again, width = self.send
        cdef size_t independent = chosen.owners.size(), dependent = chosen.dependent.size()
        cdef const cplx* row
        cdef cplx* new
        for i in range(user * self.receive, user * self.receive + work.rank[user]):
            row, count = work.rows + <size_t>i * width, chosen.owners.size()
            new = chosen.basis + count * width
            if count < self.most:
                spend_work(30 * width * (count + 1))
                copy_entries(row, width, new)
                for _again in range(2):  # twice is enough for Gram-Schmidt
                    for j in range(count):
                        subtract(new, inner(new, chosen.basis + j * width, width),
                                 chosen.basis + j * width, width)
            if count == self.most or not norm2(new, width) > LEAST_NEW_SHARE * norm2(row, width):
                chosen.dependent.push_back(i)
                continue
            copy_entries(new, width, chosen.dual + count * width)
            join_dual(chosen.dual, count, row, width)
            make_unit(new, width)
            chosen.owners.push_back(user)
        if chosen.owners.size() == independent:
            chosen.dependent.resize(dependent)
        return chosen.owners.size() > independent

    cdef void project(self, const cplx* row, const cplx* basis, int size, cplx* out) noexcept nogil:
        cdef int j
        clear(out, self.send)
        for j in range(size):
            subtract(out, -inner(row, basis + j * self.send, self.send), basis + j * self.send,
                     self.send)

    cdef int narrowed_modes(
        self, const ChosenUsers* chosen, DiagonalWork* work, int user, cplx* beams, int size
    ) except -1 nogil:
        """From `size` orthogonal rows that null the others' independent rows, find a user's
        eigenmodes that null their dependent rows too. Each has its gain as its squared norm."""
        cdef int i, place, width = self.send
        cdef size_t extra
        cdef cplx* heard = work.spare
        cdef const cplx* row
        for i in range(size):
            make_unit(beams + i * width, width)
        for extra in range(chosen.dependent.size()):
            place = chosen.dependent[extra]
            row = work.rows + <size_t>place * width
            self.project(row, beams, size, heard)
            if (place // self.receive != user and size
                    and norm2(heard, width) > LEAST_NEW_SHARE ** 2 * norm2(row, width)):
                make_unit(heard, width)
                for i in range(size):
                    subtract(beams + i * width, inner(beams + i * width, heard, width), heard,
                             width)
                independent_rows(beams, size, width)
                size -= 1
        for i in range(work.rank[user]):
            self.project(work.rows + (<size_t>user * self.receive + i) * width, beams, size,
                         heard + i * width)
        size = min(size, independent_rows(heard, work.rank[user], width))
        copy_entries(heard, size * width, beams)
        return size

    cdef double rate_of(self, const ChosenUsers* chosen, DiagonalWork* work) except -1 nogil:
        """Find each chosen user's eigenmodes, and water-fill them."""
        cdef int i, stop, size, user, start = 0, rows = chosen.owners.size()
        cdef cplx* beams
        cdef double floor
        work.count = 0
        for stop in range(1, rows + 1):
            user = chosen.owners[start]
            if stop < rows and chosen.owners[stop] == user:
                continue
            size, beams = stop - start, work.beams + work.count * self.send
            copy_entries(chosen.dual + start * self.send, size * self.send, beams)
            independent_rows(beams, size, self.send)
            if chosen.dependent.size():
                size = self.narrowed_modes(chosen, work, user, beams, size)
            for i in range(size):
                floor = norm2(beams + i * self.send, self.send)
                work.modes[work.count] = mode_of(1 / floor if chosen.dependent.size() else floor,
                                                 self.weights[user])
                work.served[work.count] = user
                work.count += 1
            start = stop
        return water_filled_rate(work.modes, work.count, 1.0 / self.per_sample, self.most_snr)

    cdef int choose_all(self, ChosenUsers* chosen, const DiagonalWork* work) except -1 nogil:
        """False if that leaves some user no null space."""
        cdef int user
        chosen.owners.clear()
        chosen.dependent.clear()
        for user in range(self.users):
            if work.rank[user] and not self.stack(chosen, work, user):
                return False
        return True

    cdef double choose_greedily(self, ChosenUsers* chosen, DiagonalWork* work) except -1 nogil:
        """Returns the rate. `chosen.dual` has room for a second dual basis."""
        cdef ChosenUsers trial
        cdef vector[int] taken
        cdef double rate, best = 0
        cdef int user, pick = 0
        taken.resize(self.users)
        chosen.owners.clear()
        chosen.dependent.clear()
        while pick >= 0 and <int>chosen.owners.size() < self.most:
            pick = -1
            for user in range(self.users):
                if taken[user]:
                    continue
                trial = chosen[0]
                trial.dual = chosen.dual + self.most * self.send
                copy_entries(chosen.dual, chosen.owners.size() * self.send, trial.dual)
                rate = self.rate_of(&trial, work) if self.stack(&trial, work, user) else 0
                if rate > best:
                    best, pick = rate, user
            if pick >= 0:
                taken[pick] = self.stack(chosen, work, pick)
        return best

    cdef int work(self, int stage, int block, int thread) except -1 nogil:
        cdef int user, area = self.receive * self.send, square = self.most * self.send
        cdef size_t whole = <size_t>self.users * area
        cdef cplx* rows = self.room(thread, whole + 4 * square + area)
        cdef ChosenUsers chosen
        cdef vector[int] rank, served
        cdef vector[Mode] modes
        cdef double rate_of_all = 0
        modes.resize(self.most)
        served.resize(self.most)
        copy_entries(&self.channels[block, 0, 0, 0], whole, rows)
        for user in range(self.users):
            rank.push_back(independent_rows(rows + <size_t>user * area, self.receive, self.send)
                           if self.weights[user] > 0 else 0)
        chosen.basis, chosen.dual = rows + whole, rows + whole + square
        cdef DiagonalWork work = DiagonalWork(rows, rank.data(), rows + whole + 3 * square,
                                              modes.data(), served.data(), 0,
                                              rows + whole + 4 * square)
        cdef bint all_fit = self.choose_all(&chosen, &work)
        if not all_fit or chosen.dependent.size():
            if all_fit:
                rate_of_all = self.rate_of(&chosen, &work)
            if self.choose_greedily(&chosen, &work) < rate_of_all:
                self.choose_all(&chosen, &work)
        self.rate_of(&chosen, &work)
        self.keep(block, work.beams, work.modes, work.count)
        for user in range(work.count):
            self.served[block, user] = served[user]
        return 0
