"""The rates that users demand, and how far a schedule meets them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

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
