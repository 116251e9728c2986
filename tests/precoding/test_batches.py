"""`solve_batch`: against NumPy, against `solve`, and with every other feature."""

import pickle

import numpy as np
import oracles
import peers
import pytest
import reference

import relayopt
from relayopt import (
    ChannelBatch,
    Channels,
    RelayoptError,
    RelayoptWarning,
    Scenario,
    _core,
    solve,
    solve_batch,
)
from relayopt.plugin import Precoders

DIRECT = ["mrt", "rzf", "rzf(regularisation=0)", "bd", "successive", "wmmse"]
NUMBERS = (
    "se", "ese", "power_w", "sent_w", "throughput_mbps", "mbit_per_joule", "user_rates",
    "weighted_se", "budget_use", "min_rate", "awake_antennas", "phase_split", "iterations",
    "status", "stop_reason", "relay_received", "relay_delivered",
)  # fmt: skip
RELAYS = Scenario(
    blocks=2, users=3, relays=1, bs_antennas=3, relay_antennas=2, bs_power_dbm=30,
    path_loss="3gpp-36.814(los={'relay_ue': True})",
)  # fmt: skip


def textbook(snr_db=10, users=4, bs_antennas=8, **fields):
    fields = {"blocks": 1, "relays": 0, "user_antennas": 1} | fields
    return Scenario(snr_db=snr_db, users=users, bs_antennas=bs_antennas, **fields)


def numpy_rates(s, channels, precoders):
    """Each user's rate from the raw channels, for one sample's direct precoders and combiners."""
    rates = np.zeros(s.users)
    phases = [(precoders.direct, precoders.combiners)] * 2
    if precoders.second is not None:
        phases[1] = precoders.second, precoders.second_combiners
    for share, (V, U) in zip((s.phase_split, 1 - s.phase_split), phases, strict=True):
        rows = U @ channels.bs_ue
        heard = abs(np.einsum("nkat,njtb->nkajb", rows, V)) ** 2
        own = np.einsum("nkaka->nka", heard).copy()
        np.einsum("nkaka->nka", heard)[:] = 0
        noise = s.noise_w + heard.sum(axis=(3, 4))
        if s.neighbour_cells:
            watts = s.budgets_w[0] / (s.blocks * s.bs_antennas)
            noise += watts * np.sum(abs(U @ channels.neighbour_ue) ** 2, axis=3)
        bits = np.log1p(own / noise / 10 ** (s.snr_gap_db / 10)) / np.log(2)
        rates += share * np.minimum(bits, s.max_stream_se or np.inf).sum(axis=(0, 2))
    return rates


def assert_same_result(results, sample, alone):
    for name in NUMBERS:
        np.testing.assert_array_equal(getattr(results, name)[sample], getattr(alone, name), name)
    assert results[sample].summary() == alone.summary()
    np.testing.assert_array_equal(results.history[sample, : alone.iterations], alone.history)
    assert np.isnan(results.history[sample, alone.iterations :]).all()
    np.testing.assert_array_equal(results[sample].precoders.direct, alone.precoders.direct)
    streams = alone.precoders.direct.shape[-1]
    np.testing.assert_array_equal(
        results.precoders.direct[sample, ..., :streams], alone.precoders.direct
    )


def random_scenario(seed):
    rng = np.random.default_rng(seed)
    sizes = {"blocks": 3, "users": 6, "bs_antennas": 7 if seed % 6 else 20}
    fields = {name: int(rng.integers(1, most + 1)) for name, most in sizes.items()}
    fields |= {"user_antennas": 1 + seed % 2, "relays": int(rng.integers(2))}
    fields["bs_power_dbm"] = int(rng.integers(0, 45))
    for extra in (
        {"user_weights": (1, *rng.choice([0, 0.5, 3], fields["users"] - 1))},
        {"csi_error": 0.05},
        {"neighbour_cells": 6},
        {"snr_gap_db": 4},
        {"max_stream_se": 2.5},
        {"min_rates": 0.5},
        {"relay_sleep_power_w": 1, "bs_antenna_sleep_power_w": 0.5},
        {"forwarding": "pooled", "phase_split": 0.3},
    ):
        fields |= extra if rng.random() < 0.35 else {}
    return Scenario(**fields)


