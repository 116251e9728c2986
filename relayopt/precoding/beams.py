"""Streams as the flat arrays that the core takes, checked on their way from a method."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relayopt.cell.channels import Complex, Real
from relayopt.cell.scenario import Scenario
from relayopt.precoding.precoders import Precoders, Relayed
from relayopt.schedule.streams import Hop, Stream, budget_of
from relayopt.support.errors import PluginError

RELAYED = 2
"""A stream's kind is 0 or 1 for a direct one in that phase, and 2 + m through relay m."""


class Beams(NamedTuple):
    """In order of block, then kind. Vectors are padded with zeros to the longest."""

    streams: NDArray[np.intc]
    """(streams, 3): block, user and kind."""
    x: Complex
    """(streams, 2 phases, antennas): conjugated precoders, in square roots of watts."""
    combiners: Complex

    @classmethod
    def blank(cls, s: Scenario, streams: ArrayLike) -> Beams:
        listed = np.array(streams, np.intc, order="C").reshape(-1, 3)
        relay = s.relay_antennas if s.relays else 1
        widths = (max(s.bs_antennas, relay), max(s.user_antennas, relay))
        return cls(listed, *(np.zeros((len(listed), 2, width), complex) for width in widths))

    @classmethod
    def joined(cls, parts: Sequence[Beams]) -> Beams:
        whole = cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))
        return whole.take(np.lexsort(whole.streams.T[[1, 2, 0]]))

    def take(self, rows: Any) -> Beams:
        return Beams(*(array[rows] for array in self))

    @property
    def power_w(self) -> Real:
        return np.sum(self.x.real**2 + self.x.imag**2, axis=2)

    def spent_w(self, s: Scenario) -> Real:
        first, second = self.power_w.T
        spent_w = np.bincount(self.streams[:, 2], second, s.relays + 2).astype(float)
        spent_w[0] = first.sum()
        return spent_w


