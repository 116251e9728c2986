"""What a study computes, and its statistics."""

import csv
import json
import pickle
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from helpers import assert_same_bits, write

import relayopt
from relayopt import RelayoptError, RelayoptWarning, Scenario, Study

SMALL = {"blocks": 2, "users": 3, "relays": 1}
FLAKY = """
    import relayopt

    def flaky(smcs):
        if smcs.rng.random() < 0.4:
            raise ValueError("unlucky")
        return smcs.greedy_groups()

    @relayopt.hookimpl
    def relayopt_groupings():
        return {"flaky": flaky}
"""


def sweep(out=None, **keys):
    return relayopt.sweep(Study(**{"scenario": SMALL} | keys), out, jobs=1)


@pytest.mark.parametrize(
    "axes",
    [
        {"bs_power_dbm": [10, "10 W"], "alpha": [0.1, 0.4]},
        {"blocks": [1, 3, 2], "csi_error": [0, 0.01]},
        {"users": [2, 4], "relays": [0, 2]},
        {"path_loss": ["free-space", {"name": "log-distance", "exponent": 4}], "radius_km": 1},
        {"user_weights": [[1, 1, 1], [1, 9, 2]]},
        {},
    ],
)
def test_every_entry_equals_a_single_solve(axes):
    methods = [("ocga", "sem"), ("ocga", "esem(tolerance=1e-07)"), ("rg", "epa"), ("exact", "sem")]
    study = Study(samples=2, seed=5, methods=map("+".join, methods), scenario=SMALL, sweep=axes)
    results = relayopt.sweep(study, jobs=1)
    assert results.se.dims == ("method", *axes, "sample")
    for index in np.ndindex(results.se.shape):
        point = {key: study.sweep[key][i] for key, i in zip(axes, index[1:], strict=False)}
        scenario = Scenario(**SMALL | point)
        result = relayopt.solve(scenario, scenario.draw(5, index[-1]), *methods[index[0]])
        for name in ("se", "ese", "power_w", "weighted_se", "groups", "groups_before_pruning"):
            assert results[name].values[index] == getattr(result, name)
        rates = results.user_rates.values[index]
        assert np.array_equal(rates[: scenario.users], result.user_rates)
        assert np.isnan(rates[scenario.users :]).all()
        assert results.status.flag_meanings.split()[results.status.values[index]] == result.status
        jain = result.se**2 / (scenario.users * np.sum(result.user_rates**2))
        assert results.jain_index.values[index] == pytest.approx(jain)


@pytest.mark.parametrize(("reads", "blockwise", "calls"), [(0, 0, 2), (0, 1, 1), (1, 1, 6)])
def test_groups_are_reused_unless_the_strategy_reads_the_scenario(reads, blockwise, calls):
    seen = []

    def counted(smcs):
        seen.append(reads and smcs.scenario)
        return smcs.exhaustive_groups()

    counted.blockwise = blockwise
    relayopt.register(groupings={"counted": counted})
    axes = {"bs_power_dbm": [0, 10, 20], "blocks": [1, 2]}
    results = sweep(samples=1, methods=["counted+sem", "counted+epa", "esga+sem"], sweep=axes)
    assert len(seen) == calls
    for name in ("se", "groups_before_pruning"):
        assert np.array_equal(results[name][0], results[name][2])


def test_proportional_fairness_follows_its_definition():
    scenario, slots = Scenario(**SMALL), 12
    results = sweep(samples=1, slots=slots, methods=["ocga+sem+pf", "ocga+sem"])
    totals, watts, plain = np.zeros(3), 0, 0
    for slot in range(slots):
        channels = scenario.draw(0, 0, slot)
        weights = 1 / (totals + 1e-6 * totals.max()) if slot else None
        result = relayopt.solve(scenario.replace(user_weights=weights), channels, power="sem")
        totals, watts = totals + result.user_rates, watts + result.power_w
        plain += relayopt.solve(scenario, channels, power="sem").se
    assert results.user_rates.values[0, 0] == pytest.approx(totals / slots, rel=1e-5)
    assert results.ese.values[0, 0] == pytest.approx(totals.sum() / watts, rel=1e-5)
    assert results.se.values[1, 0] == pytest.approx(plain / slots)


def test_proportional_fairness_raises_the_edge_and_the_sum_of_logs():
    results = sweep(
        samples=6, slots=30, methods=["ocga+sem+pf", "ocga+sem"], scenario={"blocks": 2}
    )
    assert (results.status == 0).all()
    for values in (
        results.jain_index,
        results.user_rate_p5,
        np.log(results.user_rates + 1e-9).sum("user"),
        -results.se,
    ):
        assert (values.values[0] > values.values[1]).all()


def test_a_study_over_a_file_takes_its_sizes_and_samples():
    scenario = Scenario(**SMALL)
    relayopt.save_channels("in/c.mat", [scenario.draw(0, sample) for sample in range(6)])
    text = 'METHODS = ["OCGA + SEM", "rg+epa"]\n[Channels]\nFile = "c.mat"\n'
    results = relayopt.sweep(write("in/study.toml", text), "r.nc", jobs=1)
    assert_same_bits(results, sweep(samples=6, methods=["ocga+sem", "rg+epa"]))
    in_slots = sweep(channels="in/c.mat", slots=3, methods="ocga+sem")
    assert in_slots.se.values[0] == pytest.approx(results.se.values[0].reshape(2, 3).mean(axis=1))
    for keys, message in (({"samples": 7}, "holds 6"), ({"sweep": {"radius_km": 1}}, "fix it")):
        with pytest.raises(RelayoptError, match=message):
            Study(channels="in/c.mat", **keys)
    relayopt.save_channels("in/c.mat", [scenario.draw(1, sample) for sample in range(6)])
    with pytest.raises(RelayoptError, match="differ in channels"):
        relayopt.sweep("in/study.toml", "r.nc")


