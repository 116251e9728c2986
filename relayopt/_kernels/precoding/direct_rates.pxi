# Checks and scores one phase of direct precoders, for a batch of samples, on the raw channels.
# Each stream is decoded by itself, with all others of its block as noise.
#
# A small cell of single-antenna users is scored with one sample in each lane. Sizes alone decide,
# so a sample's rates do not depend on its batch.
#
# Needs: base/dense, base/lanes, base/linalg, base/team, precoding/broadcast.

cdef int ENTRIES_PER_ITEM = 8192  # of precoders: enough to hide the cost of handing out an item
# Rounding in the covariance of a receiver is under this share of its trace.
cdef double COVARIANCE_ROUNDING = 1e-14
cdef int MOST_LANE_AMPLITUDES = 2048  # users x antennas: eight samples of more leave the cache


cdef struct BlockStreams:  # the streams of one block that have power
    int count
    cplx* rows  # x = v^H, over the root of the noise
    int* places  # user * depth + stream
    cplx* summary  # from `summarise`, or NULL if the block is not crowded


@cython.final
cdef class DirectRates(Blockwise):
    """The rates of direct streams, in nats, and what they spend.

    A sample that passes the budget by more than `slack` but at most `excess` is scaled to it, in
    place. The rates of one that passes it by more, or is not finite, mean nothing. The combiners
    become unit rows in place, and one that is zero becomes the MMSE combiner.
    """

    cdef const cplx[:, :, :, :, ::1] channels  # sample, block, user, rx, tx
    cdef cplx[:, :, :, :, ::1] precoders  # sample, block, user, tx, stream
    cdef cplx[:, :, :, :, ::1] combiners  # sample, block, user, stream, rx
    cdef public double noise_w, gap, most_nats, budget_w, slack, excess
    cdef double[:, :, :, ::1] _stream_nats
    cdef double[:, ::1] _user_nats
    cdef double[::1] _total_nats, _spent_w
    cdef unsigned char[:, ::1] _sending
    cdef readonly object stream_nats  # sample, block, user, stream
    cdef readonly object user_nats  # sample, user
    cdef readonly object total_nats, spent_w  # sample
    cdef readonly object sending  # sample, tx: whether any precoder uses the antenna
    cdef int blocks, users, rx, tx, depth, samples_per_item
    cdef vector[vector[cplx]] scratch  # by thread
    cdef vector[vector[int]] places
    cdef vector[vector[ComplexLanes]] lane_scratch

    def __cinit__(self, channels, precoders, combiners):
        self.channels, self.precoders, self.combiners = channels, precoders, combiners
        samples, self.blocks, self.users, self.rx, self.tx = channels.shape
        self.depth = precoders.shape[4]
        lead = (samples, self.blocks, self.users)
        if (precoders.shape != (*lead, self.tx, self.depth)
                or combiners.shape != (*lead, self.depth, self.rx) or not precoders.size):
            raise ValueError("the shapes of channels, precoders and combiners disagree")
        self._stream_nats = self.stream_nats = np.zeros((*lead, self.depth))
        self._user_nats = self.user_nats = np.zeros((samples, self.users))
        self._total_nats = self.total_nats = np.zeros(samples)
        self._spent_w = self.spent_w = np.empty(samples)
        self.sending = np.zeros((samples, self.tx), np.bool_)
        self._sending = self.sending.view(np.uint8)
        self.samples_per_item = WIDTH * (1 + ENTRIES_PER_ITEM // (WIDTH * precoders[0].size))
        self.scratch.resize(self.threads)
        self.places.resize(self.threads)
        self.lane_scratch.resize(self.threads)
        load_blas(max(self.rx, self.tx))

    def run(self):
        cdef int items = (self.channels.shape[0] - 1) // self.samples_per_item + 1
        with nogil:
            self.share(0, items)

    cdef int work(self, int stage, int item, int thread) except -1 nogil:
        cdef Py_ssize_t first = <Py_ssize_t>item * self.samples_per_item
        cdef Py_ssize_t stop = min(first + self.samples_per_item, self.channels.shape[0])
        if (self.rx > 1 or self.depth > 1 or is_crowded(self.users, self.tx)
                or <int64_t>self.users * self.tx > MOST_LANE_AMPLITUDES):
            return self.score_each(first, stop, thread)
        self.lane_scratch[thread].resize((self.users + 1) * self.tx + self.users)
        cdef ComplexLanes* scratch = self.lane_scratch[thread].data()
        while first < stop:
            vectorised(score_lanes, <void*>self, first, min(stop - first, WIDTH), scratch)
            first += WIDTH
        return 0

    cdef inline int score_together(
        self, Py_ssize_t first, int count, ComplexLanes* scratch
    ) except -1 nogil:
        """Up to eight samples of single-antenna users, with one stream each."""
        cdef int lane, block, user, i, users = self.users, tx = self.tx
        cdef ComplexLanes* x = scratch  # user, tx: conjugated precoders
        cdef ComplexLanes* h = x + users * tx  # one user's channel
        cdef ComplexLanes* heard = h + tx
        cdef const cplx* source
        cdef Lanes interference
        for lane in range(count):
            self.within_budget(first + lane)
        for block in range(self.blocks):
            for lane in range(count):
                source = &self.precoders[first + lane, block, 0, 0, 0]
                for i in range(users * tx):
                    set_lane(x + i, lane, source[i].conjugate())
                self.mark_sending(first + lane, source)
            for user in range(users):
                for lane in range(count):
                    source = &self.channels[first + lane, block, user, 0, 0]
                    for i in range(tx):
                        set_lane(h + i, lane, source[i])
                interference = spread(0)
                for i in range(users):
                    heard[i] = inners(x + i * tx, h, tx) * spread(1 / sqrt(self.noise_w))
                    if i != user:
                        interference = interference + squares(heard[i])
                self.record_lanes(first, count, block, user, heard[user], interference,
                                  norms2(x + user * tx, tx))
            spend_work(100 + 10 * users * users * tx)
        return 0

    cdef inline void record_lanes(
        self, Py_ssize_t first, int count, int block, int user, ComplexLanes own,
        Lanes interference, Lanes power,
    ) noexcept nogil:
        """`own` is (h v)^H. With one antenna a combiner is only a phase, which changes no rate."""
        cdef int lane
        cdef cplx* combiner
        cdef Lanes signal = squares(own), snr = signal / ((interference + 1.0) * self.gap)
        cdef ComplexLanes mmse = where_complex(
            signal > 1 / LARGEST_SQUARE, own * (spread(1) / roots(signal)), spread_complex(1)
        )
        for lane in range(count):
            combiner = &self.combiners[first + lane, block, user, 0, 0]
            if not doubles(&power)[lane] > 0:
                combiner[0] = 0
                continue
            if not make_unit(combiner, 1):
                combiner[0] = in_lane(&mmse, lane)
            self.record(first + lane, block, user, 0, doubles(&snr)[lane])

    cdef inline void record(
        self, Py_ssize_t sample, int block, int user, int stream, double snr
    ) noexcept nogil:
        """`snr` is a stream's SINR over the gap."""
        cdef double rate = min(log_one_plus(snr), self.most_nats)
        self._stream_nats[sample, block, user, stream] = rate
        self._user_nats[sample, user] += rate
        self._total_nats[sample] += rate

    cdef inline void mark_sending(self, Py_ssize_t sample, const cplx* precoders) noexcept nogil:
        """From one block's precoders. The first of them usually settles an antenna."""
        cdef int t, user, stream, tx = self.tx, depth = self.depth
        cdef unsigned char* sending = &self._sending[sample, 0]
        for t in range(tx):
            user = 0
            while user < self.users and not sending[t]:
                for stream in range(depth):
                    sending[t] |= abs2(precoders[(<size_t>user * tx + t) * depth + stream]) > 0
                user += 1

    cdef int score_each(self, Py_ssize_t first, Py_ssize_t stop, int thread) except -1 nogil:
        cdef Py_ssize_t sample
        cdef size_t places = <size_t>self.users * self.depth
        cdef int block, rx = self.rx, tx = self.tx
        cdef BlockStreams sent
        self.scratch[thread].resize((places + tx + rx + 2) * (tx + rx) + self.depth * rx)
        self.places[thread].resize(places)
        sent.rows, sent.places = self.scratch[thread].data(), self.places[thread].data()
        cdef cplx* summary = sent.rows + places * tx
        cdef cplx* spare = summary + (tx + 1) * tx
        for sample in range(first, stop):
            if not self.within_budget(sample):
                continue
            for block in range(self.blocks):
                self.gather(sample, block, &sent)
                self.mark_sending(sample, &self.precoders[sample, block, 0, 0, 0])
                sent.summary = summary if is_crowded(sent.count, tx) else NULL
                if sent.summary:
                    summarise(sent.rows, sent.count, tx, summary)
                if rx == 1:  # a constant size lets the compiler drop the loops over antennas
                    self.receive(sample, block, &sent, spare, 1)
                else:
                    self.receive(sample, block, &sent, spare, rx)
        return 0

    cdef inline double power_of(self, Py_ssize_t sample) noexcept nogil:
        cdef double total = 0
        cdef int block, user
        for block in range(self.blocks):
            for user in range(self.users):
                total += norm2(&self.precoders[sample, block, user, 0, 0], self.tx * self.depth)
        return total

    cdef inline bint within_budget(self, Py_ssize_t sample) noexcept nogil:
        cdef int block, user
        cdef double spent = self.power_of(sample)
        cdef bint allowed = spent <= self.budget_w * (1 + self.excess)
        if allowed and spent > self.budget_w * (1 + self.slack):
            for block in range(self.blocks):
                for user in range(self.users):
                    rescale(&self.precoders[sample, block, user, 0, 0], self.tx * self.depth,
                            sqrt(self.budget_w / spent))
            spent = self.power_of(sample)
        self._spent_w[sample] = spent
        return allowed

    cdef inline void gather(self, Py_ssize_t sample, int block, BlockStreams* sent) noexcept nogil:
        cdef int user, stream, t, tx = self.tx, depth = self.depth
        cdef double power, over_noise = 1 / sqrt(self.noise_w)
        cdef cplx* column
        cdef cplx* row
        sent.count = 0
        for user in range(self.users):
            for stream in range(depth):
                column = &self.precoders[sample, block, user, 0, stream]
                row, power = sent.rows + <size_t>sent.count * tx, 0
                for t in range(tx):
                    row[t] = scaled(column[t * depth].conjugate(), over_noise)
                    power += abs2(column[t * depth])
                if not power > 0:
                    clear(&self.combiners[sample, block, user, stream, 0], self.rx)
                    continue
                sent.places[sent.count] = user * depth + stream
                sent.count += 1

    cdef inline int receive(
        self, Py_ssize_t sample, int block, const BlockStreams* sent, cplx* spare, int rx
    ) except -1 nogil:
        """Each user's combiners, and its streams' rates through them."""
        cdef int i, user, stream, count, start = 0, tx = self.tx
        cdef int sources = tx if sent.summary else sent.count
        cdef cplx* covariance = spare
        cdef cplx* through = covariance + rx * rx
        cdef cplx* heard = through + tx  # (H v)^H of every source
        cdef cplx* own
        cdef cplx* combiner
        cdef const cplx* channel
        cdef double signal, interference
        while start < sent.count:
            user, count = sent.places[start] // self.depth, 1
            while start + count < sent.count and sent.places[start + count] // self.depth == user:
                count += 1
            channel, own = &self.channels[sample, block, user, 0, 0], heard + <size_t>start * rx
            inner_products(sent.summary if sent.summary else sent.rows, sources, channel, rx, tx,
                           heard)
            if sent.summary:
                own = heard + sources * rx
                inner_products(sent.rows + <size_t>start * tx, count, channel, rx, tx, own)
            if rx > 1:
                clear(covariance, rx * rx)
                add_gram(heard, sources, rx, covariance)
                cholesky(covariance, rx, 1 + COVARIANCE_ROUNDING * trace_of(covariance, rx))
            for i in range(count):
                stream = sent.places[start + i] - user * self.depth
                combiner = &self.combiners[sample, block, user, stream, 0]
                if not make_unit(combiner, rx):
                    mmse_combiner(covariance, own + i * rx, rx, combiner)
                signal = abs2(inner(combiner, own + i * rx, rx))
                if sent.summary:
                    interference = power_through(combiner, heard, sources, rx, -1) - signal
                    if interference < signal:  # too little is left to trust the difference
                        row_times(combiner, channel, rx, tx, through)
                        interference = power_through(through, sent.rows, sent.count, tx, start + i)
                else:
                    interference = power_through(combiner, heard, sources, rx, start + i)
                self.record(sample, block, user, stream, signal / ((1 + interference) * self.gap))
            start += count
            if sources * tx > 1000:
                spend_work(10 * <int64_t>sources * rx * tx)
        return spend_work(100 + 1000 * <int64_t>sent.count)


cdef int score_lanes(void* job, Py_ssize_t first, int count, ComplexLanes* scratch) except -1 nogil:
    return (<DirectRates>job).score_together(first, count, scratch)


cdef inline void mmse_combiner(
    const cplx* factor, const cplx* own, int rx, cplx* combiner
) noexcept nogil:
    """The unit row along (H v)^H C^-1, from the Cholesky factor of the covariance C."""
    copy_entries(own, rx, combiner)
    cdef bint heard = make_unit(combiner, rx)
    if heard and rx > 1:
        divide(factor, rx, combiner, 1)
        heard = make_unit(combiner, rx)
    if not heard:
        clear(combiner, rx)
        combiner[0] = 1


cdef inline double power_through(
    const cplx* combiner, const cplx* rows, int count, int width, int skipped
) noexcept nogil:
    """The power that a combiner lets through from all rows but the one that is skipped."""
    cdef double total = 0
    cdef int j
    for j in range(count):
        if j != skipped:
            total += abs2(inner(combiner, rows + <size_t>j * width, width))
    return total
