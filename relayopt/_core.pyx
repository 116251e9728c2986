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
                valuer       what the searches at given prices share
                priced       good groups at given prices
                exact        the best groups at given prices
                entries      this folder's entry points
    power/      value        a stream's water level and its value, (54) to (59)
                problem      a table with its objective and constraints, (3) to (13)
                prices       a point of the dual, and its bound
                schedule     a selection with its SNRs, made feasible
                relaxation   the best prices for a short list of groups, (20) to (53)
                dual         the best prices for all the groups of a node
                local_search from time sharing to a selection
                branching    how a node is split
                queue        the open nodes
                search       branch and bound over selections
                baselines    equal power, and the printed rules, (62) to (69)
                entries      this folder's entry points
    precoding/  water        water-filling under one budget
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
                starts       zero-forcing schedules from which `joint` starts
                idle         the streams that `joint` may wake
                joint        precoders, combiners and powers together
                entries      this folder's entry points

Each kernel opens with its method, where it departs from the paper, and the kernels that it needs.
Any order of the includes that puts those first will do.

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
include "_kernels/power/prices.pxi"
include "_kernels/power/schedule.pxi"
include "_kernels/power/relaxation.pxi"
include "_kernels/power/dual.pxi"
include "_kernels/power/local_search.pxi"
include "_kernels/power/branching.pxi"
include "_kernels/power/queue.pxi"
include "_kernels/power/search.pxi"
include "_kernels/power/baselines.pxi"
include "_kernels/power/entries.pxi"
include "_kernels/grouping/pruning.pxi"
include "_kernels/grouping/table.pxi"
include "_kernels/grouping/check.pxi"
include "_kernels/grouping/esga.pxi"
include "_kernels/grouping/rowsets.pxi"
include "_kernels/grouping/ocga.pxi"
include "_kernels/grouping/rg.pxi"
include "_kernels/grouping/valuer.pxi"
include "_kernels/grouping/priced.pxi"
include "_kernels/grouping/exact.pxi"
include "_kernels/grouping/entries.pxi"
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
include "_kernels/precoding/starts.pxi"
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
