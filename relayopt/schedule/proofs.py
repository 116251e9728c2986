"""The objectives, and what a method's bound proves about its schedule."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from relayopt.cell.scenario import Scenario
from relayopt.schedule.demands import DEMAND_TOLERANCE, demands_of, share_met
from relayopt.schedule.energy import least_fixed_power_w, sent_w
from relayopt.schedule.result import Status
from relayopt.schedule.scoring import Score
from relayopt.support.errors import RelayoptError, unknown

OBJECTIVES = ("se", "ese", "max-min", "power", "dissipated")
STOP_REASONS = (
    "converged",
    "max_nodes",
    "max_branches",
    "max_memory_mb",
    "max_rounds",
    "max_steps",
)
BOUND_ROUNDING = 1e-6
"""The share by which a schedule may beat a true bound. It may pass a budget or miss a demand by
1e-9, and at a high SNR the power that a demand needs is many times as sensitive as the rate."""
SUM_ROUNDING = 1e-15
"""The share of `power_w` that is lost in adding a small power to a large fixed one."""
NO_RATE = 1e-80
"""A bound under this on a cell that carries nothing is rounding, not room for a better schedule."""


class Proof(NamedTuple):
    """A bound on the objective, and the relative gap within which it proves an optimum.

    For "power" the bounds are lower bounds on `sent_w`, and for "dissipated" on all of `power_w`.
    """

    objective: str
    tolerance: float
    bound: float
    time_sharing_bound: float
    demand_bound: float | None = None
    """If the demands were not met: no schedule meets a larger share of them, and nothing else is
    proved."""
    stop_reason: str = "converged"
    """One of `STOP_REASONS`."""
    bound_at_split: Callable[[float], float] | None = None
    """With pooled forwarding: from another split to a value that no schedule passes there. It is
    of the share of the demands if they were not met, and of minus the watts for the least power."""


class Certificate(NamedTuple):
    """The fields of a `Result` that say what is proved."""

    status: Status = Status.HEURISTIC
    objective: str | None = None
    bound: float | None = None
    gap: float | None = None
    time_sharing_bound: float | None = None
    demand_met: float | None = None
    demand_bound: float | None = None


def checked_objective(objective: str, known: Sequence[str] = OBJECTIVES) -> str:
    if not isinstance(objective, str) or objective not in known:
        raise unknown("objective", objective, known)
    return objective


def checked_aim(objective: str) -> str:
    """An objective that a method's history may record."""
    return checked_objective(objective, ("se", "ese", "power", "dissipated"))


def checked_stop_reason(reason: object) -> str | None:
    if reason is None or (isinstance(reason, str) and reason in STOP_REASONS):
        return reason
    raise unknown("stop_reason", reason, STOP_REASONS)


def is_ratio(objective: str) -> bool:
    return checked_objective(objective, ("se", "ese")) == "ese"


def is_lower_bound(objective: str | None) -> bool:
    """Whether less of this objective is better."""
    return objective in ("power", "dissipated")


def objective_value(scenario: Scenario, score: Score, objective: str) -> float:
    if objective == "se":
        return score.weighted_se
    if objective == "ese":
        return score.weighted_se / score.power_w if score.weighted_se else 0.0
    if objective == "max-min":
        return float(score.user_rates.min())
    if objective == "power":
        return sent_w(scenario, score.budget_use * scenario.budgets_w)
    return score.power_w


def _false_bound(what: str, bound: float, value: float) -> RelayoptError:
    return RelayoptError(
        f"the bound {bound:.10g} on {what} is false, since a schedule reaches {value:.10g}. If the "
        "grouping is a plugin that proposes groups on demand, its ceilings are too low; otherwise "
        "this is a fault in relayopt"
    )


def _gap(scenario: Scenario, proof: Proof, value: float) -> float:
    """How far the bound lies from the value, relatively. Raises if it lies on the wrong side."""
    larger, smaller, rounding = proof.bound, value, NO_RATE
    if is_lower_bound(proof.objective):
        fixed_w = least_fixed_power_w(scenario) if proof.objective == "dissipated" else 0.0
        larger, smaller, rounding = value - fixed_w, proof.bound - fixed_w, SUM_ROUNDING * value
    if not smaller - larger <= BOUND_ROUNDING * abs(larger) + rounding:
        raise _false_bound(f"the objective {proof.objective!r}", proof.bound, value)
    if larger - smaller <= rounding:
        return 0.0
    return larger / smaller - 1 if smaller > 0 else math.inf


def certify(scenario: Scenario, score: Score, proof: Proof | None) -> Certificate:
    """A schedule that beats its own bound by more than rounding is an error, never an optimum."""
    met = None
    if demands := demands_of(scenario):
        met = share_met(score.user_rates, demands)
        most = None if proof is None else proof.demand_bound
        if most is not None and met > most * (1 + BOUND_ROUNDING) + NO_RATE:
            raise _false_bound("the share of the demands that can be met", most, met)
        if met < 1 - DEMAND_TOLERANCE:
            most = most and max(most, met)
            return Certificate(Status.INFEASIBLE, demand_met=met, demand_bound=most)
    if proof is None or proof.demand_bound is not None:
        return Certificate(demand_met=met)
    value = objective_value(scenario, score, proof.objective)
    gap = _gap(scenario, proof, value)
    bound = proof.bound if gap else value
    looser = min if is_lower_bound(proof.objective) else max
    status = Status.OPTIMAL if gap <= proof.tolerance else Status.BOUNDED
    relaxed = looser(proof.time_sharing_bound, bound)
    return Certificate(status, proof.objective, bound, gap, relaxed, met)
