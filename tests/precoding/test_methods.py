"""The built-in methods and the capacity, against NumPy, CVXPY and closed forms."""

import cvxpy as cp
import numpy as np
import peers
import pytest
import reference
import scipy.linalg
import scipy.optimize

import relayopt
from relayopt import Channels, Scenario
from relayopt.testing import check_plugin

METHODS = ["mrt", "rzf", "bd", "successive", "wmmse", "joint"]
DIRECT = Scenario(relays=0)
LOS = Scenario(
    blocks=3, users=6, bs_power_dbm=30, relay_power_dbm=30,
    path_loss="3gpp-36.814(los={'relay_ue': True})",
)  # fmt: skip


def scaled(s, channels):
    return channels.bs_ue * np.sqrt(reference.budgets_w(s)[0] / reference.noise_w(s))


def random_cell(seed, **fixed):
    rng = np.random.default_rng(seed)
    sizes = {"blocks": 3, "users": 4, "bs_antennas": 5, "relay_antennas": 3, "user_antennas": 3}
    fields = {name: int(rng.integers(1, most + 1)) for name, most in sizes.items()}
    fields |= {name: int(rng.integers(-30, 60)) for name in ("bs_power_dbm", "relay_power_dbm")}
    fields |= {"relays": seed % 3, "snr_gap_db": 3 * (seed % 5 == 0)}
    if seed % 2:
        fields["path_loss"] = LOS.path_loss
    if seed % 4 == 3:
        fields["user_weights"] = (1, *rng.choice([0, 0.5, 3], fields["users"] - 1))
    s = Scenario(**fields | fixed)
    return s, s.draw(seed)


@pytest.mark.parametrize("seed", range(60))
def test_every_method_is_physical_and_under_the_capacity(seed):
    s, channels = random_cell(seed)
    limit, found = relayopt.capacity(s, channels), {}
    for method in [*METHODS, "exact+sem", "exact+esem", "joint(objective=ese)"]:
        result = found[method] = relayopt.solve(s, channels, method=method)
        reference.assert_physical(s, channels, result)
        fixed, factors = reference.power_model(s)
        spent = reference.raw_score(s, channels, result)[1]
        assert result.power_w == pytest.approx(fixed + factors @ spent / 2)
        assert result.weighted_se <= limit.bound and result.se <= limit.se_bound
        assert "+" in method or (result.status, result.bound) == ("heuristic", None)
    for other in ("exact+sem", "successive"):
        assert found["joint"].weighted_se >= found[other].weighted_se * (1 - 1e-9)
    mine, theirs = found["joint(objective=ese)"], found["exact+esem"]
    assert mine.weighted_se / mine.power_w >= theirs.weighted_se / theirs.power_w * (1 - 1e-9)
    assert s.relays or limit.gap < 2e-6


@pytest.mark.parametrize("method", METHODS)
def test_hard_channels_give_valid_schedules(method):
    check_plugin(method, kind="method")
    s = Scenario(blocks=2, users=3, relays=1)
    drawn = s.draw(1)
    for factor in (1e-140, 1e-40, 1e-9, 1e5):
        channels = Channels(*(factor * h for h in (drawn.bs_ue, drawn.bs_relay, drawn.relay_ue)))
        quiet = s.replace(noise_dbm_per_hz=-139)
        result = relayopt.solve(quiet, channels, method=method)
        reference.assert_physical(quiet, channels, result)
        assert result.se <= relayopt.capacity(quiet, channels).bound or factor < 1e-100
        assert result.se > 0 or factor < 1e-100


@pytest.mark.parametrize(
    "fields",
    [{"bs_power_dbm": 20}, {"users": 12, "bs_antennas": 20}, {"users": 3, "bs_antennas": 32}],
)
def test_the_direct_methods_equal_numpy(fields):
    s = DIRECT.replace(blocks=2, **fields)
    channels = s.draw(3)
    h = scaled(s, channels)
    matched = peers.herm(h) / np.linalg.norm(h, axis=3)[:, :, None] / np.sqrt(h[..., 0].size)
    for method, wanted in {
        "mrt": peers.linear_rate(h, matched),
        "rzf": peers.linear_rate(h, peers.rzf(h)),
        "successive": peers.linear_rate(h, peers.successive(h)),
        "wmmse": peers.wmmse(h)[0],
    }.items():
        assert relayopt.solve(s, channels, method=method).se == pytest.approx(wanted, 1e-4), method
    achieved, bound = peers.capacity(h)
    assert achieved <= relayopt.capacity(s, channels).bound <= bound * (1 + 1e-5)
    best = max(peers.wmmse(h)[0], peers.wmmse(h, peers.successive(h))[0])
    assert relayopt.solve(s, channels, method="joint").se >= best * (1 - 1e-4)


