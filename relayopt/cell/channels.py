"""One sample of a cell's channel matrices."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relayopt.support.arrays import as_array
from relayopt.support.errors import RelayoptError

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]

AXES = {
    "bs_ue": ("block", "user", "rx", "tx"),
    "bs_relay": ("block", "relay", "rx", "tx"),
    "relay_ue": ("block", "relay", "user", "rx", "tx"),
}
SIZES = {
    "bs_ue": ("blocks", "users", "user_antennas", "bs_antennas"),
    "bs_relay": ("blocks", "relays", "relay_antennas", "bs_antennas"),
    "relay_ue": ("blocks", "relays", "users", "user_antennas", "relay_antennas"),
}
NEIGHBOUR_LINKS = ("neighbour_ue", "neighbour_relay")
NEIGHBOUR_COUNTS = (6, 18)
LARGEST_AMPLITUDE = 1e20


@dataclass(frozen=True)
class Origin:
    """Where a sample came from. The seed and index also drive its later random choices.

    Channels that come alone have no index, so a digest of their content stands in for it.
    """

    seed: int = 0
    sample: int = 0
    slot: int = 0
    user_positions_m: Complex | None = None
    relay_positions_m: Complex | None = None

    def copied(self) -> Origin:
        if self.user_positions_m is None or self.relay_positions_m is None:
            return self
        positions = self.user_positions_m.copy(), self.relay_positions_m.copy()
        return Origin(self.seed, self.sample, self.slot, *positions)


Source = TypeVar("Source")


class LinkArrays(Generic[Source]):
    """What `Channels` and `ChannelBatch` share: read-only arrays, and where they came from."""

    __slots__ = ("_arrays", "_origin")
    _arrays: tuple[Complex, ...]
    _origin: Source

    def _adopt(self, arrays: tuple[Complex, ...], origin: Source) -> None:
        for array in arrays:
            array.setflags(write=False)
        self._arrays, self._origin = arrays, origin

    @classmethod
    def _trusted(cls, arrays: tuple[Complex, ...], origin: Source) -> Self:
        channels = cls.__new__(cls)
        channels._adopt(arrays, origin)
        return channels

    def __reduce__(self) -> tuple[Any, ...]:
        return self._trusted, (self._arrays, self._origin)

    @property
    def bs_ue(self) -> Complex:
        """(blocks, users, user antennas, BS antennas)."""
        return self._arrays[0]

    @property
    def bs_relay(self) -> Complex:
        """(blocks, relays, relay antennas, BS antennas)."""
        return self._arrays[1]

    @property
    def relay_ue(self) -> Complex:
        """(blocks, relays, users, user antennas, relay antennas)."""
        return self._arrays[2]

    @property
    def neighbour_ue(self) -> Complex | None:
        """(blocks, users, user antennas, cells x BS antennas), or None for a lone cell."""
        return self._arrays[3] if self._arrays[3:] else None

    @property
    def neighbour_relay(self) -> Complex | None:
        """(blocks, relays, relay antennas, cells x BS antennas), or None for a lone cell."""
        return self._arrays[4] if self._arrays[3:] else None

    @property
    def sizes(self) -> dict[str, int]:
        """The scenario fields that the shapes fix, for `Scenario(**channels.sizes)`."""
        sizes = dict(zip(SIZES["bs_ue"], self.bs_ue.shape[-4:], strict=True))
        sizes["relays"] = self.bs_relay.shape[-3]
        if sizes["relays"]:
            sizes["relay_antennas"] = self.bs_relay.shape[-2]
        if self.neighbour_ue is not None:
            sizes["neighbour_cells"] = self.neighbour_ue.shape[-1] // sizes["bs_antennas"]
        return sizes


Links = TypeVar("Links", bound=LinkArrays[Any])


class Channels(LinkArrays[Origin]):
    """One sample of a cell's channels: complex amplitudes with path loss in them, for y = H x.

    The arrays are copied and kept read-only. Any real or complex type will do, and 0 blocks a link.

    Parameters
    ----------
    bs_ue : array, (blocks, users, user antennas, BS antennas)
        From the BS to each user.
    bs_relay : array, (blocks, relays, relay antennas, BS antennas), optional
        From the BS to each relay. Leave it and `relay_ue` out for a cell without relays.
    relay_ue : array, (blocks, relays, users, user antennas, relay antennas), optional
        From each relay to each user.
    neighbour_ue : array, (blocks, users, user antennas, cells x BS antennas), optional
        From the BSs of 6 or 18 neighbouring cells, side by side, to each user.
    neighbour_relay : array, (blocks, relays, relay antennas, cells x BS antennas), optional
        The same to each relay.

    Examples
    --------
    >>> channels = relayopt.Channels(1e-6 * np.ones((1, 3, 1, 4)))
    >>> relayopt.Scenario(**channels.sizes).users
    3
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
        arrays = checked_arrays((bs_ue, bs_relay, relay_ue, neighbour_ue, neighbour_relay))
        self._adopt(arrays, Origin(sample=content_digest(arrays)))

    @property
    def user_positions_m(self) -> Complex | None:
        """Each user's x + jy in metres from the BS. None unless the channels were drawn."""
        return self._origin.user_positions_m

    @property
    def relay_positions_m(self) -> Complex | None:
        """Each relay's position, as in `user_positions_m`."""
        return self._origin.relay_positions_m

    def __repr__(self) -> str:
        return f"<Channels {', '.join(f'{name}={size}' for name, size in self.sizes.items())}>"


