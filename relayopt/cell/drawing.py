"""Random channels: positions, path loss and fading."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from relayopt import _core
from relayopt.cell.channels import (
    LARGEST_AMPLITUDE,
    Channels,
    Complex,
    Origin,
    Real,
    trusted,
)
from relayopt.cell.fading import FadingLink
from relayopt.cell.link import Link
from relayopt.cell.neighbours import neighbour_positions_m
from relayopt.cell.parameters import SIZE_FIELDS, Parameters, require_memory
from relayopt.cell.placement import Area, placed
from relayopt.cell.randomness import LARGEST_SEED, Purpose
from relayopt.registry.binding import Binding
from relayopt.registry.lookup import bind
from relayopt.support.units import checked_count

DRAW_FIELDS = (
    *SIZE_FIELDS,
    "radius_km",
    "relay_distance_ratio",
    "min_distance_m",
    "path_loss",
    "fading",
    "placement",
    "neighbour_cells",
)
LEAST_RELAY_TO_USER_M = 10.0
_LEAST_LOSS_DB = -20 * math.log10(LARGEST_AMPLITUDE / 100)


@lru_cache(maxsize=256)
def _relay_geometry(relays: int, distance_m: float) -> tuple[Complex, Real]:
    turns = np.exp(2j * np.pi * np.arange(relays) / max(relays, 1))
    positions = np.asarray(distance_m * turns, dtype=np.complex128)
    distances = np.full((1, relays), distance_m)
    positions.setflags(write=False)
    distances.setflags(write=False)
    return positions, distances


def _amplitudes(model: Binding, link: Link) -> Real:
    shape = link.distance_m.shape
    if 0 in shape:
        return np.empty(shape)
    returned = model(link)
    try:
        loss_db = np.asarray(returned, dtype=float, order="C")
        if loss_db.shape != shape:
            loss_db = np.broadcast_to(loss_db, shape).copy()
    except (TypeError, ValueError):
        raise model.fault(f"it must return losses in dB of the shape {shape}") from None
    if not loss_db.min() > _LEAST_LOSS_DB:
        raise model.fault(f"it must return a loss in dB for each link, but gave {loss_db.min()}")
    return np.exp(loss_db * (-math.log(10) / 20))


def _faded(model: Binding, link: FadingLink, amplitudes: Real) -> Complex:
    if 0 in link.shape:
        return np.empty(link.shape, complex)
    returned = model(link)
    try:
        fading = np.array(returned, dtype=complex, order="C")
    except (TypeError, ValueError):
        fading = np.empty(0, complex)
    if fading.shape != link.shape:
        raise model.fault(f"it must return complex amplitudes of the shape {link.shape}")
    if not np.all(np.abs(fading) < 100):
        raise model.fault("it must return finite amplitudes of mean power 1, without path loss")
    fading.view(float)[...] *= amplitudes[..., None, None]
    return fading


def blocks_nest(s: Parameters) -> bool:
    """Whether a cell with fewer blocks is the first blocks of this one."""
    return bool(bind("fading", s.fading).trait("blockwise", False))


def draw(scenario: Parameters, seed: int, sample: int, slot: int = 0) -> Channels:
    """Slots of one sample share positions and path loss, and differ in fading."""
    seed = checked_count("seed", seed, most=LARGEST_SEED)
    sample, slot = checked_count("sample", sample), checked_count("slot", slot)
    s = scenario
    rows, relay_rows = s.users * s.user_antennas, s.relays * s.relay_antennas
    entries = (rows + relay_rows) * s.bs_antennas * (1 + s.neighbour_cells) + relay_rows * rows
    require_memory(s, 16 * s.blocks * entries, "the channels")

    model, radius_m = bind("path loss", s.path_loss), 1000 * s.radius_km
    place = _core.derive_key(seed, sample, 0, Purpose.POSITIONS)
    area = Area(s.users, s.relays, radius_m, s.min_distance_m, place)
    users, relays = placed(bind("placement", s.placement), area)
    if relays is None:
        relays, backhaul_m = _relay_geometry(s.relays, s.relay_distance_ratio * radius_m)
    else:
        backhaul_m = np.abs(relays)[None]
    access = users - relays[:, None]
    # The kind, the offsets, the distances, and the antennas that receive and that send.
    links = [
        ("bs_ue", users[None], np.abs(users)[None], s.user_antennas, s.bs_antennas),
        ("bs_relay", relays[None], backhaul_m, s.relay_antennas, s.bs_antennas),
        (
            "relay_ue",
            access,
            np.maximum(np.abs(access), LEAST_RELAY_TO_USER_M),
            s.user_antennas,
            s.relay_antennas,
        ),
    ]
    if s.neighbour_cells:
        sites = neighbour_positions_m(s)[:, None]
        links += [
            (kind, to - sites, np.abs(to - sites), rx, tx) for kind, to, _, rx, tx in links[:2]
        ]
    arrays, context = [], (s.path_loss, s.radius_km)
    for number, (kind, offsets, distance_m, receive, send) in enumerate(links):
        key = _core.derive_key(seed, sample, 0, Purpose.PATH_LOSS, number)
        amplitudes = _amplitudes(model, Link(kind, distance_m, key, context))
        key = _core.derive_key(seed, sample, slot, Purpose.FADING, number)
        if s.fading == "rayleigh":  # the plugin's numbers, in one pass
            array = _core.fading(key, amplitudes, s.blocks, receive, send)
        else:
            link = FadingLink(
                kind,
                distance_m,
                _core.derive_key(seed, sample, 0, Purpose.STEADY_FADING, number),
                (s.fading, s.radius_km),
                shape=(s.blocks, len(offsets), offsets.shape[1], receive, send),
                azimuth=np.angle(offsets),
                frequencies_hz=np.arange(s.blocks).astype(np.float64) * s.block_bandwidth_hz,
                _slot_key=key,
            )
            array = _faded(bind("fading", s.fading), link, amplitudes)
        if kind != "relay_ue":  # the transmitters side by side
            shape = (s.blocks, offsets.shape[1], receive, len(offsets) * send)
            array = array.transpose(0, 2, 3, 1, 4).reshape(shape)
        arrays.append(array)
    return trusted(arrays, Origin(seed, sample, slot, users, relays))
