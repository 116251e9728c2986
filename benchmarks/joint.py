"""What `joint` gains from pooling and from allowing for channel errors, and its least power
against CVXPY's cone programme."""

import sys
from pathlib import Path
from statistics import mean, median
from typing import Any

import numpy as np
from timing import start, table, timed

import relayopt
from relayopt import Scenario

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
least_power_w = __import__("oracles").least_power_w

EDGE = Scenario(placement="edge", relay_distance_ratio=0.8)
POOLED = EDGE.replace(forwarding="pooled")
ESTIMATED = Scenario(relays=0, csi_error=0.1)
COMPARISONS: dict[str, list[tuple[str, Scenario, str]]] = {
    "users at the edge": [
        ("paired", EDGE, "joint"),
        ("pooled", POOLED, "joint"),
        ("pooled, best split", POOLED.replace(phase_split="best"), "joint"),
    ],
    "no relays, `csi_error=0.1`": [
        ("plain", ESTIMATED, "joint"),
        ("`robust=True`", ESTIMATED, "joint(robust=True)"),
    ],
}


def gains(samples: int) -> None:
    rows = []
    for cell, cases in COMPARISONS.items():
        first_se = 0.0
        for name, s, method in cases:
            runs = [timed(relayopt.solve, s, s.draw(1, i), method=method) for i in range(samples)]
            se = mean(result.se for _, result in runs)
            first_se = first_se or se
            gain = f"{se / first_se - 1:+.1%}"
            rows.append((cell, name, f"{se:.1f}", gain, median(ms for ms, _ in runs)))
    table(["cell", "`joint`", "mean SE", "gain", "ms"], rows)


def least_power(samples: int) -> None:
    rows = []
    for antennas, users, demand in ((8, 4, 3.0), (4, 4, 2.0), (4, 6, 1.0), (16, 12, 3.0)):
        sizes: dict[str, Any] = {"bs_antennas": antennas, "users": users, "user_antennas": 1}
        s = Scenario(snr_db=40, blocks=1, relays=0, min_rates=demand, **sizes)
        ratios, speeds = [], []
        for sample in range(samples):
            channels = s.draw(1, sample)
            ours_ms, result = timed(relayopt.solve, s, channels, method="joint(objective='power')")
            theirs_ms, optimum_w = timed(least_power_w, s, channels)
            if optimum_w is not None:
                ratios.append(result.sent_w / optimum_w)
                speeds.append(theirs_ms / ours_ms)
        rows.append((antennas, users, demand, f"{np.max(ratios):.6f}", median(speeds)))
    table(["antennas", "users", "demand", "most power, over CVXPY's", "times faster"], rows)


def capacity_times() -> None:
    cells = [Scenario(blocks=blocks) for blocks in (12, 120, 1200)]
    rows = [(s.blocks, timed(relayopt.capacity, s, s.draw(1))[0]) for s in cells]
    table(["blocks", "`capacity` with two relays, ms"], rows)


if __name__ == "__main__":
    count = start(32)
    gains(count)
    least_power(count)
    capacity_times()
