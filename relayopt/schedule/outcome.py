"""The one path from any method's streams to a checked `Result`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from relayopt.cell.channels import Real
from relayopt.cell.sample import Sample
from relayopt.cell.scenario import Scenario
from relayopt.schedule.energy import dissipated_w, sent_w, split_of, throughput_mbps
from relayopt.schedule.precoders import Precoders
from relayopt.schedule.proofs import OBJECTIVES as OBJECTIVES
from relayopt.schedule.proofs import Certificate as Certificate
from relayopt.schedule.proofs import Proof as Proof
from relayopt.schedule.proofs import certify
from relayopt.schedule.proofs import checked_aim as checked_aim
from relayopt.schedule.proofs import checked_objective as checked_objective
from relayopt.schedule.proofs import checked_stop_reason as checked_stop_reason
from relayopt.schedule.proofs import is_ratio as is_ratio
from relayopt.schedule.result import Result, Status
from relayopt.schedule.scoring import Score as Score
from relayopt.schedule.scoring import score_of as score_of
from relayopt.schedule.streams import Stream, awake_antennas_of, measured, unwhitened
from relayopt.support.arrays import as_array
from relayopt.support.errors import PluginError, warn

Streams = tuple[Stream, ...]
SAME_POWER = 1e-12
"""Two sums of the same powers, taken in another order, agree to this share."""


def checked_history(given: Any) -> Real:
    """Rows of (objective, bound), in a new array."""
    try:
        history = np.array(() if given is None else as_array(given), dtype=float)
    except (TypeError, ValueError):
        raise PluginError("history must be an array of numbers") from None
    if history.ndim == 1:
        history = np.stack([history, np.full(len(history), math.inf)], axis=1)
    if history.shape[1:] != (2,):
        raise PluginError("history holds objectives, or rows of (objective, bound)")
    return history


class Plan(NamedTuple):
    """What a method hands over. A sweep calls neither function unless it must."""

    streams: Callable[[], Streams]
    facts: Callable[[], dict[str, Any]]
    """The fields of the `Result` that describe the method and its search."""
    score: Score | None = None
    """From relayopt's own code, never from a plugin. Without it the streams are measured."""
    proof: Proof | None = None
    counts: tuple[float, float] = (0, 0)
    """The choices that it searched, after pruning and before."""
    on_truth: bool = False
    """Whether the score is from the true channels, and not from those that the method knew."""
    asleep: tuple[int, ...] = ()
    unreached: tuple[int, ...] = ()
    """Users that none of its choices could serve, where that matters."""
    stop_reason: str | None = None
    """Why its search ended; by default what the proof says."""
    awake_antennas: int | None = None
    """The BS antennas that the score pays for in full. If None, `settle` counts them."""
    precoders: Callable[[], Precoders] | None = None
    """For a method that has them as arrays already; by default they are built from the streams."""
    scenario: Scenario | None = None
    """The cell that it was settled in. `settle` fills this in, unless a split was chosen."""


class Outcome(NamedTuple):
    """A checked schedule. A sweep stops here, and builds no `Result`."""

    score: Score
    certificate: Certificate
    plan: Plan

    def _stop_reason(self) -> str | None:
        """An optimum is proved whatever limits were met on the way to it."""
        if self.certificate.status == Status.OPTIMAL:
            return "converged"
        return self.plan.stop_reason or (self.plan.proof.stop_reason if self.plan.proof else None)

    def result(self, seconds: float) -> Result:
        score, plan, s = self.score, self.plan, self.plan.scenario
        assert s is not None
        return Result(
            seconds=seconds,
            **score._asdict(),
            **self.certificate._asdict(),
            **plan.facts(),
            asleep=plan.asleep,
            unreachable=plan.unreached,
            stop_reason=self._stop_reason(),
            sent_w=sent_w(s, score.budget_use * s.budgets_w),
            throughput_mbps=throughput_mbps(s, score.se),
            mbit_per_joule=throughput_mbps(s, score.ese),
            awake_antennas=s.bs_antennas if plan.awake_antennas is None else plan.awake_antennas,
            phase_split=split_of(s),
            _scenario=s,
            _build_streams=plan.streams,
            _build_precoders=plan.precoders,
        )


def settle(scenario: Scenario, sample: Sample, plan: Plan) -> Outcome:
    """No score or proof that was made on an estimate holds on the true channels."""
    scenario = plan.scenario or scenario
    score, proof, plan = plan.score, plan.proof, plan._replace(scenario=scenario)
    if sample.whiteners is not None:
        plan = plan._replace(streams=partial(unwhitened, plan.streams, sample.whiteners))
    if score is None or (scenario.csi_error and not plan.on_truth):
        (score, plan), proof = _on_raw_channels(scenario, sample, plan), None
    elif scenario.bs_antenna_sleep_power_w is not None and plan.awake_antennas is None:
        score, proof, plan = _with_muting(scenario, score, proof, plan)
    if proof is not None and proof.objective == "max-min" and not score.user_rates.all():
        cause = "no schedule was found with a stream for every user"
        if plan.unreached:
            users = ", ".join(map(str, plan.unreached))
            cause = f"no group reaches user{'s' * (len(plan.unreached) > 1)} {users}"
        warn(f"{cause}, so the smallest rate is 0", stacklevel=3)
    return Outcome(score, certify(scenario, score, proof), plan)


def _on_raw_channels(scenario: Scenario, sample: Sample, plan: Plan) -> tuple[Score, Plan]:
    streams = plan.streams()
    (score, rates, asleep), _ = measured(scenario, sample.channels, streams)
    pairs = zip(streams, rates.tolist(), strict=True)
    streams = tuple(replace(stream, rate=rate) for stream, rate in pairs)
    awake = awake_antennas_of(scenario, streams)
    return score, plan._replace(
        streams=partial(tuple, streams), asleep=asleep, awake_antennas=awake
    )


def _with_muting(
    scenario: Scenario, score: Score, proof: Proof | None, plan: Plan
) -> tuple[Score, Proof | None, Plan]:
    """Charge only the antennas that send. If that is less than the method paid for, its bound on
    energy did not allow for the saving, and proves nothing."""
    streams = plan.streams()
    awake = awake_antennas_of(scenario, streams)
    spent_w = score.budget_use * scenario.budgets_w
    power_w = dissipated_w(scenario, spent_w, plan.asleep, awake)
    if awake < scenario.bs_antennas:
        saves = bool(score.se) and not math.isclose(power_w, score.power_w, rel_tol=SAME_POWER)
        if saves and proof is not None and proof.objective in ("ese", "dissipated"):
            proof = None if proof.demand_bound is None else proof
        score = score_of(scenario, score.se, score.user_rates, power_w, score.budget_use)
    return score, proof, plan._replace(streams=partial(tuple, streams), awake_antennas=awake)
