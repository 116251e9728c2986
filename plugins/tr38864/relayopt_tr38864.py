"""A base station's power after 3GPP TR 38.864, the study of network energy savings for NR.

    P = P_micro + s_a (P_active - P_micro) (A + (1 - A) s_f s_p)

s_a, s_f and s_p are the shares in use of a reference site's radio chains, band and power density.
Their product is the power sent over the reference power, so P is linear in the power sent.
"""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

from relayopt import RelayoptError, hookimpl
from relayopt.plugin import Site, SitePower

ANTENNA_SHARE = 0.4
"""The report's A: the part of the active power that an awake chain draws whatever it sends."""


class Levels(NamedTuple):
    """What a site draws in each state, in the report's relative units."""

    deep: float
    light: float
    micro: float
    active: float


# By category and reference set.
LEVELS = {
    (1, 1): Levels(1, 25, 55, 280),
    (1, 2): Levels(1, 25, 50, 200),
    (1, 3): Levels(1, 25, 38, 152),
    (2, 1): Levels(1, 2.1, 5.5, 32),
    (2, 2): Levels(1, 2.1, 5, 26),
    (2, 3): Levels(1, 2.1, 3, 17.6),
}
# Each reference set's radio chains, and its power in dBm.
REFERENCE_SITES = {1: (64, 55.0), 2: (32, 49.0), 3: (2, 33.0)}
SLEEP_STATES = ("micro", "light", "deep")


def _own(site: Site, name: str, option: Any, default: Any) -> Any:
    """This site's value of an option, which is one value or a mapping from "bs" and "relay"."""
    if isinstance(option, Mapping):
        if option.keys() - {"bs", "relay"}:
            raise RelayoptError(f"{name} = {option!r}: its keys must be 'bs' and 'relay'")
        option = option.get(site.kind)
    return default if option is None else option


def _number(site: Site, name: str, option: Any, default: float, least: float, most: float) -> float:
    value = _own(site, name, option, default)
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        raise RelayoptError(f"{name} = {value!r}: must be a number from {least:g} to {most:g}")
    return float(value)


def _choice(site: Site, name: str, option: Any, choices: tuple[Any, ...]) -> Any:
    """The first of `choices` is the default."""
    value = _own(site, name, option, choices[0])
    if value not in choices:
        raise RelayoptError(f"{name} = {value!r}: must be one of {choices}")
    return value


def tr_38864(
    site: Site,
    unit_w: Any = 1.0,
    category: Any = 1,
    reference_set: Any = 1,
    chains: Any = None,
    reference_dbm: Any = None,
    relay_sleep: str = "micro",
) -> SitePower:
    """3GPP TR 38.864; the report gives no watts, so unit_w says what one of its units is."""
    watts = _number(site, "unit_w", unit_w, 1.0, 1e-9, 1e9)
    chosen_set = _choice(site, "reference_set", reference_set, tuple(REFERENCE_SITES))
    levels = LEVELS[_choice(site, "category", category, (1, 2)), chosen_set]
    usual_chains, usual_dbm = REFERENCE_SITES[chosen_set]
    all_chains = _number(site, "chains", chains, usual_chains, 1, 1e6)
    if site.antennas > all_chains:
        raise RelayoptError(
            f"the {site.kind} has {site.antennas} antennas, but the reference site has only "
            f"{all_chains:g} radio chains; choose another reference_set, or give chains"
        )
    full_dbm = _number(site, "reference_dbm", reference_dbm, usual_dbm, -100, 120)
    full_w = 10 ** ((full_dbm - 30) / 10)
    # Muted antennas leave the rest of the BS running, so only a relay can sleep more deeply.
    state = _choice(site, "relay_sleep", relay_sleep, SLEEP_STATES)
    asleep = levels.micro if site.kind == "bs" else getattr(levels, state)
    dynamic = levels.active - levels.micro
    return SitePower(
        fixed_w=watts * (levels.micro + site.antennas / all_chains * ANTENNA_SHARE * dynamic),
        amplifier_factor=watts * (1 - ANTENNA_SHARE) * dynamic / full_w,
        sleep_w=watts * asleep,
    )


@hookimpl
def relayopt_power_models() -> dict[str, Callable[..., SitePower]]:
    return {"3gpp-38.864": tr_38864}
