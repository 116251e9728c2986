"""`relayopt plot`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from relayopt.cli.options import Infeasible, assignments
from relayopt.cli.studies import Results
from relayopt.study.netcdf import load_results
from relayopt.study.selection import select
from relayopt.study.statistics import swept
from relayopt.support.errors import RelayoptError


class Kind(StrEnum):
    CURVES = "curves"
    SURFACE = "surface"
    HEATMAP = "heatmap"
    CDF = "cdf"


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
    method: Annotated[list[str] | None, typer.Option(help="Show only these methods.")] = None,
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
    if kind == Kind.CURVES:
        ax = draw.curves(results, methods=method, baseline=baseline, **shared)
    elif kind == Kind.SURFACE:
        ax = draw.surface(results, y=y, methods=method, **shared)
    elif kind == Kind.CDF:
        ax = draw.rate_cdf(results, methods=method)
    else:
        labels = select(results, method)["method"].values
        for ax, label in zip(draw.subplots(len(labels)), labels, strict=True):
            draw.heatmap(results, y=y, method=str(label), ax=ax, **shared)
    draw.save(ax, out)