def test_bd_is_the_textbook_one_when_all_users_fit():
    s = DIRECT.replace(blocks=2, users=3, bs_antennas=7)
    channels, gains = s.draw(1), []
    for block in scaled(s, channels):
        for user in range(3):
            null = scipy.linalg.null_space(np.delete(block, user, 0).reshape(4, 7))
            gains += list(np.linalg.svd(block[user] @ null)[1] ** 2)
    wanted = np.log2(1 + gains * peers.water(np.array(gains))).sum()
    assert relayopt.solve(s, channels, method="bd").se == pytest.approx(wanted, 1e-9)


@pytest.mark.parametrize("dbm", [-120, -20, 40, 90])
def test_one_user_has_the_water_filling_capacity(dbm):
    s = DIRECT.replace(users=1, bs_power_dbm=dbm, user_antennas=3)
    channels = s.draw(4)
    gains = np.linalg.svd(scaled(s, channels))[1].ravel() ** 2
    wanted = np.log1p(gains * peers.water(gains)).sum() if dbm > -100 else gains.max()
    assert relayopt.capacity(s, channels).bound == pytest.approx(wanted / np.log(2), 2e-6, 0)


@pytest.mark.parametrize("weights", [(1, 1, 1), (1, 4, 2), (0, 1, 1)])
def test_the_capacity_equals_cvxpy(weights):
    s = DIRECT.replace(blocks=2, users=3, bs_antennas=2, bs_power_dbm=15, user_weights=weights)
    channels, order = s.draw(2), np.argsort(weights)[::-1]
    terms, covariances = [], []
    for block in scaled(s, channels):
        total = np.eye(2)
        for user, drop in zip(order, -np.diff(np.array(weights)[order], append=0), strict=True):
            covariances.append(cp.Variable((2, 2), hermitian=True))
            total = total + block[user].conj().T @ covariances[-1] @ block[user]
            terms.append(drop * cp.log_det(total))
    rules = [q >> 0 for q in covariances] + [cp.real(sum(map(cp.trace, covariances))) <= 1]
    wanted = cp.Problem(cp.Maximize(sum(terms)), rules).solve(solver="CLARABEL") / np.log(2)
    assert relayopt.capacity(s, channels).bound == pytest.approx(wanted, 1e-5)


def test_joint_gains_two_per_cent_with_relays_in_sight():
    samples = [LOS.draw(1, sample) for sample in range(6)]
    joint, exact = (
        sum(relayopt.solve(LOS, channels, method=method).se for channels in samples)
        for method in ("joint", "exact+sem")
    )
    assert joint > 1.02 * exact


def test_a_large_array_with_relays_is_solved_in_its_row_space():
    s = LOS.replace(bs_antennas=48, users=3, blocks=2, relay_antennas=2)
    channels = s.draw(1)
    result = relayopt.solve(s, channels, method="joint")
    reference.assert_physical(s, channels, result)
    assert relayopt.solve(s, channels, "exact", "sem").se < result.se
    assert result.se < relayopt.capacity(s, channels).bound


def true_rate(h, V, gap=1.0, errors=0.0):
    """Of single-antenna users. `errors` times a block's power adds to a user's noise."""
    heard = abs(np.einsum("nkt,njt->nkj", h, V)) ** 2
    own, leaks = np.einsum("nkk->nk", heard), errors * np.sum(abs(V) ** 2, axis=(1, 2))[:, None]
    return np.log2(1 + own / (1 + leaks + heard.sum(2) - own) / gap).sum()


@pytest.mark.parametrize(("gap_db", "error"), [(9.8, 0), (0, 0.1), (5, 0.02)])
def test_wmmse_ends_at_a_local_optimum_of_the_rate_with_a_gap_or_an_error(gap_db, error):
    s = Scenario(snr_db=15, blocks=2, relays=0, users=3, bs_antennas=3, user_antennas=1)
    s, seen = s.replace(snr_gap_db=gap_db, csi_error=error), []

    def spy(cell):
        seen.append(cell)
        return cell.wmmse(tolerance=1e-12, robust=True)

    result = relayopt.solve(s, s.draw(2), method=spy)
    h = seen[0].channels.bs_ue[:, :, 0] * np.sqrt(s.blocks * 10**1.5)
    errors = seen[0].error_variance.bs_ue * s.budgets_w[0] / s.noise_w
    V = result.precoders.direct[..., 0] / np.sqrt(s.budgets_w[0])

    def loss(parts):
        tried = parts.view(complex).reshape(V.shape)
        return -true_rate(h, tried / np.linalg.norm(tried), 10 ** (gap_db / 10), errors)

    start = V.ravel().view(float)
    assert result.history[-1, 0] == pytest.approx(-loss(start), 1e-9)
    assert scipy.optimize.minimize(loss, start).fun == pytest.approx(loss(start), 1e-7)


