"""Registering plugins, what they may not do, and the tools for their authors."""

import json
import os
import sys

import numpy as np
import pytest
from helpers import COMMAND, run, write

import relayopt
from relayopt import PluginError, RelayoptError, Scenario
from relayopt.plugin import Allocation, OnDemand, Proposal
from relayopt.testing import check_plugin

SCENARIO = Scenario(blocks=2, users=3)
CHANNELS = SCENARIO.draw(1)
FILE = """
    import relayopt

    def singles(smcs, count=1):
        "The strongest streams, each alone."
        for block in smcs:
            yield from ([c] for c in sorted(block.candidates((0,)), key=lambda c: -c.gain)[:count])

    @relayopt.hookimpl
    def relayopt_groupings():
        return {"singles": singles}
"""


def candidates(smcs, block=0, active=(0,)):
    return smcs[block].candidates(active)


def test_a_plugin_file_works_by_flag_and_by_register(cli):
    path = write("mine.py", FILE)
    assert "each alone" in cli("plugins", "--plugin", path)
    printed = json.loads(cli("run", "--plugin", path, "--grouping", "Singles(COUNT=2)", "--json"))
    assert printed["groups_before_pruning"] == 12
    assert "unknown grouping" in cli("run", "--grouping", "singles", status=2)
    relayopt.register(path)
    result = relayopt.solve(Scenario(), Scenario().draw(), "singles", grouping_options={"count": 2})
    assert result.se == printed["se"]


def test_the_helpers_agree_with_a_pseudo_inverse():
    def strategy(smcs):
        group = [c for c in candidates(smcs) if c.row1 in (0, 2, 5)]
        expected = np.linalg.norm(np.linalg.pinv(smcs[0].rows()[[0, 2, 5]]), axis=0) ** -2
        assert smcs[0].gains(group)[:, 0] == pytest.approx(expected, rel=1e-9, abs=0)
        assert smcs[0].admissible(group, 1) and not smcs[0].admissible(group, 0)
        return [group]

    assert relayopt.group(SCENARIO, CHANNELS, strategy).count == 1


@pytest.mark.parametrize(
    ("strategy", "rule"),
    [
        (lambda s: [candidates(s)[:1] * 2], "at most once"),
        (lambda s: [candidates(s)[:5]], "at most bs_antennas"),
        (lambda s: [[candidates(s)[0], candidates(s, 1)[1]]], "one block"),
        (lambda s: [[candidates(s)[0]._replace(row1=999)]], "exist"),
        (lambda s: [[candidates(s)[0]._replace(block=7)]], "exist"),
        (lambda s: [[candidates(s, 0, (1,))[-1]._replace(active=(2,))]], "active set"),
        (lambda s: [[1, 2]], "sequence of candidates"),
        (lambda s: None, "return or yield"),
        (lambda s: (1 / 0 for _ in s), r"ZeroDivisionError.*test_plugins.py, line"),
        (lambda s: sys.exit(3), "SystemExit"),
        (lambda s: OnDemand(s.greedy_groups(), lambda q: Proposal([], [0, 0])), "ceiling"),
    ],
)
def test_an_invalid_group_names_the_plugin_and_the_rule(strategy, rule):
    relayopt.register(groupings={"mine": strategy})
    with pytest.raises(PluginError, match=f"grouping 'mine'.*{rule}"):
        relayopt.solve(SCENARIO, CHANNELS, "mine")


@pytest.mark.parametrize(
    ("change", "rule"),
    [
        (lambda a: Allocation(a.selection, a.power_w * 1.00001), "budget.*BS in phase 1"),
        (lambda a: Allocation(a.selection, -a.power_w), "negative"),
        (lambda a: Allocation(a.selection, a.power_w * np.nan), "finite"),
        (lambda a: Allocation(a.selection, a.power_w[1:]), "a row for each"),
        (lambda a: Allocation(a.selection, a.power_w[:, ::-1]), "other phase"),
        (lambda a: Allocation(a.selection[::-1], a.power_w), "its own groups"),
        (lambda a: 100.0, "Allocation"),
    ],
)
def test_an_invalid_schedule_names_the_plugin_and_the_rule(change, rule):
    relayopt.register(power_policies={"mine": lambda problem: change(problem.equal_power())})
    with pytest.raises(PluginError, match=f"power policy 'mine'.*{rule}"):
        relayopt.solve(SCENARIO, CHANNELS, power="mine")


def test_a_proof_does_not_cover_changed_powers():
    def halved(problem):
        allocation = problem.maximize()
        allocation.power_w[:] /= 2
        return allocation

    result = relayopt.solve(SCENARIO, CHANNELS, power=halved)
    assert result.status == "bounded" and result.gap > 0.01


@pytest.mark.parametrize("loss", [np.nan, [1, 2, 3, 4, 5], "far"])
def test_an_invalid_path_loss_names_the_plugin(loss):
    relayopt.register(path_loss_models={"mine": lambda link: loss})
    with pytest.raises(PluginError, match="path loss 'mine'"):
        SCENARIO.replace(path_loss="mine").draw()


def test_name_clashes_are_errors():
    with pytest.raises(PluginError, match="'ocga' is offered by both"):
        relayopt.register(groupings={"OCGA": candidates}, replace=True)
    relayopt.register(write("a.py", FILE))
    with pytest.raises(PluginError, match="both .*a.py and .*b.py"):
        relayopt.register(write("b.py", FILE))
    relayopt.register(groupings={"singles": lambda smcs: []}, replace=True)
    assert relayopt.solve(SCENARIO, CHANNELS, "singles").se == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("def (", "SyntaxError"),
        ("x = 1", "offers nothing"),
        (FILE.replace("relayopt_groupings", "relayopt_grouping"), "unknown hook"),
    ],
)
def test_a_bad_plugin_file(cli, text, message):
    assert message in cli("run", "--plugin", write("bad.py", text), status=2)


@pytest.mark.processes
def test_a_broken_installed_plugin_is_reported_and_the_others_work():
    for name, text in (("good", FILE), ("bad", "import missing_library")):
        write(f"site/{name}.py", text)
        write(f"site/{name}-1.0.dist-info/METADATA", f"Name: {name}\nVersion: 1.0\n")
        write(f"site/{name}-1.0.dist-info/entry_points.txt", f"[relayopt]\n{name} = {name}\n")
    printed = run(*COMMAND, "run", "--grouping", "singles", env=os.environ | {"PYTHONPATH": "site"})
    assert "warning: cannot load the plugin bad: ModuleNotFoundError" in printed
    assert "singles+esem" in printed


def test_check_exits_with_1_for_a_fault_and_2_for_an_unknown_name(cli):
    path = write("mine.py", FILE.replace("[c] for", "[c, c] for"))
    assert "at most once" in cli("plugins", "check", path, status=1)
    assert "did you mean 'sem'" in cli("plugins", "check", "semm", status=2)
    with pytest.raises(RelayoptError, match="kind"):
        check_plugin(candidates)
