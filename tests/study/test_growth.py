"""A study grows in any order, repeats no work, loses none, and ends as a fresh run would."""

import itertools
import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, assert_same_bits

import relayopt
from relayopt import RelayoptError, RelayoptWarning, Study
from relayopt.study.reporting import precision
from relayopt.study.storing.growth import Intake

CELL = {"blocks": 1, "relays": 1}
FIRST = {"samples": 3, "methods": ["counted"], "scenario": CELL, "sweep": {"users": [3]}}
STEPS = {
    "samples": 5,
    "methods": ["rg+epa", {"label": "renamed", "method": "counted"}, "capacity"],
    "sweep": {"users": [9, 3, 2]},
}


@pytest.fixture
def calls(monkeypatch):
    """A method that lists its calls, fails on one sample, and can be told to stop.

    The calls that only compare stored runs are left out.
    """
    made, recheck = [], Intake.recheck

    def unlisted(*arguments):
        count = len(made)
        found = recheck(*arguments)
        del made[count:]
        return found

    monkeypatch.setattr(Intake, "recheck", unlisted)

    def counted(cell):
        made.append(cell.scenario.users)
        if "stop" in made and len(made) > 6:
            raise KeyboardInterrupt
        if cell.rng.random() < 0.3:
            raise ValueError("unlucky")
        return relayopt.plugin.Precoders(cell.successive())

    relayopt.register(methods={"counted": counted})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* runs failed")
        yield made


def sweep(out="r.nc", redo=(), **keys):
    return relayopt.sweep(Study(**FIRST | keys), out, jobs=1, redo=redo)


@pytest.mark.parametrize("order", list(itertools.permutations(STEPS)))
def test_growth_in_any_order_repeats_no_work(order, calls):
    sweep()
    for count in (1, 2, 3):
        results = sweep(**{key: STEPS[key] for key in order[:count]})
    assert len(calls) == 5 * 3 and json.loads(results.attrs["failures"])
    assert_same_bits(results, sweep(None, **STEPS))
    assert_same_bits(results, relayopt.load_results("r.nc"))


def test_an_interrupted_study_grows(calls):
    calls.append("stop")
    with pytest.raises(KeyboardInterrupt):
        sweep(samples=9)
    calls.clear()
    results = sweep(**STEPS)
    assert calls.count(3) == 0
    assert_same_bits(results, sweep(None, **STEPS))


def test_a_fixed_field_can_become_swept(calls):
    sweep()
    results = sweep(sweep={"users": [3], "bs_power_dbm": [20, 40]})
    assert len(calls) == 6 and results.se.shape == (1, 1, 2, 3)


def test_dropped_work_is_shelved_with_a_word_and_comes_back(calls):
    whole = sweep(**STEPS)
    with pytest.warns(RelayoptWarning, match="no longer lists some .*methods or points"):
        less = sweep(methods=["wmmse"], samples=2)
    assert_same_bits(less, relayopt.load_results("r.nc"))
    sweep(methods=["wmmse", "mrt"], samples=2)
    with pytest.warns(RelayoptWarning, match="no longer lists"):
        assert_same_bits(sweep(**STEPS), whole)
    assert len(calls) == 15


def test_a_changed_plugin_is_redone_alone_even_across_a_kill(calls):
    def version(passed, stop_at):
        seen = []

        def mine(cell):
            seen.append(None)
            if len(seen) == stop_at:
                raise KeyboardInterrupt
            return relayopt.plugin.Precoders(cell.successive(passed))

        relayopt.register(methods={"mine": mine}, replace=True)
        return seen

    keys = {"methods": ["counted", "mine"], "samples": 8}
    version(0, 0)
    sweep(**keys)
    seen = version(1, 13)
    with pytest.raises(RelayoptError, match="method mine has changed.*--redo mine"):
        sweep(**keys)
    with pytest.raises(KeyboardInterrupt):
        sweep(redo="mine", **keys)
    results = sweep(redo="mine", **keys)
    assert len(calls) == 8 and len(seen) < 13 + 8 + 5
    assert_same_bits(results, sweep(None, **keys))
    calls.clear()
    sweep(redo="counted", **keys)
    assert len(calls) == 8


