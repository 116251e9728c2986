# The entry points of the precoding kernels. Channels come scaled to a noise of 1 and budgets of 1,
# and rates leave in nats for each phase.
#
# Needs: base/linalg, precoding/capacity, precoding/idle, precoding/joint, precoding/levels,
# precoding/network, precoding/nulling, precoding/tally.


def successive_beams(channels, weights, int passed, double most_snr=INFINITY, int samples=1):
    """(users, rows x), by block and stream; a place without a stream has the user -1.

    The channels may hold the blocks of several samples end to end, each with a budget of its own.
    """
    cdef Successive method = Successive(channels, weights)
    method.passed = passed
    return method.run(most_snr, samples)


def block_diagonal_beams(channels, weights, double most_snr=INFINITY, int samples=1):
    """As `successive_beams`."""
    return BlockDiagonal(channels, weights).run(most_snr, samples)


def sum_capacity(channels, weights, double tolerance, int most_steps):
    """(an achieved rate, a bound, the downlink's power on each antenna in proportion)."""
    cdef DualUplink method = DualUplink(channels, weights)
    with nogil:
        method.run(tolerance, most_steps)
    spent = scaled_array(method.spent, 1).reshape(method.blocks, -1)
    return method.achieved, method.bound, spent.sum(axis=0)


def receive(links, streams, x, combiners, bint pooled=False):
    """(SINRs, powers) of streams (block, user, kind). The vectors become units in place, and a
    combiner that is zero becomes the MMSE one."""
    cdef Network network = Network(links, streams, x, combiners, pooled)
    network.keep_combiners = True
    with nogil:
        network.share(0, 2 * network.blocks)
    sinr, power = np.zeros(network.beams.size()), np.zeros((network.beams.size(), 2))
    cdef double[::1] sinrs = sinr
    cdef double[:, ::1] powers = power
    cdef size_t s
    for s in range(network.beams.size()):
        if network.beams[s].live:
            sinrs[s] = weakest_sinr(&network.beams[s])
            powers[s, 0] = network.beams[s].hops[0].power
            powers[s, 1] = network.beams[s].hops[1].power
    return sinr, power


@cython.final
cdef class LocalOptimum:
    """What `climb` found, in the units of `Tally`."""

    cdef readonly object streams, x, combiners  # of those that carry a rate; x holds the power
    cdef readonly object rates  # of each stream
    cdef readonly double met, rate, power
    cdef readonly object budget_prices, flow_prices, multipliers  # flow prices are by kind
    cdef readonly object history  # of `Tally.value`
    cdef readonly bint converged


cdef int collect_streams(Joint method, LocalOptimum found, streams, x, combiners) except -1:
    cdef vector[int64_t] kept
    cdef vector[double] rates
    cdef size_t s
    cdef int phase
    for s in range(method.beams.size()):
        if method.rates[s] > 0:
            kept.push_back(s)
            rates.push_back(method.rates[s])
            for phase in range(2):
                rescale(&method.x[s, phase, 0], method.x.shape[2],
                        sqrt(method.beams[s].hops[phase].power))
    rows = copy_to_array(kept.data(), kept.size(), np.int64)
    found.streams, found.x = streams.take(rows, 0), x.take(rows, 0)
    found.combiners, found.rates = combiners.take(rows, 0), scaled_array(rates, 1)
    return 0


def climb(links, leakage, start, kinds, Tally tally not None, double tolerance, int most_steps):
    """From a start (streams, x, combiners), find a `LocalOptimum`. Idle streams of `kinds` may be
    woken on the way."""
    streams, x, combiners = with_idle_streams(links, start, kinds, tally)
    cdef Joint method = Joint(links, streams, x, combiners, tally.pooled, leakage)
    method.tally, method.levels = tally, Levels(tally)
    with nogil:
        method.run(tolerance, most_steps)
    cdef LocalOptimum found = LocalOptimum()
    collect_streams(method, found, streams, x, combiners)
    found.met, found.rate, found.power = method.best.met, tally.rate, tally.power()
    prices = scaled_array(method.best_prices, 1)
    found.budget_prices = prices[:method.levels.first_flow]
    found.flow_prices = prices[method.levels.first_flow:method.levels.first_demand]
    found.multipliers = prices[method.levels.first_demand:]
    found.history, found.converged = scaled_array(method.history, 1), method.converged
    return found
