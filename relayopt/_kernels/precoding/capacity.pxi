# The weighted sum capacity of a broadcast channel, by its dual uplink (Vishwanath, Jindal and
# Goldsmith, 2003). Users come in order of falling weight. With S_k = I + the sum of H^H Q H over
# the first k users, it is the most of the sum of (w_k - w_k+1) ln det S_k, at a total power of 1.
#
# For any Z > 0, ln det S <= ln det Z + tr(Z^-1 S) - n. Whatever factor the iteration holds thus
# gives a bound: its constant part, and the largest eigenvalue of any user's gradient. Each block's
# Z is scaled so that its own largest eigenvalue is a common price of power. The bound's excess is
# then the sum of the blocks' errors, and not their number times the worst.
#
# A step goes towards the water-filling solution of all users at once. Each block has its own step
# length, the one that would have been best for its step before, which needs no line search. So the
# number of steps hardly depends on the number of blocks.
#
# Needs: base/dense, base/linalg, precoding/broadcast, precoding/water.

cdef enum:
    PREPARE
    MEASURE
    AIM
    STALLED_STEPS = 40  # without a better rate or bound: rounding has the last word
    PRICE_TURNS = 4  # of finding the bound's price; any price gives a bound

cdef double NO_POWER = 1e-40  # a user with a smaller share of the budget is off
cdef double ROOT_LOADING = 1e-15  # lets a singular covariance be factored
cdef double FAINT_TRACE = 1e-4  # under this, S is too close to I to take differences of
cdef double RATE_ROUNDING = 1e-13  # a rate that changes by a smaller share has not changed
cdef double SHORTEST_RETREAT = 1e-6  # a step this short that loses rate is left as it is
cdef double RETREAT = 0.3  # the share of a step that is kept when it went too far
cdef double LEAST_LENGTH = 0.1  # over the number of users, since 1 / users always converges


cdef struct Reading:
    double rate  # achieved
    double constant
    double steepest
    double paid  # the gradient times the covariances
    double power
    double slope  # along `change`


cdef struct BlockStep:
    double length  # the share of the way to the water-filling solution
    double power  # that it adds
    double slope  # of the rate, where it starts


