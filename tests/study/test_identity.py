"""One result never mixes two computations."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same_bits, write

import relayopt
from relayopt import Channels, RelayoptError, RelayoptWarning, Scenario, Study

SMALL = {"blocks": 1, "users": 3, "relays": 0}
MINE = """
    import relayopt
    {}

    @relayopt.hookimpl
    def relayopt_groupings():
        return {{"mine": lambda smcs: smcs.greedy_groups({})}}
"""


def sweep(samples, jobs=1, **keys):
    study = Study(samples=samples, methods="mine+sem", scenario=SMALL, **keys)
    return relayopt.sweep(study, "r.nc", jobs=jobs)


@pytest.mark.parametrize(
    ("setup", "read", "change"),
    [
        ("A = {'a': [0.3]}", "A['a'][0]", "A['a'][0] = 0.6"),
        ("import numpy; A = numpy.full(3, 0.3)", "A[1]", "A[1] = 0.6"),
        ("class A: a = 0.3", "A.a", "A.a = 0.6"),
        ("import types; A = types.SimpleNamespace(a=0.3)", "A.a", "A.a = 0.6"),
        ("A = [0.3]\ndef f(): return A[0]", "f()", "A[0] = 0.6"),
        ("A = [0.3]\nf = (lambda a: lambda: a[0])(A)", "f()", "A[0] = 0.6"),
        ("class C:\n def f(s): return s.a\nA = C(); A.a = 0.3", "A.f()", "A.a = 0.6"),
    ],
)
def test_what_a_plugin_reads_is_part_of_the_study(setup, read, change):
    space = {"__name__": "__main__"}
    exec(f"{setup}\ndef mine(smcs): return smcs.greedy_groups({read})", space)
    relayopt.register(groupings={"mine": space["mine"]})
    sweep(1)
    sweep(2)
    exec(change, space)
    with pytest.raises(RelayoptError, match="differ in plugins"):
        sweep(3)


@pytest.mark.parametrize(
    ("file", "line"),
    [("helper.py", "from helper import A"), ("kit/inner.py", "from kit.inner import A")],
)
def test_a_helper_beside_a_plugin_file_is_imported_and_counts(file, line):
    plugin = write("code/mine.py", MINE.format(line, "A"))
    write(f"code/{file}", "A = 0.8")
    assert sweep(2, plugins=[plugin]).se[0, 0] > 0
    write(f"code/{file}", "A = 0.1")
    with pytest.raises(RelayoptError, match="differ in plugins"):
        sweep(4, plugins=[plugin])


@pytest.mark.processes
def test_workers_get_helpers_and_the_settings_that_a_script_changed(monkeypatch):
    plugin = write("code/mine.py", MINE.format("import knobs", "knobs.A"))
    write("code/knobs.py", "A = 0.01")
    monkeypatch.syspath_prepend("code")
    monkeypatch.delitem(sys.modules, "knobs", raising=False)
    importlib.import_module("knobs").A = 0.8
    expected = relayopt.sweep(
        Study(samples=4, methods="ocga(alpha=0.8)+sem", scenario=SMALL), jobs=1
    )
    assert_same_bits(sweep(4, jobs=2, plugins=[plugin]), expected)


def test_a_users_own_channels_each_have_their_own_randomness():
    seen, scenario = [], Scenario(**SMALL)

    def policy(problem):
        seen.append(problem.rng.random())
        return problem.equal_power()

    for sample in (0, 1, 0):
        channels = Channels(scenario.draw(0, sample).bs_ue)
        relayopt.solve(scenario, channels, lambda s: seen.append(s.rng.random()) or [], policy)
    assert len(set(seen)) == 4 and seen[:2] == seen[4:]


@pytest.mark.processes
def test_a_study_takes_arrays_and_lists_of_channels():
    draws = [Scenario(**SMALL).draw(0, sample) for sample in range(5)]
    keys = {"methods": ["rg+sem"], "scenario": SMALL}
    expected = relayopt.sweep(Study(samples=5, **keys), jobs=1)
    array = np.stack([draw.bs_ue for draw in draws])
    with pytest.warns(RelayoptWarning, match="axes"):
        bare = Study(channels=array, **keys)
    turned = {"array": array.T, "axes": "tx rx user block sample"}
    for study in (bare, Study(channels=turned, **keys)):
        assert_same_bits(relayopt.sweep(study, jobs=1), expected)
    relayopt.sweep(Study(channels=draws, samples=2, **keys), "r.nc", jobs=1)
    assert_same_bits(relayopt.sweep(Study(channels=draws, **keys), "r.nc", jobs=2), expected)
    with pytest.raises(RelayoptError, match="differ in channels"):
        relayopt.sweep(Study(channels=draws[::-1], **keys), "r.nc")


def test_a_file_that_changes_during_a_sweep_stops_it():
    def save(seed):
        relayopt.save_channels("h.npz", [Scenario(**SMALL).draw(seed, i) for i in range(3)])

    save(0)
    relayopt.register(groupings={"mine": lambda smcs: save(1) or []})
    with pytest.raises(RelayoptError, match="has changed"):
        sweep(3, channels="h.npz")


def test_failed_runs_are_retried_alone(cli):
    text = (
        MINE.format("import pathlib", "rule(smcs)")
        + """
    def rule(smcs):
        with open("log", "a") as log:
            log.write("x")
        assert smcs.rng.random() < 0.5 or pathlib.Path("mended").exists()
        return 0.1
    """
    )
    write("mine.py", text)
    write("s.toml", 'samples = 9\nplugins = ["mine.py"]\nmethods = ["mine+sem", "rg+epa"]')
    assert "--retry-failed" in cli("sweep", "s.toml", "--out", "r.nc", "--jobs", 1)
    failed = int(relayopt.load_results("r.nc").se.isnull().sum())
    Path("mended").touch()
    for samples in (4, 9):
        cli("sweep", "s.toml", "--out", "r.nc", "--jobs", 1, "--retry-failed", "--samples", samples)
    compared = len(Path("log").read_text()) - 9 - failed
    assert failed > 0 and 0 < compared <= 2 * 5
    assert_same_bits(relayopt.load_results("r.nc"), relayopt.sweep("s.toml", jobs=1))
