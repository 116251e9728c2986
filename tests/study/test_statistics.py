"""Counts are of what was averaged, and intervals cover the truth."""

import numpy as np
import pytest
import xarray as xr

import relayopt
from relayopt import RelayoptWarning, Study

TRIALS = 600


def synthetic(samples, users, shared_share):
    rng = np.random.default_rng(samples)
    shared = rng.normal(size=(TRIALS, samples))
    own = rng.normal(size=(TRIALS, samples, users))
    rates = np.exp(shared_share**0.5 * shared[..., None] + (1 - shared_share) ** 0.5 * own)
    se = np.stack([10 + shared, 12 + shared + own[..., 0]])
    dims = ("method", "trial", "sample")
    return xr.Dataset(
        {"se": (dims, se), "status": (dims, 0 * se), "user_rates": ((*dims, "user"), [rates] * 2)},
        {"method": ["a", "b"]},
    )


def coverage(table, name, truth):
    return ((table[f"{name}_low"] <= truth) & (truth <= table[f"{name}_high"])).mean()


@pytest.mark.parametrize("shared_share", [0, 0.5, 0.95])
@pytest.mark.parametrize(
    ("samples", "users"), [(2, 5), (5, 2), (10, 2), (10, 10), (40, 10), (200, 10)]
)
def test_the_interval_of_the_5th_percentile_covers(samples, users, shared_share):
    table = relayopt.summarize(
        synthetic(samples, users, shared_share).isel(method=[0]), "user_rate_p5"
    )
    assert 0.93 < coverage(table, "user_rate_p5", np.exp(-1.6449)) <= (0.99 if samples > 99 else 1)


@pytest.mark.parametrize("samples", [3, 10, 200])
def test_the_intervals_of_means_differences_and_ratios_cover(samples):
    results = synthetic(samples, 1, 0)
    means, paired = (
        relayopt.summarize(results.isel(method=[0]), "se"),
        relayopt.compare(results, "a", "se"),
    )
    for table, name, truth in (
        (means, "se", 10),
        (paired, "se_difference", 2),
        (paired, "se_relative", 0.2),
    ):
        assert 0.92 < coverage(table, name, truth) < 0.98


def test_counts_are_of_what_was_averaged(cli):
    array = 1e-6 * np.random.default_rng(0).normal(size=(10, 1, 3, 1, 2))
    array[[0, 2, 3, 5, 7, 9]] = 0
    source = {"array": array, "axes": "sample block user rx tx"}
    results = relayopt.sweep(Study(channels=source, methods=["ocga+sem", "rg+epa"]), "r.nc", jobs=1)
    table = relayopt.summarize(results, ["jain_index", "se", "gap"])
    counts = table[["samples", "jain_index_samples", "se_samples", "gap_samples"]]
    assert counts.values.tolist() == [[4, 4, 10, 10], [4, 4, 10, 0]]
    paired = relayopt.compare(results, metrics=["se", "jain_index"])
    assert (paired.pairs[0], paired.jain_index_pairs[0]) == (10, 4)
    assert "(of 4)" in cli("summary", "r.nc", "--metric", "jain_index")


def test_correlated_samples_get_a_warning():
    steps = np.random.default_rng(0).normal(size=(2, 2, 1, 120, 3))
    keys = {"axes": "rx tx block sample user"}
    relayopt.summarize(relayopt.sweep(Study(channels={"array": 1e-6 * steps, **keys}), jobs=1))
    for source in (
        {"array": 1e-6 * steps.cumsum(3), **keys},
        {"array": 1e-6 * steps, "preset": "quadriga"},
    ):
        with pytest.warns(RelayoptWarning, match="correlated"):
            results = relayopt.sweep(Study(channels=source), jobs=1)
        with pytest.warns(RelayoptWarning, match="correlated"):
            relayopt.summarize(results)
