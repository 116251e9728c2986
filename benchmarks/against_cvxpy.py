"""relayopt against one CVXPY solve of the default scenario's relaxed SEM problem."""

from statistics import median

import cvxpy_baseline
from timing import cpu_timed, start, table

import relayopt

DEFAULT = relayopt.Scenario()
SMALL = relayopt.Scenario(users=2, alpha=0.5, radius_km=0.75, bs_power_dbm=20, relay_power_dbm=10)


def main() -> None:
    samples, rows, misses, counts = start(30), [], [], []
    for sample in range(samples):
        channels = DEFAULT.draw(1, sample)
        whole, _ = cpu_timed(relayopt.solve, DEFAULT, channels, "ocga", "esem")
        groups = relayopt.group(DEFAULT, channels)
        sem, result = cpu_timed(relayopt.allocate, DEFAULT, groups, "sem")
        esga, small = cpu_timed(relayopt.solve, SMALL, SMALL.draw(1, sample), "esga", "sem")
        baseline, bound = cpu_timed(cvxpy_baseline.solve, cvxpy_baseline.instance(DEFAULT, groups))
        rows.append((baseline, sem, whole, esga))
        counts.append((len(groups), small.groups_before_pruning))
        if bound is not None and result.time_sharing_bound is not None:
            misses.append(abs(bound / result.time_sharing_bound - 1))
    names = (
        "CVXPY with Clarabel, model construction included",
        "`allocate` with SEM, proof included",
        "`solve` from raw channels, OCGA and ESEM",
        "`solve` with ESGA and SEM; 2 users, alpha 0.5",
    )
    medians = [median(column) for column in zip(*rows, strict=True)]
    table(
        ["work", "median (ms)", "times faster than CVXPY"],
        [(name, ms, medians[0] / ms) for name, ms in zip(names, medians, strict=True)],
    )
    pruned, listed = (median(column) for column in zip(*counts, strict=True))
    print(f"\nCVXPY failed or was inaccurate on {samples - len(misses)} of {samples}.")
    print(f"On the rest the two bounds differ by at most {max(misses, default=0):.1e}.")
    print(f"Median groups: {pruned:,.0f} given to CVXPY, {listed:,.0f} listed by ESGA.")


if __name__ == "__main__":
    main()
