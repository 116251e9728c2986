"""Fading, placement and line of sight against closed forms, and neighbours against raw SINRs."""

import numpy as np
import pytest
import reference
from helpers import ROOT, assert_same_bits

import relayopt
from relayopt import Channels, RelayoptError, Scenario, Study
from relayopt.builtin.delay_profiles import LTE, TDL
from relayopt.testing import check_plugin

LOSSLESS = "log-distance(exponent=0, reference_loss_db=0)"
MANY = Scenario(users=4000, relays=1, path_loss=LOSSLESS, blocks=8)
SMALL = Scenario(blocks=2, users=3, relays=1, radius_km=0.4, neighbour_cells=6)


@pytest.mark.parametrize("name", [*LTE, *TDL])
def test_a_profile_has_unit_power_its_spread_and_its_correlation_across_blocks(name):
    delays, powers_db, direct_db = (LTE | TDL)[name]
    delays = np.array([0, *delays]) * (100 if name in TDL else 1)
    powers = 10 ** (np.array([direct_db or -np.inf, *powers_db]) / 10)
    powers /= powers.sum()
    spread = np.sqrt(powers @ delays**2 - (powers @ delays) ** 2)
    wanted = {"lte-epa": 43.1, "lte-eva": 356.7, "lte-etu": 990.9}.get(name, 100)
    assert spread == pytest.approx(wanted, 0.007)
    h = MANY.replace(fading=name, block_bandwidth_hz=720e3).draw(1).bs_ue
    closed = np.exp(-2j * np.pi * np.outer(np.arange(8) * 720e3, delays * 1e-9)) @ powers
    assert np.mean(h * h[0].conj(), axis=(1, 2, 3)) == pytest.approx(closed, abs=0.025)


@pytest.mark.parametrize(
    ("given", "a", "b"),
    [("high", 0.9, 0.9), ("'Medium A'", 0.3, 0.3874), ([0.5, 0], 0.5, 0), (1, 1, 1)],
)
@pytest.mark.parametrize("model", ["rayleigh", "lte-etu"])
def test_antenna_correlation_is_the_kronecker_product(model, given, a, b):
    h = MANY.replace(fading=f"{model}(correlation={given})").draw(2).bs_ue.reshape(-1, 8)
    steps = np.abs(np.arange(4) - np.arange(4)[:, None])
    wanted = np.kron([[1, b], [b, 1]], np.array([1, a ** (1 / 9), a ** (4 / 9), a])[steps])
    assert h.T @ h.conj() / len(h) == pytest.approx(wanted, abs=0.04)


def test_rician_moments_and_a_direct_ray_that_follows_the_geometry():
    channels = MANY.replace(fading="rician(k_db={'relay_ue': 6})").draw(3)
    k, power = 10**0.6, np.abs(channels.relay_ue) ** 2
    assert power.mean() == pytest.approx(1, 0.01)
    assert np.mean(power**2) == pytest.approx((2 + 4 * k + k * k) / (1 + k) ** 2, 0.01)
    assert np.array_equal(channels.bs_ue, MANY.draw(3).bs_ue)
    clear = MANY.replace(fading="rician(k_db=inf)").draw(3)
    h, angles = clear.bs_ue[0, :, 0], np.angle(clear.user_positions_m)
    assert h[:, 1] / h[:, 0] == pytest.approx(np.exp(1j * np.pi * np.sin(angles)))


@pytest.mark.parametrize(
    ("setting", "km", "chance"),
    [("urban", 0.1, 0.3477), ("suburban", 0.3, 0.2346), ("rural", 1, 0.3716)],
)
def test_the_share_of_links_in_sight(setting, km, chance):
    s = MANY.replace(radius_km=km, placement="edge(width=0)", fading="rician(k_db=inf)")
    losses = -20 * np.log10(np.abs(s.replace(path_loss=f"3gpp-36.814(los={setting})").draw().bs_ue))
    in_sight = np.isclose(losses, 103.4 + 24.2 * np.log10(km))
    assert np.all(in_sight | np.isclose(losses, 131.1 + 42.8 * np.log10(km)))
    assert in_sight.mean() == pytest.approx(chance, abs=0.025)


