"""The area of a cell, as a placement sees it, and the check of what it returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from relayopt import _core
from relayopt.cell.channels import Complex, Real
from relayopt.registry.binding import Binding
from relayopt.support.errors import RelayoptError
from relayopt.support.units import checked_count

LEAST_RELAY_DISTANCE_M = 1.0


class Positions(NamedTuple):
    """What a placement returns. Each is x + jy, or rows of (x, y), in metres from the BS."""

    users: ArrayLike
    """One for each user."""
    relays: ArrayLike | None = None
    """One for each relay; by default evenly spaced on the scenario's ring."""


@dataclass(frozen=True)
class Area:
    """What a placement gets. It returns `Positions`, or just those of the users."""

    users: int
    """How many to place."""
    relays: int
    """How many there are."""
    radius_m: float
    """Nobody may be further from the BS."""
    min_distance_m: float
    """No user may be closer to the BS."""
    _key: int = field(default=0, repr=False)

    def ring(self, count: int, inner_m: float, outer_m: float, stream: int = 0) -> Complex:
        """`count` points x + jy, uniform by area from `inner_m` to `outer_m` around 0.

        They are fixed by the sample and by `stream`, and a larger count keeps the first ones.
        """
        key = _core.derive_key(self._key, stream) if stream else self._key
        return _core.place_users(key, checked_count("count", count, most=10**7), inner_m, outer_m)

    def uniform(self, count: int, stream: int = 0) -> Real:
        """`count` numbers between 0 and 1, fixed like those of `ring` by `stream`."""
        return np.abs(self.ring(count, 0, 1, 2**32 + stream)) ** 2


def points(name: str, given: Any, count: int) -> Complex:
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.empty(1, object)
    if array.dtype.kind in "iuf" and array.ndim == 2 and array.shape[1] == 2:
        array = array[:, 0] + 1j * array[:, 1]
    if array.size and (array.dtype.kind != "c" or array.ndim != 1):
        raise RelayoptError(f"{name} must be rows of [x, y] in metres, or complex x + jy")
    if array.size != count:
        raise RelayoptError(f"{name} has {array.size} positions, but the scenario has {count}")
    if not np.isfinite(array).all():
        raise RelayoptError(f"{name} must have finite positions")
    return array.astype(complex).ravel()


def _inside(name: str, given: Any, count: int, least_m: float, most_m: float) -> Complex:
    found = points(f"{name}s", given, count)
    distances = np.abs(found)
    for index in np.flatnonzero(
        (distances < least_m * (1 - 1e-9)) | (distances > most_m * (1 + 1e-9))
    ):
        raise RelayoptError(
            f"{name} {index} is {distances[index]:g} m from the BS, but must be from {least_m:g} "
            f"to {most_m:g} m; see min_distance_m and radius_km"
        )
    return found


def placed(placement: Binding, area: Area) -> tuple[Complex, Complex | None]:
    given = placement(area)
    users, relays = given if isinstance(given, Positions) else (given, None)
    try:
        users = _inside("user", users, area.users, area.min_distance_m, area.radius_m)
        if relays is None:
            return users, None
        return users, _inside("relay", relays, area.relays, LEAST_RELAY_DISTANCE_M, area.radius_m)
    except RelayoptError as error:
        raise placement.fault(str(error)) from None
