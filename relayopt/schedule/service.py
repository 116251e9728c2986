"""What users are promised, and what relays draw when they serve nobody."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relayopt.cell.parameters import fixed_powers_w
from relayopt.cell.scenario import Scenario

DEMAND_TOLERANCE = 1e-9
"""A rate may fall this share short of its demand, as a budget may be passed by as much."""


def demands_of(scenario: Scenario) -> tuple[float, ...] | None:
    """Each user's minimum rate, unless all are 0."""
    rates = scenario.min_rates
    if rates is None:
        return None
    rates = rates if isinstance(rates, tuple) else (rates,) * scenario.users
    return rates if any(rates) else None


def share_met(user_rates: NDArray[Any], demands: ArrayLike) -> float:
    """The largest multiple of every demand that the rates meet."""
    wanted = np.asarray(demands)
    return float(np.min(user_rates[wanted > 0] / wanted[wanted > 0], initial=math.inf))


def sleepers(scenario: Scenario, budgets: ArrayLike) -> tuple[int, ...]:
    """The relays that sleep while streams end on these places of `Scenario.budgets_w`."""
    if scenario.relay_sleep_power_w is None:
        return ()
    used = set(np.asarray(budgets).tolist())
    return tuple(relay for relay in range(scenario.relays) if 2 + relay not in used)


def fixed_power_w(scenario: Scenario, asleep: Sequence[int]) -> float:
    """What the BS and the relays dissipate when silent."""
    if not asleep:
        return scenario.fixed_power_w
    bs_w, relay_w = fixed_powers_w(scenario)
    awake = scenario.relays - len(asleep)
    return bs_w + awake * relay_w + len(asleep) * (scenario.relay_sleep_power_w or 0.0)
