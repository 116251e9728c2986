"""Demands, max-min and sleeping relays, against a mixed-integer programme and brute force."""

import itertools
import json

import brute_force
import numpy as np
import pytest
import reference
from helpers import VECTORS

import relayopt
from relayopt import Channels, RelayoptError, RelayoptWarning, Scenario, Study
from relayopt.plugin import OnDemand, Proposal

EXPECTED = json.loads((VECTORS / "service" / "expected.json").read_text())
SIGHT = "3gpp-36.814(los={'relay_ue': True})"
SMALL = Scenario(
    blocks=2, users=3, relays=1, bs_antennas=2, relay_antennas=2, user_antennas=1, alpha=1,
    path_loss=SIGHT,
)  # fmt: skip


def solved(s, channels, method, **options):
    result = relayopt.solve(s, channels, method=method, **options)
    reference.assert_physical(s, channels, result)
    relayopt.verify(s, channels, result)
    if s.min_rates is not None:
        met = np.all(result.user_rates >= np.multiply(s.min_rates, 1 - 1e-9))
        assert met == (result.status != "infeasible")
    return result


@pytest.mark.parametrize("name", EXPECTED)
def test_the_vectors(name):
    case, channels = EXPECTED[name], relayopt.load_channels(VECTORS / "service" / f"{name}.npz")
    s = Scenario(**case["scenario"])
    promised = s.replace(min_rates=case["min_rates"])
    for scenario, policy, key, value in (
        (s, "max-min", "max_min_rate", "min_rate"),
        (promised, "sem", "sem_se_with_min_rates", "se"),
        (promised, "esem", "esem_ese_with_min_rates", "ese"),
    ):
        result = solved(scenario, channels, f"exact+{policy}")
        assert result.status == "optimal"
        assert getattr(result, value) == pytest.approx(case[key], 1e-5)
    result = solved(s.replace(min_rates=1.02 * case["max_min_rate"]), channels, "exact+sem")
    assert result.proved_infeasible and result.demand_met == pytest.approx(1 / 1.02, 1e-5)
    assert solved(promised, channels, "joint").se >= case["sem_se_with_min_rates"] * (1 - 1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_small_cells_equal_brute_force_with_and_without_pruning(seed):
    sizes = (
        {"blocks": 1} if seed % 2 else {"relays": 0, "bs_antennas": 1 + seed % 4 // 2, "users": 2}
    )
    s = SMALL.replace(bs_power_dbm=10 + 4 * seed, relay_power_dbm=20, **sizes)
    channels = s.draw(seed)
    blocks = reference.groups_by_block(s, channels, "all_groups")
    level = brute_force.optimum(s, blocks, "max-min")
    promised = s.replace(min_rates=0.8 * level)
    for scenario, policy, value in (
        (s, "max-min", "min_rate"),
        (promised, "sem", "se"),
        (promised, "esem", "ese"),
    ):
        wanted = level if policy == "max-min" else brute_force.optimum(scenario, blocks, value)
        for grouping, prune in (("exact", True), ("esga", True), ("esga", False)):
            result = solved(scenario, channels, f"{grouping}+{policy}", prune=prune)
            assert result.status == "optimal"
            assert getattr(result, value) == pytest.approx(wanted, 1e-5)


@pytest.mark.filterwarnings("ignore:no schedule was found with a stream")
@pytest.mark.parametrize("seed", range(24))
def test_no_method_beats_the_bound_or_hides_a_missed_demand(seed):
    rng = np.random.default_rng(seed)
    s = SMALL.replace(
        relays=seed % 3,
        user_antennas=1 + seed % 2,
        blocks=1 + seed % 4 // 2,
        bs_power_dbm=int(rng.integers(-40, 70)),
        relay_power_dbm=int(rng.integers(-10, 50)),
        user_weights=(1, 0, 3) if seed % 5 == 0 else None,
        relay_sleep_power_w=5 if seed % 4 == 0 else None,
    )
    channels = s.draw(seed)
    fairest = solved(s, channels, "exact+max-min")
    s = s.replace(min_rates=tuple(fairest.min_rate * rng.choice([0, 0.5, 0.99], 3)))
    best = {policy: solved(s, channels, f"exact+{policy}") for policy in ("sem", "esem")}
    proved = {"optimal"} if fairest.min_rate > 0.1 else {"optimal", "bounded"}
    assert {result.status for result in (fairest, *best.values())} <= proved
    for method in ("ocga+sem", "priced+esem", "esga+esem", "rg+sem", "ocga+epa", "priced+max-min"):
        result = solved(s, channels, method)
        assert result.min_rate <= fairest.bound * (1 + 1e-9)
        if result.status != "infeasible":
            assert result.weighted_se <= best["sem"].bound * (1 + 1e-9)
            assert result.weighted_se / result.power_w <= best["esem"].bound * (1 + 1e-9)
    joint = solved(s, channels, "joint")
    assert joint.status == "heuristic" and joint.weighted_se >= best["sem"].weighted_se * (1 - 1e-7)
    solved(s, channels, "wmmse")


def test_max_min_on_the_default_cell_has_a_small_gap():
    s = Scenario()
    gaps = [solved(s, s.draw(1, sample), "exact+max-min").gap for sample in range(5)]
    assert np.median(gaps) < 0.02


def test_a_user_out_of_reach_is_named_and_the_others_are_served():
    drawn, keep = SMALL.draw(1), np.array([1, 0, 1])[:, None, None]
    channels = Channels(drawn.bs_ue * keep, drawn.bs_relay, drawn.relay_ue * keep)
    with pytest.warns(RelayoptWarning, match="no group reaches user 1,"):
        result = solved(SMALL, channels, "exact+max-min")
    assert (result.unreachable, result.bound) == ((1,), 0)
    two = Channels(drawn.bs_ue[:, ::2], drawn.bs_relay, drawn.relay_ue[:, :, ::2])
    wanted = solved(SMALL.replace(users=2), two, "exact+max-min").min_rate
    assert result.user_rates[::2].min() == pytest.approx(wanted, 1e-5)
    result = solved(SMALL.replace(min_rates=1), channels, "exact+sem")
    assert result.proved_infeasible and result.unreachable == (1,)


def test_impossible_is_kept_apart_from_not_found(cli):
    s = Scenario(min_rates=16.8)
    hurried = solved(s, s.draw(1), "exact+sem(max_nodes=1)")
    assert hurried.demand_met < 1 < hurried.demand_bound and not hurried.proved_infeasible
    assert solved(s, s.draw(1), "rzf").demand_bound is None
    assert "proved impossible" in cli("run", "--set", "min_rates=100", "--export", "s.mat")


def test_a_policy_that_does_not_declare_max_min_still_gets_its_groups():
    channels = SMALL.draw(3)
    wanted = solved(SMALL, channels, "esga+max-min").min_rate
    for grouping in ("esga", "exact"):
        result = relayopt.solve(SMALL, channels, grouping, lambda p: p.maximize("max-min"))
        assert result.min_rate == pytest.approx(wanted, 1e-5)
    groups = relayopt.group(SMALL, channels, "esga")
    assert relayopt.allocate(SMALL, groups, "max-min").min_rate == wanted
    assert relayopt.allocate(SMALL.replace(min_rates=0.999 * wanted), groups).status == "optimal"


def test_ceilings_that_ignore_the_querys_weights_prove_nothing():
    def unaware(smcs):
        return OnDemand(smcs.greedy_groups(0), lambda query: Proposal([], np.zeros(2), True))

    result = relayopt.solve(SMALL, SMALL.draw(1), unaware, "max-min")
    assert result.bound == pytest.approx(
        solved(SMALL, SMALL.draw(1), "ocga(alpha=0)+max-min").bound
    )


def test_water_filling_keeps_the_demands():
    def refill(problem):
        return problem.water_fill(problem.maximize().selection)

    s = SMALL.replace(min_rates=4)
    result = relayopt.solve(s, s.draw(1), "esga", refill)
    assert result.demand_met >= 1
    assert result.se == pytest.approx(solved(s, s.draw(1), "esga+sem").se, 1e-6)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("grouping", ["exact", "ocga"])
def test_sleep_is_the_best_over_every_set_of_awake_relays(seed, grouping):
    s = SMALL.replace(
        relays=3, relay_fixed_power_w=3 + 4 * seed, min_rates=seed % 2, bs_power_dbm=25
    )
    channels, best = s.draw(seed), 0
    for awake in itertools.product([0, 1], repeat=3):
        fixed_w = 2 * 32.306 + sum(s.relay_fixed_power_w if up else 2 for up in awake)
        alone = s.replace(relay_fixed_power_w=0, bs_fixed_power_w=fixed_w)
        deaf = channels.bs_relay * np.array(awake)[:, None, None]
        other = solved(alone, Channels(channels.bs_ue, deaf, channels.relay_ue), "exact+esem")
        best = max(best, other.ese * (other.status == "optimal"))
    result = solved(s.replace(relay_sleep_power_w=2), channels, f"{grouping}+esem")
    assert result.status == "optimal" and result.ese <= best * (1 + 1e-5)
    assert grouping == "ocga" or result.ese == pytest.approx(best, 1e-5)
    assert set(result.asleep) == {0, 1, 2} - {stream.relay for stream in result.streams}


@pytest.mark.parametrize("method", ["wmmse", "ocga+epa", "joint(objective=ese)", "ocga+sem"])
@pytest.mark.parametrize("error", [0, 0.01])
def test_every_method_is_charged_for_awake_relays_alone(method, error):
    s = Scenario(blocks=2, relay_sleep_power_w=7, power_model="earth", csi_error=error)
    result = solved(s, s.draw(2), method)
    awake = len({stream.relay for stream in result.streams} - {None})
    sent = reference.raw_score(s, s.draw(2), result)[1] @ [4.7, 4.7, 2.6, 2.6] / 2
    assert result.power_w == pytest.approx(4 * 130 + awake * 4 * 56 + (2 - awake) * 7 + sent)


@pytest.mark.parametrize(
    "rates", [-1, float("nan"), [1, 2], [], "fast", {"a": 1}, [[1, 2]] * 10, True]
)
def test_bad_demands_are_refused(rates):
    with pytest.raises(RelayoptError, match="min_rates"):
        Scenario(min_rates=rates)


def test_the_priced_grouping_follows_weights():
    s = Scenario(blocks=2, user_weights=(1, 1, 1, 1, 1, 1, 1, 1, 9, 9))
    exact, priced, ocga = (
        sum(solved(s, s.draw(seed), f"{grouping}+sem").weighted_se for seed in range(6))
        for grouping in ("exact", "priced", "ocga(alpha=0.8)")
    )
    assert ocga < 0.98 * exact < priced <= exact * (1 + 1e-6)


def test_a_study_gives_the_outage_and_says_how_means_treat_it(cli):
    study = Study(samples=12, methods="exact+sem", scenario=SMALL, sweep={"min_rates": [0, 11, 99]})
    results = relayopt.sweep(study, "r.nc", jobs=1)
    levels = np.array(
        [solved(SMALL, SMALL.draw(0, i), "exact+max-min").min_rate for i in range(12)]
    )
    table = relayopt.summarize(results)
    assert table.outage.tolist() == [0, np.mean(levels < 11), 1] and 0 < table.outage[1] < 1
    assert table.outage_high[0] == pytest.approx(1 - 0.025 ** (1 / 12))
    assert table.min_rate[2] == pytest.approx(levels.mean(), 1e-5)
    se = results.se.values[0, 1]
    for treatment, wanted in (
        ("exclude", se[levels >= 11].mean()),
        ("zero", np.mean(se * (levels >= 11))),
        ("include", se.mean()),
    ):
        assert relayopt.summarize(results, "se", infeasible=treatment).se[1] == pytest.approx(
            wanted
        )
    assert "missed a demand are left out" in cli("summary", "r.nc")
    assert (
        "outages counted as zero" in relayopt.plot.curves(results, infeasible="zero").get_ylabel()
    )


@pytest.mark.parametrize("grouping", ["exact", "ocga"])
def test_more_users_than_streams_still_gives_a_schedule_and_a_word(grouping):
    s = SMALL.replace(users=5, blocks=1)
    with pytest.warns(RelayoptWarning, match="a stream for every user"):
        result = solved(s, s.draw(), f"{grouping}+max-min")
    assert result.bound == 0 and result.se == pytest.approx(
        solved(s, s.draw(), f"{grouping}+sem").se
    )
    assert solved(s.replace(min_rates=0.1), s.draw(), f"{grouping}+sem").proved_infeasible
