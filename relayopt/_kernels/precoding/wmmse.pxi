# WMMSE (Shi, Razaviyayn, Luo and He, 2011) under one budget for all blocks.
#
# The noise is scaled with the power sent, which makes the budget's multiplier a closed form. A
# user's MSE weight comes from the interference alone, W = I + V^H H^H N^-1 H V, where inverting
# the error matrix would cancel. Now and then each user's streams are rotated to make W diagonal,
# which changes no iterate's rate, and the streams that have died are dropped.
#
# With an SNR gap, a stream's rate is that of a receiver whose noise and interference are `gap`
# times as strong. So the other streams see `gap` times its term p^H p in the BS's matrix A, and it
# sees the term once. By Sherman and Morrison, that only divides its precoder by
# 1 - (1 - 1 / gap) p A^-1 p^H. This holds stream by stream, so each step then begins with a
# rotation.
#
# An error in the channels adds its variance, times the block's power, to a user's noise.
#
# Needs: base/dense, base/linalg, base/team, precoding/broadcast.

cdef double DEAD_SNR = 1e-10  # and that share of a block's rate, where the rate is under 1
cdef int ROTATE_EVERY = 4  # a rotation costs about as much as a step

cdef enum:  # the stages of a step
    LISTEN
    SEND


@cython.final
cdef class WmmseProblem:
    """A batch of samples, where they start, where their results go, and when they stop.

    The channels times `gain`, and the precoders over `amplitude`, have a noise and a budget of 1.
    With no steps, the streams are only rotated.
    """

    cdef const cplx[:, :, :, :, ::1] channels  # sample, block, user, rx, tx
    cdef const cplx[:, :, :, :, ::1] starts  # sample, block, user, tx, stream
    cdef cplx[:, :, :, :, ::1] precoders  # like the starts
    cdef const double[::1] weights
    cdef const double[:, :, ::1] errors  # sample, block, user: the variance of a scaled entry
    cdef bint robust
    cdef public double gain, amplitude, gap, tolerance
    cdef public int most_steps
    cdef Py_ssize_t samples
    cdef int blocks, users, rx, tx, depth

    def __cinit__(self, channels, weights, starts, precoders, errors=None):
        self.channels, self.weights = channels, weights
        self.starts, self.precoders = starts, precoders
        self.errors, self.robust = errors, errors is not None
        self.samples, self.blocks, self.users, self.rx, self.tx = channels.shape
        self.depth, self.gap = starts.shape[4], 1
        lead = channels.shape[:3]
        if (not starts.shape == precoders.shape == (*lead, self.tx, self.depth) or not starts.size
                or len(weights) != self.users or self.robust and errors.shape != lead):
            raise ValueError("the shapes of the problem's arrays disagree")
        load_blas(max(self.rx, self.tx, self.depth))


