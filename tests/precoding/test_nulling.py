"""Block diagonalisation and successive allocation, against NumPy."""

import itertools

import numpy as np
import oracles
import pytest
import scipy.linalg
import scipy.optimize

import relayopt
from relayopt import Channels, Scenario


def cell(users, rx, tx, **fields):
    sizes = {"users": users, "user_antennas": rx, "bs_antennas": tx, "relays": 0}
    return Scenario(**{"blocks": 1, "snr_db": 30} | sizes | fields)


def water_filled(gains, cap=np.inf):
    """The SE and the power of parallel channels under a budget of 1."""

    def powers(level):
        return np.clip(level - 1 / gains, 0, (2.0**cap - 1) / gains)

    level = 2 + 1 / gains.min()
    if powers(level).sum() > 1:
        level = scipy.optimize.brentq(lambda x: powers(x).sum() - 1, 0, level, xtol=1e-15)
    return np.log2(1 + gains * powers(level)).sum(), powers(level).sum()


def textbook_gains(s, channels, chosen):
    block, gains = channels.bs_ue[0] * np.sqrt(s.budgets_w[0] / s.noise_w), []
    for user in chosen:
        others = block[[k for k in chosen if k != user]].reshape(-1, s.bs_antennas)
        null = scipy.linalg.null_space(others) if len(others) else np.eye(s.bs_antennas)
        gains += list(np.linalg.svd(block[user] @ null)[1] ** 2) if null.size else []
    return np.array([gain for gain in gains if gain > 1e-12])


@pytest.mark.parametrize(
    "sizes", [(2, 4, 7), (2, 2, 3), (3, 2, 5), (3, 3, 8), (5, 3, 7), (2, 4, 5)]
)
@pytest.mark.parametrize("seed", range(3))
def test_bd_uses_a_null_space_smaller_than_the_array(sizes, seed):
    s = cell(*sizes, snr_db=15 * (seed + 1))
    channels = s.draw(seed)
    result = relayopt.solve(s, channels, method="bd")
    oracles.assert_true_to_the_channels(s, channels, result)
    chosen = np.flatnonzero(result.user_rates).tolist()
    assert result.se == pytest.approx(water_filled(textbook_gains(s, channels, chosen))[0], 1e-8)
    everyone = textbook_gains(s, channels, range(s.users))
    assert not everyone.size or result.se >= water_filled(everyone)[0] * (1 - 1e-9)
    for one, other in itertools.permutations(chosen, 2):
        heard = channels.bs_ue[0, one] @ result.precoders.direct[0, other]
        assert np.abs(heard).max() < 1e-9


def test_bd_serves_users_that_share_a_row():
    s = cell(2, 3, 8)
    rows = s.draw(1).bs_ue.copy()
    rows[0, 1, 0] = rows[0, 0, 0]
    channels = Channels(rows)
    result = relayopt.solve(s, channels, method="bd")
    assert result.se == pytest.approx(water_filled(textbook_gains(s, channels, [0, 1]))[0], 1e-8)


@pytest.mark.parametrize("cap", [1, 6, 7.4063, 9, 30])
def test_bd_water_fills_under_a_cap(cap):
    s = cell(3, 2, 6, max_stream_se=cap)
    channels = s.draw(2)
    se, share = water_filled(textbook_gains(s, channels, range(3)), cap)
    result = relayopt.solve(s, channels, method="bd")
    assert (result.se, result.budget_use[0]) == pytest.approx((se, share), 1e-8)


@pytest.mark.parametrize("method", ["bd", "successive"])
@pytest.mark.parametrize("seed", range(3))
def test_planning_for_the_cap_beats_clipping(method, seed):
    s = Scenario(relays=0, max_stream_se=7.4063, snr_gap_db=seed)
    channels = s.draw(seed)
    blind = relayopt.solve(s.replace(max_stream_se=None), channels, method=method).precoders
    clipped = relayopt.solve(s, channels, method=lambda cell: blind)
    result = relayopt.solve(s, channels, method=method)
    raw = oracles.assert_true_to_the_channels(s, channels, result)
    assert result.se >= clipped.se * (1 - 1e-9)
    assert raw.top_bits < 7.4063 * 1.002  # MMSE combiners gain a trace over the planned ones


@pytest.mark.parametrize("method", ["bd", "successive"])
def test_of_users_at_the_cap_the_cheapest_is_served(method):
    s = cell(5, 1, 1, max_stream_se=2)
    channels = s.draw(3)
    result = relayopt.solve(s, channels, method=method)
    assert result.sent_w == pytest.approx(3 * s.noise_w / np.abs(channels.bs_ue).max() ** 2)
