"""Random channels: user positions, path loss and Rayleigh fading."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from relayopt import _core
from relayopt.cell.channels import (
    LARGEST_AMPLITUDE,
    SIZES,
    Channels,
    Complex,
    Origin,
    Real,
    trusted,
)
from relayopt.cell.link import Link
from relayopt.cell.parameters import SIZE_FIELDS, Parameters, require_memory
from relayopt.cell.randomness import LARGEST_SEED, Purpose
from relayopt.registry.binding import Binding
from relayopt.registry.lookup import bind
from relayopt.support.units import checked_count

DRAW_FIELDS = (*SIZE_FIELDS, "radius_km", "relay_distance_ratio", "min_distance_m", "path_loss")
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


def draw(scenario: Parameters, seed: int, sample: int, slot: int = 0) -> Channels:
    """Slots of one sample share positions and path loss, and differ in fading."""
    seed = checked_count("seed", seed, most=LARGEST_SEED)
    sample, slot = checked_count("sample", sample), checked_count("slot", slot)
    s = scenario
    rows = s.users * s.user_antennas
    entries = rows * s.bs_antennas + s.relays * s.relay_antennas * (rows + s.bs_antennas)
    require_memory(s, 16 * s.blocks * entries, "the channels")

    model = bind("path loss", s.path_loss)
    radius_m = 1000 * s.radius_km
    place = _core.derive_key(seed, sample, 0, Purpose.POSITIONS)
    users = _core.place_users(place, s.users, s.min_distance_m, radius_m)
    relays, backhaul_m = _relay_geometry(s.relays, s.relay_distance_ratio * radius_m)
    access_m = np.maximum(np.abs(users - relays[:, None]), LEAST_RELAY_TO_USER_M)
    links = (
        (np.abs(users)[None], s.user_antennas, s.bs_antennas),
        (backhaul_m, s.relay_antennas, s.bs_antennas),
        (access_m, s.user_antennas, s.relay_antennas),
    )
    arrays = []
    for number, (kind, (distance_m, receive, send)) in enumerate(zip(SIZES, links, strict=True)):
        key = _core.derive_key(seed, sample, 0, Purpose.PATH_LOSS, number)
        amplitudes = _amplitudes(model, Link(kind, distance_m, key, (s.path_loss, s.radius_km)))
        key = _core.derive_key(seed, sample, slot, Purpose.FADING, number)
        array = _core.fading(key, amplitudes, s.blocks, receive, send)
        arrays.append(array if kind == "relay_ue" else array[:, 0])
    return trusted(tuple(arrays), Origin(seed, sample, slot, users, relays))
