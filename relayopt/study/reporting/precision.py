"""When a study that runs until a stated precision may stop."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from relayopt.study.defining.definition import Study
from relayopt.study.reporting.outage import treated
from relayopt.study.reporting.statistics import estimate, paired, per_sample
from relayopt.support.errors import warn

if TYPE_CHECKING:
    import xarray as xr

FEWEST_SAMPLES = 50
"""With fewer, a spread that is small by chance would end the study too soon."""
GROWTH = 1.2


def stops(study: Study) -> Iterator[int]:
    """The counts at which the intervals are looked at. They depend on the study alone."""
    samples = FEWEST_SAMPLES if study.precision else study.samples
    while samples < study.samples:
        yield samples
        samples = math.ceil(samples * GROWTH)
    yield study.samples


def widest(precision: Mapping[str, Any], results: xr.Dataset) -> float:
    """The largest half-width of any method and point, over the one that is asked for."""
    results, metric = treated(results, "exclude"), precision["metric"]
    if "baseline" in precision:
        values = per_sample(results, metric)
        found = paired(values, values.sel({"method": precision["baseline"]}, drop=True))
        value, low, high = found[4:] if "relative" in precision else found[1:4]
        half = (high - low) / 2
    else:
        value, low, high = estimate(results, metric)
        half = (high - low) / 2 / (abs(value) if "relative" in precision else 1)
        half = half.where(high != low, 0)
    # A metric that a method lacks has no interval to narrow. One value has an endless one.
    half = half.fillna(math.inf).where(value.notnull(), 0)
    return float(half.max()) / precision.get("relative", precision.get("absolute"))


def is_precise(study: Study, results: xr.Dataset) -> bool:
    return study.precision is not None and widest(study.precision, results) <= 1


def warn_if_imprecise(study: Study, results: xr.Dataset) -> None:
    if study.precision is not None and (ratio := widest(study.precision, results)) > 1:
        warn(
            f"the study met its cap of {study.samples:,} samples with an interval "
            f"{ratio:.3g} times as wide as its precision asks; raise samples to go on",
            stacklevel=3,
        )
