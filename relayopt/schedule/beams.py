"""Streams as the flat arrays that the core takes, and the way to and from their other forms."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relayopt.cell.channels import Complex, Real
from relayopt.cell.scenario import Scenario
from relayopt.schedule.energy import RELAYED
from relayopt.schedule.precoders import Precoders, Relayed
from relayopt.schedule.scoring import NO_USER, is_pooled, spent_by_budget
from relayopt.schedule.streams import Hop, Stream, flat_arrays


class Beams(NamedTuple):
    """Streams in order of block, kind and user. Vectors are padded with zeros to the longest."""

    streams: NDArray[np.intc]
    """(streams, 3): block, user and kind, as `scoring` describes them."""
    x: Complex
    """(streams, 2 phases, antennas): conjugated precoders, in square roots of watts."""
    combiners: Complex
    """(streams, 2 phases, antennas); zero where the MMSE one is wanted."""

    @staticmethod
    def widths(s: Scenario) -> tuple[int, int]:
        """Of `x` and of `combiners`."""
        relay = s.relay_antennas if s.relays else 1
        return max(s.bs_antennas, relay), max(s.user_antennas, relay)

    @classmethod
    def blank(cls, s: Scenario, streams: ArrayLike) -> Beams:
        listed = np.array(streams, np.intc, order="C").reshape(-1, 3)
        return cls(listed, *(np.zeros((len(listed), 2, n), complex) for n in cls.widths(s)))

    @classmethod
    def joined(cls, parts: Sequence[Beams]) -> Beams:
        whole = cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))
        return whole.take(np.lexsort(whole.streams.T[[1, 2, 0]]))

    def take(self, rows: Any) -> Beams:
        return Beams(self.streams[rows], self.x[rows], self.combiners[rows])

    def on(self, route: HopRoute) -> Beams:
        return self.take(route.holds(self.streams))

    @property
    def power_w(self) -> Real:
        """(streams, 2 phases)."""
        return np.sum(self.x.real**2 + self.x.imag**2, axis=2)

    def spent_w(self, s: Scenario) -> Real:
        return spent_by_budget(s, self.streams[:, 2], self.power_w)

    def scaled(self, s: Scenario, factors: Real | float) -> Beams:
        """With the power on each budget multiplied by that budget's factor, or all by one."""
        if isinstance(factors, float):
            return Beams(self.streams, self.x * math.sqrt(factors), self.combiners)
        roots = np.sqrt(factors)
        x = self.x.copy()
        x[:, 0] *= roots[0]
        x[:, 1] *= roots[self.streams[:, 2], None]
        return self._replace(x=x)

    def awake_antennas(self, s: Scenario) -> int:
        """As `streams.awake_antennas_of`."""
        if s.bs_antenna_sleep_power_w is None:
            return s.bs_antennas
        later = self.x[self.streams[:, 2] < RELAYED, 1]
        return int(np.count_nonzero(self.x[:, 0].any(axis=0) | later.any(axis=0)))

    def unpaired(self) -> Beams:
        """Each stream through a relay as one into the relay and one out of it."""
        relayed = self.streams[:, 2] >= RELAYED
        feeds, others = self.take(relayed), self.take(np.arange(len(relayed)))
        feeds.streams[:, 1], feeds.x[:, 1], feeds.combiners[:, 1] = NO_USER, 0, 0
        others.x[relayed, 0], others.combiners[relayed, 0] = 0, 0
        return Beams.joined([feeds, others])


class HopRoute(NamedTuple):
    """A kind of single hop, for which `Precoders` has an array of precoders and of combiners."""

    precoders: str
    combiners: str
    phase: int
    """Counted from 0."""
    axes: tuple[str, ...]
    """The scenario fields that give the arrays' leading axes."""
    transmit_antennas: str
    receive_antennas: str

    def listed(self, index: Sequence[NDArray[np.intp]]) -> NDArray[np.intp]:
        """Rows of `Beams.streams` for these places along the leading axes."""
        places = dict(zip(self.axes, index, strict=True))
        streams = np.empty((len(index[0]), 3), np.intp)
        streams[:, 0], streams[:, 1] = places["blocks"], places.get("users", NO_USER)
        streams[:, 2] = RELAYED + places["relays"] if "relays" in places else self.phase
        return streams

    def holds(self, streams: NDArray[np.intc]) -> NDArray[np.bool_]:
        _, user, kind = streams.T
        if "relays" not in self.axes:
            return kind == self.phase
        return (kind >= RELAYED) & ((user != NO_USER) == ("users" in self.axes))


FIRST = HopRoute("direct", "combiners", 0, ("blocks", "users"), "bs_antennas", "user_antennas")
SECOND = FIRST._replace(precoders="second", combiners="second_combiners", phase=1)
TO_RELAYS = HopRoute(
    "to_relays", "to_relay_combiners", 0, ("blocks", "relays"), "bs_antennas", "relay_antennas"
)
FROM_RELAYS = HopRoute(
    "from_relays",
    "from_relay_combiners",
    1,
    ("blocks", "relays", "users"),
    "relay_antennas",
    "user_antennas",
)