@pytest.mark.parametrize("start", [None, "rzf", "zf", "mrt", "bd", "successive", "random"])
@pytest.mark.parametrize("gap_db", [0, 9.8])
def test_wmmse_climbs_from_its_start_to_the_scored_rate(start, gap_db):
    s = DIRECT.replace(blocks=2, users=3, bs_power_dbm=20, snr_gap_db=gap_db)
    result = relayopt.solve(s, s.draw(), method="wmmse", method_options={"start": start})
    rates = result.history[:, 0]
    assert np.diff(rates).min(initial=0) > -1e-9 and rates[-1] == pytest.approx(result.se, 1e-5)
    assert result.stop_reason == "converged"
    if start in ("rzf", "mrt", "bd", "successive") and not gap_db:
        assert rates[0] == pytest.approx(relayopt.solve(s, s.draw(), method=start).se, 1e-6)
    assert relayopt.solve(s, s.draw(), method="wmmse(max_steps=1)").stop_reason == "max_steps"


def test_a_gap_does_not_make_wmmse_shed_too_many_streams():
    s = DIRECT.replace(blocks=2, snr_gap_db=9.8)
    batch = s.draw_batch(4)
    both, plain = (
        relayopt.solve_batch(s, batch, method=m).se for m in ("wmmse", "wmmse(start=rzf)")
    )
    assert (both >= plain * (1 - 1e-5)).all() and both.mean() > 1.01 * plain.mean()


@pytest.mark.parametrize(("method", "gain"), [("rzf", 1.05), ("wmmse", 1.1)])
def test_a_robust_design_gains_on_the_true_channels(method, gain):
    s = Scenario(snr_db=25, blocks=1, relays=0, users=4, bs_antennas=4, user_antennas=1)
    batch = s.draw_batch(100)

    def mean_se(error, robust):
        options = {"method": method, "method_options": {"robust": robust}}
        return relayopt.solve_batch(s.replace(csi_error=error), batch, **options).se.mean()

    assert mean_se(0.1, True) > gain * mean_se(0.1, False) and mean_se(0, True) == mean_se(0, False)


@pytest.mark.parametrize("user_antennas", [1, 2])
def test_a_crowded_cell_equals_numpy(user_antennas):
    """Past 256 streams in a block, users hear them through a summary."""
    s = DIRECT.replace(blocks=1, users=280 // user_antennas, user_antennas=user_antennas)
    channels = s.draw(1)
    h = scaled(s, channels)
    wanted = peers.linear_rate(h, peers.rzf(h))
    assert relayopt.solve(s, channels, method="rzf").se == pytest.approx(wanted, 1e-6)
    found = relayopt.solve(s, channels, method="wmmse(max_steps=3)").se
    assert found == pytest.approx(peers.wmmse(h, most=3)[0], 1e-6)


def test_one_strong_stream_in_a_crowd_keeps_its_digits():
    s = Scenario(snr_db=150, blocks=1, relays=0, users=300, bs_antennas=2, user_antennas=1)
    H, V = s.draw().bs_ue.copy(), np.zeros((1, 300, 2), complex)
    H[0, 0, 0], V[0, 0, 0], V[0, 1:, 1] = (1, 0), 1, 0.01
    result = relayopt.solve(s, Channels(H), method=lambda cell: relayopt.plugin.Precoders(V))
    assert result.user_rates[0] == pytest.approx(np.log2(1 + 1 / s.noise_w), 1e-12)


def test_tens_of_thousands_of_users_are_solved_or_refused():
    s = DIRECT.replace(blocks=1, users=30_000)
    channels = s.draw()
    for method in ("mrt", "rzf", "wmmse(max_steps=5)", "wmmse(start=successive)"):
        assert relayopt.solve(s, channels, method=method).se > 0
    with pytest.raises(relayopt.RelayoptError, match=r"60,000 streams.*start='successive'"):
        relayopt.solve(s, channels, method="wmmse")
