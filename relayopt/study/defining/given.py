"""The channels that a user gives a study: a file, or samples in memory."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayopt.cell.batch import ChannelBatch, Origins, index_rows, trusted_batch
from relayopt.cell.channels import AXES, NEIGHBOUR_LINKS, Channels, named_arrays, origin_of
from relayopt.io.channel_files import ChannelFile, checked_options
from relayopt.io.opening import is_path, reading
from relayopt.io.text import as_path, lower_keys
from relayopt.support.errors import RelayoptError

HELD_PREFIX = "<channels in memory, "
HELD_CHANNELS = "relayopt_channels"
"""The key in the `encoding` of results under which `rerun` finds channels that were in memory."""


class HeldChannels(str):
    """Samples in memory. As text, which is how a result stores it, it is their digest."""

    samples: dict[int, Channels]
    total: int
    sizes: dict[str, int]

    @classmethod
    def of(cls, samples: Sequence[Channels]) -> HeldChannels:
        if len({tuple(sample.sizes.items()) for sample in samples}) != 1:
            raise RelayoptError("channels needs one or more samples, all of the same sizes")
        content = hashlib.sha256(repr(samples[0].sizes).encode())
        for sample in samples:
            for array in named_arrays(sample).values():
                content.update(array.tobytes())
        held = cls(f"{HELD_PREFIX}{content.hexdigest()}>")
        held.samples, held.total, held.sizes = (
            dict(enumerate(samples)),
            len(samples),
            samples[0].sizes,
        )
        return held

    def part(self, indices: Iterable[int]) -> HeldChannels:
        """What a worker needs for one chunk."""
        held = HeldChannels(self)
        held.samples, held.total, held.sizes = (
            {i: self.samples[i] for i in indices},
            self.total,
            self.sizes,
        )
        return held


def checked_source(given: Any) -> dict[str, Any]:
    """A table of `file` and its options."""
    table = {"file": given}
    if isinstance(given, dict) or (isinstance(given, Mapping) and "file" in given):
        table = lower_keys(given, "channels")
        arrays = {link: table.pop(link) for link in (*AXES, *NEIGHBOUR_LINKS) if link in table}
        sources = [table.pop(key) for key in ("file", "array") if key in table] + [arrays] * bool(
            arrays
        )
        if len(sources) != 1:
            raise RelayoptError("channels needs the key file, or from Python array or bs_ue")
        table["file"] = sources[0]
    source, options = table.pop("file"), checked_options(table)
    if isinstance(source, HeldChannels):
        return {"file": source, **options}
    if is_path(source):
        return {"file": str(as_path(source).resolve()), **options}
    if isinstance(source, Channels):
        source = [source]
    elif isinstance(source, ChannelFile | ChannelBatch) or hasattr(source, "__next__") > hasattr(
        source, "seek"
    ):
        source = list(source)
    if isinstance(source, list | tuple) and (
        not source or any(isinstance(s, Channels) for s in source)
    ):
        if options or not all(isinstance(sample, Channels) for sample in source):
            raise RelayoptError("a list of Channels holds nothing else, and takes no options")
        return {"file": HeldChannels.of(source)}
    with ChannelFile(source, **options) as file:
        held = HeldChannels.of(list(file))
    return {"file": held, **{key: options[key] for key in options.keys() & {"preset"}}}


class GivenChannels:
    """Reads a source's samples, and notices if its file changes."""

    def __init__(self, source: Mapping[str, Any]) -> None:
        self.path, self._digest = source["file"], ""
        self.held = self.path if isinstance(self.path, HeldChannels) else None
        self.file: ChannelFile | None = None
        if self.held is None:
            self._stamp = self._stamp_now()
            self.file = ChannelFile(self.path, **{k: v for k, v in source.items() if k != "file"})

    def _stamp_now(self) -> tuple[int, ...]:
        with reading(self.path):
            found = os.stat(self.path)
        return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns

    def _hashed(self) -> str:
        with reading(self.path), open(self.path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    @property
    def digest(self) -> str:
        self._digest = self._digest or (self._hashed() if self.held is None else str(self.held))
        return self._digest

    def require_unchanged(self) -> None:
        if self.held is None and (stamp := self._stamp_now()) != self._stamp:
            if self._hashed() != self._digest:
                raise RelayoptError(f"{self.path} has changed while the sweep was reading it")
            self._stamp = stamp

    @property
    def sizes(self) -> dict[str, int]:
        return self[0].sizes if self.held is None else self.held.sizes

    def __len__(self) -> int:
        return len(self.file or ()) if self.held is None else self.held.total

    def __getitem__(self, index: int) -> Channels:
        samples: Any = self.file if self.held is None else self.held.samples
        return samples[index]

    def batch(self, entries: NDArray[np.intp], seed: int, with_relays: bool) -> ChannelBatch:
        """Each entry's random numbers follow from the study's seed and its own number."""
        first, last = int(entries[0]), int(entries[-1])
        if self.file is not None and last - first + 1 == len(entries) > 1:
            batch = self.file.batch(first, last + 1)
        else:
            batch = ChannelBatch.of([self[entry] for entry in entries.tolist()])
        arrays = named_arrays(batch)
        if not with_relays:
            arrays |= {name: array[:, :, :0] for name, array in arrays.items() if "relay" in name}
        numbers = entries if len(self) > 1 else origin_of(batch).indices[:, 1]
        return trusted_batch(arrays.values(), Origins(index_rows(seed, numbers, 0)))

    def close(self) -> None:
        if self.file is not None:
            self.file.close()
