# The search that proves a selection optimal: best-first branch and bound, with new prices at each
# node. It serves every objective and constraint of power/problem.
#
# A node is a list of allowed groups. Its dual gives a bound, and its time-sharing solution is
# rounded to a selection, whose powers are then solved. At any prices a selection scores at most the
# dual value less its groups' losses against their resources' best, which drops most groups at once.
# For a ratio, mu stands just above the best ratio so far.
#
# The search ends when the bound is within the tolerance of the best schedule, when that is enough
# for the goal, or at a limit of the settings. Limits count nodes and operations, never time, so a
# result does not depend on the machine. We depart from the paper's last step, which takes the
# relaxed optimum: that is no schedule.
#
# Needs: power/branching, power/dual, power/local_search, power/prices, power/problem, power/queue,
# power/relaxation, power/schedule.

cdef double FINEST_BOUND = 1e-9  # the relative accuracy past which rounding spoils prices
cdef double ROUGHEST_BOUND = 1e-3  # of a node, however wide the gap
cdef double BOUND_OVER_GAP = 0.02  # a node's bound is found to this share of the gap
cdef double BOUND_OVER_TOLERANCE = 0.02  # but to no less than this share of the tolerance
cdef double USED_TOLERANCE = 0.9  # the rest is left for the rounding of the final score
cdef double POWER_ACCURACY = 1e-12  # of the powers of a selection
cdef double NEGLIGIBLE_VALUE = 1e-80  # a bound this low stands for 0
cdef double INACTIVE_EXCESS = 1e-4  # of its weight: above this, a faint stream should be off
cdef double NEARLY_FOUND = 0.8  # of the bound: max-min then aims at its best t, not at the bound
cdef double LARGEST_WARM_GAP = 0.02  # of the objective: a parent's prices are seldom further off
cdef double GIVEN_PRICES_GAP = 0.01  # the same, for the prices of an earlier search
cdef int CANDIDATES = 100  # of each resource, for the local search; more gained nothing

cdef enum StopReason:
    CONVERGED
    MAX_NODES
    MAX_MEMORY


