"""The compiled core: thin entry points over the kernels, which run without the GIL.

Numbers are those of the equations and algorithms of Cheung, Yang and Hanzo, arXiv:1407.7790.

    base/       common       types, bitsets, and the poll for Ctrl-C; every kernel uses it
                random       counter-based random numbers
                linalg       small dense matrices
                dense        products and Cholesky factors, through BLAS when they are large
                lanes        eight small matrices at once, and the choice of vector instructions
                team         threads that share out the blocks
    smcs/       beamforming  receive matrices, (2)
                cell         one sample's channels and SMCs
                phase        semi-orthogonality, (1), and zero-forcing gains
    grouping/   pruning      drops dominated groups
                table        what all groupings share, and the table that they fill
                check        the SMC check, Algorithm 1
                esga         every group, Algorithm 2
                ocga         greedy groups, Algorithm 3, with `rowsets` as its memo
                rg           random groups
                priced       good groups at given prices
                exact        the best groups at given prices
    power/      value        a stream's water level, (54) to (59)
                problem      budgets and rates over a table, (3) to (13)
                dual         the prices of the relaxed problem, (20) to (53)
                search       the dual loop, and branch and bound over selections
                baselines    equal power, and the printed rules, (62) to (69)
    service/    goal         minimum rates and max-min; this folder goes past the paper
                barrier      their dual
                swaps        a local search over selections
                tree         branch and bound, and the entry point
    precoding/  water        water-filling under one budget; so does this one
                broadcast    the direct links of one phase
                nulling      successive allocation and block diagonalisation
                direct_rates checks and scores direct precoders, for a batch
                gram         regularised zero-forcing, one matrix in each lane
                wmmse        WMMSE, for any users
                wmmse_lanes  WMMSE for single-antenna users, one sample in each lane
                wmmse_batch  shares a batch out to those two
                capacity     the sum capacity, with a bound
                network      any streams: MMSE combiners and SINRs
                design       combiners, precoders and power control in one block and phase
                tally        the objective of `joint`, and its sums over streams
                levels       the prices of budgets, flows and demands, with interference
                idle         the streams that `joint` may wake
                joint        precoders, combiners and powers together
                entries      this folder's entry points

Each kernel opens with its method, where it departs from the paper, and the kernels that it needs.
Any order of the includes that puts those first will do.

`rules` is (cell, alpha, modulus, prune, capped, user weights, memory limit in bytes), where `prune`
is 0 for none, 1 by gain, and 2 among groups that serve the same users.
A table is (block_start, group_start, active masks, streams, groups found up to each block).
Objectives, bounds and prices leave here in bit/s/Hz and watts.
"""

include "_kernels/base/common.pxi"
include "_kernels/base/linalg.pxi"
include "_kernels/base/dense.pxi"
include "_kernels/base/lanes.pxi"
include "_kernels/base/random.pxi"
include "_kernels/base/team.pxi"
include "_kernels/smcs/beamforming.pxi"
include "_kernels/smcs/cell.pxi"
include "_kernels/smcs/phase.pxi"
include "_kernels/power/value.pxi"
include "_kernels/power/problem.pxi"
include "_kernels/power/dual.pxi"
include "_kernels/power/search.pxi"
include "_kernels/power/baselines.pxi"
include "_kernels/grouping/pruning.pxi"
include "_kernels/grouping/table.pxi"
include "_kernels/grouping/check.pxi"
include "_kernels/grouping/esga.pxi"
include "_kernels/grouping/rowsets.pxi"
include "_kernels/grouping/ocga.pxi"
include "_kernels/grouping/rg.pxi"
include "_kernels/grouping/priced.pxi"
include "_kernels/grouping/exact.pxi"
include "_kernels/service/goal.pxi"
include "_kernels/service/barrier.pxi"
include "_kernels/service/swaps.pxi"
include "_kernels/service/tree.pxi"
include "_kernels/precoding/water.pxi"
include "_kernels/precoding/broadcast.pxi"
include "_kernels/precoding/nulling.pxi"
include "_kernels/precoding/direct_rates.pxi"
include "_kernels/precoding/gram.pxi"
include "_kernels/precoding/wmmse.pxi"
include "_kernels/precoding/wmmse_lanes.pxi"
include "_kernels/precoding/wmmse_batch.pxi"
include "_kernels/precoding/capacity.pxi"
include "_kernels/precoding/network.pxi"
include "_kernels/precoding/design.pxi"
include "_kernels/precoding/tally.pxi"
include "_kernels/precoding/levels.pxi"
include "_kernels/precoding/idle.pxi"
include "_kernels/precoding/joint.pxi"
include "_kernels/precoding/entries.pxi"


cdef extern from *:
    const uint64_t RELAYOPT_SOURCE_DIGEST  # from setup.py

SOURCE_DIGEST = f"{RELAYOPT_SOURCE_DIGEST:016x}"


def derive_key(*indices):
    """A random key that depends on a sequence of unsigned 64-bit integers."""
    cdef uint64_t key = 0
    for index in indices:
        key = mix(mix(key, 0), index)
    return key


def check_group(tuple rules, int block, int active, const int[:, ::1] rows):
    """(None, streams) for a valid group of (row1, row2) members, or (the broken rule, None)."""
    cdef Checker checker = Checker(*rules)
    cdef int fault
    checker.cell.require(block, active)
    with nogil:
        fault = checker.check(block, active, rows)
    if fault:
        return FAULTS[fault], None
    return None, copy_to_array(checker.group.data(), rows.shape[0], STREAM_DTYPE)