@pytest.mark.parametrize("seed", range(24))
def test_a_batch_has_the_bits_of_solve_and_the_rates_of_numpy(seed):
    s = random_scenario(seed)
    batch = s.draw_batch(11, seed)
    for method in [*DIRECT, "rzf(robust=True)", "wmmse(robust=True, start=random, max_steps=20)"]:
        results = solve_batch(s, batch, method=method, threads=1 + seed % 3)
        for sample in (0, 9):
            alone = solve(s, batch[sample], method=method)
            assert_same_result(results, sample, alone)
            wanted = numpy_rates(s, batch[sample], alone.precoders)
            assert alone.user_rates == pytest.approx(wanted, 1e-8, 1e-12), method
        assert sum(stream.rate for stream in alone.streams) == pytest.approx(alone.se)
        oracles.assert_true_to_the_channels(s, batch[9], alone)

        def again(cells, given=results.precoders):
            return given

        again.batched = True
        assert solve_batch(s, batch, method=again).se == pytest.approx(results.se, 1e-8)


@pytest.mark.parametrize(
    ("antennas", "users"), [(8, 4), (16, 8), (5, 3), (4, 4), (3, 5), (1, 1), (70, 3)]
)
@pytest.mark.parametrize("snr_db", [0, 30])
def test_the_textbook_methods_equal_batched_numpy(antennas, users, snr_db):
    s, power = textbook(snr_db, users, antennas), 10 ** (snr_db / 10)
    batch = s.draw_batch(40, seed=1)
    H = batch.bs_ue[:, 0, :, 0]
    wanted = {"mrt": peers.batch_mrt(H, power), "rzf": peers.batch_rzf(H, power)}
    if users <= antennas:
        wanted["zf"] = peers.batch_rzf(H, power, 0)
    for method, W in wanted.items():
        results = solve_batch(s, batch, method=method)
        assert results.se == pytest.approx(peers.batch_rate(H, W), 1e-9)
        found = results.precoders.direct[:, 0, ..., 0].swapaxes(1, 2) / np.sqrt(s.noise_w)
        np.testing.assert_allclose(found, W, atol=1e-8)
    rates = peers.batch_rate(H, peers.batch_wmmse(H, power))
    assert solve_batch(s, batch, method="wmmse").se == pytest.approx(rates, 1e-5)


@pytest.mark.filterwarnings("ignore:snr_db is the SNR before path loss")
@pytest.mark.parametrize("method", ["rzf", "zf", "wmmse"])
def test_bits_depend_on_neither_order_nor_threads_nor_vector_path(method):
    s = textbook(25, users=4, bs_antennas=4)
    H = s.draw_batch(700).bs_ue.copy()
    H[::50, 0, 1] = H[::50, 0, 0] * (1 + 1e-9j)  # these leave the lanes, as do the next two
    H[3, 0, 2], H[4] = 0, H[4] * 1e-90
    batch, order = ChannelBatch(H), np.random.default_rng(0).permutation(700)
    wanted = solve_batch(s, batch, method=method)
    used, paths = _core.vector_paths()
    try:
        for threads, path in enumerate(paths, 2):
            _core.use_vector_path(path)
            found = solve_batch(s, batch[order], method=method, threads=threads)
            assert found.user_rates.tobytes() == wanted.user_rates[order].tobytes()
            assert found.precoders.direct.tobytes() == wanted.precoders.direct[order].tobytes()
            np.testing.assert_array_equal(found.history, wanted.history[order])
    finally:
        _core.use_vector_path(used)
    for sample in (0, 3, 4, 699):
        assert_same_result(wanted, sample, solve(s, batch[sample], method=method))


@pytest.mark.parametrize("gap_db", [0, 6])
def test_the_lanes_take_the_steps_of_the_general_kernel(gap_db):
    """A second, empty stream for each user sends a sample to the general kernel."""

    def general(cells):
        start = cells.regularised()
        return cells.wmmse(np.concatenate([start, 0 * start], axis=-1), max_steps=40)

    general.batched = True
    s = textbook(15, 5, 4, blocks=2, snr_gap_db=gap_db, user_weights=(1, 2, 0, 0.5, 1))
    batch = s.draw_batch(20)
    found = solve_batch(s, batch, method="wmmse(start=rzf, max_steps=40)")
    wanted = solve_batch(s, batch, method=general)
    np.testing.assert_allclose(found.history, wanted.history, 1e-7)
    np.testing.assert_allclose(found.user_rates, wanted.user_rates, atol=1e-6)


