"""A drop: where users and relays stand, and the path loss of every link. Samples come first."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayopt import _core
from relayopt.cell.batch import Indices
from relayopt.cell.channels import LARGEST_AMPLITUDE, NEIGHBOUR_COUNTS, Complex, Real
from relayopt.cell.link import Link
from relayopt.cell.neighbours import neighbour_positions_m
from relayopt.cell.parameters import Parameters
from relayopt.cell.placement import placed
from relayopt.cell.randomness import Keys, Purpose
from relayopt.registry.binding import Binding
from relayopt.registry.lookup import bind
from relayopt.support.arrays import as_array, smallest
from relayopt.support.errors import RelayoptError

LEAST_RELAY_TO_USER_M = 10.0
MOST_DROPS = 1000
"""A user who belongs to this cell in 2% of the drops is missed once in 600 million times."""
_LEAST_LOSS_DB = -20 * math.log10(LARGEST_AMPLITUDE / 100)

# The links in the order of the arrays of `Channels`. Random keys depend on these numbers.
BS_UE, BS_RELAY, RELAY_UE, NEIGHBOUR_UE, NEIGHBOUR_RELAY = range(5)
KINDS = ("bs_ue", "bs_relay", "relay_ue", "bs_ue", "bs_relay")


class Paths(NamedTuple):
    """All links of one kind. Each array has the shape (samples, transmitters, receivers)."""

    offsets_m: Complex
    distance_m: Real
    amplitudes: Real


class Drop(NamedTuple):
    """Positions of the shape (samples, users or relays), and the paths of each kind of link."""

    users: Complex
    relays: Complex
    paths: list[Paths]


def dropped(s: Parameters, indices: Indices) -> Drop:
    """The drops of the samples whose rows are (seed, sample, 0)."""
    links = 5 if s.neighbour_cells else 3
    if s.association == "any":
        return _one_drop(s, indices, s.neighbour_cells, links)
    # A cell that hears no neighbours has them all the same, and so has the same users.
    drop = _one_drop(s, indices, s.neighbour_cells or NEIGHBOUR_COUNTS[0], 5)
    _drop_strays_again(s, indices, drop)
    return drop._replace(paths=drop.paths[:links])


def _one_drop(
    s: Parameters, indices: Indices, neighbours: int, links: int, around: Drop | None = None
) -> Drop:
    """With `around`, the relays stay where they are in that drop."""
    (users, direct_m), (relays, backhaul_m) = placed(
        s, _core.derive_keys(indices, Purpose.POSITIONS)
    )
    if around is not None:
        relays = around.relays
    offsets, distances = [users[:, None], relays[:, None]], [direct_m[:, None], backhaul_m[:, None]]
    if s.relays:
        offsets.append(offsets[BS_UE] - relays[:, :, None])
        distances.append(np.maximum(np.abs(offsets[RELAY_UE]), LEAST_RELAY_TO_USER_M))
    else:
        offsets.append(np.empty((len(users), 0, s.users), complex))
        distances.append(offsets[RELAY_UE].real)
    if links > NEIGHBOUR_UE:
        sites = neighbour_positions_m(s, neighbours)[:, None]
        offsets += [offsets[BS_UE] - sites, offsets[BS_RELAY] - sites]
        distances += [np.abs(offsets[NEIGHBOUR_UE]), np.abs(offsets[NEIGHBOUR_RELAY])]
    model, paths = bind("path loss", s.path_loss), []
    for link, distance_m in enumerate(distances):
        amplitudes = distance_m  # as good as any other array, where there are no links
        if distance_m.size:
            keys = _core.derive_keys(indices, Purpose.PATH_LOSS, link)
            loss_db = _losses_db(s, model, KINDS[link], distance_m, keys)
            amplitudes = np.exp(loss_db * (-math.log(10) / 20))
        paths.append(Paths(offsets[link], distance_m, amplitudes))
    return Drop(users, relays, paths)


def _losses_db(s: Parameters, model: Binding, kind: str, distance_m: Real, keys: Keys) -> Real:
    context = (s.path_loss, s.radius_km)
    # The model gets copies, which it may overwrite.
    if model.trait("batched", False):
        losses_db = _asked(model, Link(kind, distance_m.copy(), keys, context))
    else:
        losses_db = np.empty(distance_m.shape)
        for sample, key in enumerate(keys.tolist()):
            losses_db[sample] = _asked(model, Link(kind, distance_m[sample].copy(), key, context))
    if not smallest(losses_db) > _LEAST_LOSS_DB:
        raise model.fault(f"it must return a loss in dB for each link, but gave {losses_db.min()}")
    return losses_db


def _asked(model: Binding, link: Link) -> Real:
    shape = link.distance_m.shape
    returned = model(link)
    try:
        loss_db = as_array(returned)
        if loss_db.dtype.kind == "c":
            raise ValueError
        if loss_db.shape != shape:
            loss_db = np.broadcast_to(loss_db, shape)
        return np.ascontiguousarray(loss_db, float)
    except (TypeError, ValueError):
        raise model.fault(f"it must return losses in dB of the shape {shape}") from None


def _strays(drop: Drop) -> NDArray[np.bool_]:
    """Which users hear a neighbour better than their own BS, before fading: (samples, users)."""
    own, others = drop.paths[BS_UE].amplitudes, drop.paths[NEIGHBOUR_UE].amplitudes
    return others.max(axis=1) > own[:, 0]


def _drop_strays_again(s: Parameters, indices: Indices, drop: Drop) -> None:
    """Give each stray, in place, the position and the losses of its first later drop that fits."""
    neighbours = drop.paths[NEIGHBOUR_UE].amplitudes.shape[1]
    strays = _strays(drop)
    for attempt in range(1, MOST_DROPS + 1):
        waiting = np.flatnonzero(strays.any(axis=1))
        if not len(waiting):
            return
        keys = _core.derive_keys(indices[waiting], Purpose.ASSOCIATION, attempt)
        around = drop._replace(relays=drop.relays[waiting])
        again = _one_drop(s, keys[:, None], neighbours, NEIGHBOUR_UE + 1, around)
        rows, users = np.nonzero(strays[waiting] & ~_strays(again))
        samples = waiting[rows]
        drop.users[samples, users] = again.users[rows, users]
        for link in (BS_UE, RELAY_UE, NEIGHBOUR_UE):
            for kept, new in zip(drop.paths[link], again.paths[link], strict=True):
                kept[samples, :, users] = new[rows, :, users]
        strays[samples, users] = False
    if strays.any():
        raise RelayoptError(
            f"association = 'strongest': user {np.argwhere(strays)[0, 1]} heard a neighbour better "
            f"than its own BS in each of {MOST_DROPS} drops. Place it nearer to the BS, or set "
            "association = 'any'"
        )
