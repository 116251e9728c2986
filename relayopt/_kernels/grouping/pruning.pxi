# Pruning. A group dominates another if their streams can be matched, kind to kind, so that
# each is at least as good on both gains and on its weight. Swapping the groups then loses no
# weighted rate at the same powers, so pruning keeps every optimum. Under demands or max-min,
# matched streams must also have the same user.
#
# Needs: smcs/phase.

cdef double GROWING_VECTOR = 3.0  # times its size, that a vector can briefly hold as it grows

cdef struct FrontEntry:
    size_t start
    int active


cdef inline int64_t class_of(const StreamGains* stream, bint by_user) noexcept nogil:
    """Only streams of one class stand in for each other."""
    return <int64_t>stream.kind << 32 | stream.user + 1 if by_user else stream.kind


cdef inline bint covers(const StreamGains* a, const StreamGains* b) noexcept nogil:
    """For two streams of one class."""
    return (a.gain1 >= b.gain1) & (a.gain2 >= b.gain2) & (a.weight >= b.weight)


cdef inline void sort_streams(StreamGains* streams, int count, bint by_user) noexcept nogil:
    """By class, then by falling gain."""
    cdef int i, j
    cdef int64_t ahead
    cdef StreamGains moved
    for i in range(1, count):
        moved, j = streams[i], i
        while j:
            ahead = class_of(&streams[j - 1], by_user) - class_of(&moved, by_user)
            if not (ahead > 0 or ahead == 0 and (
                moved.gain1 > streams[j - 1].gain1
                or moved.gain1 == streams[j - 1].gain1 and moved.gain2 > streams[j - 1].gain2
            )):
                break
            streams[j] = streams[j - 1]
            j -= 1
        streams[j] = moved


