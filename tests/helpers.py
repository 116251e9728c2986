"""What several test modules share."""

import subprocess
import sys
import textwrap
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VECTORS = ROOT / "tests" / "vectors"
COMMAND = [sys.executable, "-m", "relayopt"]


def write(name, text):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text), encoding="utf-8")
    return path


def run(*words, status=0, **options):
    done = subprocess.run(
        list(map(str, words)), capture_output=True, text=True, timeout=900, **options
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


def assert_same_bits(first, second):
    assert list(first.variables) and set(first.variables) == set(second.variables)
    for name in first.data_vars:
        assert first[name].dims == second[name].dims
        assert first[name].values.tobytes() == second[name].values.tobytes(), name
    assert first.attrs["failures"] == second.attrs["failures"]


STUDY = """
    samples = 4
    methods = ["ocga+sem", {label = "_$x^$", grouping = "rg", power = "epa"}]
    scenario = {blocks = 2, users = 3}
    sweep = {bs_power_dbm = [30, 10, 20], orthogonality = ["real", "modulus"]}
"""
