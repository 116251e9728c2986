"""The files of the second release, in tests/format2, open and grow."""

import importlib
import json
import shutil
import sys
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, write

import relayopt
from relayopt import RelayoptError, RelayoptWarning, Study
from relayopt.registry import lookup

FOLDER = ROOT / "tests" / "format2"
STUDIES = json.loads((FOLDER / "studies.json").read_text())


@pytest.fixture(autouse=True)
def copied(isolated, monkeypatch):
    shutil.copytree(FOLDER, ".", dirs_exist_ok=True)
    monkeypatch.syspath_prepend(".")
    yield
    lookup.installed.cache_clear()
    for name in ("rule", "knobs"):
        sys.modules.pop(name, None)


def study(name, samples, release="1.0"):
    if name == "registered":
        relayopt.register(groupings={"rule": importlib.import_module("rule").rule}, replace=True)
    if name == "installed":
        write("rule_package.dist-info/METADATA", f"Name: rule-package\nVersion: {release}\n")
        write("rule_package.dist-info/entry_points.txt", "[relayopt]\nrule = rule\n")
        importlib.invalidate_caches()
        lookup.installed.cache_clear()
    if name == "tr38901":
        pytest.importorskip("relayopt_tr38901")
    return Study(samples=samples, **STUDIES[name])


def assert_agree(results, fresh):
    """A search may end anywhere within its tolerance, which holds for its objective."""
    assert set(results.variables) == set(fresh.variables)
    for name in ("se", "ese", "weighted_se", "throughput_mbps", "mbit_per_joule", "status"):
        np.testing.assert_allclose(results[name], fresh[name], rtol=1e-4)
    known = results.sent_w.notnull()
    np.testing.assert_allclose(results.sent_w, fresh.sent_w.where(known), rtol=1e-3)


@pytest.mark.parametrize("name", ["finished.nc", "unfinished.nc", "shelf.nc"])
def test_a_result_a_checkpoint_and_a_shelf_grow(name):
    longer = relayopt.load_study("study.toml")
    longer = longer.replace(samples=4, methods=["mrt", *longer.methods])
    results = relayopt.sweep(longer, name, jobs=1)
    assert_agree(results, relayopt.sweep(longer, jobs=1))
    stored = relayopt.load_results(FOLDER / "finished.nc")
    assert results.se[1:, :, :3].equals(stored.se) and not Path(f"{name}.checkpoint").exists()
    assert relayopt.load_results(name).attrs["format_version"] == 3


def test_work_that_is_shelved_from_an_old_file_stays_old():
    keys = STUDIES["wmmse_gap"]
    with pytest.warns(RelayoptWarning, match="no longer lists"):
        relayopt.sweep(Study(samples=2, **keys | {"methods": "rzf"}), "wmmse_gap.nc", jobs=1)
    with pytest.raises(RelayoptError, match="SNR gap"):
        relayopt.sweep(study("wmmse_gap", 3), "wmmse_gap.nc", jobs=1)


GROWING = "plugin_file registered installed tr38901 metrics neighbours no_relay demands fair tdl"


@pytest.mark.parametrize("name", GROWING.split())
def test_a_study_that_no_correction_touches_opens_reruns_and_grows(name):
    path, first = Path(f"{name}.nc"), study(name, 2)
    before, stored = path.read_bytes(), relayopt.load_results(path)
    assert relayopt.sweep(first, path, jobs=1).identical(stored) and path.read_bytes() == before
    with xr.open_dataset(path, engine="h5netcdf") as raw:
        changed = [key for key in raw if not raw[key].equals(stored[key])]
    assert changed == (["weighted_se"] if name == "fair" else [])
    again = relayopt.rerun(path, first.methods[-1].label, 1, slot=0)
    assert first.slots > 1 or again.se == pytest.approx(stored.se.values[-1, 1], rel=1e-4)
    results = relayopt.sweep(first.replace(samples=4), path, jobs=1)
    assert results.se[:, :2].equals(stored.se)
    assert_agree(results, relayopt.sweep(first.replace(samples=4), jobs=1))


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("tdl_k", "delay spread"),
        ("bd_null_space", "null space"),
        ("wmmse_gap", "SNR gap"),
        ("joint_gap", "SNR gap"),
        ("slots_demands", "worst slot"),
        ("priced", "all groups"),
        ("exact_epa", "now others"),
        ("on_demand", "on-demand"),
        ("failed_metric", "--retry-failed"),
    ],
)
@pytest.mark.filterwarnings("ignore:.* (runs|metric) failed")
def test_a_study_that_a_correction_touches_opens_and_is_extended_only_after_redo(name, reason):
    path, longer = Path(f"{name}.nc"), study(name, 3)
    before = path.read_bytes()
    with pytest.warns(RelayoptWarning, match=reason):
        assert relayopt.sweep(study(name, 2), path, jobs=1).identical(relayopt.load_results(path))
    for accept in (False, True):
        with pytest.raises(RelayoptError, match=f"{reason}.*--redo"):
            relayopt.sweep(longer, path, jobs=1, accept_changes=accept)
    assert path.read_bytes() == before and not Path(f"{path}.checkpoint").exists()
    way_out = {"retry_failed": True} if "retry" in reason else {"redo": longer.methods[0].label}
    assert_agree(relayopt.sweep(longer, path, jobs=1, **way_out), relayopt.sweep(longer, jobs=1))


