"""How methods converge, on one sample or on average over many."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from relayopt.cell.channels import Real
from relayopt.plot.arguments import checked
from relayopt.plot.looks import Looks, Style
from relayopt.plot.style import band_style, finish, flat_axes, literal, styled
from relayopt.schedule.result import Result, aim_of, planned_on_estimate
from relayopt.schedule.result_batch import ResultBatch
from relayopt.study.reporting.quantities import axis_label
from relayopt.study.reporting.statistics import mean_interval
from relayopt.support.errors import RelayoptError, warn

MOST_MARKS = 15
"""On one curve. A longer curve gets them at even distances."""
FLAT = 1e-4
"""The least relative height of the axis. A proof at the first node would fill it with digits."""
NOTICEABLE = 0.01
"""A curve that ends further than this share from the result's own value gets that in its label."""
_FIELD_OF_AIM = {
    "se": "weighted_se",
    "max-min": "min_rate",
    "power": "sent_w",
    "dissipated": "power_w",
}


@checked
@styled
def convergence(result: Any, *, ax: Axes | None = None) -> Axes:
    """The objective after each iteration, and the bound where the method has one.

    Over many samples it draws the mean with its 95% band, and a sample that has converged stays at
    its last value. Beside methods that iterate, one that does not is a level line. With
    ``csi_error``, a method's progress is on its estimate of the channels, and the legend says so.
    If a curve does not end at what its result scored, as under a rate cap, the legend gives that.

    Parameters
    ----------
    result : Result, ResultBatch, list or mapping
        One curve, a list of curves, or a mapping from labels to curves. Single results in a list
        are averaged by their method's name, whatever its options; a mapping keeps variants apart.
    ax : Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    Axes
    """
    curves = _curves(result)
    iterating = [run for _, runs in curves for run in runs if run.iterations]
    if not iterating:
        methods = " or ".join(dict.fromkeys(repr(runs[0].method) for _, runs in curves))
        raise RelayoptError(f"the method {methods} records no iterations")
    aims = sorted({aim_of(run) for run in iterating})
    if len(aims) > 1:
        raise RelayoptError(
            f"these methods have different objectives ({', '.join(aims)}), which cannot share an "
            "axis; draw each on axes of its own"
        )
    ax = flat_axes(ax)
    names = {name for name, _ in curves}
    looks, longest = Looks(names), max(run.iterations for run in iterating)
    for name, runs in curves:
        label = literal(name) if not isinstance(result, Mapping) else name
        if len(runs) > 1:
            label += f", mean of {len(runs):,}"
        if any(run.iterations and planned_on_estimate(run) for run in runs):
            label += ", on the estimate"
        histories = _histories(runs, aims[0], longest)
        scored = np.mean([_achieved(run, aims[0]) for run in runs])
        if abs(histories[:, -1, 0].mean() - scored) > NOTICEABLE * abs(scored):
            label += f", scored {scored:.4g}"
        _draw(ax, histories[..., 0], label, looks.next_line(ax, name, names))
        if np.isfinite(histories[..., 1]).all(axis=0).any():
            _draw(
                ax,
                histories[..., 1],
                f"{label}, bound",
                looks.next_line(ax, name, names),
            )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    low, high = ax.get_ylim()
    if high - low < FLAT * high:
        ax.set_ylim(low * (1 - FLAT), high * (1 + FLAT))
    if ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", useOffset=False)
    return finish(ax, "Iteration", _objective_label(aims[0], iterating))


def _curves(given: Any) -> list[tuple[str, list[Result]]]:
    """Each curve's name and runs."""
    if isinstance(given, xr.Dataset | xr.DataArray):
        raise RelayoptError(
            "a study stores no iterations; give plot.convergence the results of relayopt.solve, "
            "relayopt.solve_batch or relayopt.rerun"
        )
    if isinstance(given, Mapping) and given:
        return [(str(label), _runs(runs)) for label, runs in given.items()]
    curves: list[tuple[str, list[Result]]] = []
    singles: dict[str, list[Result]] = {}
    for item in [given] if isinstance(given, ResultBatch) else _items(given):
        runs = _runs(item)
        method = runs[0].method
        if not isinstance(item, Result):
            curves.append((method, runs))
        elif method in singles:
            singles[method].append(item)
        else:
            singles[method] = runs
            curves.append((method, runs))
    return _numbered(curves)


def _numbered(curves: list[tuple[str, list[Result]]]) -> list[tuple[str, list[Result]]]:
    """A result's name leaves out the method's options, so two curves may have the same."""
    names = [name for name, _ in curves]
    return [
        (f"{name} ({names[: place + 1].count(name)})" if names.count(name) > 1 else name, runs)
        for place, (name, runs) in enumerate(curves)
    ]


def _items(given: Any) -> list[Any]:
    many = isinstance(given, Iterable) and not isinstance(given, str | Mapping | np.ndarray)
    items = list(given) if many else [given]
    if not items:
        raise RelayoptError("plot.convergence was given no results")
    return items


def _runs(given: Any) -> list[Result]:
    if isinstance(given, ResultBatch):
        if given.errors:
            warn(f"the mean of {given.method} leaves out {len(given.errors):,} samples that failed")
        given = [given[sample] for sample in np.flatnonzero(~given.failed).tolist()]
    runs = _items(given)
    for run in runs:
        if not isinstance(run, Result):
            raise RelayoptError(
                "plot.convergence takes the results of solve or solve_batch, alone, in a list or "
                f"in a dictionary by label; got a {type(run).__name__}"
            )
    return runs


def _histories(runs: Sequence[Result], aim: str, level_length: int) -> Real:
    """(runs, iterations, 2): the objective and the bound, each held at its last value."""
    length = max(run.iterations for run in runs) or level_length
    histories = np.empty((len(runs), length, 2))
    for history, run in zip(histories, runs, strict=True):
        history[:] = run.history[-1] if run.iterations else (_achieved(run, aim), np.inf)
        history[: run.iterations] = run.history
    return histories


def _achieved(run: Result, aim: str) -> float:
    if aim == "ese":
        return run.weighted_se / run.power_w
    return float(getattr(run, _FIELD_OF_AIM[aim]))


def _draw(ax: Axes, values: Real, label: str, style: Style) -> None:
    """An iteration is left out until every run has a value there."""
    steps = np.arange(1, values.shape[1] + 1)
    mean, half = np.full((2, len(steps)), np.nan)
    for step in np.flatnonzero(np.isfinite(values).all(axis=0)):
        mean[step], half[step] = mean_interval(values[:, step])
    spacing = None if len(steps) <= MOST_MARKS else 1 / MOST_MARKS
    ax.plot(steps, mean, label=label, markevery=spacing, **style)
    if len(values) > 1:
        ax.fill_between(steps, mean - half, mean + half, **band_style(style["color"]))


def _objective_label(aim: str, runs: Sequence[Result]) -> str:
    label = axis_label(aim if aim in ("se", "ese") else _FIELD_OF_AIM[aim])
    if aim in ("se", "ese") and not all(
        np.isclose(run.weighted_se, run.se, atol=0) for run in runs
    ):
        label = f"Weighted {label}"
    if all(map(planned_on_estimate, runs)):
        label += ",\non the estimated channels"
    return label
