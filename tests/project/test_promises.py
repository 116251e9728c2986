"""Programs written against each release, and the files of the first, keep working."""

import importlib
import json
import shutil
import sys
from pathlib import Path

import interface
import pytest
from helpers import ROOT

import relayopt
from relayopt import RelayoptError, RelayoptWarning, Study

FOLDER = ROOT / "tests" / "format1"
each_release = pytest.mark.parametrize(
    "folder", [FOLDER, FOLDER.with_name("format2")], ids=["1", "2"]
)
STUDIES = json.loads((FOLDER / "studies.json").read_text())


@pytest.fixture(autouse=True)
def copied(isolated, monkeypatch):
    shutil.copytree(FOLDER, ".", dirs_exist_ok=True)
    monkeypatch.syspath_prepend(".")
    monkeypatch.delitem(sys.modules, "rule", raising=False)


def study(name, samples):
    if name == "registered":
        relayopt.register(groupings={"rule": importlib.import_module("rule").rule}, replace=True)
    return Study(samples=samples, **STUDIES[name])


@each_release
def test_every_public_name_argument_and_flag_is_still_there(folder):
    now = interface.describe()
    for name, then in json.loads((folder / "interface.json").read_text()).items():
        # An argument that was required may have a default now.
        required = {entry.split()[0]: entry for entry in then if entry.endswith(" required")}
        now[name] = [
            required.get(e.split()[0], e) if "POSITIONAL_OR" in e else e for e in now[name]
        ]
        assert set(then) <= set(now[name]), name
        in_order = [entry for entry in then if "POSITIONAL_OR" in entry]
        assert now[name][: len(in_order)] == in_order
        if name != "relayopt.Result":  # it has always needed private arguments too
            added = set(now[name]) - set(then)
            assert all("required" not in entry or "VAR_" in entry for entry in added), name


@pytest.mark.parametrize("name", ["finished.nc", "unfinished.nc"])
def test_a_result_and_a_checkpoint_open_and_extend(name):
    longer = relayopt.load_study("study.toml").replace(samples=6)
    results, fresh = (relayopt.sweep(longer, out, jobs=1) for out in (name, None))
    assert not Path(f"{name}.checkpoint").exists()
    assert results.ese.values == pytest.approx(fresh.ese.values, rel=1e-6)


@pytest.mark.parametrize("name", ["small_relay_ocga", "plugin_file", "registered", "channel_file"])
def test_a_study_that_no_corrected_rule_touches_extends(name):
    stored = relayopt.load_results(f"{name}.nc")
    results = relayopt.sweep(study(name, 4), f"{name}.nc", jobs=1)
    assert results.se[:, :2].equals(stored.se)
    assert results.se.values == pytest.approx(relayopt.sweep(study(name, 4), jobs=1).se.values)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("no_relay", "no longer caps"),
        ("small_relay_exact", "past relay_a"),
        ("unpruned", "unpruned"),
    ],
)
def test_a_study_that_a_corrected_rule_changes_opens_but_is_not_extended(name, reason):
    path = Path(f"{name}.nc")
    before = path.read_bytes()
    with pytest.warns(RelayoptWarning, match=reason):
        assert relayopt.sweep(study(name, 2), path, jobs=1).se.equals(
            relayopt.load_results(path).se
        )
    with pytest.raises(RelayoptError, match=reason):
        relayopt.sweep(study(name, 4), path, jobs=1)
    assert path.read_bytes() == before and not Path(f"{path}.checkpoint").exists()


def test_a_setting_that_format_1_did_not_record_is_still_noticed():
    importlib.import_module("rule").SETTINGS["alpha"] = 0.05
    with pytest.raises(RelayoptError, match="comes out differently"):
        relayopt.sweep(study("registered", 4), "registered.nc", jobs=1)


@pytest.mark.parametrize("name", ["channels.mat", "channels.npz"])
def test_stored_channels_are_those_drawn_today(name):
    drawn = relayopt.Scenario(blocks=2, users=3, relays=1).draw(7, 3)
    assert relayopt.load_channels(name, sample=3).relay_ue == pytest.approx(
        drawn.relay_ue, 1e-12, 0
    )


@each_release
def test_every_import_path_still_gives_the_public_names_that_it_had(folder):
    for path, names in json.loads((folder / "imports.json").read_text()).items():
        module = importlib.import_module(path)
        assert [name for name in names if not hasattr(module, name)] == []
    assert relayopt.scenario.Scenario is relayopt.Scenario
