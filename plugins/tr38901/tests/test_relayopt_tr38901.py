import numpy as np
import pytest
from relayopt_tr38901 import relayopt_path_loss_models

import relayopt
from relayopt.plugin import Link
from relayopt.testing import check_plugin

# At 5 GHz and 10, 100 and 1000 m, as in the tests of the ns-3 simulator.
CHECK_VALUES_DB = {
    ("rma", True): [77.3784, 87.2965, 108.5577],
    ("rma", False): [77.3784, 95.7718, 133.5223],
    ("uma", True): [72.9380, 86.2362, 109.7252],
    ("uma", False): [82.5131, 106.1356, 144.7641],
    ("umi", True): [69.8591, 88.4122, 119.3114],
    ("umi", False): [76.7563, 107.9432, 143.1886],
}


def loss_db(name, distances_m, **options):
    model = relayopt_path_loss_models()[f"3gpp-38.901-{name}"]
    return model(Link("bs_ue", np.array([distances_m], float)), **options)[0]


@pytest.mark.parametrize("name", ["uma", "umi", "rma"])
def test_conformance(name):
    check_plugin(f"3gpp-38.901-{name}(shadowing_db=6)")


@pytest.mark.parametrize(("name", "los"), CHECK_VALUES_DB)
def test_check_values(name, los):
    found = loss_db(name, [10, 100, 1000], carrier_ghz=5, los=los)
    assert found == pytest.approx(CHECK_VALUES_DB[name, los], abs=0.01)


def test_rma_is_continuous_at_its_breakpoint_and_falls_40_db_a_decade_past_it():
    knee = 2 * np.pi * 35 * 1.5 * 0.7e9 / 3e8
    before, after, far = loss_db(
        "rma", [knee - 0.01, knee + 0.01, 10 * knee], carrier_ghz=0.7, los=True
    )
    assert (after - before, far - after) == pytest.approx((0, 40), abs=0.02)


def test_warns_once_outside_its_range():
    scenario = relayopt.Scenario(radius_km=20, relays=0, path_loss="3gpp-38.901-uma")
    with pytest.warns(relayopt.RelayoptWarning, match="10 to 5000") as caught:
        for seed in range(3):
            scenario.draw(seed)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("model", "what"),
    [
        ("uma(bs_height_m=60)", "BS heights"),
        ("umi(bs_height_m=25)", "BS heights"),
        ("rma(bs_height_m=5)", "BS heights"),
        ("uma(user_height_m=1.2)", "receiver heights"),
        ("rma(user_height_m=12)", "receiver heights"),
        ("rma(building_height_m=80)", "building heights"),
        ("rma(street_width_m=2)", "street widths"),
    ],
)
def test_a_warning_outside_the_reports_heights_and_widths(model, what):
    with pytest.warns(relayopt.RelayoptWarning, match=what):
        relayopt.Scenario(path_loss=f"3gpp-38.901-{model}").draw()
