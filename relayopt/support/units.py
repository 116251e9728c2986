"""Numbers as people type them: quoted, with a needless `.0`, or with a unit."""

import math
import numbers
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from relayopt.support.arrays import without_tensors
from relayopt.support.errors import RelayoptError, warn

Units = Mapping[str, Callable[[float], float]]

_QUANTITY = re.compile(r"([+-]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*([^\d,.]*)")


def dbm_to_w(dbm: float) -> float:
    return 10 ** ((dbm - 30) / 10)


def _times(factor: float) -> Callable[[float], float]:
    return lambda value: value * factor


def _linear_to_dbm(offset_db: float) -> Callable[[float], float]:
    def convert(value: float) -> float:
        if value <= 0:
            raise ValueError("a power in watts must be above 0")
        return 10 * math.log10(value) + offset_db

    return convert


DBM: Units = {
    "dBm": float,
    "dBW": lambda value: value + 30,
    "kW": _linear_to_dbm(60),
    "W": _linear_to_dbm(30),
    "mW": _linear_to_dbm(0),
    "uW": _linear_to_dbm(-30),
}
DBM_PER_HZ: Units = {f"{unit}/Hz": convert for unit, convert in DBM.items()}
WATTS: Units = {
    "W": float,
    "kW": _times(1e3),
    "mW": lambda value: value / 1e3,
    "dBm": dbm_to_w,
    "dBW": lambda value: dbm_to_w(value + 30),
}
KM: Units = {"km": float, "m": lambda value: value / 1e3}
METRES: Units = {"m": float, "km": _times(1e3)}
HZ: Units = {"Hz": float, "kHz": _times(1e3), "MHz": _times(1e6), "GHz": _times(1e9)}
RATE: Units = {"bit/s/Hz": float, "bps/Hz": float, "b/s/Hz": float}
STREAM_RATE: Units = {**RATE, "bit": float, "bits": float}
SHARE: Units = {"%": lambda value: value / 100}
DB: Units = {"dB": float, "dBi": float}
SECONDS: Units = {"s": float, "ms": _times(1e-3), "us": _times(1e-6), "ns": _times(1e-9)}


def _counted_in(unit: str, units: Units) -> Units:
    """The same linear units, converted to `unit`. 100e-9 s comes out as exactly 100 ns."""

    def through(convert: Callable[[float], float]) -> Callable[[float], float]:
        return lambda value: float(f"{convert(value) / units[unit](1.0):.15g}")

    return {unit: float} | {name: through(to) for name, to in units.items() if name != unit}


_BY_SUFFIX: dict[str, Units] = {
    **{"db": DB, "dbi": DB, "dbm": DBM, "w": WATTS, "mw": _counted_in("mW", WATTS)},
    **{"m": METRES, "km": KM},
    **{unit.lower(): _counted_in(unit, HZ) for unit in HZ},
    **{unit: _counted_in(unit, SECONDS) for unit in SECONDS},
}


def units_of(name: str) -> Units | None:
    """The units that a name takes by its ending, as `delay_spread_ns` takes those of time."""
    if name.lower().endswith("_dbm_per_hz"):
        return DBM_PER_HZ
    stem, _, suffix = name.lower().rpartition("_")
    return _BY_SUFFIX.get(suffix) if stem and not stem.endswith("_per") else None


_PASTED = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2212", "-")
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\u00b5\u03bc", "u")
    | dict.fromkeys("\u00ad\u200b\u200c\u200d\u2060\ufeff", "")
)


def as_typed(text: str) -> str:
    """Text pasted from a page, with a keyboard's spaces, hyphens and quotes."""
    return re.sub(r"\s", " ", text.translate(_PASTED)).strip()


def quantity(value: Any, units: Units | None = None) -> float:
    """A finite number in the first of `units`. Raises ValueError with the cause."""
    try:
        if isinstance(value, str):
            number = _parse(value, units or {})
        elif isinstance(value, numbers.Real) and not isinstance(value, bool):
            number = float(value)
        elif isinstance(array := without_tensors(value), np.ndarray) and array.size == 1:
            number = quantity(array.item(), units)  # MATLAB's scalars are 1 by 1
        else:
            raise ValueError("expected a number")
    except OverflowError:
        raise ValueError("the number is too large") from None
    if not math.isfinite(number):
        raise ValueError("expected a finite number")
    return number


