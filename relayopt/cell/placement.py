"""The area of a cell, as a placement sees it, and the check of what it returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from relayopt import _core
from relayopt.cell.channels import Complex, Real
from relayopt.cell.parameters import Parameters
from relayopt.cell.randomness import Keys, as_keys, derived
from relayopt.registry.binding import Binding
from relayopt.registry.lookup import bind
from relayopt.support.arrays import as_array, largest, smallest
from relayopt.support.errors import RelayoptError
from relayopt.support.records import with_field_help
from relayopt.support.units import checked_count

LEAST_RELAY_DISTANCE_M = 1.0
TYPED_ROUNDING_M = 1e-3
"""A position on the rim that is typed to the millimetre may lie this far outside it."""


@with_field_help
class Positions(NamedTuple):
    """What a placement returns. Each is x + jy, or rows of (x, y), in metres from the BS."""

    users: ArrayLike
    """One for each user."""
    relays: ArrayLike | None = None
    """One for each relay; by default evenly spaced on the scenario's ring."""


@with_field_help
@dataclass(frozen=True)
class Area:
    """What a placement gets. It returns `Positions`, or just those of the users.

    A placement that works point by point may set ``placement.batched = True``. It then places many
    samples in one call: `ring` and `uniform` have a first axis of samples, and so has what it
    returns, as complex numbers. Positions without that axis hold for all samples.
    """

    users: int
    """How many to place."""
    relays: int
    """How many there are."""
    radius_m: float
    """Nobody may be further from the BS."""
    min_distance_m: float
    """No user may be closer to the BS."""
    _key: int | Keys = field(default=0, repr=False)

    def ring(self, count: int, inner_m: float, outer_m: float, stream: int = 0) -> Complex:
        """`count` points x + jy, uniform by area from `inner_m` to `outer_m` around 0.

        They are fixed by the sample and by `stream`, and a larger count keeps the first ones.
        """
        keys = derived(self._key, stream) if stream else as_keys(self._key)
        found = _core.draw_ring(keys, checked_count("count", count, most=10**7), inner_m, outer_m)
        return found if isinstance(self._key, np.ndarray) else found[0]

    def uniform(self, count: int, stream: int = 0) -> Real:
        """`count` numbers between 0 and 1, fixed like those of `ring` by `stream`."""
        return np.abs(self.ring(count, 0, 1, 2**32 + stream)) ** 2


def _as_points(name: str, given: Any, count: int, samples: int | None = None) -> Complex:
    """A copy of `count` positions. If `samples` is given, they may differ by sample."""
    try:
        array = as_array(given)
    except ValueError:
        array = np.empty(1, object)
    if array.dtype.kind in "iuf" and array.ndim == 2 and array.shape[1] == 2:
        array = array[:, 0] + 1j * array[:, 1]
    by_sample = array.dtype.kind == "c" and array.shape == (samples, count)
    if not by_sample:
        is_vector = array.ndim == 1 or (array.ndim == 2 and 1 in array.shape)
        if array.size and (array.dtype.kind != "c" or not is_vector):
            raise RelayoptError(f"{name} must be rows of [x, y] in metres, or complex x + jy")
        if array.size != count:
            raise RelayoptError(f"{name} has {array.size} positions, but the scenario has {count}")
        array = array.ravel()
    return array.astype(complex, order="C")


def points(name: str, given: Any, count: int) -> Complex:
    """A checked copy of `count` positions."""
    found = _as_points(name, given, count)
    if not np.isfinite(found).all():
        raise RelayoptError(f"{name} must have finite positions")
    return found


class Spots(NamedTuple):
    """Where users or relays stand, with the shape (samples, how many)."""

    positions_m: Complex
    distances_m: Real
    """From the BS."""


def _inside(name: str, given: Any, shape: tuple[int, int], least_m: float, most_m: float) -> Spots:
    found = _as_points(f"{name}s", given, shape[1], shape[0])
    if found.ndim == 1:
        found = found[None].repeat(shape[0], axis=0)
    distances = np.abs(found)
    nearest_m = least_m - min(TYPED_ROUNDING_M, least_m / 2)
    furthest_m = most_m + TYPED_ROUNDING_M
    if not found.size or nearest_m <= smallest(distances) <= largest(distances) <= furthest_m:
        return Spots(found, distances)
    if not np.isfinite(found).all():
        raise RelayoptError(f"{name}s must have finite positions")
    sample, index = np.argwhere((distances < nearest_m) | (distances > furthest_m))[0]
    lengths = (distances[sample, index], least_m, most_m)
    digits = 6 if len({f"{length:g}" for length in lengths}) == len(lengths) else 12
    found_m, least, most = (f"{length:.{digits}g}" for length in lengths)
    raise RelayoptError(
        f"{name} {index} is {found_m} m from the BS, but must be from {least} to {most} m; "
        "see min_distance_m and radius_km"
    )


@lru_cache(maxsize=256)
def _ring(relays: int, distance_m: float) -> Spots:
    turns = np.exp(2j * np.pi * np.arange(relays) / max(relays, 1))
    return Spots(np.asarray(distance_m * turns[None], complex), np.full((1, relays), distance_m))


def _placed_at_once(
    placement: Binding, s: Parameters, key: int | Keys, samples: int
) -> tuple[Spots, Spots]:
    radius_m = 1000 * s.radius_km
    given = placement(Area(s.users, s.relays, radius_m, s.min_distance_m, key))
    users, relays = given if isinstance(given, Positions) else (given, None)
    try:
        at_users = _inside("user", users, (samples, s.users), s.min_distance_m, radius_m)
        if relays is not None:
            shape = (samples, s.relays)
            return at_users, _inside("relay", relays, shape, LEAST_RELAY_DISTANCE_M, radius_m)
    except RelayoptError as error:
        raise placement.fault(str(error)) from None
    positions_m, distances_m = _ring(s.relays, s.relay_distance_ratio * radius_m)
    return at_users, Spots(positions_m.repeat(samples, 0), distances_m.repeat(samples, 0))


def placed(s: Parameters, keys: Keys) -> tuple[Spots, Spots]:
    """The users and the relays of the samples that have these keys."""
    placement = bind("placement", s.placement)
    if placement.trait("batched", False):
        return _placed_at_once(placement, s, keys, len(keys))
    samples = [_placed_at_once(placement, s, key, 1) for key in keys.tolist()]
    users, relays = zip(*samples, strict=True)
    return _joined(users), _joined(relays)


def _joined(parts: tuple[Spots, ...]) -> Spots:
    positions_m, distances_m = zip(*parts, strict=True)
    return Spots(np.concatenate(positions_m), np.concatenate(distances_m))
