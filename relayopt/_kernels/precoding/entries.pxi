# The entry points of the precoding kernels. Channels come scaled to a noise of 1 and budgets of 1,
# and rates leave in nats for each phase.
#
# Needs: precoding/capacity, precoding/joint, precoding/levels, precoding/network,
# precoding/nulling.


def successive_beams(channels, weights, int passed):
    """(users, rows x), by block and stream; a place without a stream has the user -1."""
    cdef Successive method = Successive(channels, weights)
    method.passed = passed
    return method.run()


def block_diagonal_beams(channels, weights):
    """As `successive_beams`."""
    return BlockDiagonal(channels, weights).run()


def sum_capacity(channels, weights, double tolerance, int most_steps):
    """(an achieved rate, a bound, the downlink's power on each antenna in proportion)."""
    cdef DualUplink method = DualUplink(channels, weights)
    with nogil:
        method.run(tolerance, most_steps)
    spent = scaled_array(method.spent, 1).reshape(method.blocks, -1)
    return method.achieved, method.bound, spent.sum(axis=0)


cdef tuple sinr_and_power(Network network):
    sinr, power = np.zeros(network.beams.size()), np.zeros((network.beams.size(), 2))
    cdef double[::1] sinrs = sinr
    cdef double[:, ::1] powers = power
    cdef size_t s
    for s in range(network.beams.size()):
        if network.beams[s].live:
            sinrs[s] = weakest_sinr(&network.beams[s])
            powers[s, 0] = network.beams[s].legs[0].power
            powers[s, 1] = network.beams[s].legs[1].power
    return sinr, power


def receive(links, streams, x, combiners, bint pooled=False):
    """(SINRs, powers) of streams (block, user, kind). The vectors become units in place, and a
    combiner that is zero becomes the MMSE one."""
    cdef Network network = Network(links, streams, x, combiners, pooled)
    network.keep_combiners = True
    with nogil:
        network.share(0, 2 * network.blocks)
    return sinr_and_power(network)


def refine(
    links, streams, x, combiners, Levels levels not None, double gap, double tolerance,
    int most_steps,
):
    """As `receive`, at a local optimum; then the budgets' costs, and the best value by step.

    Streams at `IDLE_AMPLITUDE` are the ones that it may wake.
    """
    cdef Joint method = Joint(links, streams, x, combiners)
    method.levels, method.gap = levels, gap
    with nogil:
        method.run(tolerance, most_steps)
    return (*sinr_and_power(method), scaled_array(method.best_costs, 1),
            scaled_array(method.history, 1))
