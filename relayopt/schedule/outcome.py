"""The one path from any method's streams to a checked `Result`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from relayopt.cell.channels import Channels, Real
from relayopt.cell.sample import Sample
from relayopt.cell.scenario import Scenario
from relayopt.schedule.result import Result, Status
from relayopt.schedule.service import DEMAND_TOLERANCE, demands_of, share_met
from relayopt.schedule.streams import (
    Stream,
    achieved_rates,
    checked_spend,
    dissipated_w,
    rates_by_user,
    stream_sinr,
    unwhitened,
)
from relayopt.support.errors import PluginError, unknown, warn

Streams = tuple[Stream, ...]
OBJECTIVES = ("se", "ese", "max-min")


def checked_objective(objective: str, known: Sequence[str] = OBJECTIVES) -> str:
    if objective not in known:
        raise unknown("objective", objective, known)
    return objective


def is_ratio(objective: str) -> bool:
    return checked_objective(objective, OBJECTIVES[:2]) == "ese"


def checked_history(given: Any) -> Real:
    """Rows of (objective, bound)."""
    try:
        history = np.asarray(() if given is None else given, dtype=float)
    except (TypeError, ValueError):
        raise PluginError("history must be an array of numbers") from None
    if history.ndim == 1:
        history = np.stack([history, np.full(len(history), math.inf)], axis=1)
    if history.shape[1:] != (2,):
        raise PluginError("history holds objectives, or rows of (objective, bound)")
    return history


class Score(NamedTuple):
    """What a schedule achieves. The fields are those of `relayopt.Result`."""

    se: float
    """In bit/s/Hz."""
    ese: float
    """In bit/s/Hz/W."""
    weighted_se: float
    """In bit/s/Hz."""
    power_w: float
    """All that is dissipated."""
    user_rates: Real
    """(users,), in bit/s/Hz."""
    budget_use: Real
    """The share spent of each budget."""


class Proof(NamedTuple):
    """A bound on the objective, and the relative gap within which it proves an optimum."""

    objective: str
    tolerance: float
    bound: float
    time_sharing_bound: float
    demand_bound: float | None = None
    """If the demands were not met: no schedule meets a larger share of them, and nothing else is
    proved."""


class Plan(NamedTuple):
    """What a method hands over. A sweep calls neither function unless it must."""

    streams: Callable[[], Streams]
    facts: Callable[[], dict[str, Any]]
    """The fields of the `Result` that describe the method and its search."""
    score: Score | None = None
    """From the compiled core, never from a plugin. Without it the streams are measured."""
    proof: Proof | None = None
    counts: tuple[float, float] = (0, 0)
    """The choices that it searched, after pruning and before."""
    on_truth: bool = False
    """Whether the score is from the true channels, and not from those that the method knew."""
    asleep: tuple[int, ...] = ()
    unreached: tuple[int, ...] = ()
    """Users that none of its choices could serve, where that matters."""


class Certificate(NamedTuple):
    """The fields of a `Result` that say what is proved."""

    status: Status = Status.HEURISTIC
    objective: str | None = None
    bound: float | None = None
    gap: float | None = None
    time_sharing_bound: float | None = None
    demand_met: float | None = None
    demand_bound: float | None = None


class Outcome(NamedTuple):
    """A checked schedule. A sweep stops here, and builds no `Result`."""

    score: Score
    certificate: Certificate
    plan: Plan

    def result(self, seconds: float) -> Result:
        return Result(
            seconds=seconds,
            **self.score._asdict(),
            **self.certificate._asdict(),
            **self.plan.facts(),
            asleep=self.plan.asleep,
            unreachable=self.plan.unreached,
            _build_streams=self.plan.streams,
        )


def settle(scenario: Scenario, sample: Sample, plan: Plan) -> Outcome:
    """No score or proof that was made on an estimate holds on the true channels."""
    score, proof = plan.score, plan.proof
    if sample.whiteners is not None:
        plan = plan._replace(streams=partial(unwhitened, plan.streams, sample.whiteners))
    if score is None or (scenario.csi_error and not plan.on_truth):
        (score, streams), proof = _measured(scenario, sample.channels, plan), None
        plan = plan._replace(streams=partial(tuple, streams))
    certificate = _certify(score, proof)
    if proof is not None and proof.objective == "max-min" and not score.user_rates.all():
        cause = "no schedule was found with a stream for every user"
        if plan.unreached:
            users = ", ".join(map(str, plan.unreached))
            cause = f"no group reaches user{'s' * (len(plan.unreached) > 1)} {users}"
        warn(f"{cause}, so the smallest rate is 0", stacklevel=3)
    if demands := demands_of(scenario):
        met = share_met(score.user_rates, demands)
        if met < 1 - DEMAND_TOLERANCE:
            most = None if proof is None else proof.demand_bound
            certificate = Certificate(Status.INFEASIBLE, demand_bound=most and max(most, met))
        certificate = certificate._replace(demand_met=met)
    return Outcome(score, certificate, plan)


def _measured(scenario: Scenario, channels: Channels, plan: Plan) -> tuple[Score, Streams]:
    streams = plan.streams()
    if plan.score is None:
        spent_w = checked_spend(scenario, streams)
        power_w, use = dissipated_w(scenario, spent_w, plan.asleep), spent_w / scenario.budgets_w
    else:
        power_w, use = plan.score.power_w, plan.score.budget_use
    rates = achieved_rates(scenario, stream_sinr(scenario, channels, streams))
    pairs = zip(streams, rates.tolist(), strict=True)
    streams = tuple(replace(stream, rate=rate) for stream, rate in pairs)
    user_rates = rates_by_user(scenario, streams, rates)
    return score_of(scenario, float(rates.sum()), user_rates, power_w, use), streams


def score_of(scenario: Scenario, se: float, user_rates: Real, power_w: float, use: Real) -> Score:
    weighted = float(np.sum(user_rates * (scenario.user_weights or 1)))
    return Score(se, se / power_w, weighted, power_w, user_rates, use)


def _certify(score: Score, proof: Proof | None) -> Certificate:
    if proof is None or proof.demand_bound is not None:
        return Certificate()
    value = score.weighted_se / (score.power_w if proof.objective == "ese" else 1)
    if proof.objective == "max-min":
        value = float(score.user_rates.min())
    bound = max(proof.bound, value)
    gap = bound / value - 1 if value > 0 else (0.0 if bound < 1e-80 else math.inf)
    status = Status.OPTIMAL if gap <= proof.tolerance else Status.BOUNDED
    relaxed = max(proof.time_sharing_bound, bound)
    return Certificate(status, proof.objective, bound if gap else value, gap, relaxed)
