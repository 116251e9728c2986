# How a node is split in two. Two groups that share a resource's time, and that use the constraints
# most differently, are rivals. Each child keeps the groups of that resource that are like one.
#
# Where the rivals differ in how many streams they give a user or a relay, that count decides.
# Otherwise a group goes with the rival with whom it gains when the prices tilt.
#
# Needs: power/prices, power/problem, power/relaxation, power/value.

cdef double TILT = 0.3  # the share by which the price that parts the rivals most is moved
cdef double LEAST_COUNTED_DIFFERENCE = 0.01  # of the largest priced one, for a count to decide


@cython.final
cdef class Branching:
    """`choose` finds a rule from a node's relaxation, and `split` applies it."""

    cdef Problem problem
    cdef int first, second  # the rivals
    cdef vector[double] difference  # of their usage, at each constraint's cost
    cdef int counted  # the constraint whose streams are counted, or -1
    cdef double sign  # of the factors that count: a flow has streams on both sides
    cdef double threshold
    cdef Prices towards_first, towards_second

    def __cinit__(self, Problem problem):
        self.problem = problem
        self.difference.resize(problem.size)
        self.towards_first, self.towards_second = Prices(problem), Prices(problem)

    cdef int find_rivals(self, Relaxation relaxation) except -1 nogil:
        """False if no resource has two groups."""
        cdef int i, j, resource, leader, first = -1, second = -1, size = self.problem.size
        cdef double miss, conflict, most = -1
        cdef const double* usage = relaxation.usage.data()
        for resource in range(relaxation.resources()):
            leader = relaxation.leader(resource)
            for j in range(relaxation.edges[resource], relaxation.edges[resource + 1]):
                conflict = 0
                for i in range(size):
                    # Missing a constraint by a little costs about the square of that.
                    miss = fabs(usage[<size_t>j * size + i] - usage[<size_t>leader * size + i])
                    conflict += relaxation.prices.point[i] * miss * miss / (1 + miss)
                conflict *= relaxation.groups[j].share
                if j != leader and conflict > most:
                    most, first, second = conflict, leader, j
        if first < 0:
            return False
        for i in range(size):
            self.difference[i] = level_of(relaxation.prices, i) * (
                usage[<size_t>first * size + i] - usage[<size_t>second * size + i]
            )
        self.first, self.second = relaxation.ids[first], relaxation.ids[second]
        return True

    cdef int choose(self, Relaxation relaxation) except -1 nogil:
        """False if there is nothing to split."""
        cdef int i, side
        cdef int[2] counts
        cdef double sign, largest = SMALLEST_DIVISOR
        if not self.find_rivals(relaxation):
            return False
        for i in range(self.problem.size):
            largest = max(largest, fabs(self.difference[i]))
        cdef double least = LEAST_COUNTED_DIFFERENCE * largest
        self.counted = -1
        for i in range(self.problem.budgets, self.problem.size):
            for side in range(2):
                sign = 1 - 2 * side
                counts[0] = self.problem.streams_in(self.first, i, sign)
                counts[1] = self.problem.streams_in(self.second, i, sign)
                if fabs(self.difference[i]) > least and counts[0] != counts[1]:
                    least, self.counted, self.sign = fabs(self.difference[i]), i, sign
                    self.threshold = min(counts[0], counts[1])
        if self.counted < 0:
            self.tilt(relaxation.prices, self.towards_first, -TILT / largest)
            self.tilt(relaxation.prices, self.towards_second, TILT / largest)
            self.threshold = 0.5 * (self.leaning(self.first) + self.leaning(self.second))
        return True

    cdef void tilt(self, Prices prices, Prices tilted, double factor) noexcept nogil:
        cdef int i
        for i in range(self.problem.size):
            tilted.point[i] = prices.point[i] + factor * self.difference[i] * level_of(prices, i)
        tilted.mu = prices.mu
        tilted.update()

    cdef inline double leaning(self, int group) noexcept nogil:
        return self.towards_first.group_value(group) - self.towards_second.group_value(group)

    cdef inline bint goes_left(self, int group) noexcept nogil:
        if self.counted >= 0:
            return self.problem.streams_in(group, self.counted, self.sign) <= self.threshold
        return group == self.first or group != self.second and self.leaning(group) > self.threshold

    cdef int split(
        self, const vector[int]& groups, vector[int]& left, vector[int]& right
    ) except -1 nogil:
        """Returns a bit for each side, left then right, that has a group of that resource."""
        cdef int resource = self.problem.resource_of(self.first, 0), group, sides = 0
        cdef size_t j
        left.clear()
        right.clear()
        for j in range(groups.size()):
            group = groups[j]
            if not (self.problem.resource_start[resource] <= group
                    < self.problem.resource_start[resource + 1]):
                left.push_back(group)
                right.push_back(group)
            elif self.goes_left(group):
                left.push_back(group)
                sides |= 1
            else:
                right.push_back(group)
                sides |= 2
        return sides


cdef inline double level_of(Prices prices, int constraint) noexcept nogil:
    """What a unit of a constraint's usage costs."""
    if constraint < prices.problem.budgets:
        return prices.cost[constraint]
    return prices.point[constraint]
