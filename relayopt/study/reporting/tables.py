"""Tables as CSV."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

from relayopt.io.atomic import replacing
from relayopt.io.text import FilePath
from relayopt.study.defining.rows import STATUSES
from relayopt.study.reporting.statistics import checked_results

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

FORMAT_VERSION = 1
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_TEXT = re.compile(
    rf"[\s=+\-@'].*|true|false|(?=.*\d)([\d\s.,:/%$()e+-]|{_MONTH}|[ap]m)+",
    re.IGNORECASE | re.DOTALL,
)


def _as_text(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _NOT_TEXT.fullmatch(value) else value


def _sample_table(results: xr.Dataset) -> pd.DataFrame:
    results = checked_results(results)
    dims = results["se"].dims
    table = results[[name for name in results if results[name].dims == dims]].to_dataframe(dims)
    table["status"] = table["status"].map(dict(enumerate(STATUSES)))
    rates = results["user_rates"].transpose(*dims, "user").values.reshape(len(table), -1)
    return table.assign(**{f"user_rate_{k}": rate for k, rate in enumerate(rates.T)}).reset_index()


def save_csv(path: FilePath, table: pd.DataFrame | xr.Dataset) -> None:
    """Write a table as CSV.

    A name that a spreadsheet would read as a formula, a number or a date gets a leading apostrophe.

    Parameters
    ----------
    path : path
        The file. It is written whole or not at all.
    table : pandas.DataFrame or xarray.Dataset
        From `summarize` or `compare`; or a study's results, which give a row for each
        sample.
    """
    import pandas as pd

    table = table.copy() if isinstance(table, pd.DataFrame) else _sample_table(table)
    for name in table.select_dtypes(exclude="number"):
        table[name] = table[name].map({value: _as_text(value) for value in table[name].unique()})
    table["format_version"] = FORMAT_VERSION
    with replacing(path) as draft:
        table.to_csv(draft, index=False, encoding="utf-8-sig")
