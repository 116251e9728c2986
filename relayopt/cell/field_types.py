"""How a scenario's fields are read, from values as people type them. Errors are ValueErrors."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from relayopt.cell.power_model import MOST_WATTS
from relayopt.support import units
from relayopt.support.arrays import as_vector
from relayopt.support.spec import normalise_spec

SILENT_DBM = -400.0
"""Stands for no power at all, which has no value in dBm."""
NO_PATH_LOSS = "none"
LEAST_PHASE_SHARE = 1e-6


def in_units(unit: units.Units | None) -> BeforeValidator:
    return BeforeValidator(partial(units.quantity, units=unit))


def word(value: Any) -> Any:
    return units.as_typed(value).lower() if isinstance(value, str) else value


def path_loss_spec(value: Any) -> str:
    """In Python, no path loss is as naturally written None."""
    return NO_PATH_LOSS if value is None else normalise_spec(value)


def _sleep_power(value: Any) -> float | str:
    if isinstance(value, str) and word(value) == "model":
        return "model"
    watts = units.quantity(value, units.WATTS)
    if not 0 <= watts <= MOST_WATTS:
        raise ValueError(f"must be from 0 to {MOST_WATTS:g} W, or 'model'")
    return watts


def phase_share(value: Any) -> float | str:
    if isinstance(value, str) and word(value) == "best":
        return "best"
    try:
        share = units.quantity(value, units.SHARE)
    except ValueError as error:
        raise ValueError(f"{error}, or 'best'") from None
    if not LEAST_PHASE_SHARE <= share <= 1 - LEAST_PHASE_SHARE:
        raise ValueError("must lie between 0 and 1, so that both phases have time, or be 'best'")
    return share


def weight_list(value: Any) -> tuple[float, ...]:
    entries = as_vector(value)
    if entries is None:
        raise ValueError("expected a list with one weight for each user")
    weights = tuple(units.quantity(weight) for weight in entries)
    if not weights or min(weights) < 0 or not 1e-100 < max(weights) < 1e100:
        raise ValueError("weights must not be negative, and one must be above 0")
    return weights


def power_level(value: Any) -> float:
    """Here no power at all makes sense."""
    silent = re.fullmatch(r"-inf(inity)?(dbm)?|0+\.?0*[mk]?w", "".join(str(value).lower().split()))
    return SILENT_DBM if silent else max(units.quantity(value, units.DBM), SILENT_DBM)


def demand_list(value: Any) -> float | tuple[float, ...]:
    if isinstance(value, Mapping):
        raise ValueError("expected one rate, or a list with one for each user")
    entries = as_vector(value)
    many = entries is not None and getattr(value, "shape", None) != (1, 1)  # MATLAB's scalar
    given = [value] if entries is None else entries
    rates = tuple(units.quantity(rate, units.RATE) for rate in given)
    if not all(rate == 0 or 1e-30 <= rate <= 1e12 for rate in rates):
        raise ValueError("a rate must not be negative; it is 0, or from 1e-30 to 1e12")
    return rates if many else rates[0]


Count = Annotated[int, BeforeValidator(units.count)]
Antennas = Annotated[Count, Field(ge=1, le=1024)]
Number = Annotated[float, in_units(None)]
Budget = Annotated[float, in_units(units.DBM), Field(ge=-200, le=120)]
Watts = Annotated[float, in_units(units.WATTS), Field(ge=0, le=MOST_WATTS)]
SleepPower = Annotated[float | Literal["model"], BeforeValidator(_sleep_power)]
Factor = Annotated[Number, Field(gt=0, le=1e12)]
