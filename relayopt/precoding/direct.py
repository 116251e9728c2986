"""The methods on direct links, which send the same in both phases. Each works on a batch."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayopt import _core
from relayopt.cell.channels import Complex, Real
from relayopt.cell.scenario import Scenario
from relayopt.precoding.scaling import hermitian, row_space, unit_weights
from relayopt.schedule.beams import columns_of
from relayopt.schedule.histories import Histories
from relayopt.schedule.scoring import gap_of, most_snr
from relayopt.support.units import checked_count, checked_number

BITS_PER_NAT = 1 / math.log(2)

MOST_LANE_ENTRIES = 4096
"""Eight channel matrices of this many entries fill a core's cache. Larger ones go to LAPACK."""
MOST_LANE_USERS, MOST_EXCESS_USERS = 32, 4
"""WMMSE on the Gram matrix costs the cube of the users. With more users than the first number, or
more than the second beyond the BS's antennas, the general kernel is quicker."""
MOST_LANE_ANTENNAS = 64
"""With more, it pays to move to the space of the users' rows before the lanes are loaded."""
MOST_LANE_GRAM_ENTRIES = 2**15
"""In the Gram matrices of one sample. Each takes 320 bytes of every thread's memory."""
LEAST_SINGULAR_VALUE = 1e-15
"""A singular value under this share of the largest is rounding error."""
LEAST_LENGTH = 1e-150
"""A shorter vector has no direction, because its square is at the end of a double's range."""
MOST_STEPS = 10**7
"""A history of this many steps still fits in memory."""


def checked_limits(tolerance: float, max_steps: int) -> tuple[float, int]:
    """The two rules that stop an iteration."""
    return (
        checked_number("tolerance", tolerance, 0, 1),
        checked_count("max_steps", max_steps, 1, MOST_STEPS),
    )


class Iterated(NamedTuple):
    """Where WMMSE ended, for each sample."""

    precoders: Complex
    histories: Histories
    """The weighted SE before each step."""
    converged: NDArray[np.bool_]

    def or_better(self, other: Iterated) -> Iterated:
        """Each sample from the run in which it ended higher."""
        mine, theirs = self.histories, other.histories
        better = theirs.last() > mine.last()
        histories = Histories(
            np.concatenate([mine.values, theirs.values]),
            np.where(better, theirs.starts + len(mine.values), mine.starts),
            np.where(better, theirs.counts, mine.counts),
        )
        precoders = np.where(better.reshape(-1, 1, 1, 1, 1), other.precoders, self.precoders)
        return Iterated(precoders, histories, np.where(better, other.converged, self.converged))


