# Prices for a short list of groups, by a primal-dual interior-point method.
#
# The groups of a block share its time; with one group a block this is the power problem of a
# fixed selection. For a barrier t that falls to 0, Newton's method follows
#
#     stream:  marginal (1 + snr) = weight,   marginal + excess = unit cost,   snr excess = t
#     group:   value + loss is the same across a block,   shares sum to 1,     share loss = t
#     budget:  spend + slack = 1,                                              price slack = t
#
# Given the prices, streams and blocks decouple, so a step solves one system of M + 2 unknowns.
# No result rests on convergence: any prices give a bound, and powers are fitted to the budgets.
#
# This solves the paper's relaxed problem, (20) to (30), and with `ratio` that for ESE, (32) to
# (53), whose multiplier mu is the ESE at the optimum. We depart from its subgradient updates,
# (66) to (69), which need step sizes: `run` moves the prices by Newton steps and mu by
# Dinkelbach's.
#
# Needs: base/linalg, power/problem.

cdef int NEWTON_STEPS = 100

cdef struct StreamState:
    Load load
    double snr, marginal, excess
    double d_snr, d_marginal, d_excess
    double response, offset, inverse  # d_snr = response (offset - change of unit cost)

cdef struct GroupState:
    int start, stop
    double share, loss, value, d_share, d_loss


