"""A study's results as text for a terminal."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from relayopt.cli.report import print_table, with_noun
from relayopt.study.reporting.outage import TREATMENTS
from relayopt.study.reporting.quantities import attributes, axis_label
from relayopt.study.reporting.statistics import compare, is_even, summarize, swept

if TYPE_CHECKING:
    import xarray as xr


ROUNDING = 1e-9
"""An interval that is narrower than this share of its mean shows rounding, not chance."""


def _interval(row: Any, name: str, scale: float = 1, sign: str = "") -> str:
    value, low, high = (scale * row[name + end] for end in ("", "_low", "_high"))
    if math.isnan(value):
        return "-"
    if math.isnan(low):
        return f"{value:{sign}.4g}" + " (too few samples for an interval)" * math.isfinite(value)
    if high - low < ROUNDING * abs(value):
        low = high = value
    if not is_even(value, low, high):
        return f"{value:.4g} [{low:.3g}, {high:.3g}]"
    half = float(f"{(high - low) / 2:.2g}")  # two digits, but 470 and not 4.7e+02
    return f"{value:{sign}.4g} \N{PLUS-MINUS SIGN} {half:g}"


def _difference(row: Any, metric: str) -> str:
    """A paired difference in per cent. Methods that agree but for rounding differ by 0."""
    name = f"{metric}_relative"
    if all(abs(row[name + end]) < ROUNDING for end in ("", "_low", "_high")):
        return "+0 \N{PLUS-MINUS SIGN} 0"
    return _interval(row, name, 100, "+")


def print_summary(
    results: xr.Dataset, metrics: Sequence[str], baseline: str | None, infeasible: str = "exclude"
) -> None:
    keys = swept(results)

    def place(row: Any) -> list[str]:
        values = (row[key] for key in ("method", *keys))
        return [f"{value:g}" if isinstance(value, float) else str(value) for value in values]

    def counted(row: Any, name: str) -> str:
        return f" (of {row[name]})" * (0 < row[name] < results.sizes["sample"])

    table = summarize(results, metrics, infeasible=infeasible)
    counts = [
        name for name in ("failed", "bounded", "infeasible") if name in table and table[name].any()
    ]
    print(f"Means of {with_noun(results.sizes['sample'], 'sample')}, with 95% intervals")
    if "infeasible" in counts:
        print(
            f"Runs that missed a demand are {TREATMENTS[infeasible]} in means and paired "
            "differences (--infeasible). The outage and the user rates count every run."
        )
    print()
    print_table(
        ("method", *keys, *map(axis_label, metrics), *counts),
        (
            (
                *place(row),
                *(_interval(row, m) + counted(row, f"{m}_samples") for m in metrics),
                *(row[name] for name in counts),
            )
            for row in table.to_dict("records")
        ),
        "lr",
    )
    metrics = [metric for metric in metrics if metric not in ("user_rate_p5", "outage")]
    if metrics and len(table := compare(results, baseline, metrics, infeasible=infeasible)):
        print(f"\nPaired differences from {table['baseline'][0]}\n")
        print_table(
            ("method", *keys, *(f"{attributes(metric)['long_name']} (%)" for metric in metrics)),
            (
                (
                    *place(row),
                    *(_difference(row, m) + counted(row, f"{m}_pairs") for m in metrics),
                )
                for row in table.to_dict("records")
            ),
            "lr",
        )
