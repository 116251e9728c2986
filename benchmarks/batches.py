"""`solve_batch` against batched NumPy on i.i.d. channels, over 0 to 30 dB in steps of 5."""

import runpy
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from timing import start, table, timed

import relayopt

PEERS = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "peers.py"))
SNRS_DB = range(0, 31, 5)
SIZES = ((8, 4), (16, 8), (5, 3))
"""BS antennas and single-antenna users."""
METHODS = ("mrt", "rzf", "wmmse")
REPEATS = 3
"""Each time is the least of this many, as other programs can only slow a run down."""


def ours(s: relayopt.Scenario, batch: relayopt.ChannelBatch, method: str, threads: int) -> Any:
    results = relayopt.solve_batch(s, batch, method=method, threads=threads)
    return results.se, results.precoders.direct


def theirs(s: relayopt.Scenario, batch: relayopt.ChannelBatch, method: str) -> Any:
    channels = batch.bs_ue[:, 0, :, 0]
    precoders = PEERS[f"batch_{method}"](channels, s.budgets_w[0] / s.noise_w)
    return PEERS["batch_rate"](channels, precoders), precoders


def quickest(run: Callable[[], Any]) -> tuple[float, float]:
    """Milliseconds, and the mean SE."""
    runs = [timed(run) for _ in range(REPEATS)]
    return min(ms for ms, _ in runs), float(runs[0][1][0].mean())


def row(antennas: int, users: int, method: str, samples: int) -> list[object]:
    cell = {"blocks": 1, "relays": 0, "users": users, "bs_antennas": antennas, "user_antennas": 1}
    batch, total_ms = relayopt.Scenario(snr_db=0, **cell).draw_batch(samples, seed=1), np.zeros(3)
    for snr_db in SNRS_DB:
        s = relayopt.Scenario(snr_db=snr_db, **cell)
        runs = [partial(theirs, s, batch, method)]
        runs += [partial(ours, s, batch, method, threads) for threads in (1, 2)]
        times_ms, rates = zip(*map(quickest, runs), strict=True)
        np.testing.assert_allclose(rates[1:], rates[0], rtol=1e-4)
        total_ms += times_ms
    numpy, one, two = (1e3 * total_ms / (samples * len(SNRS_DB))).tolist()
    return [antennas, users, f"`{method}`", numpy, one, numpy / one, one / two]


def main() -> None:
    samples = start(10_000)
    header = ["BS antennas", "users", "method", "NumPy, µs a sample", "`solve_batch`, µs a sample"]
    table(
        [*header, "times as fast", "two threads over one"],
        (row(*size, method, samples) for size in SIZES for method in METHODS),
    )


if __name__ == "__main__":
    main()
