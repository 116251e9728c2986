"""Figures of a study's results."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from relayopt.plot.arguments import checked
from relayopt.plot.looks import Labels, Looks, Styles
from relayopt.plot.series import (
    MOST_MARKED_TICKS,
    Estimate,
    Methods,
    Point,
    estimate,
    free_keys,
    is_power,
    noted,
    positions,
    require_user_rates,
    series,
    short,
    shown,
)
from relayopt.plot.style import UNLISTED, band_style, finish, flat_axes, literal, styled, subplots
from relayopt.study.reporting import statistics
from relayopt.study.reporting.outage import treated
from relayopt.study.reporting.quantities import attributes, axis_label
from relayopt.study.reporting.selection import blocks_of
from relayopt.support.errors import RelayoptError

CDF_STEPS = 500
"""More would not show in print."""


@checked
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
    dbm: bool = False,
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
        The swept field; by default the first. To draw against another metric, see `tradeoff`.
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
    dbm : bool
        Show a metric that is in watts, such as ``sent_w``, as the level of its mean in dBm.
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
    everything = shown(results, None, at)
    results, looks = shown(everything, methods, None), Looks.of_study(everything, labels, styles)
    if x in results.data_vars:
        raise RelayoptError(f"{x} is a metric, not a swept key: use plot.tradeoff(..., x={x!r})")
    statistics.warn_if_correlated(results)
    if baseline is None:
        values = estimate(results, metric, infeasible, per_block, dbm)
    elif dbm:
        raise RelayoptError("a difference from a baseline is in per cent, so it cannot be in dBm")
    else:
        baseline = statistics.method_label(everything, baseline)
        if results.sizes["method"] > 1:
            results = results.drop_sel(method=baseline, errors="ignore")
        values = _relative(everything, metric, baseline, looks, infeasible, per_block)
    keys = free_keys(results, x)
    ax = flat_axes(ax)
    if not keys:
        return _side_by_side(ax, results["method"].values.tolist(), values, looks)
    places = positions(ax.xaxis, results[keys[0]].values)
    for where, style in series(results, keys[1:], looks, ax):
        mean, low, high = values.at(where)
        if where["method"] in looks.limits and np.isnan(mean).all():
            continue
        ax.plot(places, mean, **style)
        ax.fill_between(places, low, high, **band_style(style["color"]))
    if values.axis_start is not None:
        ax.set_ylim(bottom=values.axis_start)
    return finish(ax, axis_label(keys[0]), values.label)


def _relative(
    results: xr.Dataset, metric: str, baseline: str, looks: Looks, infeasible: str, per_block: bool
) -> Estimate:
    values = statistics.per_sample(treated(results, infeasible), metric)
    if per_block:  # it matters where a method has its own number of blocks
        values = values / blocks_of(results)
    *_, mean, low, high = statistics.paired(values, values.sel({"method": baseline}, drop=True))
    label = f"{literal(attributes(metric)['long_name'])} relative to {looks.label(baseline)} (%)"
    return Estimate(100 * mean, 100 * low, 100 * high, noted(label, results, metric, infeasible))


def _side_by_side(ax: Axes, methods: list[str], values: Estimate, looks: Looks) -> Axes:
    mean, low, high = values.at({"method": methods})
    places = np.arange(len(methods))
    ax.set_yticks(places, [looks.label(method) for method in methods])
    ax.errorbar(mean, places, xerr=np.abs([low, high] - mean), fmt="o", color="k", capsize=2)
    ax.set_ylim(len(places) - 0.5, -0.5)
    if values.axis_start is not None:
        ax.set_xlim(left=values.axis_start)
    return finish(ax, values.label, "Method", legend=False)


def _plane(results: xr.Dataset, x: str | None, y: str | None) -> tuple[xr.Dataset, str, str]:
    keys = free_keys(results, x, y)
    if len(set(keys[:2])) < 2 or any(results.sizes[key] > 1 for key in keys[2:]):
        raise RelayoptError(
            f"this figure needs two swept keys, but has {keys}; fix any others with at (--at)"
        )
    return results.squeeze(keys[2:]), keys[0], keys[1]


@checked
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
    dbm: bool = False,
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
    dbm : bool
        Show a metric that is in watts, such as ``sent_w``, as the level of its mean in dBm.
    infeasible : str
        As for `relayopt.summarize`. The axis states it.
    ax : Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    Axes
    """
    looks = Looks.of_study(shown(results, None, None), labels, styles)
    results, x, y = _plane(shown(results, methods, at), x, y)
    values = estimate(results, metric, infeasible, per_block, dbm)
    space: Any = ax or subplots(three_d=True)[0]
    if space.name != "3d":
        raise RelayoptError("a surface needs 3D axes, as from plot.subplots(three_d=True)")
    grid = np.meshgrid(
        positions(space.xaxis, results[x].values), positions(space.yaxis, results[y].values)
    )
    for where, style in series(results, [], looks, space):
        heights = values.mean.sel(where).transpose(y, x).values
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
        # The legend shows the frame's dashes, which this line must not draw between its points.
        points = [
            np.insert(part.ravel().astype(float), np.arange(part.size), np.nan)
            for part in (*grid, heights)
        ]
        space.plot(*points, **marks)
    space.set(xlabel=axis_label(x), ylabel=axis_label(y))
    space.zaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    space.zaxis.set_rotate_label(False)
    space.set_zlabel(values.label, rotation=90)
    space.view_init(20, -125)
    space.set_box_aspect((4, 4, 3), zoom=0.92)
    space.tick_params(pad=-1)
    for axis in (space.xaxis, space.yaxis, space.zaxis):
        axis.set_pane_color("white")
        axis.labelpad = -2
    space.legend(loc="upper center", ncols=3, frameon=False, columnspacing=1, borderaxespad=0)
    return space


