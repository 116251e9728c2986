"""The most SE among the schedules whose ESE is at least a floor."""

from collections.abc import Callable
from functools import partial

import numpy as np

from relayopt import RelayoptError, hookimpl
from relayopt.plugin import Allocation, PowerProblem

HALVINGS = 30
ROUNDING = 1e-9
"""The share by which two searches for one optimum may differ, or a rate may miss its demand."""


def best_ese(problem: PowerProblem) -> float:
    """The most ESE of a schedule that meets the demands, or 0."""
    score = problem.score(problem.maximize("ese"))
    demands = np.asarray(problem.scenario.min_rates or 0)
    meets_demands = np.all(score.user_rates >= demands * (1 - ROUNDING))
    return score.weighted_se / score.power_w if meets_demands else 0.0


def ese_floor(
    problem: PowerProblem, floor: float | None = None, fraction: float | None = None
) -> Allocation:
    """The most SE with ESE at least `floor`, or a `fraction` (0.9) of the sample's best ESE."""
    if floor is not None and fraction is not None:
        raise RelayoptError("give floor or fraction, not both")
    fraction = 0.9 if fraction is None else float(fraction)
    if not (0 <= fraction <= 1 and float(floor or 0) >= 0):
        raise RelayoptError("floor must not be negative, and fraction must be from 0 to 1")

    def se(allocation: Allocation) -> float:
        return problem.score(allocation).weighted_se

    def ese(allocation: Allocation) -> float:
        score = problem.score(allocation)
        return score.weighted_se / score.power_w

    fastest, leanest = problem.maximize("se"), problem.maximize("ese")
    setups = problem.setups
    best = max(map(best_ese, setups)) if len(setups) > 1 else ese(leanest)
    least = fraction * best if floor is None else float(floor)
    if ese(leanest) < min(least, best) * (1 - ROUNDING):
        # Another setup does better. The most SE is kept, so this one must send nothing.
        return Allocation(np.full_like(leanest.selection, -1), [])
    if ese(fastest) >= least:
        return fastest
    found = [leanest]

    def bisect(at_price: Callable[..., Allocation]) -> tuple[Allocation, Allocation]:
        """ESE rises with the price of a watt, up to the price that equals the best ESE."""
        prices, ends = [0.0, ese(leanest)], [fastest, leanest]
        for _ in range(HALVINGS):
            price = sum(prices) / 2
            allocation = at_price(power_price=price)
            feasible = int(ese(allocation) >= least)
            prices[feasible], ends[feasible] = price, allocation
        found.append(ends[1])
        return ends[0], ends[1]

    if ese(leanest) > least:
        below, above = bisect(problem.maximize)
        # The selection may jump across the floor; then each side's powers can still reach it.
        if not np.array_equal(below.selection, above.selection):
            for side in (below, above):
                bisect(partial(problem.water_fill, side.selection))
    kept = max(found, key=se)
    return Allocation(kept.selection, kept.power_w)


ese_floor.mutes = True  # type: ignore[attr-defined]


@hookimpl
def relayopt_power_policies() -> dict[str, Callable[..., object]]:
    return {"ese-floor": ese_floor}
