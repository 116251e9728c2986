"""The cell, the fading, path loss, receive beamforming and the channel estimate."""

import numpy as np
import pytest
import scipy.stats

import relayopt
from relayopt import Scenario
from relayopt.builtin.path_loss import free_space, log_distance, tr_36814
from relayopt.cell.sample import estimate
from relayopt.plugin import Link


def test_users_are_uniform_by_area_and_relays_lie_on_a_ring():
    channels = Scenario(users=4000, blocks=1, relays=4, radius_km=0.1).draw(1)
    users = channels.user_positions_m
    area = (np.abs(users) ** 2 - 35**2) / (100**2 - 35**2)
    for share in (area, np.angle(users) / (2 * np.pi) + 0.5):
        assert scipy.stats.kstest(share, "uniform").pvalue > 0.01
    assert channels.relay_positions_m == pytest.approx([50, 50j, -50, -50j])


def test_entries_are_rayleigh_with_the_default_path_loss():
    channels = Scenario(blocks=300).draw(2)
    users, relays = channels.user_positions_m / 1000, channels.relay_positions_m / 1000
    for array, loss_db in (
        (channels.bs_ue, 131.1 + 42.8 * np.log10(abs(users))),
        (channels.bs_relay, 100.7 + 23.5 * np.log10(abs(relays))),
        (channels.relay_ue, 145.4 + 37.5 * np.log10(abs(users - relays[:, None]))),
    ):
        unit = (array * 10 ** (loss_db / 20)[..., None, None]).ravel()
        assert scipy.stats.kstest(abs(unit) ** 2, "expon").pvalue > 0.001
        assert abs(np.mean(unit**2)) + abs(np.mean(unit[1:] * unit[:-1].conj())) < 0.05


def test_a_larger_cell_contains_the_smaller_and_slots_share_positions():
    small, large = Scenario().draw(1, 5), Scenario(blocks=8, users=12, bs_antennas=6).draw(1, 5)
    assert np.array_equal(large.bs_ue[:6, :10, :, :4], small.bs_ue)
    later = Scenario().draw(1, 5, slot=1)
    assert np.array_equal(later.user_positions_m, small.user_positions_m)
    for other in (later, Scenario().draw(1, 6), Scenario().draw(2, 5)):
        assert not np.isin(other.bs_ue, small.bs_ue).any()


@pytest.mark.parametrize(
    ("model", "kind", "options", "expected"),
    [
        (tr_36814, "bs_ue", {"los": True}, 103.4 - 24.2),
        (tr_36814, "bs_relay", {"los": {"bs_relay": False}}, 125.2 - 36.3),
        (tr_36814, "relay_ue", {"los": {"relay_ue": True}}, 103.8 - 20.9),
        (tr_36814, "bs_ue", {"los": {"relay_ue": True}, "antenna_gain_db": 14}, 131.1 - 42.8 - 14),
        (free_space, "bs_ue", {"carrier_ghz": 2.4}, 80.05),
        (log_distance, "bs_ue", {"exponent": 3, "reference_loss_db": 40}, 100),
        (log_distance, "bs_ue", {"exponent": 2, "carrier_ghz": 2.4, "reference_m": 7}, 80.05),
    ],
)
def test_path_loss_at_100_m(model, kind, options, expected):
    assert model(Link(kind, np.array([[100.0]])), **options) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("option", "spread"), [(4, 4), ("usual", 8)])
def test_shadowing_is_log_normal(option, spread):
    plain = Scenario(users=3000, blocks=1, relays=0)
    shadowed = plain.replace(path_loss={"name": "3gpp-36.814", "shadowing_db": option})
    ratio = plain.draw().bs_ue[0, :, 0, 0] / shadowed.draw().bs_ue[0, :, 0, 0]
    assert scipy.stats.kstest(20 * np.log10(abs(ratio)) / spread, "norm").pvalue > 0.01


def test_a_model_outside_its_range_warns_once():
    with pytest.warns(relayopt.RelayoptWarning, match="3gpp-36.814") as caught:
        for seed in range(3):
            Scenario(radius_km=50).draw(seed)
    assert len(caught) == 1


@pytest.mark.parametrize("active", [(0, 1), (1, 2), (0, 1, 2)])
@pytest.mark.parametrize("antennas", [2, 3])
def test_receive_matrices_diagonalise_what_can_be(active, antennas):
    """Links that share one mixing matrix have an exact joint diagonaliser."""
    rng, seen = np.random.default_rng(1), []

    def normal(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    mixing = normal(antennas, antennas)
    links = [
        scale * mixing * rng.uniform(0.3, 3, antennas) @ np.linalg.qr(normal(4, antennas))[0].T
        for scale in (1e-6, 1e-8, 1e-4)
    ]
    channels = relayopt.Channels([links[:1]], 1e-5 * normal(1, 2, 4, 4), [[links[1:2], links[2:]]])
    relayopt.group(
        Scenario(**channels.sizes),
        channels,
        lambda smcs: seen.extend(smcs[0].rows(active, t) for t in active) or [],
    )
    assert len(seen) == len(active)
    for rows in seen:
        unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        assert unit @ unit.conj().T == pytest.approx(np.eye(antennas), abs=1e-7)


def test_the_estimate_has_the_stated_error_and_is_orthogonal_to_it():
    channels = Scenario(blocks=2000, users=1, relays=0).draw(1)
    known = estimate(channels, 0.2, None).bs_ue
    error, power = channels.bs_ue - known, np.mean(abs(channels.bs_ue) ** 2)
    assert np.mean(abs(error) ** 2) / power == pytest.approx(0.2, rel=0.03)
    assert abs(np.mean(error * known.conj())) / power < 0.01
