"""Results are the same however they are reached, and no work is lost."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path
from unittest import mock

import psutil
import pytest
from helpers import COMMAND, assert_same_bits, run, wait_until, write

import relayopt
from relayopt import RelayoptError, Study
from relayopt.study.storing.checkpoint import Checkpoint

# Each call leaves its process's number in a log, and takes a while if the file `slow` exists.
PLUGIN = """
    import os, pathlib, time
    import relayopt

    HERE = pathlib.Path(__file__).parent

    def logged(smcs):
        with open(HERE / "log", "a") as log:
            log.write(f"{os.getpid()}\\n")
        time.sleep(0.2 * (HERE / "slow").exists())
        return smcs.greedy_groups(smcs.rng.random())

    @relayopt.hookimpl
    def relayopt_groupings():
        return {"logged": logged}
"""
STUDY = """
    samples = 60
    seed = 3
    methods = ["logged+esem", "rg+epa"]
    plugins = ["logged.py"]
    scenario = {blocks = 2, users = 3}
    sweep = {bs_power_dbm = [0, 10, 20, 30, 40, 50]}
"""
SWEEP = [*COMMAND, "sweep", "study.toml", "--out", "r.nc"]
processes = pytest.mark.processes


def take_log():
    calls = logged()
    Path("log").unlink(missing_ok=True)
    return calls


def logged():
    return list(map(int, Path("log").read_text().split())) if Path("log").exists() else []


def gone(pid):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


@pytest.fixture
def study():
    write("logged.py", PLUGIN)
    return relayopt.load_study(write("study.toml", STUDY))


@pytest.fixture
def expected(study):
    results = relayopt.sweep(study, jobs=1)
    take_log()
    return results


def test_raising_samples_extends_and_lowering_keeps_the_file(study, expected):
    relayopt.sweep(study.replace(samples=25), "r.nc", jobs=1)
    assert_same_bits(relayopt.sweep(study, "r.nc", jobs=1), expected)
    fewer = relayopt.sweep(study.replace(samples=10), "r.nc", jobs=1)
    assert len(take_log()) == 60 + 5  # five samples are computed again, to compare
    assert_same_bits(fewer, relayopt.sweep(study.replace(samples=10), jobs=1))
    assert_same_bits(relayopt.load_results("r.nc"), expected)
    assert not Path("r.nc.checkpoint").exists()


@pytest.mark.parametrize(
    "changes",
    [
        {"seed": 4},
        {"scenario": {"blocks": 2, "users": 3, "alpha": 0.2}},
        {"sweep": {"relay_power_dbm": [0, 10], "bs_power_dbm": [0]}},
        {"slots": 2},
        {"plugins": ["edited.py"]},
    ],
    ids=str,
)
def test_a_different_study_never_overwrites_unasked(study, changes):
    write("edited.py", PLUGIN.replace("smcs.rng.random()", "0.3"))
    study = study.replace(samples=2)
    relayopt.sweep(study, "r.nc", jobs=1)
    before, other = Path("r.nc").read_bytes(), study.replace(**changes)
    with pytest.raises(RelayoptError, match=f"differ in {next(iter(changes))}.*--overwrite"):
        relayopt.sweep(other, "r.nc", jobs=1)
    assert Path("r.nc").read_bytes() == before
    relayopt.sweep(other, "r.nc", jobs=1, overwrite=True)
    assert_same_bits(relayopt.load_results("r.nc"), relayopt.sweep(other, jobs=1))


def test_another_spelling_is_the_same_study(study, expected):
    relayopt.sweep(study, "r.nc", jobs=1)
    take_log()
    text = STUDY.replace("users = 3", 'USERS = "3", alpha = 0.1').replace("40,", '"10 W",')
    write("moved/logged.py", PLUGIN)
    assert_same_bits(relayopt.sweep(write("moved/study.toml", text), "r.nc"), expected)
    assert not take_log() and not Path("moved/log").exists()


def test_other_files_and_a_second_sweep_are_refused(study):
    for name in ("notes.nc", "r.nc.checkpoint"):
        write(name, "precious" * 100)
        with pytest.raises(RelayoptError, match="--overwrite"):
            relayopt.sweep(study, name.removesuffix(".checkpoint"), jobs=1)
        assert Path(name).read_text() == "precious" * 100
    running = Checkpoint(Path("busy.nc"), False)
    with pytest.raises(RelayoptError, match="another sweep"):
        relayopt.sweep(study, "busy.nc", overwrite=True)
    running.close(False)


def test_unfinished_work_is_not_mixed_with_another_study_or_dropped():
    calls = []

    def stopping(smcs):
        calls.append(None)
        if len(calls) == 30:
            raise KeyboardInterrupt
        return smcs.random_groups()

    relayopt.register(groupings={"stopping": stopping})
    study = Study(samples=40, methods="stopping+epa")
    with pytest.raises(KeyboardInterrupt):
        relayopt.sweep(study, "r.nc", jobs=1)
    with pytest.raises(RelayoptError, match="checkpoint holds a different study"):
        relayopt.sweep(study.replace(seed=1), "r.nc", jobs=1)
    relayopt.sweep(study.replace(samples=2), "r.nc", jobs=1)
    results = relayopt.sweep(study, "r.nc", jobs=1)
    assert len(calls) < 30 + 38 + 5
    assert_same_bits(results, relayopt.sweep(study.replace(methods="rg+epa"), jobs=1))


@processes
def test_two_workers_give_the_bits_of_one(study, expected):
    Path("slow").touch()
    threading.Thread(
        target=lambda: (wait_until(lambda: len(set(logged())) == 2), Path("slow").unlink())
    ).start()
    assert_same_bits(relayopt.sweep(study, jobs=2), expected)
    assert len(set(take_log()) - {os.getpid()}) == 2


@processes
def test_a_function_of_an_unguarded_script_runs_in_single_threaded_workers():
    script = """
        import os, relayopt, threadpoolctl

        parent = os.getpid()

        def mine(smcs):
            assert os.getpid() != parent
            assert {pool["num_threads"] for pool in threadpoolctl.threadpool_info()} <= {1}
            return smcs.greedy_groups()

        relayopt.register(groupings={"mine": mine})
        study = relayopt.Study(samples=4, methods=["mine+sem", "ocga+sem"])
        se = relayopt.sweep(study, jobs=2).se.values
        print(se[0].tolist() == se[1].tolist())
    """
    assert run(sys.executable, write("script.py", script)) == "True\n"


@processes
def test_a_crashing_worker_is_a_clear_error():
    relayopt.register(groupings={"crash": lambda smcs: os._exit(1)})
    with pytest.raises(RelayoptError, match="workers were lost"):
        relayopt.sweep(Study(methods="crash+sem"), jobs=2)


@processes
@pytest.mark.parametrize(
    ("how", "jobs", "status"), [("ctrl-c", 1, 130), ("ctrl-c", 2, 130), ("kill", 2, -9)]
)
def test_the_same_command_goes_on_after_a_stop(expected, how, jobs, status):
    Path("slow").touch()
    sweep = subprocess.Popen(
        [*SWEEP, "--jobs", str(jobs)],
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_until(lambda: len(logged()) >= 12 and len(set(logged())) == jobs)
    if how == "kill":
        sweep.kill()
    else:
        os.killpg(sweep.pid, signal.SIGINT)
    assert sweep.wait(60) == status
    wait_until(lambda: all(map(gone, logged())))
    assert b"Traceback" not in sweep.communicate(timeout=60)[1]
    Path("slow").unlink()
    take_log()
    run(*SWEEP, "--jobs", 1)
    assert 0 < len(take_log()) <= 56 + 5
    assert_same_bits(relayopt.load_results("r.nc"), expected)


@processes
@pytest.mark.parametrize("full", ["r.nc.checkpoint", "r.nc:"])
def test_the_same_command_goes_on_after_a_full_disk(study, expected, full):
    import resource

    def restrict():
        resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))

    if full == "r.nc:":
        stop = mock.patch(
            "relayopt.study.storing.store.save_results", side_effect=KeyboardInterrupt
        )
        with stop, pytest.raises(KeyboardInterrupt):
            relayopt.sweep(study, "r.nc", jobs=1)
    printed = run(*SWEEP, "--jobs", 1, status=2, preexec_fn=restrict)
    assert full in printed and "same command" in printed and "Traceback" not in printed
    assert not list(Path().glob("*.part")) and not Path("r.nc").exists()
    take_log()
    assert_same_bits(relayopt.sweep("study.toml", "r.nc", jobs=1), expected)
    assert len(take_log()) < (1 if full == "r.nc:" else 60 + 5)


@processes
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_bits(expected, monkeypatch):
    from distributed import Client

    def start(*words):
        process = subprocess.Popen(words, stderr=subprocess.DEVNULL, cwd="elsewhere")
        stack.callback(process.wait)
        stack.callback(process.kill)
        return process

    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    local += ["--scheduler-file", os.path.abspath("scheduler.json")]
    Path("elsewhere").mkdir()
    Path("slow").touch()
    with contextlib.ExitStack() as stack:
        start("dask", "scheduler", "--port", "0", *local)
        workers = [start("dask", "worker", "--no-nanny", "--nthreads", "1", *local) for _ in "ab"]
        wait_until(lambda: os.path.exists("scheduler.json") and os.path.getsize("scheduler.json"))
        address = json.loads(Path("scheduler.json").read_text())["address"]
        client = stack.enter_context(Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        sweep = start(*SWEEP[:-3], "../study.toml", "--out", "../r.nc", "--scheduler", address)
        wait_until(lambda: all(logged().count(worker.pid) > 2 for worker in workers))
        workers[0].kill()
        Path("slow").unlink()
        assert sweep.wait(180) == 0
        assert_same_bits(relayopt.load_results("r.nc"), expected)

        # A module that the workers cannot import.
        write("own/own_rules.py", "def rule(smcs):\n    return smcs.greedy_groups()")
        monkeypatch.syspath_prepend("own")
        relayopt.register(groupings={"rule": __import__("own_rules").rule})
        study = Study(samples=4, methods="rule+sem")
        assert_same_bits(relayopt.sweep(study, scheduler=client), relayopt.sweep(study, jobs=1))
