"""A whole sweep of the textbook cell, with drawing and the file, against batched NumPy."""

from __future__ import annotations

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from timing import start, table

import relayopt
from relayopt.plugin import Cells, Precoders

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
peers: Any = __import__("peers")

CELL = {"blocks": 1, "relays": 0, "users": 4, "bs_antennas": 8, "user_antennas": 1}
SNRS_DB = range(0, 31, 5)
REPEATS = 3
plugin_seconds: list[float] = []


def numpy_rzf(cells: Cells) -> Precoders:
    began = time.process_time()
    power_w = cells.scenario.budgets_w[0]
    channels = cells.channels.bs_ue[:, 0, :, 0]
    beams = peers.batch_rzf(channels, power_w / cells.noise_w) * np.sqrt(cells.noise_w)
    precoders = Precoders(beams.swapaxes(1, 2)[:, None])
    plugin_seconds.append(time.process_time() - began)
    return precoders


vars(numpy_rzf)["batched"] = True


def script(samples: int) -> None:
    """What a researcher would write in place of the study."""
    channels = np.random.default_rng(0).standard_normal((samples, 4, 16)).view(complex) / 2**0.5
    for power in (10 ** (snr_db / 10) for snr_db in SNRS_DB):
        peers.batch_rate(channels, peers.batch_mrt(channels, power))
        peers.batch_rate(channels, peers.batch_rzf(channels, power, 0))
        peers.batch_rate(channels, peers.batch_rzf(channels, power))
        peers.batch_rate(channels, peers.batch_wmmse(channels, power))


def study(samples: int, *methods: str) -> None:
    axes = {"snr_db": SNRS_DB}
    defined = relayopt.Study(samples=samples, methods=methods, scenario=CELL, sweep=axes)
    with tempfile.TemporaryDirectory() as folder:
        relayopt.sweep(defined, Path(folder, "results.nc"), jobs=1)


def seconds(work: Callable[[], None]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def main() -> None:
    samples = start(10_000)
    relayopt.register(methods={"numpy-rzf": numpy_rzf})
    study(2, "rzf")  # loads the libraries
    theirs = seconds(lambda: script(samples))
    ours = min(seconds(lambda: study(samples, "mrt", "zf", "rzf", "wmmse")) for _ in range(REPEATS))
    with_plugin = sum(seconds(lambda: study(samples, "numpy-rzf")) for _ in range(REPEATS))
    own = sum(plugin_seconds)
    table(
        ["sweep over 7 SNRs", "NumPy alone (s)", "the sweep (s)", "the sweep over NumPy"],
        [
            ("mrt, zf, rzf and wmmse", theirs, ours, ours / theirs),
            ("a batched NumPy plugin", own / REPEATS, with_plugin / REPEATS, with_plugin / own),
        ],
    )


if __name__ == "__main__":
    main()