@pytest.mark.parametrize("name", ["finished.nc", "unfinished.nc"])
def test_files_of_format_1_grow(name):
    shutil.copytree(ROOT / "tests" / "format1", ".", dirs_exist_ok=True)
    study = relayopt.load_study("study.toml")
    axes = {key: [*values, values[-1] + 1] for key, values in study.sweep.items()}
    study = study.replace(methods=["wmmse", *study.methods], sweep=axes)
    results, fresh = (relayopt.sweep(study, out, jobs=1) for out in (name, None))
    assert results.se.values == pytest.approx(fresh.se.values, rel=1e-6)


def test_metrics_are_stored_summarised_and_added_later(cli):
    relayopt.register(metrics={"served": lambda result, least=0: (result.user_rates > least).sum()})
    keys = {"methods": ["ocga+sem", "mrt", "capacity"]}
    sweep(**keys)
    with pytest.warns(RelayoptWarning, match="done again, to get seconds, served"):
        results = sweep(metrics=["seconds", "served(least=1)"], **keys)
    assert np.array_equal(results["served(least=1)"][:2], (results.user_rates[:2] > 1).sum("user"))
    assert (results.seconds > 0).all() and "seconds_high" in relayopt.summarize(results)
    assert len(relayopt.compare(results, metrics="served(least=1)")) == 2
    assert "Run time (s)" in cli("summary", "r.nc")
    cli("plot", "r.nc", "--kind", "tradeoff", "--out", "t.pdf")


def test_a_metric_that_is_no_number_is_named():
    relayopt.register(metrics={"rates": lambda result: result.user_rates})
    with pytest.warns(RelayoptWarning, match="metric 'rates' broke a rule"):
        sweep(methods="mrt", metrics="rates")


def test_shared_work_is_charged_to_each_method(monkeypatch):
    clock = [0.0]

    def slow(smcs):
        clock[0] += 7
        return smcs.random_groups()

    relayopt.register(groupings={"slow": slow})
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])
    keys = {"sweep": {"bs_power_dbm": [10, 20]}, "metrics": "seconds"}
    results = sweep(None, methods=["slow+sem", "slow+epa", "mrt"], **keys)
    assert clock == [3 * 7] and results.seconds.mean(
        ["bs_power_dbm", "sample"]
    ).values.tolist() == [7, 7, 0]


@pytest.mark.processes
@pytest.mark.parametrize("asked", [0.06, {"absolute": 1.0, "baseline": "mrt"}])
def test_a_precision_stops_at_one_place_for_any_workers_and_history(asked):
    keys = {"methods": ["mrt", "bd"], "samples": 5000, "precision": asked}
    results = sweep(None, **keys)
    assert 50 < results.sizes["sample"] < 5000
    if asked == 0.06:
        table = relayopt.summarize(results, "se")
        assert 0.05 < max((table.se_high - table.se) / table.se) <= 0.06
    else:
        table = relayopt.compare(results, "mrt")
        assert 0.85 < table.se_difference_high[0] - table.se_difference[0] <= 1
    with pytest.warns(RelayoptWarning, match="met its cap of 55"):
        sweep(**keys | {"samples": 55})
    assert_same_bits(relayopt.sweep(Study(**FIRST | keys), "r.nc", jobs=2), results)
    assert_same_bits(sweep(**keys), results)


def test_the_interval_at_the_stop_covers_the_truth():
    study, rng = Study(samples=2000, precision=0.08), np.random.default_rng(1)
    covered = []
    for _ in range(300):
        values = rng.gamma(6, 1 / 6, (1, 2000))
        for count in precision.stops(study):
            data = xr.Dataset({"se": (("method", "sample"), values[:, :count])})
            if precision.is_precise(study, data):
                break
        _, low, high = relayopt.study.reporting.statistics.estimate(data, "se")
        covered.append(low.item() < 1 < high.item())
    assert 0.92 < np.mean(covered) < 0.98


def test_a_dry_run_counts_what_is_left_and_writes_nothing(calls, cli):
    study = Study(**FIRST | {"samples": 1500, "methods": ["rg+epa"]})
    cost = relayopt.dry_run(study, "r.nc")
    assert cost.runs == 1500 and cost.seconds > 0 and not list(Path().glob("r.nc*"))
    relayopt.sweep(study, "r.nc", jobs=1)
    assert cost.file_bytes == pytest.approx(Path("r.nc").stat().st_size, 0.15)
    assert relayopt.dry_run(study.replace(samples=1600), "r.nc").runs == 100
    assert "runs to do" in cli(
        "sweep", ROOT / "examples" / "study.toml", "--out", "x.nc", "--dry-run"
    )