@cython.final
cdef class Search:
    """One search of one problem. `best` is the objective of the schedule `chosen`."""

    cdef Problem problem
    cdef NodeDual dual
    cdef Relaxation fixed  # finds the powers of one selection
    cdef LocalSearch local
    cdef Branching branching
    cdef NodeQueue queue
    cdef Index tried
    cdef Schedule trial, chosen
    cdef Prices chosen_prices, root_prices
    cdef Node node
    cdef vector[int] selection, candidates
    cdef vector[double] history  # the best objective and the bound, after each node
    cdef double tolerance, enough, to_beat, most_bytes, wide_gap, most_work, most_work_if_wide
    cdef int64_t most_nodes
    cdef int kicks  # of the local search at the root
    cdef double best, root_bound
    cdef double closed  # the largest bound on anything that was dropped
    cdef double mu  # at which nodes are priced
    cdef StopReason stop_reason

    def __cinit__(self, Problem problem, settings, goal):
        self.problem, self.mu = problem, problem.mu
        self.enough, self.to_beat = goal.enough / problem.unit, goal.to_beat / problem.unit
        self.tolerance, self.most_nodes = settings.tolerance, settings.max_nodes
        self.most_work, self.most_work_if_wide = settings.max_work, settings.max_work_if_wide
        self.wide_gap, self.most_bytes = settings.wide_gap, settings.max_bytes
        self.kicks = settings.kicks
        self.dual, self.fixed = NodeDual(problem), Relaxation(problem)
        self.local, self.branching = LocalSearch(problem), Branching(problem)
        self.trial, self.chosen = Schedule(problem), Schedule(problem)
        self.chosen_prices, self.root_prices = Prices(problem), Prices(problem)
        self.queue, self.tried, self.closed = NodeQueue(), Index(), -INFINITY
        self.chosen.fit()
        self.best = self.root_bound = self.chosen.objective()  # of sending nothing

    cdef inline double cutoff(self) noexcept nogil:
        """What is bounded by this is of no use, or within the tolerance of the best schedule."""
        if self.best == -INFINITY:
            return self.to_beat
        cdef double margin = USED_TOLERANCE * self.tolerance * fabs(self.best) + NEGLIGIBLE_VALUE
        return max(self.best + margin, self.to_beat)

    cdef inline bint settles(self, double bound) noexcept nogil:
        """Whether what a bound covers can be dropped. If so, the bound is recorded."""
        if bound <= self.cutoff():
            self.closed = max(self.closed, bound)
            return True
        return False

    cdef inline double bound(self) noexcept nogil:
        return max(self.best, self.closed, self.queue.bound())

    cdef inline double gap(self, double bound) noexcept nogil:
        return (bound - self.best) / fabs(bound) if bound else INFINITY

    cdef inline double finest_accuracy(self) noexcept nogil:
        return max(BOUND_OVER_TOLERANCE * self.tolerance, FINEST_BOUND)

    cdef int try_selection(self, double gap) except -1 nogil:
        """Find the powers of `selection`, from the node's prices. Returns whether it is best."""
        cdef uint64_t key = 0
        cdef int group
        for group in self.selection:
            key = mix(key, group)
        if not (self.tried.is_new(key) and self.problem.can_serve_all(self.selection)):
            return False
        self.fixed.free_mu = self.problem.ratio
        self.fixed.start(self.selection, self.dual.prices.point, self.dual.prices.mu, gap)
        self.fixed.least_mu = max(self.best, 0.0)
        self.fixed.run(POWER_ACCURACY, self.best)
        cdef double value = self.fitted_objective(True)
        if value == -INFINITY or value == 0:  # a stream that looked idle was needed
            value = self.fitted_objective(False)
        if not value > self.best:
            return False
        self.best = value
        self.chosen.copy(self.trial)
        self.chosen_prices.assign(self.fixed.prices.point, self.fixed.prices.mu)
        if self.problem.ratio:
            self.mu = value * (1 + 0.5 * self.tolerance)
        return True

    cdef double fitted_objective(self, bint tidy) except? -1 nogil:
        """Put the powers of `fixed` in `trial`. `tidy` removes the barrier's traces: a little power
        on a stream that should have none, and a little room under the cap."""
        cdef size_t s
        cdef const StreamState* stream
        cdef double trace = 100 * POWER_ACCURACY
        self.trial.select(self.selection)
        for s in range(self.trial.snr.size()):
            stream = &self.fixed.streams[s]
            if not stream.snr > 0 or tidy and self.is_inactive(stream, trace):
                continue
            self.trial.snr[s] = stream.snr
            if tidy and stream.room < trace * stream.snr:
                self.trial.snr[s] = self.problem.cap.snr
        self.trial.fit()
        return self.trial.objective()

    cdef inline bint is_inactive(self, const StreamState* stream, double trace) noexcept nogil:
        """Under a rate constraint, a stream may matter although its own weight is 0."""
        cdef double weight = self.fixed.prices.top_weight if stream.route.count else stream.weight
        return (stream.snr * weight < trace * self.fixed.magnitude
                and stream.excess > INACTIVE_EXCESS * stream.weight)

    cdef int round_shares(self, double bound, int kicks) except -1 nogil:
        """Give each resource to its largest share, improve that locally, and try the outcome."""
        cdef int resource, leader
        self.candidates = self.dual.relaxation.ids
        if self.problem.has_rate_constraints:  # far more groups may then suit a selection
            for resource in range(self.dual.resources()):
                self.dual.add_best(resource, -INFINITY, CANDIDATES, self.candidates)
            sort_distinct(self.candidates)
        self.local.prepare(
            self.dual.prices, self.candidates,
            self.best if self.best > NEARLY_FOUND * bound else bound,
            self.dual.relaxation.priced_rate,
        )
        self.local.selection.clear()
        for resource in range(self.dual.resources()):
            leader = self.dual.relaxation.ids[self.dual.relaxation.leader(resource)]
            self.local.selection.push_back(
                lower_bound(self.candidates.begin(), self.candidates.end(), leader)
                - self.candidates.begin()
            )
        self.local.improve(kicks)
        self.selection.clear()
        for leader in self.local.selection:
            self.selection.push_back(self.candidates[leader])
        self.try_selection(self.likely_gap(bound))
        # The model can err, and where nothing shares time the leaders are the node's optimum.
        self.selection.clear()
        for resource in range(self.dual.resources()):
            leader = self.dual.relaxation.leader(resource)
            self.selection.push_back(self.dual.relaxation.ids[leader])
        if not bound <= self.cutoff():
            self.try_selection(self.likely_gap(bound))
        return 0

    cdef inline double likely_gap(self, double bound) noexcept nogil:
        """By how much the dual value at this node's prices may be too high for a part of it."""
        return ((min(self.gap(bound), LARGEST_WARM_GAP) + self.finest_accuracy())
                * self.dual.relaxation.magnitude)

    cdef int drop_losers(self) except -1 nogil:
        """Fill `node`, but for groups whose loss alone settles each selection that has them."""
        cdef int i, resource
        cdef double best, others
        if self.dual.prices.mu != self.mu:
            self.dual.prices.assign(self.dual.prices.point, self.mu)
            self.dual.evaluate()
        cdef double total = total_of(self.dual.best_values)
        self.node.groups.clear()
        for resource in range(self.dual.resources()):
            best = self.dual.best_values[resource]
            others = total * (1 + DUAL_ROUNDING) - best
            for i in range(self.dual.edges[resource], self.dual.edges[resource + 1]):
                if self.dual.values[i] == best or not self.settles(
                    self.dual.prices.bound(others + self.dual.values[i])
                ):
                    self.node.groups.push_back(self.dual.groups[i])
        return 0

    cdef int branch(self, double bound) except -1 nogil:
        cdef Node[2] children
        cdef vector[int] sharing
        cdef int side, group
        if not self.branching.choose(self.dual.relaxation):
            self.closed = max(self.closed, bound)
            return 0
        self.drop_losers()
        self.dual.sharing_groups(sharing)
        cdef int sides = self.branching.split(self.node.groups, children[0].groups,
                                              children[1].groups)
        for side in range(2):
            if sides >> side & 1:
                for group in sharing:
                    if binary_search(children[side].groups.begin(), children[side].groups.end(),
                                     group):
                        children[side].working.push_back(group)
                children[side].point = self.dual.prices.point
                self.queue.push(&children[side], bound)
        return 0

    cdef int explore(self, double bound, bint is_root) except -1 nogil:
        """Bound, round and branch the node that `dual` holds. The root comes with its bound."""
        cdef double mu, accuracy = self.finest_accuracy()
        cdef bint relaxed = is_root
        while True:
            mu = self.mu
            if not relaxed:
                accuracy = max(min(BOUND_OVER_GAP * self.gap(bound), ROUGHEST_BOUND),
                               self.finest_accuracy())
                self.dual.prices.assign(self.dual.prices.point, mu)
                bound = min(bound, self.dual.minimise(self.likely_gap(bound), accuracy,
                                                      self.cutoff(), False))
            if self.settles(bound):
                return 0
            self.round_shares(bound, self.kicks if relaxed else 0)
            if self.settles(bound):
                return 0
            relaxed = False
            # A better ratio calls for new prices, and a bound that is nearly met for finer ones.
            if self.mu == mu and (accuracy <= self.finest_accuracy()
                                  or self.gap(bound) > 10 * accuracy):
                return self.branch(bound)

    cdef int relax_root(self, bint guess) except -1 nogil:
        """The time-sharing bound, from `selection`, and from the prices unless `guess`."""
        cdef double gap = INFINITY
        self.node.working = self.selection
        self.dual.load(self.node.groups, self.node.working)
        if guess:
            guess_prices(self.dual.prices, self.dual.groups, self.mu)
        else:
            gap = GIVEN_PRICES_GAP * fabs(self.dual.evaluate() * self.dual.prices.scale)
        if self.selection.size() and self.most_nodes:
            self.try_selection(gap)
        self.root_bound = self.dual.minimise(gap, self.finest_accuracy(), -INFINITY,
                                             self.problem.ratio)
        return self.root_prices.assign(self.dual.prices.point, self.dual.prices.mu)

    cdef bint has_met_a_limit(self) noexcept nogil:
        """It goes on for longer while the gap is wide, or while it is in doubt what is enough."""
        cdef bint wide = self.gap(self.bound()) > self.wide_gap or self.enough < self.bound()
        if (self.history.size() >= <size_t>(2 * self.most_nodes)
                or self.problem.work >= (self.most_work_if_wide if wide else self.most_work)):
            self.stop_reason = MAX_NODES
        elif self.queue.bytes > self.most_bytes:
            self.stop_reason = MAX_MEMORY
        return self.stop_reason != CONVERGED

    cdef int is_too_dear(self) except -1 nogil:
        """Whether power has a price at which no stream is worth sending. Only the prices 0 show
        that exactly, and the interior point never reaches them."""
        cdef vector[double] point = self.dual.prices.point
        cdef int b
        if not (self.problem.mu and self.best == 0):
            return False
        for b in range(self.problem.budgets):
            point[b] = 0
        self.dual.prices.assign(point, self.mu)
        if self.settles(self.dual.evaluate()):
            return True
        self.dual.prices.assign(self.root_prices.point, self.mu)
        self.dual.evaluate()
        return False

    cdef int record(self) except -1 nogil:
        self.history.push_back(self.best)
        self.history.push_back(self.bound())
        return 0

    cdef int run(self, bint guess) except -1 nogil:
        """Search the groups of `node`. With no nodes to spend, only the root is relaxed."""
        cdef double bound
        if self.node.groups.empty() or self.most_nodes and not self.problem.can_serve_all(
            self.node.groups
        ):
            return self.record()
        self.relax_root(guess)
        if not self.most_nodes:
            self.closed = self.root_bound
            return 0
        self.problem.work = 0
        if self.is_too_dear():
            return self.record()
        self.explore(self.root_bound, True)
        self.record()
        while not (self.queue.empty() or self.best >= self.enough):
            bound = self.queue.bound()
            if self.settles(bound) or self.has_met_a_limit():
                break
            self.queue.pop(&self.node)
            if self.problem.can_serve_all(self.node.groups):
                self.dual.load(self.node.groups, self.node.working)
                self.dual.prices.assign(self.node.point, self.mu)
                self.explore(bound, False)
            self.record()
        return 0
