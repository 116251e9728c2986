"""A proof is a proof, whatever the policy declares and whatever the SNR."""

import logging

import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st

import relayopt
from relayopt import Channels, RelayoptError, Scenario
from relayopt.plugin import OnDemand, Proposal

STRONG_RELAYS = "3gpp-36.814(los={'relay_ue': True})"


@pytest.mark.parametrize("aim", ["se", "ese"])
@pytest.mark.parametrize("seed", range(5))
def test_a_proof_is_of_the_objective_that_was_maximised(seed, aim):
    def policy(problem):
        return problem.maximize(aim)

    policy.objective = {"se": "ese", "ese": "se"}[aim]
    scenario = Scenario(blocks=2, users=8, relays=1, bs_power_dbm=60, radius_km=3)
    mine, best = (
        relayopt.solve(scenario, scenario.draw(seed), "exact", p) for p in (policy, aim + "m")
    )
    assert (mine.objective, mine.status) == (aim, "optimal")
    assert getattr(mine, aim) == pytest.approx(getattr(best, aim), rel=2e-6)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 999),
    relays=st.integers(0, 2),
    relay_antennas=st.integers(1, 3),
    loss_db=st.sampled_from([0, 0, 40, 150, 268.6, 350]),
    dbm=st.integers(0, 60),
    weights=st.sampled_from([None, (1, 5, 0.2)]),
)
def test_no_schedule_beats_a_bound_that_covers_it(
    seed, relays, relay_antennas, loss_db, dbm, weights
):
    scenario = Scenario(
        blocks=2, users=3, bs_antennas=3, alpha=0.4, path_loss=STRONG_RELAYS
    ).replace(relays=relays, relay_antennas=relay_antennas, bs_power_dbm=dbm, user_weights=weights)
    drawn, loss = scenario.draw(seed), 10 ** (-loss_db / 20)
    channels = Channels(drawn.bs_ue * loss, drawn.bs_relay * loss, drawn.relay_ue * loss)
    found = []
    for grouping in ("rg", "ocga", "esga", "exact(max_branches=500)"):
        groups = relayopt.group(scenario, channels, grouping)
        own = [
            relayopt.allocate(scenario, groups, p)
            for p in ("sem", "esem", "epa", "sem-paper(steps=20)")
        ]
        found += own
        for result in own if grouping == "ocga" else found:
            assert result.weighted_se <= own[0].bound * (1 + 1e-9)
            assert result.weighted_se / result.power_w <= own[1].bound * (1 + 1e-9)


@pytest.mark.parametrize("grouping", ["ocga", "esga", "exact"])
def test_without_relays_their_antennas_play_no_part(grouping):
    channels = Channels(1e-6 * np.eye(6).reshape(1, 6, 1, 6))
    scenario = Scenario(**channels.sizes, relay_antennas=1)
    se = relayopt.solve(scenario, channels, grouping, "sem").se
    assert se == pytest.approx(6 * np.log2(1 + 1e-12 * 10 / 6 / scenario.noise_w))


@pytest.mark.parametrize("seed", range(3))
def test_exact_and_a_plugins_groups_go_past_the_papers_cap(seed):
    scenario = Scenario(
        blocks=1, users=3, relays=1, bs_antennas=3, relay_antennas=1, user_antennas=1, alpha=1
    )
    channels = scenario.draw(seed)
    groups = reference.groups_by_block(scenario, channels, "all_groups", capped=False)
    exact, esga = (relayopt.solve(scenario, channels, g, "sem") for g in ("exact", "esga"))
    assert exact.se == pytest.approx(reference.brute_force(scenario, groups, "se"), rel=2e-6)
    assert exact.se > 1.01 * esga.se
    everyone = relayopt.solve(scenario, channels, lambda s: [s[0].candidates((0,))], "epa")
    assert len(everyone.streams) == 6


def test_a_policy_can_ask_for_unpruned_groups():
    def policy(problem):
        return problem.equal_power()

    policy.prune = False
    relayopt.register(power_policies={"all": policy})
    scenario, methods = Scenario(), ["ocga+sem", "ocga+all"]
    results = relayopt.sweep(relayopt.Study(samples=1, methods=methods), jobs=1)
    allocated = relayopt.allocate(scenario, relayopt.group(scenario, scenario.draw()), "all")
    assert (
        results.groups[0] < results.groups[1] == allocated.groups == allocated.groups_before_pruning
    )


@pytest.mark.parametrize("forwarding", ["paired", "pooled"])
@pytest.mark.parametrize("seed", range(3))
def test_dearer_power_is_spent_less_until_the_demands_alone_are_met(seed, forwarding):
    s = Scenario(blocks=1, users=2, relays=seed % 2, min_rates=2, forwarding=forwarding)
    groups = relayopt.group(s, s.draw(seed), "esga(alpha=0.6)")
    drawn_w = [
        relayopt.allocate(s, groups, lambda p, at=price: p.maximize(power_price=at)).power_w
        - s.fixed_power_w
        for price in (0.1, 1, 10, 1e3, 1e9)
    ]
    assert np.all(np.diff(drawn_w) <= 1e-5 * np.array(drawn_w[1:]))
    least_w = relayopt.allocate(s, groups, "min-power(dissipated=True)").power_w - s.fixed_power_w
    assert drawn_w[-1] == pytest.approx(least_w, 1e-4)


