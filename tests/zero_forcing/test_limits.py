"""Rate caps, the least power and relays that pool, against brute force and against each other."""

import json

import brute_force
import numpy as np
import pytest
from helpers import VECTORS
from oracles import assert_true_to_the_channels

import relayopt
from relayopt import PluginError, RelayoptError, Scenario
from relayopt.plugin import Allocation, OnDemand, Proposal, Query

EXPECTED = json.loads((VECTORS / "limits" / "expected.json").read_text())
SMALL = Scenario(
    blocks=1, users=2, relays=1, bs_antennas=2, relay_antennas=2, user_antennas=1, alpha=1,
    path_loss="3gpp-36.814(los={'relay_ue': True})",
)  # fmt: skip
POLICIES = {
    "se": ("sem", "se"),
    "ese": ("esem", "ese"),
    "max-min": ("max-min", "min_rate"),
    "power": ("min-power", "sent_w"),
    "dissipated": ("min-power(dissipated=True)", "power_w"),
}
LEAST = ("power", "dissipated")


def solved(s, channels, grouping, policy):
    result = relayopt.solve(s, channels, grouping, policy)
    assert_true_to_the_channels(s, channels, result)
    return result


@pytest.mark.parametrize("name", EXPECTED)
def test_the_vectors(name):
    case, channels = EXPECTED[name], relayopt.load_channels(VECTORS / "limits" / f"{name}.npz")
    s = Scenario(**case["scenario"])
    for scenario, objective, key in (
        (s, "se", "sem_se"),
        (s, "ese", "esem_ese"),
        (s, "max-min", "max_min_rate"),
        (s.replace(min_rates=case["min_rates"]), "power", "least_sent_w"),
    ):
        policy, value = POLICIES[objective]
        result = solved(scenario, channels, "exact", policy)
        assert result.status == "optimal"
        assert getattr(result, value) == pytest.approx(case[key], 1e-5)