@pytest.mark.parametrize("method", ["flaky+sem", "flaky+sem+pf"])
def test_a_failed_sample_is_recorded_with_a_command_that_repeats_it(cli, method):
    keys = {"methods": [method, "ocga+sem"], "slots": 1 + method.count("pf"), "samples": 12}
    with pytest.warns(RelayoptWarning, match="runs failed.*unlucky"):
        results = sweep("r.nc", plugins=[write("flaky.py", FLAKY)], **keys)
    failures = json.loads(results.attrs["failures"])
    assert [f["sample"] for f in failures] == np.flatnonzero(results.se[0].isnull()).tolist()
    table = relayopt.summarize(results)
    assert 0 < len(failures) < 12 and table["failed"].tolist() == [len(failures), 0]
    assert relayopt.compare(results)["pairs"][0] == table["samples"][0] == 12 - len(failures)
    for failure in failures:
        assert failure["error"] in cli(*shlex.split(failure["command"])[1:], status=2)
    assert "failed" in cli("summary", "r.nc")


def test_a_warning_shows_once_in_a_sweep():
    with pytest.warns(RelayoptWarning, match="outside") as caught:
        sweep(samples=9, sweep={"radius_km": [30, 40]})
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sample = 3", "did you mean 'samples'"),
        ("samples = 0", "samples"),
        ("alpha = 0.3", "belongs under"),
        ('methods = ["ocga"]', r"GROUPING\+POWER"),
        ("methods = []", "empty"),
        ('methods = ["ocga+sem", "OCGA+SEM"]', "twice"),
        ('methods = ["ocga+smm"]', "did you mean 'sem'"),
        ('methods = ["ocga+sem+pf"]', "slots"),
        ('methods = [{groupng = "rg"}]', "did you mean 'grouping'"),
        ("sweep = 3", "table"),
        ("[sweep]\nalpha = [0.1, 2]", "alpha = 2"),
        ("[sweep]\nalpha = []", "list of values"),
        ('[sweep]\nbs_power_dbm = [40, "10 W"]', "twice"),
        ("[sweep]\nrelay = [1]", "did you mean 'relays'"),
        ("[sweep]\nrelays = [1, 9]", "max_relays"),
        ('plugins = ["gone.py"]', "gone.py"),
        ("samples = 1e15", "would take"),
    ],
)
def test_a_bad_study_is_refused_before_any_work(text, message):
    with pytest.raises(RelayoptError, match=message):
        relayopt.sweep(write("study.toml", text), "r.nc")
    assert [path.name for path in Path().iterdir()] == ["study.toml"]


def test_the_result_file_describes_itself():
    method = {"label": "mine", "grouping": {"name": "ocga", "alpha": 0.3}, "power": "sem"}
    study = Study(samples=3, methods=[method], scenario=SMALL, sweep={"bs_power_dbm": [0, 10]})
    results = relayopt.sweep(pickle.loads(pickle.dumps(study)), "r.nc", jobs=1)
    with xr.open_dataset("r.nc") as saved:
        assert_same_bits(saved, results)
        assert (saved.se.units, saved.bs_power_dbm.units) == ("bit/s/Hz", "dBm")
        assert (saved.format_version, saved.relayopt_version) == (3, relayopt.__version__)
        assert Study(**json.loads(saved.study)) == study
        assert "grouping ocga" in json.loads(saved.plugin_versions)


def test_intervals_match_scipy():
    results = sweep(samples=30, methods=["ocga+sem", "rg+epa"], sweep={"bs_power_dbm": [10, 30]})
    best, random = results.se.values[:, 1]
    row = relayopt.summarize(results).iloc[1]
    interval = scipy.stats.ttest_1samp(best, 0).confidence_interval()
    assert (row.se_low, row.se_high, row.se) == pytest.approx((*interval, best.mean()))
    assert row.user_rate_p5 == pytest.approx(np.percentile(results.user_rates[0, 1], 5))
    row = relayopt.compare(results, "RG+EPA").iloc[1]
    interval = scipy.stats.ttest_rel(best, random).confidence_interval()
    assert (row.method, row.baseline, row.bs_power_dbm) == ("ocga+sem", "rg+epa", 30)
    assert (row.se_difference_low, row.se_difference_high) == pytest.approx(interval)
    assert row.se_relative == pytest.approx(best.mean() / random.mean() - 1)


def test_names_stay_text_in_a_spreadsheet():
    risky = ["=SUM(A1)", "-x", "+1", "@a", "1-2", "007", "1e5", "MAR1", "true"]
    safe = ["3gpp-36.814", "ocga+sem", 'a, "b"', "\u03b1 fixed"]
    methods = [{"label": label, "grouping": "rg", "power": "epa"} for label in risky + safe]
    results = sweep(samples=1, methods=methods, sweep={"bs_power_dbm": [-10]})
    for table in (relayopt.summarize(results), results):
        relayopt.save_csv("t.csv", table)
        with open("t.csv", encoding="utf-8-sig", newline="") as file:
            rows = list(csv.DictReader(file))
        assert [row["method"] for row in rows] == [f"'{label}" for label in risky] + safe
        assert (rows[0]["bs_power_dbm"], float(rows[0]["se"])) == ("-10.0", results.se[0].item())
