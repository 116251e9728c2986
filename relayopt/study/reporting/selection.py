"""Picks methods and points out of a study's results."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from relayopt.cell.parameters import validated_field
from relayopt.cell.scenario import Scenario
from relayopt.study.reporting.statistics import checked_results, method_label, swept
from relayopt.support.errors import RelayoptError, unknown

if TYPE_CHECKING:
    import xarray as xr

ROUNDING = 1e-6
"""A swept value that was computed, even in single precision, is this near the one that is typed."""


def select(
    results: xr.Dataset, methods: str | Sequence[str] | None, at: Mapping[str, Any] | None = None
) -> xr.Dataset:
    results = checked_results(results)
    if methods:
        names = [methods] if isinstance(methods, str) else methods
        results = results.sel({"method": [method_label(results, name) for name in names]})
    for key, given in (at or {}).items():
        if key not in swept(results):
            raise unknown("swept key", key, swept(results))
        values = results[key].values.tolist()
        renamed = isinstance(given, str) and given in values
        value = given if renamed else coordinate(validated_field(key, given))
        value = value if value in values else _but_for_rounding(value, values)
        if value not in values:
            raise RelayoptError(f"the results have no {key} = {given!r}; they have {values}")
        results = results.sel({key: value})
    return results


def _but_for_rounding(value: Any, values: Sequence[Any]) -> Any:
    """The one swept number that `value` stands for, or else `value` as text."""
    numbers = [held for held in values if isinstance(held, float) and isinstance(value, float)]
    near = [held for held in numbers if math.isclose(held, value, rel_tol=ROUNDING)]
    return near[0] if len(near) == 1 else str(value)


def coordinate(value: Any) -> Any:
    """A field's value as the results hold it."""
    return str(list(value)) if isinstance(value, tuple | list) else value


def coordinates(values: Sequence[Any]) -> list[Any]:
    """The values of a swept field. If they are not all numbers, they are all text."""
    if all(isinstance(value, int | float) for value in values):
        return list(values)
    return [str(coordinate(value)) for value in values]


def blocks_of(results: xr.Dataset) -> Any:
    """The number of blocks, over the swept values and the methods that have their own."""
    import xarray as xr

    study = json.loads(results.attrs["study"])
    blocks = study["scenario"].get("blocks", Scenario().blocks)
    if "blocks" in results.coords:
        blocks = results["blocks"]
    for method in study["methods"]:
        if "blocks" in method.get("scenario", ()):
            blocks = xr.where(
                results["method"] == method["label"], method["scenario"]["blocks"], blocks
            )
    return blocks
