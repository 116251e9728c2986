"""Dask clusters and file systems as they really are."""

import contextlib
import errno
import os
import signal
import sys
import threading
import time
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
from helpers import assert_same_bits, run, wait_until, write

import relayopt
from relayopt import RelayoptError, RelayoptWarning, Scenario, Study
from relayopt.study.running import remote, shipping, workers

STUDY = Study(samples=6, methods="ocga+sem", scenario={"blocks": 1, "users": 3})
pytestmark = pytest.mark.processes


@contextlib.contextmanager
def cluster(count=1, **options):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=count, silence_logs=50, **local, **options) as started,
        Client(started, set_as_default=False) as client,
    ):
        yield client


def test_a_cluster_without_workers_is_named_and_waited_for(monkeypatch):
    monkeypatch.setattr(workers, "IDLE_SECONDS", 0.1)
    with cluster(0) as client, pytest.warns(RelayoptWarning) as caught:
        threading.Thread(
            target=lambda: (wait_until(lambda: len(caught)), client.cluster.scale(1))
        ).start()
        assert_same_bits(relayopt.sweep(STUDY, scheduler=client), relayopt.sweep(STUDY, jobs=1))
    assert "waiting for workers" in str(caught[0].message)


def test_a_sweep_outlasts_more_kills_than_dask_allows():
    """Sample 0 is so slow that its first three workers meet their walltime on it."""
    import dask

    log = Path("kills").absolute()

    def slow(smcs):
        if not log.exists() or len(log.read_text()) < 3:
            with log.open("a") as file:
                file.write("x")
            os.kill(os.getpid(), signal.SIGKILL)
        return smcs.greedy_groups()

    relayopt.register(groupings={"slow": slow})
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        cluster() as client,
    ):
        results = relayopt.sweep(STUDY.replace(methods="slow+sem"), scheduler=client)
    assert log.read_text() == "xxx"
    assert_same_bits(results, relayopt.sweep(STUDY, jobs=1))


@pytest.mark.filterwarnings("ignore:waiting for workers")
def test_a_sweep_outlasts_workers_that_expire():
    log = Path("workers").absolute()

    def paced(smcs):
        with log.open("a") as file:
            file.write(f"{os.getpid()} ")
        time.sleep(0.3 * (len(set(log.read_text().split())) < 2))
        return smcs.greedy_groups()

    relayopt.register(groupings={"paced": paced})
    study = STUDY.replace(samples=60)
    with cluster(lifetime="6s", lifetime_stagger="0s", lifetime_restart=True) as client:
        results = relayopt.sweep(study.replace(methods="paced+sem"), scheduler=client)
    assert len(set(log.read_text().split())) > 1
    assert_same_bits(results, relayopt.sweep(study, jobs=1))


def test_workers_check_the_file_and_their_own_relayopt():
    source = {"file": "h.h5", "axes": "sample block user rx tx"}
    with cluster() as client:
        for seed in (0, 1):
            with h5py.File("h.h5", "w") as file:
                file["bs_ue"] = np.stack([Scenario(users=2).draw(seed, i).bs_ue for i in range(3)])
            there = relayopt.sweep(Study(channels=source), scheduler=client)
            assert_same_bits(there, relayopt.sweep(Study(channels=source), jobs=1))
        with (
            mock.patch.object(shipping, "package_digest", lambda: "edited"),
            pytest.raises(RelayoptError, match="another build"),
        ):
            relayopt.sweep(STUDY, scheduler=client)
        for code, message in (
            ("import relayopt; relayopt.__version__ = '0.0.1'", "relayopt 0.0.1, not"),
            ("import sys; sys.modules['relayopt'] = None", "not installed"),
        ):
            client.run(lambda code: exec(code), code)
            with pytest.raises(RelayoptError, match=message):
                relayopt.sweep(STUDY, scheduler=client)
        with (
            mock.patch.object(remote, "__version__", "9"),
            pytest.warns(RelayoptWarning, match="scheduler.*not the sweep's version 9"),
            pytest.raises(RelayoptError),
        ):
            relayopt.sweep(STUDY, scheduler=client)


def test_installed_plugins_load_after_dask():
    hook = "@relayopt.hookimpl\ndef relayopt_groupings(): return {'mine': lambda smcs: []}"
    write("mine.py", f"import relayopt\n{hook}")
    write("mine-1.dist-info/METADATA", "Name: mine\nVersion: 1\n")
    write("mine-1.dist-info/entry_points.txt", "[relayopt]\nmine = mine\n")
    code = (
        "import distributed, relayopt as r; s = r.Scenario(); print(r.solve(s, s.draw(), 'mine'))"
    )
    assert "mine+esem" in run(sys.executable, "-c", code)


def test_a_folder_without_locks_works_with_a_warning():
    with (
        mock.patch("fcntl.lockf", side_effect=OSError(errno.ENOLCK, "No locks available")),
        pytest.warns(RelayoptWarning, match="without locks"),
    ):
        relayopt.sweep(STUDY, "a?b#c.nc", jobs=1)
    assert os.listdir() == ["a?b#c.nc"]


@pytest.mark.parametrize("leftover", [False, True])
def test_a_finished_result_needs_no_writing(leftover):
    expected = relayopt.sweep(STUDY, "r.nc", jobs=1)
    if leftover:
        Path("r.nc.checkpoint").touch()
    with mock.patch("sqlite3.connect", side_effect=OSError(errno.EROFS, "Read-only file system")):
        assert_same_bits(relayopt.sweep(STUDY, "r.nc"), expected)
        with pytest.raises(RelayoptError, match="Read-only"):
            relayopt.sweep(STUDY.replace(samples=7), "r.nc")
