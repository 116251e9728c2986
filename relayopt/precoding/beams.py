"""Checks the `Precoders` that a method returns, and turns them into `Beams`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from relayopt.cell.channels import Complex
from relayopt.cell.scenario import Scenario
from relayopt.schedule.beams import FIRST, FROM_RELAYS, SECOND, TO_RELAYS, HopRoute
from relayopt.schedule.beams import Beams as Beams
from relayopt.schedule.beams import beams_of_streams as beams_of_streams
from relayopt.schedule.beams import columns_of as columns_of
from relayopt.schedule.beams import precoders_of as precoders_of
from relayopt.schedule.beams import streams_of as streams_of
from relayopt.schedule.energy import RELAYED as RELAYED
from relayopt.schedule.precoders import Precoders, Relayed
from relayopt.schedule.scoring import is_pooled
from relayopt.support.arrays import as_array
from relayopt.support.errors import PluginError, warn

LARGEST_ENTRY = 1e100
"""Powers and their sums stay far from overflow below this."""


def checked_numbers(
    name: str, value: Any, shape: tuple[int | None, ...], axes: str, finite: bool = True
) -> Complex:
    """`value` in double precision. The axis of streams, None in `shape`, may be missing."""
    try:
        array = as_array(value)
    except ValueError:
        array = np.empty(0, object)
    if array.dtype.kind not in "iufc" or np.ma.is_masked(value):
        raise PluginError(f"{name} must be a rectangular array of numbers")
    given = array.shape
    if None in shape and array.ndim == len(shape) - 1:
        array = np.expand_dims(array, shape.index(None))
    real_pairs = array.dtype.kind != "c" and given[-1:] == (2,)
    if array.ndim != len(shape) or any(
        wanted not in (None, length) for wanted, length in zip(shape, array.shape, strict=True)
    ):
        wanted = ", ".join("any" if length is None else str(length) for length in shape)
        hint = "; if its last axis is (real, imaginary), make it complex" * real_pairs
        raise PluginError(f"{name} must have the shape ({axes}) = ({wanted}), not {given}{hint}")
    if real_pairs and shape[-1] is None and len(given) == len(shape):
        warn(
            f"{name} is real and its last axis has length 2, which is taken as two streams. If it "
            "is (real, imaginary), return V[..., 0] + 1j * V[..., 1]; if two real streams are "
            "meant, give the array a complex type"
        )
    array = array.astype(complex, copy=False)
    if finite and not np.all(np.abs(array) < LARGEST_ENTRY):
        raise PluginError(f"{name} must be finite, but holds NaN, infinity or an absurd value")
    return array


def _route_array(
    s: Scenario, name: str, value: Any, fields: tuple[str, ...], samples: int | None = None
) -> Complex:
    """`fields` name the axes: each is "streams", or the scenario field that gives its length.

    With `samples` there is a leading axis of that length, and the caller checks that each sample is
    finite, so that a bad one fails alone.
    """
    shape = tuple(None if field == "streams" else getattr(s, field) for field in fields)
    axes = ", ".join(fields).replace("_", " ").replace("bs ", "BS ")
    if samples is None:
        return checked_numbers(name, value, shape, axes)
    return checked_numbers(name, value, (samples, *shape), f"samples, {axes}", finite=False)


def direct_array(s: Scenario, name: str, value: Any, samples: int | None = None) -> Complex:
    return _route_array(s, name, value, (*FIRST.axes, "bs_antennas", "streams"), samples)


def combiner_array(s: Scenario, name: str, value: Any, samples: int | None = None) -> Complex:
    return _route_array(s, name, value, (*FIRST.axes, "streams", "user_antennas"), samples)


def _single_hops(s: Scenario, route: HopRoute, given: Precoders) -> Beams:
    value, combiners = getattr(given, route.precoders), getattr(given, route.combiners)
    if value is None:
        if combiners is not None:
            raise PluginError(f"{route.combiners} need precoders in {route.precoders}")
        return Beams.blank(s, [])
    axes = (*route.axes, route.transmit_antennas, "streams")
    precoders = _route_array(s, route.precoders, value, axes)
    *index, column = np.nonzero(np.any(precoders, axis=-2))
    beams = Beams.blank(s, route.listed(index))
    if len(column):
        vectors = precoders.swapaxes(-1, -2)[*index, column]
        beams.x[:, route.phase, : vectors.shape[1]] = vectors.conj()
    if combiners is not None:
        axes = (*route.axes, "streams", route.receive_antennas)
        rows = _route_array(s, route.combiners, combiners, axes)
        if rows.shape[-2] != precoders.shape[-1]:
            raise PluginError(
                f"{route.combiners} must have a row for each stream of {route.precoders}"
            )
        if len(column):
            beams.combiners[:, route.phase, : rows.shape[-1]] = rows[*index, column]
    return beams


def _index(s: Scenario, stream: Relayed, name: str) -> int:
    given, count = getattr(stream, name), getattr(s, f"{name}s")
    try:
        index = as_array(given)
    except ValueError:
        index = np.empty(0)
    if index.ndim or index.dtype.kind not in "biu" or not 0 <= index < count:
        raise PluginError(f"a relayed stream has {name} {given!r}, but {name}s = {count}")
    return int(index)


def _relayed(s: Scenario, given: Any) -> Beams:
    streams = list(given) if isinstance(given, Iterable) else [given]
    beams = Beams.blank(s, np.zeros((len(streams), 3)))
    for number, stream in enumerate(streams):
        if not isinstance(stream, Relayed):
            raise PluginError(f"relayed must hold Relayed streams, not {type(stream).__name__}")
        block, user, relay = (_index(s, stream, name) for name in ("block", "user", "relay"))
        beams.streams[number] = block, user, RELAYED + relay
        for name, target, field_name in (
            ("first", beams.x[number, 0], "bs_antennas"),
            ("second", beams.x[number, 1], "relay_antennas"),
            ("first_combiner", beams.combiners[number, 0], "relay_antennas"),
            ("second_combiner", beams.combiners[number, 1], "user_antennas"),
        ):
            value, length = getattr(stream, name), getattr(s, field_name)
            if value is not None or "combiner" not in name:
                target[:length] = checked_numbers(
                    f"a relayed stream's {name}", value, (length,), field_name
                )
    np.conjugate(beams.x, out=beams.x)
    return beams


def repeated_in_phase_2(first: Beams) -> Beams:
    """The streams that send in phase 2 what these direct streams send in phase 1."""
    streams = first.streams.copy()
    streams[:, 2] = SECOND.phase
    return Beams(streams, first.x[:, ::-1], first.combiners[:, ::-1])


def beams_of(s: Scenario, given: object) -> Beams:
    """The streams that get power, in new arrays. A PluginError names a broken rule."""
    if not isinstance(given, Precoders):
        raise PluginError(f"expected relayopt.plugin.Precoders, not {type(given).__name__}")
    parts = [_single_hops(s, FIRST, given)]
    if given.second is None and given.second_combiners is None:
        parts.append(repeated_in_phase_2(parts[0]))
    else:
        parts.append(_single_hops(s, SECOND, given))
    if not isinstance(given.relayed, tuple) or given.relayed:
        paired = _relayed(s, given.relayed)
        parts.append(paired.unpaired() if is_pooled(s) else paired)
    for route in (TO_RELAYS, FROM_RELAYS):
        if getattr(given, route.precoders) is None and getattr(given, route.combiners) is None:
            continue
        parts.append(_single_hops(s, route, given))
        if len(parts[-1].streams) and not is_pooled(s):
            raise PluginError(
                f"{route.precoders} needs forwarding = 'pooled'; with paired forwarding, give each "
                "stream's two hops together in relayed"
            )
    beams = Beams.joined(parts)
    return beams.take(np.any(beams.power_w > 0, axis=1))
