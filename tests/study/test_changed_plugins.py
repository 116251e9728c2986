"""A changed plugin is noticed by its source, or by stored runs that are computed again."""

import os
import sys
import time
from collections import Counter
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from helpers import assert_same_bits, write

import relayopt
from relayopt import RelayoptError, Scenario, Study
from relayopt.plugin import Precoders
from relayopt.registry.libraries import is_library_file

SMALL = {"blocks": 1, "users": 3, "relays": 0}
FILE = """
    import numpy as np
    import relayopt

    class Knobs:
        loading = 1e6

    def mine(cell):
        return relayopt.plugin.Precoders(cell.regularised(Knobs.loading))

    @relayopt.hookimpl
    def relayopt_methods():
        return {"mine": mine}
"""


def sweep(samples, out="r.nc", methods=("mine",), keys=None, jobs=1, **options):
    study = Study(samples=samples, methods=methods, **{"scenario": SMALL} | (keys or {}))
    return relayopt.sweep(study, out, jobs=jobs, **options)


def weighted(cell):
    return Precoders(cell.regularised() * np.load("weights.npy"))


@pytest.fixture
def weights():
    np.save("weights.npy", 0.9)
    relayopt.register(methods={"mine": weighted})
    return partial(np.save, "weights.npy")


def test_changed_weights_are_refused_with_each_way_out(weights):
    first = sweep(3, methods=["mine", "rzf"])
    before = Path("r.nc").read_bytes()
    weights(0.8)
    with pytest.raises(RelayoptError, match="differently.*--redo mine .*--accept-changes.*--overw"):
        sweep(5, methods=["mine", "rzf"])
    assert Path("r.nc").read_bytes() == before and not Path("r.nc.checkpoint").exists()
    fresh = sweep(6, None, ["mine", "rzf"])
    mixed = sweep(5, methods=["mine", "rzf"], accept_changes=True)
    assert mixed.se[:, :3].equals(first.se) and mixed.se[:, 3:].equals(fresh.se[:, 3:5])
    assert_same_bits(sweep(6, methods=["mine", "rzf"], redo="mine"), fresh)


def test_single_precision_noise_is_no_change(weights):
    sweep(3)
    weights(np.float32(0.9))
    assert sweep(5).sizes["sample"] == 5


def test_one_run_at_each_point_and_five_in_all_are_computed_again():
    calls = []

    def mine(cell):
        calls.append(cell.scenario.bs_power_dbm)
        return Precoders(cell.regularised())

    relayopt.register(methods={"mine": mine})
    for powers, again in (([1], [5]), ([1, 2], [3, 2]), (range(7), [1] * 7)):
        keys = {"sweep": {"bs_power_dbm": powers}}
        sweep(20, keys=keys, overwrite=True)
        calls.clear()
        sweep(20, methods=["mine", "rzf"], keys=keys)
        assert not calls
        sweep(21, methods=["mine", "rzf"], keys=keys)
        assert [count - 1 for _, count in sorted(Counter(calls).items())] == again


@pytest.mark.parametrize("kind", ["path_loss_models", "metrics", "power_models"])
def test_any_kind_of_plugin_is_checked(kind):
    table = xr.Dataset({"value": 3.0})
    function, keys = {
        "path_loss_models": (
            lambda link: 40 + 10 * table["value"].item() * np.log10(link.distance_m),
            {"scenario": SMALL | {"path_loss": "mine"}},
        ),
        "metrics": (lambda result: result.se * table["value"].item(), {"metrics": "mine"}),
        "power_models": (
            lambda site: relayopt.plugin.SitePower(table["value"].item(), 2.0),
            {"scenario": SMALL | {"power_model": "mine"}},
        ),
    }[kind]
    relayopt.register(**{kind: {"mine": function}})
    sweep(2, methods=["rzf", "rg+epa"], keys=keys)
    sweep(3, methods=["rzf", "rg+epa"], keys=keys)
    table["value"] = 3.1
    with pytest.raises(RelayoptError, match=r"--redo rzf --redo rg\+epa"):
        sweep(4, methods=["rzf", "rg+epa"], keys=keys)


def test_a_metric_that_is_a_time_is_no_change_but_an_unseeded_method_is_named():
    rng = np.random.default_rng(0)
    relayopt.register(
        metrics={"clock": lambda result: time.perf_counter_ns() % 10**6},
        methods={"mine": lambda cell: Precoders(cell.regularised() * rng.uniform(0.1, 0.9))},
    )
    for samples in (2, 3):
        sweep(samples, "clock.nc", ["rzf"], {"metrics": "clock"})
    sweep(2)
    with pytest.raises(RelayoptError, match="from call to call"):
        sweep(3)