def content_digest(arrays: Iterable[Complex]) -> int:
    """What stands in for the index of a sample that has none."""
    content = hashlib.blake2b(digest_size=8)
    for array in arrays:
        content.update(array.tobytes())
    return int.from_bytes(content.digest())


def checked_arrays(given: Iterable[ArrayLike | None], batched: bool = False) -> tuple[Complex, ...]:
    """Clean copies of the arguments of `Channels`, which if `batched` have the samples first."""
    names = (*AXES, *NEIGHBOUR_LINKS)
    arrays = {name: _clean(name, value) for name, value in zip(names, given, strict=True)}
    neighbours = {name: arrays.pop(name) for name in NEIGHBOUR_LINKS}
    shapes = {name: array.shape for name, array in arrays.items() if array.size}
    sizes = common_sizes(shapes, batched)
    if len(shapes) == 1:
        empty = arrays["bs_relay"]
        antennas = empty.shape[-2] if empty.ndim == arrays["bs_ue"].ndim else 0
        sizes |= {"relays": 0, "relay_antennas": antennas}
        for name in ("bs_relay", "relay_ue"):
            arrays[name] = np.empty([sizes[size] for size in _axes(name, batched)], complex)
    return (*arrays.values(), *_fitted_neighbours(arrays, neighbours))


def _axes(name: str, batched: bool) -> tuple[str, ...]:
    return ("samples", *SIZES[name]) if batched else SIZES[name]


def _clean(name: str, value: ArrayLike | None) -> Complex:
    if value is None:
        return np.empty(0, complex)
    if np.ma.is_masked(value):
        raise RelayoptError(f"{name} has masked entries; fill them, with 0 for a blocked link")
    try:
        raw = as_array(value)
    except ValueError as error:
        cause = "not a rectangular array" if isinstance(value, list | tuple) else error
        raise RelayoptError(f"{name} is {cause}") from None
    if raw.size and raw.dtype.kind not in "iufc":
        raise RelayoptError(f"{name} must hold numbers, not {raw.dtype}")
    array = np.array(raw, dtype=complex, order="C")
    fine = np.abs(array) < LARGEST_AMPLITUDE
    if not fine.all():
        where = tuple(int(i) for i in np.argwhere(~fine)[0])
        cause = "NaN" if np.isnan(array[where]) else "an infinite or absurdly large value"
        raise RelayoptError(f"{name} holds {cause} at index {where}; use 0 for a blocked link")
    return array


