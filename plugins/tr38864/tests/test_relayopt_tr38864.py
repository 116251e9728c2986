"""The model against the report's formula and its table."""

import pytest
from relayopt_tr38864 import tr_38864

import relayopt
from relayopt.plugin import Site
from relayopt.testing import check_plugin


def test_conformance():
    check_plugin("3gpp-38.864", kind="power model")


@pytest.mark.parametrize(
    ("category", "reference_set", "chains", "dbm", "micro", "active"),
    [
        (1, 1, 64, 55, 55, 280),
        (1, 2, 32, 49, 50, 200),
        (1, 3, 2, 33, 38, 152),
        (2, 1, 64, 55, 5.5, 32),
        (2, 2, 32, 49, 5, 26),
        (2, 3, 2, 33, 3, 17.6),
    ],
)
def test_the_reports_formula(category, reference_set, chains, dbm, micro, active):
    for s_a, s_f, s_p in ((1, 1, 1), (0.5, 0.3, 0.8), (1, 0, 1)):
        site = Site("bs", round(s_a * chains), 1.0, 1e8)
        power = tr_38864(site, 3, category, reference_set)
        sent_w = s_a * s_f * s_p * 10 ** (dbm / 10 - 3)
        units = micro + s_a * (active - micro) * (0.4 + 0.6 * s_f * s_p)
        assert power.fixed_w + power.amplifier_factor * sent_w == pytest.approx(3 * units)
        assert power.sleep_w == 3 * micro


def test_a_schedule_pays_for_its_awake_antennas_and_its_sleeping_relay():
    s = relayopt.Scenario(
        power_model="3gpp-38.864(unit_w={bs: 2000 mW, relay: 0.5}, relay_sleep=light)",
        bs_antenna_sleep_power_w="model",
        relay_sleep_power_w="model",
        relays=1,
    )

    def first_antenna(cell):
        beams = cell.matched()
        beams[:, :, 1:] = 0
        return relayopt.plugin.Precoders(beams)

    result = relayopt.solve(s, s.draw(), method=first_antenna)
    bs_units = 55 + 225 * (0.4 / 64 + 0.6 * result.sent_w / 10**2.5)
    assert result.power_w == pytest.approx(2 * bs_units + 0.5 * 25)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("unit_w=0", "unit_w = 0"),
        ("category=3", "one of"),
        ("reference_set=3", "only 2 radio chains"),
        ("unit_w={ue: 1}", "'bs' and 'relay'"),
        ("relay_sleep=off", "micro"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(relayopt.RelayoptError, match=message):
        relayopt.Scenario(power_model=f"3gpp-38.864({options})")
