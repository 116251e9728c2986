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
from relayopt.support.errors import RelayoptError
from relayopt.support.spec import parse_spec


class Kind(StrEnum):
    CURVES = "curves"
    SURFACE = "surface"
    HEATMAP = "heatmap"
    CDF = "cdf"
    TRADEOFF = "tradeoff"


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
        Kind | None,
        typer.Option(case_sensitive=False, help="By default curves, or a surface for two keys."),
    ] = None,
    x: Annotated[str | None, typer.Option(metavar="KEY", help="The swept key along x.")] = None,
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
    infeasible: Infeasible = "exclude",
) -> None:
    """Draw a study's results."""
    from relayopt import plot as draw

    results = select(load_results(results_file), None, assignments("--at", at))
    if kind is None:
        free = [key for key in swept(results) if results.sizes[key] > 1]
        kind = Kind.SURFACE if y or (len(free) > 1 and not (x or baseline)) else Kind.CURVES
    if baseline and kind != Kind.CURVES:
        raise RelayoptError("--baseline goes with --kind curves")
    shared: dict[str, Any] = {
        "metric": metric.lower(),
        "x": x,
        "per_block": per_block,
        "infeasible": infeasible,
    }
    styles = _by_method("--style", style, results)
    looks: dict[str, Any] = {
        "methods": method,
        "labels": _by_method("--label", label, results),
        "styles": {name: parse_spec(f"style({text})")[1] for name, text in styles.items()},
    }
    if kind == Kind.CURVES:
        ax = draw.curves(results, baseline=baseline, **looks, **shared)
    elif kind == Kind.SURFACE:
        ax = draw.surface(results, y=y, **looks, **shared)
    elif kind == Kind.CDF:
        ax = draw.rate_cdf(results, **looks)
    elif kind == Kind.TRADEOFF:
        ax = draw.tradeoff(results, metric.lower(), infeasible=infeasible, **looks)
    else:
        names = select(results, method)["method"].values.tolist()
        for ax, name in zip(draw.subplots(len(names)), names, strict=True):
            draw.heatmap(results, y=y, method=name, ax=ax, **shared)
            ax.title.set_text(looks["labels"].get(name, ax.get_title()))
    draw.save(ax, out)
