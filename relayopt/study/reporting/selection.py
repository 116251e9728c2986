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
        if value not in values:
            raise RelayoptError(f"the results have no {key} = {given!r}; they have {values}")
        results = results.sel({key: value})
    return results


def coordinate(value: Any) -> Any:
    """A field's value as the results hold it."""
    return str(list(value)) if isinstance(value, tuple) else value


def blocks_of(results: xr.Dataset) -> Any:
    if "blocks" in results.coords:
        return results["blocks"]
    return json.loads(results.attrs["study"])["scenario"].get("blocks", Scenario().blocks)
