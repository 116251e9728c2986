# WMMSE on a batch. Each thread takes samples until none is left. Where it may, it runs them in
# lanes, and any that the lanes cannot solve accurately starts again on the general kernel.
#
# Needs: base/team, precoding/wmmse, precoding/wmmse_lanes.

cdef int SAMPLES_PER_TURN = 64  # taken at once for the lanes, so threads write far apart

cdef enum:  # the stages of a batch
    SOLVE_SAMPLES
    GATHER_HISTORIES


cdef struct Taken:  # the samples that one thread has solved
    vector[int64_t] samples
    vector[double] rates  # their histories, end to end
    int64_t first  # where those go among all rates
    char[128] padding  # keeps two threads from writing to one cache line


@cython.final
cdef class WmmseBatch(Blockwise):
    """Shares the samples out to threads, and gathers their histories."""

    cdef WmmseProblem problem
    cdef list workers  # keeps alive what the next two point to
    cdef vector[void*] general, lanes  # by thread
    cdef atomic[int64_t] taken
    cdef vector[Taken] by_thread
    cdef double unit  # of the rates that are gathered, for one nat
    cdef double[::1] rates
    cdef int64_t[::1] starts, steps
    cdef unsigned char[::1] converged

    def __cinit__(self, WmmseProblem problem not None, bint in_lanes, double unit):
        cdef Wmmse general
        self.problem, self.unit, self.workers = problem, unit, []
        self.starts = np.empty(problem.samples, np.int64)
        self.steps = np.empty(problem.samples, np.int64)
        self.converged = np.empty(problem.samples, np.uint8)
        self.by_thread.resize(self.threads if problem.samples > 1 else 1)
        for _ in range(self.by_thread.size()):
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
        cdef Taken* taken = &self.by_thread[thread]
        self.steps[sample], self.converged[sample] = history.size(), converged
        taken.samples.push_back(sample)
        taken.rates.insert(taken.rates.end(), history.begin(), history.end())
        return 0

    cdef int gather(self, Taken* taken) except -1 nogil:
        cdef int64_t start = taken.first
        cdef size_t i
        for i in range(taken.rates.size()):
            self.rates[start + i] = taken.rates[i] * self.unit
        for i in range(taken.samples.size()):
            self.starts[taken.samples[i]] = start
            start += self.steps[taken.samples[i]]
        return 0

    cdef int solve_alone(self, Py_ssize_t sample, int thread) except -1 nogil:
        cdef bint converged = (<Wmmse>self.general[thread]).solve(sample)
        return self.record(sample, thread, (<Wmmse>self.general[thread]).history, converged)

    cdef int solve_in_lanes(self, WmmseLanes lanes, int thread) except -1 nogil:
        cdef int lane
        cdef int64_t[WIDTH] held
        cdef int64_t sample = 0, stop = 0, samples = self.problem.samples
        lanes.make_room()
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
        if stage == GATHER_HISTORIES:
            return self.gather(&self.by_thread[item])
        if self.lanes.size():
            return self.solve_in_lanes(<WmmseLanes>self.lanes[thread], thread)
        cdef int64_t sample = self.taken.fetch_add(1)
        while sample < self.problem.samples:
            self.solve_alone(sample, thread)
            sample = self.taken.fetch_add(1)
        return 0


def wmmse(WmmseProblem problem not None, bint in_lanes, double unit=1):
    """Fill `problem.precoders`, and return (rates, starts, steps, converged).

    `rates` holds the weighted rate before each step, in nats times `unit`, for all samples; a
    sample has `steps` of them from its entry of `starts` on. `in_lanes` needs users with one
    antenna and one stream, exact channels, and at least one step.
    """
    cdef WmmseBatch batch = WmmseBatch(problem, in_lanes, unit)
    cdef int thread, threads = batch.by_thread.size()
    cdef int64_t steps = 0
    with nogil:
        batch.share(SOLVE_SAMPLES, threads)
    for thread in range(threads):
        batch.by_thread[thread].first = steps
        steps += batch.by_thread[thread].rates.size()
    batch.rates = rates = np.empty(steps)
    with nogil:
        batch.share(GATHER_HISTORIES, threads)
    converged = np.asarray(batch.converged).view(np.bool_)
    return rates, np.asarray(batch.starts), np.asarray(batch.steps), converged
