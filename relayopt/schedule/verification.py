"""Checks a result against the raw channels, using nothing but its streams."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from relayopt.cell.channels import Channels, Real
from relayopt.cell.sample import check_fit
from relayopt.cell.scenario import Scenario
from relayopt.schedule.result import Result, Status
from relayopt.schedule.service import demands_of, share_met, sleepers
from relayopt.schedule.streams import (
    Stream,
    achieved_rates,
    budget_of,
    checked_spend,
    dissipated_w,
    rates_by_user,
    stream_sinr,
)
from relayopt.support.errors import PluginError, RelayoptError, require_type

RATE_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Verification:
    """What the streams achieve on the raw channels."""

    se: float
    ese: float
    sinr: Real
    """For each of `result.streams`, at its weaker hop."""
    budget_use: Real


def _require(holds: object, problem: str) -> None:
    if not holds:
        raise RelayoptError(f"the result fails verification: {problem}")


def _check_stream(s: Scenario, stream: Stream) -> None:
    _require(
        0 <= stream.block < s.blocks
        and 0 <= stream.user < s.users
        and (stream.relay is None or 0 <= stream.relay < s.relays),
        "a stream's block, user or relay is not in this scenario",
    )
    relayed = stream.relay is not None
    _require(
        [hop.phase for hop in stream.hops] in ([[1, 2]] if relayed else [[1], [2]]),
        "a direct stream has one hop, and a relayed stream one in each phase",
    )
    for hop in stream.hops:
        send = s.relay_antennas if relayed and hop.phase == 2 else s.bs_antennas
        receive = s.relay_antennas if relayed and hop.phase == 1 else s.user_antennas
        for vector, length in ((hop.precoder, send), (hop.combiner, receive)):
            _require(
                np.shape(vector) == (length,) and abs(np.linalg.norm(vector) - 1) <= 1e-9,
                "precoders and combiners must be unit vectors with one entry for each antenna",
            )
        _require(hop.power_w >= 0, "a power is negative or NaN")


def verify(scenario: Scenario, channels: Channels, result: Result) -> Verification:
    """Recompute every SINR from the raw channels, with all interference, and every budget.

    Raises a `RelayoptError` if a rate is off by more than 1e-6 of the SE, or a budget is exceeded
    by more than 1e-9 of itself.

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
    streams = result.streams
    for stream in streams:
        _check_stream(scenario, stream)
    try:
        spent_w = checked_spend(scenario, streams)
    except PluginError as error:
        raise RelayoptError(f"the result fails verification: {error}") from None
    sinr = stream_sinr(scenario, channels, streams)
    rates = achieved_rates(scenario, sinr)
    se = float(rates.sum())
    asleep = sleepers(scenario, [budget_of(stream, stream.hops[-1]) for stream in streams])
    ese = se / dissipated_w(scenario, spent_w, asleep)
    if (demands := demands_of(scenario)) and result.status != Status.INFEASIBLE:
        met = share_met(rates_by_user(scenario, streams, rates), demands)
        _require(met >= 1 - RATE_TOLERANCE, f"it meets only {met:.6g} of a demand, and hides that")
    for name, found, reported, scale in (
        ("SE", se, result.se, se),
        ("ESE", ese, result.ese, ese),
        ("stream rates", rates, [stream.rate for stream in streams], se),
        ("user rates", rates_by_user(scenario, streams, rates), result.user_rates, se),
    ):
        if np.shape(found) != np.shape(reported) or not np.allclose(
            found, reported, rtol=0, atol=RATE_TOLERANCE * scale
        ):
            _require(False, f"it reports the {name} {reported}, but the channels give {found}")
    return Verification(se, ese, sinr, spent_w / scenario.budgets_w)
