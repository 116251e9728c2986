"""Optima and bounds, against brute force, CVXPY and closed forms."""

import numpy as np
import pytest
import reference
import scipy.optimize

import relayopt
from relayopt import Scenario

STRONG_RELAYS = "3gpp-36.814(los={'relay_ue': True})"
TINY = Scenario(
    blocks=2, users=2, relays=1, bs_antennas=2, relay_antennas=2, user_antennas=1, alpha=0.6
).replace(path_loss=STRONG_RELAYS)
CELLS = [
    TINY,
    TINY.replace(bs_power_dbm=5, relay_power_dbm=0),
    TINY.replace(bs_power_dbm=55, relay_power_dbm=20, orthogonality="modulus", alpha=0.8),
    TINY.replace(relays=2, relay_antennas=1, bs_power_dbm=20, relay_power_dbm=10),
    TINY.replace(relays=0, user_antennas=2, blocks=1, bs_antennas=3, snr_gap_db=3),
    TINY.replace(user_weights=[1, 4], bs_power_dbm=25),
    TINY.replace(user_weights=[30, 1], bs_power_dbm=50, relay_power_dbm=10),
]
AIMS = [("sem", "se"), ("esem", "ese")]


def value(result):
    return result.weighted_se / (result.power_w if result.objective == "ese" else 1)


