"""Checks a result against the raw channels, using nothing but its streams."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from relayopt.cell.channels import Channels, Real
from relayopt.cell.sample import check_fit
from relayopt.cell.scenario import Scenario
from relayopt.schedule.demands import demands_of, share_met
from relayopt.schedule.energy import sent_w, throughput_mbps
from relayopt.schedule.proofs import is_lower_bound, objective_value
from relayopt.schedule.result import Result, Status
from relayopt.schedule.scoring import Score, is_pooled
from relayopt.schedule.streams import Stream, awake_antennas_of, measured
from relayopt.support.errors import PluginError, RelayoptError, require_type
from relayopt.support.records import with_field_help

RATE_TOLERANCE = 1e-6
"""Nulls are exact only to rounding, which at a high SNR shows in about this share of the rate."""
UNIT_TOLERANCE = 1e-9
"""How far rounding may take a unit vector's norm from 1."""


@with_field_help
@dataclass(frozen=True, eq=False)
class Verification:
    """What the streams achieve on the raw channels."""

    se: float
    """The spectral efficiency, in bit/s/Hz summed over blocks."""
    ese: float
    """SE over all that is dissipated, in bit/s/Hz/W."""
    sinr: Real
    """For each of `result.streams`, at its weaker hop, as a ratio."""
    budget_use: Real
    """The share spent of each of `scenario.budgets_w`, (relays + 2,)."""


def _require(holds: object, problem: str) -> None:
    if not holds:
        raise RelayoptError(f"the result fails verification: {problem}")


def _check_stream(s: Scenario, stream: Stream) -> None:
    _require(
        0 <= stream.block < s.blocks
        and (stream.user is None or 0 <= stream.user < s.users)
        and (stream.relay is None or 0 <= stream.relay < s.relays),
        "a stream's block, user or relay is not in this scenario",
    )
    relayed, phases = stream.relay is not None, [hop.phase for hop in stream.hops]
    if relayed and is_pooled(s):
        _require(
            phases == ([1] if stream.user is None else [2]),
            "a stream goes to a relay that pools in phase 1, or from it to a user in phase 2",
        )
    else:
        _require(
            stream.user is not None and phases in ([[1, 2]] if relayed else [[1], [2]]),
            "a direct stream has a user and one hop, and a relayed stream one hop in each phase",
        )
    for hop in stream.hops:
        send = s.relay_antennas if relayed and hop.phase == 2 else s.bs_antennas
        receive = s.relay_antennas if relayed and hop.phase == 1 else s.user_antennas
        for vector, length in ((hop.precoder, send), (hop.combiner, receive)):
            _require(
                np.shape(vector) == (length,) and abs(np.linalg.norm(vector) - 1) <= UNIT_TOLERANCE,
                "precoders and combiners must be unit vectors with one entry for each antenna",
            )
        _require(hop.power_w >= 0, "a power is negative or NaN")


def _with_split(s: Scenario, result: Result) -> Scenario:
    if s.phase_split == "best":
        _require(0 < result.phase_split < 1, "its phase_split is no share of time")
        return s.model_copy(update={"phase_split": result.phase_split})
    _require(
        result.phase_split == s.phase_split,
        f"it has phase_split = {result.phase_split}, but the scenario has {s.phase_split}",
    )
    return s


def _check_bound(s: Scenario, score: Score, result: Result) -> None:
    """A bound on a weighted objective holds only for the weights that it was made with."""
    if result.objective is None or result.bound is None:
        return
    value = objective_value(s, score._replace(weighted_se=result.weighted_se), result.objective)
    excess = result.bound - value if is_lower_bound(result.objective) else value - result.bound
    scale = score.se if result.objective == "max-min" else value
    _require(
        excess <= RATE_TOLERANCE * scale,
        f"it reaches {value:.10g}, which beats its own bound {result.bound:.10g}",
    )


def verify(scenario: Scenario, channels: Channels, result: Result) -> Verification:
    """Recompute every SINR from the raw channels, with all interference, and every budget.

    Raises a `RelayoptError` if a rate is off by more than 1e-6 of the SE, a power by more than 1e-6
    of itself, or a budget is exceeded by more than 1e-9 of itself. The rates allow for
    `max_stream_se`, the split of time, and what each relay receives.

    Parameters
    ----------
    scenario, channels
        What was solved.
    result : Result
        Only its streams are trusted.

    Returns
    -------
    Verification
        With ``se``, ``ese``, ``budget_use``, and ``sinr`` for each stream at its weaker
        hop.
    """
    check_fit(scenario, channels)
    require_type("result", result, Result)
    scenario = _with_split(scenario, result)
    streams = result.streams
    for stream in streams:
        _check_stream(scenario, stream)
    try:
        (score, rates, _), sinr = measured(scenario, channels, streams)
    except PluginError as error:
        raise RelayoptError(f"the result fails verification: {error}") from None
    if (demands := demands_of(scenario)) and result.status != Status.INFEASIBLE:
        met = share_met(score.user_rates, demands)
        _require(met >= 1 - RATE_TOLERANCE, f"it meets only {met:.6g} of a demand, and hides that")
    se, ese = score.se, score.ese
    watts, mbps = sent_w(scenario, score.budget_use * scenario.budgets_w), throughput_mbps
    for name, found, reported, scale in (
        ("SE", se, result.se, se),
        ("ESE", ese, result.ese, ese),
        ("stream rates", rates, [stream.rate for stream in streams], rates.sum()),
        ("user rates", score.user_rates, result.user_rates, se),
        ("power dissipated", score.power_w, result.power_w, score.power_w),
        ("power sent", watts, result.sent_w, watts),
        ("throughput", mbps(scenario, se), result.throughput_mbps, mbps(scenario, se)),
        ("Mbit/J", mbps(scenario, ese), result.mbit_per_joule, mbps(scenario, ese)),
        ("awake antennas", awake_antennas_of(scenario, streams), result.awake_antennas, 0),
    ):
        if np.shape(found) != np.shape(reported) or not np.allclose(
            found, reported, rtol=0, atol=RATE_TOLERANCE * scale
        ):
            _require(False, f"it reports the {name} {reported}, but the channels give {found}")
    _check_bound(scenario, score, result)
    return Verification(se, ese, sinr, score.budget_use)