@cython.final
cdef class Wmmse(Blockwise):
    """Solves one sample at a time, for users with any number of antennas and streams."""

    cdef WmmseProblem problem
    cdef Py_ssize_t sample
    cdef int blocks, places  # a block has a place for each stream of each user
    cdef vector[cplx] channels  # block, user, rx, tx; scaled
    cdef vector[cplx] beams  # block, place, tx: the live streams first, user by user
    cdef vector[int] served  # block, place: the user
    cdef vector[double] own_terms  # block, place: |p|^2 over that of the stream's target
    cdef vector[int] live
    cdef vector[cplx] grams  # block, tx, tx
    cdef vector[double] rates, powers, history
    cdef vector[double] multipliers  # each block's part of the budget's multiplier
    cdef vector[double] error_prices  # what a block's power costs through the channels' errors
    cdef vector[vector[cplx]] scratch  # by thread
    cdef double scale, multiplier
    cdef bint rotating, final

    def __cinit__(self, WmmseProblem problem not None):
        self.problem, self.blocks = problem, problem.blocks
        self.places = problem.users * problem.depth
        self.channels.resize(<size_t>self.blocks * problem.users * problem.rx * problem.tx)
        self.beams.resize(<size_t>self.blocks * self.places * problem.tx)
        self.served.resize(<size_t>self.blocks * self.places)
        self.own_terms.resize(<size_t>self.blocks * self.places)
        self.grams.resize(<size_t>self.blocks * problem.tx * problem.tx)
        self.live.resize(self.blocks)
        self.powers.resize(self.blocks)
        self.multipliers.resize(self.blocks)
        self.error_prices.resize(self.blocks)
        self.scratch.resize(self.threads)

    cdef inline cplx* beams_of(self, int block) noexcept nogil:
        return &self.beams[<size_t>block * self.places * self.problem.tx]

    cdef inline int* users_of(self, int block) noexcept nogil:
        return &self.served[<size_t>block * self.places]

    cdef inline const cplx* channel_of(self, int block, int user, int rx, int tx) noexcept nogil:
        return &self.channels[(<size_t>block * self.problem.users + user) * rx * tx]

    cdef inline double error_of(self, int block, int user) noexcept nogil:
        return self.problem.errors[self.sample, block, user] if self.problem.robust else 0

    cdef int solve(self, Py_ssize_t sample) except -1 nogil:
        """Returns whether it stopped before the limit on steps."""
        self.load(sample)
        cdef bint converged = self.run()
        self.store()
        return converged

    cdef int load(self, Py_ssize_t sample) except -1 nogil:
        cdef int block, user, stream, t, tx = self.problem.tx
        cdef const cplx* channels = &self.problem.channels[sample, 0, 0, 0, 0]
        cdef double over = 1 / self.problem.amplitude, power
        cdef size_t i
        cdef cplx* x
        self.sample, self.final = sample, False
        self.history.clear()
        self.rates.assign(self.blocks, 0.0)
        for i in range(self.channels.size()):
            self.channels[i] = scaled(channels[i], self.problem.gain)
        for block in range(self.blocks):
            x = self.beams_of(block)
            self.live[block], self.powers[block] = 0, 0
            for user in range(self.problem.users):
                for stream in range(self.problem.depth):
                    for t in range(tx):
                        x[t] = scaled(
                            self.problem.starts[sample, block, user, t, stream].conjugate(), over
                        )
                    power = norm2(x, tx)
                    if power > 0:
                        self.users_of(block)[self.live[block]] = user
                        self.live[block] += 1
                        self.powers[block] += power
                        x += tx
        return 0

    cdef void store(self) noexcept nogil:
        """Each user's live streams come first, the strongest of them first."""
        cdef int block, start, stream, count, t, tx = self.problem.tx
        cdef cplx* x
        clear(&self.problem.precoders[self.sample, 0, 0, 0, 0], self.beams.size())
        for block in range(self.blocks):
            x, start = self.beams_of(block), 0
            while start < self.live[block]:
                count = self.streams_from(block, start)
                for stream in range(count):
                    for t in range(tx):
                        self.problem.precoders[
                            self.sample, block, self.users_of(block)[start], t, stream
                        ] = scaled(x[t].conjugate(), self.problem.amplitude)
                    x += tx
                start += count

    cdef int work(self, int stage, int block, int thread) except -1 nogil:
        cdef size_t live = self.live[block]
        cdef int rx = self.problem.rx, tx = self.problem.tx, side = max(rx, self.problem.depth)
        cdef size_t entries = (tx + 1) * (tx + rx) + live * (2 * tx + rx) + 4 * side * side
        if self.scratch[thread].size() < entries:
            self.scratch[thread].resize(entries)
        spend_work(100 + 10 * live * tx * (min(live, 64) + tx))
        if rx == 2 and tx == 4:  # constant sizes let the compiler unroll
            return self.step(stage, block, self.scratch[thread].data(), 2, 4)
        return self.step(stage, block, self.scratch[thread].data(), rx, tx)

    cdef inline int step(self, int stage, int block, cplx* scratch, int rx, int tx) except -1 nogil:
        cdef cplx* gram = &self.grams[<size_t>block * tx * tx]
        cdef cplx* x = self.beams_of(block)
        cdef cplx* summary = NULL
        cdef int live = self.live[block]
        if stage == SEND:
            cholesky(gram, tx, safe_shift(gram, tx, self.multiplier + self.error_prices[block]))
            if self.problem.gap == 1:
                divide(gram, tx, x, live)
            else:
                self.divide_with_gap(block, gram, scratch)
            self.powers[block] = norm2(x, live * tx)
            return 0
        rescale(x, live * tx, self.scale)
        self.powers[block] *= self.scale * self.scale
        if is_crowded(live, tx):
            summary = scratch
            summarise(x, live, tx, summary)
        scratch += (tx + 1) * (tx + rx)
        if self.rotating:
            self.rotate_and_drop(block, summary, scratch)
        return 0 if self.final else self.listen(block, summary, scratch, gram, rx, tx)

    cdef void divide_with_gap(self, int block, const cplx* factor, cplx* targets) noexcept nogil:
        cdef int i, tx = self.problem.tx, live = self.live[block]
        cdef cplx* x = self.beams_of(block)
        cdef double* own_terms = &self.own_terms[<size_t>block * self.places]
        cdef double own  # p A^-1 p^H
        copy_entries(x, live * tx, targets)
        divide(factor, tx, x, live)
        for i in range(live):
            own = min(own_terms[i] * inner(x + i * tx, targets + i * tx, tx).real, 1.0)
            rescale(x + i * tx, tx, 1 / (1 - own + own / self.problem.gap))

    cdef inline int streams_from(self, int block, int start) noexcept nogil:
        """How many streams from this one on have the same user."""
        cdef int* users = self.users_of(block)
        cdef int stop = start + 1
        while stop < self.live[block] and users[stop] == users[start]:
            stop += 1
        return stop - start

    cdef inline void hear(
        self, int block, int start, int count, cplx* summary, cplx* heard, cplx* noise, int rx,
        int tx,
    ) noexcept nogil:
        """For `count` streams of one user: their rows (H v)^H, at their places in `heard`, and
        the Cholesky factor of the noise and all other streams."""
        cdef int live = self.live[block], user = self.users_of(block)[start]
        cdef const cplx* channel = self.channel_of(block, user, rx, tx)
        cdef cplx* x = self.beams_of(block)
        cdef cplx* own = heard + start * rx
        cdef bint known = False
        if summary:
            inner_products(x + start * tx, count, channel, rx, tx, own)
            inner_products(summary, tx, channel, rx, tx, summary + tx * tx)
            clear(noise, rx * rx)
            add_gram(own, count, rx, noise)
            rescale(noise, rx * rx, -1)
            add_gram(summary + tx * tx, tx, rx, noise)
            known = trace_of(noise, rx) > norm2(own, count * rx)  # or else too much has cancelled
        if not known:
            inner_products(x, live, channel, rx, tx, heard)
            clear(noise, rx * rx)
            add_gram(heard, start, rx, noise)
            add_gram(own + count * rx, live - start - count, rx, noise)
        cholesky(noise, rx,
                 safe_shift(noise, rx, 1 + self.error_of(block, user) * self.powers[block]))

    cdef inline int listen(
        self, int block, cplx* summary, cplx* scratch, cplx* gram, int rx, int tx
    ) except -1 nogil:
        """The receivers' step. It leaves the right-hand side of the BS's step in `beams`."""
        cdef int i, j, user, count, start = 0, live = self.live[block]
        cdef int side = max(rx, self.problem.depth)
        cdef cplx* targets = scratch  # rows of W U^H H
        cdef cplx* factors = targets + live * tx  # rows whose Gram matrix is H^H U W U^H H
        cdef cplx* heard = factors + live * tx
        cdef cplx* noise = heard + live * rx
        cdef cplx* mse = noise + side * side
        cdef cplx* filters = mse + side * side
        cdef cplx* own
        cdef const cplx* channel
        cdef double weight, sinr, load, part, gap = self.problem.gap
        cdef double rate = 0, multiplier = 0, error_price = 0
        while start < live:
            if live > 64:
                spend_work(10 * (tx if summary else live) * rx * tx)
            count = self.streams_from(block, start) if gap == 1 else 1
            user, own = self.users_of(block)[start], heard + start * rx
            weight, channel = self.problem.weights[user], self.channel_of(block, user, rx, tx)
            self.hear(block, start, count, summary, heard, noise, rx, tx)
            copy_entries(own, count * rx, filters)
            divide(noise, rx, filters, count)
            if count == 1:
                sinr = max(inner(filters, own, rx).real, 0.0)
                rate += weight * log_one_plus(sinr / gap)
                row_times(filters, channel, rx, tx, targets + start * tx)
                load = weight / (gap + sinr)
                if gap != 1:
                    weight /= gap
                    self.own_terms[<size_t>block * self.places + start] = (
                        load / (weight * weight) if weight * weight > 0 else 0
                    )
                part = load * norm2(filters, rx)
                load = sqrt(load)
                for j in range(tx):
                    factors[start * tx + j] = scaled(targets[start * tx + j], load)
            else:
                inner_products(filters, count, own, count, rx, mse)
                rate += weight * log_det(mse, count, 1, cholesky(mse, count, 1))
                for i in range(count):
                    row_times(filters + i * rx, channel, rx, tx, targets + (start + i) * tx)
                    for j in range(i):
                        subtract(filters + i * rx, mse[i * count + j], filters + j * rx, rx)
                    rescale(filters + i * rx, rx, 1 / mse[i * count + i].real)
                    row_times(filters + i * rx, channel, rx, tx, factors + (start + i) * tx)
                rescale(factors + start * tx, count * tx, sqrt(weight))
                part = weight * norm2(filters, count * rx)
            multiplier += part
            error_price += part * self.error_of(block, user)
            rescale(targets + start * tx, count * tx, weight)
            start += count
        clear(gram, tx * tx)
        add_gram(factors, live, tx, gram)
        copy_entries(targets, live * tx, self.beams_of(block))
        self.rates[block] = rate
        self.multipliers[block], self.error_prices[block] = multiplier, error_price
        return 0

    cdef int rotate_and_drop(self, int block, cplx* summary, cplx* heard) except -1 nogil:
        cdef int i, count, start = 0, kept = 0, live = self.live[block]
        cdef int rx = self.problem.rx, tx = self.problem.tx
        cdef cplx* noise = heard + live * rx
        cdef cplx* x = self.beams_of(block)
        cdef int* users = self.users_of(block)
        cdef vector[double] snr
        cdef double least = DEAD_SNR * min(self.rates[block], 1.0)
        snr.resize(live)
        while start < live:
            spend_work(10 * (tx if summary else live) * rx * tx)
            count = self.streams_from(block, start)
            self.hear(block, start, count, summary, heard, noise, rx, tx)
            whiten(noise, rx, heard + start * rx, count)
            orthogonalise(heard + start * rx, count, rx, rx, x + start * tx, tx, &snr[start])
            start += count
        for i in range(live):
            if snr[i] > least:
                copy_entries(x + i * tx, tx, x + kept * tx)
                users[kept] = users[i]
                kept += 1
        self.live[block] = kept
        return 0

    cdef int run(self) except -1 nogil:
        """Step until the rate gains less than the tolerance, and return whether it did. The
        streams end rotated."""
        cdef int step
        cdef double rate, last = 0
        cdef bint converged = True
        cdef bint always_rotating = self.problem.gap != 1 and self.problem.depth > 1
        for step in range(self.problem.most_steps):
            if not self.normalise():
                break
            self.rotating = always_rotating or step % ROTATE_EVERY == ROTATE_EVERY - 1
            self.share(LISTEN, self.blocks)
            rate, self.multiplier = total_of(self.rates), total_of(self.multipliers)
            self.history.push_back(rate)
            if not self.multiplier > 0:
                break
            self.share(SEND, self.blocks)
            if fabs(rate - last) < self.problem.tolerance * rate:
                break
            last = rate
        else:
            converged = False
        self.scale, self.rotating, self.final = 1, True, True
        if self.problem.most_steps:
            self.normalise()
        self.share(LISTEN, self.blocks)
        return converged

    cdef bint normalise(self) noexcept nogil:
        cdef double power = total_of(self.powers)
        self.scale = 1 / sqrt(power) if power > 0 else 0
        return power > 0
