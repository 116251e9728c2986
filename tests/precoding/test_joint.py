"""`joint` with rate caps, the least power, estimated channels and relays that pool."""

import logging

import numpy as np
import oracles
import pytest
import scipy.optimize

import relayopt
from relayopt import Channels, RelayoptError, Scenario

EDGE = Scenario(blocks=3, users=5, placement="edge", relay_distance_ratio=0.8)
LEAST = "joint(objective='power')"


def solved(s, channels, method="joint"):
    result = relayopt.solve(s, channels, method=method)
    return result, oracles.assert_true_to_the_channels(s, channels, result)


@pytest.mark.parametrize("seed", range(24))
def test_the_least_power_is_that_of_the_cone_programme(seed):
    rng = np.random.default_rng(seed)
    users, antennas = int(rng.integers(1, 7)), int(rng.integers(2, 7))
    most = 4 if users <= antennas else np.log2(users / (users - antennas))
    s = Scenario(
        blocks=1, relays=0, users=users, bs_antennas=antennas, user_antennas=1,
        min_rates=most * rng.uniform(0.3, 1, users), snr_gap_db=0.5 * (seed % 5 == 0),
        **({"snr_db": 40} if seed % 2 else {"radius_km": 0.5}),
    )  # fmt: skip
    channels = s.draw(seed)
    result, _ = solved(s, channels, LEAST)
    assert result.demand_met == pytest.approx(1, 1e-8)
    assert result.sent_w <= 1.0001 * oracles.least_power_w(s, channels)
    assert result.history[-1, 0] == pytest.approx(result.sent_w)


def test_one_user_needs_the_power_of_inverse_water_filling():
    s = Scenario(blocks=3, users=1, relays=0, min_rates=14)
    channels = s.draw(1)
    gains = np.linalg.svd(channels.bs_ue)[1].ravel() ** 2 / s.noise_w
    level = scipy.optimize.brentq(
        lambda x: np.log2(np.maximum(np.exp(x) * gains, 1)).sum() - 14, -99, 99
    )
    wanted = np.maximum(np.exp(level) - 1 / gains, 0).sum()
    assert solved(s, channels, LEAST)[0].sent_w == pytest.approx(wanted, 1e-5)


@pytest.mark.parametrize("method", [LEAST, "joint(objective='dissipated')"])
@pytest.mark.parametrize("rates", [None, 0])
def test_the_least_power_needs_demands(method, rates):
    s = EDGE.replace(min_rates=rates)
    with pytest.raises(RelayoptError, match="set min_rates"):
        relayopt.solve(s, s.draw(), method=method)


def test_impossible_demands_are_called_infeasible():
    s = EDGE.replace(min_rates=500)
    result, _ = solved(s, s.draw(), LEAST)
    assert result.status == "infeasible" and 0 < result.demand_met < 1


def random_cell(seed):
    rng = np.random.default_rng(seed)
    sizes = {"blocks": 3, "users": 3, "bs_antennas": 4, "relay_antennas": 3, "user_antennas": 2}
    fields = {name: int(rng.integers(1, most + 1)) for name, most in sizes.items()}
    options = {
        "max_stream_se": float(rng.choice([1, 4, 7.4063])),
        "min_rates": 0.2,
        "user_weights": rng.uniform(0.2, 3, fields["users"]),
        "relay_sleep_power_w": 3,
        "neighbour_cells": 6,
        "snr_gap_db": 3,
    }
    fields |= {name: value for name, value in options.items() if rng.random() < 0.4}
    if seed % 2:
        fields |= {"forwarding": "pooled", "phase_split": float(rng.choice([0.2, 0.5, 0.7]))}
    return EDGE.replace(relays=seed % 3, radius_km=float(rng.choice([0.5, 1.5])), **fields)


def merit(result, aim):
    if aim in ("power", "dissipated"):
        return 1 / (result.sent_w if aim == "power" else result.power_w)
    return result.weighted_se / (result.power_w if aim == "ese" else 1)


