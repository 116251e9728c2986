"""The gap and cost of max-min, and what quick groupings lose under weights."""

from functools import partial
from statistics import median

import numpy as np
from timing import cpu_timed, start, table

import relayopt

GROUPINGS = ("exact", "priced", "ocga(alpha=0.8)")


def main() -> None:
    samples, default = start(20), relayopt.Scenario()
    rng = np.random.default_rng(1)
    found: dict[tuple[str, str], list[tuple[float, relayopt.Result]]] = {}
    for sample in range(samples):
        channels = default.draw(1, sample)
        weighted = default.replace(user_weights=10 ** rng.uniform(0, 1, default.users))
        for aim, s, power in (
            ("SE", default, "sem"),
            ("weighted SE", weighted, "sem"),
            ("SE with `min_rates` 5", default.replace(min_rates=5), "sem"),
            ("max-min", default, "max-min"),
        ):
            for grouping in GROUPINGS:
                run = cpu_timed(partial(relayopt.solve, s, channels, grouping, power))
                found.setdefault((aim, grouping), []).append(run)

    def total(aim: str, grouping: str) -> float:
        results = [r for _, r in found[aim, grouping] if r.status != "infeasible"]
        return sum(r.min_rate if aim == "max-min" else r.weighted_se for r in results)

    def cost(aim: str, grouping: str) -> float:
        return median(ms for ms, _ in found[aim, grouping])

    table(
        ["aim", "grouping", "below `exact`", "median gap", "time over `exact+sem`'s"],
        [
            (
                aim,
                f"`{grouping}`",
                f"{1 - total(aim, grouping) / total(aim, 'exact'):.1%}",
                f"{median(r.gap or 0 for _, r in runs):.1%}",
                cost(aim, grouping) / cost("SE", "exact"),
            )
            for (aim, grouping), runs in found.items()
        ],
    )


if __name__ == "__main__":
    main()
