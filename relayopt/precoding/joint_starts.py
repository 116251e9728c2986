"""Quick starts on the direct links, made in the units of the joint optimisation."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from relayopt import _core
from relayopt.cell.channels import Complex, Real
from relayopt.cell.scenario import Scenario
from relayopt.precoding.direct import LEAST_LENGTH
from relayopt.schedule.beams import Beams
from relayopt.schedule.scoring import most_snr

MOST_LISTED_USERS = 4
"""Listing the sets of up to this many users is quicker than any search among them."""
BEST_SETS = 2
"""With a start that serves everyone, further sets lead to no better optimum."""


def lists_all_sets(s: Scenario) -> bool:
    """Whether `direct_starts` tries every set of users, and so has the best zero-forcing one."""
    return s.blocks == s.user_antennas == 1 and s.users <= min(MOST_LISTED_USERS, s.bs_antennas)


@cache
def _all_sets(users: int) -> Complex:
    """(sets, users, 1, 1): 1 for each member."""
    members = (np.arange(1, 2**users)[:, None] >> np.arange(users)) & 1
    return members[..., None, None].astype(complex)


def _matched_to_all(s: Scenario, channels: Complex, width: int) -> tuple[NDArray[np.intc], Complex]:
    """At a low SNR the optimum may serve a user that every zero-forcing schedule leaves out."""
    streams, x = np.zeros((s.users, 3), np.intc), np.zeros((s.users, 2, width), complex)
    streams[:, 1], rows = np.arange(s.users), channels[0, :, 0]
    lengths = np.linalg.norm(rows, axis=1, keepdims=True) * math.sqrt(s.users)
    x[:, 0, : rows.shape[1]] = rows / np.maximum(lengths, LEAST_LENGTH)
    return streams, x


def direct_starts(s: Scenario, channels: Complex, weights: Real, count: int) -> list[Beams]:
    """About `count` starts that differ, as streams of phase 1. The noise and the budget are 1."""
    width, height = Beams.widths(s)
    if lists_all_sets(s):
        sets = channels * _all_sets(s.users)
        starts = _core.best_set_starts(sets, weights, most_snr(s), width, min(count, BEST_SETS))
        if count > 1 and all(len(streams) < s.users for streams, _ in starts):
            starts.append(_matched_to_all(s, channels, width))
    else:
        runs: dict[bytes, tuple[NDArray[np.intc], Complex]] = {}
        for passed in range(min(count, s.users)):
            streams, x = _core.successive_start(channels, weights, passed, most_snr(s), width)
            served = streams[:, 0].astype(np.int64) * s.users + streams[:, 1]
            if s.user_antennas == 1:  # they get the same beams in whatever order they are taken
                served.sort()
            runs.setdefault(served.tobytes(), (streams, x))
        starts = list(runs.values())
    return [Beams(streams, x, np.zeros((len(x), 2, height), complex)) for streams, x in starts]