def test_an_edit_is_refused_by_its_digest_until_it_is_accepted(cli):
    write("s.toml", 'samples = 2\nplugins = ["mine.py"]\nmethods = ["mine"]')
    words = ["sweep", "s.toml", "--out", "r.nc", "--jobs", 1]
    write("mine.py", FILE)
    cli(*words)
    write("mine.py", FILE + "    # a comment")
    assert "--accept-changes" in cli(*words, status=2)
    assert "keeps runs from before" in cli(*words, "--accept-changes")
    cli(*words, "--samples", 3)


def test_a_number_that_a_function_names_is_noticed_in_a_finished_study_but_a_counter_is_not():
    loading, calls = 1, 0

    def mine(cell):
        nonlocal calls
        calls += 1
        return Precoders(cell.regularised(loading))

    relayopt.register(methods={"mine": mine})
    assert_same_bits(sweep(2), sweep(2))
    loading = 1e6
    with pytest.raises(RelayoptError, match="method mine has changed"):
        sweep(2)


def test_the_options_of_a_partial_are_part_of_the_digest():
    def mine(cell, loading):
        return Precoders(cell.regularised(loading))

    relayopt.register(methods={"mine": partial(mine, loading=1)})
    sweep(2)
    relayopt.register(methods={"mine": partial(mine, loading=2)}, replace=True)
    with pytest.raises(RelayoptError, match="has changed"):
        sweep(2)


@pytest.mark.parametrize("order", [{"overwrite": True}, {"redo": "mine"}], ids=str)
def test_an_interrupted_restart_does_not_keep_runs_of_other_weights(weights, order):
    sweep(3)
    stop = mock.patch("relayopt.study.storing.store.save_results", side_effect=KeyboardInterrupt)
    with stop, pytest.raises(KeyboardInterrupt):
        sweep(4, **order)
    weights(0.5)
    assert_same_bits(sweep(4, **order), sweep(4, None))


@pytest.mark.processes
def test_a_setting_that_does_not_reach_the_workers_is_refused():
    relayopt.register(write("mine.py", FILE))
    (module,) = (
        m for m in [*sys.modules.values()] if vars(m).get("__file__") == os.path.abspath("mine.py")
    )
    module.Knobs.loading = 1.0
    with pytest.raises(RelayoptError, match="differently here than in a worker"):
        sweep(4, jobs=2)
    assert not list(Path().glob("r.nc*"))


def test_a_library_is_known_wherever_it_was_installed():
    write("target/lib-1.dist-info/RECORD", "lib/__init__.py,,\nsingle.py,,\n")
    for name, expected in (("lib/deep/a.py", True), ("single.py", True), ("own.py", False)):
        assert is_library_file(os.path.abspath(f"target/{name}")) == expected
    assert is_library_file(np.__file__) and is_library_file(os.__file__)


def test_a_plugin_cannot_change_its_options_for_later_calls():
    def mine(cell, scales):
        scales[0] /= 2
        return Precoders(cell.regularised() * scales[0])

    relayopt.register(methods={"mine": mine})
    s = Scenario(**SMALL)
    first, second = (relayopt.solve(s, s.draw(), method="mine(scales=[1])") for _ in "12")
    assert first.se == second.se


@pytest.mark.parametrize("name", ["zf", "dpc"])
def test_a_users_method_keeps_a_name_that_a_later_release_took(name):
    relayopt.register(methods={name: lambda cell: Precoders(cell.rotate(cell.matched()))})
    results = sweep(2, None, [name, "mrt"])
    assert results.se.values[0] == pytest.approx(results.se.values[1])


def test_a_users_metric_keeps_a_name_that_a_later_release_took():
    usual = sweep(2, None, ["rzf"], {"metrics": "sent_w"})
    relayopt.register(metrics={"sent_w": lambda result: 7})
    for samples in (1, 2):
        results = sweep(samples, "r.nc", ["rzf"], {"metrics": "sent_w"})
    assert (results.sent_w == 7).all() and usual.sent_w.values == pytest.approx(10)


@pytest.mark.filterwarnings("ignore:the study no longer lists")
@pytest.mark.parametrize("changed", [False, True])
def test_runs_that_were_out_of_sight_during_a_change_are_compared_on_their_return(weights, changed):
    def at(*powers):
        return sweep(3, keys={"sweep": {"bs_power_dbm": powers}})

    first = at(10, 20)
    weights(0.8 if changed else 0.9)
    at(30, 40)
    if changed:
        with pytest.raises(RelayoptError, match="comes out differently.*--redo mine"):
            at(10, 20, 30, 40)
    else:
        assert at(10, 20, 30, 40).se[:, :2].equals(first.se)
