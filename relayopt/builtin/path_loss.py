"""The built-in path-loss models."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayopt.cell.link import Link
from relayopt.registry.kinds import hookimpl
from relayopt.support.errors import RelayoptError

Losses = NDArray[np.float64]
PerLink = float | Mapping[str, float]
LIGHT_M_PER_S = 299_792_458.0

# 3GPP TR 36.814, Annex A.2.1.1.2, at 2 GHz: dB at 1 km and dB a decade, for NLOS then LOS.
TR_36814 = {
    "bs_ue": ((131.1, 42.8), (103.4, 24.2)),
    "bs_relay": ((125.2, 36.3), (100.7, 23.5)),
    "relay_ue": ((145.4, 37.5), (103.8, 20.9)),
}
USUAL_SHADOWING_DB = {"bs_ue": 8.0, "bs_relay": 6.0, "relay_ue": 10.0}
# The ranges in its chances of line of sight, to a user and to a relay: case 1, then case 3's two.
LOS_RANGES_KM = {"urban": (0.063, 0.072), "suburban": (0.2, 0.23), "rural": (1.0, 1.15)}


def _chance_of_sight(kind: str, setting: str, km: Losses) -> Losses:
    if kind == "relay_ue":
        factor, far, near = (5, 0.156, 0.03) if setting == "urban" else (3, 0.3, 0.095)
        lost, kept = (np.minimum(0.5, factor * np.exp(-x)) for x in (far / km, km / near))
        return 0.5 - lost + kept
    reach = LOS_RANGES_KM[setting][kind == "bs_relay"]
    if setting != "urban":
        return np.exp(-(km - 0.01) / reach)
    return np.minimum(0.018 / km, 1) * (1 - np.exp(-km / reach)) + np.exp(-km / reach)


def tr_36814(
    link: Link,
    los: bool | str | Mapping[str, bool | str] | None = None,
    shadowing_db: PerLink | str = 0.0,
    antenna_gain_db: PerLink = 0.0,
    penetration_db: PerLink = 0.0,
) -> Losses:
    """3GPP TR 36.814 at 2 GHz; by default only the BS-to-relay links are LOS."""
    link.warn_outside("distances in metres", link.distance_m, 10, 10_000)
    decades = np.log10(link.distance_m)

    def law(clear: bool) -> Losses:
        at_1_km, slope = TR_36814[link.kind][clear]
        return slope * decades + (at_1_km - 3 * slope)

    setting = str(link.option("los", los)).lower()
    if setting in LOS_RANGES_KM:
        clear = link.uniform() < _chance_of_sight(link.kind, setting, link.distance_m / 1000)
        loss_db = np.where(clear, law(True), law(False))
    elif setting in ("true", "false", "none"):
        loss_db = law(link.flag("los", los, link.kind == "bs_relay"))
    else:
        raise RelayoptError(
            f"los = {los!r}: must be true or false, or one of {list(LOS_RANGES_KM)}"
        )
    usual = isinstance(shadowing_db, str) and shadowing_db.lower() == "usual"
    return _adjusted(
        link,
        loss_db,
        USUAL_SHADOWING_DB if usual else shadowing_db,
        antenna_gain_db,
        penetration_db,
    )


def free_space(
    link: Link,
    carrier_ghz: float = 2.0,
    shadowing_db: PerLink = 0.0,
    antenna_gain_db: PerLink = 0.0,
    penetration_db: PerLink = 0.0,
) -> Losses:
    """Friis's formula."""
    wavelength_m = _wavelength_m(link, carrier_ghz)
    link.warn_outside("distances in wavelengths", link.distance_m / wavelength_m, 10, math.inf)
    loss_db = 20 * np.log10(4 * np.pi * link.distance_m / wavelength_m)
    return _adjusted(link, loss_db, shadowing_db, antenna_gain_db, penetration_db)


def log_distance(
    link: Link,
    exponent: PerLink = 3.5,
    reference_m: PerLink = 1.0,
    reference_loss_db: PerLink | None = None,
    carrier_ghz: float = 2.0,
    shadowing_db: PerLink = 0.0,
    antenna_gain_db: PerLink = 0.0,
    penetration_db: PerLink = 0.0,
) -> Losses:
    """A power law beyond a reference distance, at which the loss is free space's unless given."""
    start_m = link.number("reference_m", reference_m, 1.0, least=1e-6)
    link.warn_outside("distances in metres", link.distance_m, start_m, math.inf)
    free_db = 20 * math.log10(4 * math.pi * start_m / _wavelength_m(link, carrier_ghz))
    slope = 10 * link.number("exponent", exponent, 3.5, least=0)
    loss_db = slope * np.log10(link.distance_m / start_m)
    loss_db += link.number("reference_loss_db", reference_loss_db, free_db)
    return _adjusted(link, loss_db, shadowing_db, antenna_gain_db, penetration_db)


def no_loss(link: Link) -> Losses:
    """No path loss, so that every entry has a mean power of 1, as in a textbook."""
    return np.zeros(link.distance_m.shape)


def _wavelength_m(link: Link, carrier_ghz: float) -> float:
    return LIGHT_M_PER_S / (1e9 * link.number("carrier_ghz", carrier_ghz, 2.0, 1e-6, 1e4))


def _adjusted(
    link: Link, loss_db: Losses, shadowing_db: Any, antenna_gain_db: Any, penetration_db: Any
) -> Losses:
    if shadowing_db != 0:
        loss_db = loss_db + link.number("shadowing_db", shadowing_db, 0.0, least=0) * link.normal()
    if antenna_gain_db != 0:
        loss_db = loss_db - link.number("antenna_gain_db", antenna_gain_db, 0.0)
    # One number is the loss of the users' walls. Relays stand outdoors unless a mapping names them.
    if penetration_db != 0 and (link.kind != "bs_relay" or isinstance(penetration_db, Mapping)):
        loss_db = loss_db + link.number("penetration_db", penetration_db, 0.0, least=0)
    return loss_db


@hookimpl
def relayopt_path_loss_models() -> dict[str, Callable[..., Losses]]:
    models: dict[str, Callable[..., Losses]] = {
        "3gpp-36.814": tr_36814,
        "free-space": free_space,
        "log-distance": log_distance,
        "none": no_loss,
    }
    for model in models.values():
        vars(model)["batched"] = True
    return models
