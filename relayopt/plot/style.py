"""Sizes, fonts and line styles, and saving with embedded fonts."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import matplotlib
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation
from mpl_toolkits.mplot3d import Axes3D

from relayopt.io.atomic import replacing, suffix_of
from relayopt.io.text import FilePath
from relayopt.plot.arguments import checked
from relayopt.support.errors import RelayoptError

P = ParamSpec("P")
T = TypeVar("T")
COLUMN_INCHES = 3.5
SUFFIXES = (".pdf", ".eps", ".svg", ".png")
# Okabe and Ito's colours. Markers and dashes repeat the distinction for greyscale.
COLOURS = ("#0072B2", "#D55E00", "#000000", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
UNLISTED = "_nolegend_"
"""The label that `legend` passes over when it hands out names."""
MARKERS = tuple("os^vDPX*<>pdhx+1234")
DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
LIMIT_STYLE: dict[str, Any] = {
    "color": "0.4",
    "linestyle": "-",
    "linewidth": 1.8,
    "marker": "",
    "zorder": 1.9,
}
"""It lies under the other lines, which it would hide where they reach it."""
PAGE_INCHES = 7.16
PANEL_INCHES = 2.6
MOST_INNER_ENTRIES = 7
"""A longer legend would hide the curves, so it goes below the axes."""
LEGEND_ROW_INCHES = 0.145
SETTINGS: Any = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.linewidth": 0.6,
    "legend.fontsize": 7,
    "legend.handlelength": 2.8,
    "legend.edgecolor": "0.8",
    "lines.linewidth": 1.0,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.7,
    "grid.linewidth": 0.4,
    "grid.color": "0.85",
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
    "svg.fonttype": "path",
    "savefig.dpi": 300,
}


def styled(function: Callable[P, T]) -> Callable[P, T]:
    @wraps(function)
    def wrapper(*arguments: P.args, **keywords: P.kwargs) -> T:
        with matplotlib.rc_context(SETTINGS):
            return function(*arguments, **keywords)

    return wrapper


class _StyledAxes(Axes):
    """Axes on which a legend or a text that the user adds later has the figure's font."""

    legend = styled(Axes.legend)  # type: ignore[assignment]
    set_title = styled(Axes.set_title)
    text = styled(Axes.text)
    annotate = styled(Axes.annotate)
    twinx = styled(Axes.twinx)
    twiny = styled(Axes.twiny)


class _StyledAxes3D(Axes3D):  # type: ignore[misc]
    """The same in three dimensions."""

    legend = styled(Axes3D.legend)
    set_title = styled(Axes3D.set_title)


class _StyledFigure(Figure):
    """The same for a whole figure."""

    legend = styled(Figure.legend)  # type: ignore[assignment]
    suptitle = styled(Figure.suptitle)
    text = styled(Figure.text)
    colorbar = styled(Figure.colorbar)


def line_style(number: int) -> dict[str, Any]:
    return {
        "color": COLOURS[number % len(COLOURS)],
        "linestyle": DASHES[number % len(DASHES)],
        "marker": MARKERS[number % len(MARKERS)],
        "markerfacecolor": "none",
    }


def band_style(colour: Any) -> dict[str, Any]:
    """A pale tint, which leaves its curve visible in EPS too, where nothing is transparent."""
    tint = tuple(0.7 + 0.3 * part for part in to_rgb(colour))
    return {"color": tint, "alpha": 0.5, "linewidth": 0, "label": UNLISTED, "zorder": 0.4}


def literal(text: object) -> str:
    """Text that matplotlib neither reads as mathematics nor hides from the legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


@checked
@styled
def subplots(rows: int = 1, columns: int = 1, *, three_d: bool = False) -> list[Axes]:
    """Axes on a new figure: an IEEE column wide, or a page wide for several side by side.

    Legends, titles and texts that you add to them have the figure's font.

    Parameters
    ----------
    rows, columns : int
        The grid.
    three_d : bool
        Make axes for `surface`.

    Returns
    -------
    list of Axes
        Row by row.
    """
    width = COLUMN_INCHES if columns == 1 else PAGE_INCHES
    height = rows * (3.0 if three_d else PANEL_INCHES if columns < 3 else 2.1)
    figure = pyplot.figure(figsize=(width, height), layout="constrained", FigureClass=_StyledFigure)
    keywords = {"axes_class": _StyledAxes3D if three_d else _StyledAxes}
    axes: list[Axes] = list(figure.subplots(rows, columns, squeeze=False, subplot_kw=keywords).flat)
    for ax in axes:
        ax.tick_params(labelsize=8, labelfontfamily=SETTINGS["font.family"], width=0.6)
    return axes


def flat_axes(ax: Axes | None) -> Axes:
    """The given axes, or new ones."""
    if ax is not None and ax.name == "3d":
        raise RelayoptError("only plot.surface draws on 3D axes")
    return ax or subplots()[0]


def finish(ax: Axes, x_label: str, y_label: str, legend: bool = True) -> Axes:
    ax.set(xlabel=x_label, ylabel=y_label, axisbelow=True)
    ax.grid(True)
    entries = len(ax.get_legend_handles_labels()[1]) if legend else 0
    if entries > MOST_INNER_ENTRIES and isinstance(ax, _StyledAxes):
        _legend_below(ax, entries)
    elif entries:
        ax.legend()
    return ax


def _legend_below(ax: Axes, entries: int) -> None:
    """The figure grows by the legend's height, so that the axes keep theirs."""
    figure: Any = ax.figure
    longest = max(map(len, ax.get_legend_handles_labels()[1]))
    columns = 2 if longest <= 28 else 1  # what fits into half a column's width
    place: Any = ax.get_subplotspec()
    rows = place.get_gridspec().nrows
    needed = rows * (PANEL_INCHES + LEGEND_ROW_INCHES * math.ceil(entries / columns))
    figure.set_figheight(max(figure.get_figheight(), needed))
    below_the_label = ax.transAxes + ScaledTranslation(0, -0.36, figure.dpi_scale_trans)
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below_the_label,
        ncols=columns,
        frameon=False,
        columnspacing=1,
    )


@checked
@styled
def save(drawing: Axes | Figure, path: FilePath) -> None:
    """Write a figure, with TrueType fonts embedded as IEEE asks.

    Parameters
    ----------
    drawing : Axes or Figure
        The figure, or any of its axes.
    path : path
        It ends in .pdf, .eps, .svg or .png.
    """
    suffix = suffix_of(path, SUFFIXES)
    figure: Any = drawing.figure
    undated = {".pdf": {"CreationDate": None}, ".svg": {"Date": None}}.get(suffix)
    with replacing(path) as draft:
        try:
            figure.savefig(draft, format=suffix[1:], metadata=undated)
        except ValueError as error:  # most often mathematics in a label
            raise RelayoptError(f"cannot draw {path}: {error}") from None
