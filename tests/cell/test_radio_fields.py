"""The SNR, the rate cap, the split of time and the sleep powers, as fields of a scenario."""

import pickle

import numpy as np
import pytest

from relayopt import RelayoptError, Scenario
from relayopt.cell.parameters import silent_power_w, with_awake_antennas


def test_the_snr_sets_the_noise_and_the_path_loss():
    s = Scenario(snr_db="10 dB", blocks=5, bs_power_dbm=30)
    assert s.noise_w == pytest.approx(1 / 5 / 10)
    assert (s.path_loss, s.noise_dbm_per_hz) == ("none", None)
    assert np.mean(np.abs(s.replace(users=400).draw().bs_ue) ** 2) == pytest.approx(1, abs=0.03)
    assert s.replace(snr_db=None) == Scenario(blocks=5, bs_power_dbm=30)
    assert s.replace(snr_db="none", noise_dbm_per_hz=-170).noise_dbm_per_hz == -170
    assert Scenario().replace(snr_db=3) == Scenario(snr_db=3)
    assert repr(Scenario(snr_db=3)) == "Scenario(snr_db=3.0)"


@pytest.mark.parametrize("snr_db", [None, 0, 10])
@pytest.mark.parametrize("path_loss", [{}, {"path_loss": "none"}, {"path_loss": "3gpp-36.814"}])
def test_every_dump_rebuilds_the_scenario(snr_db, path_loss):
    s = Scenario(snr_db=snr_db, **path_loss)
    for how in ({}, {"exclude_defaults": True}, {"exclude_unset": True}, {"exclude_none": True}):
        assert Scenario(**s.model_dump(mode="json", **how)) == s
    assert s.replace(users=3).path_loss == s.path_loss
    assert pickle.loads(pickle.dumps(s)) == s
    assert Scenario().model_dump(exclude_defaults=True) == {}


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"snr_db": 10, "noise_dbm_per_hz": -174}, "both set the noise"),
        ({"snr_db": float("inf")}, "finite"),
        ({"snr_db": "10 dBm"}, "unit must be"),
        ({"max_stream_se": 0}, "max_stream_se"),
        ({"max_stream_se": "256-QAM"}, "max_stream_se"),
        ({"phase_split": 0.3}, "needs forwarding = 'pooled'"),
        ({"phase_split": "best"}, "needs forwarding = 'pooled'"),
        ({"phase_split": 1, "forwarding": "pooled"}, "between 0 and 1"),
        ({"phase_split": "worst", "forwarding": "pooled"}, "or 'best'"),
        ({"forwarding": "amplified"}, "'paired' or 'pooled'"),
        ({"bs_antenna_sleep_power_w": -1}, "from 0"),
        ({"bs_antenna_sleep_power_w": 33}, "above the 32.306 W of a BS antenna"),
        ({"bs_antenna_sleep_power_w": "model"}, "has no sleep power"),
        ({"power_model": "moon"}, "unknown power model"),
        ({"power_model": "earth(bs=huge)"}, "unknown kind of site"),
    ],
)
def test_impossible_values_are_refused(fields, message):
    with pytest.raises(RelayoptError, match=message):
        Scenario(**fields)


def test_muted_antennas_and_sleeping_relays_draw_their_sleep_power():
    asleep = {"bs_antenna_sleep_power_w": "model", "relay_sleep_power_w": "model"}
    s = Scenario(power_model="earth", bs_antennas=8, **asleep)
    assert silent_power_w(s) == s.fixed_power_w == 8 * 130 + 2 * 4 * 56
    assert silent_power_w(s, 1, 3) == 3 * 130 + 5 * 75 + 4 * 56 + 4 * 39
    s = Scenario(bs_antenna_sleep_power_w="2 W")
    smaller = with_awake_antennas(s, 1)
    assert smaller.bs_antennas == 1 and smaller.amplifier_factors == s.amplifier_factors
    assert smaller.fixed_power_w == pytest.approx(32.306 + 3 * 2 + 8 * 21.874)