def _numbers(name: str, value: Any, shape: tuple[int | None, ...], axes: str) -> Complex:
    """The axis of streams, None in `shape`, may be missing."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError):
        array = np.empty(0, object)
    if array.dtype.kind not in "iufc" or np.ma.is_masked(value):
        raise PluginError(f"{name} must be a rectangular array of numbers")
    given = array.shape
    if None in shape and array.ndim == len(shape) - 1:
        array = np.expand_dims(array, shape.index(None))
    if array.ndim != len(shape) or any(
        wanted not in (None, length) for wanted, length in zip(shape, array.shape, strict=True)
    ):
        wanted = ", ".join("any" if length is None else str(length) for length in shape)
        raise PluginError(f"{name} must have the shape ({axes}) = ({wanted}), not {given}")
    if not np.all(np.abs(array) < 1e100):
        raise PluginError(f"{name} must be finite, but holds NaN, infinity or an absurd value")
    return array.astype(complex, copy=False)


def direct_array(s: Scenario, name: str, value: Any) -> Complex:
    shape = (s.blocks, s.users, s.bs_antennas, None)
    return _numbers(name, value, shape, "blocks, users, BS antennas, streams")


def _direct(s: Scenario, phase: int, names: tuple[str, str], given: Precoders) -> Beams:
    value, combiners = (getattr(given, name) for name in names)
    if value is None:
        if combiners is not None:
            raise PluginError(f"{names[1]} need precoders in {names[0]}")
        return Beams.blank(s, [])
    precoders = direct_array(s, names[0], value)
    block, user, column = np.nonzero(np.any(precoders, axis=2))
    beams = Beams.blank(s, np.stack([block, user, np.full_like(block, phase)], axis=1))
    beams.x[:, phase, : s.bs_antennas] = precoders[block, user, :, column].conj()
    if combiners is not None:
        shape = (s.blocks, s.users, None, s.user_antennas)
        rows = _numbers(names[1], combiners, shape, "blocks, users, streams, user antennas")
        if rows.shape[2] != precoders.shape[3]:
            raise PluginError(f"{names[1]} must have a row for each stream of {names[0]}")
        beams.combiners[:, phase, : s.user_antennas] = rows[block, user, column]
    return beams


def _relayed(s: Scenario, given: Any) -> Beams:
    streams = list(given) if isinstance(given, Iterable) else [given]
    beams = Beams.blank(s, np.zeros((len(streams), 3)))
    for number, stream in enumerate(streams):
        if not isinstance(stream, Relayed):
            raise PluginError(f"relayed must hold Relayed streams, not {type(stream).__name__}")
        for column, name in enumerate(("block", "user", "relay")):
            index, count = getattr(stream, name), getattr(s, f"{name}s")
            if not (isinstance(index, int | np.integer) and 0 <= index < count):
                raise PluginError(f"a relayed stream has {name} {index!r}, but {name}s = {count}")
            beams.streams[number, column] = index + RELAYED * (name == "relay")
        for name, target, field_name in (
            ("first", beams.x[number, 0], "bs_antennas"),
            ("second", beams.x[number, 1], "relay_antennas"),
            ("first_combiner", beams.combiners[number, 0], "relay_antennas"),
            ("second_combiner", beams.combiners[number, 1], "user_antennas"),
        ):
            value, length = getattr(stream, name), getattr(s, field_name)
            if value is not None or "combiner" not in name:
                target[:length] = _numbers(
                    f"a relayed stream's {name}", value, (length,), field_name
                )
    np.conjugate(beams.x, out=beams.x)
    return beams


def beams_of(s: Scenario, given: object) -> Beams:
    """The streams that get power. A PluginError names a broken rule."""
    if not isinstance(given, Precoders):
        raise PluginError(f"expected relayopt.plugin.Precoders, not {type(given).__name__}")
    first, second = ("direct", "combiners"), ("second", "second_combiners")
    if given.second is None and given.second_combiners is None:
        second = first
    parts = _direct(s, 0, first, given), _direct(s, 1, second, given), _relayed(s, given.relayed)
    beams = Beams.joined(parts)
    return beams.take(np.any(beams.power_w > 0, axis=1))


def columns_of(block: NDArray[Any], user: NDArray[Any], users: int) -> NDArray[np.intp]:
    """Each stream's number among those of its block and user."""
    keys = block.astype(np.int64) * users + user
    order = np.argsort(keys, kind="stable")
    columns = np.empty(len(keys), np.intp)
    columns[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return columns


def precoders_of(s: Scenario, beams: Beams, **extras: Any) -> Precoders:
    """With MMSE combiners."""
    phases = []
    for phase in (0, 1):
        part = beams.take(beams.streams[:, 2] == phase)
        block, user, _ = part.streams.T
        column = columns_of(block, user, s.users)
        array = np.zeros((s.blocks, s.users, s.bs_antennas, column.max(initial=0) + 1), complex)
        array[block, user, :, column] = part.x[:, phase, : s.bs_antennas].conj()
        phases.append(array)
    part = beams.take(beams.streams[:, 2] >= RELAYED)
    relayed = [
        Relayed(block, user, kind - RELAYED, x[0, : s.bs_antennas], x[1, : s.relay_antennas])
        for (block, user, kind), x in zip(part.streams.tolist(), part.x.conj(), strict=True)
    ]
    return Precoders(phases[0], phases[1], relayed=relayed, **extras)


def beams_of_streams(s: Scenario, streams: Sequence[Stream]) -> Beams:
    listed = [(x.block, x.user, budget_of(x, x.hops[-1])) for x in streams]
    beams = Beams.blank(s, listed)
    for number, stream in enumerate(streams):
        for hop in stream.hops:
            row = hop.precoder.conj() * math.sqrt(hop.power_w)
            beams.x[number, hop.phase - 1, : len(row)] = row
    return Beams.joined([beams])


def streams_of(s: Scenario, units: Beams, power_w: Real, rates: Real) -> tuple[Stream, ...]:
    """From beams whose vectors have been made units."""
    streams = []
    for number, (block, user, kind) in enumerate(units.streams.tolist()):
        relay = kind - RELAYED if kind >= RELAYED else None
        shapes = {kind: (s.bs_antennas, s.user_antennas)}
        if relay is not None:
            shapes = {0: (s.bs_antennas, s.relay_antennas), 1: (s.relay_antennas, s.user_antennas)}
        hops = tuple(
            Hop(
                phase + 1,
                float(power_w[number, phase]),
                units.x[number, phase, :send].conj(),
                units.combiners[number, phase, :receive],
            )
            for phase, (send, receive) in shapes.items()
        )
        streams.append(Stream(block, user, relay, float(rates[number]), hops))
    return tuple(streams)
