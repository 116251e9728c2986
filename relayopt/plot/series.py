"""What the figures of a study share: the values to draw, and their lines and axes."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from relayopt.plot.looks import Looks, Style
from relayopt.plot.style import DASHES, literal
from relayopt.study.reporting import statistics
from relayopt.study.reporting.outage import treated, treatment_note
from relayopt.study.reporting.quantities import attributes, axis_label
from relayopt.study.reporting.selection import blocks_of, select
from relayopt.support.errors import RelayoptError, unknown

Methods = str | Sequence[str] | None
Point = Mapping[str, Any] | None
MOST_MARKED_TICKS = 8
OPEN_END_DB = 3.0
"""How far below all else an axis in dBm ends, if an interval reaches 0 W and so runs off it."""


class Estimate(NamedTuple):
    """A metric at each method and point, with its 95% interval and the label of its axis."""

    mean: xr.DataArray
    low: xr.DataArray
    high: xr.DataArray
    label: str
    axis_start: float | None = None
    """Where the axis must begin, if intervals run off it."""

    def at(self, where: Mapping[str, Any]) -> Any:
        """Rows of the mean and of the interval's two ends."""
        return np.array([np.ravel(part.sel(where)) for part in (self.mean, self.low, self.high)])


def shown(results: xr.Dataset, methods: Methods, at: Point) -> xr.Dataset:
    """Those methods at that point, with each swept number in rising order."""
    results = select(results, methods, at).drop_duplicates("method")
    for key in statistics.swept(results):
        if is_numeric(results[key]) and np.any(np.diff(results[key]) < 0):
            results = results.sortby(key)
    return results


def is_numeric(values: Any) -> bool:
    return values.dtype.kind in "iuf"


def free_keys(results: xr.Dataset, *wanted: str | None) -> list[str]:
    """The swept keys, those asked for first, and then those with several values."""
    keys = sorted(statistics.swept(results), key=lambda key: results.sizes[key] == 1)
    for name in wanted:
        if name is not None and name not in keys:
            raise unknown("swept key", name, keys)
    others = [key for key in keys if key not in wanted]
    first = [name or others.pop(0) for name in wanted if name or others]
    return first + others


def estimate(
    results: xr.Dataset, metric: str, infeasible: str, per_block: bool = False, dbm: bool = False
) -> Estimate:
    if metric in ("user_rate_p5", "min_rate") and metric not in results:
        require_user_rates(results)
    mean, low, high = statistics.estimate(treated(results, infeasible), metric)
    if per_block:
        mean, low, high = (part / blocks_of(results) for part in (mean, low, high))
    label = literal(axis_label(metric, " per block" * per_block))
    found = Estimate(mean, low, high, noted(label, results, metric, infeasible))
    if dbm and not is_power(results, metric):
        raise RelayoptError(f"dbm needs a metric in watts, such as sent_w or power_w; got {metric}")
    return _in_dbm(found) if dbm else found


def require_user_rates(results: xr.Dataset) -> None:
    if "user_rates" not in results or "user" not in results.dims:
        raise RelayoptError("this figure needs the variable user_rates, with all its users")


def is_power(results: xr.Dataset, metric: str) -> bool:
    """A user's own metric says so by its attributes, or by a name that ends as ours do."""
    own_units = results[metric].attrs.get("units") if metric in results else None
    return "W" in (attributes(metric)["units"], own_units) or metric.endswith("_w")


def _in_dbm(watts: Estimate) -> Estimate:
    """The level of the mean power, which is not the mean of the levels."""
    mean, low, high = (
        30 + 10 * np.log10(p.where(p > 0)) for p in (watts.mean, watts.low, watts.high)
    )
    name, comma, note = watts.label.partition(",\n")
    label = f"{name.removesuffix(' (W)')} (dBm){comma}{note}"
    open_ended = (watts.low <= 0) & mean.notnull()
    if not open_ended.any():
        return Estimate(mean, low, high, label)
    start = float(np.fmin(low, mean).min()) - OPEN_END_DB
    return Estimate(mean, low.where(~open_ended, start - OPEN_END_DB), high, label, start)


def noted(label: str, results: xr.Dataset, metric: str, infeasible: str) -> str:
    note = treatment_note(results, metric, infeasible)
    return f"{label},\n{note}" if note else label


def series(
    results: xr.Dataset, keys: Sequence[str], looks: Looks, ax: Axes
) -> Iterator[tuple[dict[str, Any], Style]]:
    """Each method at each combination of the keys, with the style and label of its line."""
    varied = [name for name in ("method", *keys) if results.sizes[name] > 1] or ["method"]
    methods = results["method"].values.tolist()
    points = list(itertools.product(*(results[key].values.tolist() for key in keys)))
    for method in methods:
        for number, values in enumerate(points):
            where = dict(zip(("method", *keys), (method, *values), strict=True))
            parts = [
                looks.label(method) if key == "method" else literal(f"{key} = {short(where[key])}")
                for key in varied
            ]
            style = looks.next_line(ax, method, methods)
            if len(points) > 1 and "linestyle" not in looks.given.get(method, {}):
                style["linestyle"] = DASHES[number % len(DASHES)]  # a dash stands for a point
            yield where, {"label": ", ".join(parts)} | style


def short(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def positions(axis: Any, values: Any) -> Any:
    """Where a key's values lie on an axis, with ticks that suit them."""
    if not is_numeric(values) or not np.isfinite(values).all():
        axis.set_ticks(range(len(values)), [literal(short(value)) for value in values.tolist()])
        return np.arange(len(values))
    evenly_spread = np.all(np.diff(values) >= np.ptp(values) / (1.5 * MOST_MARKED_TICKS))
    if len(values) <= MOST_MARKED_TICKS and evenly_spread:
        axis.set_ticks(values)
    elif values.dtype.kind != "f":
        axis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 2.5, 5, 10]))
    return values