@pytest.mark.parametrize("seed", range(48))
def test_features_combine_and_no_power_is_wasted(seed):
    s = random_cell(seed)
    channels = s.draw(seed)
    aims = {"se": "sem", "ese": "esem"}
    if s.min_rates is not None:
        aims |= {"power": "min-power", "dissipated": "min-power(dissipated=True)"}
    for aim, policy in aims.items():
        result, raw = solved(s, channels, f"joint(objective={aim!r})")
        start = relayopt.solve(s, channels, "exact", policy)
        if start.status != "infeasible":
            assert result.status == "heuristic"
            assert merit(result, aim) >= merit(start, aim) * (1 - 1e-8)
        assert raw.top_bits <= (s.max_stream_se or np.inf) * (1 + 1e-6)
        assert raw.received == pytest.approx(raw.offered, rel=1e-5, abs=1e-9)
        assert result.weighted_se <= relayopt.capacity(s, channels).bound
        again = relayopt.solve(s, channels, method=lambda cell, result=result: result.precoders)
        assert again.user_rates == pytest.approx(result.user_rates, 1e-8)


def test_a_slack_budget_buys_exactly_the_cap():
    s = Scenario(
        blocks=1, relays=0, users=3, bs_antennas=4, user_antennas=1, snr_db=40, max_stream_se=3
    )
    channels = s.draw(1)
    result, _ = solved(s, channels)
    assert result.user_rates == pytest.approx(3, 1e-9)
    least_w = oracles.least_power_w(s.replace(min_rates=3), channels)
    assert result.sent_w == pytest.approx(least_w, 1e-3)


def test_allowing_for_the_error_raises_the_true_se():
    s = Scenario(relays=0, csi_error=0.1)
    samples = [s.draw(1, sample) for sample in range(8)]
    robust = [relayopt.solve(s, x, method="joint(robust=True)") for x in samples]
    plain = sum(relayopt.solve(s, x, method="joint").se for x in samples)
    assert sum(result.se for result in robust) > 1.12 * plain
    oracles.assert_true_to_the_channels(s, samples[0], robust[0])


@pytest.mark.parametrize("fields", [{}, {"forwarding": "pooled", "neighbour_cells": 6}])
def test_robust_designs_work_with_relays(fields):
    s = EDGE.replace(csi_error=0.1, **fields)
    samples = [s.draw(1, sample) for sample in range(4)]
    robust = sum(solved(s, x, "joint(robust=True)")[0].se for x in samples)
    assert robust > sum(relayopt.solve(s, x, method="joint").se for x in samples)
    exact = s.replace(csi_error=0)
    assert solved(exact, samples[0], "joint(robust=True)")[0].se == solved(exact, samples[0])[0].se


def test_pooling_gains_at_the_edge():
    samples = [EDGE.draw(1, sample) for sample in range(4)]
    paired = np.array([relayopt.solve(EDGE, x, method="joint").se for x in samples])
    pooled = np.array([solved(EDGE.replace(forwarding="pooled"), x)[0].se for x in samples])
    assert pooled.sum() > 1.05 * paired.sum() and np.all(pooled > paired)
    best, _ = solved(EDGE.replace(forwarding="pooled", phase_split="best"), samples[0])
    assert best.se >= pooled[0] and best.phase_split != 0.5


def test_the_least_power_dissipated_mutes_antennas_and_lets_relays_sleep():
    s = Scenario(
        blocks=2, users=2, radius_km=0.5, min_rates=2,
        relay_sleep_power_w=1, bs_antenna_sleep_power_w=1,
    )  # fmt: skip
    result, _ = solved(s, s.draw(1), "joint(objective='dissipated')")
    assert (result.asleep, result.awake_antennas, result.status) == ((0, 1), 1, "heuristic")


@pytest.mark.parametrize("split", [0.2, 0.5, 0.9])
def test_a_lone_relay_carries_the_smaller_of_its_two_capacities(split):
    s = Scenario(blocks=2, users=1, relays=1, forwarding="pooled", phase_split=split)
    drawn = s.draw(3)
    channels, capacities = Channels(0 * drawn.bs_ue, drawn.bs_relay, drawn.relay_ue), []
    for link in (drawn.bs_relay, drawn.relay_ue[:, 0]):
        alone = Channels(link)
        capacities.append(relayopt.capacity(s.replace(**alone.sizes), alone).bound)
    wanted = min(split * capacities[0], (1 - split) * capacities[1])
    assert solved(s, channels)[0].se == pytest.approx(wanted, 1e-4)


