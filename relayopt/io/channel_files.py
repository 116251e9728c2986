"""Channels from files and arrays: one sample or many, read a few at a time."""

from __future__ import annotations

import inspect
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any
from weakref import finalize

import numpy as np

from relayopt.cell.batch import ChannelBatch, Origins, index_rows, trusted_batch
from relayopt.cell.channels import (
    AXES,
    NEIGHBOUR_LINKS,
    Channels,
    Complex,
    named_arrays,
    origin_of,
    trusted,
)
from relayopt.cell.parameters import require_batch_memory
from relayopt.io import paths
from relayopt.io.arrays import Array, Node, Struct, paired
from relayopt.io.layouts import OWN, PRESETS, by_link, picks_of
from relayopt.io.opening import is_path, name_of, opened, reading
from relayopt.io.packing import Unpacked
from relayopt.io.text import check_format, lower_keys
from relayopt.io.views import Fitter, View
from relayopt.support.errors import RelayoptError, unknown, warn
from relayopt.support.units import DB, checked_count, checked_number, warn_if_linear

FORMAT_VERSION = 2
VERSION_KEY, SAMPLES_KEY = "relayopt_format_version", "relayopt_samples"
WINDOW_BYTES = 2**23
NO_DIRECT_LINKS = ". For a cell without direct links, save a bs_ue that is all zeros"


