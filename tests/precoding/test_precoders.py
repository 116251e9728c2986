"""What a method may return, and methods in studies and on the command line."""

import json

import numpy as np
import pytest
import reference
from helpers import assert_same_bits

import relayopt
from relayopt import PluginError, RelayoptError, Scenario, Study
from relayopt.plugin import Precoders, Relayed

CELL = Scenario(blocks=1, users=2, relays=1, bs_antennas=3, relay_antennas=2, radius_km=0.5)
CHANNELS = CELL.draw(1)
V = np.full((1, 2, 3, 1), 0.1j)


def solved(given, s=CELL):
    def mine(cell):
        return given

    return relayopt.solve(s, CHANNELS, method=mine)


def test_every_form_is_scored_as_the_raw_channels_give():
    relayed = [Relayed(0, 1, 0, [1, 0, 1j], [0.5, -1], second_combiner=[3, 4j])]
    combiners = np.array([[[1, 1j], [0, 0]]])
    result = solved(Precoders(V, 2 * V[..., 0], relayed=relayed, combiners=combiners))
    reference.assert_physical(CELL, CHANNELS, result)
    assert result.budget_use == pytest.approx([0.206, 0.024, 0.125])
    assert result.streams[0].hops[0].combiner == pytest.approx(np.array([1, 1j]) / 2**0.5)
    assert result.streams[-1].hops[1].combiner == pytest.approx([0.6, 0.8j])
    assert solved(Precoders(V)).se > solved(Precoders(V, combiners=combiners)).se
    assert solved(Precoders()).se == 0 == solved(Precoders(V[..., :0])).se


@pytest.mark.parametrize(
    ("given", "rule"),
    [
        (V, "expected relayopt.plugin.Precoders"),
        (Precoders(V[0]), r"shape \(blocks, users, BS antennas, streams\)"),
        (Precoders(V * np.nan), "NaN"),
        (Precoders("V"), "array of numbers"),
        (Precoders(V, 100 * V), "the BS in phase 2 spends"),
        (Precoders(V, combiners=np.ones((1, 2, 2, 2))), "a row for each stream"),
        (Precoders(relayed=[Relayed(0, 0, 1, [1, 0, 0], [1, 0])]), "relay 1, but relays = 1"),
        (Precoders(relayed=[Relayed(0, -1, 0, [1, 0, 0], [1, 0])]), "user -1"),
        (Precoders(relayed=[Relayed(0, 0, 0, [1, 0, 0], [9, 0])]), "relay 0 spends"),
        (Precoders(relayed=[Relayed(0, 0, 0, [1, 0], [1, 0])]), "first must have the shape"),
        (Precoders(V, history="long"), "history"),
    ],
)
def test_a_broken_rule_is_named_with_the_plugin(given, rule):
    with pytest.raises(PluginError, match=f"'mine' broke a rule: .*{rule}"):
        solved(given)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "wmmse", "power": "esem"}, "not both"),
        ({"method": "capacity"}, "relayopt.capacity"),
        ({"method": "ocga"}, "GROUPING\\+POWER"),
        ({"grouping": "wmmse"}, "'wmmse' is a method"),
        ({"method": "wmmse+pf"}, "slots"),
        ({"method": "wmmse", "power_options": {"tolerance": 1}}, "options"),
        ({"method": "joint(objective=rate)"}, "unknown objective"),
    ],
)
def test_a_wrong_choice_says_what_to_do(arguments, message):
    with pytest.raises(RelayoptError, match=message):
        relayopt.solve(CELL, CHANNELS, **arguments)


@pytest.mark.parametrize("method", ["rzf", "joint"])
def test_an_estimate_is_planned_on_and_the_truth_is_scored(method):
    s = CELL.replace(csi_error=0.05)
    result = relayopt.solve(s, CHANNELS, method=method)
    reference.assert_physical(s, CHANNELS, result)
    assert result.se < 0.8 * relayopt.solve(CELL, CHANNELS, method=method).se


@pytest.mark.processes
def test_a_study_runs_methods_as_solve_does_and_draws_the_limit():
    methods = ["wmmse", "joint", "ocga+sem", "capacity"]
    study = Study(samples=3, methods=methods, scenario=CELL, sweep={"blocks": [1, 2]})
    results = relayopt.sweep(study, "r.nc", jobs=2)
    assert_same_bits(results, relayopt.sweep(study, jobs=1))
    channels = CELL.draw(0, 2)
    wanted = [relayopt.solve(CELL, channels, method=method).se for method in methods[:3]]
    wanted.append(relayopt.capacity(CELL, channels).bound)
    assert results.se.values[:, 0, 2].tolist() == wanted
    assert relayopt.plot.curves(results).lines[-1].get_marker() == ""
    assert len(relayopt.plot.curves(results, "ese").lines) == 3
    assert len(relayopt.plot.rate_cdf(results, at={"blocks": 1}).lines) == 3


@pytest.mark.parametrize("method", ["mrt", "bd", "successive", "wmmse", "joint"])
def test_proportional_fairness_lifts_the_weakest_user(method):
    scenario = {"blocks": 1, "users": 4, "relays": 0, "bs_antennas": 2, "user_antennas": 1}
    study = Study(samples=3, slots=12, methods=[method, f"{method}+pf"], scenario=scenario)
    plain, fair = relayopt.sweep(study, jobs=1).user_rates.min("user").mean("sample")
    assert fair > plain


def test_the_command_runs_a_method_and_gives_its_share(cli):
    words = ["run", "--set", "relays=0", "--method", "joint", "--capacity"]
    assert "% of the capacity" in cli(*words, "--export", "s.npz", "--plot-convergence", "c.pdf")
    assert np.load("s.npz")["method"] == "joint"
    record = json.loads(cli(*words, "--json"))
    assert 0.9 < record["se"] / record["capacity"] < 1
    assert "not both" in cli(*words, "--power", "esem", status=2)