def _parse(text: str, units: Units) -> float:
    text = as_typed(text)
    if "," in text:
        raise ValueError("a comma may mark decimals or thousands; write 0.5 or 1000")
    match = _QUANTITY.fullmatch(text)
    if not match:
        raise ValueError("expected a number")
    number, unit = float(match[1]), match[2].replace(" ", "")
    if not unit:
        return number
    if unit.startswith("MW"):
        raise ValueError("MW may mean megawatts or milliwatts; write mW or W")
    if unit.lower() == "db" and "dBm" in units:
        raise ValueError("dB is a ratio, not a power; write dBm, dBW or W")
    for name, convert in units.items():
        if name.lower() == unit.lower():
            return convert(number)
    raise ValueError(f"the unit must be one of {', '.join(units)}" if units else "takes no unit")


def count(value: Any) -> int:
    """A whole number. Raises ValueError with the cause."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    if isinstance(value, str):
        if value.strip().isdecimal():
            return int(value)
        if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", value.strip()):
            raise ValueError("the point may mark decimals or thousands; leave it out")
    number = quantity(value)
    if not number.is_integer():
        raise ValueError("expected a whole number")
    return int(number)


def checked_count(name: str, value: Any, least: int = 0, most: int = 2**63 - 1) -> int:
    """A function's whole-number argument, or a RelayoptError that names it."""
    if type(value) is int and least <= value <= most:
        return value
    try:
        number = count(value)
    except ValueError as error:
        raise RelayoptError(f"{name} = {value!r}: {error}") from None
    if not least <= number <= most:
        limit = f"at least {least}" if number < least else f"at most {most}"
        raise RelayoptError(f"{name} = {value!r}: must be {limit}")
    return number


def checked_number(
    name: str,
    value: Any,
    least: float = -math.inf,
    most: float = math.inf,
    units: Units | None = None,
) -> float:
    """A function's real argument, or a RelayoptError that names it.

    Text may have a unit: one of `units`, or by default of the kind that ends `name`.
    """
    if type(value) is float and least <= value <= most and math.isfinite(value):
        return value
    try:
        number = quantity(value, units or units_of(name))
    except ValueError as error:
        raise RelayoptError(f"{name} = {value!r}: {error}") from None
    if not least <= number <= most:
        limit = f"at least {least:g}" if number < least else f"at most {most:g}"
        raise RelayoptError(f"{name} = {value!r}: must be {limit}")
    return number


# For each field in dB: its unit, the values that look linear, and how to write such a value.
_LINEAR_LOOKS = {
    "noise_dbm_per_hz": ("dBm/Hz", 0.0, 1.0, '"{:g} W/Hz"'),
    "bs_power_dbm": ("dBm", 1e-9, 0.99, '"{:g} W"'),
    "relay_power_dbm": ("dBm", 1e-9, 0.99, '"{:g} W"'),
    "neighbour_power_dbm": ("dBm", 1e-9, 0.99, '"{:g} W"'),
    "gain_db": ("dB", 0.0, 0.1, "10 log10 of a power gain"),
}


def warn_if_linear(name: str, *given: Any, stacklevel: int = 2) -> None:
    """A bare number just above 0 is far more often watts or a factor than decibels.

    Values that are swept look linear only if most do, since a fine grid in dB passes through 0.5.
    """
    if name in _LINEAR_LOOKS:
        unit, least, most, linear = _LINEAR_LOOKS[name]
        try:
            odd = [value for value in map(quantity, given) if least < value <= most]
        except ValueError:  # it has a unit
            return
        if unit == "dBm":  # 0.915709 comes from a program, and is meant
            odd = [value for value in odd if float(f"{value:.3g}") == value]
        if 2 * len(odd) > len(given):
            warn(
                f"{name} = {odd[0]:g} looks linear, but is read in {unit}. For a linear value "
                f'write {linear.format(odd[0])}; to keep it, write "{odd[0]:g} {unit}"',
                stacklevel=stacklevel + 1,
            )
