"""Figures of a study's results."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from relayopt.plot.looks import Labels, Looks, Styles
from relayopt.plot.style import (
    UNLISTED,
    band_style,
    finish,
    literal,
    styled,
    subplots,
)
from relayopt.study.reporting import statistics
from relayopt.study.reporting.outage import treated, treatment_note
from relayopt.study.reporting.quantities import attributes, axis_label
from relayopt.study.reporting.selection import blocks_of, select
from relayopt.support.errors import RelayoptError, unknown

Methods = str | Sequence[str] | None
Point = Mapping[str, Any] | None
MOST_MARKED_TICKS = 8


def _free_axes(results: xr.Dataset, *wanted: str | None) -> list[str]:
    """The swept keys, those asked for first, and then those with several values."""
    keys = sorted(statistics.swept(results), key=lambda key: results.sizes[key] == 1)
    for name in wanted:
        if name is not None and name not in keys:
            raise unknown("swept key", name, keys)
    others = [key for key in keys if key not in wanted]
    first = [name or others.pop(0) for name in wanted if name or others]
    return first + others


def _estimate(
    results: xr.Dataset, metric: str, per_block: bool, infeasible: str
) -> tuple[tuple[xr.DataArray, ...], str]:
    values = statistics.estimate(treated(results, infeasible), metric)
    if per_block:
        values = tuple(value / blocks_of(results) for value in values)
    label = literal(axis_label(metric, " per block" * per_block))
    return values, _noted(label, results, metric, infeasible)


def _noted(label: str, results: xr.Dataset, metric: str, infeasible: str) -> str:
    note = treatment_note(results, metric, infeasible)
    return f"{label},\n{note}" if note else label


def _series(
    results: xr.Dataset, keys: Sequence[str], looks: Looks, ax: Axes
) -> Iterator[tuple[dict[str, Any], str, dict[str, Any]]]:
    """Each method at each combination of the keys, with its label and its style."""
    varied = [name for name in ("method", *keys) if results.sizes[name] > 1] or ["method"]
    earlier = [line.get_gid() for line in ax.lines]
    for method in results["method"].values.tolist():
        points = itertools.product(*(results[key].values.tolist() for key in keys))
        for variant, values in enumerate(points, earlier.count(method)):
            where = dict(zip(("method", *keys), (method, *values), strict=True))
            parts = (
                looks.label(method) if n == "method" else literal(f"{n} = {_short(where[n])}")
                for n in varied
            )
            style = looks.style(method, variant, results.sizes["method"] == 1)
            yield where, ", ".join(parts), style | {"gid": method}


def _short(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _positions(axis: Any, values: Any) -> Any:
    """Where a key's values lie on an axis, with ticks that suit them."""
    if values.dtype.kind not in "iuf":
        axis.set_ticks(range(len(values)), [literal(value) for value in values])
        return np.arange(len(values))
    if len(values) <= MOST_MARKED_TICKS and np.all(np.diff(values) >= np.ptp(values) / 12):
        axis.set_ticks(values)
    elif values.dtype.kind != "f":
        axis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 2.5, 5, 10]))
    return values


def _in_order(results: xr.Dataset) -> xr.Dataset:
    for key in statistics.swept(results):
        if results[key].dtype.kind in "iuf" and np.any(np.diff(results[key]) < 0):
            results = results.sortby(key)
    return results


@styled
def curves(
    results: xr.Dataset,
    metric: str = "se",
    x: str | None = None,
    *,
    methods: Methods = None,
    labels: Labels = None,
    styles: Styles = None,
    at: Point = None,
    baseline: str | None = None,
    per_block: bool = False,
    infeasible: str = "exclude",
    ax: Axes | None = None,
) -> Axes:
    """Each method's mean against a swept field, with its 95% confidence band.

    Other swept fields get a curve for each value. With nothing swept, the methods are side by side.

    Parameters
    ----------
    results : xarray.Dataset
        From `relayopt.sweep` or `relayopt.load_results`.
    metric : str
        A variable of `results`.
    x : str, optional
        The swept field; by default the first.
    methods : str or sequence, optional
        The methods to show, in this order; all by default.
    labels, styles : mapping, optional
        By method, its text in the figure, and properties of its line such as ``color``.
    at : mapping, optional
        A value for each swept field that is held fixed.
    baseline : str, optional
        Show the paired difference from this method, in per cent.
    per_block : bool
        Divide by the number of blocks.
    infeasible : str
        As for `relayopt.summarize`. The axis states it.
    ax : Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    Axes

    Examples
    --------
    >>> results = relayopt.sweep(relayopt.Study(samples=2, sweep={"users": [2, 4]}), jobs=1)
    >>> relayopt.plot.curves(results, "ese").get_ylabel()
    'ESE (bit/s/Hz/W)'
    """
    everything = _in_order(select(results, None, at))
    results, looks = select(everything, methods), Looks(everything, labels, styles)
    statistics.warn_if_correlated(results)
    if baseline is None:
        values, label = _estimate(results, metric, per_block, infeasible)
    else:
        baseline = statistics.method_label(everything, baseline)
        reference = statistics.per_sample(treated(everything, infeasible), metric).sel(
            {"method": baseline}, drop=True
        )
        if results.sizes["method"] > 1:
            results = results.drop_sel(method=baseline, errors="ignore")
        relative = statistics.paired(
            statistics.per_sample(treated(results, infeasible), metric), reference
        )[4:]
        values = tuple(100 * value for value in relative)
        label = f"{attributes(metric)['long_name']} relative to {looks.label(baseline)} (%)"
        label = _noted(label, everything, metric, infeasible)
    keys = _free_axes(results, x)
    ax = ax or subplots()[0]
    if not keys:
        mean, low, high = (value.values for value in values)
        places = np.arange(results.sizes["method"])
        ax.set_yticks(places, list(map(looks.label, results["method"].values.tolist())))
        ax.errorbar(mean, places, xerr=[mean - low, high - mean], fmt="o", color="k", capsize=2)
        ax.set_ylim(len(places) - 0.5, -0.5)
        return finish(ax, label, "Method", legend=False)
    places = _positions(ax.xaxis, results[keys[0]].values)
    for where, name, style in _series(results, keys[1:], looks, ax):
        mean, low, high = (value.sel(where).values for value in values)
        if where["method"] in looks.limits and np.isnan(mean).all():
            continue
        ax.plot(places, mean, label=name, **style)
        ax.fill_between(places, low, high, **band_style(style["color"]))
    return finish(ax, axis_label(keys[0]), label)