@pytest.mark.parametrize(("relays", "fixed_w", "peak"), [(1, 0.25, 231.77), (0, 0.2, 146.49)])
def test_the_published_peak_efficiency_of_a_relay(relays, fixed_w, peak):
    """Bjornson, Ozdogan and Larsson's comparison of relays and reflecting surfaces, figure 5."""
    gains_db = (-97.98, -69.41, -57.85)
    direct, first, second = (np.full((1, 1, 1, 1), 10 ** (db / 20) + 0j) for db in gains_db)
    channels = Channels(direct, first, second[None]) if relays else Channels(direct)
    s = Scenario(
        **channels.sizes, block_bandwidth_hz=10e6, noise_dbm_per_hz=-164,
        bs_amplifier_factor=2, relay_amplifier_factor=2,
        bs_fixed_power_w=fixed_w, relay_fixed_power_w=0,
    )  # fmt: skip
    for method in ("joint(objective='ese')", "exact+esem"):
        assert solved(s, channels, method)[0].mbit_per_joule == pytest.approx(peak, 1e-3)


@pytest.mark.parametrize("snr_db", [-10, 0, 10, 20, 30])
def test_without_a_search_it_still_beats_zero_forcing_and_wmmse(snr_db):
    for antennas in (4, 8):
        s = Scenario(
            snr_db=snr_db, blocks=1, relays=0, users=4, bs_antennas=antennas, user_antennas=1
        )
        batch = s.draw_batch(20, seed=1)
        found = {m: relayopt.solve_batch(s, batch, method=m).se for m in ("joint", "exact+sem")}
        assert np.all(found["joint"] >= found["exact+sem"] * (1 - 1e-9))
        wmmse = relayopt.solve_batch(s, batch, method="wmmse").se
        assert found["joint"].mean() >= wmmse.mean() * (1 - 1e-6)


def test_it_says_why_it_stopped_and_logs_each_start(caplog):
    channels = EDGE.draw(1)
    with caplog.at_level(logging.INFO, "relayopt"):
        assert relayopt.solve(EDGE, channels, method="joint").stop_reason == "converged"
    assert "a start reached" in caplog.text
    assert relayopt.solve(EDGE, channels, method="joint(max_steps=4)").stop_reason == "max_steps"


@pytest.mark.parametrize("method", ["joint", LEAST])
def test_threads_change_no_bit(method):
    s = EDGE.replace(forwarding="pooled", min_rates=1, max_stream_se=6)
    one, two = (relayopt.solve(s, s.draw(2), method=method, threads=n) for n in (1, 2))
    assert one.user_rates.tolist() == two.user_rates.tolist() and one.sent_w == two.sent_w


def test_better_combiners_take_no_data_from_a_relays_other_users():
    s = Scenario(
        blocks=1, users=3, relays=1, bs_antennas=5, relay_antennas=2, user_antennas=3,
        path_loss="3gpp-36.814(los={'relay_ue': True})", neighbour_cells=6, bs_power_dbm=-9,
        snr_gap_db=4, forwarding="pooled", min_rates=(1e-6, 1e-6, 0),
    )  # fmt: skip
    channels = s.draw(107)
    start = relayopt.solve(s, channels, "exact", "min-power")
    assert start.relay_delivered[0] == pytest.approx(2e-6)
    again, _ = solved(s, channels, lambda cell: cell.zero_forcing("exact", "min-power"))
    assert again.demand_met == pytest.approx(1)
    result, _ = solved(s, channels, LEAST)
    assert result.status == "heuristic" and result.sent_w <= start.sent_w * (1 + 1e-8)


@pytest.mark.parametrize("sample", range(12))
def test_pooling_never_loses(sample):
    s = EDGE.replace(blocks=1, users=3)
    paired, pooled = (
        relayopt.solve(x, s.draw(1, sample), method="joint")
        for x in (s, s.replace(forwarding="pooled"))
    )
    assert pooled.se >= paired.se * (1 - 1e-9)


@pytest.mark.parametrize("forwarding", ["paired", "pooled"])
@pytest.mark.parametrize("objective", ["se", "ese", "power"])
def test_a_start_that_carries_nothing_under_a_cap_and_a_demand(objective, forwarding):
    s = relayopt.Scenario(
        blocks=1, users=1, relays=1, user_antennas=1, max_stream_se=4, min_rates=2,
        forwarding=forwarding, path_loss="none",
    )  # fmt: skip
    drawn = s.draw(1)
    channels = relayopt.Channels(0 * drawn.bs_ue, 1e-4 * drawn.bs_relay, 1e-4 * drawn.relay_ue)
    result = relayopt.solve(s, channels, method=f"joint(objective={objective!r})")
    assert result.status == "heuristic"
    assert result.se == pytest.approx(2, 1e-6)  # one capped stream, for half of the time