_COLUMNS = {"blocks": 0, "users": 1, "relays": 2}
"""Where `Beams.streams` has the place along each axis."""


def _ranks(keys: NDArray[Any]) -> NDArray[np.intp]:
    """Each key's number among those that equal it."""
    if (keys[1:] > keys[:-1]).all():
        return np.zeros(len(keys), np.intp)
    order = np.argsort(keys, kind="stable")
    ranks = np.empty(len(keys), np.intp)
    ranks[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return ranks


def columns_of(block: NDArray[Any], user: NDArray[Any], users: int) -> NDArray[np.intp]:
    """Each stream's number among those of its block and user."""
    return _ranks(block.astype(np.int64) * users + user)


def route_arrays(s: Scenario, part: Beams, route: HopRoute) -> tuple[Complex, Complex]:
    """The precoders and the combiners of streams on one route, in the shapes of `Precoders`."""
    index: list[Any] = [part.streams[:, _COLUMNS[axis]] for axis in route.axes]
    if "relays" in route.axes:
        index[1] = index[1] - RELAYED
    sizes = [getattr(s, axis) for axis in route.axes]
    column = _ranks(np.ravel_multi_index(index, sizes))
    depth = column.max(initial=0) + 1
    transmit, receive = getattr(s, route.transmit_antennas), getattr(s, route.receive_antennas)
    precoders = np.zeros((*sizes, transmit, depth), complex)
    combiners = np.zeros((*sizes, depth, receive), complex)
    precoders.swapaxes(-1, -2)[*index, column] = part.x[:, route.phase, :transmit].conj()
    combiners[*index, column] = part.combiners[:, route.phase, :receive]
    return precoders, combiners


def _paired(s: Scenario, beams: Beams, with_combiners: bool) -> tuple[Relayed, ...]:
    part, relayed = beams.take(beams.streams[:, 2] >= RELAYED), []
    for (block, user, kind), x, rows in zip(part.streams.tolist(), *part[1:], strict=True):
        vectors = [x[0, : s.bs_antennas].conj(), x[1, : s.relay_antennas].conj()]
        if with_combiners:
            vectors += [rows[0, : s.relay_antennas], rows[1, : s.user_antennas]]
        relayed.append(Relayed(block, user, kind - RELAYED, *vectors))
    return tuple(relayed)


def precoders_of(
    s: Scenario, beams: Beams, with_combiners: bool = False, **extras: Any
) -> Precoders:
    """By default without combiners, which asks for the MMSE ones."""
    arrays = {route: route_arrays(s, beams.on(route), route) for route in (FIRST, SECOND)}
    if with_combiners and all(map(np.array_equal, arrays[FIRST], arrays[SECOND])):
        del arrays[SECOND]
    if not is_pooled(s):
        extras["relayed"] = _paired(s, beams, with_combiners)
    elif s.relays:
        arrays |= {
            route: route_arrays(s, beams.on(route), route) for route in (TO_RELAYS, FROM_RELAYS)
        }
    for route, (precoders, combiners) in arrays.items():
        extras[route.precoders] = precoders
        extras[route.combiners] = combiners if with_combiners else None
    return Precoders(**extras)


def beams_of_streams(s: Scenario, streams: Sequence[Stream], with_combiners: bool = False) -> Beams:
    user, kind, _ = flat_arrays(streams)
    beams = Beams.blank(s, np.stack([[stream.block for stream in streams], user, kind], axis=1))
    for number, stream in enumerate(streams):
        for hop in stream.hops:
            row = hop.precoder.conj() * math.sqrt(hop.power_w)
            beams.x[number, hop.phase - 1, : len(row)] = row
            if with_combiners:
                beams.combiners[number, hop.phase - 1, : len(hop.combiner)] = hop.combiner
    return Beams.joined([beams])


def precoders_of_streams(s: Scenario, streams: Sequence[Stream]) -> Precoders:
    """A result's streams in the form that a method returns."""
    beams = beams_of_streams(s, streams, with_combiners=True)
    return precoders_of(s, beams, with_combiners=True, raw_combiners=True)


def streams_of(s: Scenario, units: Beams, power_w: Real, rates: Real) -> tuple[Stream, ...]:
    """From beams whose vectors have been made units."""
    streams = []
    for number, (block, user, kind) in enumerate(units.streams.tolist()):
        routes = [SECOND if kind else FIRST]
        if kind >= RELAYED:
            routes = [TO_RELAYS, FROM_RELAYS]
            if is_pooled(s):
                routes = [TO_RELAYS if user == NO_USER else FROM_RELAYS]
        hops = tuple(
            Hop(
                route.phase + 1,
                float(power_w[number, route.phase]),
                units.x[number, route.phase, : getattr(s, route.transmit_antennas)].conj(),
                units.combiners[number, route.phase, : getattr(s, route.receive_antennas)],
            )
            for route in routes
        )
        relay = kind - RELAYED if kind >= RELAYED else None
        served = None if user == NO_USER else user
        streams.append(Stream(block, served, relay, float(rates[number]), hops))
    return tuple(streams)
