"""Drawing channels in a batch, against one sample at a time and against NumPy's generator."""

import sys
import time
from collections.abc import Callable

import numpy as np

import relayopt

SAMPLES = int(sys.argv[1]) if sys.argv[1:] else 10_000
REPEATS = 3
CELLS = {
    "8 antennas, 4 users, one block": relayopt.Scenario(
        snr_db=10, blocks=1, relays=0, users=4, bs_antennas=8, user_antennas=1
    ),
    "the default cell": relayopt.Scenario(),
}


def microseconds(action: Callable[[], object]) -> float:
    """The least CPU time for one sample."""
    times = []
    for _ in range(REPEATS):
        began = time.process_time()
        action()
        times.append(time.process_time() - began)
    return 1e6 * min(times) / SAMPLES


def row(name: str, s: relayopt.Scenario) -> str:
    one = s.draw()
    entries = one.bs_ue.size + one.bs_relay.size + one.relay_ue.size

    def one_by_one() -> None:
        for sample in range(SAMPLES):
            s.draw(0, sample)

    def numpy_fading() -> object:
        parts = np.random.default_rng(0).standard_normal((SAMPLES, entries, 2))
        return parts.view(complex) / np.sqrt(2)

    times = map(microseconds, (lambda: s.draw_batch(SAMPLES), one_by_one, numpy_fading))
    return f"| {name} | " + " | ".join(f"{each:.3g}" for each in times) + " |"


if __name__ == "__main__":
    print("| microseconds for a sample | `draw_batch` | `draw` | NumPy, the fading alone |")
    print("|---|---|---|---|")
    for name, scenario in CELLS.items():
        print(row(name, scenario))