def _plane(results: xr.Dataset, x: str | None, y: str | None) -> tuple[xr.Dataset, str, str]:
    keys = _free_axes(results, x, y)
    if len(set(keys[:2])) < 2 or any(results.sizes[key] > 1 for key in keys[2:]):
        raise RelayoptError(
            f"this figure needs two swept keys, but has {keys}; fix any others with at (--at)"
        )
    return _in_order(results.squeeze(keys[2:])), keys[0], keys[1]


@styled
def surface(
    results: xr.Dataset,
    metric: str = "se",
    x: str | None = None,
    y: str | None = None,
    *,
    methods: Methods = None,
    labels: Labels = None,
    styles: Styles = None,
    at: Point = None,
    per_block: bool = False,
    infeasible: str = "exclude",
    ax: Axes | None = None,
) -> Axes:
    """Each method's mean over two swept fields, as a wire frame. Given axes must be 3D.

    Parameters
    ----------
    results : xarray.Dataset
        From `relayopt.sweep` or `relayopt.load_results`.
    metric : str
        A variable of `results`.
    x, y : str, optional
        The two swept fields; by default in the order of the study.
    methods : str or sequence, optional
        The methods to show, in this order; all by default.
    labels, styles : mapping, optional
        By method, its text in the figure, and properties of its line such as ``color``.
    at : mapping, optional
        A value for each swept field that is held fixed.
    per_block : bool
        Divide by the number of blocks.
    infeasible : str
        As for `relayopt.summarize`. The axis states it.
    ax : Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    Axes
    """
    looks = Looks(select(results, None), labels, styles)
    results, x, y = _plane(select(results, methods, at), x, y)
    (mean, *_), label = _estimate(results, metric, per_block, infeasible)
    space: Any = ax or subplots(three_d=True)[0]
    if space.name != "3d":
        raise RelayoptError("a surface needs 3D axes, as from plot.subplots(three_d=True)")
    grid = np.meshgrid(
        _positions(space.xaxis, results[x].values), _positions(space.yaxis, results[y].values)
    )
    for where, name, style in _series(results, [], looks, space):
        heights = mean.sel(where).transpose(y, x).values
        if np.isnan(heights).all():
            continue
        space.plot_wireframe(
            *grid,
            heights,
            color=style["color"],
            linestyle=style["linestyle"],
            linewidth=0.6,
            label=UNLISTED,
        )
        marks = style | {"markersize": 2.5, "markeredgewidth": 0.5}
        space.plot(
            *map(np.ravel, (*grid, heights)), **marks | {"linestyle": "none"}, label=UNLISTED
        )
        space.plot([], [], [], label=name, **marks)
    space.set(xlabel=axis_label(x), ylabel=axis_label(y))
    space.zaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    space.zaxis.set_rotate_label(False)
    space.set_zlabel(label, rotation=90)
    space.view_init(20, -125)
    space.set_box_aspect((4, 4, 3), zoom=0.92)
    space.tick_params(pad=-1)
    for axis in (space.xaxis, space.yaxis, space.zaxis):
        axis.set_pane_color("white")
        axis.labelpad = -2
    space.legend(loc="upper center", ncols=3, frameon=False, columnspacing=1, borderaxespad=0)
    return space


