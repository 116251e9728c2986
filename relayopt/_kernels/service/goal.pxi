# What is asked of a schedule when users are promised rates, in the units of power/problem.
#
# A promise is that a user's rate is at least floor + t share. With no shares, the objective is the
# weighted rate less mu times the dissipated power. With shares it is t. A promise's multiplier adds
# to its user's weight, so a point of the dual is the budgets' prices and then these multipliers.
#
# Needs: power/problem, power/value.

cdef struct Promise:
    int user
    double floor
    double share


@cython.final
cdef class Goal:
    cdef Problem problem
    cdef vector[Promise] promises
    cdef vector[double] weights
    cdef vector[int] place  # user -> its first promise, or -1
    cdef bint elastic  # the objective is t
    cdef int budgets, size, promised
    cdef int64_t work

    def __cinit__(self, Problem problem not None, weights, floors, shares):
        self.problem, self.weights, self.budgets = problem, weights, problem.budgets
        if not len(weights) == len(floors) == len(shares) == problem.users:
            raise ValueError("one weight, floor and share for each user is needed")
        self.place.assign(problem.users, -1)
        for user, (floor, share) in enumerate(zip(floors, shares)):
            if floor or share:
                self.place[user] = self.promises.size()
                self.promised += 1
            if floor:
                self.promises.push_back(Promise(user, floor, 0))
            if share:
                self.promises.push_back(Promise(user, 0, share))
        self.elastic, self.size = any(shares), self.budgets + self.promises.size()

    cdef inline int spend(self, int64_t operations) except -1 nogil:
        self.work += operations
        return spend_work(operations)

    cdef double unpack(
        self, const double* point, double mu, double* cost, double* weight
    ) noexcept nogil:
        """Each budget's cost and each user's weight at a point. Returns the dual's linear part."""
        cdef double total = 0
        cdef size_t i
        for i in range(<size_t>self.budgets):
            cost[i] = point[i] + mu * self.problem.dissipation_w[i]
            total += point[i]
        for i in range(self.weights.size()):
            weight[i] = self.weights[i]
        for i in range(self.promises.size()):
            weight[self.promises[i].user] += point[self.budgets + i]
            total -= point[self.budgets + i] * self.promises[i].floor
        return total

    cdef void normalise(self, double* point) noexcept nogil:
        """The dual bounds t only where the multipliers times the shares sum to 1."""
        cdef double total = 0
        cdef size_t i
        if self.elastic:
            for i in range(self.promises.size()):
                total += point[self.budgets + i] * self.promises[i].share
            for i in range(<size_t>self.size):
                point[i] /= total

    cdef inline double unit_cost(self, int64_t s, const double* cost) noexcept nogil:
        cdef const Load* load = &self.problem.loads[s]
        if self.problem.asleep >> load.kind & 1:
            return INFINITY
        return cost[0] * load.draw1 + cost[load.kind] * load.draw2

    cdef inline double group_worth(
        self, int group, const double* cost, const double* weight
    ) noexcept nogil:
        cdef double total = 0
        cdef int64_t s
        for s in range(self.problem.group_start[group], self.problem.group_start[group + 1]):
            total += worth(self.unit_cost(s, cost), weight[self.problem.streams[s].user])
        return total

    cdef int can_cover(self, vector[int]& groups) except -1 nogil:
        """False if no selection from these groups has a stream for each promised user."""
        cdef vector[char] seen
        cdef int group, user, count, block = -1, widest = 0, room = 0, covered = 0
        cdef int64_t s
        seen.resize(self.problem.users)
        for group in groups:
            if block < 0 or group >= self.problem.block_start[block + 1]:
                block, room, widest = self.problem.block_of(group, block + 1), room + widest, 0
            count = 0
            for s in range(self.problem.group_start[group], self.problem.group_start[group + 1]):
                user = self.problem.streams[s].user
                if self.place[user] >= 0 and not (
                    self.problem.asleep >> self.problem.streams[s].kind & 1
                ):
                    count, covered, seen[user] = count + 1, covered + (not seen[user]), True
            widest = max(widest, count)
        return covered == self.promised <= room + widest