def _fitted_neighbours(own: dict[str, Complex], arrays: dict[str, Complex]) -> list[Complex]:
    if not any(array.size for array in arrays.values()):
        return []
    widths = [cells * own["bs_ue"].shape[-1] for cells in NEIGHBOUR_COUNTS]
    width = widths[arrays["neighbour_ue"].shape[-1:] == (widths[1],)]
    for name, like in zip(NEIGHBOUR_LINKS, ("bs_ue", "bs_relay"), strict=True):
        shape = (*own[like].shape[:-1], width)
        if not (own[like].size or arrays[name].size):
            arrays[name] = np.empty(shape, complex)
        if arrays[name].shape != shape:
            raise RelayoptError(
                f"{name} has the shape {arrays[name].shape}, but needs {shape}: that of {like}, "
                "with the antennas of 6 or 18 BSs along the last axis"
            )
    return list(arrays.values())


def common_sizes(shapes: dict[str, tuple[int, ...]], batched: bool = False) -> dict[str, int]:
    """The sizes that the non-empty arrays agree on. Raises where they do not."""
    if "bs_ue" not in shapes:
        raise RelayoptError("bs_ue is empty: a cell needs a block, a user and an antenna")
    if len(shapes) == 2:
        missing = (SIZES.keys() - shapes.keys()).pop()
        raise RelayoptError(f"{missing} is missing or empty: relays need bs_relay and relay_ue")
    sizes: dict[str, tuple[int, str]] = {}
    for name, shape in shapes.items():
        axes = _axes(name, batched)
        if len(shape) != len(axes):
            many = not batched and len(shape) == len(axes) + 1
            hint = "; many samples make a ChannelBatch" if many else ""
            raise RelayoptError(f"{name} has the shape {shape}, but needs the axes {axes}{hint}")
        for size, length in zip(axes, shape, strict=True):
            known, source = sizes.setdefault(size, (length, name))
            if known != length:
                raise RelayoptError(
                    f"the shapes disagree on {size}: {source} {shapes[source]} has {known}, "
                    f"but {name} {shape} has {length}"
                )
    return {size: length for size, (length, _) in sizes.items()}


def link_gains(array: Complex, batched: bool = False) -> Real:
    """Each link's mean power gain over blocks and antennas."""
    blocks = 1 if batched else 0
    total = np.add.reduce(array.real**2 + array.imag**2, axis=(blocks, -2, -1))
    return total / (array.shape[blocks] * array.shape[-2] * array.shape[-1])


def trusted(arrays: Iterable[Complex], origin: Origin) -> Channels:
    """Wrap arrays that are known to be clean, without a copy."""
    return Channels._trusted(tuple(arrays), origin)


def arrays_of(channels: LinkArrays[Any]) -> tuple[Complex, ...]:
    """The cell's own three links."""
    return channels._arrays[:3]


def neighbours_of(channels: LinkArrays[Any]) -> tuple[Complex, ...]:
    return channels._arrays[3:]


def named_arrays(channels: LinkArrays[Any]) -> dict[str, Complex]:
    """The neighbours' too."""
    return dict(zip((*AXES, *NEIGHBOUR_LINKS), channels._arrays, strict=False))


def origin_of(channels: LinkArrays[Source]) -> Source:
    return channels._origin


def with_arrays(channels: Links, arrays: Iterable[Complex]) -> Links:
    """A sample or a batch of the same origin, around other clean arrays, without a copy."""
    return channels._trusted(tuple(arrays), channels._origin)


def copied(channels: Links) -> Links:
    """A sample or a batch that shares no memory with `channels`, for a plugin to have."""
    arrays = tuple(array.copy() for array in channels._arrays)
    return channels._trusted(arrays, channels._origin.copied())


def blocks_are_alike(channels: Channels) -> bool:
    """Whether neighbouring blocks are nearly one channel, but for each link's phase."""
    links = channels.bs_ue[:9].reshape(min(len(channels.bs_ue), 9), channels.bs_ue.shape[1], -1)
    powers = np.sum(links.real**2 + links.imag**2, axis=2)
    shared = 2 * np.abs(np.sum(links[1:] * links[:-1].conj(), axis=2))
    total = powers[1:] + powers[:-1]
    return bool(total.any() and np.mean(shared[total > 0] / total[total > 0]) > 0.99)
