"""One scoring path for caps, pooling and muting; what a result holds; and what a bound proves."""

from dataclasses import replace

import numpy as np
import oracles
import pytest

import relayopt
from relayopt import PluginError, RelayoptError, RelayoptWarning, Scenario
from relayopt.plugin import Precoders, Relayed, Score
from relayopt.registry.lookup import bind
from relayopt.schedule.proofs import Proof, certify
from relayopt.schedule.result import measure

CELL = Scenario(blocks=2, users=3, relays=2, bs_antennas=3, relay_antennas=2, radius_km=0.6)
POOLED = CELL.replace(forwarding="pooled", phase_split=0.3)


def noise(rng, *shape):
    values = rng.standard_normal((*shape, 2)).view(complex)[..., 0]
    return values / np.sqrt(values.size) * (rng.random((*shape[:-2], 1, shape[-1])) < 0.6)


def solved(s, channels, given):
    return relayopt.solve(s, channels, method=lambda cell: given)


@pytest.mark.parametrize("seed", range(16))
def test_any_pooled_precoders_are_scored_as_the_raw_channels_give(seed):
    rng = np.random.default_rng(seed)
    options = {
        "max_stream_se": 0.4,
        "neighbour_cells": 6,
        "csi_error": 0.05,
        "relay_sleep_power_w": 2,
        "bs_antenna_sleep_power_w": 5,
    }
    s = POOLED.replace(**{name: value for name, value in options.items() if rng.random() < 0.5})
    direct, second, to_relays = (
        noise(rng, 2, 3, 3, 2),
        noise(rng, 2, 3, 3, 1),
        noise(rng, 2, 2, 3, 2),
    )
    from_relays = noise(rng, 2, 2, 3, 2, 2)
    for array in (direct, second, to_relays):
        array[:, :, 1] = 0
    to_relays[:, 1] *= seed % 2
    from_relays[:, 1] *= seed % 4 > 0
    channels = s.draw(seed)
    given = Precoders(direct, second, to_relays=to_relays, from_relays=from_relays)
    result = solved(s, channels, given)
    oracles.assert_true_to_the_channels(s, channels, result)
    assert all(len(stream.hops) == 1 for stream in result.streams)
    assert result.awake_antennas == (3 if s.bs_antenna_sleep_power_w is None else 2)
    assert seed % 2 or result.relay_delivered[1] == 0
    again = solved(s, channels, result.precoders)
    assert again.user_rates == pytest.approx(result.user_rates, 1e-9)


@pytest.mark.parametrize("method", ["ocga+sem", "rg+epa", "rzf", "bd", "joint"])
@pytest.mark.parametrize(
    "fields", [{}, {"neighbour_cells": 6}, {"neighbour_cells": 6, "csi_error": 0.1}]
)
def test_a_method_that_returns_a_results_precoders_gets_its_rates(method, fields):
    s = CELL.replace(placement="edge", relay_distance_ratio=0.8, **fields)
    channels = s.draw(1)
    result = relayopt.solve(s, channels, method=method)
    oracles.assert_true_to_the_channels(s, channels, result)
    again = solved(s, channels, result.precoders)
    assert again.user_rates == pytest.approx(result.user_rates, 1e-8)
    assert again.power_w == pytest.approx(result.power_w)


def test_a_paired_schedule_is_a_pooled_one_but_not_the_reverse():
    channels = CELL.draw(1)
    streams = [Relayed(0, 0, 0, [1, 0, 0], [1e-4, 0]), Relayed(1, 1, 0, [1e-5, 0, 0], [1, 0])]
    paired = solved(CELL, channels, Precoders(relayed=streams))
    pooled = solved(CELL.replace(forwarding="pooled"), channels, Precoders(relayed=streams))
    assert pooled.se > 2 * paired.se and [x.user for x in pooled.streams] == [None, 0, None, 1]
    with pytest.raises(PluginError, match="to_relays needs forwarding = 'pooled'"):
        solved(CELL, channels, pooled.precoders)


