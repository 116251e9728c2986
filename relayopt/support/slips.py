"""Warnings about bare numbers that look as if they were meant in another unit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from relayopt.support.errors import RelayoptError, warn
from relayopt.support.spec import written_spec
from relayopt.support.units import quantity, warn_if_linear


class Slip(NamedTuple):
    """Values above `least` and below `most`, which nobody means in the unit `read`."""

    least: float
    most: float
    read: str
    meant: str


# By the name of a field or of an option.
SLIPS = {
    "delay_spread_ns": (Slip(0, 1e-4, "ns", "s"), Slip(1e-4, 1, "ns", "us")),
    "carrier_ghz": (Slip(400, 1e6, "GHz", "MHz"), Slip(1e6, 1e13, "GHz", "Hz")),
    "radius_m": (Slip(0, 1, "m", "km"),),
    "min_distance_m": (Slip(0.005, 0.5, "m", "km"),),
    "radius_km": (Slip(100, 1e5, "km", "m"),),
    "block_bandwidth_hz": (
        Slip(0.01, 1, "Hz", "MHz"),
        Slip(1, 101, "Hz", "MHz"),
        Slip(101, 1000, "Hz", "kHz"),
    ),
}
QAM_ORDERS = (16, 64, 256)
SPEC_FIELDS = ("path_loss", "fading", "placement", "power_model")


def warn_of_slips(name: str, *given: Any, stacklevel: int = 2) -> None:
    """Look at the values of one scenario field as they were typed; several if it is swept."""
    warn_if_linear(name, *given, stacklevel=stacklevel + 1)
    problems = [_problem(name, given)]
    for spec in given if name in SPEC_FIELDS else ():
        with suppress(RelayoptError):  # it is refused where it is validated
            problems += [_problem(key, [value]) for key, value in written_spec(spec)[1].items()]
    for problem in filter(None, dict.fromkeys(problems)):
        warn(problem, stacklevel + 1)


def _bare_numbers(value: Any) -> Iterator[float]:
    if isinstance(value, Mapping | list | tuple):
        for inner in value.values() if isinstance(value, Mapping) else value:
            yield from _bare_numbers(inner)
    else:
        with suppress(ValueError):  # it has a unit, or is no number
            yield quantity(value)


def _problem(name: str, given: Any) -> str | None:
    if name == "max_stream_se":
        numbers = list(_bare_numbers(given))
        if numbers and set(numbers) <= set(QAM_ORDERS):
            return (
                f"max_stream_se = {numbers[0]:g} looks like the order of a QAM, but is read in "
                "bits a channel use, as 7.4063 is for 256-QAM; to keep it, write "
                f"'{numbers[0]:g} bits'"
            )
    if name == "reference_loss_db":
        for value in _bare_numbers(given):
            if value < 0:
                return (
                    f"reference_loss_db = {value:g} looks like a gain, but is read as a loss. "
                    f"Write {-value:g}, or '{value:g} dB' to keep it"
                )
    for slip in SLIPS.get(name, ()):
        for value in _bare_numbers(given):
            if slip.least < value < slip.most:
                return (
                    f"{name} = {value:g} is read in {slip.read}, but looks like another unit. "
                    f"Write the unit, as in '{value:g} {slip.meant}', or '{value:g} {slip.read}' "
                    "to keep it"
                )
    return None