class ChannelFile(Sequence[Channels]):
    """The samples in a file or an array, as a sequence of `Channels` that are read on demand.

    Parameters
    ----------
    path : path, open file, array or mapping
        A .npz, .npy, MATLAB, Octave, NetCDF or HDF5 file, known by its content. Also an open
        binary file, an open h5py or xarray object, an array, or a mapping of arrays.
    variables : str, list or mapping, optional
        Where `bs_ue`, `bs_relay` and `relay_ue` are; one name is that of `bs_ue`. A name is also
        found within structs and groups, and may be a MATLAB path such as ``"ue(:).H"``. A list of
        two names gives the real and the imaginary part.
    axes : str, sequence or mapping, optional
        The axis order, as in ``"sample user rx tx block"``, for all arrays or for each by name.
        Braces mark axes that index cells.
    preset : str, optional
        Another tool's order: "sionna", "sionna-rt", "deepmimo", "quadriga" or "matlab-5g".
    subcarriers : int, str, slice or sequence, optional
        The subcarriers that become blocks, counted from 0, as in ``"0:48:12"``.
    pick : mapping, optional
        What to keep of any axis, as in ``{"time": 0, "user": "0:4"}``. A key that names an array
        holds picks for that array alone.
    gain_db : float
        A power gain for all links, in dB; for channels that were saved without path loss.
    total_subcarriers : int, optional
        The OFDM size. Amplitudes are multiplied by its square root.
    max_memory_mb : int
        The most that the picked part of one sample, or a batch, may take.
    """

    _probe = 0

    def __init__(
        self,
        path: Any,
        *,
        variables: str | Sequence[str] | Mapping[str, str | Sequence[str]] | None = None,
        axes: str | Sequence[str] | Mapping[str, str | Sequence[str]] | None = None,
        preset: str | None = None,
        subcarriers: int | str | slice | Sequence[int] | None = None,
        pick: Mapping[str, Any] | None = None,
        gain_db: float = 0.0,
        total_subcarriers: int | None = None,
        max_memory_mb: int = 768,
    ) -> None:
        self._name, stack = name_of(path), ExitStack()
        self._close = finalize(self, stack.close)
        self._window: tuple[range, dict[str, Complex]] = range(0), {}
        try:
            preset = None if preset is None else str(preset).strip().lower()
            if preset is not None and preset not in PRESETS:
                raise unknown("preset", preset, PRESETS)
            self._scale = _scale(preset, gain_db, total_subcarriers)
            with reading(self._name):
                root = opened(path, stack)
            self._root = root if isinstance(root, Struct) else Struct({"bs_ue": lambda: root})
            ours = VERSION_KEY in self._root.fields
            if ours:
                check_format(self._name, self._scalar(VERSION_KEY), FORMAT_VERSION)
                if axes is None and SAMPLES_KEY in self._root.fields:
                    axes = f"sample {OWN}"
            picks = {link: picks_of(pick, subcarriers, link) for link in AXES}
            fitter = Fitter(self._find(variables), picks, self._probe)
            with reading(self._name):
                try:
                    self._views, guessed = fitter.fit(axes, preset, not is_path(path))
                except RelayoptError as error:
                    raise RelayoptError(f"{self._name}: {error}") from None
            self._add_neighbours(picks, axes, preset)
            self._require_small(checked_count("max_memory_mb", max_memory_mb, 1))
            if guessed and not ours:
                self._state_guess(by_our_name=root is self._root and not _renames(variables))
        except BaseException:
            self.close()
            raise

    def _add_neighbours(self, picks: dict[str, Any], axes: Any, preset: str | None) -> None:
        """They have the axes of bs_ue, so each is fitted as if it were that."""
        for link in filter(self._root.fields.__contains__, NEIGHBOUR_LINKS):
            if (
                preset
                or not isinstance(axes, str | None)
                or any(set(p) - {"sample", "block"} for p in picks.values())
            ):
                raise RelayoptError(
                    f"{self._name} holds {link}, so it takes no preset, one order of axes for all "
                    "arrays, and picks of samples and blocks alone"
                )
            with reading(f"{link} in {self._name}"):
                value = self._root.fields[link]()
                if 0 not in getattr(value, "shape", ()):
                    fitter = Fitter({"bs_ue": value}, picks, self._probe)
                    self._views[link] = fitter.fit(axes or OWN, None, False)[0]["bs_ue"]

    def _scalar(self, name: str) -> Any:
        with reading(f"{name} in {self._name}"):
            value = self._root.fields[name]()
            if not isinstance(value, Array) or math.prod(value.shape) != 1:
                raise ValueError("it must be one number")
            return value.whole().item()

    def _lookup(self, name: str, required: bool) -> Node | None:
        with reading(f"{name} in {self._name}"):
            found = paths.matches(self._root, name)
            if len(found) == 1 or not (found or required):
                return paths.follow(self._root, found[0]) if found else None
            no_direct = name == "bs_ue" and not found and paths.matches(self._root, "relay_ue")
            raise RelayoptError(
                f"{self._name} has {'more than one' if found else 'no'} variable {name!r}; it "
                f"holds: {paths.listing(self._root)}. Name yours with the option variables, "
                "as in variables.bs_ue = 'H'" + (NO_DIRECT_LINKS if no_direct else "")
            )

    def _find(self, variables: Any) -> dict[str, Node]:
        named, values = _named(variables), {}
        for link in AXES:
            wanted = named.get(link, link)
            required = link in named or link == "bs_ue"
            names = wanted if isinstance(wanted, list | tuple) else [wanted]
            if len(names) > 2:
                raise RelayoptError(f"{link} takes one name, or two: real, imaginary")
            parts = [part for name in names if (part := self._lookup(str(name), required))]
            if parts and 0 not in getattr(parts[0], "shape", ()):
                with reading(f"{link} in {self._name}"):
                    values[link] = parts[0] if len(parts) == 1 else paired(*parts)
        if "bs_ue" not in values:
            raise RelayoptError(f"bs_ue in {self._name} is empty{NO_DIRECT_LINKS}")
        return values

    def _state_guess(self, by_our_name: bool) -> None:
        """Three arrays confirm each other, and four axes called bs_ue are as documented."""
        view = self._views["bs_ue"]
        plain = isinstance(view.value, Array) and len(view.value.shape) == 4 and not view.value.axes
        if len(self._views) == 1 and not (by_our_name and plain):
            sizes = ", ".join(f"{axis} = {view.counts[axis]}" for axis in view.order)
            warn(
                f"the axes of {self._name} are a guess: {sizes}. If that is right, say so with "
                f"axes='{' '.join(view.order)}'; otherwise give the true order",
                stacklevel=3,
            )

    def _require_small(self, limit_mb: int) -> None:
        views = self._views.values()
        size = 16 * sum(math.prod(view.shape) for view in views)
        if size > limit_mb * 2**20:
            raise RelayoptError(
                f"{self._name} declares {size / 2**20:,.0f} MB for one sample, past the size limit "
                f"max_memory_mb = {limit_mb}. Check the axes, pick less, or raise that option"
            )
        self._limit_mb, self._sample_bytes = limit_mb, size
        in_cells = any("sample" in view.outer for view in views)
        self._samples_per_read = 1 if in_cells else max(1, WINDOW_BYTES // size)

    def __len__(self) -> int:
        return max(view.samples for view in self._views.values())

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        return self._sample(chosen) if isinstance(chosen, int) else list(map(self._sample, chosen))

    def _sample(self, index: int) -> Channels:
        try:
            if index not in self._window[0]:
                span = range(index, min(index + self._samples_per_read, len(self)))
                with reading(self._name), np.errstate(all="ignore"):
                    self._window = span, {k: view.read(span) for k, view in self._views.items()}
            span, arrays = self._window
            channels = Channels(
                **{k: a[min(index - span.start, len(a) - 1)] for k, a in arrays.items()}
            )
            if self._scale != 1:
                channels = Channels(
                    **{k: a * self._scale for k, a in named_arrays(channels).items()}
                )
        except RelayoptError as error:
            if str(error).startswith("cannot read"):
                raise
            place = f", sample {index}" if len(self) > 1 else ""
            filled = "NaN" in str(error) and any(map(_may_miss_values, self._views.values()))
            note = ". NaN also stands for the file's fill value, a missing entry" * filled
            raise RelayoptError(f"{self._name}{place}: {error}{note}") from None
        if len(self) == 1:
            return channels
        return trusted(named_arrays(channels).values(), replace(origin_of(channels), sample=index))

    def batch(self, start: int = 0, stop: int | None = None) -> ChannelBatch:
        """The samples from `start` up to but without `stop`, by default all, as one batch."""
        start = checked_count("start", start, most=len(self) - 1)
        stop = len(self) if stop is None else checked_count("stop", stop, start + 1, len(self))
        require_batch_memory(self._limit_mb, stop - start, self._sample_bytes)
        if len(self) == 1:
            return ChannelBatch.of([self._sample(0)])
        span = range(start, stop)
        try:
            with reading(self._name), np.errstate(all="ignore"):
                arrays = {link: self._scaled(view, span) for link, view in self._views.items()}
            checked = ChannelBatch(**arrays)
        except RelayoptError:
            for index in span:  # its message names the sample
                self._sample(index)
            raise
        return trusted_batch(named_arrays(checked).values(), Origins(index_rows(0, span, 0)))

    def _scaled(self, view: View, span: range) -> Complex:
        """An array without an axis of samples stands for all of them."""
        array = view.read(span)
        if self._scale != 1:
            array = array.astype(complex) * self._scale
        return np.broadcast_to(array, (len(span), *view.shape))

    def batches(self, size: int) -> Iterator[ChannelBatch]:
        """All samples, in batches of `size`; the last may be smaller. Each is read in its turn."""
        size = checked_count("size", size, 1)
        starts = range(0, len(self), size)
        return (self.batch(start, min(start + size, len(self))) for start in starts)

    def close(self) -> None:
        """Close the file, as leaving a `with` block does. One that came open stays open."""
        self._close()

    def __enter__(self) -> ChannelFile:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _may_miss_values(view: View) -> bool:
    return isinstance(getattr(view.value, "real", view.value), Unpacked)


def _named(variables: Any) -> dict[str, Any]:
    """The option `variables` by link. One name, or two for the parts, are those of bs_ue."""
    if isinstance(variables, str | list | tuple) and variables:
        return {"bs_ue": variables}
    return by_link(variables or {}, "variables")


def _renames(variables: Any) -> bool:
    return "bs_ue" not in str(_named(variables).get("bs_ue", "bs_ue")).lower()


def _scale(preset: str | None, gain_db: float, total_subcarriers: int | None) -> float:
    scale = 10 ** (checked_number("gain_db", gain_db, -400, 400, DB) / 20)
    warn_if_linear("gain_db", gain_db)
    if total_subcarriers is not None:
        return scale * math.sqrt(checked_count("total_subcarriers", total_subcarriers, 1))
    if preset == "deepmimo":
        raise RelayoptError(
            "DeepMIMO divides amplitudes by the root of the OFDM size, and the file may hold fewer "
            "subcarriers than that. Give it as the option total_subcarriers, or 1 to undo nothing"
        )
    return scale


def checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    table = lower_keys(options, "the options of a channel file")
    known = list(inspect.signature(ChannelFile).parameters)[1:]
    for key in table.keys() - set(known):
        raise unknown("channel file option", key, known)
    return table


class _OneSample(ChannelFile):
    """Takes its sizes from one sample, so that the others may differ."""

    def __init__(self, sample: int, path: Any, **options: Any) -> None:
        self._probe = sample
        super().__init__(path, **options)
        self._samples_per_read = 1


def load_channels(path: Any, *, sample: int | None = None, **options: Any) -> Channels:
    """Read one sample from a file or an array.

    Parameters
    ----------
    path : path, open file, array or mapping
        As for `ChannelFile`.
    sample : int, optional
        Which sample, counted from 0. It is needed if there are several.
    **options
        Those of `ChannelFile`.

    Returns
    -------
    Channels

    Examples
    --------
    >>> users_by_antennas = 1e-6 * np.ones((3, 4))
    >>> relayopt.load_channels(users_by_antennas, axes="user tx")
    <Channels blocks=1, users=3, user_antennas=1, bs_antennas=4, relays=0>
    """
    index = checked_count("sample", sample or 0)
    with _OneSample(index, path, **checked_options(options)) as file:
        if sample is None and len(file) > 1:
            raise RelayoptError(
                f"{name_of(path)} holds {len(file)} samples; choose one with sample "
                f"(0 to {len(file) - 1}), or run a study over them"
            )
        return file[checked_count("sample", index, most=len(file) - 1)]
