"""A schedule in physical terms: precoders, combiners and powers, and the SINR that they give."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from relayopt.cell.channels import Channels, Complex, Real, neighbours_of
from relayopt.cell.neighbours import Whiteners, neighbour_load
from relayopt.cell.scenario import Scenario
from relayopt.schedule.energy import BUDGET_TOLERANCE as BUDGET_TOLERANCE
from relayopt.schedule.energy import RELAYED
from relayopt.schedule.energy import dissipated_w as dissipated_w
from relayopt.schedule.energy import within_budgets as within_budgets
from relayopt.schedule.scoring import (
    NO_USER,
    Indices,
    Scored,
    rates_of_users,
    score_streams,
    spent_by_budget,
)
from relayopt.schedule.scoring import achieved_rates as achieved_rates
from relayopt.schedule.scoring import gap_of as gap_of
from relayopt.schedule.scoring import rate_at as rate_at
from relayopt.support.records import with_field_help

PAIRWISE_HOPS = 256
"""Up to this many hops in a block and phase, the gains between all pairs are quick to list."""


@with_field_help
@dataclass(frozen=True, eq=False)
class Hop:
    """One transmission. Its amplitude gain is `combiner @ H @ precoder`, with unit vectors."""

    phase: int
    """1 or 2."""
    power_w: float
    """What the transmitter sends while the phase lasts, in watts."""
    precoder: Complex
    """A unit vector, (transmit antennas,)."""
    combiner: Complex
    """A unit vector, (receive antennas,)."""


@with_field_help
@dataclass(frozen=True, eq=False)
class Stream:
    """Data on one block: one hop from the BS to a user, or two through `relay`.

    With pooled forwarding every stream has one hop, which may also go to a relay or come from one.
    """

    block: int
    """Its block's number."""
    user: int | None
    """Who gets the data; None for a stream that feeds a relay that pools."""
    relay: int | None
    """The relay that it goes through, to or from; None if it is direct."""
    rate: float
    """In bit/s/Hz. From a relay that pools, it is what the relay has the data for."""
    hops: tuple[Hop, ...]
    """Its transmissions, in order of phase."""


def budget_of(stream: Stream, hop: Hop) -> int:
    """The hop's place in `Scenario.budgets_w`."""
    if hop.phase == 1:
        return 0
    return 1 if stream.relay is None else RELAYED + stream.relay


def kind_of(stream: Stream) -> int:
    return stream.hops[0].phase - 1 if stream.relay is None else RELAYED + stream.relay


def flat_arrays(streams: Sequence[Stream]) -> tuple[Indices, Indices, Real]:
    """Users, kinds and powers, as `scoring` takes them."""
    user = np.array([NO_USER if x.user is None else x.user for x in streams], dtype=int)
    power_w = np.zeros((len(streams), 2))
    for number, stream in enumerate(streams):
        for hop in stream.hops:
            power_w[number, hop.phase - 1] = hop.power_w
    return user, np.array([kind_of(stream) for stream in streams], dtype=int), power_w


def _ends_at_relay(stream: Stream, hop: Hop) -> bool:
    return hop.phase == 1 and stream.relay is not None


def _link(channels: Channels, stream: Stream, hop: Hop, budget: int) -> Complex:
    """The channel to the hop's receiver from the transmitter that draws on `budget`."""
    if _ends_at_relay(stream, hop):
        return channels.bs_relay[stream.block, stream.relay]
    if budget >= RELAYED:
        return channels.relay_ue[stream.block, budget - RELAYED, stream.user]
    return channels.bs_ue[stream.block, stream.user]


def _signal_and_interference(rows: Complex, beams: Complex, own: Indices) -> tuple[Real, Real]:
    """What each row `combiner @ H` hears of one transmitter's beams. Beam j is for row own[j].

    With many beams, all that a row hears comes from their triangular factor, in linear time. Taking
    the signal from that would lose digits where it is most of the total, but that holds for at most
    twice as many rows as the transmitter has antennas, and those are summed beam by beam.
    """
    signal = np.zeros(len(rows))
    signal[own] = np.abs(np.sum(rows[own] * beams, axis=1)) ** 2
    interference, summed = np.zeros(len(rows)), np.arange(len(rows))
    if len(beams) > PAIRWISE_HOPS:
        factor = np.asarray(np.linalg.qr(beams, mode="r"))
        total = np.sum(np.abs(rows @ factor.T) ** 2, axis=1)
        interference, summed = total - signal, np.flatnonzero(2 * signal > total)
    powers = np.abs(rows[summed] @ beams.T) ** 2
    interference[summed] = np.sum(powers, axis=1, where=summed[:, None] != own)
    return signal, interference


