# The dual of a short list of groups under promises, minimised by Newton's method on a barrier.
#
# A block's best value is smoothed to the least of z - tau sum ln(z - value), whose multipliers
# are the groups' shares of time. With one group a block this is the power problem of a selection.
# Promises that cannot be kept send the dual down without end, so it stops under a `cutoff`.
# No result rests on convergence: any point gives a bound, and powers are checked afterwards.
#
# Needs: base/linalg, power/problem, service/goal.

cdef int BARRIER_STEPS = 300


@cython.final
cdef class Barrier:
    cdef Goal goal
    cdef Problem problem
    cdef int size  # of a point, and of a group's `usage`, the gradient of its value
    cdef vector[int] ids, edges
    cdef vector[double] point, trial, centre, cost, weight, gradient, hessian, step, normal, mean
    cdef vector[double] values, shares, usage, snr, rates
    cdef double mu, tau, dual, margin

    def __cinit__(self, Goal goal, double margin):
        self.goal, self.problem, self.size, self.margin = goal, goal.problem, goal.size, margin
        self.cost.resize(goal.budgets)
        self.weight.resize(self.problem.users)
        self.gradient.resize(self.size)
        self.step = self.normal = self.mean = self.trial = self.gradient
        self.hessian.resize(<size_t>self.size * self.size)

    cdef int load(self, const vector[int]& ids) except -1 nogil:
        cdef int j, block = -1, streams = 0
        self.ids = ids
        self.edges.clear()
        for j in range(<int>ids.size()):
            if block < 0 or ids[j] >= self.problem.block_start[block + 1]:
                block = self.problem.block_of(ids[j], block + 1)
                self.edges.push_back(j)
            streams += self.problem.group_start[ids[j] + 1] - self.problem.group_start[ids[j]]
        self.edges.push_back(ids.size())
        self.values.resize(ids.size())
        self.shares.resize(ids.size())
        self.usage.resize(ids.size() * self.size)
        self.snr.resize(streams)
        self.rates.resize(streams)
        return 0

    cdef double merit(self, const double* point) except? -1 nogil:
        """The barrier function. It leaves the SNRs, the shares and `dual` of this point."""
        cdef int i, j, block, place = 0
        cdef int64_t s
        cdef double unit, weight, top, smooth = 0
        self.goal.spend(100 + 25 * self.snr.size())
        self.dual = self.goal.unpack(point, self.mu, self.cost.data(), self.weight.data())
        for i in range(self.size):
            smooth -= self.tau * log(point[i])
            if i >= self.goal.budgets:
                smooth -= self.margin * point[i] * self.goal.promises[i - self.goal.budgets].floor
        for block in range(<int>self.edges.size() - 1):
            top = 0
            for j in range(self.edges[block], self.edges[block + 1]):
                self.values[j] = 0
                for s in range(self.problem.group_start[self.ids[j]],
                               self.problem.group_start[self.ids[j] + 1]):
                    unit = self.goal.unit_cost(s, self.cost.data())
                    weight = self.weight[self.problem.streams[s].user]
                    self.snr[place] = self.rates[place] = 0
                    if weight > unit:
                        self.snr[place] = (weight - unit) / unit
                        self.rates[place] = (log(1 + self.snr[place]) if self.snr[place] > 1
                                             else log1p(self.snr[place]))
                        self.values[j] += weight * self.rates[place] - (weight - unit)
                    place += 1
                top = max(top, self.values[j])
            self.dual += top
            smooth += self.share_out(self.edges[block], self.edges[block + 1], top)
        return self.dual + smooth

    cdef double share_out(self, int start, int stop, double top) noexcept nogil:
        """Set one block's shares. Returns what smoothing adds to its best value."""
        cdef int j, _turn
        cdef double total, squares, lift = self.tau, product = 1, logs = 0
        self.shares[start] = 1
        if stop - start == 1:
            return 0
        for _turn in range(30):
            total = squares = 0
            for j in range(start, stop):
                self.shares[j] = self.tau / (lift + (top - self.values[j]))
                total += self.shares[j]
                squares += self.shares[j] * self.shares[j]
            if total < 1 + 1e-10:
                break
            lift += self.tau * total * (total - 1) / squares
        for j in range(start, stop):
            product *= self.shares[j]
            if product < 1e-150:
                logs, product = logs + log(product), 1
        return lift + self.tau * (logs + log(product))

    cdef int differentiate(self) except -1 nogil:
        """The gradient and the Hessian at the point of the last `merit`."""
        cdef int i, j, k, a, b, count, block, place = 0, n = self.size, budgets = self.goal.budgets
        cdef int64_t s
        cdef int[4] index
        cdef double[4] slope
        cdef double plus, stiffness
        cdef double* usage
        cdef double* hessian = self.hessian.data()
        cdef const Load* load
        self.goal.spend(15 * self.snr.size() + <int64_t>n * n * (self.ids.size() + n // 4))
        memset(hessian, 0, self.hessian.size() * sizeof(double))
        memset(self.usage.data(), 0, self.usage.size() * sizeof(double))
        for i in range(n):
            self.gradient[i] = (
                1 if i < budgets else -self.goal.promises[i - budgets].floor * (1 + self.margin)
            ) - self.tau / self.point[i]
            hessian[i * n + i] = self.tau / self.point[i] / self.point[i]
        for j in range(<int>self.ids.size()):
            usage = &self.usage[<size_t>j * n]
            for s in range(self.problem.group_start[self.ids[j]],
                           self.problem.group_start[self.ids[j] + 1]):
                place += 1
                if not self.snr[place - 1]:
                    continue
                load, plus, count = &self.problem.loads[s], 1 + self.snr[place - 1], 0
                for k in range(2):
                    index[count] = load.kind if k else 0
                    slope[count] = -plus * (load.draw2 if k else load.draw1)
                    if slope[count]:
                        usage[index[count]] += slope[count] * self.snr[place - 1] / plus
                        count += 1
                k = self.goal.place[self.problem.streams[s].user]
                while 0 <= k < n - budgets and (self.goal.promises[k].user
                                                == self.problem.streams[s].user):
                    index[count], slope[count] = budgets + k, 1
                    usage[budgets + k] += self.rates[place - 1]
                    count, k = count + 1, k + 1
                stiffness = self.shares[j] / self.weight[self.problem.streams[s].user]
                for a in range(count):
                    for b in range(a + 1):
                        hessian[index[a] * n + index[b]] += stiffness * slope[a] * slope[b]
            for i in range(n):
                self.gradient[i] += self.shares[j] * usage[i]
        for block in range(<int>self.edges.size() - 1):
            if self.edges[block + 1] - self.edges[block] > 1:
                self.add_rivalry(self.edges[block], self.edges[block + 1])
        return 0

    cdef void add_rivalry(self, int start, int stop) noexcept nogil:
        """The curvature from time moving among one block's groups."""
        cdef int i, j, k, n = self.size
        cdef double part, total = 0
        cdef double* mean = self.mean.data()
        cdef double* apart = self.step.data()
        cdef double* row
        memset(mean, 0, n * sizeof(double))
        for j in range(start, stop):
            total += self.shares[j] * self.shares[j]
        for j in range(start, stop):
            part = self.shares[j] * self.shares[j] / total
            for i in range(n):
                mean[i] += part * self.usage[<size_t>j * n + i]
        for j in range(start, stop):
            for i in range(n):
                apart[i] = self.usage[<size_t>j * n + i] - mean[i]
                part = self.shares[j] * self.shares[j] / self.tau * apart[i]
                row = &self.hessian[i * n]
                for k in range(i + 1):
                    row[k] += part * apart[k]

    cdef double newton(self) except? -1 nogil:
        """Fill `step`, keeping the multipliers' sum if there is a t. Returns the decrement."""
        cdef int i, n = self.size, budgets = self.goal.budgets
        cdef double along = 0, across = 0, t = 0, decrement = 0
        self.differentiate()
        factor_symmetric(self.hessian.data(), n)
        for i in range(n):
            self.mean[i] = self.goal.promises[i - budgets].share if i >= budgets else 0
            if self.goal.elastic:  # taking t out first keeps the digits of what is left
                self.gradient[i] -= self.dual * self.mean[i]
            self.step[i], self.normal[i] = -self.gradient[i], self.mean[i]
        solve_symmetric(self.hessian.data(), n, self.step.data())
        if self.goal.elastic:
            solve_symmetric(self.hessian.data(), n, self.normal.data())
            for i in range(n):
                along += self.mean[i] * self.step[i]
                across += self.mean[i] * self.normal[i]
            t = along / across if across > 0 else 0
        for i in range(n):
            self.step[i] -= t * self.normal[i]
            decrement -= self.step[i] * self.gradient[i]
        return decrement

    cdef double advance(self, double merit, double decrement) except? -1 nogil:
        """Search along `step`. Returns the new merit, or infinity if there is no progress."""
        cdef int i, _turn
        cdef double new, length = 1
        for i in range(self.size):
            if self.step[i] < 0:
                length = min(length, -0.9 * self.point[i] / self.step[i])
            elif self.step[i] > 0:
                length = min(length, 100 * self.point[i] / self.step[i])
        for _turn in range(40):
            for i in range(self.size):
                self.trial[i] = self.point[i] + length * self.step[i]
            self.goal.normalise(self.trial.data())
            new = self.merit(self.trial.data())
            if new <= merit - 0.01 * length * decrement + 1e-14 * fabs(merit):
                self.point.swap(self.trial)
                return new
            length *= 0.35
        return INFINITY

    cdef int run(self, double first, double last, double cutoff, bint polish) except -1 nogil:
        """From `point`, as the gap that the barrier leaves falls from `first` to the share `last`.

        It ends early once `dual` is under `cutoff`.
        """
        cdef int i, _step, extra = 3 * polish
        cdef double decrement, merit, moved
        cdef double terms = self.size + self.ids.size() - (self.edges.size() - 1.0)
        self.tau, self.centre = first / terms, self.point
        merit = self.merit(self.point.data())
        for _step in range(BARRIER_STEPS):
            if not cutoff <= self.dual < INFINITY:
                break
            decrement = self.newton()
            if decrement < 0.3 * self.tau:
                if self.tau * terms > last * self.dual and self.dual > 1e-90:
                    self.tau *= 0.1
                    for i in range(self.size):  # the path is nearly straight in tau
                        moved, self.centre[i] = self.point[i] - self.centre[i], self.point[i]
                        if self.tau * terms < 0.05 * first:
                            self.point[i] = max(self.point[i] + 0.1 * moved, 0.1 * self.point[i])
                    self.goal.normalise(self.point.data())
                    merit = self.merit(self.point.data())
                    continue
                if not extra or decrement < 1e-22 * self.dual:
                    break
                extra -= 1
            merit = self.advance(merit, decrement)
            if merit == INFINITY:
                self.merit(self.point.data())
                break
        return 0
