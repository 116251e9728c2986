"""Optima that a separate implementation proved."""

import json

import pytest
from helpers import ROOT, VECTORS
from reference import assert_physical

import relayopt

MEASURED = ROOT.parent / "shared" / "vectors"
NAMES = json.loads((VECTORS / "expected.json").read_text())


@pytest.mark.parametrize(
    ("folder", "name"), [*((VECTORS, name) for name in NAMES), (MEASURED, "measured_cell")]
)
def test_esga_reaches_the_known_optima(folder, name):
    if folder == MEASURED and not folder.exists():
        pytest.skip("the measured channels are third-party data, and are not shipped")
    case = json.loads((folder / "expected.json").read_text())[name]
    scenario = relayopt.Scenario(**case["scenario"])
    channels = relayopt.load_channels(folder / f"{name}.npz")
    groups = relayopt.group(scenario, channels, "esga")
    sem, esem = (relayopt.allocate(scenario, groups, power) for power in ("sem", "esem"))
    assert sem.se == pytest.approx(case["sem_se"], rel=1e-6)
    assert sem.time_sharing_bound == pytest.approx(case["sem_time_sharing_bound"], rel=1e-6)
    assert esem.ese == pytest.approx(case["esem_ese"], rel=1e-6)
    for result in (sem, esem):
        assert result.status == "optimal"
        assert_physical(scenario, channels, result)