@cython.final
cdef class Front:
    """The undominated groups of one block, in one bucket for each mix of stream kinds."""

    cdef Index index
    cdef const GroupRules* rules
    cdef int buckets
    cdef bint by_user
    cdef vector[int] sizes  # streams a group, by bucket
    cdef vector[vector[FrontEntry]] entries
    # Each entry's gains, sorted within kind and hop: domination needs >= on all of them.
    cdef vector[vector[double]] profiles
    cdef vector[StreamGains] pool
    cdef vector[double] profile
    cdef vector[int] partner, visited

    def __cinit__(self):
        self.index = Index()

    cdef int reset(self, const GroupRules* rules) except -1 nogil:
        self.rules, self.buckets, self.by_user = rules, 0, rules.prune == BY_USER
        self.pool.clear()
        self.sizes.clear()
        return self.index.clear()

    cdef inline const StreamGains* streams(self, int bucket, size_t entry) noexcept nogil:
        return self.pool.data() + self.entries[bucket][entry].start

    cdef int bucket_for(self, const StreamGains* streams, int count) except -1 nogil:
        cdef uint64_t key = 0
        cdef int i, bucket
        # A few kinds fit in the key as they are, and mixing it loses nothing.
        cdef bint exact = count <= 12 and not self.by_user
        for i in range(count):
            key *= 32 if exact else 1099511628211ULL
            key += class_of(streams + i, self.by_user) + 1
        while True:
            key = mix(key, 0)
            bucket = self.index.number(key)
            if bucket == self.buckets:
                break
            if self.sizes[bucket] == count and (exact or same_classes(
                self.streams(bucket, 0), streams, count, self.by_user
            )):
                return bucket
        self.buckets += 1
        self.sizes.push_back(count)
        if <int>self.entries.size() < self.buckets:
            self.entries.resize(self.buckets)
            self.profiles.resize(self.buckets)
        self.entries[bucket].clear()
        self.profiles[bucket].clear()
        return bucket

    cdef inline int add(self, StreamGains* streams, int count, int active) except -1 nogil:
        """Keep a group unless it is dominated, and drop those it dominates. Sorts `streams`."""
        sort_streams(streams, count, self.by_user)
        cdef int bucket = self.bucket_for(streams, count)
        spend_work(100 + 3 * self.profiles[bucket].size())
        if self.rules.prune and not self.make_room(bucket, streams, count):
            return 0
        return self.store(bucket, streams, count, active)

    cdef inline int keep_profile(self, int bucket, int length) except -1 nogil:
        cdef int i
        for i in range(length):
            self.profiles[bucket].push_back(self.profile[i])
        return 0

    cdef inline int store(
        self, int bucket, const StreamGains* streams, int count, int active
    ) except -1 nogil:
        cdef FrontEntry entry
        cdef int i
        entry.start, entry.active = self.pool.size(), active
        if GROWING_VECTOR * (entry.start + count) * sizeof(StreamGains) > self.rules.most_bytes:
            refuse("max_memory_mb")
        self.entries[bucket].push_back(entry)
        for i in range(count):
            self.pool.push_back(streams[i])
        return 0

    cdef int describe(self, const StreamGains* streams, int count) except -1 nogil:
        """Fill `profile` and return its length."""
        cdef int i, j, length = count
        if <int>self.partner.size() <= count:
            self.profile.resize(2 * count + 1)
            self.partner.resize(count + 1)
            self.visited.resize(count + 1)
        cdef double* profile = self.profile.data()
        for i in range(count):
            profile[i] = streams[i].gain1 if streams[i].row1 >= 0 else streams[i].gain2
            if streams[i].row1 >= 0 and streams[i].row2 >= 0:
                profile[length] = streams[i].gain2
                j = 0
                while (j < i and streams[i - j - 1].kind == streams[i].kind
                       and profile[length - j - 1] < profile[length - j]):
                    profile[length - j - 1], profile[length - j] = (
                        profile[length - j], profile[length - j - 1]
                    )
                    j += 1
                length += 1
        return length

    cdef int make_room(self, int bucket, const StreamGains* streams, int count) except -1 nogil:
        cdef int i, stop, length = self.describe(streams, count)
        cdef double* new = self.profile.data()
        cdef double* profiles = self.profiles[bucket].data()
        cdef FrontEntry* entries = self.entries[bucket].data()
        cdef double* old
        cdef size_t entry = 0, kept = self.entries[bucket].size()
        cdef bint better, worse
        while entry < kept:
            old = profiles + entry * length
            better = worse = False
            stop = length
            while stop > 0 and not (better and worse):
                for i in range(max(stop - 8, 0), stop):
                    better |= new[i] > old[i]
                    worse |= new[i] < old[i]
                stop -= 8
            if not better and self.dominates(self.streams(bucket, entry), streams, count):
                # A group that beat one is likely to beat the next: move it forward.
                entries[entry], entries[entry // 2] = entries[entry // 2], entries[entry]
                for i in range(length if entry else 0):
                    new[i] = old[i]
                    old[i] = profiles[entry // 2 * length + i]
                    profiles[entry // 2 * length + i] = new[i]
                return False
            if not worse and self.dominates(streams, self.streams(bucket, entry), count):
                kept -= 1
                entries[entry] = entries[kept]
                for i in range(length):
                    old[i] = profiles[kept * length + i]
                self.entries[bucket].pop_back()
                self.profiles[bucket].resize(kept * length)
            else:
                entry += 1
        self.keep_profile(bucket, length)
        return True

    cdef bint dominates(self, const StreamGains* a, const StreamGains* b, int count) noexcept nogil:
        """Only streams of one class can be matched, and most often they match in order."""
        cdef int i, start, stop = count
        cdef bint in_order = True
        for i in range(count):
            in_order &= covers(a + i, b + i)
        if in_order:
            return True
        while stop:
            start, in_order = stop, True
            while start and (class_of(a + start - 1, self.by_user)
                             == class_of(a + stop - 1, self.by_user)):
                start -= 1
                in_order &= covers(a + start, b + start)
            if not in_order:
                for i in range(stop - start):
                    self.partner[i] = self.visited[i] = -1
                for i in range(stop - start):
                    if not self.augment(a + start, b + start, stop - start, i, i):
                        return False
            stop = start
        return True

    cdef bint augment(
        self, const StreamGains* a, const StreamGains* b, int count, int wanted, int attempt
    ) noexcept nogil:
        """Find stream `wanted` of b a partner in a, along an augmenting path."""
        cdef int i
        for i in range(count):
            if a[i].gain1 < b[wanted].gain1:  # they come by falling gain
                break
            if self.visited[i] != attempt and covers(a + i, b + wanted):
                self.visited[i] = attempt
                if self.partner[i] < 0 or self.augment(a, b, count, self.partner[i], attempt):
                    self.partner[i] = wanted
                    return True
        return False


cdef inline bint same_classes(
    const StreamGains* a, const StreamGains* b, int count, bint by_user
) noexcept nogil:
    cdef int i
    for i in range(count):
        if class_of(a + i, by_user) != class_of(b + i, by_user):
            return False
    return True
