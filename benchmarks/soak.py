"""A long sweep on two workers, killed once and resumed. Linux only."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from timing import start, table

import relayopt

STUDY = 'samples = {}\nmethods = ["ocga+esem"]\nscenario = {{blocks = 2, users = 4, relays = 1}}\n'
CHECKED = 5000


def watch(folder: Path, kill_at_bytes: float) -> list[tuple[float, float]]:
    """The megabytes of the sweep and of its largest worker, each second."""
    words = ["-m", "relayopt", "sweep", "study.toml", "--out", "r.nc", "--jobs", "2"]
    sweep = subprocess.Popen([sys.executable, *words], cwd=folder, stdout=subprocess.DEVNULL)
    process, checkpoint, seen = psutil.Process(sweep.pid), folder / "r.nc.checkpoint", []
    while sweep.poll() is None:
        try:
            if workers := [child.memory_info().rss for child in process.children()]:
                seen.append((process.memory_info().rss / 2**20, max(workers) / 2**20))
            if checkpoint.stat().st_size > kill_at_bytes:
                sweep.kill()
        except (OSError, psutil.Error):
            pass
        time.sleep(1)
    return seen


def main(folder: Path) -> None:
    samples = start(1_000_000)
    (folder / "study.toml").write_text(STUDY.format(samples))
    halves = watch(folder, 44 * samples), watch(folder, np.inf)
    results = relayopt.load_results(folder / "r.nc")
    s = relayopt.Scenario(**relayopt.load_study(folder / "study.toml").scenario)
    for sample in range(0, samples, max(samples // CHECKED, 1)):
        channels = s.draw(0, sample)
        result = relayopt.solve(s, channels)
        relayopt.verify(s, channels, result)
        assert result.ese == results.ese.values[0, sample]
    table(
        ["run", "seconds", "sweep, early (MB)", "late", "worker, early (MB)", "late"],
        [
            (
                name,
                len(seen),
                *np.transpose([seen[len(seen) // 10], seen[len(seen) * 9 // 10]]).flat,
            )
            for name, seen in zip(("killed", "resumed"), halves, strict=True)
            if seen
        ],
    )
    statuses = np.bincount(results.status.values.ravel(), minlength=4)
    print(f"\nOptimal, bounded, heuristic, failed: {statuses}")
    print(f"The results take {results.nbytes / 2**20:.0f} MB.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
