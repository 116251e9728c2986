"""`rerun` gives the Result behind any stored run."""

import shutil

import numpy as np
import pytest
from helpers import write

import relayopt
from relayopt import PluginError, RelayoptError, RelayoptWarning, Scenario, Study
from relayopt.plugin import Precoders

SMALL = {"blocks": 2, "users": 3, "relays": 1}
PLUGIN = """
    import relayopt

    @relayopt.hookimpl
    def relayopt_groupings():
        return {"mine": lambda smcs: smcs.greedy_groups(smcs.rng.random())}
"""


def sweep(out=None, **keys):
    return relayopt.sweep(Study(**{"scenario": SMALL, "samples": 3} | keys), out, jobs=1)


def test_every_run_comes_back_from_a_folder_that_has_moved():
    without = {"method": "rg+epa", "label": "no relays", "scenario": {"relays": 0}}
    axes = {"bs_power_dbm": [20, 30], "min_rates": [None, [0, 0.1, 0.2]]}
    methods, plugins = ["mine+sem", "wmmse", without, "dpc"], [write("a/p.py", PLUGIN)]
    results = sweep("a/r.nc", methods=methods, sweep=axes, plugins=plugins, seed=4)
    shutil.move("a", "b")
    for index, label in enumerate(results["method"].values):
        for place, demands in enumerate(axes["min_rates"]):
            at = {"bs_power_dbm": "1 W", "min_rates": demands}
            result = relayopt.rerun("b/r.nc", label, sample=2, at=at)
            se = result.se_bound if label == "dpc" else result.se
            assert se == results.se.values[index, 1, place, 2]
    chosen = results.isel(method=1, bs_power_dbm=0, min_rates=1)
    worst = relayopt.rerun(chosen, sample=chosen.se.idxmin())
    assert worst.se == chosen.se.min() and worst.streams


def test_the_slots_of_proportional_fairness_add_up_to_the_stored_run():
    results = sweep(methods="ocga+sem+pf", slots=3)
    slots = [relayopt.rerun(results, sample=1, slot=slot) for slot in range(3)]
    for name in ("user_rates", "weighted_se"):
        mean = np.mean([getattr(result, name) for result in slots], axis=0)
        assert mean == pytest.approx(results[name].values[0, 1])
    with pytest.raises(RelayoptError, match="slot=0 to slot=2"):
        relayopt.rerun(results, sample=1)


def test_given_channels_in_a_file_and_in_memory():
    batch = Scenario(**SMALL).draw_batch(3, seed=9)
    relayopt.save_channels("h.npz", batch)
    for source in ("h.npz", batch):
        results = sweep("r.nc", methods="rg+sem", channels=source, scenario={"csi_error": 0.1})
        assert relayopt.rerun(results, sample=2).se == results.se[0, 2]
        assert relayopt.rerun("r.nc", sample=2, channels=source).se == results.se[0, 2]
        with pytest.raises(RelayoptError, match="not the channels"):
            relayopt.rerun("r.nc", channels=batch[::-1])
        shutil.move("r.nc", "last.nc")
    with pytest.raises(RelayoptError, match="channels="):
        relayopt.rerun("last.nc")


def test_a_changed_plugin_warns_and_a_failed_run_raises():
    scale = [1.0]
    relayopt.register(methods={"mine": lambda cell: Precoders(cell.regularised() * scale[0])})
    results, scale[0] = sweep(methods="mine"), 0.5
    with pytest.warns(RelayoptWarning, match="is stored"):
        relayopt.rerun(results)
    scale[0] = 2
    with pytest.warns(RelayoptWarning, match="failed"), pytest.raises(PluginError, match="budget"):
        relayopt.rerun(sweep(methods="mine"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"at": {"users": 2}}, "name a method"),
        ({"method": "rzf"}, "value of users"),
        ({"method": "rzf", "at": {"users": 4}}, "no users = 4"),
        ({"method": "rzf", "at": {"users": 2}, "sample": 3}, "but not 3"),
        ({"method": "rzf", "at": {"users": 2}, "slot": 1}, "slot"),
        ({"method": "rzf", "at": 2}, "must map"),
        ({"method": "rfz"}, "unknown method"),
    ],
)
def test_a_run_that_is_not_there_is_named(arguments, message):
    with pytest.raises(RelayoptError, match=message):
        relayopt.rerun(sweep(methods=["rzf", "mrt"], sweep={"users": [2, 3]}), **arguments)


def test_a_fair_slot_shows_no_bound_that_is_in_its_own_weights():
    results = sweep(methods="ocga+sem+pf", slots=3)
    result = relayopt.rerun(results, sample=0, slot=2)
    assert result.status == "optimal" and result.gap < 1e-6 and result.bound is None
