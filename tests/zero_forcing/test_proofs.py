"""A proof is a proof, whatever the policy declares and whatever the SNR."""

import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st

import relayopt
from relayopt import Channels, Scenario
from relayopt.plugin import SMCs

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


@pytest.mark.parametrize("fields", [{}, {"user_weights": [1, 2, 5]}, {"min_rates": 1}])
def test_adding_groups_to_a_pruned_table_equals_pruning_them_all(fields):
    scenario = Scenario(blocks=2, users=3, **fields)
    grouper = relayopt.group(scenario, scenario.draw(1))._grouping.grouper
    old, new = (SMCs(grouper).greedy_groups(alpha) for alpha in (0.3, 0.6))
    merged = grouper.merged([old, new])
    whole = grouper.pruned(
        np.concatenate([old.blocks, new.blocks]),
        np.concatenate([old.group_start, new.group_start[1:] + len(old.streams)]),
        np.concatenate([old.active, new.active]),
        np.concatenate([old.streams, new.streams]),
    )
    assert len(old) < len(merged) < len(old) + len(new)
    assert merged.streams.tobytes() == whole.streams.tobytes()
    assert merged.group_start.tolist() == whole.group_start.tolist()
