"""Neighbouring cells: where they are, and the whitening that turns their signals into noise."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from relayopt.cell.channels import Complex, LinkArrays, Links, arrays_of, neighbours_of, with_arrays
from relayopt.cell.field_types import SILENT_DBM
from relayopt.cell.parameters import Parameters
from relayopt.support.units import dbm_to_w

Whiteners = tuple[Complex, Complex]
"""For users and for relays: (blocks, receivers, antennas, antennas), after any axis of samples."""


def neighbour_positions_m(s: Parameters, count: int | None = None) -> Complex:
    """A hexagonal grid, in which each cell has a corner on the x axis."""
    sixths = np.exp(1j * np.pi / 3 * np.arange(6))
    near = math.sqrt(3) * np.exp(1j * np.pi / 6) * sixths
    count = s.neighbour_cells if count is None else count
    return 1000 * s.radius_km * np.concatenate([near, 3 * sixths, 2 * near])[:count]


def neighbour_load(s: Parameters) -> float:
    """What one antenna of a neighbour sends in a block, over the noise."""
    dbm = s.bs_power_dbm if s.neighbour_power_dbm is None else s.neighbour_power_dbm
    if not s.neighbour_cells or dbm <= SILENT_DBM:
        return 0.0
    return dbm_to_w(dbm) / (s.blocks * s.bs_antennas * s.noise_w)


def whiteners(s: Parameters, channels: LinkArrays[Any]) -> Whiteners:
    """The inverse square root of each receiver's noise and interference, over the noise."""

    def inverse_root(links: Complex) -> Complex:
        values, vectors = np.linalg.eigh(links @ links.conj().swapaxes(-1, -2))
        scales = (1 + neighbour_load(s) * np.maximum(values, 0)) ** -0.5
        return (vectors * scales[..., None, :]) @ vectors.conj().swapaxes(-1, -2)

    at_users, at_relays = neighbours_of(channels)
    return inverse_root(at_users), inverse_root(at_relays)


def whitened(channels: Links, by: Whiteners) -> Links:
    bs_ue, bs_relay, relay_ue = arrays_of(channels)
    if bs_relay.size:
        bs_relay, relay_ue = by[1] @ bs_relay, by[0][..., None, :, :, :] @ relay_ue
    return with_arrays(channels, (by[0] @ bs_ue, bs_relay, relay_ue))