def merge_groups(tuple rules, blocks, group_start, active, streams, int64_t pruned):
    """The table of checked groups that come in any order; `blocks` gives each one's block.

    The first `pruned` of them are a table already, and are not compared with each other.
    """
    order = np.argsort(blocks, kind="stable").astype(np.int64)
    firsts = np.searchsorted(blocks[order], np.arange(rules[0].blocks + 1)).astype(np.int64)

    def make():
        cdef Merger merger = Merger(*rules)
        merger.order, merger.first_of_block, merger.pruned = order, firsts, pruned
        merger.starts, merger.masks, merger.members = group_start, active, streams
        merger.streams.reserve(len(streams))
        return merger

    return Tabulation(make).run()


def exhaustive_groups(tuple rules, double most_groups):
    cdef Exhaustive counter = Exhaustive(*rules)
    counter.most_groups = most_groups
    with nogil:
        counter.count()

    def make():
        cdef Exhaustive grouper = Exhaustive(*rules)
        grouper.totals = counter.totals
        return grouper

    return Tabulation(make).run()


def greedy_groups(tuple rules):
    return Tabulation(lambda: Greedy(*rules)).run()


def random_groups(tuple rules, uint64_t key):
    def make():
        cdef Random grouper = Random(*rules)
        grouper.key = key
        return grouper

    return Tabulation(make).run()


def grown_groups(tuple rules, cost_per_w, double noise_w, weights, floors):
    """A table of good groups that are worth more than their block's floor."""
    def make():
        cdef Grower grouper = Grower(*rules)
        grouper.set_prices(cost_per_w, noise_w, weights, floors)
        grouper.seen = Index()
        return grouper

    return Tabulation(make).run()


def priced_groups(
    tuple rules, cost_per_w, double noise_w, weights, floors, bint gather, int64_t most_work
):
    """(table of groups worth more than their block's floor, ceilings, whether it finished)."""
    ceilings = np.empty(len(floors))

    def make():
        cdef Pricer pricer = Pricer(*rules)
        pricer.set_prices(cost_per_w, noise_w, weights, floors)
        pricer.ceilings, pricer.gather, pricer.most_work = ceilings, gather, most_work
        pricer.complete = True
        return pricer

    cdef Tabulation job = Tabulation(make)
    return job.run(), ceilings, all([(<Pricer>pricer).complete for pricer in job.owners])


cdef object prices_per_w(Problem problem, const vector[double]& price):
    result = np.empty(problem.budgets)
    cdef double[::1] out = result
    cdef int b
    for b in range(problem.budgets):
        out[b] = price[b] * BITS_PER_PHASE_NAT * problem.top_weight / problem.budget_w[b]
    return result


def maximize(
    Problem problem not None, bint ratio, double power_price, double tolerance, int64_t most_nodes
):
    """The best schedule for ESE (`ratio`), or for SE less `power_price` times transmit dissipation.

    Returns (selection, powers, prices, bound, time-sharing bound, its prices, its price of a
    dissipated watt, history of objective and bound).
    """
    cdef double unit = BITS_PER_PHASE_NAT * problem.top_weight
    cdef Search search = Search(problem, power_price / unit, ratio, tolerance)
    with nogil:
        search.run(most_nodes)
    return (
        *problem.schedule(search.chosen, search.chosen_snr),
        prices_per_w(problem, search.chosen_price),
        search.bound() * unit,
        max(search.root_bound, search.best) * unit,
        prices_per_w(problem, search.root_price),
        search.root_mu * unit,
        scaled_array(search.history, unit).reshape(-1, 2),
    )


def water_fill(
    Problem problem not None, const int64_t[::1] selection, bint ratio, double power_price
):
    """(powers, prices, objective) that are best for a fixed selection."""
    cdef Search search = Search(problem, power_price / (BITS_PER_PHASE_NAT * problem.top_weight), ratio, 0)
    cdef int block
    problem.count_streams(selection)
    search.best = -INFINITY
    with nogil:
        for block in range(problem.blocks):
            if selection[block] >= 0:
                search.selection.push_back(selection[block])
        if search.selection.size():
            search.solve_fixed(POLISHED)
    return (problem.schedule(search.chosen, search.chosen_snr)[1],
            prices_per_w(problem, search.chosen_price),
            max(search.best, 0.0) * BITS_PER_PHASE_NAT * problem.top_weight)


def equal_power(Problem problem not None):
    """(selection, powers) of EPA."""
    selection = np.empty(problem.blocks, np.int64)
    cdef int64_t[::1] chosen = selection
    with nogil:
        select_for_equal_power(problem, chosen)
    power_w = np.zeros((problem.count_streams(selection), 2))
    cdef double[:, ::1] power = power_w
    with nogil:
        split_equally(problem, chosen, power)
    return selection, power_w


def subgradient(Problem problem not None, bint ratio, int steps):
    """(selection, powers, each iterate's objective) by the printed rules."""
    cdef Subgradient method = Subgradient(problem)
    with nogil:
        method.run(ratio, steps)
    return (*problem.schedule(method.chosen, method.chosen_snr),
            scaled_array(method.history, BITS_PER_PHASE_NAT * problem.top_weight))
