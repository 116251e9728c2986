"""A schedule in physical terms: precoders, combiners and powers, and the SINR that they give."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from relayopt.cell.channels import Channels, Complex, Real, neighbours_of
from relayopt.cell.neighbours import Whiteners, neighbour_load
from relayopt.cell.scenario import Scenario
from relayopt.schedule.service import fixed_power_w
from relayopt.support.errors import PluginError

BUDGET_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Hop:
    """One transmission. Its amplitude gain is `combiner @ H @ precoder`, with unit vectors."""

    phase: int
    power_w: float
    precoder: Complex
    combiner: Complex


@dataclass(frozen=True, eq=False)
class Stream:
    """Data for one user on one block: one hop from the BS, or two through `relay`."""

    block: int
    user: int
    relay: int | None
    rate: float
    hops: tuple[Hop, ...]


def rate_at(snr: float | Real) -> Real:
    return np.log1p(snr) / (2 * np.log(2))


def budget_of(stream: Stream, hop: Hop) -> int:
    """The hop's place in `Scenario.budgets_w`."""
    if hop.phase == 1:
        return 0
    return 1 if stream.relay is None else 2 + stream.relay


def stream_sinr(scenario: Scenario, channels: Channels, streams: Sequence[Stream]) -> Real:
    """Each stream's SINR at its weaker hop, from the raw channels, with all interference."""
    on_air = defaultdict(list)
    for number, stream in enumerate(streams):
        for hop in stream.hops:
            on_air[stream.block, hop.phase].append((number, stream, hop))
    sinr, load = np.full(len(streams), np.inf), neighbour_load(scenario)
    for (block, phase), hops in on_air.items():
        for number, stream, hop in hops:
            signal, disturbance = 0.0, scenario.noise_w
            if load:
                at_relay = phase == 1 and stream.relay is not None
                links = neighbours_of(channels)[at_relay][
                    block, stream.relay if at_relay else stream.user
                ]
                disturbance *= 1 + load * np.sum(np.abs(hop.combiner @ links) ** 2)
            for _, source, sent in hops:
                if phase == 1 and stream.relay is not None:
                    link = channels.bs_relay[block, stream.relay]
                elif phase == 2 and source.relay is not None:
                    link = channels.relay_ue[block, source.relay, stream.user]
                else:
                    link = channels.bs_ue[block, stream.user]
                received = sent.power_w * abs(hop.combiner @ link @ sent.precoder) ** 2
                if sent is hop:
                    signal = received
                else:
                    disturbance += received
            sinr[number] = min(sinr[number], signal / disturbance)
    return sinr


def unwhitened(build: Callable[[], Sequence[Stream]], by: Whiteners) -> tuple[Stream, ...]:
    """Streams that were planned on whitened channels, with combiners for the true ones."""

    def true_hop(stream: Stream, hop: Hop) -> Hop:
        at_relay = hop.phase == 1 and stream.relay is not None
        row = hop.combiner @ by[at_relay][stream.block, stream.relay if at_relay else stream.user]
        return replace(hop, combiner=row / np.linalg.norm(row))

    return tuple(replace(x, hops=tuple(true_hop(x, hop) for hop in x.hops)) for x in build())


def gap_of(scenario: Scenario) -> float:
    return 10 ** (scenario.snr_gap_db / 10)


def achieved_rates(scenario: Scenario, sinr: Real) -> Real:
    return rate_at(sinr / gap_of(scenario))


def rates_by_user(scenario: Scenario, streams: Sequence[Stream], rates: Real) -> Real:
    totals = np.zeros(scenario.users)
    np.add.at(totals, np.array([stream.user for stream in streams], dtype=int), rates)
    return totals


def checked_spend(scenario: Scenario, streams: Sequence[Stream]) -> Real:
    """The watts sent on each budget. Raises a PluginError if one is exceeded."""
    spent_w = np.zeros(scenario.relays + 2)
    for stream in streams:
        for hop in stream.hops:
            spent_w[budget_of(stream, hop)] += hop.power_w
    return within_budgets(scenario, spent_w)


def within_budgets(scenario: Scenario, spent_w: Real) -> Real:
    for budget, (spent, limit) in enumerate(zip(spent_w, scenario.budgets_w, strict=True)):
        if not spent <= limit * (1 + BUDGET_TOLERANCE):
            owner = f"relay {budget - 2}" if budget >= 2 else f"the BS in phase {budget + 1}"
            raise PluginError(
                f"no budget may be exceeded, but {owner} spends {spent:.10g} W of {limit:.10g} W"
            )
    return spent_w


def dissipated_w(scenario: Scenario, spent_w: Real, asleep: Sequence[int] = ()) -> float:
    return float(fixed_power_w(scenario, asleep) + spent_w @ scenario.amplifier_factors / 2)
