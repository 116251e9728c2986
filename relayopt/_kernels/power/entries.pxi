# The entry points of the power kernels. Objectives, bounds and prices leave in bit/s/Hz and watts.
#
# Needs: power/baselines, power/prices, power/problem, power/search.

Found = namedtuple(
    "Found",
    "selection power_w value bound time_sharing_bound root_prices own_prices history stop_reason",
)
Powers = namedtuple("Powers", "selection power_w history")
Carried = namedtuple("Carried", "user kind snr")
STOP_REASONS = {CONVERGED: "converged", MAX_NODES: "max_nodes", MAX_MEMORY: "max_memory_mb"}


def search(
    Problem problem not None, settings, goal, Prices prices, const int64_t[::1] start,
    bint only_start,
):
    """The best schedule, as `Found`. Its value is minus infinity if none meets the demands.

    The search begins from `prices` and from the selection `start`; either may be None. With
    `only_start` it keeps to that selection. `goal` says what is enough, and what is to be beaten.
    """
    cdef Search search = Search(problem, settings, goal)
    cdef int group
    if start is not None:
        require_selection(problem.resource_start, start)
        for group in start:
            if group >= 0:
                search.selection.push_back(group)
    if prices is not None:
        if prices.problem.size != problem.size:
            raise ValueError("the prices are those of another goal")
        search.dual.prices.assign(prices.point, prices.mu if problem.ratio else problem.mu)
    cdef bint guess = prices is None
    with nogil:
        if only_start:
            search.node.groups = search.selection
        else:
            for group in range(problem.resource_start[problem.resources]):
                search.node.groups.push_back(group)
        search.run(guess)
    return Found(
        search.chosen.selection(), search.chosen.powers_w(), search.best * problem.unit,
        search.bound() * problem.unit, search.root_bound * problem.unit,
        search.root_prices if search.dual.groups.size() else None,
        search.chosen_prices if search.chosen.groups.size() else None,
        scaled_array(search.history, problem.unit).reshape(-1, 2), STOP_REASONS[search.stop_reason],
    )


def plain_prices(Problem problem not None):
    """Prices at which to ask for the first groups, where the table has none."""
    cdef Prices prices = Prices(problem)
    cdef vector[double] ones
    ones.assign(problem.size, 1)
    prices.assign(ones, problem.mu)
    return prices


def equal_power(Problem problem not None):
    """EPA, as `Powers`."""
    cdef EqualPower method = EqualPower(problem)
    with nogil:
        method.run()
    return Powers(method.chosen.selection(), method.powers_w(), None)


def subgradient(Problem problem not None, int steps):
    """The best iterate of the printed rules, as `Powers`, with each iterate's objective."""
    cdef Subgradient method = Subgradient(problem)
    with nogil:
        method.run(steps)
    return Powers(method.chosen.selection(), method.chosen.powers_w(),
                  scaled_array(method.history, problem.unit))


cpdef int require_selection(
    const int64_t[::1] resource_start, const int64_t[::1] selection
) except -1:
    """Raises ValueError, naming the rule, if it is no selection."""
    cdef int resource, resources = resource_start.shape[0] - 1
    cdef int64_t group
    if selection.shape[0] != resources:
        raise ValueError(f"a selection has one entry for each of the {resources} blocks")
    for resource in range(resources):
        group = selection[resource]
        if group != -1 and not resource_start[resource] <= group < resource_start[resource + 1]:
            raise ValueError(f"a block takes one of its own groups or -1, but entry {resource} of "
                             f"the selection is group {group}")
    return 0


def carried_streams(
    table, const int64_t[::1] selection, const double[:, ::1] power, double noise_w
):
    """Each selected stream's user, its kind and its SNR at its weaker hop, as `Carried`.

    Raises ValueError, naming the rule, if the selection or the powers are not valid.
    """
    cdef const int64_t[::1] group_start = table.group_start
    cdef const StreamGains[::1] streams = table.streams
    cdef int64_t group, s, place = 0, count = 0
    cdef const StreamGains* stream
    cdef double first, second
    require_selection(table.resource_start, selection)
    for group in selection:
        if group >= 0:
            count += group_start[group + 1] - group_start[group]
    if power.shape[0] != count or power.shape[1] != 2:
        raise ValueError(f"power_w needs a row for each selected stream: shape ({count}, 2)")
    carried = Carried(np.empty(count, np.intp), np.empty(count, np.intp), np.empty(count))
    cdef Py_ssize_t[::1] user = carried.user, kind = carried.kind
    cdef double[::1] snr = carried.snr
    for group in selection:
        for s in range(group_start[group] if group >= 0 else 0, group_start[group + 1]):
            stream, first, second = &streams[s], power[place, 0], power[place, 1]
            if not (0 <= first < INFINITY and 0 <= second < INFINITY):
                raise ValueError("powers must be finite and not negative")
            if stream.row1 < 0 and first or stream.row2 < 0 and second:
                raise ValueError("a stream with one hop takes no power in the other phase")
            user[place], kind[place] = stream.user, stream.kind
            snr[place] = min(first * stream.gain1 if stream.row1 >= 0 else INFINITY,
                             second * stream.gain2 if stream.row2 >= 0 else INFINITY) / noise_w
            place += 1
    return carried
