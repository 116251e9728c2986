# The weighted sum capacity of a broadcast channel, by its dual uplink (Vishwanath, Jindal and
# Goldsmith, 2003). Users come in order of falling weight. With S_k = I + the sum of H^H Q H over
# the first k users, it is the most of the sum of (w_k - w_k+1) ln det S_k, at a total power of 1.
#
# For any Z > 0, ln det S <= ln det Z + tr(Z^-1 S) - n. Whatever factor the iteration holds thus
# gives a bound: its constant part, and the largest eigenvalue of any user's gradient.
#
# A step goes towards the water-filling solution of all users at once. Its length is the one that
# would have been best for the step before, which needs no line search.
#
# Needs: base/dense, base/linalg, precoding/broadcast, precoding/water.

cdef enum:
    PREPARE
    MEASURE
    AIM


cdef struct Reading:
    double rate  # achieved
    double constant
    double steepest
    double slope  # along `change`


@cython.final
cdef class DualUplink(Broadcast):
    cdef int area, square
    cdef vector[cplx] rows  # block, user, rx, tx: orthogonal, and zero past the user's rank
    cdef vector[int] rank
    cdef vector[cplx] covariance, change, gradient, axes  # block, user, rank, rank
    cdef vector[Mode] modes
    cdef vector[Reading] readings
    cdef vector[double] spent  # block, tx: in proportion to the downlink's power on an antenna
    cdef double step, achieved, bound
    cdef int steps

    def __cinit__(self, channels, weights):
        cdef size_t links = <size_t>self.blocks * self.users
        self.area, self.square = self.receive * self.send, self.receive * self.receive
        self.rows.resize(links * self.area)
        self.rank.resize(links)
        self.covariance.resize(links * self.square)
        self.change = self.gradient = self.axes = self.covariance
        self.modes.assign(links * self.receive, Mode(INFINITY, 0, 0))
        self.readings.resize(self.blocks)
        self.spent.resize(<size_t>self.blocks * self.send)

    cdef int work(self, int stage, int block, int thread) except -1 nogil:
        cdef cplx* scratch = self.room(
            thread, <size_t>self.users * self.area + 3 * self.send * self.send + 4 * self.square
        )
        if stage == PREPARE:
            return self.prepare(block)
        if stage == AIM:
            return self.aim(block)
        if self.receive == 2 and self.send == 4:  # constant sizes let the compiler unroll
            return self.measure(block, scratch, 2, 4)
        return self.measure(block, scratch, self.receive, self.send)

    cdef int prepare(self, int block) except -1 nogil:
        cdef int i, user, rank
        cdef size_t link
        cdef cplx* rows
        for user in range(self.users):
            spend_work(100 * self.area)
            link = <size_t>block * self.users + user
            rows = &self.rows[link * self.area]
            copy_entries(&self.channels[block, user, 0, 0], self.area, rows)
            rank = independent_rows(rows, self.receive, self.send) if self.weights[user] else 0
            clear(rows + rank * self.send, self.area - rank * self.send)
            self.rank[link] = rank
            for i in range(rank):
                self.covariance[link * self.square + i * rank + i] = 1.0 / self.modes.size()
        return 0

    cdef inline int weigh_rows(self, size_t link, cplx* out, cplx* root, int tx) noexcept nogil:
        """Take the step, and write rows A with A^H A = H^H Q H. Returns how many."""
        cdef int i, j, rank = self.rank[link]
        cdef cplx* covariance = &self.covariance[link * self.square]
        cdef const cplx* rows = &self.rows[link * self.area]
        for i in range(rank * rank):
            covariance[i] += scaled(self.change[link * self.square + i], self.step)
            root[i] = covariance[i]
        cdef double power = trace_of(covariance, rank)
        if not power > 1e-40:
            clear(covariance, rank * rank)
            return 0
        cholesky(root, rank, 1e-15 * power)
        for i in range(rank):
            clear(out + i * tx, tx)
            for j in range(i, rank):
                subtract(out + i * tx, root[j * rank + i].conjugate(), rows + j * tx, tx)
        return rank

    cdef inline int measure(self, int block, cplx* scratch, int rx, int tx) except -1 nogil:
        cdef size_t first = <size_t>block * self.users
        cdef cplx* total = scratch + <size_t>self.users * rx * tx
        cdef cplx* factor = total + tx * tx
        cdef cplx* small = factor + 2 * tx * tx
        cdef Reading* reading = &self.readings[block]
        cdef int user, count = 0
        cdef double drop
        reading[0] = Reading(0, 0, 0, 0)
        clear(total, tx * tx)
        clear(&self.gradient[first * rx * rx], <size_t>self.users * rx * rx)
        memset(&self.spent[<size_t>block * tx], 0, tx * sizeof(double))
        for user in range(self.users):
            count += self.weigh_rows(first + user, scratch + <size_t>count * tx, small, tx)
            drop = self.weights[user] - (self.weights[user + 1] if user + 1 < self.users else 0)
            if drop > 0:
                spend_work(10 * (<int64_t>user * rx + tx) * tx * tx + 500)
                add_gram(scratch, count, tx, total)
                copy_entries(total, tx * tx, factor)
                self.add_level(block, user + 1, drop, factor, scratch, rx, tx)
                count = 0
        for user in range(self.users):
            if rx == 2 and self.rank[first + user] == 2:
                self.set_floors(first + user, self.weights[user], reading, small, 2)
            elif self.rank[first + user]:
                self.set_floors(first + user, self.weights[user], reading, small,
                                self.rank[first + user])
        return 0

    cdef inline void add_level(
        self, int block, int users, double drop, cplx* factor, cplx* rows, int rx, int tx
    ) noexcept nogil:
        """Add the term of the first `users` users to the rate, the bound and their gradients."""
        cdef size_t link, first = <size_t>block * self.users
        cdef cplx* inverse = factor + tx * tx
        cdef cplx* gradient = inverse + tx * tx
        cdef int i, user, rank
        cdef bint faint = trace_of(factor, tx) < 1e-4
        cdef double part, paid = 0, shift = 1 if faint else safe_shift(factor, tx, 1)
        cdef double rate = log_det(factor, tx, shift, cholesky(factor, tx, shift))
        copy_entries(&self.rows[first * rx * tx], <size_t>users * rx * tx, rows)
        whiten(factor, tx, rows, users * rx)
        for user in range(users):
            link, rank = first + user, self.rank[first + user]
            inner_products(rows + <size_t>user * rx * tx, rank, rows + <size_t>user * rx * tx,
                           rank, tx, gradient)
            subtract(&self.gradient[link * rx * rx], -drop, gradient, rank * rank)
            if faint:
                paid += inner(gradient, &self.covariance[link * rx * rx], rank * rank).real
        set_identity(inverse, tx)
        whiten(factor, tx, inverse, tx)
        for i in range(tx):
            part = 1 - norm2(inverse + i * tx, tx)
            self.spent[<size_t>block * tx + i] += drop * part
            if not faint:  # the same sum, from the factor alone; it cancels if S is close to I
                paid += part
        self.readings[block].rate += drop * rate
        self.readings[block].constant += drop * (rate + tx * log(shift) - paid)

    cdef inline int set_floors(
        self, size_t link, double weight, Reading* reading, cplx* small, int rank
    ) except -1 nogil:
        """What a user's modes cost with its own signal taken out: weight / gradient - Q."""
        cdef int i, square = rank * rank
        cdef const cplx* gradient = &self.gradient[link * self.square]
        cdef cplx* floors = small + square
        reading.slope += inner(gradient, &self.change[link * self.square], square).real
        if trace_of(gradient, rank) > reading.steepest:
            copy_entries(gradient, square, small)
            diagonalise(small, rank, floors)
            for i in range(rank):
                reading.steepest = max(reading.steepest, small[i * rank + i].real)
        copy_entries(gradient, square, small)
        cholesky(small, rank, safe_shift(small, rank, 1e-150))
        set_identity(floors, rank)
        divide(small, rank, floors, rank)
        for i in range(square):
            floors[i] = scaled(floors[i], weight) - self.covariance[link * self.square + i]
        diagonalise(floors, rank, &self.axes[link * self.square])
        for i in range(rank):
            self.modes[link * self.receive + i] = Mode(floors[i * rank + i].real, weight, 0)
        return 0

    cdef int aim(self, int block) except -1 nogil:
        """Set `change` to the water-filling solution less the covariance."""
        cdef size_t link, first = <size_t>block * self.users
        cdef int i, j, rank
        cdef cplx* change
        cdef const cplx* axis
        cdef double power, slope = 0
        for link in range(first, first + self.users):
            rank, change = self.rank[link], &self.change[link * self.square]
            for i in range(rank * rank):
                change[i] = -self.covariance[link * self.square + i]
            for i in range(rank):
                power = self.modes[link * self.receive + i].power
                axis = &self.axes[link * self.square + i * rank]
                for j in range(rank if power else 0):
                    subtract(change + j * rank, scaled(axis[j].conjugate(), -power), axis, rank)
            slope += inner(&self.gradient[link * self.square], change, rank * rank).real
        self.readings[block].slope = slope
        return spend_work(10 * <int64_t>self.users * self.square * self.receive)

    cdef Reading summed(self) noexcept nogil:
        cdef Reading total = Reading(0, 0, 0, 0), part
        for part in self.readings:
            total.rate += part.rate
            total.constant += part.constant
            total.slope += part.slope
            total.steepest = max(total.steepest, part.steepest)
        return total

    cdef int run(self, double tolerance, int most_steps) except -1 nogil:
        cdef Reading now
        cdef double taken = 0, best_step = 1, first_slope = 0, last_rate = 0
        cdef int stalled = 0
        self.share(PREPARE, self.blocks)
        self.bound = INFINITY
        while self.steps < most_steps and stalled < 40:
            self.share(MEASURE, self.blocks)
            self.steps += 1
            now = self.summed()
            stalled += 1
            if now.rate > self.achieved * (1 + 1e-14) or now.constant + now.steepest < self.bound:
                stalled = 0
            self.achieved = max(self.achieved, now.rate)
            self.bound = min(self.bound, now.constant + now.steepest)
            if self.bound - self.achieved <= tolerance * self.achieved:
                break
            if taken and first_slope > now.slope:
                best_step = min(taken * first_slope / (first_slope - now.slope), 1.0)
            if now.rate < last_rate * (1 - 1e-13) and taken > 1e-6:  # too far: go part way back
                best_step = min(max(best_step, 0.2 * taken), 0.8 * taken)
                self.step, taken = best_step - taken, best_step
                continue
            pour(self.modes.data(), self.modes.size(), 1)
            self.share(AIM, self.blocks)
            first_slope, last_rate = self.summed().slope, now.rate
            self.step = taken = max(best_step, 0.1 / self.users)
        return 0
