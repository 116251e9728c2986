"""Method plugins as people write them: batched, in single precision, and careless with memory."""

import ctypes

import numpy as np
import pytest

from relayopt import (
    Channels,
    PluginError,
    RelayoptError,
    RelayoptWarning,
    Scenario,
    solve,
    solve_batch,
)
from relayopt.plugin import Precoders, Relayed

CELL = Scenario(blocks=2, users=3, relays=1, bs_antennas=4, relay_antennas=2, radius_km=0.5)
BATCH = CELL.draw_batch(12, seed=1)


def batched(function):
    function.batched = True
    return function


def matched(cell):
    """For one sample or a batch."""
    V = cell.channels.bs_ue.conj().swapaxes(-1, -2)
    power = np.sum(abs(V) ** 2, axis=(-4, -3, -2, -1), keepdims=True)
    return V * np.sqrt(cell.scenario.budgets_w[0] / power)


def overwrite(array):
    """As a tensor that shares the memory does, whatever the read-only flag says."""
    ctypes.memset(array.ctypes.data, 0, array.nbytes)


PLAIN = solve_batch(CELL, BATCH, method=lambda cell: Precoders(matched(cell)))


def test_a_batched_plugin_gets_one_call_and_the_bits_of_a_plain_one():
    sizes = []

    @batched
    def mine(cells):
        sizes.append(len(cells))
        history = np.where(np.arange(3) < 1 + np.arange(len(cells))[:, None] % 3, 1.0, np.nan)
        return Precoders(matched(cells), history=history, stop_reason="converged")

    results = solve_batch(CELL, BATCH, method=mine)
    assert results.se.tolist() == PLAIN.se.tolist()
    assert results.iterations.tolist() == [1, 2, 3] * 4 and results[4].stop_reason == "converged"
    assert solve(CELL, BATCH[5], method=mine).se == PLAIN.se[5] and sizes == [12, 1]


@pytest.mark.parametrize("is_batched", [False, True])
@pytest.mark.parametrize("fields", [{}, {"csi_error": 0.1}])
def test_nothing_that_a_plugin_does_changes_a_score_or_a_later_method(is_batched, fields):
    s, batch, kept = CELL.replace(**fields), CELL.draw_batch(3), []

    def vandal(cell):
        overwrite(cell.regularised())
        for array in (cell.channels.bs_ue, cell.channels.relay_ue, cell.channels.user_positions_m):
            overwrite(array)
        object.__setattr__(cell.scenario, "snr_gap_db", -30.0)
        cell.scenario = cell.scenario.replace(bs_power_dbm=90)
        kept.append(cell.rotate(cell.regularised()))
        return Precoders(kept[-1])

    vandal.batched = is_batched
    results = solve_batch(s, batch, method=vandal)
    for array in kept:
        overwrite(array)
    wanted = solve_batch(CELL.replace(**fields), CELL.draw_batch(3), method="rzf")
    assert (
        results.se.tolist() == wanted.se.tolist() == solve_batch(s, batch, method="rzf").se.tolist()
    )
    np.testing.assert_array_equal(results.precoders.direct, wanted.precoders.direct)
    assert len(results[1].streams) == len(wanted[1].streams) and batch.user_positions_m.all()


@pytest.mark.parametrize("relayed", [False, True])
def test_a_rounding_excess_is_scaled_away_and_a_real_one_is_an_error(relayed):
    def spending(share, kind=complex):
        def mine(cell):
            V = (matched(cell) * share**0.5).astype(kind)
            if not relayed:
                return Precoders(V)
            forward = np.array([share * cell.scenario.budgets_w[2], 0], kind) ** 0.5
            return Precoders(V / 2, V, relayed=[Relayed(0, 1, 0, [1, 0, 0, 0], forward)])

        return solve_batch(CELL, BATCH, method=mine)

    exact, single, over = spending(1), spending(1, np.complex64), spending(1 + 5e-6)
    assert single.budget_use.max() <= 1 + 1e-9 and over.budget_use.max() <= 1 + 1e-12
    assert single.se == pytest.approx(exact.se, 1e-5)
    assert over.se == pytest.approx(exact.se, 1e-5 if relayed else 1e-12)
    with pytest.raises(PluginError, match="no budget may be exceeded"):
        spending(1 + 1e-4)


@pytest.mark.parametrize("fault", ["nan", "budget", "combiner", "masked", "raises"])
def test_a_bad_sample_fails_alone(fault):
    marks = BATCH.bs_ue[[2, 7], 0, 0, 0, 0]

    @batched
    def mine(cells):
        V, bad = matched(cells), np.isin(cells.channels.bs_ue[:, 0, 0, 0, 0], marks)
        combiners = np.zeros((len(cells), 2, 3, 2, 2), complex)
        if fault == "raises" and bad.any():
            raise np.linalg.LinAlgError("singular")
        V[bad] *= {"nan": np.nan, "budget": 1.01}.get(fault, 1)
        combiners[bad] = np.inf if fault == "combiner" else 0
        if fault == "masked":
            V = np.ma.array(V)
            V[bad] = np.ma.masked
        return Precoders(V, combiners=combiners)

    cause = {"budget": "budget", "raises": "singular"}.get(fault, "finite")
    with pytest.warns(RelayoptWarning, match=f"2 of 12 samples failed.*Sample 2.*{cause}"):
        results = solve_batch(CELL, BATCH, method=mine)
    good = ~results.failed
    assert list(results.errors) == [2, 7] and results.status[1:3].tolist() == [
        "heuristic",
        "failed",
    ]
    assert results.se[good].tolist() == PLAIN.se[good].tolist() and results[3].se == PLAIN.se[3]
    for array in (results.se, results.power_w, results.user_rates, results.precoders.direct):
        assert np.isnan(array[~good]).all() and np.isfinite(array[good]).all()
    for failing in (lambda: results[7], lambda: solve(CELL, BATCH[7], method=mine)):
        with pytest.raises(PluginError, match=cause):
            failing()


