# WMMSE for single-antenna users, with one sample in each lane. It takes the steps of `wmmse`, but
# on the users' Gram matrix G = H H^H, so a step costs the same for any number of BS antennas.
#
# The BS's step is V = (H^H D H + mu I)^-1 H^H T, with D and T diagonal. With S = D^(1/2),
# U = S^-1 T and N = (S G S + mu I)^-1, this is V = H^H S N U, and the users hear
#
#     H V = S^-1 (I - mu N) U.
#
# Off the diagonal that has no cancellation. On it, 1 - mu N_kk is computed as (S G S N)_kk. Only
# the powers of H V matter to the next step, so V is formed once, at the end.
#
# Needs: base/dense, base/lanes, base/linalg, precoding/gram, precoding/wmmse.

cdef double LEAST_LOAD = 1e-200  # a stream whose entry of D is smaller has died; 1 / D stays finite


@cython.final
cdef class WmmseLanes:
    """Eight samples on their way. A lane that finishes is loaded again while the others go on."""

    cdef WmmseProblem problem
    cdef int blocks, users, tx
    cdef bint equal_weights
    cdef vector[ComplexLanes] grams, inverses  # G and N: block, user, user; lower triangles
    cdef vector[Lanes] heard  # block, user, stream: the powers of H V, at the scale of `power`
    cdef vector[Lanes] loads, roots_of_loads, targets  # block, user: D, S and U^2
    cdef vector[Lanes] block_rates
    cdef vector[Lanes] spare  # four rows of users
    cdef vector[ComplexLanes] column
    cdef vector[Lanes] scalars  # `power`, which is also the noise at the scale of `heard`, and mu
    cdef vector[vector[double]] histories  # by lane
    cdef int busy, sound, converged, finished  # a bit for each lane
    cdef char[128] padding  # keeps the next thread's lanes off their cache line

    def __cinit__(self, WmmseProblem problem not None):
        self.problem = problem
        self.blocks, self.users, self.tx = problem.blocks, problem.users, problem.tx
        self.equal_weights = np.min(problem.weights) == 1

    cdef int make_room(self) except -1 nogil:
        """For the thread that will use it to call, so that no two threads' scratch is adjacent."""
        cdef size_t streams = self.blocks * self.users
        self.grams.resize(streams * self.users)
        self.inverses.resize(streams * self.users)
        self.heard.resize(streams * self.users)
        self.loads.resize(streams)
        self.roots_of_loads.resize(streams)
        self.targets.resize(streams)
        self.block_rates.resize(self.blocks)
        self.spare.resize(4 * self.users)
        self.column.resize(self.users)
        self.scalars.resize(2)
        self.histories.resize(WIDTH)
        return 0

    cdef bint load(self, int lane, Py_ssize_t sample) noexcept nogil:
        """False, with the lane left free, if the sample's numbers are too large or too small."""
        cdef int block, i, j, t, users = self.users, tx = self.tx
        cdef size_t place
        cdef double own, gain2 = self.problem.gain * self.problem.gain
        cdef const cplx* h = &self.problem.channels[sample, 0, 0, 0, 0]
        cdef const cplx* v = &self.problem.starts[sample, 0, 0, 0, 0]
        cdef double power = norm2(v, self.blocks * users * tx)
        cdef cplx amplitude
        if not LEAST_POWER < power < 1 / LEAST_POWER:
            return False
        for block in range(self.blocks):
            for i in range(users):
                place = (block * users + i) * users
                for j in range(i + 1):
                    amplitude = scaled(inner(h + i * tx, h + j * tx, tx), gain2)
                    set_lane(&self.grams[place + j], lane, amplitude)
                own = amplitude.real
                if own != 0 and not LEAST_POWER < own * own < 1 / LEAST_POWER:
                    return False
                for j in range(users):
                    amplitude = 0
                    for t in range(tx):
                        amplitude = amplitude + h[i * tx + t] * v[j * tx + t]
                    doubles(&self.heard[place + j])[lane] = abs2(amplitude) * gain2
            h += users * tx
            v += users * tx
        doubles(&self.scalars[0])[lane] = power
        self.histories[lane].clear()
        self.busy |= 1 << lane
        return True

    cdef bint store(self, int lane, Py_ssize_t sample) noexcept nogil:
        """Write V = H^H S N U at the whole budget. False if nothing of it is left."""
        cdef int block, i, j, t, users = self.users, tx = self.tx
        cdef const cplx* h = &self.problem.channels[sample, 0, 0, 0, 0]
        cdef cplx* precoders = &self.problem.precoders[sample, 0, 0, 0, 0]
        cdef cplx* v = precoders
        cdef ComplexLanes* inverse
        cdef cplx factor
        cdef double target, power
        clear(v, self.blocks * users * tx)
        for block in range(self.blocks):
            inverse = &self.inverses[block * users * users]
            for j in range(users):
                target = sqrt(doubles(&self.targets[block * users + j])[lane])
                for i in range(users if target > 0 else 0):
                    if i >= j:
                        factor = in_lane(inverse + i * users + j, lane)
                    else:
                        factor = in_lane(inverse + j * users + i, lane).conjugate()
                    factor = scaled(
                        factor, target * doubles(&self.roots_of_loads[block * users + i])[lane]
                    )
                    for t in range(tx):
                        v[t] = v[t] + factor * h[i * tx + t].conjugate()
                v += tx
            h += users * tx
        power = norm2(precoders, self.blocks * users * tx)
        if not LEAST_POWER < power < 1 / LEAST_POWER:
            return False
        rescale(precoders, self.blocks * users * tx, self.problem.amplitude / sqrt(power))
        return True

    cdef inline Lanes disturbance(self, int block, int user) noexcept nogil:
        """The noise and the interference, at the scale of `heard`."""
        cdef Lanes total = self.scalars[0]
        cdef Lanes* heard = &self.heard[(block * self.users + user) * self.users]
        cdef int j
        for j in range(self.users):
            if j != user:
                total = total + heard[j]
        return total

    cdef inline void listen(self, int block) noexcept nogil:
        """The receivers' step: D, U^2 and the block's rate."""
        cdef int k, lane, place, users = self.users
        cdef double weight, gap = self.problem.gap
        cdef Lanes noise, sinr, load, excess = spread(0), zero = spread(0)
        cdef Lanes* usable = self.spare.data()  # each SINR over the gap
        cdef double* rates = doubles(&self.block_rates[block])
        cdef Mask alive
        for k in range(users):
            place = block * users + k
            noise = self.disturbance(block, k)
            sinr = self.heard[place * users + k] / noise
            weight = self.problem.weights[k]
            load = sinr / (sinr + gap) * (self.scalars[0] / noise) * weight
            alive = load > LEAST_LOAD
            self.loads[place] = where(alive, load, zero)
            self.roots_of_loads[place] = roots(self.loads[place])
            self.targets[place] = where(alive, (sinr + gap) * (weight / (gap * gap)), zero)
            self.scalars[1] = self.scalars[1] + self.loads[place]
            usable[k] = sinr * (1 / gap)
            excess = excess + usable[k] * (excess + 1.0)  # the product of (1 + usable), less 1
        for lane in range(WIDTH):
            if not self.busy >> lane & 1:
                continue
            if self.equal_weights and doubles(&excess)[lane] < INFINITY:
                rates[lane] = log_one_plus(doubles(&excess)[lane])
                continue
            rates[lane] = 0
            for k in range(users):
                rates[lane] += self.problem.weights[k] * log_one_plus(doubles(usable + k)[lane])

    cdef inline Lanes send(self, int block) noexcept nogil:
        """The BS's step: N, and what the users then hear. Returns the block's power."""
        cdef int i, j, users = self.users
        cdef ComplexLanes* gram = &self.grams[block * users * users]
        cdef ComplexLanes* inverse = &self.inverses[block * users * users]
        cdef Lanes* heard = &self.heard[block * users * users]
        cdef Lanes* load = &self.loads[block * users]
        cdef Lanes* root = &self.roots_of_loads[block * users]
        cdef Lanes* target = &self.targets[block * users]
        cdef Lanes* own = self.spare.data()  # (S G S N)_kk
        cdef Lanes* others = own + users  # the sum of mu |N_kj|^2 off the diagonal
        cdef Lanes* over_load = others + users
        cdef Lanes mu = self.scalars[1], power = spread(0), product, square, divisor
        cdef double over_gap = 1 / self.problem.gap
        cdef ComplexLanes entry
        for i in range(users):
            for j in range(i):
                inverse[i * users + j] = gram[i * users + j] * (root[i] * root[j])
            inverse[i * users + i] = paired(gram[i * users + i].real * load[i] + mu, spread(0))
        self.sound &= invert_hermitian_each(inverse, users, self.column.data(), over_load + users)
        if over_gap != 1:  # 1 - p A^-1 p^H is mu N_kk
            for i in range(users):
                divisor = inverse[i * users + i].real * mu * (1 - over_gap) + over_gap
                target[i] = target[i] / (divisor * divisor)
        for i in range(users):
            over_load[i] = where(load[i] > 0.0, spread(1) / load[i], spread(0))
            own[i] = gram[i * users + i].real * load[i] * inverse[i * users + i].real
            others[i] = spread(0)
            for j in range(i):
                entry = inverse[i * users + j]
                product = times_conjugate(gram[i * users + j], entry).real * (root[i] * root[j])
                own[i], own[j] = own[i] + product, own[j] + product
                square = squares(entry) * mu
                others[i], others[j] = others[i] + square, others[j] + square
                heard[i * users + j] = square * over_load[i] * mu * target[j]
                heard[j * users + i] = square * over_load[j] * mu * target[i]
        for i in range(users):
            heard[i * users + i] = own[i] * over_load[i] * own[i] * target[i]
            power = power + target[i] * (inverse[i * users + i].real * own[i] - others[i])
        return power

    cdef inline void drop(self, int block, Mask due) noexcept nogil:
        """Remove the streams that have died, in the lanes that are due."""
        cdef int i, k, users = self.users
        cdef Lanes* heard = &self.heard[block * users * users]
        cdef Lanes* least = self.spare.data()  # the signal at which a stream counts as dead
        cdef Lanes rate = self.block_rates[block], zero = spread(0)
        cdef Mask dead
        for k in range(users):
            least[k] = self.disturbance(block, k) * where(rate > 1.0, spread(1), rate) * DEAD_SNR
        for k in range(users):
            dead = due & (heard[k * users + k] < least[k])
            if bits_of(dead):
                self.targets[block * users + k] = where(dead, zero, self.targets[block * users + k])
                for i in range(users):
                    heard[i * users + k] = where(dead, zero, heard[i * users + k])

    cdef inline int step(self) except -1 nogil:
        """One step in every busy lane. It sets `sound`, `converged` and `finished`."""
        cdef int block, lane, steps, due = 0
        cdef double rate, last
        cdef Lanes rates = spread(0), power = spread(0)
        self.scalars[1], self.sound = spread(0), ALL_LANES
        for block in range(self.blocks):
            self.listen(block)
            rates = rates + self.block_rates[block]
        for block in range(self.blocks):
            power = power + self.send(block)
        self.scalars[0] = power
        self.sound &= bits_of(in_range(power) & in_range(self.scalars[1]))
        self.converged, self.finished = 0, self.busy & ~self.sound
        for lane in range(WIDTH):
            if not self.busy >> lane & 1:
                continue
            rate = doubles(&rates)[lane]
            last = self.histories[lane].back() if self.histories[lane].size() else 0
            self.histories[lane].push_back(rate)
            steps = self.histories[lane].size()
            if fabs(rate - last) < self.problem.tolerance * rate:
                self.converged |= 1 << lane
            if self.converged >> lane & 1 or steps == self.problem.most_steps:
                self.finished |= 1 << lane
            if steps % ROTATE_EVERY == ROTATE_EVERY - 1:
                due |= 1 << lane
        due |= self.finished
        for block in range(self.blocks if due else 0):
            self.drop(block, mask_of(due))
        return 0


cdef int step_lanes(void* lanes) except -1 nogil:
    return (<WmmseLanes>lanes).step()
