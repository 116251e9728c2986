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
    cdef int most  # streams in a block
    cdef vector[Mode] modes  # block, stream
    cdef int[:, ::1] served
    cdef cplx[:, :, ::1] beams

    cdef tuple run(self):
        """(each stream's user or -1, its row x with its power in it), by block and stream."""
        cdef int block, i
        self.most = min(self.send, self.users * self.receive)
        served = self.served = np.full((self.blocks, self.most), -1, np.intc)
        beams = self.beams = np.zeros((self.blocks, self.most, self.send), complex)
        self.modes.assign(<size_t>self.blocks * self.most, Mode(INFINITY, 0, 0))
        with nogil:
            self.share(0, self.blocks)
            pour(self.modes.data(), self.modes.size(), 1)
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
        cdef double gain, rate, best = 0
        cdef vector[pair[double, int]] offers
        cdef vector[Mode] modes
        copy_entries(&self.channels[block, 0, 0, 0], whole, left)
        for count in range(self.most):
            offers.clear()
            for user in range(self.users):
                spend_work(200 + 20 * area * self.receive)
                gain = self.strongest(left + <size_t>user * area, combiner, combiner + self.receive)
                if gain > max(1e-150,
                              LEAST_NEW_SHARE * norm2(&self.channels[block, user, 0, 0], area)):
                    gain = self.weights[user] * log1p(gain / self.blocks / (count + 1))
                    offers.push_back(pair[double, int](-gain, user))
            if offers.empty():
                break
            sort(offers.begin(), offers.end())
            user = offers[0 if count else min(<size_t>self.passed, offers.size() - 1)].second
            self.strongest(left + <size_t>user * area, combiner, combiner + self.receive)
            row_times(combiner, &self.channels[block, user, 0, 0], self.receive, width, row)
            row_times(combiner, left + <size_t>user * area, self.receive, width,
                      dual + count * width)
            join_dual(dual, count, row, width)
            modes.push_back(Mode(0, self.weights[user], 0))
            for i in range(count + 1):
                modes[i].floor = norm2(dual + i * width, width)
            rate = poured_rate(modes.data(), count + 1, 1.0 / self.blocks)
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


cdef struct Stacked:
    int count
    cplx* basis  # orthonormal rows that span the users taken so far
    cplx* dual


@cython.final
cdef class BlockDiagonal(Nulling):
    cdef int stack(self, Stacked* taken, const cplx* rows, int rank) except -1 nogil:
        """Add a user's rows, if they are independent of the others."""
        cdef int i, j, _again, width = self.send
        cdef cplx* new
        if not 0 < rank <= self.most - taken.count:
            return False
        for i in range(rank):
            spend_work(30 * width * (taken.count + 1))
            new = taken.basis + taken.count * width
            copy_entries(rows + i * width, width, new)
            for _again in range(2):
                for j in range(taken.count):
                    subtract(new, inner(new, taken.basis + j * width, width),
                             taken.basis + j * width, width)
            if not norm2(new, width) > LEAST_NEW_SHARE * norm2(rows + i * width, width):
                return False
            copy_entries(new, width, taken.dual + taken.count * width)
            join_dual(taken.dual, taken.count, rows + i * width, width)
            make_unit(new, width)
            taken.count += 1
        return True

    cdef double rate_of(self, cplx* dual, const vector[int]& owners, Mode* modes) except -1 nogil:
        """Rotate each user's rows of a dual basis into its eigenmodes, and water-fill them."""
        cdef size_t i, start = 0
        for i in range(1, owners.size() + 1):
            if i == owners.size() or owners[i] != owners[start]:
                independent_rows(dual + start * self.send, i - start, self.send)
                start = i
        for i in range(owners.size()):
            modes[i] = Mode(norm2(dual + i * self.send, self.send), self.weights[owners[i]], 0)
        return poured_rate(modes, owners.size(), 1.0 / self.blocks)

    cdef int work(self, int stage, int block, int thread) except -1 nogil:
        cdef int user, pick, area = self.receive * self.send, square = self.most * self.send
        cdef size_t i, whole = <size_t>self.users * area
        cdef cplx* rows = self.room(thread, whole + 3 * square)
        cdef Stacked taken = Stacked(0, rows + whole, rows + whole + square), trial
        cdef vector[int] rank, owners
        cdef vector[Mode] modes
        cdef double rate, best = 0
        cdef bint all_fit = True
        modes.resize(self.most)
        copy_entries(&self.channels[block, 0, 0, 0], whole, rows)
        for user in range(self.users):
            rank.push_back(independent_rows(rows + <size_t>user * area, self.receive, self.send)
                           if self.weights[user] > 0 else 0)
            if all_fit and rank[user]:
                all_fit = self.stack(&taken, rows + <size_t>user * area, rank[user])
                owners.resize(taken.count, user)
        if not all_fit:
            taken.count = 0
            owners.clear()
        while not all_fit:
            pick = -1
            for user in range(self.users):
                trial = Stacked(taken.count, taken.basis, taken.dual + square)
                copy_entries(taken.dual, taken.count * self.send, trial.dual)
                if self.stack(&trial, rows + <size_t>user * area, rank[user]):
                    owners.resize(trial.count, user)
                    rate = self.rate_of(trial.dual, owners, modes.data())
                    owners.resize(taken.count)
                    if rate > best:
                        best, pick = rate, user
            if pick < 0:
                break
            self.stack(&taken, rows + <size_t>pick * area, rank[pick])
            owners.resize(taken.count, pick)
            rank[pick] = 0
        self.rate_of(taken.dual, owners, modes.data())
        self.keep(block, taken.dual, modes.data(), taken.count)
        for i in range(owners.size()):
            self.served[block, i] = owners[i]
        return 0
