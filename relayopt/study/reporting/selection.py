"""Picks methods and points out of a study's results."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from relayopt.cell.parameters import validated_field
from relayopt.cell.scenario import Scenario
from relayopt.study.reporting.statistics import checked_results, method_label, swept
from relayopt.support.errors import RelayoptError, unknown

if TYPE_CHECKING:
    import xarray as xr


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
        value = value if value in values else str(value)
        if value not in values:
            raise RelayoptError(f"the results have no {key} = {given!r}; they have {values}")
        results = results.sel({key: value})
    return results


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
