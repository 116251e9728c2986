"""Random channels: fading on the paths of a drop. One sample is a batch of one."""

from __future__ import annotations

from collections.abc import Sequence
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayopt import _core
from relayopt.cell.batch import ChannelBatch, Indices, Origins, index_rows, trusted_batch
from relayopt.cell.channels import SIZES, Channels, Complex
from relayopt.cell.drop import KINDS, RELAY_UE, Paths, dropped
from relayopt.cell.fading import FadingLink
from relayopt.cell.parameters import (
    DRAWING_ONLY_FIELDS,
    SIZE_FIELDS,
    Parameters,
    require_batch_memory,
    require_memory,
)
from relayopt.cell.randomness import LARGEST_SEED, Purpose
from relayopt.registry.binding import Binding
from relayopt.registry.lookup import bind
from relayopt.support.arrays import as_array
from relayopt.support.units import checked_count

DRAW_FIELDS = (*SIZE_FIELDS, *DRAWING_ONLY_FIELDS, "neighbour_cells")
_ANTENNAS = {kind: attrgetter(*sizes[-2:]) for kind, sizes in SIZES.items()}
"""From a scenario to the antennas that receive and that send on each kind of link."""
LARGEST_FADING = 100
"""An amplitude of mean power 1 never comes near this; one with a gain in it does."""


def blocks_nest(s: Parameters) -> bool:
    """Whether a cell with fewer blocks is the first blocks of this one."""
    return bool(bind("fading", s.fading).trait("blockwise", False))


def sample_bytes(s: Parameters) -> int:
    """What the channels of one sample take."""
    rows, relay_rows = s.users * s.user_antennas, s.relays * s.relay_antennas
    entries = (rows + relay_rows) * s.bs_antennas * (1 + s.neighbour_cells) + relay_rows * rows
    return 16 * s.blocks * entries


def draw(scenario: Parameters, seed: int, sample: int, slot: int = 0) -> Channels:
    """Slots of one sample share positions and path loss, and differ in fading."""
    return draw_batch(scenario, seed, [checked_count("sample", sample)], slot)[0]


def draw_batch(
    s: Parameters, seed: int, samples: Sequence[int] | NDArray[Any], slot: int = 0
) -> ChannelBatch:
    """The samples with these numbers. Each is the same to the bit in any batch."""
    seed, slot = checked_count("seed", seed, most=LARGEST_SEED), checked_count("slot", slot)
    size_bytes = sample_bytes(s)
    require_memory(s, size_bytes, "the channels")
    require_batch_memory(s.max_memory_mb, len(samples), size_bytes)
    indices = index_rows(seed, samples, slot)
    steady = index_rows(seed, samples, 0) if slot else indices
    drop = dropped(s, steady)
    arrays = []
    for link, paths in enumerate(drop.paths):
        receive, send = _ANTENNAS[KINDS[link]](s)
        count, senders, receivers = paths.amplitudes.shape
        shape: tuple[int, ...] = (count, s.blocks, senders, receivers, receive, send)
        if senders and receivers:
            array = _faded(s, link, paths, shape, indices, steady)
        else:
            array = np.empty(shape, complex)
        if link != RELAY_UE:  # the transmitters side by side
            if senders > 1:
                array = np.ascontiguousarray(array.transpose(0, 1, 3, 4, 2, 5))
            array = array.reshape(count, s.blocks, receivers, receive, senders * send)
        arrays.append(array)
    return trusted_batch(arrays, Origins(indices, drop.users, drop.relays))


def _faded(
    s: Parameters, link: int, paths: Paths, shape: Any, indices: Indices, steady: Indices
) -> Complex:
    """In the `shape` (samples, blocks, transmitters, receivers, receive and transmit antennas)."""
    keys = _core.derive_keys(indices, Purpose.FADING, link)
    if s.fading == "rayleigh":  # the plugin's numbers, in one pass
        return _core.draw_fading(keys, paths.amplitudes, s.blocks, *shape[-2:])
    model, fading = bind("fading", s.fading), np.empty(shape, complex)
    steady_keys = _core.derive_keys(steady, Purpose.STEADY_FADING, link)
    for sample in range(len(keys)):
        seen = FadingLink(
            KINDS[link],
            paths.distance_m[sample].copy(),
            steady_keys.item(sample),
            (s.fading, s.radius_km),
            shape=shape[1:],
            azimuth=np.angle(paths.offsets_m[sample]),
            frequencies_hz=np.arange(s.blocks).astype(np.float64) * s.block_bandwidth_hz,
            _slot_key=keys.item(sample),
        )
        _ask(model, seen, fading[sample])
    fading.view(float)[...] *= paths.amplitudes[:, None, :, :, None, None]
    return fading


def _ask(model: Binding, link: FadingLink, out: Complex) -> None:
    returned = model(link)
    try:
        fading = as_array(returned)
        if fading.shape != out.shape:
            raise ValueError
        out[...] = fading
    except (TypeError, ValueError):
        raise model.fault(f"it must return complex amplitudes of the shape {out.shape}") from None
    if not np.all(np.abs(out) < LARGEST_FADING):
        raise model.fault("it must return finite amplitudes of mean power 1, without path loss")