@cython.final
cdef class Relaxation:
    cdef Problem problem
    cdef int budgets, count
    cdef vector[int] ids  # the groups, in block order
    cdef vector[int] edges  # where each block's groups start in `ids`
    cdef vector[StreamState] streams
    cdef vector[GroupState] groups
    cdef vector[double] usage, centred  # group, budget: spend, and less the block's mean
    cdef vector[double] price, slack, cost, spend, d_price, matrix, pull
    cdef double mu  # the price of a dissipated watt
    cdef bint ratio  # whether mu follows rate / power, which maximises ESE
    cdef double rate, centrality, error, last_step

    def __cinit__(self, Problem problem):
        self.problem, self.budgets = problem, problem.budgets
        self.price.resize(self.budgets)
        self.slack.resize(self.budgets)
        self.cost.resize(self.budgets)
        self.spend.resize(self.budgets)
        self.d_price.resize(self.budgets)
        self.pull.resize(self.budgets)
        self.matrix.resize(self.budgets * self.budgets)

    cdef int start(self, const vector[int]& ids, double mu, bint ratio) except -1 nogil:
        """Load groups, and begin at a centred point whose prices are on the high side."""
        cdef int j, b, block = -1, place = 0
        cdef int64_t s
        cdef double scale = 0, best = 0
        self.ids, self.count, self.mu, self.ratio = ids, ids.size(), mu, ratio
        self.groups.resize(self.count)
        self.usage.resize(self.count * self.budgets)
        self.centred.resize(self.count * self.budgets)
        self.edges.clear()
        for j in range(self.count):
            if block < 0 or ids[j] >= self.problem.block_start[block + 1]:
                block = self.problem.block_of(ids[j], block + 1)
                self.edges.push_back(j)
                scale, best = scale + best, 0
            best = max(best, self.problem.price_scale(ids[j]))
            self.groups[j].start = place
            place += self.problem.group_start[ids[j] + 1] - self.problem.group_start[ids[j]]
            self.groups[j].stop = place
        self.edges.push_back(self.count)
        self.streams.resize(place)
        scale = max(scale + best, 1e-100)
        cdef double barrier = 0.2 * scale * self.count / (place * (self.edges.size() - 1.0))
        for b in range(self.budgets):
            self.price[b] = 0.6 * scale
            self.slack[b] = barrier / self.price[b]
        self.set_costs()
        for j in range(self.count):
            s = self.problem.group_start[ids[j]] - self.groups[j].start
            for place in range(self.groups[j].start, self.groups[j].stop):
                self.streams[place].load = self.problem.loads[s + place]
                self.centre(&self.streams[place], barrier)
            self.groups[j].share, self.groups[j].loss = 1, 0
        self.measure()
        for block in range(<int>self.edges.size() - 1):
            self.share_out(self.edges[block], self.edges[block + 1], barrier)
        self.last_step = 0.7
        if self.count >= <int>self.edges.size():
            self.measure()
        return 0

    cdef inline void set_costs(self) noexcept nogil:
        cdef int b
        for b in range(self.budgets):
            self.cost[b] = self.price[b] + self.mu * self.problem.dissipation_w[b]

    cdef inline double unit_cost(self, const Load* load) noexcept nogil:
        return self.cost[0] * load.draw1 + self.cost[load.kind] * load.draw2

    cdef inline void centre(self, StreamState* stream, double barrier) noexcept nogil:
        cdef double unit = self.unit_cost(&stream.load)
        cdef double lead = stream.load.weight + barrier - unit
        cdef double root = sqrt(lead * lead + 4 * unit * barrier)
        stream.snr = (lead + root) / (2 * unit) if lead > 0 else 2 * barrier / (root - lead)
        stream.excess = barrier / stream.snr
        stream.marginal = max(stream.load.weight, 1e-200) / (1 + stream.snr)

    cdef void share_out(self, int start, int stop, double barrier) noexcept nogil:
        cdef int j
        cdef double best = -INFINITY, total = 0
        if stop - start == 1:
            return
        for j in range(start, stop):
            best = max(best, self.groups[j].value)
        for j in range(start, stop):
            self.groups[j].loss = best - self.groups[j].value + barrier * (stop - start)
            total += 1 / self.groups[j].loss
        for j in range(start, stop):
            self.groups[j].share = 1 / (self.groups[j].loss * total)

    cdef void measure(self) noexcept nogil:
        """Update values, spend, the mean barrier and the distance from the optimum."""
        cdef int j, s, b, block, budgets = self.budgets
        cdef StreamState* stream
        cdef GroupState* group
        cdef double* usage
        cdef double rate, product, paid, tight, off, unit, level
        cdef double products = 0, terms = budgets, error = 0
        self.rate = 0
        memset(self.spend.data(), 0, budgets * sizeof(double))
        memset(self.usage.data(), 0, self.count * budgets * sizeof(double))
        for j in range(self.count):
            group, usage = &self.groups[j], &self.usage[j * budgets]
            rate = product = paid = tight = off = 0
            for s in range(group.start, group.stop):
                stream = &self.streams[s]
                unit = self.unit_cost(&stream.load)
                usage[0] += stream.snr * stream.load.draw1
                usage[stream.load.kind] += stream.snr * stream.load.draw2
                paid += unit * stream.snr
                tight += stream.snr * stream.excess
                stream.inverse = 1 / (stream.snr * (1 + stream.snr))
                stream.offset = stream.load.weight * stream.snr * stream.inverse - unit
                off += fabs(stream.offset + stream.excess) * stream.snr
                if self.problem.weighted or product > 1e100:
                    rate += stream.load.weight * log1p(stream.snr)
                else:  # the product of 1 + snr, less 1
                    product += stream.snr * (1 + product)
            rate += log(1 + product) if product > 1 else log1p(product)
            group.value = rate - paid
            self.rate += group.share * rate
            products += group.share * (tight + group.loss)
            terms += group.share * (group.stop - group.start) + (group.loss > 0)
            error += group.share * off
            for b in range(budgets):
                self.spend[b] += group.share * usage[b]
        for block in range(<int>self.edges.size() - 1):
            level = -INFINITY
            for j in range(self.edges[block], self.edges[block + 1]):
                level = max(level, self.groups[j].value)
            for j in range(self.edges[block], self.edges[block + 1]):
                error += self.groups[j].share * (level - self.groups[j].value)
        for b in range(budgets):
            products += self.price[b] * self.slack[b]
            off = fabs(self.spend[b] + self.slack[b] - 1)
            error += self.price[b] * off
            if self.spend[b] > 1:
                error += (self.spend[b] - 1) * self.price[0]
        self.centrality = products / terms
        self.error = products + error

    cdef void assemble(self, double barrier) noexcept nogil:
        """The Newton system for the change of prices, in `matrix` and `d_price`."""
        cdef int j, s, b, kind, block, budgets = self.budgets
        cdef double* matrix = self.matrix.data()
        cdef double* right = self.d_price.data()
        cdef StreamState* stream
        cdef double share, first, second, plus
        memset(matrix, 0, budgets * budgets * sizeof(double))
        for b in range(budgets):
            matrix[b * budgets + b] = self.slack[b] / self.price[b]
            right[b] = self.spend[b] + barrier / self.price[b] - 1
        for j in range(self.count):
            share = self.groups[j].share
            for s in range(self.groups[j].start, self.groups[j].stop):
                stream, plus = &self.streams[s], 1 + self.streams[s].snr
                stream.response = stream.snr * plus / (
                    stream.marginal * stream.snr + stream.excess * plus
                )
                stream.offset += barrier * plus * stream.inverse
                kind = stream.load.kind
                first = share * stream.response * stream.load.draw1
                second = share * stream.response * stream.load.draw2
                matrix[0] += first * stream.load.draw1
                matrix[kind * budgets] += first * stream.load.draw2
                matrix[kind * budgets + kind] += second * stream.load.draw2
                right[0] += first * stream.offset
                right[kind] += second * stream.offset
        for block in range(<int>self.edges.size() - 1):
            if self.edges[block + 1] - self.edges[block] > 1:
                self.assemble_block(self.edges[block], self.edges[block + 1], barrier)

    cdef void assemble_block(self, int start, int stop, double barrier) noexcept nogil:
        """Eliminate one block's shares. Leaves in `d_loss` the new loss at unchanged prices."""
        cdef int j, b, c, anchor = start, budgets = self.budgets
        cdef double total = 0, push = 0, mean = 0, stiffness, force
        cdef double* middle = self.pull.data()
        cdef double* centred
        cdef GroupState* groups = self.groups.data()
        for j in range(start, stop):
            groups[j].d_share = groups[j].share / groups[j].loss
            total += groups[j].d_share
            push += barrier / groups[j].loss
            if groups[j].d_share > groups[anchor].d_share:
                anchor = j
        # Means are taken relative to the stiffest group, whose own offset would otherwise cancel.
        memset(middle, 0, budgets * sizeof(double))
        for j in range(start, stop):
            stiffness = groups[j].d_share / total
            mean += stiffness * (groups[j].value - groups[anchor].value)
            for b in range(budgets):
                self.centred[j * budgets + b] = (
                    self.usage[j * budgets + b] - self.usage[anchor * budgets + b]
                )
                middle[b] += stiffness * self.centred[j * budgets + b]
        for j in range(start, stop):
            centred, stiffness = &self.centred[j * budgets], groups[j].d_share
            groups[j].d_loss = push / total - (groups[j].value - groups[anchor].value - mean)
            force = barrier / groups[j].loss - stiffness * groups[j].d_loss
            for b in range(budgets):
                centred[b] -= middle[b]
                self.d_price[b] += centred[b] * force
                for c in range(b + 1):
                    self.matrix[b * budgets + c] += stiffness * centred[b] * centred[c]

    cdef double back_substitute(self, double barrier) noexcept nogil:
        """Find the other changes. Returns the largest relative fall of any variable."""
        cdef int j, s, b
        cdef const double* d_price = self.d_price.data()
        cdef StreamState* stream
        cdef GroupState* group
        cdef double fall = 0, over_snr, over_plus
        for b in range(self.budgets):
            self.pull[b] = (barrier - self.slack[b] * d_price[b]) / self.price[b] - self.slack[b]
            fall = max(fall, -d_price[b] / self.price[b], -self.pull[b] / self.slack[b])
        for s in range(<int>self.streams.size()):
            stream = &self.streams[s]
            over_snr, over_plus = (1 + stream.snr) * stream.inverse, stream.snr * stream.inverse
            stream.d_snr = stream.response * (
                stream.offset - d_price[0] * stream.load.draw1
                - d_price[stream.load.kind] * stream.load.draw2
            )
            stream.d_excess = (barrier - stream.excess * stream.d_snr) * over_snr - stream.excess
            stream.d_marginal = (
                (stream.load.weight - stream.marginal * stream.d_snr) * over_plus - stream.marginal
            )
            fall = max(fall, -stream.d_snr * over_snr)
            if -stream.d_excess > fall * stream.excess:
                fall = -stream.d_excess / stream.excess
            if -stream.d_marginal > fall * stream.marginal and stream.load.weight > 0:
                fall = -stream.d_marginal / stream.marginal
        for j in range(self.count):
            group = &self.groups[j]
            if group.loss > 0:
                for b in range(self.budgets):
                    group.d_loss += self.centred[j * self.budgets + b] * d_price[b]
                group.d_share = barrier / group.loss - group.d_share * group.d_loss
                group.d_loss -= group.loss
                fall = max(fall, -group.d_share / group.share, -group.d_loss / group.loss)
        return fall

    cdef void advance(self, double step) noexcept nogil:
        cdef int j, s, b
        cdef StreamState* stream
        for b in range(self.budgets):
            self.price[b] += step * self.d_price[b]
            self.slack[b] += step * self.pull[b]
        for s in range(<int>self.streams.size()):
            stream = &self.streams[s]
            stream.snr += step * stream.d_snr
            stream.excess += step * stream.d_excess
            stream.marginal = max(stream.marginal + step * stream.d_marginal, 0.0)
        for j in range(self.count):
            if self.groups[j].loss > 0:
                self.groups[j].share += step * self.groups[j].d_share
                self.groups[j].loss += step * self.groups[j].d_loss

    cdef double next_mu(self) noexcept nogil:
        """Dinkelbach's update. It takes an ESE that is feasible, so mu can only rise."""
        cdef double overspend = 1
        cdef int b
        for b in range(self.budgets):
            overspend = max(overspend, self.spend[b])
        return max(self.mu, self.rate / (overspend * self.problem.fixed_w
                                         + self.problem.dissipated_w(self.spend.data())))

    cdef int run(self, double tolerance) except -1 nogil:
        """Step until the error is this share of the rate. Returns whether that was reached."""
        cdef int b, _step
        cdef double barrier, fall, mu = self.mu, rest
        for _step in range(NEWTON_STEPS):
            spend_work(100 * self.streams.size())
            if self.ratio:
                mu = self.next_mu()
            if (self.error <= tolerance * self.rate and fabs(mu - self.mu) <= tolerance * mu
                    or self.error < 1e-90):
                return True
            rest = 1 - self.last_step
            # The barrier must not run ahead of the residuals, or the iterate jams at a boundary.
            barrier = max(self.centrality * max(rest * rest, 0.01),
                          0.003 * min(self.error, self.rate) / (self.streams.size() + self.budgets))
            self.assemble(barrier)
            factor_symmetric(self.matrix.data(), self.budgets)
            solve_symmetric(self.matrix.data(), self.budgets, self.d_price.data())
            fall = self.back_substitute(barrier)
            if not fall < INFINITY:
                return False
            for b in range(self.budgets):
                if not fabs(self.d_price[b]) < INFINITY:
                    return False
            self.last_step = min(1.0, 0.995 / fall) if fall > 0 else 1
            self.advance(self.last_step)
            self.mu = mu
            self.set_costs()
            self.measure()
        return False
