"""Means and their intervals as a LaTeX table."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from relayopt.io.atomic import replacing
from relayopt.io.text import FilePath
from relayopt.study.reporting.latex_text import escaped
from relayopt.study.reporting.outage import treatment_note
from relayopt.study.reporting.quantities import axis_label
from relayopt.study.reporting.statistics import checked_results, is_even, summarize, swept

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1


def _text(value: object) -> str:
    return escaped(f"{value:g}" if isinstance(value, float) else str(value))


def _entry(value: float, low: float, high: float) -> str:
    """The interval gets two digits, and the value as many places."""
    if not math.isfinite(value):
        return "--" if math.isnan(value) else f"${'-' * (value < 0)}\\infty$"
    half = (high - low) / 2
    known = math.isfinite(half) and half > 1e-12 * abs(value)
    unit = half if known else abs(value) / 100 or 10
    place = math.floor(math.log10(float(f"{unit:.1e}"))) - 1
    power = 0 if -6 < place < 5 else math.floor(math.log10(max(abs(value), unit)))

    def digits(number: float) -> str:
        return f"{round(number / 10**power, power - place) + 0.0:.{max(power - place, 0)}f}"

    text = digits(value)
    if known:
        even = is_even(value, low, high)
        text += rf" \pm {digits(half)}" if even else rf"\ [{digits(low)}, {digits(high)}]"
    return rf"$({text}) \times 10^{{{power}}}$" if power else f"${text}$"


def save_latex(
    path: FilePath,
    results: xr.Dataset,
    metrics: str | Sequence[str] = ("se", "ese"),
    *,
    infeasible: str = "exclude",
) -> None:
    r"""Write means with their 95% intervals as a ``tabular`` for ``\input``. It needs no package.

    Parameters
    ----------
    path : path
        The file. It is written whole or not at all.
    results, metrics, infeasible
        As for `summarize`. A last row gives the number of samples, and the treatment of runs that
        missed a demand.
    """
    results = checked_results(results)
    names = [metrics] if isinstance(metrics, str) else list(metrics)
    table, keys, samples = (
        summarize(results, names, infeasible=infeasible),
        swept(results),
        results.sizes["sample"],
    )
    rows = [["Method", *(_text(axis_label(name)) for name in (*keys, *names))]]
    for row in table.to_dict("records"):
        rows.append([_text(row[key]) for key in ("method", *keys)])
        for name in names:
            value, low, high = (row[name + end] for end in ("", "_low", "_high"))
            count = row[f"{name}_samples"]
            entry = _entry(value, low, high)
            rows[-1].append(entry + f" (of {count})" * (0 < count < samples))
    notes = {treatment_note(results, name, infeasible) for name in names} - {""}
    note = "; ".join([rf"Means of {samples:,} samples, with 95\% intervals", *notes])
    head, *body = (" & ".join(row) + r" \\" for row in rows)
    lines = [f"% relayopt table, format version {FORMAT_VERSION}"]
    lines += [
        rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}",
        r"\hline",
        head,
        r"\hline",
        *body,
    ]
    lines += [
        r"\hline",
        rf"\multicolumn{{{len(rows[0])}}}{{l}}{{\footnotesize {note}.}}",
        r"\end{tabular}",
    ]
    with replacing(path) as draft:
        draft.write_text("\n".join(lines) + "\n", encoding="utf-8")
