# WMMSE (Shi, Razaviyayn, Luo and He, 2011) under one budget for all blocks.
#
# The noise is scaled with the power sent, which makes the budget's multiplier a closed form. A
# user's MSE weight comes from the interference alone, W = I + V^H H^H N^-1 H V, where inverting
# the error matrix would cancel. Now and then each user's streams are rotated to make W diagonal,
# which changes no iterate's rate, and the streams that have died are dropped.
#
# Needs: base/dense, base/linalg, precoding/broadcast.

cdef double DEAD_SNR = 1e-10  # and that share of a block's rate, where the rate is under 1
cdef int ROTATE_EVERY = 4

cdef enum:
    LISTEN
    SEND


@cython.final
cdef class Wmmse(Broadcast):
    cdef int depth  # the most streams of a user
    cdef cplx[:, :, ::1] beams  # block, stream, tx: the live streams first, user by user
    cdef int[:, ::1] served
    cdef vector[int] live
    cdef vector[cplx] grams  # block, tx, tx
    cdef vector[double] rates, noises, powers, history
    cdef double scale, multiplier
    cdef bint rotating, final

    def __cinit__(self, channels, weights, served, beams, int depth):
        self.served, self.beams, self.depth = served, beams, depth
        self.live = (served >= 0).sum(axis=1).tolist()
        self.grams.resize(<size_t>self.blocks * self.send * self.send)
        self.rates.resize(self.blocks)
        self.noises.resize(self.blocks)
        self.powers = np.square(beams.view(float)).sum(axis=(1, 2)).tolist()
        load_blas(depth)

    cdef int work(self, int stage, int block, int thread) except -1 nogil:
        cdef size_t live = self.live[block]
        cdef int side = max(self.receive, self.depth)
        cdef cplx* scratch = self.room(
            thread, live * (2 * self.send + self.receive) + side * (4 * side + self.send)
        )
        spend_work(100 + 10 * live * self.send * (live + self.send))
        if self.receive == 2 and self.send == 4:  # constant sizes let the compiler unroll
            return self.step(stage, block, scratch, 2, 4)
        return self.step(stage, block, scratch, self.receive, self.send)

    cdef inline int step(self, int stage, int block, cplx* scratch, int rx, int tx) except -1 nogil:
        cdef cplx* gram = &self.grams[<size_t>block * tx * tx]
        cdef cplx* x = &self.beams[block, 0, 0]
        cdef int live = self.live[block]
        if stage == SEND:
            cholesky(gram, tx, safe_shift(gram, tx, self.multiplier))
            divide(gram, tx, x, live)
            self.powers[block] = norm2(x, live * tx)
            return 0
        rescale(x, live * tx, self.scale)
        if self.rotating:
            self.rotate_and_drop(block, scratch)
        return 0 if self.final else self.listen(block, scratch, gram, rx, tx)

    cdef inline int streams_from(self, int block, int start) noexcept nogil:
        cdef int stop = start + 1
        while stop < self.live[block] and self.served[block, stop] == self.served[block, start]:
            stop += 1
        return stop - start

    cdef inline void hear(
        self, int block, int start, int count, cplx* heard, cplx* noise, int rx, int tx
    ) noexcept nogil:
        """(H V)^H of every stream at one user, and the factor of what the others add to noise."""
        cdef int live = self.live[block]
        inner_products(&self.beams[block, 0, 0], live,
                       &self.channels[block, self.served[block, start], 0, 0], rx, tx, heard)
        clear(noise, rx * rx)
        add_gram(heard, start, rx, noise)
        add_gram(heard + (start + count) * rx, live - start - count, rx, noise)
        cholesky(noise, rx, safe_shift(noise, rx, 1))

    cdef inline int listen(
        self, int block, cplx* scratch, cplx* gram, int rx, int tx
    ) except -1 nogil:
        """The receivers' step. It leaves the right-hand side of the BS's step in `beams`."""
        cdef int i, j, count, start = 0, live = self.live[block]
        cdef int side = max(rx, self.depth)
        cdef cplx* targets = scratch
        cdef cplx* pulls = targets + live * tx
        cdef cplx* heard = pulls + live * tx
        cdef cplx* noise = heard + live * rx
        cdef cplx* mse = noise + side * side
        cdef cplx* filters = mse + side * side
        cdef cplx* own
        cdef const cplx* channel
        cdef double weight, over, rate = 0, noises = 0
        while start < live:
            if live > 64:
                spend_work(10 * live * rx * tx)
            count, own = self.streams_from(block, start), heard + start * rx
            weight = self.weights[self.served[block, start]]
            channel = &self.channels[block, self.served[block, start], 0, 0]
            self.hear(block, start, count, heard, noise, rx, tx)
            copy_entries(own, count * rx, filters)
            divide(noise, rx, filters, count)
            if count == 1:
                over = max(inner(filters, own, rx).real, 0.0)
                rate += weight * (log(1 + over) if over > 1 else log1p(over))
                row_times(filters, channel, rx, tx, targets + start * tx)
                over = weight / (1 + over)
                noises += over * norm2(filters, rx)
                over = sqrt(over)
                for j in range(tx):
                    pulls[start * tx + j] = scaled(targets[start * tx + j], over)
            else:
                inner_products(filters, count, own, count, rx, mse)
                rate += weight * log_det(mse, count, 1, cholesky(mse, count, 1))
                for i in range(count):
                    row_times(filters + i * rx, channel, rx, tx, targets + (start + i) * tx)
                    for j in range(i):
                        subtract(filters + i * rx, mse[i * count + j], filters + j * rx, rx)
                    rescale(filters + i * rx, rx, 1 / mse[i * count + i].real)
                    row_times(filters + i * rx, channel, rx, tx, pulls + (start + i) * tx)
                rescale(pulls + start * tx, count * tx, sqrt(weight))
                noises += weight * norm2(filters, count * rx)
            rescale(targets + start * tx, count * tx, weight)
            start += count
        clear(gram, tx * tx)
        add_gram(pulls, live, tx, gram)
        copy_entries(targets, live * tx, &self.beams[block, 0, 0])
        self.rates[block], self.noises[block] = rate, noises
        return 0

    cdef int rotate_and_drop(self, int block, cplx* heard) except -1 nogil:
        cdef int i, count, start = 0, kept = 0, live = self.live[block]
        cdef int rx = self.receive, tx = self.send
        cdef cplx* noise = heard + live * rx
        cdef cplx* x = &self.beams[block, 0, 0]
        cdef vector[double] snr
        cdef double least = DEAD_SNR * min(self.rates[block], 1.0)
        snr.resize(live)
        while start < live:
            spend_work(10 * live * rx * tx)
            count = self.streams_from(block, start)
            self.hear(block, start, count, heard, noise, rx, tx)
            whiten(noise, rx, heard + start * rx, count)
            orthogonalise(heard + start * rx, count, rx, rx, x + start * tx, tx, &snr[start])
            start += count
        for i in range(live):
            if snr[i] > least:
                copy_entries(x + i * tx, tx, x + kept * tx)
                self.served[block, kept] = self.served[block, i]
                kept += 1
        self.served[block, kept:live] = -1
        self.live[block] = kept
        return 0

    cdef int run(self, double tolerance, int most_steps) except -1 nogil:
        """Step until the rate gains less than this share. The streams end rotated."""
        cdef int step
        cdef double rate, last = 0
        for step in range(most_steps):
            if not self.normalise():
                break
            self.rotating = step % ROTATE_EVERY == ROTATE_EVERY - 1
            self.share(LISTEN, self.blocks)
            rate, self.multiplier = total_of(self.rates), total_of(self.noises)
            self.history.push_back(rate)
            if not self.multiplier > 0:
                break
            self.share(SEND, self.blocks)
            if fabs(rate - last) < tolerance * rate:
                break
            last = rate
        self.scale, self.rotating, self.final = 1, True, True
        if most_steps:
            self.normalise()
        return self.share(LISTEN, self.blocks)

    cdef bint normalise(self) noexcept nogil:
        cdef double power = total_of(self.powers)
        self.scale = 1 / sqrt(power) if power > 0 else 0
        return power > 0
