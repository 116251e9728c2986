"""Every schedule holds up on the raw channels."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_physical, raw_score

import relayopt
from relayopt import Channels, RelayoptError, Scenario

GROUPINGS = ("esga", "ocga", "rg", "exact(max_branches=2000)")
POLICIES = ("sem", "esem", "epa", "sem-paper(steps=40)", "esem-paper(steps=40)")
STRONG_RELAYS = "3gpp-36.814(los={'relay_ue': True})"
antennas, dbm = st.integers(1, 8), st.floats(1, 60)
scenarios = st.builds(
    Scenario,
    blocks=st.integers(1, 3),
    users=st.integers(1, 3),
    relays=st.integers(0, 4),
    bs_antennas=antennas,
    relay_antennas=antennas,
    user_antennas=antennas,
    bs_power_dbm=dbm,
    relay_power_dbm=dbm,
    alpha=st.floats(0, 1),
    orthogonality=st.sampled_from(["real", "modulus"]),
    snr_gap_db=st.sampled_from([0, 3]),
    path_loss=st.sampled_from(["3gpp-36.814", STRONG_RELAYS]),
    max_groups=st.just(100_000),
)


def check_all_policies(scenario, channels, groups):
    results = [relayopt.allocate(scenario, groups, policy) for policy in POLICIES]
    for result in results:
        assert_physical(scenario, channels, result)
        relayopt.verify(scenario, channels, result)
        assert result.se <= results[0].bound * (1 + 1e-9)
        assert result.ese <= results[1].bound * (1 + 1e-9)
    return results


@pytest.mark.parametrize("grouping", GROUPINGS)
@settings(max_examples=40)
@given(scenario=scenarios, seed=st.integers(0, 2**32))
def test_any_cell_gives_a_physical_schedule(grouping, scenario, seed):
    channels = scenario.draw(seed)
    try:
        groups = relayopt.group(scenario, channels, grouping)
    except RelayoptError as error:
        assert grouping == "esga" and "max_groups" in str(error)
    else:
        check_all_policies(scenario, channels, groups)


def rank_one(h):
    u, s, vh = np.linalg.svd(h)
    return s[..., :1, None] * u[..., :1] @ vh[..., :1, :]


def degenerate(name, channels):
    bs_ue, bs_relay, relay_ue = (np.array(a) for a in channels._arrays)
    if name == "blocked user":
        bs_ue[:, 0] = relay_ue[:, :, 0] = 0
    elif name == "blocked direct links":
        bs_ue[:] = 0
    elif name == "blocked backhaul":
        bs_relay[:, 0] = 0
    elif name == "blocked access":
        relay_ue[:, 1] = 0
    elif name in ("twins", "j times"):
        factor = 1 if name == "twins" else 1j
        bs_ue[:, 1], relay_ue[:, :, 1] = factor * bs_ue[:, 0], factor * relay_ue[:, :, 0]
    elif name == "120 dB apart":
        bs_ue[:, 0] *= 1e-6
        relay_ue[:, 0, 1] *= 1e-6
    elif name == "real":
        return Channels(bs_ue.real, bs_relay.real, relay_ue.real)
    elif name == "rank one":
        return Channels(*map(rank_one, (bs_ue, bs_relay, relay_ue)))
    return Channels(bs_ue, bs_relay, relay_ue)


@pytest.mark.parametrize("grouping", GROUPINGS)
@pytest.mark.parametrize("alpha", [0.2, 1])
@pytest.mark.parametrize(
    "name",
    [
        "blocked user",
        "blocked direct links",
        "blocked backhaul",
        "blocked access",
        "twins",
        "j times",
        "120 dB apart",
        "real",
        "rank one",
    ],
)
def test_degenerate_channels(name, alpha, grouping):
    scenario = Scenario(
        blocks=2, users=3, bs_antennas=3, relay_antennas=2, alpha=alpha, path_loss=STRONG_RELAYS
    )
    channels = degenerate(name, scenario.draw(5))
    sem, *_ = check_all_policies(scenario, channels, relayopt.group(scenario, channels, grouping))
    assert sem.se > 0 or grouping == "rg"
    assert name != "blocked user" or sem.user_rates[0] == 0


@pytest.mark.parametrize("grouping", GROUPINGS)
def test_an_all_zero_cell_gives_nothing(grouping):
    scenario = Scenario()
    channels = Channels(*(0 * array for array in scenario.draw()._arrays))
    results = check_all_policies(scenario, channels, relayopt.group(scenario, channels, grouping))
    assert [(r.se, r.ese, r.streams) for r in results] == [(0, 0, ())] * len(POLICIES)
    assert (results[0].status, results[0].gap) == ("optimal", 0)


@pytest.mark.parametrize("decibels", [-100, 60])
def test_no_tolerance_is_absolute(decibels):
    scenario = Scenario(path_loss=STRONG_RELAYS)
    channels = scenario.draw(2)
    scaled = Channels(*(array * 10 ** (decibels / 20) for array in channels._arrays))
    shifted = scenario.replace(noise_dbm_per_hz=-174 + decibels)
    expected = relayopt.solve(scenario, channels).ese
    assert relayopt.solve(shifted, scaled).ese == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("factor", "turn", "message"), [(1.001, 0, "budget"), (0.9, 0, "SE"), (1, 1, "SE")]
)
def test_verify_refuses_a_tampered_schedule(factor, turn, message):
    scenario = Scenario()
    channels = scenario.draw(1)
    result = relayopt.solve(scenario, channels, power="sem")

    def tampered(hop):
        precoder = np.roll(hop.precoder, turn)
        return dataclasses.replace(hop, power_w=factor * hop.power_w, precoder=precoder)

    streams = [dataclasses.replace(s, hops=tuple(map(tampered, s.hops))) for s in result.streams]
    with pytest.raises(RelayoptError, match=message):
        relayopt.verify(
            scenario, channels, dataclasses.replace(result, _build_streams=streams.copy)
        )


def test_an_estimate_is_scored_on_the_true_channels():
    scenario = Scenario(path_loss=STRONG_RELAYS)
    channels, rates = scenario.draw(1), []
    for error in (0, 1e-14, 1e-3, 1e-1):
        result = relayopt.solve(scenario.replace(csi_error=error), channels, power="sem")
        assert result.se == pytest.approx(raw_score(scenario, channels, result)[0], rel=1e-9)
        assert result.status == ("heuristic" if error else "optimal")
        assert result.se == pytest.approx(relayopt.verify(scenario, channels, result).se)
        rates.append(result.se)
    assert rates[0] == relayopt.solve(scenario, channels, power="sem").se
    assert rates[1] == pytest.approx(rates[0], rel=1e-5)
    assert rates[0] > 1.1 * rates[2] > 2 * rates[3] > 0
