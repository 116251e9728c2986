"""Many samples of a cell's channel matrices, in arrays with the samples first."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relayopt.cell.channels import (
    Channels,
    Complex,
    LinkArrays,
    Origin,
    checked_arrays,
    content_digest,
    trusted,
)
from relayopt.support.arrays import without_tensors
from relayopt.support.errors import RelayoptError, require_type

Indices = NDArray[np.uint64]
Selection = slice | Sequence[int] | NDArray[Any]


@dataclass(frozen=True)
class Origins:
    """The `Origin` of each sample of a batch that was drawn or read from a file."""

    indices: Indices
    """(samples, 3): the seed, the sample and the slot."""
    user_positions_m: Complex | None = None
    relay_positions_m: Complex | None = None

    def one(self, place: int) -> Origin:
        seed, sample, slot = self.indices[place].tolist()
        if self.user_positions_m is None or self.relay_positions_m is None:
            return Origin(seed, sample, slot)
        positions = self.user_positions_m[place], self.relay_positions_m[place]
        return Origin(seed, sample, slot, *positions)

    def some(self, chosen: Any) -> Origins:
        if self.user_positions_m is None or self.relay_positions_m is None:
            return Origins(self.indices[chosen])
        positions = self.user_positions_m[chosen], self.relay_positions_m[chosen]
        return Origins(self.indices[chosen], *positions)

    def copied(self) -> Origins:
        if self.user_positions_m is None or self.relay_positions_m is None:
            return self
        return Origins(self.indices, self.user_positions_m.copy(), self.relay_positions_m.copy())


@dataclass(frozen=True)
class ContentOrigins:
    """The same for samples that came as arrays. Each is known by a digest of its content.

    Few methods draw random numbers, so the digests wait until they are asked for.
    """

    arrays: tuple[Complex, ...]
    user_positions_m = relay_positions_m = None

    @property
    def indices(self) -> Indices:
        digests = [content_digest(sample) for sample in zip(*self.arrays, strict=True)]
        return index_rows(0, digests, 0)

    def one(self, place: int) -> Origin:
        return Origin(sample=content_digest(array[place] for array in self.arrays))

    def some(self, chosen: Any) -> ContentOrigins:
        return ContentOrigins(tuple(array[chosen] for array in self.arrays))

    def copied(self) -> ContentOrigins:
        return self


def index_rows(seed: int, samples: Sequence[int] | NDArray[Any], slot: int) -> Indices:
    """The `indices` of `Origins` for samples of one seed and one slot."""
    if len(samples) == 1:  # the same, in a third of the time
        return np.array([(seed, samples[0], slot)], np.uint64)
    rows = np.empty((len(samples), 3), np.uint64)
    rows[:, 0], rows[:, 2] = seed, slot
    if isinstance(samples, range):
        rows[:, 1] = samples.start + samples.step * np.arange(len(samples), dtype=np.int64)
    else:
        rows[:, 1] = np.asarray(samples, np.uint64)
    return rows


class ChannelBatch(LinkArrays[Origins | ContentOrigins]):
    """Many samples of a cell's channels: the arrays of `Channels`, each with the samples first.

    ``batch[i]`` is one sample as `Channels`. A slice, a list of indices or a mask gives a smaller
    batch. The arrays are copied and kept read-only.

    Parameters
    ----------
    bs_ue : array, (samples, blocks, users, user antennas, BS antennas)
        From the BS to each user.
    bs_relay, relay_ue, neighbour_ue, neighbour_relay : array, optional
        As for `Channels`, with a first axis of samples.

    Examples
    --------
    >>> batch = relayopt.ChannelBatch(np.ones((100, 1, 4, 1, 8)))
    >>> len(batch[:20]), batch[0].bs_ue.shape
    (20, (1, 4, 1, 8))
    """

    __slots__ = ()

    def __init__(
        self,
        bs_ue: ArrayLike,
        bs_relay: ArrayLike | None = None,
        relay_ue: ArrayLike | None = None,
        *,
        neighbour_ue: ArrayLike | None = None,
        neighbour_relay: ArrayLike | None = None,
    ) -> None:
        given = (bs_ue, bs_relay, relay_ue, neighbour_ue, neighbour_relay)
        if isinstance(bs_ue, list | tuple) and any(isinstance(x, Channels) for x in bs_ue):
            raise RelayoptError("to make a batch of a list of Channels, call ChannelBatch.of(list)")
        arrays = checked_arrays(given, batched=True)
        self._adopt(arrays, ContentOrigins(arrays))

    @classmethod
    def of(cls, samples: Iterable[Channels]) -> ChannelBatch:
        """The batch of `samples`, which are `Channels` of equal sizes. Each keeps its seed."""
        listed = list(samples) if isinstance(samples, Iterable) else [samples]
        for sample in listed:
            require_type("each sample", sample, Channels)
        if len({tuple(sample.sizes.items()) for sample in listed}) != 1:
            raise RelayoptError("a batch needs one or more samples, all of the same sizes")
        arrays = []
        for links in zip(*(sample._arrays for sample in listed), strict=True):
            # Without relays, the empty arrays may differ in the relays' antennas.
            alike = links if links[0].size else [links[0]] * len(links)
            arrays.append(np.stack(alike))
        return trusted_batch(arrays, _stacked([sample._origin for sample in listed]))

    @property
    def user_positions_m(self) -> Complex | None:
        """(samples, users): x + jy in metres from the BS. None unless the channels were drawn."""
        return self._origin.user_positions_m

    @property
    def relay_positions_m(self) -> Complex | None:
        """(samples, relays), as in `user_positions_m`."""
        return self._origin.relay_positions_m

    def __len__(self) -> int:
        return len(self._arrays[0])

    def __iter__(self) -> Iterator[Channels]:
        return (self[place] for place in range(len(self)))

    @overload
    def __getitem__(self, index: int) -> Channels: ...

    @overload
    def __getitem__(self, index: Selection) -> ChannelBatch: ...

    def __getitem__(self, index: Any) -> Any:
        chosen = _selection(index, len(self))
        if isinstance(chosen, int):
            return trusted([array[chosen] for array in self._arrays], self._origin.one(chosen))
        arrays = [np.ascontiguousarray(array[chosen]) for array in self._arrays]
        return trusted_batch(arrays, self._origin.some(chosen))

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}={size}" for name, size in self.sizes.items())
        return f"<ChannelBatch of {len(self)} samples, {sizes}>"


class NoSuchSampleError(RelayoptError, IndexError):
    """An index past the end of a batch."""


def _selection(index: Any, length: int) -> Any:
    """A checked index along the samples: an int, a slice or an array."""
    if isinstance(index, slice):
        return index
    if type(index) is int and -length <= index < length:
        return index
    chosen = np.asarray(without_tensors(index))
    is_mask = chosen.dtype.kind == "b" and chosen.shape == (length,)
    if is_mask or chosen.shape == (0,):
        return np.flatnonzero(chosen)
    if isinstance(index, tuple) or chosen.ndim > 1 or chosen.dtype.kind not in "iu":
        raise RelayoptError(
            f"a batch is indexed by a sample's number, a slice, a list or a mask, not {index!r}"
        )
    if chosen.min() < -length or chosen.max() >= length:
        raise NoSuchSampleError(f"the batch has {length} samples, so it has none at {index!r}")
    return chosen if chosen.ndim else int(chosen)


def _stacked(origins: Sequence[Origin]) -> Origins:
    indices = np.array([(o.seed, o.sample, o.slot) for o in origins], np.uint64)
    if any(origin.user_positions_m is None for origin in origins):
        return Origins(indices)
    users = np.array([origin.user_positions_m for origin in origins])
    return Origins(indices, users, np.array([origin.relay_positions_m for origin in origins]))


def trusted_batch(arrays: Iterable[Complex], origins: Origins | ContentOrigins) -> ChannelBatch:
    """Wrap C-contiguous arrays that are known to be clean, without a copy."""
    return ChannelBatch._trusted(tuple(arrays), origins)


def batch_of(channels: Channels) -> ChannelBatch:
    """A batch of one, without a copy."""
    arrays = [np.ascontiguousarray(array)[None] for array in channels._arrays]
    origin = channels._origin
    indices = index_rows(origin.seed, [origin.sample], origin.slot)
    if origin.user_positions_m is None or origin.relay_positions_m is None:
        return trusted_batch(arrays, Origins(indices))
    positions = origin.user_positions_m[None], origin.relay_positions_m[None]
    return trusted_batch(arrays, Origins(indices, *positions))