def test_silence_mutes_every_antenna():
    s = CELL.replace(relays=0, bs_antenna_sleep_power_w=1)
    result = solved(s, s.draw(), Precoders())
    assert (result.awake_antennas, result.power_w, result.ese) == (0, 3, 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sent_w": 1.0}, "power sent"),
        ({"mbit_per_joule": 1.0}, "Mbit/J"),
        ({"awake_antennas": 1}, "awake antennas"),
        ({"phase_split": 0.4}, "phase_split"),
        ({"bound": 1.0}, "beats its own bound"),
    ],
)
def test_verify_catches_a_wrong_field(change, message):
    result = relayopt.solve(CELL, CELL.draw(), "ocga", "sem")
    with pytest.raises(RelayoptError, match=message):
        relayopt.verify(CELL, CELL.draw(), replace(result, **change))


def test_verify_applies_the_cap():
    result = relayopt.solve(CELL, CELL.draw(), "ocga", "sem")
    with pytest.raises(RelayoptError, match="reports the SE"):
        relayopt.verify(CELL.replace(max_stream_se=2), CELL.draw(), result)


def certified(objective, bound, s=CELL, demand_bound=None):
    """A schedule of 6 bit/s/Hz that sends 1 W, and dissipates 2 W more than the fixed power."""
    power_w = s.fixed_power_w + 2
    score = Score(6, 6 / power_w, 6, power_w, np.array([1.0, 2, 3]), np.array([0.1, 0.1, 0, 0]))
    return certify(s, score, Proof(objective, 1e-6, bound, bound, demand_bound))


@pytest.mark.parametrize(
    ("objective", "value", "step"),
    [("se", 6, 6), ("max-min", 1, 1), ("power", 1, -1), ("dissipated", CELL.fixed_power_w + 2, -2)],
)
def test_a_beaten_bound_is_an_error_unless_by_rounding(objective, value, step):
    rounded = certified(objective, value - 1e-9 * step)
    assert (rounded.status, rounded.gap, rounded.bound) == ("optimal", 0, value)
    loose = certified(objective, value + 1e-3 * step)
    assert loose.status == "bounded" and loose.gap == pytest.approx(1e-3, 2e-3)
    with pytest.raises(RelayoptError, match="is false"):
        certified(objective, value - 1e-4 * step)


def test_demands_come_before_the_objective():
    s = CELL.replace(min_rates=2)
    assert certified("se", 1, s).status == "infeasible"
    assert certified("se", 9, s, demand_bound=0.8).demand_bound == 0.8
    with pytest.raises(RelayoptError, match="share of the demands"):
        certified("se", 9, s, demand_bound=0.4)


@pytest.mark.parametrize("method", ["ocga+sem", "wmmse", "joint"])
def test_a_metric_cannot_change_the_result(method):
    def vandal(result):
        result.user_rates[:] = result.budget_use[:] = result.precoders.direct[:] = 7
        result.streams[0].hops[0].precoder[:] = result.streams[0].hops[0].combiner[:] = 7
        return result.user_rates.sum()

    channels = CELL.draw(1)
    result, same = (relayopt.solve(CELL, channels, method=method) for _ in range(2))
    assert measure(bind("metric", vandal), result) == 21
    assert result.summary() == same.summary()
    assert np.array_equal(result.precoders.direct, same.precoders.direct)
    relayopt.verify(CELL, channels, result)


def test_real_and_imaginary_parts_are_not_silently_two_streams():
    with pytest.warns(RelayoptWarning, match="real, imaginary"):
        solved(CELL, CELL.draw(), Precoders(np.full((2, 3, 3, 2), 0.1)))
    with pytest.raises(PluginError, match="real, imaginary"):
        solved(CELL, CELL.draw(), Precoders(np.full((2, 3, 3, 1, 2), 0.1)))


@pytest.mark.parametrize("loud", [0, 1e4])
def test_a_crowd_of_streams_is_scored_as_a_few_are(loud):
    """Past some hundred hops in a block, interference comes from a summary of all beams."""
    s = POOLED.replace(blocks=1, users=150, relays=1)
    rng, channels = np.random.default_rng(1), s.draw(1)
    direct, from_relays = noise(rng, 1, 150, 3, 3), noise(rng, 1, 1, 150, 2, 2)
    direct[0, 0, :, 0] += loud
    direct /= np.linalg.norm(direct)
    given = Precoders(direct, to_relays=np.ones((1, 1, 3)), from_relays=from_relays / (1 + loud))
    oracles.assert_true_to_the_channels(s, channels, solved(s, channels, given))
