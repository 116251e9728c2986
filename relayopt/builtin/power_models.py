"""The built-in power models."""

from __future__ import annotations

from collections.abc import Callable

from relayopt.cell.power_model import Site, SitePower
from relayopt.registry.kinds import hookimpl
from relayopt.support.errors import unknown

# The paper's table, for one antenna: the fixed watts and the amplifier factor.
PAPER = {"bs": (32.306, 3.24), "relay": (21.874, 4.04)}
# Auer et al. 2011, for one radio chain: P0, the slope, and the watts asleep.
EARTH = {"macro": (130.0, 4.7, 75.0), "micro": (56.0, 2.6, 39.0), "pico": (6.8, 4.0, 4.3)}


def paper(site: Site) -> SitePower:
    """The paper's table: the fixed power and the amplifier factor both grow with the antennas."""
    fixed_w, factor = PAPER[site.kind]
    return SitePower(fixed_w * site.antennas, factor * site.antennas)


def earth(site: Site, bs: str = "macro", relay: str = "micro") -> SitePower:
    """The EARTH project's macro, micro or pico site, with a radio chain for each antenna."""
    size = str(bs if site.kind == "bs" else relay).lower()
    if size not in EARTH:
        raise unknown("kind of site", size, EARTH)
    fixed_w, slope, sleep_w = EARTH[size]
    return SitePower(fixed_w * site.antennas, slope, sleep_w * site.antennas)


@hookimpl
def relayopt_power_models() -> dict[str, Callable[..., SitePower]]:
    return {"paper": paper, "earth": earth}
