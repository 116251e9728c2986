# The least bound on one node: its dual, minimised over a working set of groups that grows.
#
# Few groups matter at the best prices. So the relaxation is solved for a short list, all of the
# node's groups are valued at its prices, and those that beat the list join it.
#
# Needs: base/team, power/prices, power/problem, power/relaxation.

cdef double ROUGH_ACCURACY = 3e-3  # at which prices are first tried on all groups
cdef double ROUGHER_ACCURACY = 1e-2  # the same under rate constraints, whose lists change more
cdef int GROUPS_FOR_A_CONSTRAINT = 2  # join in a round: time sharing ends with about one for each
cdef int MOST_WORKING_ROUNDS = 200  # five or so are usual
cdef size_t VALUED_AT_ONCE = 2048  # groups in a thread's share of the work
cdef double ACCURACY_OVER_GAP = 0.1  # a list that is still growing needs no finer prices
cdef double LEAST_KEPT_SHARE = 0.02  # of a resource's time, for a group to stay in a child's list

cdef enum:
    UNSERVED = -1
    SERVED = -2


@cython.final
cdef class NodeDual(Blockwise):
    """`load` takes a node. After `minimise`, `prices` are the best that were met."""

    cdef Problem problem
    cdef Prices prices
    cdef Relaxation relaxation
    cdef vector[int] groups, edges  # the node's groups, and where each resource's start
    cdef vector[double] values, best_values  # at `prices`: of each group, and each resource's best
    cdef vector[int] working
    cdef vector[pair[double, int]] ranked
    cdef vector[double] best_point
    cdef int joining  # the most groups of a resource that join the working set in a round

    def __cinit__(self, Problem problem):
        self.problem, self.prices, self.relaxation = problem, Prices(problem), Relaxation(problem)
        cdef int spare = GROUPS_FOR_A_CONSTRAINT * (problem.size - problem.budgets)
        self.joining = 1 + (spare + problem.resources - 1) // problem.resources

    cdef int load(self, vector[int]& groups, vector[int]& working) except -1 nogil:
        self.groups.swap(groups)
        self.working.swap(working)
        return self.problem.find_edges(self.groups, self.edges)

    cdef inline int resources(self) noexcept nogil:
        return self.edges.size() - 1

    cdef int work(self, int stage, int item, int thread) except -1 nogil:
        cdef size_t i
        for i in range(item * VALUED_AT_ONCE, min((item + 1) * VALUED_AT_ONCE, self.groups.size())):
            self.values[i] = self.prices.group_value(self.groups[i])
        return 0

    cdef double evaluate(self) except? -1 nogil:
        """Value the node's groups at `prices`. Returns the bound that these give."""
        cdef int i, resource
        self.values.resize(self.groups.size())
        self.share(0, (self.groups.size() + VALUED_AT_ONCE - 1) // VALUED_AT_ONCE)
        self.problem.spend((20 if self.problem.uniform else 150) * self.groups.size())
        self.best_values.assign(self.resources(), 0)
        for resource in range(self.resources()):
            for i in range(self.edges[resource], self.edges[resource + 1]):
                self.best_values[resource] = max(self.best_values[resource], self.values[i])
        return self.prices.bound(total_of(self.best_values))

    cdef int add_best(
        self, int resource, double floor, int most, vector[int]& listed
    ) except -1 nogil:
        """List a resource's best groups among those that are worth more than `floor`."""
        cdef int i
        self.ranked.clear()
        for i in range(self.edges[resource], self.edges[resource + 1]):
            if self.values[i] > floor:
                self.ranked.push_back(pair[double, int](-self.values[i], self.groups[i]))
        most = min(<size_t>most, self.ranked.size())
        partial_sort(self.ranked.begin(), self.ranked.begin() + most, self.ranked.end())
        for i in range(most):
            listed.push_back(self.ranked[i].second)
        return 0

    cdef double grow_working_set(self, double least_gain) except -1 nogil:
        """Add the groups that beat it. Returns by how much they do so in all, or 0 if that is under
        `least_gain`, and nothing is added."""
        cdef vector[double] floors
        cdef size_t place = 0, known = self.working.size()
        cdef int i, last, resource
        cdef double gain = 0
        floors.assign(self.resources(), -INFINITY)
        for resource in range(self.resources()):
            i, last = self.edges[resource], self.groups[self.edges[resource + 1] - 1]
            while place < known and self.working[place] <= last:
                while self.groups[i] < self.working[place]:
                    i += 1
                floors[resource] = max(floors[resource], self.values[i])
                place += 1
            gain += self.best_values[resource] - floors[resource]
        if not gain > least_gain:
            return 0
        for resource in range(self.resources()):
            self.add_best(resource, floors[resource], self.joining, self.working)
        sort(self.working.begin(), self.working.end())
        return gain

    cdef int serve_each_user(self) except -1 nogil:
        """Give the working set a group for each user in need, or its price would run off."""
        cdef vector[int] pick  # by user: a place in `groups`, or one of the two marks
        cdef vector[double] least_loss
        cdef double loss
        cdef int i, resource, group, user
        cdef int64_t s
        pick.assign(self.problem.users, SERVED)
        least_loss.assign(self.problem.users, INFINITY)
        for i in range(self.problem.budgets, self.problem.first_flow):
            pick[self.problem.constraints[i].user] = UNSERVED
        for group in self.working:
            for s in range(self.problem.group_start[group], self.problem.group_start[group + 1]):
                if self.problem.streams[s].user != NO_USER and self.problem.route_of[s]:
                    pick[self.problem.streams[s].user] = SERVED
        if find(pick.begin(), pick.end(), <int>UNSERVED) == pick.end():
            return 0
        for resource in range(self.resources()):
            for i in range(self.edges[resource], self.edges[resource + 1]):
                group, loss = self.groups[i], self.best_values[resource] - self.values[i]
                for s in range(self.problem.group_start[group],
                               self.problem.group_start[group + 1]):
                    user = self.problem.streams[s].user
                    if (user != NO_USER and pick[user] != SERVED and self.problem.route_of[s]
                            and loss < least_loss[user]):
                        pick[user], least_loss[user] = i, loss
        for i in pick:
            if i >= 0:
                self.working.push_back(self.groups[i])
        return sort_distinct(self.working)

    cdef double minimise(
        self, double gap, double accuracy, double cutoff, bint free_mu
    ) except? -1 nogil:
        """From `prices`, whose dual value may be `gap` too high; infinite if they are a guess.

        Returns the bound, at the relative `accuracy` or once it is at most `cutoff`.
        """
        cdef double bound = self.evaluate(), least = bound, gain, size
        cdef double least_mu = self.prices.mu if not free_mu else 0, best_mu = self.prices.mu
        cdef double target = max(accuracy,
                                 ROUGH_ACCURACY if self.joining == 1 else ROUGHER_ACCURACY)
        cdef int _round
        cdef bint restart = True
        self.best_point = self.prices.point
        self.relaxation.free_mu = free_mu
        if least <= cutoff:
            return least
        if self.groups.size() <= <size_t>(2 * self.joining * self.resources() + 4):
            self.working = self.groups
        self.grow_working_set(0)
        if self.problem.first_flow > self.problem.budgets:
            self.serve_each_user()
        for _round in range(MOST_WORKING_ROUNDS):
            if restart:
                self.relaxation.start(self.working, self.best_point, best_mu, gap)
                self.relaxation.least_mu = least_mu
            self.relaxation.run(target, cutoff)
            self.prices.assign(self.relaxation.prices.point, self.relaxation.prices.mu)
            bound = self.evaluate()
            if bound < least:
                least, self.best_point, best_mu = bound, self.prices.point, self.prices.mu
            if least <= cutoff:
                break
            size = self.relaxation.magnitude
            gain = self.grow_working_set(ACCURACY_OVER_GAP * target * size)
            restart = gain > 0
            if restart:  # the best dual value lies between the working set's and the node's
                gap = min(gain, (least - self.relaxation.bound()) * self.prices.scale)
                target = max(accuracy, min(target, ACCURACY_OVER_GAP * gap / size))
                gap = max(gap, target * size)
            elif target > accuracy:
                target = accuracy
            elif not (self.relaxation.bound() <= cutoff and self.grow_working_set(0)):
                break
            else:
                restart = True
        if bound != least:
            self.prices.assign(self.best_point, best_mu)
            self.evaluate()
        return least

    cdef int sharing_groups(self, vector[int]& groups) except -1 nogil:
        """List the groups that share time in the relaxation."""
        cdef size_t j
        groups.clear()
        for j in range(self.relaxation.ids.size()):
            if self.relaxation.groups[j].share >= LEAST_KEPT_SHARE:
                groups.push_back(self.relaxation.ids[j])
        return 0


cdef int sort_distinct(vector[int]& numbers) except -1 nogil:
    sort(numbers.begin(), numbers.end())
    numbers.erase(unique(numbers.begin(), numbers.end()), numbers.end())
    return 0