@pytest.mark.parametrize(("power", "aim"), AIMS)
@pytest.mark.parametrize("number", range(len(CELLS)))
def test_esga_equals_brute_force_and_its_bound_equals_cvxpy(number, power, aim):
    scenario = CELLS[number]
    channels = scenario.draw(number)
    blocks = reference.groups_by_block(scenario, channels, "all_groups")
    result = relayopt.solve(scenario, channels, "esga", power)
    assert result.groups_before_pruning == sum(map(len, blocks))
    assert result.status == "optimal"
    assert value(result) == pytest.approx(reference.brute_force(scenario, blocks, aim), rel=2e-6)
    relaxed = reference.time_sharing_optimum(scenario, blocks, aim)
    if relaxed is None:
        pytest.skip("CVXPY did not converge")
    assert result.time_sharing_bound == pytest.approx(relaxed, rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_ocga_grows_the_groups_of_the_plain_reference(seed):
    scenario = TINY.replace(users=3, user_antennas=2, bs_antennas=3, alpha=0.4, blocks=1)
    channels, found = scenario.draw(seed), []

    def look(problem):
        noise = scenario.noise_w
        found.extend(noise * problem.cnr[problem.streams(g)] for g in problem.groups(0))
        return problem.equal_power()

    relayopt.solve(scenario, channels, "ocga", look, prune=False)
    (expected,) = reference.groups_by_block(scenario, channels, "greedy_groups")
    totals = [np.sum([stream[2:] for stream in group]) for group in expected]
    assert sorted(map(np.sum, found)) == pytest.approx(sorted(totals), rel=1e-7, abs=0)


@pytest.mark.parametrize("power", ["sem", "esem"])
@pytest.mark.parametrize("weights", [None, (1, 7, 0.2)])
@pytest.mark.parametrize("seed", range(4))
def test_pruning_keeps_the_optimum_and_ocga_never_beats_esga(seed, weights, power):
    scenario = Scenario(
        blocks=3, users=3, alpha=0.25, user_weights=weights, path_loss=STRONG_RELAYS
    ).replace(bs_power_dbm=15 * seed)
    channels, best = scenario.draw(seed), {}
    for grouping in ("esga", "ocga"):
        pruned, whole = (
            relayopt.solve(scenario, channels, grouping, power, prune=p) for p in (True, False)
        )
        assert pruned.groups < whole.groups == pruned.groups_before_pruning
        assert value(pruned) == pytest.approx(value(whole), rel=1e-6)
        best[grouping] = pruned
    assert value(best["ocga"]) <= best["esga"].bound * (1 + 1e-12)


@pytest.mark.parametrize("dbm", [-10, 20, 50])
def test_without_relays_a_fixed_selection_gets_textbook_water_filling(dbm):
    scenario = Scenario(relays=0, bs_power_dbm=dbm)
    channels = scenario.draw(4)
    groups, seen = relayopt.group(scenario, channels, "rg"), []
    relayopt.allocate(scenario, groups, lambda p: seen.append(p.cnr) or p.equal_power())
    expected = 0
    for cnr in (column[column > 0] for column in seen[0].T):
        level = scipy.optimize.brentq(
            lambda mu, g=cnr: np.maximum(mu - 1 / g, 0).sum() - scenario.budgets_w[0],
            0,
            1e9,
            xtol=1e-18,
        )
        expected += np.log2(np.maximum(level * cnr, 1)).sum() / 2
    assert relayopt.allocate(scenario, groups, "sem").se == pytest.approx(expected, rel=1e-9)


def test_epa_splits_each_budget_equally():
    scenario = Scenario(path_loss=STRONG_RELAYS)
    result = relayopt.solve(scenario, scenario.draw(1), "rg", "epa")
    spent = {}
    for stream in result.streams:
        for hop in stream.hops:
            spent.setdefault(hop.phase == 1 or str(stream.relay), []).append(hop.power_w)
    assert len(spent) == 4
    for powers in spent.values():
        assert powers == pytest.approx([10 / len(powers)] * len(powers))


def test_the_default_scenario_is_proved_on_99_in_100_samples():
    study = relayopt.Study(samples=1000, methods=["ocga+sem", "ocga+esem"])
    results = relayopt.sweep(study, jobs=1)
    assert ((results.status == 0) & (results.gap <= 1e-6)).mean("sample").min() >= 0.99


@pytest.mark.parametrize("seed", [0, 48, 230, 352])
def test_100_blocks_end_by_themselves(seed):
    scenario = Scenario(blocks=100)
    groups = relayopt.group(scenario, scenario.draw(seed))
    for power in ("sem", "esem"):
        assert relayopt.allocate(scenario, groups, power).status == "optimal"


@pytest.mark.parametrize("seed", range(10))
def test_esem_ignores_budgets_that_it_does_not_need(seed):
    scenario = Scenario(bs_fixed_power_w=1e-3, relay_fixed_power_w=0, path_loss=STRONG_RELAYS)
    groups = relayopt.group(scenario, scenario.draw(seed))
    huge = relayopt.allocate(scenario.replace(bs_power_dbm=110, relay_power_dbm=110), groups)
    assert huge.status == "optimal"
    assert huge.ese == pytest.approx(relayopt.allocate(scenario, groups).ese, rel=2e-6)


def test_a_search_that_is_cut_short_reports_a_true_bound():
    scenario, cut = Scenario(path_loss=STRONG_RELAYS, blocks=2, bs_power_dbm=10), 0
    for seed in range(20):
        groups = relayopt.group(scenario, scenario.draw(seed))
        best, short = (relayopt.allocate(scenario, groups, p) for p in ("sem", "sem(max_nodes=1)"))
        assert short.se <= best.bound and best.se <= short.bound * (1 + 1e-12)
        assert short.gap == pytest.approx(short.bound / short.se - 1)
        assert short.status == ("optimal" if short.gap <= 1e-6 else "bounded")
        cut += short.status == "bounded"
    assert cut


@pytest.mark.parametrize(("power", "aim"), AIMS)
def test_the_printed_rules_come_close(power, aim):
    scenario = Scenario()
    groups = relayopt.group(scenario, scenario.draw(7))
    best, printed = (relayopt.allocate(scenario, groups, p) for p in (power, f"{power}-paper"))
    assert 0.95 < getattr(printed, aim) / getattr(best, aim) <= 1 + 1e-6
    assert (printed.status, printed.bound, printed.iterations) == ("heuristic", None, 400)


@pytest.mark.parametrize("grouping", ["ocga", "exact"])
@pytest.mark.parametrize("power", ["sem", "esem"])
def test_equal_weights_change_nothing(grouping, power):
    scenario = Scenario(users=4)
    channels = scenario.draw(3)
    plain = relayopt.solve(scenario, channels, grouping, power)
    weighted = relayopt.solve(scenario.replace(user_weights=[4] * 4), channels, grouping, power)
    assert weighted.se == pytest.approx(plain.se, rel=1e-9)
    assert weighted.bound == pytest.approx(4 * plain.bound, rel=1e-6)


def test_groups_serve_other_budgets_and_weights_but_not_another_alpha():
    scenario = Scenario()
    channels = scenario.draw(1)
    groups = relayopt.group(scenario, channels)
    for other in (scenario.replace(bs_power_dbm=10), scenario.replace(user_weights=range(10))):
        assert relayopt.allocate(other, groups).ese == relayopt.solve(other, channels).ese
    with pytest.raises(relayopt.RelayoptError, match="alpha"):
        relayopt.allocate(scenario.replace(alpha=0.5), groups)


@pytest.mark.parametrize("power", ["sem", "esem"])
@pytest.mark.parametrize("seed", range(24))
def test_exact_equals_esga_at_alpha_1(seed, power):
    rng = np.random.default_rng(seed)
    scenario = Scenario(
        blocks=rng.integers(1, 4),
        users=3,
        relays=seed % 3,
        bs_antennas=(antennas := rng.integers(2, 4)),
        relay_antennas=antennas if seed % 3 else 1,
        user_antennas=rng.integers(1, 3),
        bs_power_dbm=rng.uniform(-20, 60),
        relay_power_dbm=rng.uniform(-20, 60),
        user_weights=rng.lognormal(size=3) if seed % 2 else None,
        path_loss=STRONG_RELAYS if seed % 4 else "3gpp-36.814",
    )
    channels = scenario.draw(seed)
    exact = relayopt.solve(scenario, channels, "exact", power)
    esga = relayopt.solve(scenario, channels, "esga(alpha=1)", power)
    assert value(exact) == pytest.approx(value(esga), rel=2e-6)
    assert exact.status == "optimal"
    limited = relayopt.solve(scenario, channels, "exact(max_branches=3)", power)
    assert value(limited) <= esga.bound * (1 + 1e-9) and value(esga) <= limited.bound * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_exact_is_never_below_ocga_in_the_papers_cell(seed):
    scenario = Scenario(radius_km=0.75, bs_power_dbm=20, relay_power_dbm=10)
    channels = scenario.draw(seed)
    exact = relayopt.solve(scenario, channels, "exact", "sem")
    assert exact.gap <= 1e-6
    for alpha in np.linspace(0, 1, 11):
        ocga = relayopt.solve(scenario.replace(alpha=alpha), channels, "ocga", "sem")
        assert ocga.se <= exact.se * (1 + 1e-6)
