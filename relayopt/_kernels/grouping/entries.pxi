# The entry points of the grouping kernels. `rules` and `prices` are the records of those names in
# zero_forcing/table.py. A table leaves as `TableArrays`.
#
# Needs: grouping/check, grouping/esga, grouping/exact, grouping/ocga, grouping/priced, grouping/rg,
# grouping/table.

Checked = namedtuple("Checked", "broken_rule streams")
Priced = namedtuple("Priced", "table ceilings limit")
LIMITS = {
    NO_LIMIT: None,
    GROUP_LIMIT: "max_nodes",  # which sets the number of groups that a query may ask for
    BRANCH_LIMIT: "max_branches",
    MEMORY_LIMIT: "max_memory_mb",
}


def check_group(rules, int block, int active, const int[:, ::1] rows):
    """The streams of a group of (row1, row2) members, or the rule that it breaks, as `Checked`."""
    cdef Checker checker = Checker(rules)
    cdef int fault
    checker.cell.require(block, active)
    with nogil:
        fault = checker.check(block, active, rows)
    if fault:
        return Checked(FAULTS[fault], None)
    return Checked(None, copy_to_array(checker.group.data(), rows.shape[0], STREAM_DTYPE))


def listed_groups(rules, blocks, group_start, active, streams):
    """The table of checked groups that come in any order; `blocks` gives each one's block."""
    order = np.argsort(blocks, kind="stable").astype(np.int64)
    firsts = np.searchsorted(blocks[order], np.arange(rules.cell.blocks + 1)).astype(np.int64)

    def make():
        cdef Listed grouper = Listed(rules)
        grouper.order, grouper.first_of_block = order, firsts
        grouper.starts, grouper.masks, grouper.members = group_start, active, streams
        return grouper

    return Tabulation(make).run()


def exhaustive_groups(rules, double most_groups):
    cdef Exhaustive counter = Exhaustive(rules)
    counter.most_groups = most_groups
    with nogil:
        counter.count()

    def make():
        cdef Exhaustive grouper = Exhaustive(rules)
        grouper.totals = counter.totals
        return grouper

    return Tabulation(make).run()


def greedy_groups(rules):
    return Tabulation(lambda: Greedy(rules)).run()


def random_groups(rules, uint64_t key):
    def make():
        cdef Random grouper = Random(rules)
        grouper.key = key
        return grouper

    return Tabulation(make).run()


def grown_groups(rules, prices):
    """A table of good groups that have more value than their resource's floor."""
    return Tabulation(lambda: Grower(rules, prices)).run()


def priced_groups(rules, prices, gather, most_branches, most_groups):
    """Each resource's best group, or all that beat its floor, with the ceilings, as `Priced`."""
    ceilings = np.empty(len(prices.floors))
    cdef Tabulation job = Tabulation(
        lambda: Pricer(rules, prices, ceilings, gather, most_branches, most_groups)
    )
    table = job.run()
    return Priced(table, ceilings, LIMITS[max([<int>(<Pricer>one).limit for one in job.owners])])


cdef uint64_t group_key(const StreamGains* streams, int count, int active) noexcept nogil:
    """Equal for copies of one group of a resource."""
    cdef uint64_t key = 0
    cdef int i
    for i in range(count):
        key += mix((<uint64_t>(streams[i].row1 + 1) << 32) + streams[i].kind, streams[i].row2 + 1)
    return mix(key, active)


def extended_table(old, new):
    """A table with the groups of `new` that `old` lacks at the end of each resource, so that the
    others keep their places within it. Nothing is pruned."""
    cdef vector[int64_t] all_resources, all_groups
    cdef vector[int] all_active
    cdef Index seen = Index()
    cdef int resource, side
    cdef uint64_t key
    cdef int64_t group, start, count, total = 0
    members = np.empty(len(old.streams) + len(new.streams), STREAM_DTYPE)
    cdef StreamGains[::1] all_streams = members
    all_resources.push_back(0)
    all_groups.push_back(0)
    cdef list sides = [TableView(old), TableView(new)]
    cdef TableView view
    for resource in range(len(old.resource_start) - 1):
        seen.clear()
        for side in range(2):
            view = sides[side]
            for group in range(view.resource_start[resource], view.resource_start[resource + 1]):
                start = view.group_start[group]
                count = view.group_start[group + 1] - start
                key = group_key(&view.streams[start], count, view.active[group])
                if seen.is_new(key) or not side:
                    memcpy(&all_streams[total], &view.streams[start], count * sizeof(StreamGains))
                    total += count
                    all_groups.push_back(total)
                    all_active.push_back(view.active[group])
        all_resources.push_back(all_active.size())
    return TableArrays(
        copy_to_array(all_resources.data(), all_resources.size(), np.int64),
        copy_to_array(all_groups.data(), all_groups.size(), np.int64),
        copy_to_array(all_active.data(), all_active.size(), np.intc),
        members[:total], old.found_by + new.found_by,
    )


@cython.final
cdef class TableView:
    """A table's arrays, for the core."""

    cdef const int64_t[::1] resource_start, group_start
    cdef const int[::1] active
    cdef const StreamGains[::1] streams

    def __cinit__(self, table):
        self.resource_start, self.group_start = table.resource_start, table.group_start
        self.active, self.streams = table.active, table.streams