@checked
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
    dbm: bool = False,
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
    dbm : bool
        Show a metric that is in watts, such as ``sent_w``, as the level of its mean in dBm.
    infeasible : str
        As for `relayopt.summarize`. The axis states it.
    ax : Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    Axes
    """
    results, x, y = _plane(shown(results, method, at).isel(method=[0]), x, y)
    values = estimate(results, metric, infeasible, per_block, dbm)
    ax = flat_axes(ax)
    heights = values.mean.isel(method=0).transpose(y, x).values
    mesh = ax.pcolormesh(heights, cmap="cividis", edgecolors="face", linewidth=0.1)
    for axis, key in ((ax.xaxis, x), (ax.yaxis, y)):
        marked = range(0, results.sizes[key], 1 + results.sizes[key] // (MOST_MARKED_TICKS + 1))
        texts = [literal(short(value)) for value in results[key].values.tolist()]
        axis.set_ticks([i + 0.5 for i in marked], [texts[i] for i in marked])
    bar = ax.figure.colorbar(mesh, ax=ax, label=values.label)
    if bar.solids is not None:
        bar.solids.set(rasterized=False, edgecolor="face")
    ax.set(xlabel=axis_label(x), ylabel=axis_label(y), title=literal(results["method"].item()))
    return ax


@checked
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
    looks = Looks.of_study(shown(results, None, None), labels, styles)
    results = shown(results, methods, at)
    require_user_rates(results)
    ax = flat_axes(ax)
    shares = np.linspace(0, 1, CDF_STEPS + 1)
    for where, style in series(results, free_keys(results), looks, ax):
        if where["method"] in looks.limits:
            continue
        rates = results["user_rates"].sel(where).values
        rates = rates[~np.isnan(rates)]
        steps = np.quantile(rates, shares, method="inverted_cdf") if rates.size else shares * np.nan
        # Each line's marks begin a little later, so that those of equal curves stay visible.
        style.setdefault("markevery", (25 + 15 * len(ax.lines) % 75, 75))
        ax.step(steps, shares, where="pre", **style)
    ax.set_ylim(0, 1)
    return finish(ax, axis_label("user_rates"), "Share of users at or below")


@checked
@styled
def tradeoff(
    results: xr.Dataset,
    metric: str = "se",
    x: str = "seconds",
    *,
    methods: Methods = None,
    labels: Labels = None,
    styles: Styles = None,
    at: Point = None,
    dbm: bool = False,
    infeasible: str = "exclude",
    ax: Axes | None = None,
) -> Axes:
    """Each method's mean of one metric against its mean of another, with both 95% intervals.

    A line joins a method's points along the first swept field.

    Parameters
    ----------
    results : xarray.Dataset
        From `relayopt.sweep` or `relayopt.load_results`.
    metric, x : str
        The variables of `results` along y and along x, such as ``mbit_per_joule`` and
        ``throughput_mbps``. The default is the run time, of a study with ``metrics=["seconds"]``.
    dbm : bool
        Show whichever of the two is in watts as the level of its mean in dBm.
    methods, labels, styles, at, infeasible, ax
        As for `curves`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> study = relayopt.Study(samples=2, sweep={"bs_power_dbm": [30, 40]})
    >>> relayopt.plot.tradeoff(relayopt.sweep(study, jobs=1), "ese", x="se").get_xlabel()
    'SE (bit/s/Hz)'
    """
    looks = Looks.of_study(shown(results, None, None), labels, styles)
    results = shown(results, methods, at)
    if x == "seconds" and x not in results:
        raise RelayoptError(
            'these results have no times; give the study metrics = ["seconds"], or choose another '
            "metric as x (--x)"
        )
    if x in statistics.swept(results):
        raise RelayoptError(f"{x} is a swept key, not a metric: draw curves against it")
    statistics.warn_if_correlated(results)
    x_is_power = is_power(results, x)
    y_in_dbm = dbm and (is_power(results, metric) or not x_is_power)
    across = estimate(results, x, infeasible, dbm=dbm and x_is_power)
    upward = estimate(results, metric, infeasible, dbm=y_in_dbm)
    ax = flat_axes(ax)
    for where, style in series(results, free_keys(results)[1:], looks, ax):
        (xs, *x_ends), (ys, *y_ends) = across.at(where), upward.at(where)
        if where["method"] in looks.limits:
            if len(ys) == 1 and np.isfinite(ys[0]):
                ax.axhline(ys[0], **style)
            if len(ys) == 1 or np.isnan(xs + ys).all():
                continue
        if len(xs) == 1:
            style["linestyle"] = "none"
        ax.plot(xs, ys, **style)
        bars: dict[str, Any] = {"xerr": np.abs(x_ends - xs), "yerr": np.abs(y_ends - ys)}
        ax.errorbar(xs, ys, fmt="none", color=style["color"], linewidth=0.5, **bars)
    if x == "seconds":
        _logarithmic_x(ax)
    if across.axis_start is not None:
        ax.set_xlim(left=across.axis_start)
    if upward.axis_start is not None:
        ax.set_ylim(bottom=upward.axis_start)
    return finish(ax, across.label, upward.label)


def _logarithmic_x(ax: Axes) -> None:
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high < 100 * low:  # matplotlib would label the minor ticks, on top of each other
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
