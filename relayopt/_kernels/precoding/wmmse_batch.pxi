# WMMSE on a batch. Each thread takes samples until none is left. Where it may, it runs them in
# lanes, and any that the lanes cannot solve accurately starts again on the general kernel.
#
# Needs: base/team, precoding/wmmse, precoding/wmmse_lanes.

cdef int SAMPLES_PER_TURN = 32  # taken at once for the lanes, so threads write far apart


@cython.final
cdef class WmmseBatch(Blockwise):
    """Shares the samples out to threads, and gathers their histories."""

    cdef WmmseProblem problem
    cdef list workers  # keeps alive what the next two point to
    cdef vector[void*] general, lanes  # by thread
    cdef atomic[int64_t] taken
    cdef vector[vector[double]] rates  # by thread: the histories, end to end
    cdef int64_t[:, ::1] records  # by sample: the thread, the place in its rates, the steps
    cdef unsigned char[::1] converged

    def __cinit__(self, WmmseProblem problem not None, bint in_lanes):
        cdef Wmmse general
        self.problem, self.workers = problem, []
        self.records = np.empty((problem.samples, 3), np.int64)
        self.converged = np.empty(problem.samples, np.uint8)
        self.rates.resize(self.threads)
        for _ in range(self.threads if problem.samples > 1 else 1):
            general = Wmmse(problem)
            if problem.samples > 1:  # a lone sample has the threads for its blocks
                general.threads = 1
            self.workers.append(general)
            self.general.push_back(<void*>general)
            if in_lanes:
                lanes = WmmseLanes(problem)
                self.workers.append(lanes)
                self.lanes.push_back(<void*>lanes)

    cdef int record(
        self, Py_ssize_t sample, int thread, vector[double]& history, bint converged
    ) except -1 nogil:
        self.records[sample, 0] = thread
        self.records[sample, 1] = self.rates[thread].size()
        self.records[sample, 2] = history.size()
        self.converged[sample] = converged
        self.rates[thread].insert(self.rates[thread].end(), history.begin(), history.end())
        return 0

    cdef int solve_alone(self, Py_ssize_t sample, int thread) except -1 nogil:
        cdef bint converged = (<Wmmse>self.general[thread]).solve(sample)
        return self.record(sample, thread, (<Wmmse>self.general[thread]).history, converged)

    cdef int solve_in_lanes(self, WmmseLanes lanes, int thread) except -1 nogil:
        cdef int lane
        cdef int64_t[WIDTH] held
        cdef int64_t sample = 0, stop = 0, samples = self.problem.samples
        while True:
            while lanes.busy != ALL_LANES and sample < samples:
                if sample == stop:
                    sample = self.taken.fetch_add(SAMPLES_PER_TURN)
                    stop = sample + SAMPLES_PER_TURN
                    continue
                lane = lowest_bit(~lanes.busy)
                held[lane] = sample
                if not lanes.load(lane, sample):
                    self.solve_alone(sample, thread)
                sample += 1
            if not lanes.busy:
                return 0
            vectorised(step_lanes, <void*>lanes)
            spend_work(100 + 10 * lanes.blocks * lanes.users * lanes.users * lanes.users)
            for lane in range(WIDTH):
                if not lanes.finished >> lane & 1:
                    continue
                if lanes.sound >> lane & 1 and lanes.store(lane, held[lane]):
                    self.record(held[lane], thread, lanes.histories[lane],
                                lanes.converged >> lane & 1)
                else:
                    self.solve_alone(held[lane], thread)
            lanes.busy &= ~lanes.finished

    cdef int work(self, int stage, int item, int thread) except -1 nogil:
        if self.lanes.size():
            return self.solve_in_lanes(<WmmseLanes>self.lanes[thread], thread)
        cdef int64_t sample = self.taken.fetch_add(1)
        while sample < self.problem.samples:
            self.solve_alone(sample, thread)
            sample = self.taken.fetch_add(1)
        return 0


def wmmse(WmmseProblem problem not None, bint in_lanes):
    """Fill `problem.precoders`, and return (rates, starts, steps, converged).

    `rates` holds the weighted rate before each step, in nats, for all samples; a sample has `steps`
    of them from its entry of `starts` on. `in_lanes` needs users with one antenna and one stream,
    exact channels, and at least one step.
    """
    cdef WmmseBatch batch = WmmseBatch(problem, in_lanes)
    with nogil:
        batch.share(0, batch.general.size())
    parts = [scaled_array(batch.rates[thread], 1) for thread in range(batch.threads)]
    threads, places, steps = np.asarray(batch.records).T
    starts = np.cumsum([0] + [len(part) for part in parts])[threads] + places
    return np.concatenate(parts), starts, steps, np.asarray(batch.converged).view(np.bool_)