@pytest.mark.parametrize(
    ("output", "rule"),
    [
        (lambda V: V, "expected relayopt.plugin.Precoders"),
        (lambda V: Precoders(V[0]), r"shape \(samples, blocks"),
        (lambda V: Precoders(V[:1]), r"= \(12, 2, 3, 4, any\)"),
        (lambda V: [Precoders(V[0])], "for 12 samples, not for 1"),
        (lambda V: Precoders(V, history=[1.0, 2.0]), r"history must have the shape \(samples"),
        (lambda V: Precoders(V, stop_reason="tired"), "stop"),
        (lambda V: Precoders(V, objective="fun"), "objective"),
        (lambda V: Precoders(relayed=[Relayed(0, 0, 0, [1, 0, 0, 0], [1, 0])]), "12 samples"),
    ],
)
def test_a_batched_plugin_is_checked_as_strictly(output, rule):
    with pytest.raises(PluginError, match=f"broke a rule: .*{rule}"):
        solve_batch(CELL, BATCH, method=batched(lambda cells: output(matched(cells))))


@pytest.mark.parametrize("fields", [{}, {"forwarding": "pooled", "phase_split": 0.7}])
def test_a_batched_plugin_may_use_relays(fields):
    s = CELL.replace(**fields)

    def through_relay(cell):
        first = cell.channels.bs_relay[..., 0, 0, 0, :].conj()
        second = cell.channels.relay_ue[..., 1, 0, 2, 0, :].conj()
        first, second = (x / np.linalg.norm(x, axis=-1, keepdims=True) for x in (first, second))
        return Precoders(matched(cell) / 2, relayed=[Relayed(0, 2, 0, first, second)])

    wanted = solve_batch(s, BATCH, method=through_relay)
    for mine in (lambda cells: through_relay(cells), lambda cells: [*map(through_relay, cells)]):
        found = solve_batch(s, BATCH, method=batched(mine))
        assert found.user_rates == pytest.approx(wanted.user_rates) and found.relay_delivered.all()
    again = solve_batch(s, BATCH, method=batched(lambda cells: wanted.precoders))
    assert again.user_rates == pytest.approx(wanted.user_rates)


@pytest.mark.parametrize("is_batched", [False, True])
def test_a_plugin_that_cannot_pool_is_refused(is_batched):
    def mine(cell):
        return Precoders(matched(cell))

    mine.pooled, mine.batched = False, is_batched
    assert solve_batch(CELL, BATCH, method=mine).se.all()
    with pytest.raises(RelayoptError, match="'mine' cannot work with forwarding = 'pooled'"):
        solve_batch(CELL.replace(forwarding="pooled"), BATCH, method=mine)


def test_randomness_belongs_to_the_sample():
    def noisy(cell):
        return Precoders(matched(cell) * cell.rng.random())

    listed = batched(lambda cells: [noisy(cell) for cell in cells])
    found = solve_batch(CELL, BATCH, method=listed).se
    assert found[4:].tolist() == solve_batch(CELL, BATCH[4:], method=noisy).se.tolist()
    with pytest.raises(RelayoptError, match=r"cells\[i\].rng"):
        solve_batch(CELL, BATCH[:2], method=batched(lambda cells: noisy(cells)))


@pytest.mark.parametrize("fields", [{}, {"neighbour_cells": 6}])
def test_the_errors_variance_is_that_of_the_estimate(fields):
    s, seen = CELL.replace(blocks=400, **fields), []

    def spy(cell):
        seen.append(cell)
        return Precoders()

    for error in (0, 0.2):
        solve(s.replace(csi_error=error), s.draw(3), method=spy)
    exact, estimated = seen
    assert not exact.error_variance.bs_ue.any()
    for link, variance in estimated.error_variance._asdict().items():
        errors = abs(getattr(estimated.channels, link) - getattr(exact.channels, link)) ** 2
        assert errors.mean(axis=(0, -2, -1)) == pytest.approx(variance.mean(axis=0), 0.15, 0)


@pytest.mark.parametrize("method", ["wmmse", "rzf(regularisation=2)", "exact+sem", "joint"])
@pytest.mark.parametrize("is_batched", [False, True])
def test_a_plugin_runs_built_in_methods_on_its_own_channels(method, is_batched):
    s, batch = CELL.replace(csi_error=0.3, relays=0), CELL.replace(relays=0).draw_batch(2)
    truth = iter([batch.bs_ue] if is_batched else batch.bs_ue)

    def genie(cell):
        return cell.with_channels(next(truth)).run(method)

    genie.batched = is_batched
    found = solve_batch(s, batch, method=genie)
    ideal = solve_batch(s.replace(csi_error=0), batch, method=method)
    np.testing.assert_allclose(found.precoders.direct, ideal.precoders.direct, atol=1e-9)
    assert (found.se <= ideal.se * (1 + 1e-9)).all()
    with pytest.raises(RelayoptError, match="the cell's own shapes"):
        solve(s, batch[0], method=lambda cell: cell.with_channels(Channels(np.ones((1, 1, 1, 1)))))
