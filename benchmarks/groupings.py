"""How far each grouping is from the best of all groups, and at what cost. Needs plugins/sus."""

from typing import Any

import numpy as np
from timing import cpu_timed, start, table

import relayopt
from relayopt import plot

CELL = relayopt.Scenario(radius_km=0.75, bs_power_dbm=20, relay_power_dbm=10)
ALPHAS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1.0)
FAMILIES = {"ocga": ("#0072B2", "o-"), "sus": ("#D55E00", "s--"), "rg": ("#009E73", "^:")}


def main() -> None:
    samples = start(50)
    names = ["exact", *(f"{family}(alpha={a})" for family in FAMILIES for a in ALPHAS)]
    se, ms, gaps = np.empty((len(names), samples)), np.empty((len(names), samples)), []
    for sample in range(samples):
        channels = CELL.draw(1, sample)
        for row, name in enumerate(names):
            ms[row, sample], result = cpu_timed(relayopt.solve, CELL, channels, name, "sem")
            se[row, sample] = result.se
            gaps += [result.gap or 0.0] * (name == "exact")
    kept, cost = se.mean(axis=1) / se[0].mean(), np.median(ms, axis=1)
    half = 1.96 * (se - kept[:, None] * se[0]).std(axis=1, ddof=1) / se[0].mean() / samples**0.5
    relative = cost / cost[names.index("ocga(alpha=1.0)")]
    table(
        ["grouping", "SE below `exact`", "median (ms)", "time over OCGA's at alpha 1"],
        [
            (f"`{name}`", f"{100 * (1 - k):.1f} ± {100 * h:.1f}%", c, r)
            for name, k, h, c, r in zip(names, kept, half, cost, relative, strict=True)
        ],
    )
    print(f"\n`exact`: largest gap {max(gaps):.1e}, proved on {sum(g <= 1e-6 for g in gaps)},")
    print(f"beaten on {int((se > se[0] * (1 + 1e-6)).any(axis=0).sum())} of {samples} samples.")

    left, right = plot.subplots(1, 2)
    for number, (family, (colour, line)) in enumerate(FAMILIES.items()):
        rows = slice(1 + number * len(ALPHAS), 1 + (number + 1) * len(ALPHAS))
        style: dict[str, Any] = {"color": colour, "ms": 4, "lw": 1, "mfc": "none"}
        lost = 100 * (1 - kept[rows])
        left.errorbar(ALPHAS, lost, 100 * half[rows], fmt=line, label=family, **style)
        right.errorbar(cost[rows], lost, 100 * half[rows], fmt=line, label=family, **style)
    right.plot(cost[0], 0, "k*", label="exact")
    right.set_xscale("log")
    for ax, label in ((left, "Threshold alpha"), (right, "Median time for a sample (ms)")):
        ax.set_xlabel(label)
        ax.set_ylabel("SE below the optimum (%)")
        ax.grid(linewidth=0.4, color="0.85")
        ax.legend()
    plot.save(left, "groupings.png")


if __name__ == "__main__":
    main()