@pytest.mark.parametrize("method", ["ocga+esem", "rg+epa", "exact+sem", "joint"])
@pytest.mark.parametrize("threads", [1, 2])
def test_methods_that_take_one_sample_give_batches_too(method, threads):
    batch = RELAYS.draw_batch(4, seed=2)
    results = solve_batch(RELAYS, batch, method=method, threads=threads, seed=5)
    for sample, channels in enumerate(batch):
        alone = solve(RELAYS, channels, method=method, seed=5)
        assert_same_result(results, sample, alone)
        np.testing.assert_equal(results.gap[sample], np.nan if alone.gap is None else alone.gap)
    reference.assert_physical(RELAYS, batch[3], results[-1])

    def again(cells):
        return results.precoders

    again.batched = True
    found = solve_batch(RELAYS, batch, method=again)
    assert found.user_rates == pytest.approx(results.user_rates, 1e-6, 1e-9)
    assert found.relay_delivered == pytest.approx(results.relay_delivered, 1e-6, 1e-9)
    assert method != "exact+sem" or results.relay_delivered.any()


def test_phases_count_by_the_split_and_unused_antennas_are_muted():
    s = textbook(
        relays=1, forwarding="pooled", phase_split=0.2, max_stream_se=3, bs_antenna_sleep_power_w=0
    )

    def uneven(cells):
        first, second = cells.regularised(), 0.5 * cells.matched()
        first[:, :, :, 5:], second[:, :, :, 6:], second[1, :, :, 5] = 0, 0, 0
        return Precoders(first, second)

    uneven.batched = True
    batch = s.draw_batch(3)
    results = solve_batch(s, batch, method=uneven)
    assert results.awake_antennas.tolist() == [6, 5, 6]
    for sample, result in enumerate(results):
        given = result.precoders
        assert result.user_rates == pytest.approx(numpy_rates(s, batch[sample], given))
        sent_w = 0.2 * np.sum(abs(given.direct) ** 2) + 0.8 * np.sum(abs(given.second) ** 2)
        assert results.sent_w[sample] == pytest.approx(sent_w)
        relayopt.verify(s, batch[sample], result)


def test_misuse_is_named():
    s = textbook()
    batch = s.draw_batch(2000)
    for call, message in {
        lambda: solve_batch(s.replace(max_memory_mb=2), batch, method="rzf"): "at most .* samples",
        lambda: solve_batch(s, batch[0], method="rzf"): "call solve",
        lambda: solve_batch(s, batch.bs_ue, method="rzf"): "must be a ChannelBatch",
        lambda: solve_batch(s.replace(users=5), batch, method="rzf"): "users = 4",
        lambda: solve_batch(s, batch, method="dpc"): "relayopt.capacity",
        lambda: solve_batch(s, batch, method="wmmse(start=best)"): "unknown start",
        lambda: solve_batch(s, batch, method="rzf(robust=yes)"): "True or False",
        lambda: solve_batch(s, batch, method="rzf", threads=0): "threads",
        lambda: solve_batch(s, batch[:2], method="rzf")[2]: "none at 2",
    }.items():
        with pytest.raises(RelayoptError, match=message):
            call()


def test_zf_says_when_it_cannot_null_and_then_takes_the_pseudo_inverse():
    s = textbook(users=5, bs_antennas=3)
    batch = s.draw_batch(5)
    with pytest.warns(RelayoptWarning, match="cannot null 5 user antennas with 3"):
        results = solve_batch(s, batch, method="zf")
    H = batch.bs_ue[:, 0, :, 0]
    assert results.se == pytest.approx(
        peers.batch_rate(H, peers.equal_power(np.linalg.pinv(H), 10))
    )


@pytest.mark.parametrize(
    ("ninths", "capacity", "linear"),
    [(1, 12.5851, 9.8683), (2, 14.2639, 13.2256), (3, 15.0057, 14.7090), (4, 15.2765, 15.2504)],
)
def test_the_published_rates_of_two_users_at_an_angle(ninths, capacity, linear):
    """From snowztail/rate-splitting-multiple-access-for-downlink-communication-systems."""
    s = textbook(20, users=2, bs_antennas=4)
    rows = np.exp(1j * np.pi / 9 * np.outer([0, ninths], np.arange(4)))
    channels = Channels(rows[None, :, None])
    assert relayopt.capacity(s, channels).bound == pytest.approx(capacity, abs=2e-4)
    for method in ("wmmse", "joint"):
        assert solve(s, channels, method=method).se == pytest.approx(linear, abs=1e-3)


