"""Writes channels and schedules for other programs."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from relayopt.cell.batch import ChannelBatch
from relayopt.cell.channels import Channels, named_arrays
from relayopt.cell.parameters import EQUAL_PHASES
from relayopt.io import channel_files
from relayopt.io.atomic import replacing, suffix_of
from relayopt.io.text import FilePath
from relayopt.schedule.result import Result
from relayopt.support.errors import RelayoptError, require_type

SCHEDULE_FORMAT_VERSION = 2
"""Version 2 has relays that pool and unequal phases. Any other schedule is still written as 1."""
NOBODY = -1
"""In an array, the user of a stream that feeds a relay, and the relay of a direct stream."""


def _write_arrays(path: FilePath, arrays: dict[str, Any]) -> None:
    suffix = suffix_of(path, (".npz", ".mat"))
    with replacing(path) as draft, draft.open("wb") as file:
        if suffix == ".npz":
            np.savez(file, **arrays)
            return
        from scipy.io import savemat

        if max(np.asarray(array).nbytes for array in arrays.values()) >= 2**31:
            raise RelayoptError(f"cannot write {path}: .mat holds 2 GB an array; use .npz")
        savemat(file, arrays, oned_as="column")


def save_channels(path: FilePath, channels: Channels | ChannelBatch | Iterable[Channels]) -> None:
    """Write channels to a .npz or .mat file, which `load_channels` reads back. Positions are lost.

    Parameters
    ----------
    path : path
        The file. It is written whole or not at all.
    channels : Channels, ChannelBatch or iterable of Channels
        One sample, or many of equal sizes, which go along a new first axis.
    """
    arrays: dict[str, Any] = {}
    if isinstance(channels, Channels):
        arrays |= named_arrays(channels)
    else:
        batch = channels if isinstance(channels, ChannelBatch) else ChannelBatch.of(channels)
        if not len(batch):
            raise RelayoptError("a channel file needs one or more samples")
        arrays |= named_arrays(batch)
        arrays[channel_files.SAMPLES_KEY] = len(batch)
    # A release that knows no neighbours must refuse them, and can read any other file.
    arrays[channel_files.VERSION_KEY] = (
        channel_files.FORMAT_VERSION if "neighbour_ue" in arrays else 1
    )
    _write_arrays(path, arrays)


def _format_version(result: Result) -> int:
    """A program that knows only version 1 would misread a pooled schedule, and no other."""
    streams = result.streams if len(result.relay_received) else ()
    pooled = any(stream.relay is not None and len(stream.hops) == 1 for stream in streams)
    return SCHEDULE_FORMAT_VERSION if pooled or result.phase_split != EQUAL_PHASES else 1


def result_record(result: Result) -> dict[str, Any]:
    """A result's numbers for strict JSON, which has no infinity."""
    record = {channel_files.VERSION_KEY: _format_version(result), **result.summary()}
    return {key: None if value in (math.inf, -math.inf) else value for key, value in record.items()}


def _json_schedule(result: Result) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return {"real": value.real.tolist(), "imag": value.imag.tolist()}
        return value

    streams = [
        vars(stream)
        | {"hops": [{k: plain(v) for k, v in vars(hop).items()} for hop in stream.hops]}
        for stream in result.streams
    ]
    return result_record(result) | {"streams": streams}


def _array_schedule(result: Result) -> dict[str, Any]:
    """One row for each hop. Vectors are padded with zeros to the longest."""
    hops = [(i, stream, hop) for i, stream in enumerate(result.streams) for hop in stream.hops]
    arrays = {k: math.nan if v is None else v for k, v in result_record(result).items()}
    arrays |= {
        "hop_stream": np.array([number for number, _, _ in hops], int),
        "hop_block": np.array([stream.block for _, stream, _ in hops], int),
        "hop_user": np.array([NOBODY if s.user is None else s.user for _, s, _ in hops], int),
        "hop_relay": np.array([NOBODY if s.relay is None else s.relay for _, s, _ in hops], int),
        "hop_phase": np.array([hop.phase for *_, hop in hops], int),
        "hop_power_w": np.array([hop.power_w for *_, hop in hops], float),
        "stream_rate": np.array([stream.rate for stream in result.streams], float),
    }
    for name in ("precoder", "combiner"):
        vectors = [getattr(hop, name) for *_, hop in hops]
        padded = np.zeros((len(vectors), max(map(len, vectors), default=0)), complex)
        for row, vector in zip(padded, vectors, strict=True):
            row[: len(vector)] = vector
        arrays[f"hop_{name}"] = padded
    return arrays


SCHEDULE_SUFFIXES = (".npz", ".mat", ".json")


def save_schedule(path: FilePath, result: Result) -> None:
    """Write a result with its precoders, combiners and powers to a .json, .npz or .mat file.

    JSON nests hops within ``streams``, with complex vectors as ``real`` and ``imag``. The other two
    have ``stream_rate``, and a row for each hop in ``hop_stream``, ``hop_block``, ``hop_user``,
    ``hop_relay`` (counted from 0; -1 if direct), ``hop_phase``, ``hop_power_w``, ``hop_precoder``
    and ``hop_combiner`` (padded with zeros to the longest).

    With pooled forwarding each stream has one hop, and one that feeds a relay has no user: null in
    JSON, and -1 in ``hop_user``. Such a file has the ``relayopt_format_version`` 2.

    Parameters
    ----------
    path : path
        The file. It is written whole or not at all.
    result : Result
        The schedule.
    """
    require_type("result", result, Result)
    if suffix_of(path, SCHEDULE_SUFFIXES) != ".json":
        _write_arrays(path, _array_schedule(result))
        return
    with replacing(path) as draft:
        draft.write_text(json.dumps(_json_schedule(result), indent=1) + "\n", encoding="utf-8")
