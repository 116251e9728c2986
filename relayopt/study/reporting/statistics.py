"""Means with 95% confidence intervals, and paired differences between methods."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from relayopt.cell.channels import Real
from relayopt.io.layouts import TIME_AS_SAMPLES
from relayopt.study.defining.rows import INFEASIBLE, STATUSES
from relayopt.study.reporting.outage import SERVICE_METRICS, has_demands, service_metric, treated
from relayopt.support.errors import RelayoptError, unknown, warn

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

METRICS = (
    "se",
    "ese",
    "power_w",
    "weighted_se",
    "user_rate_p5",
    "jain_index",
    "groups",
    "groups_before_pruning",
    "gap",
)
ENERGY_METRICS = ("sent_w", "throughput_mbps", "mbit_per_joule")
"""Summarised by default too, where the results have them."""
EDGE = 0.05
FEWEST_FOR_CLUSTERING = 10
"""With fewer samples, the users of one sample are taken to be fully dependent."""


def checked_results(results: xr.Dataset) -> xr.Dataset:
    names = {*getattr(results, "variables", ()), *getattr(results, "dims", ())}
    if not {"se", "method", "sample"} <= names:
        raise RelayoptError("expected the Dataset that sweep() or load_results() returns")
    for name in ("sample", "method"):
        if name not in results.dims:
            results = results.expand_dims(name)
    return results


def swept(results: xr.Dataset) -> list[str]:
    return [str(name) for name in results["se"].dims if name not in ("method", "sample")]


def method_label(results: xr.Dataset, method: object) -> str:
    labels = [str(label) for label in results["method"].values]
    found = [label for label in labels if label.lower() == str(method).lower()]
    if not found:
        raise unknown("method", method, labels)
    return str(method) if method in found else found[0]


def mean_interval(values: Real) -> tuple[float, float]:
    """The mean of the values that are not NaN, and half the width of its Student interval."""
    from scipy.special import stdtrit

    values = values[~np.isnan(values)]
    if len(values) < 2 or np.isinf(values).any():
        return (float(values.mean()) if len(values) else math.nan), math.nan
    half = stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / math.sqrt(len(values))
    return float(values.mean()), float(half)


def _mean(values: Real) -> tuple[float, float, float]:
    mean, half = mean_interval(values)
    return mean, mean - half, mean + half


def _proportion(values: Real) -> tuple[float, float, float]:
    """With Clopper and Pearson's interval, which holds at 0 and 1 too."""
    from scipy.special import betaincinv

    count, hits = int(np.sum(~np.isnan(values))), float(np.nansum(values))
    if not count:
        return math.nan, math.nan, math.nan
    low = betaincinv(hits, count - hits + 1, 0.025) if hits else 0.0
    high = betaincinv(hits + 1, count - hits, 0.975) if hits < count else 1.0
    return hits / count, low, high


def edge_rate(rates: Real) -> float:
    """The 5th percentile over all users of all samples."""
    pooled = rates[~np.isnan(rates)]
    return float(np.quantile(pooled, EDGE, overwrite_input=True)) if pooled.size else math.nan


def _cell_edge(rates: Real) -> tuple[float, float, float]:
    """The percentile over all users of all samples, between two order statistics.

    Users of one sample depend on each other, so the binomial ranks are those of an effective
    number of rates, as Korn and Graubard (1998) do for a proportion. Too few rates cannot bound
    the percentile from below, and the interval then starts at 0.
    """
    from scipy.special import bdtr, stdtrit

    rates = rates[~np.isnan(rates).all(axis=1)]
    pooled, samples = rates[~np.isnan(rates)], len(rates)
    if not samples:
        return math.nan, math.nan, math.nan
    edge, effective = edge_rate(rates), samples
    shares = (rates <= edge).sum(axis=1) / (~np.isnan(rates)).sum(axis=1)
    if samples >= FEWEST_FOR_CLUSTERING:
        alone, seen = shares.mean() * (1 - shares.mean()), shares.var(ddof=1)
        worth = min(alone / seen if seen else math.inf, pooled.size / samples)
        effective = max(samples, int(samples * worth * (1.96 / stdtrit(samples - 1, 0.975)) ** 2))
    below = bdtr(np.arange(min(effective, int(2 * EDGE * effective) + 20)), effective, EDGE)
    first, last = np.searchsorted(below, [0.025, 0.975])
    if last >= effective:
        return edge, math.nan, math.nan
    high = np.quantile(pooled, (last + 1) / effective, method="inverted_cdf")
    if not first:
        return edge, (0.0 if pooled.min() >= 0 else -math.inf), high
    return edge, np.quantile(pooled, (first - 0.5) / effective, method="inverted_cdf"), high