@pytest.mark.parametrize(("users", "published"), [(8, 19.4), (10, 19.8), (20, 21.0), (40, 22.0)])
def test_the_published_rates_of_bd_with_user_selection(users, published):
    """Read off the plot of tranlenam/Iterative-precoder-design-user-selection-BD."""
    s = textbook(10, users, bs_antennas=8, user_antennas=2)
    se = solve_batch(s, s.draw_batch(200, seed=1), method="bd").se
    assert se.mean() == pytest.approx(published, 0.02)


@pytest.mark.parametrize("method", ["wmmse", "exact+sem"])
def test_results_survive_pickling_and_one_does_not_carry_its_batch(method):
    s = textbook(neighbour_cells=6)
    results = solve_batch(s, s.draw_batch(20 if "+" in method else 500), method=method)
    pickled = pickle.dumps(results[3])
    assert len(pickled) < 20_000
    for copy in (pickle.loads(pickled), pickle.loads(pickle.dumps(results))[3]):
        assert copy.summary() == results[3].summary()
        assert sum(stream.rate for stream in copy.streams) == pytest.approx(results.se[3])
        np.testing.assert_array_equal(copy.precoders.combiners, results.precoders.combiners[3])


@pytest.mark.parametrize("method", ["wmmse", "bd", "exact+esem", "joint", "batched plugin"])
def test_a_batch_chooses_splits_and_antennas_as_solve_does(method):
    s = RELAYS.replace(
        blocks=1, forwarding="pooled", phase_split="best", bs_antenna_sleep_power_w=0
    )
    if method == "batched plugin":

        def method(cells):
            return Precoders(cells.regularised(), 0.1 * cells.matched())

        method.batched, method.objective = True, "ese"
        s = s.replace(users=1, user_antennas=1)  # an antenna can then cost more than it earns
    batch = s.draw_batch(2, seed=2)
    results = solve_batch(s, batch, method=method, threads=2)
    for sample, channels in enumerate(batch):
        alone = solve(s, channels, method=method)
        assert_same_result(results, sample, alone)
        chosen = s.replace(phase_split=alone.phase_split)
        oracles.assert_true_to_the_channels(chosen, channels, results[sample])
    if callable(method):
        assert (results.phase_split == 0.9).all() and results.awake_antennas.min() < 3
        method.objective = "se"
        all_awake = solve_batch(s, batch, method=method)
        assert (all_awake.awake_antennas == 3).all()
        assert (results.ese > all_awake.ese).tolist() == (results.awake_antennas < 3).tolist()
    elif method in ("wmmse", "bd"):
        paired = solve_batch(RELAYS.replace(blocks=1), batch, method=method)
        assert results.se.tolist() == paired.se.tolist() and (results.phase_split == 0.5).all()


def test_relays_that_pool_survive_the_round_trip_through_a_batched_plugin():
    s = RELAYS.replace(forwarding="pooled", phase_split=0.3, max_stream_se=4, neighbour_cells=6)
    batch = s.draw_batch(4, seed=2)
    results = solve_batch(s, batch, method="exact+sem")

    def again(cells):
        return results.precoders

    again.batched = True
    found = solve_batch(s, batch, method=again)
    assert found.user_rates == pytest.approx(results.user_rates, 1e-6, 1e-9)
    assert found.relay_received == pytest.approx(results.relay_received, 1e-6, 1e-9)
    assert results.precoders.from_relays.shape[:4] == (4, 2, 1, 3) and found.relay_delivered.any()


@pytest.mark.parametrize("method", ["bd", "successive"])
def test_the_nulling_methods_send_no_power_past_the_cap(method):
    s = textbook(40, users=2, user_antennas=2, blocks=2, max_stream_se=3)
    results = solve_batch(s, s.draw_batch(10), method=method)
    assert results.se == pytest.approx(2 * 4 * 3) and results.budget_use.max() < 0.1
