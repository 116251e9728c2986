import numpy as np
import pytest
import scipy.optimize

import relayopt
from relayopt.testing import check_plugin

SCENARIO = relayopt.Scenario(blocks=3, users=4, bs_power_dbm=55, relay_power_dbm=50)


def test_conformance():
    check_plugin("ese-floor")


@pytest.mark.parametrize("seed", range(3))
def test_traces_the_trade_off_from_sem_to_esem(seed):
    groups = relayopt.group(SCENARIO, SCENARIO.draw(seed))
    sem, esem = (relayopt.allocate(SCENARIO, groups, power) for power in ("sem", "esem"))
    fractions = np.array([0, 0.5, 0.7, 0.9, 0.99, 1])
    curve = [relayopt.allocate(SCENARIO, groups, f"ese-floor(fraction={f})") for f in fractions]
    assert (curve[0].se, curve[0].status) == (sem.se, "optimal")
    assert curve[-1].ese == pytest.approx(esem.ese)
    assert np.all(np.diff([result.se for result in curve]) < 0)
    assert [r.ese for r in curve[1:]] == pytest.approx(fractions[1:] * esem.ese, rel=1e-5)


def test_one_link_matches_the_root_of_its_equation():
    s = relayopt.Scenario(
        blocks=1, users=1, relays=0, bs_antennas=1, user_antennas=1, bs_power_dbm=60
    )
    cnr, floor = 1e-12 / s.noise_w, 0.2
    watts = scipy.optimize.brentq(
        lambda p: np.log2(1 + cnr * p) - floor * (32.306 + 3.24 * p), 2, 1000
    )
    result = relayopt.solve(s, relayopt.Channels([[[[1e-6]]]]), power=f"ese-floor(floor={floor})")
    assert result.se == pytest.approx(np.log2(1 + cnr * watts), rel=1e-6)


def test_a_floor_out_of_reach_gives_the_best_ese():
    channels = SCENARIO.draw(1)
    result = relayopt.solve(SCENARIO, channels, power="ese-floor(floor=100)")
    assert (result.ese, result.status) == (relayopt.solve(SCENARIO, channels).ese, "heuristic")


@pytest.mark.parametrize("demand", [None, 0.5])
@pytest.mark.parametrize(
    "choice", [{"forwarding": "pooled", "phase_split": "best"}, {"bs_antenna_sleep_power_w": 1}]
)
def test_the_floor_holds_whichever_split_and_antennas_are_chosen(choice, demand):
    s = relayopt.Scenario(
        blocks=2, users=3, relays=1, bs_antennas=3, user_antennas=1, relay_antennas=2,
        placement="edge", relay_distance_ratio=0.8, bs_power_dbm=50, relay_power_dbm=35,
        min_rates=demand, **choice,
    )  # fmt: skip
    groups = relayopt.group(s, s.draw(3))
    esem = relayopt.allocate(s, groups, "esem")
    for option in ("fraction=0.99", f"floor={0.99 * esem.ese}", "floor=100"):
        result = relayopt.allocate(s, groups, f"ese-floor({option})")
        assert result.status == "heuristic"
        assert result.ese >= 0.99 * esem.ese * (1 - 1e-6) and result.se >= esem.se * (1 - 1e-4)
