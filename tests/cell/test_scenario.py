"""Scenarios as people write them, and what is refused."""

import codecs
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import run, write

import relayopt
from relayopt import Channels, RelayoptError, Scenario

TEXT = '# r\xe9seau\nusers = 6\nbs_power_dbm = 40\nradius_km = 0.75\npath_loss = "free-space"\n'
CLEAN = Scenario(users=6, radius_km=0.75, path_loss="free-space")


@pytest.mark.parametrize(
    "data",
    [
        *(TEXT.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252"),
        TEXT.replace("r\xe9seau", "\u57fa\u5730\u5c40\u8868").encode("shift-jis"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.upper().encode(),
        TEXT.replace('"free-space"', "\u201cfree-space\u201d").encode(),
        TEXT.replace("= 6", '= "6"').encode(),
        TEXT.replace("= 6", "= 6.0").encode(),
        TEXT.replace("40", '"10 W"').replace("0.75", '"750 m"').encode(),
        TEXT.replace("40", '"40dbm"').encode(),
        TEXT.replace("40", '"10 dBW"').encode(),
        f"format_version = 1\n[Scenario]\n{TEXT}".encode(),
    ],
    ids=lambda data: str(len(data)),
)
def test_a_scenario_file_as_people_save_it(data):
    Path("s.toml").write_bytes(data)
    assert relayopt.load_scenario("s.toml") == CLEAN


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b'bs_power_dbm = "40 dB"', "bs_power_dbm.*ratio"),
        (b'bs_power_dbm = "5 MW"', "bs_power_dbm.*milliwatts"),
        (b"bs_power_dbm = 10 W", "bs_power_dbm.*quotes"),
        (b"bs_power_dbm = 10000", "bs_power_dbm.*10 W"),
        (b"radius_km = 0,75", "radius_km.*comma"),
        (b'radius_km = "1,750"', "radius_km.*comma"),
        (b'radius_km = "3 W"', "radius_km.*km, m"),
        (b'users = "1.000"', "users.*thousands"),
        (b"users = 6.5", "users.*whole"),
        (b"users = true", "users.*number"),
        (b"alpha = 1.5", "alpha.*1"),
        (b"alpha = nan", "alpha.*finite"),
        (b"user = 3", "did you mean 'users'"),
        (b"users = 3\nUSERS = 4", "'users' twice"),
        (b"user_weights = [1, 2]", "user_weights has 2"),
        (b'path_loss = "caf\xe9"', "path_loss.*code page"),
        (b"relays = 30", "max_relays"),
        (b"format_version = 2", "upgrade"),
        (b"samples = 10", "is a study"),
        (b"PK\3\4\0\0\0", "not a TOML"),
        (b'path_loss = "free', "path_loss"),
    ],
)
def test_a_bad_scenario_names_the_key_and_the_cause(data, message):
    Path("s.toml").write_bytes(data)
    with pytest.raises(RelayoptError, match=message):
        relayopt.load_scenario("s.toml")


def test_a_scenario_is_frozen_and_scales_its_power_model_with_the_antennas():
    scenario = Scenario().replace(bs_antennas=8)
    assert scenario.fixed_power_w == pytest.approx(8 * 32.306 + 2 * 4 * 21.874)
    assert scenario.replace(bs_amplifier_factor=2).amplifier_factors == (2, 2, 16.16, 16.16)
    with pytest.raises(RelayoptError, match="replace"):
        scenario.users = 3


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ([np.full((1, 1, 1, 2), np.nan)], r"bs_ue holds NaN at index \(0, 0, 0, 0\)"),
        ([np.full((1, 1, 1, 2), np.inf)], "infinite"),
        ([np.ones((2, 2, 2))], "needs the axes"),
        ([np.ones((0, 2, 2, 2))], "empty"),
        ([[[[["a"]]]]], "numbers"),
        ([np.ones((1, 1, 1, 2)), np.ones((1, 1, 1, 2))], "relay_ue is missing"),
        ([np.ones((1, 1, 1, 2)), np.ones((1, 1, 1, 3)), np.ones((1,) * 5)], "bs_antennas"),
    ],
)
def test_bad_channels(arrays, message):
    with pytest.raises(RelayoptError, match=message):
        Channels(*arrays)


