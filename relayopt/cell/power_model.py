"""What a site draws: the types of a power model, and the check of what one returns."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from relayopt.registry.binding import Binding
from relayopt.registry.lookup import bind
from relayopt.support.arrays import without_tensors
from relayopt.support.errors import RelayoptError
from relayopt.support.records import with_field_help
from relayopt.support.units import WATTS, checked_number

MOST_WATTS = 1e12
LEAST_BS_FIXED_W = 1e-12
"""The ESE divides by the power drawn, so a silent cell must draw something."""
BUILT_IN_MODELS = ("paper", "earth")


@with_field_help
class Site(NamedTuple):
    """The BS or one relay, as a power model sees it. The model returns a `SitePower`."""

    kind: str
    """Either "bs" or "relay"."""
    antennas: int
    """How many it has, each with a radio chain."""
    budget_w: float
    """The most that it may send, over all blocks."""
    bandwidth_hz: float
    """The bandwidth of all blocks together."""


@with_field_help
class SitePower(NamedTuple):
    """What a site draws: ``fixed_w + amplifier_factor * watts sent`` while it is awake."""

    fixed_w: float
    """Watts that the whole site draws while it is awake and silent."""
    amplifier_factor: float
    """Watts drawn for each watt sent."""
    sleep_w: float | None = None
    """Watts that the whole site draws asleep, or None if the model has no such state. It applies
    where the scenario's sleep power is "model". A muted BS antenna draws an equal share of it."""


@lru_cache(maxsize=1024)
def built_in_power(name: str, site: Site) -> SitePower:
    """Only these are remembered, as a user's function may change between two calls."""
    return site_power(bind("power model", name), site)


def site_power(model: Binding, site: Site) -> SitePower:
    """The model's answer, checked."""
    returned = model(site)
    try:
        return _checked(returned, site)
    except RelayoptError as error:
        raise model.fault(f"for the {site.kind}, {error}") from None


def _checked(returned: Any, site: Site) -> SitePower:
    try:
        if isinstance(returned, str | set):
            raise TypeError
        if isinstance(returned, Mapping):
            given = SitePower(**returned)
        else:
            given = SitePower(*without_tensors(returned))
    except TypeError:
        raise RelayoptError(
            f"it must return SitePower(fixed_w, amplifier_factor, sleep_w), not {returned!r}"
        ) from None
    least_w = LEAST_BS_FIXED_W if site.kind == "bs" else 0.0
    fixed_w = checked_number("fixed_w", given.fixed_w, least_w, MOST_WATTS, WATTS)
    factor = checked_number("amplifier_factor", given.amplifier_factor, 0, MOST_WATTS)
    if not factor:
        raise RelayoptError("amplifier_factor must be above 0")
    if given.sleep_w is None:
        return SitePower(fixed_w, factor)
    return SitePower(fixed_w, factor, checked_number("sleep_w", given.sleep_w, 0, fixed_w, WATTS))