@pytest.mark.parametrize("seed", range(9))
def test_small_cells_equal_brute_force(seed):
    kind = (
        {"forwarding": "pooled", "phase_split": 0.3 + seed / 15},
        {},
        {"relays": 0, "blocks": 2},
    )
    s = SMALL.replace(
        bs_power_dbm=15 + 3 * seed,
        relay_power_dbm=25,
        max_stream_se=(None, 3, 7.4063)[seed // 3],
        placement="edge",
        **kind[seed % 3],
    )
    s = s if s.relays else s.replace(bs_antennas=1)  # or the selections are too many to try
    channels = s.draw(seed)
    groups = brute_force.choices(s, channels)
    promised = s.replace(min_rates=0.7 * brute_force.optimum(s, groups, "max-min"))
    for objective, (policy, value) in POLICIES.items():
        scenario = promised if objective in LEAST or (objective, seed % 2) == ("ese", 1) else s
        fixed_w = s.fixed_power_w * (objective == "dissipated")
        wanted = brute_force.optimum(scenario, groups, objective) - fixed_w
        for grouping in ("exact", "esga"):
            result = solved(scenario, channels, grouping, policy)
            assert result.status == "optimal"
            assert getattr(result, value) - fixed_w == pytest.approx(wanted, 1e-5)


def random_cell(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    pooled = {"forwarding": "pooled", "phase_split": pick(0.5, 0.2, 0.7, "best")}
    return SMALL.replace(
        blocks=pick(1, 2),
        users=3,
        relays=pick(0, 1, 1, 2),
        relay_antennas=pick(1, 2, 3),
        user_antennas=pick(1, 1, 2),
        alpha=pick(0.3, 0.7),
        bs_power_dbm=int(rng.integers(-10, 60)),
        relay_power_dbm=int(rng.integers(-10, 50)),
        max_stream_se=pick(None, 2, 7.4063),
        user_weights=pick(None, None, (1, 0, 3)),
        relay_sleep_power_w=pick(None, None, 5),
        bs_antenna_sleep_power_w=pick(None, None, 4),
        neighbour_cells=pick(0, 0, 6),
        **pick({}, pooled),
    )


def reached(result, objective):
    if objective == "ese":
        return result.weighted_se / result.power_w
    return result.weighted_se if objective == "se" else getattr(result, POLICIES[objective][1])


@pytest.mark.filterwarnings("ignore::relayopt.RelayoptWarning")
@pytest.mark.parametrize("seed", range(30))
def test_no_schedule_beats_a_bound_that_covers_it_and_nothing_proved_impossible_is_met(seed):
    s = random_cell(seed)
    channels = s.draw(seed)
    level = solved(s, channels, "exact", "max-min").min_rate
    if share := (0, 0.5, 0.97, 0, 1.05)[seed % 5]:
        s = s.replace(min_rates=share * level)
    policies = [POLICIES[aim][0] for aim in POLICIES if s.min_rates or aim not in LEAST]
    found = [
        (grouping, solved(s, channels, grouping, policy))
        for grouping in ("rg", "ocga", "esga", "priced", "exact(max_branches=3)", "exact")
        for policy in (*policies, "epa")
    ]
    for grouping, proof in found:
        covers_all = grouping.startswith(("exact", "priced"))
        for other in (r for g, r in found if covers_all or g == grouping):
            mutes = "esem" in proof.power_policy or "min-power" in proof.power_policy
            if other.awake_antennas < s.bs_antennas and not mutes:
                continue  # a smaller cell has groups of its own
            if proof.demand_bound is not None:
                assert other.demand_met <= proof.demand_bound * (1 + 1e-8)
            elif proof.bound is not None and other.status != "infeasible":
                sign = -1 if proof.objective in LEAST else 1
                assert sign * (reached(other, proof.objective) - proof.bound) <= 1e-8 * proof.bound
    assert found[-2][1].proved_infeasible == (share > 1)


@pytest.mark.parametrize("seed", range(6))
def test_pooling_never_loses_the_best_split_is_best_and_the_capacity_is_above_all(seed):
    paired = SMALL.replace(blocks=2, users=3, relays=1 + seed % 2, placement="edge")
    paired = paired.replace(max_stream_se=7.4063 if seed > 3 else None, min_rates=0.2 * (seed % 3))
    channels, pooled = paired.draw(seed), paired.replace(forwarding="pooled")
    chosen = pooled.replace(phase_split="best")
    for objective in POLICIES if paired.min_rates else ("se", "ese", "max-min"):
        policy, sign = POLICIES[objective][0], -1 if objective in LEAST else 1
        fixed = {
            tenths / 10: solved(pooled.replace(phase_split=tenths / 10), channels, "exact", policy)
            for tenths in range(1, 10)
        }
        best, before = (solved(s, channels, "exact", policy) for s in (chosen, paired))
        assert sign * (reached(before, objective) - fixed[0.5].bound) <= 1e-8 * before.bound
        most = max(sign * reached(r, objective) for r in fixed.values() if r.status != "infeasible")
        assert best.status == "optimal"
        assert sign * reached(best, objective) == pytest.approx(most, 3e-6)
        assert best.se == pytest.approx(fixed[best.phase_split].se, 1e-3)
        assert max(r.se for r in fixed.values()) <= relayopt.capacity(chosen, channels).bound


@pytest.mark.parametrize("fields", [{}, {"forwarding": "pooled"}, {"max_stream_se": 4}])
@pytest.mark.parametrize("objective", ["ese", "dissipated"])
@pytest.mark.parametrize("seed", range(3))
def test_muting_equals_the_best_of_the_smaller_cells(seed, objective, fields):
    s = SMALL.replace(bs_antennas=4, users=3, min_rates=0.5 + seed, **fields)
    drawn, (policy, value), found = s.draw(seed), POLICIES[objective], {}
    for awake in range(1, 5):
        smaller = s.replace(
            bs_antennas=awake,
            bs_fixed_power_w=32.306 * awake + 3 * (4 - awake),
            bs_amplifier_factor=3.24 * 4,
        )
        first = drawn.bs_ue[..., :awake], drawn.bs_relay[..., :awake], drawn.relay_ue
        result = solved(smaller, relayopt.Channels(*first), "exact", policy)
        if result.status == "optimal":
            found[awake] = getattr(result, value)
    best = (max if objective == "ese" else min)(found, key=found.get)
    result = solved(s.replace(bs_antenna_sleep_power_w=3), drawn, "exact", policy)
    assert (result.status, result.awake_antennas) == ("optimal", best)
    assert getattr(result, value) == pytest.approx(found[best], 3e-6)


@pytest.mark.parametrize("fields", [{"neighbour_cells": 6}, {"csi_error": 0.05}])
def test_setups_work_with_neighbours_and_with_estimated_channels(fields):
    s = SMALL.replace(bs_antennas=4, blocks=2, forwarding="pooled", phase_split="best", **fields)
    awake, muted = (
        solved(cell, s.draw(1), "exact", "esem")
        for cell in (s, s.replace(bs_antenna_sleep_power_w=1))
    )
    assert (muted.awake_antennas < 4) if s.csi_error else (muted.ese >= awake.ese * (1 - 1e-6))
    assert muted.status == ("heuristic" if s.csi_error else "optimal")


def test_the_least_power_of_one_link_is_the_closed_form_and_needs_a_demand():
    channels = relayopt.Channels(np.full((1, 1, 1, 1), 1e-6))
    s = Scenario(**channels.sizes)
    result = solved(s.replace(min_rates=3), channels, "exact", "min-power")
    assert result.sent_w == pytest.approx((2**3 - 1) * s.noise_w / 1e-12)
    assert result.bound <= result.sent_w
    with pytest.raises(RelayoptError, match="set min_rates"):
        relayopt.solve(s, channels, "exact", "min-power")


POOLED = SMALL.replace(blocks=2, users=3, forwarding="pooled", placement="edge")


def test_a_policy_can_choose_a_group_for_each_phase():
    def widest(problem):
        selection = [
            [
                max(problem.groups(b, phase), key=lambda g: len(problem.streams(g)))
                for phase in (1, 2)
            ]
            for b in range(2)
        ]
        return problem.water_fill(selection)

    mine, best = (solved(POOLED, POOLED.draw(1), "esga", p) for p in (widest, "sem"))
    assert 0 < mine.se <= best.bound


def test_a_plugins_groups_are_split_into_their_phases():
    def singles(smcs):
        for block in smcs:
            for active in block.active_sets:
                yield from ([candidate] for candidate in block.candidates(active))

    s = POOLED.replace(relay_antennas=1)  # so that no two rows are orthogonal
    mine, listed = (solved(s, s.draw(2), g, "sem") for g in (singles, "esga(alpha=0)"))
    assert mine.se == pytest.approx(listed.se, 2e-6) and len(mine.streams) == 4


@pytest.mark.parametrize(
    "policy",
    [
        "sem-paper",
        lambda problem: problem.groups(0),
        lambda problem: Allocation([-1, -1], []),
        lambda problem: problem.subgradient("se", 5),
    ],
)
def test_a_policy_that_cannot_work_with_pooling_is_refused(policy):
    with pytest.raises(RelayoptError, match="forwarding = 'pooled'"):
        relayopt.solve(POOLED, POOLED.draw(), "ocga", policy)


def test_a_policy_cannot_change_what_it_returned_or_what_it_was_shown():
    kept = []

    def meddling(problem):
        problem.cnr[:] *= 100
        problem.user[:] = 0
        vars(problem.scenario)["bs_power_dbm"] = 3
        kept.append(problem.maximize())
        return kept[0]

    def nosy(smcs):
        vars(smcs.scenario)["alpha"] = 0
        return smcs.greedy_groups()

    result = relayopt.solve(POOLED, POOLED.draw(1), nosy, meddling)
    assert (POOLED.alpha, POOLED.bs_power_dbm) == (1, 40)
    kept[0].power_w[:] *= 9
    kept[0].selection[:] = -1
    assert_true_to_the_channels(POOLED, POOLED.draw(1), result)
    assert result.se == solved(POOLED, POOLED.draw(1), "ocga", "sem").se


@pytest.mark.parametrize(("excess", "is_refused"), [(1e-6, False), (1e-3, True)])
def test_single_precision_is_forgiven_and_overspending_is_not(excess, is_refused):
    def rounded(problem):
        best = problem.maximize()
        return Allocation(best.selection, (best.power_w * (1 + excess)).astype(np.float32))

    if is_refused:
        with pytest.raises(PluginError, match="no budget may be exceeded"):
            relayopt.solve(POOLED, POOLED.draw(1), "ocga", rounded)
    else:
        assert solved(POOLED, POOLED.draw(1), "ocga", rounded).budget_use.max() <= 1 + 1e-9


def test_a_query_that_lost_its_pooled_fields_is_refused():
    def rebuilding(smcs):
        def propose(query):
            bare = Query(query.cost_per_w, query.noise_w, query.floors, query.everything)
            return smcs.best_groups(bare, 1000)

        return OnDemand([], propose)

    with pytest.raises(RelayoptError, match="forwarding = 'pooled' a query needs"):
        relayopt.solve(POOLED, POOLED.draw(), rebuilding, "sem")


def test_a_setup_without_a_proof_leaves_the_whole_without_one():
    def idle(smcs):
        return OnDemand(smcs.exhaustive_groups(), lambda query: Proposal([]))

    s = SMALL.replace(relays=0, users=3, bs_antennas=3, min_rates=0.1, bs_antenna_sleep_power_w=1)
    result = solved(s, s.draw(1), idle, "esem")  # one antenna cannot serve three users
    assert (result.status, result.bound, result.stop_reason) == ("heuristic", None, "converged")


@pytest.mark.parametrize("policy", ["sem", "max-min"])
def test_exact_keeps_to_a_memory_limit_that_its_first_groups_pass(policy):
    s = Scenario()
    objective = "se" if policy == "sem" else policy
    tight, free = (solved(x, s.draw(1), "exact", policy) for x in (s.replace(max_memory_mb=1), s))
    assert tight.status == "optimal" or tight.stop_reason == "max_memory_mb"
    assert 0.8 * reached(free, objective) < reached(tight, objective) <= free.bound
    assert reached(free, objective) <= tight.bound


@pytest.mark.parametrize("fields", [{}, {"forwarding": "pooled"}, {"max_stream_se": 3}])
def test_a_high_price_of_power_leads_exact_to_the_least_power(fields):
    s = SMALL.replace(blocks=2, users=3, bs_antennas=3, min_rates=(2, 0, 1), **fields)
    for channels in map(s.draw, range(3)):
        dear = solved(s, channels, "exact", lambda p: p.maximize("se", power_price=1e6))
        least = solved(s, channels, "exact", "min-power(dissipated=True)")
        assert dear.power_w - s.fixed_power_w == pytest.approx(
            least.power_w - s.fixed_power_w, 1e-4
        )


def test_the_best_split_follows_the_objective_that_the_precoders_name():
    def lean(cell):
        return cell.refine([cell.zero_forcing("ocga", "esem")], "ese")

    s = POOLED.replace(relay_distance_ratio=0.8, bs_power_dbm=50)
    for channels in map(s.draw, range(3)):
        best, *fixed = (
            relayopt.solve(s.replace(phase_split=split), channels, method=lean).ese
            for split in ("best", *np.arange(1, 10) / 10)
        )
        assert best == pytest.approx(max(fixed))
