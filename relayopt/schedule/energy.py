"""The power that a schedule sends and dissipates, with sleeping relays and muted antennas.

`spent_w` is what is sent on each of `Scenario.budgets_w` while that budget's phase lasts. It may
have leading axes of samples.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relayopt.cell.channels import Real
from relayopt.cell.parameters import remembered, silent_power_w
from relayopt.cell.scenario import Scenario
from relayopt.support.errors import PluginError, RelayoptError

BUDGET_TOLERANCE = 1e-9
"""The share by which rounding may carry a schedule past a budget."""
ROUNDING_EXCESS = 1e-5
"""Precoders or powers that were scaled to a budget in single precision pass it by up to about 1e-6
of it. An excess up to this share is scaled away, and a larger one is an error."""
RELAYED = 2
"""A stream's kind is the budget of its last hop: 0 or 1 if it is direct in that phase, and
RELAYED + m if it goes to, from or through relay m."""
FRAME_SPLITS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
"""What `phase_split="best"` chooses from: phase 1 takes whole subframes of a frame of ten."""


def splits_of(scenario: Scenario) -> tuple[float, ...]:
    """The shares of time that phase 1 may have."""
    return FRAME_SPLITS if isinstance(scenario.phase_split, str) else (scenario.phase_split,)


def split_of(scenario: Scenario) -> float:
    """The share of time in phase 1, which must have been chosen by now."""
    if isinstance(scenario.phase_split, str):
        raise RelayoptError(
            "phase_split = 'best' is chosen by solve and by studies; here it must be a number"
        )
    return scenario.phase_split


@remembered
def time_shares(scenario: Scenario) -> Real:
    """The share of time in which each budget is drawn on."""
    split = split_of(scenario)
    return np.array((split,) + (1 - split,) * (scenario.relays + 1))


def within_budgets(scenario: Scenario, spent_w: Real) -> Real:
    """Returns `spent_w`, or raises a PluginError that names the budget which it exceeds."""
    for budget, (spent, limit) in enumerate(zip(spent_w, scenario.budgets_w, strict=True)):
        if not spent <= limit * (1 + BUDGET_TOLERANCE):
            owner = f"the BS in phase {budget + 1}"
            if budget >= RELAYED:
                owner = f"relay {budget - RELAYED}"
            raise PluginError(
                f"no budget may be exceeded, but {owner} spends {spent:.10g} W of {limit:.10g} W"
            )
    return spent_w


def sleepers(scenario: Scenario, kinds: ArrayLike) -> tuple[int, ...]:
    """The relays that sleep while streams of these kinds are sent."""
    if scenario.relay_sleep_power_w is None:
        return ()
    used = set(np.asarray(kinds).tolist())
    return tuple(relay for relay in range(scenario.relays) if RELAYED + relay not in used)


def fixed_power_w(
    scenario: Scenario, asleep: Sequence[int] = (), awake_antennas: int | None = None
) -> float:
    """What the BS and the relays dissipate when silent. By default everything is awake."""
    if not asleep and awake_antennas is None:
        return _all_awake_w(scenario)
    return silent_power_w(scenario, len(asleep), awake_antennas)


@remembered
def _all_awake_w(scenario: Scenario) -> float:
    return silent_power_w(scenario)


def least_fixed_power_w(scenario: Scenario) -> float:
    """What every schedule that sends anything dissipates: the part that no method can save."""
    may_sleep = range(0 if scenario.relay_sleep_power_w is None else scenario.relays)
    return fixed_power_w(scenario, may_sleep, awake_antennas=1)


def sent_w(scenario: Scenario, spent_w: Real) -> Any:
    """The mean over time of all that the BS and the relays send."""
    total = np.add.reduce(spent_w * time_shares(scenario), axis=-1)
    return total if total.ndim else float(total)


@remembered
def _drawn_per_w(scenario: Scenario) -> Real:
    return time_shares(scenario) * scenario.amplifier_factors


def dissipated_w(
    scenario: Scenario, spent_w: Real, asleep: Sequence[int] = (), awake_antennas: Any = None
) -> Any:
    """The mean over time of all that is drawn. `awake_antennas` may be a count for each sample."""
    if isinstance(awake_antennas, np.ndarray):
        counts, places = np.unique(awake_antennas, return_inverse=True)
        fixed_w: Any = np.array([fixed_power_w(scenario, asleep, n) for n in counts.tolist()])
        fixed_w = fixed_w[places]
    else:
        fixed_w = fixed_power_w(scenario, asleep, awake_antennas)
    total = fixed_w + np.add.reduce(spent_w * _drawn_per_w(scenario), axis=-1)
    return total if total.ndim else float(total)


def throughput_mbps(scenario: Scenario, se: Any) -> Any:
    """An SE is summed over blocks, so it counts in units of one block's bandwidth."""
    return se * scenario.block_bandwidth_hz / 1e6
