"""What rate caps, the least power, pooling and looser limits cost, each against the plain case."""

from __future__ import annotations

from collections.abc import Callable
from statistics import median
from typing import Any, NamedTuple

from timing import start, table, timed

import relayopt
from relayopt import Scenario

DEFAULT = Scenario()
EDGE = Scenario(placement="edge", relay_distance_ratio=0.8)
POOLED = DEFAULT.replace(forwarding="pooled")
POOLED_EDGE = EDGE.replace(forwarding="pooled")
WIDE = Scenario(bs_antennas=16, blocks=1, relays=1, users=8)
QAM_256 = 7.4063


class Case(NamedTuple):
    """A scenario with a power policy for `exact`, or with None for the capacity."""

    scenario: Scenario
    policy: str | None = "sem"

    def work(self, sample: int) -> Callable[[], Any]:
        s, channels, policy = self.scenario, self.scenario.draw(1, sample), self.policy
        if policy is None:
            return lambda: relayopt.capacity(s, channels)
        return lambda: relayopt.solve(s, channels, "exact", policy)


PAIRS = {
    "a cap of 256-QAM, against none": (Case(DEFAULT.replace(max_stream_se=QAM_256)), Case(DEFAULT)),
    "`min-power` with `min_rates=5`, against `max-min`": (
        Case(DEFAULT.replace(min_rates=5), "min-power"),
        Case(DEFAULT, "max-min"),
    ),
    "pooled, against paired": (Case(POOLED), Case(DEFAULT)),
    "the same with users at the edge": (Case(POOLED_EDGE), Case(EDGE)),
    "the best split, against 0.5": (Case(POOLED.replace(phase_split="best")), Case(POOLED)),
    "the same at the edge": (Case(POOLED_EDGE.replace(phase_split="best")), Case(POOLED_EDGE)),
    "pooled on 60 blocks, against 6": (Case(POOLED.replace(blocks=60)), Case(POOLED)),
    "`max-min(tolerance=0.5, max_nodes=1)` with 16 antennas, against `max-min`": (
        Case(WIDE, "max-min(tolerance=0.5, max_nodes=1)"),
        Case(WIDE, "max-min"),
    ),
    "the capacity of 120 blocks, against 12": (
        Case(Scenario(blocks=120), None),
        Case(Scenario(blocks=12), None),
    ),
}


def row(name: str, case: Case, plain: Case, samples: int) -> tuple[object, ...]:
    runs = [(timed(case.work(i)), timed(plain.work(i))) for i in range(samples)]
    own_ms, plain_ms = (median(pair[side][0] for pair in runs) for side in (0, 1))
    gap = median(result.gap for (_, result), _ in runs)
    return name, own_ms, own_ms / plain_ms, f"{gap:.1e}" if case.policy else ""


def main() -> None:
    samples = start(20)
    rows = (row(name, *cases, samples) for name, cases in PAIRS.items())
    table(["case", "median ms", "over the other's", "median gap"], rows)


if __name__ == "__main__":
    main()