def test_placements():
    def users(spec):
        return MANY.replace(placement=spec).draw().user_positions_m

    assert 1400 <= np.abs(users("edge(width=0.2)")).min() < 1405
    near = np.abs(users("hotspot(centre=[0, 900], radius_m=50, share=0.3)") - 900j) <= 50
    assert near.mean() == pytest.approx(0.3, abs=0.025)
    s = SMALL.replace(placement="fixed(users=[[50, 0], [0, 99], [-70, 1]], relays=[[30, 40]])")
    assert s.draw().user_positions_m[1] == 99j and s.draw().relay_positions_m[0] == 30 + 40j
    assert abs(SMALL.replace(placement="edge(relays=random)").draw().relay_positions_m[0]) > 360


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"placement": "fixed(users=[[50, 0]])"}, "1 positions, but the scenario has 3"),
        ({"placement": "fixed(users=[[50, 0], [1, 1], [60, 0]])"}, "user 1 is 1.41421 m from"),
        ({"placement": "fixed(relays=[[0, 500]])"}, "relay 0 is 500 m"),
        ({"placement": "fixed(relays=[1, 2])"}, r"rows of \[x, y\]"),
        ({"placement": "hotspot(centre=[5000, 0])"}, "outside the cell"),
        ({"fading": "rayleigh(correlation=1.1)"}, "correlation = 1.1: must be at most 1"),
        ({"fading": "tdl-a(correlation=hi)"}, "did you mean 'high'"),
        ({"fading": "tdl-c(delay_spread_ns=-1)"}, "at least 0"),
        ({"neighbour_cells": 7}, "0, 6 or 18"),
        ({"path_loss": "3gpp-36.814(los=town)"}, "urban"),
    ],
)
def test_the_impossible_is_refused(fields, message):
    with pytest.raises(RelayoptError, match=message):
        SMALL.replace(**fields).draw()


@pytest.mark.parametrize("name", ["rician", "tdl-d(correlation=high)", "edge", "hotspot", "fixed"])
def test_the_built_in_models_conform(name):
    check_plugin(name)


def test_conformance_finds_fading_of_the_wrong_power():
    relayopt.register(fading_models={"loud": lambda link: 2**0.5 * link.rayleigh()})
    with pytest.raises(AssertionError, match="mean power must be 1"):
        check_plugin("loud")


@pytest.mark.parametrize("method", ["exact+esem", "ocga+max-min", "wmmse", "joint"])
@pytest.mark.parametrize("error", [0, 0.01])
def test_sinrs_with_neighbours_are_those_of_the_raw_channels(method, error):
    s = SMALL.replace(neighbour_power_dbm=35, csi_error=error, fading="lte-eva(correlation=high)")
    channels = s.draw(1)
    result = relayopt.solve(s, channels, method=method)
    reference.assert_physical(s, channels, result)
    relayopt.verify(s, channels, result)
    lone = s.replace(neighbour_cells=0)
    assert (
        result.se
        < relayopt.capacity(s, channels).bound
        < relayopt.capacity(lone, lone.draw(1)).bound
    )
    silent = relayopt.solve(s.replace(neighbour_power_dbm="0 W"), channels, method=method)
    assert silent.se == relayopt.solve(lone, lone.draw(1), method=method).se


def test_neighbours_stand_on_the_grid():
    s = Scenario(
        users=1, neighbour_cells=18, placement="fixed(users=[[0.001, 0]])", min_distance_m=1e-4
    )
    s = s.replace(
        fading="rician(k_db=inf)",
        path_loss="log-distance(exponent=2, reference_m=1e-4, reference_loss_db=80)",
    )
    distances = 1e-8 / np.abs(s.draw().neighbour_ue[0, 0, 0, ::4])
    assert distances / 1750 == pytest.approx(np.repeat([3**0.5, 3, 12**0.5], 6), 1e-5)


@pytest.mark.parametrize("name", ["c.npz", "c.mat"])
@pytest.mark.parametrize("relays", [0, 1])
def test_saved_channels_keep_the_interference(name, relays):
    s = SMALL.replace(relays=relays)
    relayopt.save_channels(name, [s.draw(0, sample) for sample in range(3)])
    loaded = relayopt.sweep(Study(channels=name), jobs=1)
    assert loaded.se.equals(relayopt.sweep(Study(samples=3, scenario=s), jobs=1).se)
    relayopt.save_channels(name, s.draw())
    assert np.array_equal(
        relayopt.load_channels(name, subcarriers=[1]).neighbour_ue[0], s.draw().neighbour_ue[1]
    )
    with pytest.raises(RelayoptError, match="picks of samples and blocks alone"):
        relayopt.load_channels(name, pick={"user": 0})
    with pytest.raises(RelayoptError, match="no neighbours"):
        relayopt.solve(s, Channels(s.draw().bs_ue, s.draw().bs_relay, s.draw().relay_ue))


def test_groups_are_made_again_when_a_budget_changes_the_interference():
    louder, channels = SMALL.replace(bs_power_dbm=10), SMALL.draw()
    groups = relayopt.group(SMALL, channels)
    assert relayopt.allocate(louder, groups).se == relayopt.solve(louder, channels).se


@pytest.mark.parametrize("cells", [0, 6])
def test_each_point_of_a_sweep_is_what_solve_gives(cells):
    relayopt.register(fading_models={"backwards": lambda link: link.rayleigh()[::-1]})
    axes = {"blocks": [3, 1], "fading": ["tdl-d", "backwards"], "bs_power_dbm": [20, 40]}
    axes["block_bandwidth_hz"] = [180e3, 360e3]
    s = SMALL.replace(neighbour_cells=cells)
    results = relayopt.sweep(Study(samples=1, scenario=s, sweep=axes), jobs=1)
    for place, se in results.se[0, ..., 0].to_series().items():
        point = s.replace(**dict(zip(axes, place, strict=True)))
        assert se == relayopt.solve(point, point.draw()).se


