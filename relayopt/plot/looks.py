"""How each method looks: its label and its line, which follow from its name alone."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from typing import Any

import xarray as xr
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from relayopt.plot.style import COLOURS, DASHES, LIMIT_STYLE, MARKERS, line_style, literal
from relayopt.study.defining.rows import LIMIT
from relayopt.study.reporting.statistics import method_label
from relayopt.support.errors import RelayoptError

Labels = Mapping[str, str] | None
Styles = Mapping[str, Mapping[str, Any]] | None
# The number of each built-in method's line. Those that are often drawn together differ in colour.
_BUILT_IN = {
    "ocga+sem": 0, "ocga+esem": 1, "rg+epa": 2, "exact+sem": 3, "wmmse": 4, "joint": 8, "rzf": 5,
    "successive": 6, "bd": 9, "mrt": 14, "exact+esem": 12, "esga+sem": 11, "exact+max-min": 13,
    "priced+sem": 18, "priced+esem": 20,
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


def _own_style(method: str) -> dict[str, Any]:
    if method in _BUILT_IN:
        return line_style(_BUILT_IN[method])
    number, colour = divmod(zlib.crc32(method.encode()), len(_OTHER_COLOURS))
    return line_style(number) | {"color": _OTHER_COLOURS[colour]}


class Looks:
    def __init__(self, results: xr.Dataset, labels: Labels, styles: Styles) -> None:
        self.labels = {method_label(results, k): str(v) for k, v in (labels or {}).items()}
        self.styles = {method_label(results, k): _checked(v) for k, v in (styles or {}).items()}
        limits = (results["status"] == LIMIT).any(
            [d for d in results["status"].dims if d != "method"]
        )
        self.limits = set(results["method"].values[limits.values].tolist())

    def label(self, method: str) -> str:
        """A given label may hold mathematics. A method's own name never does."""
        return self.labels.get(method, literal(method))

    def style(self, method: str, variant: int = 0, alone: bool = False) -> dict[str, Any]:
        """A method's further curves keep its colour, unless it is the only method."""
        style = dict(LIMIT_STYLE) if method in self.limits else _own_style(method)
        if variant:
            dashes, markers = DASHES.index(style["linestyle"]), MARKERS.find(style["marker"])
            style["linestyle"] = DASHES[(dashes + variant) % len(DASHES)]
            style["marker"] = style["marker"] and MARKERS[(markers + variant) % len(MARKERS)]
            if alone:
                others = [colour for colour in COLOURS if colour != style["color"]]
                style["color"] = others[(variant - 1) % len(others)]
        return style | self.styles.get(method, {})


def _checked(style: Mapping[str, Any]) -> dict[str, Any]:
    try:
        style = normalize_kwargs(dict(style), Line2D)
        Line2D([], [], **style)
    except (AttributeError, TypeError, ValueError) as error:
        raise RelayoptError(f"the style {style!r} does not suit a line: {error}") from None
    return dict(style)
