"""`relayopt plot`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from relayopt.cli.options import Infeasible, assignments
from relayopt.cli.studies import Results
from relayopt.study.reporting.selection import select
from relayopt.study.reporting.statistics import swept
from relayopt.study.storing.netcdf import load_results
from relayopt.support.errors import RelayoptError, warn
from relayopt.support.spec import parse_spec

FEW_VALUES = 4
"""A swept key with no more values than this gets a curve for each."""


class FigureKind(StrEnum):
    """The figures that the command draws."""

    CURVES = "curves"
    SURFACE = "surface"
    HEATMAP = "heatmap"
    CDF = "cdf"
    TRADEOFF = "tradeoff"


_MEANS = (FigureKind.CURVES, FigureKind.SURFACE, FigureKind.HEATMAP, FigureKind.TRADEOFF)
_KINDS_OF_FLAG = {
    "baseline": (FigureKind.CURVES,),
    "x": _MEANS,
    "y": (FigureKind.SURFACE, FigureKind.HEATMAP),
    "per-block": (FigureKind.CURVES, FigureKind.SURFACE, FigureKind.HEATMAP),
    "dbm": _MEANS,
    "metric": _MEANS,
    "style": (FigureKind.CURVES, FigureKind.SURFACE, FigureKind.CDF, FigureKind.TRADEOFF),
}


def _usual_kind(results: Any, x: str | None, y: str | None, baseline: str | None) -> FigureKind:
    if y:
        return FigureKind.SURFACE
    if x in results.data_vars:
        return FigureKind.TRADEOFF
    long_keys = [key for key in swept(results) if results.sizes[key] > FEW_VALUES]
    return FigureKind.SURFACE if len(long_keys) > 1 and not (x or baseline) else FigureKind.CURVES


def _longest_key(results: Any) -> str | None:
    """The key for the x axis, so that the others give as few curves as can be. Among keys of few
    values, a number suits an axis better than a name."""

    def merit(key: str) -> tuple[bool, bool, int]:
        size = results.sizes[key]
        return size > FEW_VALUES, size > 1 and results[key].dtype.kind in "iuf", size

    return max(swept(results), key=merit, default=None)


def _by_method(flag: str, given: list[str] | None, results: Any) -> dict[str, str]:
    """A method's name may itself hold an equals sign."""
    names, found = sorted(results["method"].values.tolist(), key=len, reverse=True), {}
    for pair in given or ():
        name = next((n for n in names if pair.lower().startswith(f"{n.lower()}=")), None)
        if name is None:
            raise RelayoptError(f"{flag} takes METHOD=..., with one of {names}; got {pair!r}")
        found[name] = pair[len(name) + 1 :]
    return found


def plot(
    results_file: Results,
    out: Annotated[Path, typer.Option(metavar="FIGURE.pdf", help=".pdf, .eps, .svg or .png.")],
    metric: Annotated[str, typer.Option(help="se, ese, user_rate_p5, jain_index, ...")] = "se",
    kind: Annotated[
        FigureKind | None,
        typer.Option(
            case_sensitive=False,
            help="By default curves, or a surface for two keys of many values each.",
        ),
    ] = None,
    x: Annotated[
        str | None, typer.Option(metavar="KEY", help="The swept key or the metric along x.")
    ] = None,
    y: Annotated[str | None, typer.Option(metavar="KEY", help="The swept key along y.")] = None,
    at: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="Fix a swept key.")
    ] = None,
    method: Annotated[
        list[str] | None, typer.Option(help="Show only these methods, in this order.")
    ] = None,
    label: Annotated[
        list[str] | None, typer.Option(metavar="METHOD=TEXT", help="A method's text in the figure.")
    ] = None,
    style: Annotated[
        list[str] | None,
        typer.Option(
            metavar="METHOD=KEY=VALUE,...", help="As in \"wmmse=color=red,linestyle='--'\"."
        ),
    ] = None,
    baseline: Annotated[
        str | None, typer.Option(help="Show curves as differences from this method.")
    ] = None,
    per_block: Annotated[
        bool, typer.Option("--per-block", help="Divide by the number of blocks.")
    ] = False,
    dbm: Annotated[bool, typer.Option("--dbm", help="Show a power in dBm, not in W.")] = False,
    infeasible: Infeasible = "exclude",
) -> None:
    """Draw a study's results."""
    from relayopt import plot as draw

    results = select(load_results(results_file), None, assignments("--at", at))
    metric, x, y = metric.lower(), x and x.lower(), y and y.lower()
    if kind is None:
        kind = _usual_kind(results, x, y, baseline)
    given = {"baseline": baseline, "x": x, "y": y, "per-block": per_block, "dbm": dbm}
    for flag, value in (given | {"metric": metric != "se", "style": style}).items():
        if value and kind not in _KINDS_OF_FLAG[flag]:
            kinds = " or ".join(_KINDS_OF_FLAG[flag])
            if flag in ("baseline", "dbm"):
                raise RelayoptError(f"--{flag} goes with --kind {kinds}")
            warn(f"--{flag} has no effect on this figure; it goes with --kind {kinds}")
    if kind == FigureKind.TRADEOFF and x in swept(results):
        warn(f"--x {x} has no effect: the x axis of a tradeoff is a metric")
        x = None
    if kind == FigureKind.CURVES and x is None:
        x = _longest_key(results)
    shared: dict[str, Any] = {"metric": metric, "dbm": dbm, "infeasible": infeasible}
    if kind != FigureKind.TRADEOFF:
        shared |= {"x": x, "per_block": per_block}
    styles = _by_method("--style", style, results)
    looks: dict[str, Any] = {
        "methods": method,
        "labels": _by_method("--label", label, results),
        "styles": {name: parse_spec(f"style({text})")[1] for name, text in styles.items()},
    }
    if kind == FigureKind.CURVES:
        ax = draw.curves(results, baseline=baseline, **looks, **shared)
    elif kind == FigureKind.SURFACE:
        ax = draw.surface(results, y=y, **looks, **shared)
    elif kind == FigureKind.CDF:
        ax = draw.rate_cdf(results, **looks)
    elif kind == FigureKind.TRADEOFF:
        ax = draw.tradeoff(results, x=x or "seconds", **looks, **shared)
    else:
        names = select(results, method)["method"].values.tolist()
        for ax, name in zip(draw.subplots(len(names)), names, strict=True):
            draw.heatmap(results, y=y, method=name, ax=ax, **shared)
            ax.title.set_text(looks["labels"].get(name, ax.get_title()))
    draw.save(ax, out)