@styled
def heatmap(
    results: xr.Dataset,
    metric: str = "se",
    x: str | None = None,
    y: str | None = None,
    *,
    method: str | None = None,
    at: Point = None,
    per_block: bool = False,
    infeasible: str = "exclude",
    ax: Axes | None = None,
) -> Axes:
    """One method's mean over two swept fields, in colour.

    Parameters
    ----------
    results : xarray.Dataset
        From `relayopt.sweep` or `relayopt.load_results`.
    metric : str
        A variable of `results`.
    x, y : str, optional
        The two swept fields; by default in the order of the study.
    method : str, optional
        Its label; the first by default.
    at : mapping, optional
        A value for each swept field that is held fixed.
    per_block : bool
        Divide by the number of blocks.
    infeasible : str
        As for `relayopt.summarize`. The axis states it.
    ax : Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    Axes
    """
    results, x, y = _plane(select(results, method, at).isel(method=[0]), x, y)
    (mean, *_), label = _estimate(results, metric, per_block, infeasible)
    ax = ax or subplots()[0]
    heights = mean.isel(method=0).transpose(y, x).values
    mesh = ax.pcolormesh(heights, cmap="cividis", edgecolors="face", linewidth=0.1)
    for axis, key in ((ax.xaxis, x), (ax.yaxis, y)):
        shown = range(0, results.sizes[key], 1 + results.sizes[key] // (MOST_MARKED_TICKS + 1))
        values = results[key].values.tolist()
        axis.set_ticks([i + 0.5 for i in shown], [literal(_short(values[i])) for i in shown])
    bar = ax.figure.colorbar(mesh, ax=ax, label=label)
    if bar.solids is not None:
        bar.solids.set(rasterized=False, edgecolor="face")
    ax.set(xlabel=axis_label(x), ylabel=axis_label(y), title=literal(results["method"].item()))
    return ax


@styled
def rate_cdf(
    results: xr.Dataset,
    *,
    methods: Methods = None,
    labels: Labels = None,
    styles: Styles = None,
    at: Point = None,
    ax: Axes | None = None,
) -> Axes:
    """The distribution of the user rates, over all users of all samples.

    Parameters
    ----------
    results : xarray.Dataset
        From `relayopt.sweep` or `relayopt.load_results`.
    methods : str or sequence, optional
        The methods to show, in this order; all by default.
    labels, styles : mapping, optional
        By method, its text in the figure, and properties of its line such as ``color``.
    at : mapping, optional
        A value for each swept field that is held fixed.
    ax : Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    Axes
    """
    looks, results = Looks(select(results, None), labels, styles), select(results, methods, at)
    ax = ax or subplots()[0]
    shares = np.linspace(0, 1, 501)
    series = _series(results, _free_axes(results), looks, ax)
    for number, (where, name, style) in enumerate(series, len(ax.lines)):
        rates = results["user_rates"].sel(where).values
        rates = rates[~np.isnan(rates)]
        steps = np.quantile(rates, shares, method="inverted_cdf") if rates.size else shares * np.nan
        if where["method"] in looks.limits:
            continue
        marks = (25 + 15 * number % 75, 75)
        style.setdefault("markevery", marks)
        ax.step(steps, shares, where="pre", label=name, **style)
    ax.set_ylim(0, 1)
    return finish(ax, axis_label("user_rates"), "Share of users at or below")


@styled
def tradeoff(
    results: xr.Dataset,
    metric: str = "se",
    *,
    methods: Methods = None,
    labels: Labels = None,
    styles: Styles = None,
    at: Point = None,
    infeasible: str = "exclude",
    ax: Axes | None = None,
) -> Axes:
    """Each method's mean against its mean run time, with both 95% intervals.

    Parameters
    ----------
    results : xarray.Dataset
        Of a study with ``metrics=["seconds"]``. A method's points of a sweep are joined by a line.
    metric, methods, labels, styles, at, infeasible, ax
        As for `curves`.

    Returns
    -------
    Axes
    """
    looks = Looks(select(results, None), labels, styles)
    results = _in_order(select(results, methods, at))
    if "seconds" not in results:
        raise RelayoptError('these results have no times; give the study metrics = ["seconds"]')
    values, label = _estimate(results, metric, False, infeasible)
    times, ax = statistics.estimate(results, "seconds"), ax or subplots()[0]
    for where, name, style in _series(results, _free_axes(results)[1:], looks, ax):
        x, y = (np.array([np.ravel(end.sel(where)) for end in ends]) for ends in (times, values))
        if where["method"] in looks.limits and y.shape[1] == 1:
            if np.isfinite(y[0, 0]):
                ax.axhline(y[0, 0], label=name, **style)
            continue
        if x.shape[1] == 1:
            style["linestyle"] = "none"
        ax.plot(x[0], y[0], label=name, **style)
        bars: dict[str, Any] = {"xerr": np.abs(x[1:] - x[0]), "yerr": np.abs(y[1:] - y[0])}
        ax.errorbar(x[0], y[0], fmt="none", color=style["color"], linewidth=0.5, **bars)
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high < 100 * low:  # matplotlib would label the minor ticks, on top of each other
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
    return finish(ax, axis_label("seconds"), label)