@pytest.mark.parametrize("name", ["plugin_file", "registered", "installed"])
def test_a_changed_setting_is_noticed_without_the_old_digest(name):
    importlib.import_module("knobs").SETTINGS["alpha"] = 0.05
    with pytest.warns(RelayoptWarning, match="comes out differently"):
        relayopt.sweep(study(name, 2), f"{name}.nc", jobs=1)
    with pytest.raises(RelayoptError, match="comes out differently.*--redo"):
        relayopt.sweep(study(name, 4), f"{name}.nc", jobs=1)


def test_old_runs_of_bd_are_compared_since_only_the_channels_tell():
    shutil.copy("bd_dependent.nc", "lower.nc")
    with h5py.File("lower.nc", "r+") as file:
        file["se"][0, 1] *= 0.9
    with pytest.raises(RelayoptError, match="sample 1 .*null spaces"):
        relayopt.sweep(study("bd_dependent", 3), "lower.nc", jobs=1)
    assert relayopt.sweep(study("bd_dependent", 3), "bd_dependent.nc", jobs=1).se.notnull().all()


def test_old_runs_of_exact_under_demands_grow_only_if_they_were_the_best():
    """Sample 3 of 12 is stored as optimal at 70.6, and today's search finds 71.6."""
    with pytest.raises(RelayoptError, match="sample 3 .*71.6.*exact under demands.*--redo"):
        relayopt.sweep(study("exact_demands", 13), "exact_demands.nc", jobs=1)
    best = relayopt.sweep(study("exact_demands", 4), jobs=1).se[0, 3].item()
    assert best == pytest.approx(71.6026, rel=1e-5)
    assert relayopt.sweep(study("exact_demands", 3), "exact_best.nc", jobs=1).sizes["sample"] == 3


def test_the_part_of_an_old_version_that_can_be_compared_is():
    Path("knobs.py").write_text("SETTINGS = {'alpha': 0.4, 'loading': 2}")
    with pytest.raises(RelayoptError, match="has changed"):
        relayopt.sweep(study("plugin_file", 4), "plugin_file.nc", jobs=1)
    with pytest.raises(RelayoptError, match="has changed"):
        relayopt.sweep(study("installed", 4, release="1.1"), "installed.nc", jobs=1)


def test_an_old_file_that_was_sorted_and_saved_again_opens_as_it_is():
    with xr.open_dataset("finished.nc", engine="h5netcdf") as raw:
        turned = raw.load().sortby("bs_power_dbm", ascending=False)
    turned.to_netcdf("turned.nc", engine="h5netcdf")
    assert relayopt.load_results("turned.nc").equals(turned)


def test_old_files_give_the_power_sent_where_it_follows():
    assert relayopt.load_results("no_relay.nc").sent_w.notnull().all()
    known = relayopt.load_results("finished.nc").sent_w.notnull().all(["bs_power_dbm", "sample"])
    assert known["method"][known].values.tolist() == ["rzf", "wmmse"]
    with warnings.catch_warnings(action="error"):
        table = relayopt.summarize(relayopt.load_results("demands.nc"))
    assert "mbit_per_joule" in table and "sent_w" not in table
