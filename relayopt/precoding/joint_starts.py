"""Zero-forcing starts on the direct links, made in the units of the joint optimisation."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.typing import NDArray

from relayopt import _core
from relayopt.cell.channels import Complex, Real
from relayopt.cell.scenario import Scenario
from relayopt.schedule.beams import Beams
from relayopt.schedule.scoring import most_snr

MOST_LISTED_USERS = 4
"""Listing the sets of up to this many users is quicker than any search among them."""
RIVAL_SHARE = 0.9
"""A set of users whose zero-forcing rate is under this share of the best hardly ever overtakes."""


def lists_all_sets(s: Scenario) -> bool:
    """Whether `direct_starts` tries every set of users, and so has the best zero-forcing one."""
    return s.blocks == s.user_antennas == 1 and s.users <= min(MOST_LISTED_USERS, s.bs_antennas)


def direct_starts(s: Scenario, channels: Complex, weights: Real, count: int) -> list[Beams]:
    """Up to `count` starts that differ, as streams of phase 1. The noise and the budget are 1."""
    find = _best_sets if lists_all_sets(s) else _successive_runs
    return [_as_beams(s, *found) for found in find(s, channels, weights, count)] if count else []


Found = tuple[NDArray[np.intc], Complex]
"""Each stream's user or -1, and its row x, by block and stream."""


def _successive_runs(s: Scenario, channels: Complex, weights: Real, count: int) -> list[Found]:
    """Single-antenna users get the same beams in whatever order they are taken."""
    runs: dict[bytes, Found] = {}
    for passed in range(min(count, s.users)):
        served, x = _core.successive_beams(channels, weights, passed, most_snr(s))
        key = np.sort(served) if s.user_antennas == 1 else served
        runs.setdefault(key.tobytes(), (served, x))
    return list(runs.values())


@cache
def _all_sets(users: int) -> Real:
    """(sets, users, 1, 1): 1 for each member."""
    members = (np.arange(1, 2**users)[:, None] >> np.arange(users)) & 1
    return members[..., None, None].astype(float)


def _best_sets(s: Scenario, channels: Complex, weights: Real, count: int) -> list[Found]:
    """Each set of users is solved as a sample of its own, in which the others have no channel."""
    sets = channels * _all_sets(s.users)
    served, x = _core.block_diagonal_beams(sets, weights, most_snr(s), len(sets))
    amplitudes = (channels[0, served, 0] * x.conj()).sum(axis=2)
    rates = (weights[served] * np.log1p(np.abs(amplitudes) ** 2)).sum(axis=1)
    # A set that leaves a member without power is a worse copy of a smaller set.
    whole = (amplitudes != 0).sum(axis=1) == (served >= 0).sum(axis=1)
    ranked = np.argsort(-rates, kind="stable").tolist()
    rivals = [i for i in ranked[1:] if whole[i] and rates[i] > RIVAL_SHARE * rates[ranked[0]]]
    return [(served[i : i + 1], x[i : i + 1]) for i in [ranked[0], *rivals][:count]]


def _as_beams(s: Scenario, served: NDArray[np.intc], x: Complex) -> Beams:
    block, place = np.nonzero(served >= 0)
    beams = Beams.blank(s, np.zeros((len(block), 3)))
    beams.streams[:, 0], beams.streams[:, 1] = block, served[block, place]
    beams.x[:, 0, : x.shape[2]] = x[block, place]
    return beams
