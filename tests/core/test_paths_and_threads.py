"""Every vector path and every number of threads gives the same bits."""

import os
import platform
import re
import shutil
import signal
import sys
import threading
import time

import numpy as np
import pytest
from helpers import COMMAND, run

import relayopt
from relayopt import RelayoptError, Scenario, _core

SIGHT = "3gpp-36.814(los={'relay_ue': True})"
CASES = [
    ({}, "ocga+esem"),
    ({"relays": 4, "blocks": 3, "user_antennas": 3}, "ocga(alpha=0.4)+sem"),
    ({"users": 70, "blocks": 2}, "ocga(alpha=0.8)+sem"),
    ({"blocks": 40, "users": 4}, "exact+sem"),
    ({"users": 2, "blocks": 3}, "esga+sem"),
    ({"users": 3, "blocks": 3}, "priced+max-min"),
    ({"fading": "rician(k_db={'relay_ue': inf})"}, "rg+epa"),
    ({"bs_antennas": 20, "blocks": 3}, "wmmse"),
    ({"blocks": 3}, "bd"),
    ({"blocks": 3, "users": 4, "path_loss": SIGHT}, "joint"),
]


def bits(s, method, threads=1):
    result = relayopt.solve(s, s.draw(1), method=method, threads=threads)
    hops = [np.append(h.precoder, h.combiner).tolist() for x in result.streams for h in x.hops]
    return result.summary(), hops, relayopt.capacity(s, s.draw(1), threads=threads)


@pytest.mark.parametrize(("fields", "method"), CASES)
def test_paths_and_threads_agree(fields, method):
    s, (own, paths) = Scenario(**fields), _core.vector_paths()
    wanted = bits(s, method)
    assert bits(s, method, threads=2) == wanted == bits(s, method, threads=5)
    try:
        for path in paths:
            _core.use_vector_path(path)
            assert bits(s, method) == wanted
    finally:
        _core.use_vector_path(own)


@pytest.mark.processes
@pytest.mark.skipif(
    platform.machine() != "x86_64" or not shutil.which("objdump"), reason="it reads x86-64 code"
)
def test_no_path_fuses_a_multiplication_with_an_addition():
    """This covers the paths that the processor lacks."""
    code = run("objdump", "-d", "--no-show-raw-insn", _core.__file__)
    assert "vmulpd" in code
    assert re.findall(r"\svfn?m(?:add|sub)\w+", code) == []


def test_receivers_in_one_batch_do_not_affect_each_other():
    s = Scenario(blocks=1, users=4)
    drawn, keep = s.draw(1), np.array([1, 0, 1, 1])[:, None, None]
    relay_ue = drawn.relay_ue * keep
    relay_ue[:, :, 2, 1] = relay_ue[:, :, 2, 0]
    mixed, plain = (
        _core.CombinedCell(drawn.bs_ue, drawn.bs_relay, links, 4)
        for links in (relay_ue, drawn.relay_ue)
    )
    for active in range(1, 8):
        assert np.array_equal(mixed.receive_row(0, active, 7), plain.receive_row(0, active, 7))


def test_a_helpers_error_reaches_the_caller_and_no_thread_is_left():
    s, before = Scenario(users=300, max_memory_mb=1, blocks=4, relays=1), threading.active_count()
    with pytest.raises(RelayoptError, match="max_memory_mb"):
        relayopt.solve(s, s.draw(), threads=3)
    assert threading.active_count() == before


@pytest.mark.processes
@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
@pytest.mark.parametrize("method", ["exact(max_branches=10000000000)+sem", "wmmse(tolerance=0)"])
def test_ctrl_c_stops_all_threads(method, request):
    # A shell starts a background job with the signal ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    s = Scenario(bs_antennas=64, users=100, blocks=8, relays=0)
    channels, before = s.draw(), threading.active_count()
    timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
    began = time.monotonic()
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        relayopt.solve(s, channels, method=method, threads=2)
    timer.join()
    assert threading.active_count() == before and time.monotonic() < began + 60


@pytest.mark.processes
def test_the_environment_forces_a_path_and_the_version_names_it():
    widest = _core.vector_paths()[1][-1]
    for path, named, status in (("plain", "plain", 0), ("avx512", widest, 0), ("mmx", "mmx", 1)):
        environment = os.environ | {"RELAYOPT_VECTOR_PATH": path}
        assert named in run(*COMMAND, "--version", env=environment, status=status)


@pytest.mark.processes
def test_one_run_imports_nothing_heavy():
    printed = run(sys.executable, "-X", "importtime", *COMMAND[1:], "run")
    for name in ("scipy", "xarray", "matplotlib", "h5py", "relayopt.study", "cloudpickle"):
        assert name not in printed


@pytest.mark.parametrize("fading", ["tdl-a(delay_spread_ns=0)", "lte-epa"])
def test_blocks_that_tie_end_soon_with_a_true_gap(fading):
    s = Scenario(blocks=25, fading=fading)
    quick = relayopt.solve(s, s.draw(1, 1), "exact", "sem")
    longer = relayopt.solve(s, s.draw(1, 1), "exact", "sem(max_nodes=40000)")
    assert quick.iterations <= 50 and quick.gap < 1e-3 and longer.se <= quick.bound
