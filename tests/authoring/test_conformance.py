"""The scaffold and the conformance suite."""

import importlib

import numpy as np
import pytest

import relayopt
from relayopt.authoring.conformance import examine
from relayopt.authoring.scaffold import KINDS_BY_TEMPLATE
from relayopt.testing import check_plugin


def candidates(smcs):
    return smcs[0].candidates((0,))


@pytest.mark.parametrize("kind", KINDS_BY_TEMPLATE)
def test_a_new_package_conforms(cli, kind, monkeypatch):
    cli("plugins", "new", f"my-{kind}", "--kind", kind)
    module = f"relayopt_my_{kind.replace('-', '_')}"
    assert "passes all" in cli("plugins", "check", f"my-{kind}/{module}.py")
    assert "not empty" in cli("plugins", "new", f"my-{kind}", status=2)
    monkeypatch.syspath_prepend(f"my-{kind}")
    monkeypatch.syspath_prepend(f"my-{kind}/tests")
    relayopt.register(importlib.import_module(module))
    importlib.import_module(f"test_{module}").test_conformance()


@pytest.mark.parametrize(
    ("strategy", "message"),
    [
        (lambda s: [[candidates(s)[np.random.default_rng().integers(2)]]], "not deterministic"),
        (lambda s: [[candidates(s)[0]]], "an all-zero cell.*IndexError"),
        (lambda s: [[c for c in candidates(s) if c.row1 in (0, 2)]], "identical users.*zero-force"),
        (lambda s: [], "serves nobody"),
    ],
)
def test_the_conformance_suite_says_what_is_wrong(strategy, message):
    with pytest.raises(AssertionError, match=message):
        check_plugin(strategy, "grouping")


@pytest.mark.parametrize("name", ["ocga", "rg", "exact", "esem", "epa", "log-distance"])
def test_the_built_in_plugins_conform(cli, name):
    assert "passes all" in cli("plugins", "check", name)


def test_a_batched_plugin_must_treat_each_sample_by_itself():
    def scaled_together(cells):
        beams = cells.channels.bs_ue.conj().swapaxes(-1, -2)
        return relayopt.plugin.Precoders(beams * 1e-2 / (np.linalg.norm(beams) or 1))

    def centred(link):
        return 100 + (link.distance_m - link.distance_m.mean()) / 1e4

    scaled_together.batched = centred.batched = True
    relayopt.register(path_loss_models={"centred": centred})
    with pytest.raises(AssertionError, match="on a batch: .*other rates in a batch"):
        check_plugin(scaled_together, "method")
    with pytest.raises(AssertionError, match="on a batch: .*other values in a batch"):
        check_plugin("centred")


def test_a_plugin_fails_with_pooling_only_if_it_claims_to_work():
    def paired_only(cell):
        assert cell.scenario.forwarding == "paired"
        return relayopt.plugin.Precoders(cell.matched())

    assert "set pooled = False" in str(examine(paired_only, "method")[0])
    check_plugin(paired_only, "method")
    paired_only.pooled = False
    assert "pool" not in str(examine(paired_only, "method")[0])
    paired_only.pooled = True
    with pytest.raises(AssertionError, match="on relays that pool"):
        check_plugin(paired_only, "method")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda site: 100.0, "must return SitePower"),
        (lambda site: (0, 3), "for the bs, fixed_w = 0"),
        (lambda site: (10, 0), "amplifier_factor must be above 0"),
        (lambda site: (10, 3, 11), "sleep_w = 11: must be at most 10"),
        (lambda site: (10 / (site.antennas - 1), 3), "single antennas.*ZeroDivisionError"),
        (lambda site: (np.random.default_rng().random() + 1, 3), "not deterministic"),
    ],
)
def test_a_bad_power_model_is_told_its_fault(model, message):
    relayopt.register(power_models={"mine": model})
    with pytest.raises(AssertionError, match=message):
        check_plugin("mine")


def test_a_power_model_in_a_file_is_swept_stored_and_overridden(cli):
    cli("plugins", "new", "mine", "--kind", "power model")
    words = ["--plugin", "mine/relayopt_mine.py", "--set", "power_model=mine", "--method", "mrt"]
    assert "180 W of it fixed" in cli("run", *words)
    study = relayopt.Study(
        samples=2,
        methods=["mrt"],
        plugins=["mine/relayopt_mine.py"],
        scenario={"relays": 1, "relay_sleep_power_w": "model", "bs_amplifier_factor": 2},
        sweep={"power_model": ["earth", "mine(chain_w=20 W)"]},
    )
    relayopt.sweep(study, "r.nc", jobs=1)
    relayopt.sweep(study.replace(samples=3), "r.nc", jobs=1)
    drawn_w = relayopt.load_results("r.nc").power_w.squeeze().transpose("sample", ...)
    np.testing.assert_allclose(drawn_w, [[520 + 156 + 20, 130 + 13 + 20]] * 3)