def _noise_w(scenario: Scenario, channels: Channels, stream: Stream, hop: Hop) -> float:
    """With what neighbouring cells send."""
    at_relay = _ends_at_relay(stream, hop)
    links = neighbours_of(channels)[at_relay][
        stream.block, stream.relay if at_relay else stream.user
    ]
    gain = np.sum(np.abs(hop.combiner @ links) ** 2)
    return scenario.noise_w * (1 + neighbour_load(scenario) * gain)


def stream_sinr(scenario: Scenario, channels: Channels, streams: Sequence[Stream]) -> Real:
    """Each stream's SINR at its weaker hop, from the raw channels, with all interference."""
    together = defaultdict(list)
    for number, stream in enumerate(streams):
        for hop in stream.hops:
            together[stream.block, hop.phase].append((number, stream, hop))
    sinr = np.full(len(streams), np.inf)
    for members in together.values():
        numbers, hops = [x[0] for x in members], [x[1:] for x in members]
        budgets = np.array([budget_of(*pair) for pair in hops])
        signal, noise = np.zeros(len(hops)), np.full(len(hops), scenario.noise_w)
        if neighbour_load(scenario):
            noise = np.array([_noise_w(scenario, channels, *pair) for pair in hops])
        for budget in set(budgets.tolist()):
            own = np.flatnonzero(budgets == budget)
            rows = [hop.combiner @ _link(channels, stream, hop, budget) for stream, hop in hops]
            beams = [hops[j][1].precoder * math.sqrt(hops[j][1].power_w) for j in own]
            heard, interference = _signal_and_interference(np.array(rows), np.array(beams), own)
            signal += heard
            noise += interference
        sinr[numbers] = np.minimum(sinr[numbers], signal / noise)
    return sinr


def awake_antennas_of(scenario: Scenario, streams: Sequence[Stream]) -> int:
    """The BS antennas that are not muted. One is muted if it may be, and sends nothing."""
    if scenario.bs_antenna_sleep_power_w is None:
        return scenario.bs_antennas
    sending = np.zeros(scenario.bs_antennas, bool)
    for stream in streams:
        for hop in stream.hops:
            if hop.power_w and budget_of(stream, hop) < RELAYED:
                sending |= hop.precoder != 0
    return int(sending.sum())


def measured(
    scenario: Scenario, channels: Channels, streams: Sequence[Stream]
) -> tuple[Scored, Real]:
    """What streams achieve on the raw channels, and their SINRs. Their own rates play no part."""
    user, kind, power_w = flat_arrays(streams)
    within_budgets(scenario, spent_by_budget(scenario, kind, power_w))
    sinr, awake = stream_sinr(scenario, channels, streams), awake_antennas_of(scenario, streams)
    return score_streams(scenario, user, kind, sinr, power_w, awake), sinr


def relay_flows(relays: int, streams: Sequence[Stream]) -> tuple[Real, Real]:
    """What each relay receives, and what it delivers."""
    flows = np.zeros((2, relays))
    for stream in streams:
        if stream.relay is not None:
            for hop in stream.hops:
                flows[hop.phase - 1, stream.relay] += stream.rate
    return flows[0], flows[1]


def unwhitened(build: Callable[[], Sequence[Stream]], by: Whiteners) -> tuple[Stream, ...]:
    """Streams that were planned on whitened channels, with combiners for the true ones."""

    def true_hop(stream: Stream, hop: Hop) -> Hop:
        at_relay = _ends_at_relay(stream, hop)
        row = hop.combiner @ by[at_relay][stream.block, stream.relay if at_relay else stream.user]
        return replace(hop, combiner=row / np.linalg.norm(row))

    return tuple(replace(x, hops=tuple(true_hop(x, hop) for hop in x.hops)) for x in build())


def padded(build: Callable[[], Sequence[Stream]], bs_antennas: int) -> tuple[Stream, ...]:
    """Streams that were planned on the first antennas of the BS, with zeros on the others."""

    def wide_hop(stream: Stream, hop: Hop) -> Hop:
        if budget_of(stream, hop) >= RELAYED:
            return hop
        return replace(hop, precoder=np.pad(hop.precoder, (0, bs_antennas - len(hop.precoder))))

    return tuple(replace(x, hops=tuple(wide_hop(x, hop) for hop in x.hops)) for x in build())


def rates_by_user(scenario: Scenario, streams: Sequence[Stream], rates: Real) -> Real:
    return rates_of_users(scenario, flat_arrays(streams)[0], rates)


def checked_spend(scenario: Scenario, streams: Sequence[Stream]) -> Real:
    """The watts sent on each budget. Raises a PluginError if one is exceeded."""
    return within_budgets(scenario, spent_by_budget(scenario, *flat_arrays(streams)[1:]))