class DirectLinks:
    """The channels from the BS to the users: (samples, blocks, users, user antennas, BS antennas).

    Precoders are (samples, blocks, users, BS antennas, streams), in square roots of watts, and each
    that is returned is a new array. `errors` are the variances of the channels' entries, (samples,
    blocks, users), for a design that allows for them.
    """

    def __init__(self, s: Scenario, channels: Complex) -> None:
        self.scenario, self.channels = s, np.ascontiguousarray(channels)
        self.amplitude = math.sqrt(s.budgets_w[0])
        self.weights, self.top_weight = unit_weights(s)
        self.gain = self.amplitude / math.sqrt(s.noise_w)
        """The channels times this have a noise and a budget of 1."""
        self.gain_after_gap = self.amplitude / math.sqrt(s.noise_w * gap_of(s))
        """The same with the SNR gap in the noise, which is exact where nothing interferes."""

    @cached_property
    def reduced(self) -> tuple[Complex, Complex | None]:
        """The channels in a basis of their rows, and that basis, if it is smaller."""
        samples, blocks, _, _, antennas = self.channels.shape
        basis = row_space(self.channels.reshape(samples, blocks, -1, antennas))
        if basis is None:
            return self.channels, None
        return np.ascontiguousarray(self.channels @ hermitian(basis)[:, :, None]), basis

    def matched(self) -> Complex:
        return self._inverted(self.channels, math.inf)

    def regularised(self, regularisation: float, errors: Real | None = None) -> Complex:
        s, channels = self.scenario, self.channels
        if errors is not None:  # each user's noise grows by what leaks from an even share of power
            noise = 1 + errors * (self.gain**2 / s.blocks)
            channels = channels / np.sqrt(noise)[..., None, None]
        streams = s.blocks * np.count_nonzero(self.weights) * s.user_antennas
        return self._inverted(channels, regularisation * streams)

    def _inverted(self, channels: Complex, load: float) -> Complex:
        """The columns of H^H (H H^H + load I)^-1, with power in proportion to the users' weights.

        An infinite load leaves H^H. What the core cannot do accurately is done by the SVD.
        """
        samples, blocks, users, receive, send = channels.shape
        if users * receive * send > MOST_LANE_ENTRIES:
            return self._inverted_by_svd(channels, load)
        shares = self.weights / (self.weights.sum() * blocks * receive)
        precoders, solved = _core.regularised(
            channels.reshape(-1, users, receive, send),
            self.gain_after_gap,
            self.amplitude * np.sqrt(shares),
            load,
        )
        precoders = precoders.reshape(samples, blocks, users, send, receive)
        if not solved.all():
            hard = ~solved.reshape(samples, blocks).all(axis=1)
            precoders[hard] = self._inverted_by_svd(channels[hard], load)
        return precoders

    def _inverted_by_svd(self, channels: Complex, load: float) -> Complex:
        samples, blocks, _, _, send = channels.shape
        rows = channels * (self.gain_after_gap * (self.weights > 0))[:, None, None]
        if load < math.inf:
            stacked = rows.reshape(samples, blocks, -1, send)
            left, values, right = np.linalg.svd(stacked, full_matrices=False)
            values[values < LEAST_SINGULAR_VALUE * values[..., :1]] = 0
            factors = values / np.maximum(values**2 + load, LEAST_LENGTH**2)
            inverse = (left * factors[..., None, :]) @ right
            rows = inverse.reshape(rows.shape) * rows.any(axis=-1, keepdims=True)
        lengths = np.linalg.norm(rows, axis=-1, keepdims=True)
        shares = (lengths > LEAST_LENGTH) * self.weights[:, None, None]
        totals = shares.reshape(samples, -1).sum(axis=1).reshape(-1, 1, 1, 1, 1)
        amplitudes = self.amplitude * np.sqrt(shares / np.where(totals > 0, totals, 1))
        rows *= amplitudes / np.maximum(lengths, LEAST_LENGTH)
        return np.ascontiguousarray(hermitian(rows))

    def successive(self, passed: int = 0) -> Complex:
        return self._nulled(_core.successive_beams, passed)

    def block_diagonal(self) -> Complex:
        return self._nulled(_core.block_diagonal_beams)

    def _nulled(
        self, design: Callable[..., tuple[NDArray[np.intc], Complex]], *options: int
    ) -> Complex:
        """`design` gives each stream's user and its row x, for all samples' blocks end to end."""
        s, (channels, basis) = self.scenario, self.reduced
        samples, depth = len(channels), min(s.user_antennas, s.bs_antennas)
        blocks = channels.reshape(-1, *channels.shape[2:]) * self.gain_after_gap
        served, x = design(blocks, self.weights, *options, most_snr(s), samples)
        if basis is not None:
            x = x @ basis.reshape(-1, *basis.shape[2:])
        block, place = np.nonzero(served >= 0)
        user = served[block, place]
        precoders = np.zeros((len(blocks), s.users, s.bs_antennas, depth), complex)
        column = columns_of(block, user, s.users)
        precoders[block, user, :, column] = x[block, place].conj() * self.amplitude
        return precoders.reshape(samples, s.blocks, *precoders.shape[1:])

    def rotated(self, precoders: Complex) -> Complex:
        problem, rotated = self._problem(self.channels, precoders)
        problem.gain = self.gain_after_gap
        _core.wmmse(problem, False)
        return rotated

    def wmmse_from_rzf(self, tolerance: float, steps: int, errors: Real | None = None) -> Iterated:
        """With an SNR gap, the better of two runs for each sample.

        Below the gap a rate is linear in the SINR, so from a start with much interference the
        strongest streams take all the power, and too few survive. The second run therefore starts
        where WMMSE ends if the gap raises only the noise.
        """
        start = self.regularised(1, errors)
        found = self.wmmse(start, tolerance, steps, errors)
        if gap_of(self.scenario) == 1:
            return found
        eased = self.wmmse(start, tolerance, steps, errors, gap_in_noise=True)
        return found.or_better(self.wmmse(eased.precoders, tolerance, steps, errors))

    def wmmse(
        self,
        start: Complex,
        tolerance: float,
        steps: int,
        errors: Real | None = None,
        gap_in_noise: bool = False,
    ) -> Iterated:
        in_lanes = errors is None and start.shape[-1] == 1 and self._suits_lanes()
        as_given = in_lanes and self.scenario.bs_antennas <= MOST_LANE_ANTENNAS
        channels, basis = (self.channels, None) if as_given else self.reduced
        if basis is not None:
            start = basis[:, :, None] @ start
        if errors is not None:
            errors = errors * self.gain**2
        problem, precoders = self._problem(channels, start, errors)
        problem.tolerance, problem.most_steps = tolerance, steps
        if gap_in_noise:
            problem.gain = self.gain_after_gap
        else:
            problem.gap = gap_of(self.scenario)
        unit = BITS_PER_NAT * self.top_weight
        rates, starts, counts, converged = _core.wmmse(problem, in_lanes, unit)
        if basis is not None:
            precoders = np.ascontiguousarray(hermitian(basis)[:, :, None] @ precoders)
        return Iterated(precoders, Histories(rates, starts, counts), converged)

    def _suits_lanes(self) -> bool:
        s = self.scenario
        return (
            s.user_antennas == 1
            and s.users <= min(MOST_LANE_USERS, s.bs_antennas + MOST_EXCESS_USERS)
            and s.blocks * s.users**2 <= MOST_LANE_GRAM_ENTRIES
        )

    def _problem(
        self, channels: Complex, start: Complex, errors: Real | None = None
    ) -> tuple[_core.WmmseProblem, Complex]:
        """A problem of no steps, and the array that will hold its result."""
        precoders = np.empty(start.shape, complex)
        start = np.ascontiguousarray(start)
        problem = _core.WmmseProblem(channels, self.weights, start, precoders, errors)
        problem.gain, problem.amplitude = self.gain, self.amplitude
        return problem, precoders
