# A local search over selections. At fixed costs of power the users come apart: each water-fills
# its own streams until it has its target rate. A block changes its group while that pays.
#
# Needs: power/problem, service/goal.

cdef struct Held:
    int block
    double floor  # the logarithm of the stream's unit cost
    double unit


@cython.final
cdef class Swaps:
    cdef Goal goal
    cdef Problem problem
    cdef vector[vector[Held]] held  # by user
    cdef vector[Held] pooled
    cdef vector[double] targets, without, floors, units
    cdef vector[size_t] starts
    cdef double dearest  # what a user with no stream is taken to cost

    def __cinit__(self, Goal goal):
        self.goal, self.problem = goal, goal.problem
        self.held.resize(self.problem.users)
        self.without.resize(self.problem.users)

    cdef double earning(self, int user, int count) noexcept nogil:
        """A user's weighted rate less its cost, from the first `count` streams of `pooled`."""
        cdef double volume, level = INFINITY, weight = self.goal.weights[user], height = weight
        cdef double total = 0
        cdef int i, wet, before = 0
        cdef const Held* pooled = self.pooled.data()
        while self.targets[user]:
            volume, wet = self.targets[user], 0
            for i in range(count):
                if pooled[i].floor < level:
                    volume, wet = volume + pooled[i].floor, wet + 1
            if wet == before:
                height = max(exp(min(level, 200.0)), weight)
                break
            level, before = min(level, volume / wet), wet
        if self.targets[user] and not before:
            return -1.5 * self.dearest
        level = log(height) if weight else 0
        for i in range(count):
            if pooled[i].unit < height:
                total += weight * (level - pooled[i].floor) - (height - pooled[i].unit)
        return max(total, -self.dearest)

    cdef int pool(self, int user) except -1 nogil:
        """Put a user's held streams first in `pooled`, with room for a group's."""
        cdef size_t i
        for i in range(self.held[user].size()):
            self.pooled[i] = self.held[user][i]
        return self.held[user].size()

    cdef double gain_of(self, int group, size_t start) except? -1 nogil:
        cdef const StreamGains* streams = &self.problem.streams[self.problem.group_start[group]]
        cdef int i, j, count, size = (self.problem.group_start[group + 1]
                                      - self.problem.group_start[group])
        cdef double gain = 0
        for i in range(size):
            j = 0
            while streams[j].user != streams[i].user:
                j += 1
            if j < i:
                continue
            count = self.pool(streams[i].user)
            for j in range(i, size):
                if streams[j].user == streams[i].user:
                    self.pooled[count] = Held(0, self.floors[start + j], self.units[start + j])
                    count += 1
            gain += self.earning(streams[i].user, count) - self.without[streams[i].user]
        return gain

    cdef int hold(self, int block, int group, const double* cost) except -1 nogil:
        cdef int64_t s
        cdef double unit
        for s in range(self.problem.group_start[group], self.problem.group_start[group + 1]):
            unit = self.goal.unit_cost(s, cost)
            self.held[self.problem.streams[s].user].push_back(Held(block, log(unit), unit))
        return 0

    cdef int release(self, int block) except -1 nogil:
        cdef size_t i, user, kept
        for user in range(self.held.size()):
            kept = 0
            for i in range(self.held[user].size()):
                if self.held[user][i].block != block:
                    self.held[user][kept] = self.held[user][i]
                    kept += 1
            self.held[user].resize(kept)
            self.without[user] = self.earning(user, self.pool(user))
        return 0

    cdef int prepare(
        self, vector[int]& groups, const double* cost, double t, double scale
    ) except -1 nogil:
        cdef int group
        cdef int64_t s
        cdef Promise promise
        self.dearest = 1e3 * scale
        self.targets.assign(self.problem.users, 0)
        for promise in self.goal.promises:
            self.targets[promise.user] = max(self.targets[promise.user],
                                             promise.floor + t * promise.share)
        self.starts.clear()
        self.floors.clear()
        self.units.clear()
        for group in groups:
            self.starts.push_back(self.units.size())
            for s in range(self.problem.group_start[group], self.problem.group_start[group + 1]):
                self.units.push_back(self.goal.unit_cost(s, cost))
                self.floors.push_back(log(self.units.back()))
        self.pooled.resize(self.problem.loads.size() + 1)
        return self.goal.spend(20 * self.units.size())

    cdef int improve(
        self, vector[int]& selection, const vector[int]& groups, const double* cost
    ) except -1 nogil:
        """`groups` are the prepared ones, in order. Returns whether the selection changed."""
        cdef size_t i, n, user, first
        cdef int block, pick, _turn
        cdef bint changed, ever = False
        cdef double best, gain
        for user in range(self.held.size()):
            self.held[user].clear()
        for n in range(selection.size()):
            self.hold(n, selection[n], cost)
        for _turn in range(10):
            changed, i, block = False, 0, 0
            for n in range(selection.size()):
                block = self.problem.block_of(selection[n], block)
                self.release(n)
                pick, best, first = selection[n], -INFINITY, i
                while i < groups.size() and groups[i] < self.problem.block_start[block + 1]:
                    gain = self.gain_of(groups[i], self.starts[i])
                    if groups[i] == selection[n]:
                        gain += 1e-12 * fabs(gain)
                    if gain > best and groups[i] >= self.problem.block_start[block]:
                        pick, best = groups[i], gain
                    i += 1
                self.goal.spend((i - first) * (250 + 10 * selection.size()) + 50 * self.held.size())
                changed |= pick != selection[n]
                selection[n] = pick
                self.hold(n, pick, cost)
            if not changed:
                break
            ever = True
        return ever