def warn_if_correlated(results: xr.Dataset) -> None:
    """Intervals take samples as independent. Drawn ones are; a user's own may not be."""
    source = json.loads(results.attrs.get("study", "{}")).get("channels")
    count = results.sizes.get("sample", 1)
    if not source or count < 2:
        return
    values = np.nan_to_num(results["se"].transpose(..., "sample").values.reshape(-1, count))
    values = values - values.mean(axis=1, keepdims=True)
    spread = np.maximum(np.sum(values**2, axis=1), 1e-300)
    lagged = np.mean(np.sum(values[:, 1:] * values[:, :-1], axis=1) / spread)
    steps = TIME_AS_SAMPLES.get(str(source.get("preset")).strip().lower())
    if steps or lagged > 3 / math.sqrt(count):
        cause = (
            f"the samples are {steps}, which are usually" if steps else "consecutive samples are"
        )
        warn(
            f"{cause} correlated (here the SE of neighbours by {lagged:.2f}). The 95% intervals "
            "take them as independent, and may be far too narrow. Use independent drops, or thin "
            "the samples, as in pick.sample = '0::20'",
            stacklevel=3,
        )


def _each(function: Any, outputs: int, *arrays: xr.DataArray) -> tuple[xr.DataArray, ...]:
    """Apply a function to the samples of each method and point."""
    import xarray as xr

    inner = [[name for name in ("sample", "user") if name in array.dims] for array in arrays]
    return xr.apply_ufunc(
        function,
        *arrays,
        input_core_dims=inner,
        output_core_dims=[[]] * outputs,
        output_dtypes=[float] * outputs,
        vectorize=True,
        keep_attrs=False,
    )


def per_sample(results: xr.Dataset, metric: str) -> xr.DataArray:
    """One of the built-in metrics, or a variable that the user added."""
    if metric in SERVICE_METRICS and metric not in results:
        return service_metric(results, metric)
    names = [str(name) for name in results if results[name].dims == results["se"].dims]
    if metric == "user_rate_p5":
        raise RelayoptError("user_rate_p5 pools all samples, so it has no paired difference")
    if metric not in names:
        raise unknown("metric", metric, {*names, "user_rate_p5", *SERVICE_METRICS} - {"status"})
    return results[metric]


def estimate(results: xr.Dataset, metric: str) -> tuple[xr.DataArray, ...]:
    """The value at each method and point, and the two ends of its interval."""
    with np.errstate(invalid="ignore"):
        if metric == "user_rate_p5":
            return _each(_cell_edge, 3, results["user_rates"].compute())
        return _each(
            _proportion if metric in ("outage", "proved_infeasible") else _mean,
            3,
            per_sample(results, metric),
        )


def counted(results: xr.Dataset, metric: str) -> xr.DataArray:
    """How many samples have a value, at each method and point."""
    if metric == "user_rate_p5":
        return results["user_rates"].notnull().any("user").sum("sample")
    return per_sample(results, metric).notnull().sum("sample")


def is_even(value: float, low: float, high: float) -> bool:
    """Whether an interval may be written as plus or minus half its width."""
    return math.isclose(value - low, high - value, rel_tol=1e-3)


def _paired(values: Real, baseline: Real) -> tuple[float, ...]:
    """Pairs, then the difference and the ratio of means less 1, each with its interval."""
    both = ~np.isnan(values - baseline)
    values, baseline = values[both], baseline[both]
    difference, half = mean_interval(values - baseline)
    scale = mean_interval(baseline)[0] or math.nan
    relative = difference / scale
    _, spread = mean_interval((values - (1 + relative) * baseline) / scale)  # the delta method
    ends = [(mid, mid - h, mid + h) for mid, h in ((difference, half), (relative, spread))]
    return both.sum(), *ends[0], *ends[1]


def paired(values: xr.DataArray, baseline: xr.DataArray) -> tuple[xr.DataArray, ...]:
    with np.errstate(invalid="ignore"):
        return _each(_paired, 7, values, baseline)