def on_demand(ceilings):
    def strategy(smcs):
        def propose(query):
            proposal = smcs.best_groups(query, 10**6)
            return proposal if ceilings else Proposal(proposal.groups)

        return OnDemand(smcs.random_groups(0.1), propose)

    return strategy


@pytest.mark.parametrize("forwarding", ["paired", "pooled"])
@pytest.mark.parametrize("seed", range(4))
def test_a_user_whom_the_first_groups_miss_is_still_served(seed, forwarding):
    s = Scenario(users=5, relays=seed % 2, blocks=2, min_rates=1, forwarding=forwarding)
    mine, best = (relayopt.solve(s, s.draw(seed), g, "sem") for g in (on_demand(True), "exact"))
    assert mine.demand_met >= 1 - 1e-9 and not mine.unreachable
    assert mine.se <= best.bound * (1 + 1e-9) and best.se <= mine.bound * (1 + 1e-9)


@pytest.mark.parametrize("fields", [{"min_rates": 500}, {"min_rates": 0.1, "users": 12}])
def test_only_ceilings_prove_demands_impossible(fields):
    s = Scenario(blocks=1, relays=0, users=4).replace(**fields)
    with_them, without = (relayopt.solve(s, s.draw(), on_demand(c), "sem") for c in (True, False))
    assert with_them.status == without.status == "infeasible"
    assert with_them.proved_infeasible and not without.proved_infeasible


@pytest.mark.parametrize("seed", range(6))
def test_priced_serves_everyone_on_a_crowded_cell_and_its_bound_covers_all_groups(seed):
    s = Scenario(users=7 + seed % 2, relays=seed % 3, blocks=1)
    priced, exact = (relayopt.solve(s, s.draw(seed), g, "max-min") for g in ("priced", "exact"))
    assert 0.6 * exact.min_rate < priced.min_rate <= exact.bound * (1 + 1e-9)
    assert exact.min_rate <= priced.bound * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(50, 56))
def test_priced_never_proves_impossible_what_it_has_just_given(seed):
    s = Scenario(users=4, relays=1, blocks=2, bs_power_dbm=30)
    groups = relayopt.group(s, s.draw(seed), "priced")
    rates = relayopt.allocate(s, groups, "sem").user_rates
    assert not relayopt.allocate(s.replace(min_rates=0.99 * rates), groups).proved_infeasible


@pytest.mark.parametrize(("policy", "at_once"), [("sem", 1), ("esem", 1), ("max-min", 0)])
def test_ceilings_that_a_schedule_beats_are_an_error(policy, at_once):
    def boastful(smcs):
        def propose(query):
            if query.everything:
                return Proposal(smcs.greedy_groups(0.7), np.full(3, 1e9), True, True)
            return Proposal(smcs.greedy_groups(0.7) if at_once else [], query.floors, weighted=True)

        return OnDemand(smcs.greedy_groups(0.1), propose)

    s = Scenario(users=6, relays=1, blocks=3)
    with pytest.raises(RelayoptError, match="ceiling"):
        relayopt.solve(s, s.draw(0), boastful, policy)


def test_a_search_says_why_it_stopped_and_keeps_a_true_bound():
    s = Scenario(blocks=3, users=6, relays=1)
    channels = s.draw(1)
    assert relayopt.solve(s, channels, "exact", "sem").stop_reason == "converged"
    best = relayopt.solve(s, channels, "exact", "max-min")
    for scenario, grouping, policy, reason in (
        (s, "ocga(alpha=0.8)", "max-min(max_nodes=1)", "max_nodes"),
        (s, "exact(max_branches=5)", "sem", "max_branches"),
        (s.replace(max_memory_mb=1), "exact", "max-min", "max_memory_mb"),
    ):
        result = relayopt.solve(scenario, channels, grouping, policy)
        assert (result.status, result.stop_reason) == ("bounded", reason)
        assert result.se > 0 and result.min_rate <= best.bound
        assert grouping.startswith("ocga") or best.min_rate <= result.bound


def test_the_limit_that_priced_names_is_one_that_tightens_its_bound():
    s = Scenario(blocks=2)
    short, full = (
        relayopt.solve(s, s.draw(1), f"priced(max_branches={n})", "sem") for n in (5, 10**6)
    )
    assert short.stop_reason == "max_branches" and full.se <= full.bound < short.bound


def test_a_search_logs_its_rounds(caplog):
    s = Scenario(blocks=2)
    with caplog.at_level(logging.INFO, "relayopt"):
        result = relayopt.solve(s, s.draw(), "exact", "sem")
    assert "round 1 of pricing" in caplog.text and f"search for se: {result.se:.7g}" in caplog.text
