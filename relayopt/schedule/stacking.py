"""Between the `Precoders` of a batch, with the samples first, and those of one sample."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayopt.schedule.beams import FIRST, FROM_RELAYS, SECOND, TO_RELAYS, HopRoute
from relayopt.schedule.histories import checked_histories
from relayopt.schedule.precoders import Precoders, Relayed
from relayopt.support.arrays import as_array
from relayopt.support.errors import PluginError

ROUTES = (FIRST, SECOND, TO_RELAYS, FROM_RELAYS)
RELAYED_VECTORS = ("first", "second", "first_combiner", "second_combiner")


def samples_first(name: str, value: Any, samples: int) -> NDArray[Any]:
    """`value` as an array of numbers with a first axis of samples. A masked entry becomes NaN."""
    if np.ma.is_masked(value) and value.dtype.kind in "iufc":
        value = np.where(value.mask, math.nan, value.data)
    try:
        array = as_array(value)
    except ValueError:
        array = np.empty(0, object)
    if array.dtype.kind not in "iufc":
        raise PluginError(f"{name} must be a rectangular array of numbers")
    if array.shape[:1] != (samples,):
        raise PluginError(
            f"{name} must have a first axis of {samples} samples, as the method is batched, but "
            f"its shape is {array.shape}"
        )
    return array


def stop_reasons(given: Any, samples: int) -> NDArray[np.object_]:
    """One for each sample, from one for all or from a list."""
    reasons = np.array(given, object)
    if reasons.shape not in ((), (samples,)):
        raise PluginError(f"stop_reason must be one word, or a list of {samples} of them")
    return np.broadcast_to(reasons, samples)


def unstacked(given: object, samples: int) -> list[Any]:
    """What a batched method returned, sample by sample. Only the first axes are checked."""
    if isinstance(given, list | tuple):
        if len(given) != samples:
            raise PluginError(f"expected Precoders for {samples} samples, not for {len(given)}")
        return list(given)
    if not isinstance(given, Precoders):
        raise PluginError(f"expected relayopt.plugin.Precoders, not {type(given).__name__}")
    parts: dict[str, Any] = {
        "relayed": _relayed_by_sample(given.relayed, samples),
        "history": checked_histories(given.history, samples),
        "stop_reason": stop_reasons(given.stop_reason, samples),
    }
    for route in ROUTES:
        for name in (route.precoders, route.combiners):
            if getattr(given, name) is not None:
                parts[name] = samples_first(name, getattr(given, name), samples)
    return [
        replace(given, **{name: part[sample] for name, part in parts.items()})
        for sample in range(samples)
    ]


def _relayed_by_sample(given: Any, samples: int) -> list[Any]:
    """From a list of streams for each sample, or from streams whose vectors have the samples
    first. A stream's block, user and relay may have them too."""
    entries = list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(entry, Relayed) for entry in entries):
        if len(entries) != samples or any(isinstance(entry, Relayed) for entry in entries):
            raise PluginError(
                "relayed must hold Relayed streams, or a list of them for each of the samples"
            )
        return entries
    by_sample: list[list[Relayed]] = [[] for _ in range(samples)]
    for stream in entries:
        arrays = {
            name: samples_first(f"a relayed stream's {name}", value, samples)
            for name, value in vars(stream).items()
            if value is not None and (name in RELAYED_VECTORS or not _is_one_number(value))
        }
        for sample, streams in enumerate(by_sample):
            streams.append(replace(stream, **{name: x[sample] for name, x in arrays.items()}))
    return [tuple(streams) for streams in by_sample]


def _is_one_number(value: Any) -> bool:
    return not isinstance(value, list | tuple) and not getattr(value, "ndim", 0)


def stacked(listed: Sequence[Precoders | None]) -> Precoders:
    """The `Precoders` of results, as those of a batch. A sample that has None gets NaN."""
    present = [one for one in listed if one is not None]
    if any(one.second is not None for one in present):
        listed = [one and _with_second(one) for one in listed]
    arrays: dict[str, Any] = {}
    for route in ROUTES:
        arrays |= _stacked_route(listed, route)
    relayed: Any = ()
    if any(one.relayed for one in present):
        relayed = tuple(() if one is None else one.relayed for one in listed)
    return Precoders(**arrays, relayed=relayed, raw_combiners=True)


def _with_second(one: Precoders) -> Precoders:
    if one.second is not None:
        return one
    return replace(one, second=one.direct, second_combiners=one.combiners)


def _stacked_route(listed: Sequence[Precoders | None], route: HopRoute) -> dict[str, Any]:
    """Samples with fewer streams than the most are padded with zeros."""
    stacks = {}
    for name in (route.precoders, route.combiners):
        arrays = [None if one is None else getattr(one, name) for one in listed]
        shapes = [array.shape for array in arrays if array is not None]
        if not shapes:
            continue
        stack = np.zeros((len(listed), *np.max(shapes, axis=0)), complex)
        for sample, array in enumerate(arrays):
            if listed[sample] is None:
                stack[sample] = math.nan
            elif array is not None:
                stack[sample][tuple(slice(length) for length in array.shape)] = array
        stacks[name] = stack
    return stacks
