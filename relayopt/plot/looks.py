"""How each method looks: its label and its line.

A line follows from the method's name, so that it is the same in every figure. The exception is a
marker or a colour that another line of the figure already has.
"""

from __future__ import annotations

import itertools
import math
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any
from weakref import WeakKeyDictionary

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D

from relayopt.plot.style import COLOURS, DASHES, LIMIT_STYLE, MARKERS, line_style, literal
from relayopt.study.defining.rows import LIMIT
from relayopt.study.reporting.statistics import method_label
from relayopt.support.errors import RelayoptError

Labels = Mapping[str, str] | None
Styles = Mapping[str, Mapping[str, Any]] | None
Style = dict[str, Any]
# The number of each built-in method's line. Those that are often drawn together differ in colour.
_BUILT_IN = {
    "ocga+sem": 0, "ocga+esem": 1, "rg+epa": 2, "exact+sem": 3, "wmmse": 4, "rzf": 5,
    "successive": 6, "mrt": 14, "joint": 8, "bd": 9, "zf": 10, "esga+sem": 11, "exact+esem": 12,
    "exact+max-min": 13, "priced+sem": 18, "priced+esem": 20,
}  # fmt: skip
# Paul Tol's muted colours, for every other method.
_OTHER_COLOURS = (
    "#332288",
    "#117733",
    "#999933",
    "#CC6677",
    "#882255",
    "#AA4499",
    "#44AA99",
    "#661100",
)
_LEAST_CONTRAST = 0.25
"""Between two lines' colours, as points of the RGB cube. Any two of `COLOURS` have more."""
_PLAINEST_MARKERS = 8
"""The first of `MARKERS`, which are the easiest to tell apart."""
_drawn: WeakKeyDictionary[Any, dict[tuple[str, int], Any]] = WeakKeyDictionary()
"""For each figure, the marker of each method's first, second, ... line, in whichever panel."""


def _own_style(method: str) -> Style:
    if method.lower() in _BUILT_IN:
        return line_style(_BUILT_IN[method.lower()])
    number, colour = divmod(zlib.crc32(method.encode()), len(_OTHER_COLOURS))
    marker = MARKERS[number % _PLAINEST_MARKERS]
    return line_style(number) | {"color": _OTHER_COLOURS[colour], "marker": marker}


def _free_marker(wanted: Any, taken: Collection[Any]) -> Any:
    """Once the shapes run out, numerals serve."""
    numerals: Iterator[str] = (f"${number}$" for number in itertools.count(1))
    choices = itertools.chain([wanted], MARKERS, numerals)
    return next(marker for marker in choices if marker not in taken)


class Looks:
    """The labels and lines of some methods. `limits` are bounds, which get a plain grey line."""

    def __init__(
        self,
        methods: Iterable[str],
        limits: Collection[str] = (),
        labels: Labels = None,
        styles: Styles = None,
    ) -> None:
        self.limits = limits
        self.labels = {method: str(text) for method, text in (labels or {}).items()}
        self.given = {method: _checked(style) for method, style in (styles or {}).items()}
        self.own: dict[str, Style] = {}
        for method in sorted(
            methods, key=lambda name: (_BUILT_IN.get(name.lower(), math.inf), name)
        ):
            self.own[method] = self._apart_from_the_others(method)

    @classmethod
    def of_study(cls, results: xr.Dataset, labels: Labels, styles: Styles) -> Looks:
        status = results["status"]
        is_limit = (status == LIMIT).any([name for name in status.dims if name != "method"])
        return cls(
            results["method"].values.tolist(),
            results["method"].values[is_limit.values].tolist(),
            {method_label(results, name): text for name, text in (labels or {}).items()},
            {method_label(results, name): style for name, style in (styles or {}).items()},
        )

    def label(self, method: str) -> str:
        """A given label may hold mathematics. A method's own name never does."""
        return self.labels.get(method, literal(method))

    def next_line(self, ax: Axes, method: str, shown: Collection[str]) -> Style:
        """The style of the method's next line on `ax`, which gets all the methods in `shown`.

        Its further lines keep its colour, unless it is the only one shown.
        """
        variant = [line.get_gid() for line in ax.lines].count(method)
        style = dict(self.own[method])
        if variant:
            dashes = DASHES.index(style["linestyle"])
            style["linestyle"] = DASHES[(dashes + variant) % len(DASHES)]
            if len(shown) == 1:
                others = [colour for colour in COLOURS if colour != style["color"]]
                style["color"] = others[(variant - 1) % len(others)]
        style |= self.given.get(method, {})
        if variant or "marker" not in self.given.get(method, {}):
            style["marker"] = self._marker(ax, method, variant, shown)
        return style | {"gid": method}

    def _marker(self, ax: Axes, method: str, variant: int, shown: Collection[str]) -> Any:
        in_figure = _drawn.setdefault(ax.figure, {})
        own_line = (method, variant)
        taken = [line.get_marker() for line in ax.lines] + self._given_markers()
        taken += [marker for line, marker in in_figure.items() if line != own_line]
        marker = in_figure.get(own_line, self.own[method]["marker"])
        if marker in taken:
            marker = _free_marker(marker, taken + [self.own[name]["marker"] for name in shown])
        in_figure[own_line] = marker
        return marker

    def _given_markers(self) -> list[Any]:
        markers = (style.get("marker") for style in self.given.values())
        return [marker for marker in markers if isinstance(marker, str | int | tuple)]

    def _apart_from_the_others(self, method: str) -> Style:
        style = dict(LIMIT_STYLE) if method in self.limits else _own_style(method)
        markers = [other["marker"] for other in self.own.values()]
        style["marker"] = _free_marker(style["marker"], markers)
        colours = [other["color"] for other in self.own.values()]

        def contrast(colour: str) -> float:
            distances = (math.dist(to_rgb(colour), to_rgb(other)) for other in colours)
            return min(distances, default=math.inf)

        if method not in self.limits and contrast(style["color"]) < _LEAST_CONTRAST:
            style["color"] = max((*COLOURS, *_OTHER_COLOURS), key=contrast)
        return style


def _checked(style: Mapping[str, Any]) -> Style:
    try:
        style = normalize_kwargs(dict(style), Line2D)
        to_rgb(Line2D([], [], **style).get_color())
    except (AttributeError, TypeError, ValueError) as error:
        raise RelayoptError(f"the style {style!r} does not suit a line: {error}") from None
    return dict(style)
