"""An upper bound on the SE of any scheme."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from relayopt import _core
from relayopt.cell.channels import Channels, Complex, Real
from relayopt.cell.scenario import Scenario
from relayopt.precoding.direct import BITS_PER_NAT
from relayopt.precoding.scaling import (
    hermitian,
    one_blas_thread,
    row_space,
    scaled_links,
    unit_weights,
)
from relayopt.schedule.energy import splits_of
from relayopt.schedule.scoring import gap_of
from relayopt.support.records import with_field_help
from relayopt.support.units import checked_number

MOST_STEPS = 20_000
"""Far more than a cell needs. The bound holds at whatever step the iteration ends."""
ROUNDING = 1e-12
"""The share by which a bound is raised, so that rounding cannot put a schedule above it."""
SEARCH_TOLERANCE = 1e-4
"""Of the capacities within the bound with relays, which is far looser than this."""
BUDGET_ROUNDS = 4
"""Of weighing the budgets of all arrays as one. Further rounds gain under 1e-4 of the bound."""
LEAST_BUDGET_SHARE = 1e-6
"""An array that goes unused keeps this weight, so that its channels stay finite."""
GOLDEN_STEPS = 6
"""They narrow the relays' weight to 6% of its range, where the bound is nearly flat."""


@with_field_help
@dataclass(frozen=True)
class Capacity:
    """What `capacity` returns. Rates are in bit/s/Hz, summed over blocks."""

    bound: float
    """No scheme has a higher SE, or weighted SE if the scenario has weights; in bit/s/Hz."""
    se_bound: float
    """No scheme has a higher SE, whatever the weights; in bit/s/Hz."""
    achieved: float
    """What dirty-paper coding reaches on the direct links, weighted like `bound`. With no relays,
    the capacity lies between the two."""

    @property
    def gap(self) -> float:
        """bound / achieved - 1."""
        return (
            self.bound / self.achieved - 1 if self.achieved else (math.inf if self.bound else 0.0)
        )


def _sum_capacity(channels: Complex, weights: Real, tolerance: float) -> tuple[float, float, Real]:
    order = np.argsort(-weights, kind="stable")
    channels = np.ascontiguousarray(channels[:, order])
    return _core.sum_capacity(channels, weights[order], tolerance, MOST_STEPS)


def _broadcast(channels: Complex, weights: Real, tolerance: float) -> tuple[float, float]:
    basis = row_space(channels.reshape(len(channels), -1, channels.shape[3]))
    if basis is not None:
        channels = channels @ hermitian(basis)[:, None]
    return _sum_capacity(channels, weights, tolerance)[:2]


def _as_one_array(bs_ue: Complex, relay_ue: Complex, weights: Real, tolerance: float) -> float:
    """Any mean of the budgets relaxes them all. Each round weighs those more that are overspent."""
    links = [bs_ue, *relay_ue.swapaxes(0, 1)]
    owner = np.repeat(np.arange(len(links)), [link.shape[3] for link in links])
    whole, shares, best = np.concatenate(links, axis=3), np.ones(len(links)), math.inf
    for _ in range(BUDGET_ROUNDS):
        shares /= shares.sum()
        _, bound, spent = _sum_capacity(whole / np.sqrt(shares[owner]), weights, tolerance)
        best, used = min(best, bound), np.bincount(owner, spent)
        if not used.max() > 0:
            break
        shares = np.maximum(used / used.max(), LEAST_BUDGET_SHARE)
    return best


def _least(convex: Callable[[float], float]) -> float:
    """The least value on [0, 1] that a short golden-section search meets."""
    ratio = (math.sqrt(5) - 1) / 2
    low, left, right, high = 0.0, 1 - ratio, ratio, 1.0
    for _ in range(GOLDEN_STEPS - 1):
        if convex(left) < convex(right):
            left, right, high = low + right - left, left, right
        else:
            low, left, right = left, right, left + high - right
    return min(map(convex, (0.0, left, right, 1.0)))


def _bounds(
    links: list[Complex], weights: Real, splits: Sequence[float], tolerance: float
) -> tuple[float, float]:
    """With relays and the split s, for any t the SE is at most s W(t) + (1 - s) (t C + (1 - t) J).

    C is the direct capacity, W(t) that with the relays as users of weight t, and J that of all
    arrays as one. Where the split may be chosen, the largest of the splits' bounds holds.
    """
    bs_ue, bs_relay, relay_ue = links
    achieved, direct = _broadcast(bs_ue, weights, tolerance)
    if not (bs_relay.any() and relay_ue.any()):
        return achieved, direct
    tolerance = max(tolerance, SEARCH_TOLERANCE)
    together = _as_one_array(bs_ue, relay_ue, weights, tolerance)
    rows = max(bs_ue.shape[2], bs_relay.shape[2])
    padded = (np.pad(h, [(0, 0), (0, 0), (0, rows - h.shape[2]), (0, 0)]) for h in links[:2])
    everyone = np.concatenate(list(padded), axis=1)

    @cache
    def first_phase(t: float) -> float:
        return _broadcast(everyone, np.append(weights, [t] * bs_relay.shape[1]), tolerance)[1]

    def bound(split: float, t: float) -> float:
        return split * first_phase(t) + (1 - split) * (t * direct + (1 - t) * together)

    return achieved, max(_least(partial(bound, split)) for split in splits)


def capacity_of(s: Scenario, channels: Channels, tolerance: float = 1e-6) -> Capacity:
    tolerance = checked_number("tolerance", tolerance, 0, 1)
    links = scaled_links(s, channels, s.noise_w * gap_of(s))
    weights, top = unit_weights(s)
    with one_blas_thread(s):
        achieved, bound = _bounds(links, weights, splits_of(s), tolerance)
        plain = bound
        if weights.min() < 1:
            plain = _bounds(links, np.ones(s.users), splits_of(s), tolerance)[1]
    above = BITS_PER_NAT * (1 + ROUNDING)
    return Capacity(
        max(bound, achieved) * top * above, plain * above, achieved * top * BITS_PER_NAT
    )