@pytest.mark.parametrize(
    ("fields", "arguments", "message"),
    [
        ({}, {"grouping": "ocgaa"}, "did you mean 'ocga'"),
        ({}, {"power": "sem(tolerence=1)"}, "did you mean 'tolerance'"),
        ({}, {"power": "sem(1e-3)"}, "key=value"),
        ({}, {"grouping": "rg(alpha=2)"}, "alpha"),
        ({}, {"seed": -1}, "seed"),
        ({"users": 3}, {}, "users = 10"),
        ({"alpha": 1}, {"grouping": "esga"}, "max_groups.*Lower alpha"),
    ],
)
def test_bad_arguments(fields, arguments, message):
    with pytest.raises(RelayoptError, match=message):
        relayopt.solve(Scenario(**fields), Scenario().draw(), **arguments)


def test_limits_can_be_raised():
    small = Scenario(blocks=1, users=1, relays=9, relay_antennas=1, max_relays=9, max_groups=10)
    with pytest.raises(RelayoptError, match="max_groups = 10"):
        relayopt.solve(small, small.draw(), "esga")
    assert relayopt.solve(small.replace(max_groups=10**6), small.draw(), "esga").se > 0


def test_results_and_groups_survive_pickling():
    scenario = Scenario()
    channels = scenario.draw()
    groups = pickle.loads(pickle.dumps(relayopt.group(scenario, channels)))
    result = pickle.loads(pickle.dumps(relayopt.allocate(scenario, groups)))
    assert relayopt.verify(scenario, channels, result).se == pytest.approx(result.se)


@pytest.mark.processes
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_huge_jobs_are_refused_in_under_2_gb():
    script = """
        import relayopt
        for fields in (
            dict(alpha=1, users=40, relays=4), dict(alpha=0.5, bs_antennas=8), dict(blocks=10**7),
            dict(relays=20, max_relays=20), dict(users=10**5, blocks=1), dict(alpha=0.3),
        ):
            try:
                scenario = relayopt.Scenario(**fields)
                relayopt.solve(scenario, scenario.draw(), "esga")
            except relayopt.RelayoptError as error:
                assert "raise max_" in str(error)
            else:
                assert fields == dict(alpha=0.3)
        print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
    """
    assert int(run(sys.executable, write("huge.py", script))) < 2 * 2**20


@pytest.mark.processes
@pytest.mark.parametrize(
    "work",
    [
        "relayopt.group(s.replace(alpha=1, max_groups=10**15), s.draw(), 'esga')",
        "relayopt.solve(s, s.draw(), 'ocga', 'sem-paper(steps=10000000)')",
        "relayopt.solve(s := relayopt.Scenario(bs_antennas=512, relay_antennas=512), s.draw())",
        "relayopt.solve(s := relayopt.Scenario(user_antennas=200, users=20), s.draw())",
    ],
)
def test_ctrl_c_interrupts_the_core(work):
    script = f"""
        import os, signal, threading, relayopt
        signal.signal(signal.SIGINT, signal.default_int_handler)
        s = relayopt.Scenario(users=200, blocks=20)
        threading.Timer(1.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        {work}
    """
    done = subprocess.run(
        [sys.executable, write("long.py", script)], capture_output=True, timeout=60
    )
    assert done.returncode == -signal.SIGINT
    assert b"_core" in done.stderr and b"KeyboardInterrupt" in done.stderr


def test_an_empty_file_gets_a_warning():
    with pytest.warns(relayopt.RelayoptWarning, match="is empty"):
        assert relayopt.load_scenario(write("empty.toml", "\n")) == Scenario()


@pytest.mark.parametrize("fields", [{"noise_dbm_per_hz": 4e-21}, {"bs_power_dbm": "0.2"}])
def test_a_linear_value_in_a_db_field_gets_a_warning(fields):
    for make in (lambda: relayopt.Study(sweep=fields), lambda: Scenario().replace(**fields)):
        with pytest.warns(relayopt.RelayoptWarning, match="looks linear.*dBm"):
            make()
    meant = Scenario(bs_power_dbm="0.5 dBm").replace(users=2)
    relayopt.Study(scenario=meant, sweep={"relay_power_dbm": [0, 0.5, 1]}).replace(seed=1)
