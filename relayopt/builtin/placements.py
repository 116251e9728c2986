"""The built-in placements. Each takes `relays`: "ring" for the scenario's ring, "random" to draw
them like the users, or a list of positions, which a cell without relays leaves unused."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relayopt.cell.channels import Complex
from relayopt.cell.placement import Area, Positions, points
from relayopt.registry.kinds import hookimpl
from relayopt.support.errors import RelayoptError, unknown
from relayopt.support.units import METRES, checked_number

Scatter = Callable[[int, int], Complex]
"""From a count and a random stream to positions."""
RELAY_STREAM, MOST_TRIES = 1000, 500


def _with_relays(area: Area, users: ArrayLike, relays: Any, scatter: Scatter) -> Positions:
    if not isinstance(relays, str):
        return Positions(users, relays if area.relays else None)
    if relays.lower() not in ("ring", "random"):
        raise unknown("choice of relays", relays, ("ring", "random"))
    return Positions(
        users, None if relays.lower() == "ring" else scatter(area.relays, RELAY_STREAM)
    )


def _beyond(area: Area, inner_m: float) -> Scatter:
    least_m = max(inner_m, area.min_distance_m)
    return lambda count, stream: area.ring(count, least_m, area.radius_m, stream)


def uniform(area: Area, relays: Any = "ring") -> Positions:
    """Users uniform by area."""
    return fixed(area, None, relays)


def edge(area: Area, width: float = 0.1, relays: Any = "ring") -> Positions:
    """Users uniform on the rim of the cell, which is this share of the radius wide."""
    scatter = _beyond(area, area.radius_m * (1 - checked_number("width", width, 0, 1)))
    return _with_relays(area, scatter(area.users, 0), relays, scatter)


def hotspot(
    area: Area,
    centre: Any = None,
    radius_m: float | None = None,
    share: float = 1.0,
    relays: Any = "ring",
) -> Positions:
    """A share of the users in a small disc, and the rest uniform."""
    middle = 0.7 * area.radius_m if centre is None else points("centre", [centre], 1)[0]
    reach_m = 0.15 * area.radius_m if radius_m is None else radius_m
    reach_m = checked_number("radius_m", reach_m, 0, units=METRES)

    def scatter(count: int, stream: int) -> Complex:
        """Uniform on the part of the disc that lies in the cell."""
        found, missing = np.zeros(count, complex), np.ones(count, bool)
        for attempt in range(1, MOST_TRIES + 1):
            found = np.where(
                missing, middle + area.ring(count, 0, reach_m, stream + attempt), found
            )
            missing = (np.abs(found) < area.min_distance_m) | (np.abs(found) > area.radius_m)
            if not missing.any():
                return found
        raise RelayoptError("the hotspot lies almost wholly outside the cell; move its centre")

    inside = area.uniform(area.users) < checked_number("share", share, 0, 1)
    users = np.where(inside, scatter(area.users, 0), _beyond(area, 0)(area.users, 0))
    return _with_relays(area, users, relays, scatter)


def fixed(area: Area, users: Any = None, relays: Any = "ring") -> Positions:
    """Positions [[x, y], ...] in metres from the BS; without them, users are uniform."""
    scatter = _beyond(area, 0)
    return _with_relays(area, scatter(area.users, 0) if users is None else users, relays, scatter)


@hookimpl
def relayopt_placements() -> dict[str, Callable[..., Positions]]:
    placements: dict[str, Callable[..., Positions]] = {
        "uniform": uniform,
        "edge": edge,
        "hotspot": hotspot,
        "fixed": fixed,
    }
    for placement in placements.values():
        vars(placement)["batched"] = True
    return placements
