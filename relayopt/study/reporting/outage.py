"""What a study says of service, and how runs that missed a demand enter its means."""

from __future__ import annotations

from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from relayopt.study.defining.rows import FAILED, INFEASIBLE, LIMIT
from relayopt.support.errors import unknown

if TYPE_CHECKING:
    import xarray as xr

SERVICE_METRICS = ("outage", "min_rate")
TREATMENTS = {
    "exclude": "left out",
    "zero": "counted as zero",
    "include": "included",
}
_EARNED = ("se", "ese", "weighted_se", "throughput_mbps", "mbit_per_joule")
_OF_EVERY_RUN = (
    *SERVICE_METRICS,
    "status",
    "demand_met",
    "proved_infeasible",
    "seconds",
    "failed_metrics",
)


def has_demands(results: xr.Dataset) -> bool:
    return "outage" in results


def service_metric(results: xr.Dataset, name: str) -> xr.DataArray:
    if name == "min_rate":
        rates = results["user_rates"].transpose("user", ...)
        least = reduce(np.fmin, rates.values, np.nan)  # user by user, as that axis is short
        return rates.isel(user=0, drop=True).copy(data=least)
    status = results["status"]
    return (status == INFEASIBLE).where((status != FAILED) & (status != LIMIT))


def treated(results: xr.Dataset, infeasible: str) -> xr.Dataset:
    if infeasible not in TREATMENTS:
        raise unknown("treatment of infeasible runs", infeasible, TREATMENTS)
    if infeasible == "include" or not has_demands(results):
        return results
    met = results["status"] != INFEASIBLE
    names = [n for n in results if results[n].dims == met.dims and n not in _OF_EVERY_RUN]
    if infeasible == "zero":
        return results.assign(
            {name: results[name].where(met, 0) for name in _EARNED if name in names}
        )
    return results.assign({name: results[name].where(met) for name in names})


def treatment_note(results: xr.Dataset, metric: str, infeasible: str) -> str:
    """Words for a figure, if the treatment bears on it."""
    touched = metric not in (*_OF_EVERY_RUN, "user_rate_p5") and (
        infeasible != "zero" or metric in _EARNED
    )
    if not (touched and (results["status"] == INFEASIBLE).any()):
        return ""
    return f"outages {TREATMENTS[infeasible]}"
