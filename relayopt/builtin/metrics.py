"""The built-in metrics."""

from __future__ import annotations

import math
from collections.abc import Callable

from relayopt.registry.kinds import hookimpl
from relayopt.schedule.result import Result


def seconds(result: Result) -> float:
    """The time to schedule a sample, with work that methods share charged to each in full."""
    return result.seconds


def iterations(result: Result) -> float:
    """Search nodes, or the steps of an iterative method."""
    return result.iterations


def relays_asleep(result: Result) -> float:
    """How many relays slept."""
    return len(result.asleep)


def demand_met(result: Result) -> float:
    """The least of the users' rates over their demands."""
    return math.nan if result.demand_met is None else result.demand_met


def proved_infeasible(result: Result) -> float:
    """1 if no schedule of the method's groups can meet the demands."""
    return result.proved_infeasible


# A sample is infeasible if any slot is, so these two follow its worst slot.
vars(demand_met)["over_slots"], vars(proved_infeasible)["over_slots"] = "min", "max"


@hookimpl
def relayopt_metrics() -> dict[str, Callable[..., float]]:
    return {
        f.__name__: f for f in (seconds, iterations, relays_asleep, demand_met, proved_infeasible)
    }
