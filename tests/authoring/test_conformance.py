"""The scaffold and the conformance suite."""

import importlib

import numpy as np
import pytest

import relayopt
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
