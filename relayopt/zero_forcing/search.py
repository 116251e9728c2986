"""One search over a table of groups, for one goal."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayopt import _core
from relayopt.cell.channels import Real
from relayopt.cell.parameters import remembered
from relayopt.cell.scenario import Scenario
from relayopt.schedule.scoring import gap_of, is_pooled, most_snr
from relayopt.zero_forcing.settings import Settings
from relayopt.zero_forcing.table import Table

Selection = NDArray[np.int64]
"""A group for each resource, or -1. A resource is a block, or with pooling one phase of it."""
CONVERGED = "converged"
logger = logging.getLogger(__name__)


class PowerModel(NamedTuple):
    """What the core needs of a scenario. A sweep works it out once for each point."""

    users: int
    noise_w: float
    """With the SNR gap."""
    budgets_w: tuple[float, ...]
    amplifier_factors: tuple[float, ...]
    fixed_power_w: float
    max_snr: float
    pooled: bool
    phase_split: float
    sent_w: tuple[float, ...]
    """The mean over time of each budget, when it is spent in full."""
    dissipated_w: tuple[float, ...]
    """What that draws."""

    @staticmethod
    @remembered
    def of(s: Scenario) -> PowerModel:
        """A split that is still to be chosen is NaN: each split gets a model of its own."""
        split = math.nan if isinstance(s.phase_split, str) else s.phase_split
        budgets_w, factors = s.budgets_w, s.amplifier_factors
        sent_w = (split * budgets_w[0], *((1 - split) * watts for watts in budgets_w[1:]))
        drawn_w = tuple(factor * watts for factor, watts in zip(factors, sent_w, strict=True))
        return PowerModel(
            s.users,
            s.noise_w * gap_of(s),
            budgets_w,
            factors,
            s.fixed_power_w,
            most_snr(s),
            is_pooled(s),
            split,
            sent_w,
            drawn_w,
        )


class Goal(NamedTuple):
    """What a search maximises, while each user's rate reaches its demand.

    With `shares` that is the t for which each rate is at least t times the user's share. Otherwise
    it is the weighted rate less `power_price` times the power, or for "ese" their ratio. The power
    is what is sent for the objective "power", and otherwise what sending dissipates.
    """

    objective: str
    weights: tuple[float, ...]
    fixed_w: float
    demands: tuple[float, ...] = ()
    shares: tuple[float, ...] = ()
    power_price: float = 0.0
    asleep: tuple[int, ...] = ()
    enough: float = math.inf
    """The search ends once the objective is this high."""
    to_beat: float = -math.inf
    """What another setup reaches. Schedules that are no better are bounded, but not looked for."""

    @property
    def limits_users(self) -> bool:
        """Whether some user needs a rate, so that it matters who is served."""
        return bool(self.demands or self.shares)

    def users_in_need(self) -> NDArray[np.bool_]:
        zeros = np.zeros(len(self.weights))
        return (zeros + (self.demands or 0) + (self.shares or 0)) > 0


class Solution(NamedTuple):
    """What a search found. `value` is minus infinity if no schedule met the demands."""

    selection: Selection
    power_w: Real
    value: float
    bound: float
    time_sharing_bound: float
    root_prices: _core.Prices | None
    """Those of the time-sharing bound."""
    own_prices: _core.Prices | None
    """Those of the schedule itself."""
    history: Real
    stop_reason: str
    bound_at_split: Callable[[float], float] | None = None
    """With pooled forwarding, a bound that the same prices give at any other split."""


class ListedGroups:
    """A fixed table of groups. `GroupsOnDemand` extends it."""

    covers_all_groups = True
    """Whether a bound covers every group that the strategy could give."""

    def __init__(self, table: Table, model: PowerModel) -> None:
        self.table, self.model = table, model

    def reached(self, wanted: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The users that some stream serves. Only the `wanted` ones are looked for."""
        return self.table.reached(self.model.users)

    def selection(self, solution: Solution) -> Selection:
        """In the numbering of the table as it is now."""
        return solution.selection

    def solve(self, goal: Goal, settings: Settings, start: Solution | None = None) -> Solution:
        problem = _core.Problem(self.table, self.model, goal)
        found = search(problem, goal, settings, None, None if start is None else start.selection)
        if not self.model.pooled or found.root_prices is None:
            return found
        values = found.root_prices.best_values(problem)
        return found._replace(
            bound_at_split=partial(bound_at_split, self.model, goal, found.root_prices, values)
        )


class OneSelection(ListedGroups):
    """A table of which only one selection may be used, so that just its powers are solved."""

    def __init__(self, table: Table, model: PowerModel, chosen: Selection) -> None:
        super().__init__(table, model)
        self.chosen = chosen

    def reached(self, wanted: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return self.table.reached(self.model.users, among=self.table.streams_of(self.chosen))

    def solve(self, goal: Goal, settings: Settings, start: Solution | None = None) -> Solution:
        problem = _core.Problem(self.table, self.model, goal)
        return search(problem, goal, settings, None, self.chosen, only_start=True)


def search(
    problem: _core.Problem,
    goal: Goal,
    settings: Settings,
    prices: _core.Prices | None,
    start: Selection | None,
    only_start: bool = False,
) -> Solution:
    """It begins from `prices` and from the selection `start`, if they are given."""
    found = Solution(*_core.search(problem, settings, goal, prices, start, only_start))
    if settings.max_nodes:
        logger.info(
            "search for %s: %.7g, bound %.7g, after %d nodes (%s)",
            *(goal.objective, abs(found.value), abs(found.bound), len(found.history)),
            found.stop_reason,
        )
    return found


def bound_at_split(
    model: PowerModel, goal: Goal, prices: _core.Prices, values: Real, split: float
) -> float:
    """Let each budget's price grow with the length of its phase. A stream's weight and its cost
    then grow alike, and so does its value: the dual value is linear in the split."""
    first, second = split / model.phase_split, (1 - split) / (1 - model.phase_split)
    paid = prices.budget_prices * model.budgets_w
    total = first * values[0::2].sum() + second * values[1::2].sum()
    total += (first - 1) * paid[0] + (second - 1) * paid[1:].sum()
    bound = prices.objective_bound(total)
    # The core's test of infeasibility rests on the most power, which differs at the other split.
    if goal.power_price:
        counted_w = model.sent_w if goal.objective == "power" else model.dissipated_w
        return max(bound, -goal.power_price * sum(counted_w))
    return max(bound, prices.power_price)
