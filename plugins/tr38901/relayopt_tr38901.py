"""The outdoor path-loss models of 3GPP TR 38.901, Table 7.4.1-1: UMa, UMi and RMa."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy import log10
from numpy.typing import NDArray

from relayopt import hookimpl
from relayopt.plugin import Link

Real = NDArray[np.float64]
PerLink = float | Mapping[str, float]
LIGHT_M_PER_S = 3e8  # the report's own value, which places the breakpoints


@dataclass(frozen=True)
class Path:
    ground_m: Real
    ghz: float
    high_m: float  # the transmitter's height
    low_m: float
    building_m: float
    street_m: float

    @property
    def slant_m(self) -> Real:
        return np.hypot(self.ground_m, self.high_m - self.low_m)


def _urban_los(path: Path, start_db: float, slope: float) -> Real:
    """Past the breakpoint the slope is 40 dB a decade, and the two pieces meet there."""
    knee_m = 4 * (path.high_m - 1) * (path.low_m - 1) * path.ghz * 1e9 / LIGHT_M_PER_S
    beyond = np.maximum(path.slant_m / np.hypot(knee_m, path.high_m - path.low_m), 1)
    near_db = start_db + slope * log10(path.slant_m) + 20 * log10(path.ghz)
    return near_db + (40 - slope) * log10(beyond)


def uma(path: Path) -> tuple[Real, Real]:
    nlos = 13.54 + 39.08 * log10(path.slant_m) + 20 * log10(path.ghz) - 0.6 * (path.low_m - 1.5)
    return _urban_los(path, 28, 22), nlos


def umi(path: Path) -> tuple[Real, Real]:
    nlos = 22.4 + 35.3 * log10(path.slant_m) + 21.3 * log10(path.ghz) - 0.3 * (path.low_m - 1.5)
    return _urban_los(path, 32.4, 21), nlos


def rma(path: Path) -> tuple[Real, Real]:
    roof, high, low = path.building_m, path.high_m, path.low_m
    knee_m = 2 * np.pi * high * low * path.ghz * 1e9 / LIGHT_M_PER_S
    near_m = np.where(path.ground_m <= knee_m, path.slant_m, knee_m)
    los = (
        20 * log10(40 * np.pi * near_m * path.ghz / 3)
        + min(0.03 * roof**1.72, 10) * log10(near_m)
        - min(0.044 * roof**1.72, 14.77)
        + 0.002 * log10(roof) * near_m
        + 40 * log10(path.slant_m / near_m)
    )
    nlos = (
        161.04
        - 7.1 * log10(path.street_m)
        + 7.5 * log10(roof)
        - (24.37 - 3.7 * (roof / high) ** 2) * log10(high)
        + (43.42 - 3.1 * log10(high)) * (log10(path.slant_m) - 3)
        + 20 * log10(path.ghz)
        - (3.2 * log10(11.75 * low) ** 2 - 4.97)
    )
    return los, nlos


def _model(
    losses: Callable[[Path], tuple[Real, Real]], title: str, mast_m: float, los_reach_m: float
) -> Callable[..., Real]:
    def model(
        link: Link,
        carrier_ghz: float = 3.5,
        los: bool | Mapping[str, bool] | None = None,
        bs_height_m: float = mast_m,
        relay_height_m: float = min(mast_m - 5, 10),
        user_height_m: float = 1.5,
        building_height_m: float = 5.0,
        street_width_m: float = 20.0,
        shadowing_db: PerLink = 0.0,
        antenna_gain_db: PerLink = 0.0,
    ) -> Real:
        heights = {"bs": bs_height_m, "relay": relay_height_m, "ue": user_height_m}
        high, low = (
            link.number(f"{end.replace('ue', 'user')}_height_m", heights[end], 0, least=1.01)
            for end in link.kind.split("_")
        )
        path = Path(
            link.distance_m,
            link.number("carrier_ghz", carrier_ghz, 3.5, least=1e-3),
            high,
            low,
            link.number("building_height_m", building_height_m, 5, least=1e-3),
            link.number("street_width_m", street_width_m, 20, least=1e-3),
        )
        clear = link.flag("los", los, link.kind == "bs_relay")
        link.warn_outside("distances in metres", path.ground_m, 10, los_reach_m if clear else 5e3)
        link.warn_outside("carriers in GHz", path.ghz, 0.5, 30 if losses is rma else 100)
        link.warn_outside(
            "receiver heights in metres", low, *(1, 10) if losses is rma else (1.5, 13)
        )
        if link.kind != "relay_ue":
            masts = (10, 150) if losses is rma else (mast_m, mast_m)
            link.warn_outside("BS heights in metres", high, *masts)
        if losses is rma:
            link.warn_outside("building heights in metres", path.building_m, 5, 50)
            link.warn_outside("street widths in metres", path.street_m, 5, 50)
        los_db, nlos_db = losses(path)
        loss_db = los_db if clear else np.maximum(los_db, nlos_db)
        spread_db = link.number("shadowing_db", shadowing_db, 0, least=0)
        gain_db = link.number("antenna_gain_db", antenna_gain_db, 0)
        return loss_db + spread_db * link.normal() - gain_db

    model.__doc__ = f"3GPP TR 38.901 {title}; by default only the BS-to-relay links are LOS."
    return model


@hookimpl
def relayopt_path_loss_models() -> dict[str, Callable[..., Real]]:
    return {
        "3gpp-38.901-uma": _model(uma, "urban macro", 25.0, 5e3),
        "3gpp-38.901-umi": _model(umi, "urban micro", 10.0, 5e3),
        "3gpp-38.901-rma": _model(rma, "rural macro", 35.0, 1e4),
    }