def _table(columns: dict[str, xr.DataArray], results: xr.Dataset, infeasible: str) -> pd.DataFrame:
    import xarray as xr

    table = xr.Dataset(columns).reset_coords(drop=True)
    frame = table.to_dataframe(["method", *swept(results)]).reset_index()
    return frame.assign(infeasible_runs=infeasible) if has_demands(results) else frame


def _with_ends(name: str, values: Sequence[xr.DataArray]) -> dict[str, xr.DataArray]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))


def _names(metrics: str | Sequence[str]) -> list[str]:
    return [metrics] if isinstance(metrics, str) else list(metrics)


def summarize(
    results: xr.Dataset, metrics: str | Sequence[str] = METRICS, *, infeasible: str = "exclude"
) -> pd.DataFrame:
    """Means with 95% confidence intervals.

    Parameters
    ----------
    results : xarray.Dataset
        From `sweep` or `load_results`.
    metrics : str or sequence of str
        Variables of `results`. The default also has the study's own `metrics`, and with demands
        ``outage`` and ``min_rate``.
    infeasible : str
        What a run that missed a demand counts as: "exclude" leaves it out, "zero" gives it no SE
        or ESE, and "include" takes its schedule as it is. The outage, the user rates and times
        always count every run.

    Returns
    -------
    pandas.DataFrame
        A row for each method and point. A metric has its mean, the ends of its interval in
        ``_low`` and ``_high``, and in ``_samples`` the number of samples that were averaged.
        ``samples`` is that number for the first metric. ``failed`` counts the runs that raised an
        error, and ``bounded`` those on which the search limit came before the proof. With demands,
        ``infeasible`` counts the runs that missed one, and ``infeasible_runs`` repeats that choice.
    """
    results = checked_results(results)
    bounded, failed = (
        (results["status"] == STATUSES.index(name)).sum("sample") for name in ("bounded", "failed")
    )
    warn_if_correlated(results)
    columns = {"samples": results.sizes["sample"] - failed, "failed": failed, "bounded": bounded}
    if has_demands(results):
        columns["infeasible"] = (results["status"] == INFEASIBLE).sum("sample")
    if metrics is METRICS:
        asked = json.loads(results.attrs.get("identity", "{}")).get("metrics", ())
        service = SERVICE_METRICS if has_demands(results) else ()
        metrics = (*METRICS, *service, *(n for n in (*asked, *ENERGY_METRICS) if n in results))
    results, counts = treated(results, infeasible), {}
    for metric in _names(metrics):
        columns |= _with_ends(metric, estimate(results, metric))
        counts[f"{metric}_samples"] = counted(results, metric)
    columns["samples"] = next(iter(counts.values()), columns["samples"])
    return _table(columns | counts, results, infeasible)


def compare(
    results: xr.Dataset,
    baseline: str | None = None,
    metrics: str | Sequence[str] = ("se", "ese"),
    *,
    infeasible: str = "exclude",
) -> pd.DataFrame:
    """Each method less a baseline on the same samples, with 95% confidence intervals.

    Parameters
    ----------
    results : xarray.Dataset
        From `sweep` or `load_results`.
    baseline : str, optional
        A method's label; the first method by default.
    metrics : str or sequence of str
        Variables of `results` that have a value for each sample.
    infeasible : str
        As for `summarize`. With "exclude", a pair needs both runs to have met the demands.

    Returns
    -------
    pandas.DataFrame
        A row for each other method and point. For SE, ``se_difference`` is in bit/s/Hz,
        ``se_relative`` is the ratio of the means less 1, and ``se_pairs`` counts the samples on
        which both methods have a value. ``pairs`` is that count for the first metric.
    """
    results = treated(checked_results(results), infeasible)
    baseline = method_label(results, results["method"].values[0] if baseline is None else baseline)
    warn_if_correlated(results)
    columns: dict[str, xr.DataArray] = {}
    counts = {}
    for metric in _names(metrics):
        values = per_sample(results, metric)
        pairs, *found = paired(values, values.sel({"method": baseline}, drop=True))
        counts[f"{metric}_pairs"] = pairs.astype(int)
        columns.setdefault("pairs", pairs.astype(int))
        columns |= _with_ends(f"{metric}_difference", found[:3])
        columns |= _with_ends(f"{metric}_relative", found[3:])
    table = _table(columns | counts, results, infeasible)
    table.insert(1, "baseline", baseline)
    return table[table["method"] != baseline].reset_index(drop=True)