@cython.final
cdef class DualUplink(Broadcast):
    """Iterative water-filling of the uplink covariances Q, with a bound at each step."""

    cdef int area, square
    cdef vector[cplx] rows  # block, user, rx, tx: orthogonal, and zero past the user's rank
    cdef vector[int] rank
    cdef vector[cplx] covariance, change, gradient, axes  # block, user, rank, rank
    cdef vector[Mode] modes
    cdef vector[Reading] readings
    cdef vector[BlockStep] block_steps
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
        self.modes.assign(links * self.receive, mode_of(INFINITY, 0))
        self.readings.resize(self.blocks)
        self.block_steps.assign(self.blocks, BlockStep(1, 0, 0))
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
        if not power > NO_POWER:
            clear(covariance, rank * rank)
            return 0
        cholesky(root, rank, ROOT_LOADING * power)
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
        reading[0] = Reading(0, 0, 0, 0, 0, 0)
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
        cdef bint faint = trace_of(factor, tx) < FAINT_TRACE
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
        self.readings[block].paid += drop * paid
        self.readings[block].constant += drop * (rate + tx * log(shift) - paid)

    cdef inline int set_floors(
        self, size_t link, double weight, Reading* reading, cplx* small, int rank
    ) except -1 nogil:
        """What a user's modes cost with its own signal taken out: weight / gradient - Q."""
        cdef int i, square = rank * rank
        cdef const cplx* gradient = &self.gradient[link * self.square]
        cdef cplx* floors = small + square
        reading.power += trace_of(&self.covariance[link * self.square], rank)
        reading.slope += inner(gradient, &self.change[link * self.square], square).real
        if trace_of(gradient, rank) > reading.steepest:
            copy_entries(gradient, square, small)
            diagonalise(small, rank, floors)
            for i in range(rank):
                reading.steepest = max(reading.steepest, small[i * rank + i].real)
        copy_entries(gradient, square, small)
        cholesky(small, rank, safe_shift(small, rank, LEAST_ROW_POWER))
        set_identity(floors, rank)
        divide(small, rank, floors, rank)
        for i in range(square):
            floors[i] = scaled(floors[i], weight) - self.covariance[link * self.square + i]
        diagonalise(floors, rank, &self.axes[link * self.square])
        for i in range(rank):
            self.modes[link * self.receive + i] = mode_of(floors[i * rank + i].real, weight)
        return 0

    cdef int aim(self, int block) except -1 nogil:
        """Set `change` to the block's step. Its modes' powers hold the step's length already."""
        cdef size_t link, first = <size_t>block * self.users
        cdef BlockStep* step = &self.block_steps[block]
        cdef int i, j, rank
        cdef cplx* change
        cdef const cplx* axis
        cdef double power
        step.power = step.slope = 0
        for link in range(first, first + self.users):
            rank, change = self.rank[link], &self.change[link * self.square]
            for i in range(rank * rank):
                change[i] = scaled(self.covariance[link * self.square + i], -step.length)
            for i in range(rank):
                power = self.modes[link * self.receive + i].power
                axis = &self.axes[link * self.square + i * rank]
                for j in range(rank if power else 0):
                    subtract(change + j * rank, scaled(axis[j].conjugate(), -power), axis, rank)
            step.power += trace_of(change, rank)
            step.slope += inner(&self.gradient[link * self.square], change, rank * rank).real
        return spend_work(10 * <int64_t>self.users * self.square * self.receive)

    cdef double plan_steps(self) except? -1 nogil:
        """Find the level at which all blocks' steps spend the budget. Returns its price."""
        cdef size_t i, modes = <size_t>self.users * self.receive
        cdef double length, level, total = 0, spent = 0
        cdef int block
        for block in range(self.blocks):
            length = self.block_steps[block].length
            total += length * self.readings[block].power
            spent += self.readings[block].power
            for i in range(block * modes, (block + 1) * modes):
                self.modes[i].floor *= length
                self.modes[i].weight *= length
        total += 1 - spent
        level = water_fill_modes(self.modes.data(), self.modes.size(), total, INFINITY)
        self.share(AIM, self.blocks)
        return 1 / level

    cdef void learn_lengths(self, double taken, double price) noexcept nogil:
        """From the slopes of each block's Lagrangian at both ends of the step, by the secant."""
        cdef BlockStep* step
        cdef double first, fall
        cdef int block
        for block in range(self.blocks):
            step = &self.block_steps[block]
            first, fall = step.slope - price * step.power, step.slope - self.readings[block].slope
            if first > 0 and fall > 0:
                step.length *= taken * first / fall
            step.length = min(max(step.length, LEAST_LENGTH / self.users), 1.0)

    cdef double bound_now(self) noexcept nogil:
        """With Z scaled by a, a block's constant grows by n (ln a + 1 / a - 1) + paid (1 - 1 / a),
        where n is the antennas times the top weight, and its gradient is divided by a."""
        cdef double size = self.send * self.weights[0], constant = 0, steepest = 0
        cdef double price, count, spread, scale, excess
        cdef Reading part
        cdef int _turn
        for part in self.readings:
            constant, steepest = constant + part.constant, max(steepest, part.steepest)
        price = steepest
        for _turn in range(PRICE_TURNS):
            count, spread = 0, 1
            for part in self.readings:
                if part.steepest and part.steepest >= price * (1 - part.paid / size):
                    count, spread = count + size, spread + (size - part.paid) / part.steepest
            price = count / spread if count else price
        excess = price
        for part in self.readings:
            scale = max(part.steepest / price, 1 - part.paid / size)
            excess += size * (log(scale) + 1 / scale - 1) + part.paid * (1 - 1 / scale)
        excess += RATE_ROUNDING * size * self.blocks
        return constant + (excess if excess < steepest else steepest)

    cdef int run(self, double tolerance, int most_steps) except -1 nogil:
        cdef Reading part
        cdef double rate, bound, taken = 0, last_rate = 0, price = 0
        cdef int stalled = 0
        self.share(PREPARE, self.blocks)
        self.bound = INFINITY
        while self.steps < most_steps and stalled < STALLED_STEPS:
            self.share(MEASURE, self.blocks)
            self.steps += 1
            rate, bound = 0, self.bound_now()
            for part in self.readings:
                rate += part.rate
            stalled += 1
            if rate > self.achieved * (1 + RATE_ROUNDING) or bound < self.bound:
                stalled = 0
            self.achieved, self.bound = max(self.achieved, rate), min(self.bound, bound)
            if self.bound - self.achieved <= tolerance * self.achieved:
                break
            if rate < last_rate * (1 - RATE_ROUNDING) and taken > SHORTEST_RETREAT:
                self.step, taken = (RETREAT - 1) * taken, RETREAT * taken
                continue
            self.learn_lengths(taken, price)
            price, last_rate = self.plan_steps(), rate
            self.step = taken = 1
        return 0