@pytest.mark.parametrize("name", ["urban", "rural"])
def test_the_example_cells_run(name, cli):
    assert "optimal" in cli("run", ROOT / "examples" / f"{name}.toml", "--method", "exact+esem")


def test_the_default_fading_is_the_plugins():
    plain, spelled = (
        Study(samples=2, scenario={"fading": f}) for f in ("rayleigh", "rayleigh(correlation=0)")
    )
    assert_same_bits(relayopt.sweep(plain, jobs=1), relayopt.sweep(spelled, jobs=1))


@pytest.mark.parametrize("name", ["tdl-a", "tdl-d", "tdl-e"])
@pytest.mark.parametrize("k_db", ["-inf", 0, 20])
def test_another_k_factor_keeps_the_delay_spread(name, k_db):
    """A small step f in frequency changes the response by (2 pi f spread)^2 in power."""
    fading = f"{name}(delay_spread_ns=300, k_db={k_db})"
    s = MANY.replace(blocks=2, relays=0, block_bandwidth_hz=1e3, fading=fading)
    first, second = s.draw(1).bs_ue.reshape(2, -1)
    alike = abs(np.vdot(first, second)) / np.linalg.norm(first) / np.linalg.norm(second)
    assert np.sqrt(1 - alike**2) / (2 * np.pi * 1e3) == pytest.approx(300e-9, rel=0.03)


def test_large_arrays_get_a_warning_or_the_exponential_model():
    s = MANY.replace(bs_antennas=16, user_antennas=1, relays=0)
    with pytest.warns(relayopt.RelayoptWarning, match="correlation_model='exponential'"):
        s.replace(fading="tdl-a(correlation=0.7)").draw()
    s.replace(fading="rayleigh(correlation=[0, 0.7])").draw()
    h = s.replace(fading="rayleigh(correlation=0.7, correlation_model=exponential)").draw().bs_ue
    h, steps = h.reshape(-1, 16), np.abs(np.arange(16) - np.arange(16)[:, None])
    assert h.T @ h.conj() / len(h) == pytest.approx(0.7**steps, abs=0.03)


def test_walls_weaken_the_links_to_users():
    plain, walled = SMALL.draw(), SMALL.replace(path_loss="3gpp-36.814(penetration_db=20)").draw()
    for link in ("bs_ue", "relay_ue", "neighbour_ue", "bs_relay", "neighbour_relay"):
        factor = 0.1 if link.endswith("ue") else 1
        np.testing.assert_allclose(getattr(walled, link), factor * getattr(plain, link))


@pytest.mark.parametrize("name", ["urban", "rural"])
def test_in_the_examples_each_user_hears_its_own_bs_best(name):
    s = relayopt.load_scenario(ROOT / "examples" / f"{name}.toml")
    s = s.replace(blocks=1, fading="rician(k_db=inf)")

    def strays(batch):
        return abs(batch.neighbour_ue[:, 0, :, 0]).max(axis=2) > abs(batch.bs_ue[:, 0, :, 0, 0])

    kept, everyone = s.draw_batch(300), s.replace(association="any").draw_batch(300)
    belong = ~strays(everyone)
    assert not strays(kept).any() and 0.3 < belong.mean() < 0.7
    np.testing.assert_array_equal(kept.bs_ue[:, 0][belong], everyone.bs_ue[:, 0][belong])
    np.testing.assert_array_equal(kept.bs_relay, everyone.bs_relay)
    np.testing.assert_array_equal(kept.bs_ue, s.replace(neighbour_cells=0).draw_batch(300).bs_ue)
    # Those who were dropped again are like those who fitted at once.
    distances = abs(kept.user_positions_m)
    assert distances[~belong].mean() == pytest.approx(distances[belong].mean(), rel=0.05)
    assert s.fixed_power_w == pytest.approx((4 * 130 + 8 * 56) * 6 / 50)


def test_users_who_are_dropped_again_keep_their_distances_to_the_relays():
    s = MANY.replace(users=200, path_loss="free-space", fading="rician(k_db=inf)")
    channels = s.replace(association="strongest", placement="edge(relays=random)").draw()
    for gains, site in (
        (channels.bs_ue[0], 0),
        (channels.relay_ue[0, 0], channels.relay_positions_m),
    ):
        distances = np.maximum(abs(channels.user_positions_m - site), 10)
        assert abs(gains[:, 0, 0]) == pytest.approx(0.149896229 / (4 * np.pi * distances))
    with pytest.raises(RelayoptError, match="user 0 heard a neighbour better"):
        Scenario(users=1, association="strongest", placement="fixed(users=[[0, 1700]])").draw()
