"""When a study that runs until a stated precision may stop."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from relayopt.study.defining.definition import Study
from relayopt.study.defining.rows import FAILED, INFEASIBLE
from relayopt.study.reporting.outage import SERVICE_METRICS, treated
from relayopt.study.reporting.statistics import counted, estimate, paired, per_sample
from relayopt.support.errors import unknown, warn

if TYPE_CHECKING:
    import xarray as xr

FEWEST_SAMPLES = 50
"""With fewer, a spread that is small by chance would end the study too soon."""
FEWEST_VALUES = 10
"""The same for the values that are left when runs fail or miss their demands."""
GROWTH = 1.2


def stops(study: Study) -> Iterator[int]:
    """The counts at which the intervals are looked at. They depend on the study alone."""
    samples = FEWEST_SAMPLES if study.precision else study.samples
    while samples < study.samples:
        yield samples
        samples = math.ceil(samples * GROWTH)
    yield study.samples


def _lacks(results: xr.Dataset, metric: str) -> xr.DataArray:
    """Where a method has no such value even when it succeeds, as the capacity has no ESE."""
    if "status" not in results:
        return counted(results, metric) == 0
    succeeded = ~results["status"].isin([FAILED, INFEASIBLE])
    if "failed_metrics" in results:
        succeeded &= results["failed_metrics"] == 0
    return succeeded.any("sample") & (counted(results, metric) == 0)


def widest(precision: Mapping[str, Any], results: xr.Dataset) -> float:
    """The largest half-width of any method and point, over the one that is asked for.

    It is endless where too few runs give a value, and if no method has the metric at all.
    """
    metric = precision["metric"]
    if metric not in (*results, *SERVICE_METRICS, "user_rate_p5"):
        raise unknown("metric for the precision", metric, map(str, results))
    lacking = _lacks(results, metric)
    results = treated(results, "exclude")
    if "baseline" in precision:
        baseline = {"method": precision["baseline"]}
        values = per_sample(results, metric)
        count, *found = paired(values, values.sel(baseline, drop=True))
        _, low, high = found[3:] if "relative" in precision else found[:3]
        half = (high - low) / 2
        # The baseline's difference from itself is no value.
        is_baseline = results["method"] == precision["baseline"]
        lacking = lacking | lacking.sel(baseline, drop=True) | is_baseline
    else:
        value, low, high = estimate(results, metric)
        count = counted(results, metric)
        half = (high - low) / 2 / (abs(value) if "relative" in precision else 1)
        half = half.where(high != low, 0)
    if lacking.all():
        return math.inf
    enough = count >= min(FEWEST_VALUES, results.sizes["sample"])
    half = half.where(enough).fillna(math.inf).where(~lacking, 0)
    return float(half.max()) / precision.get("relative", precision.get("absolute"))


def is_precise(study: Study, results: xr.Dataset) -> bool:
    return study.precision is not None and widest(study.precision, results) <= 1


def warn_if_imprecise(study: Study, results: xr.Dataset) -> None:
    if study.precision is not None and (ratio := widest(study.precision, results)) > 1:
        found = (
            f"an interval {ratio:.3g} times as wide as its precision asks; raise samples to go on"
        )
        if math.isinf(ratio):
            found = (
                f"too few values of {study.precision['metric']} for its precision: runs failed, "
                "missed their demands, or have no such value"
            )
            if "baseline" in study.precision and len(study.methods) == 1:
                found = "no method to compare with the baseline of its precision"
        warn(f"the study met its cap of {study.samples:,} samples with {found}", stacklevel=3)
