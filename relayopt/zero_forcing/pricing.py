"""Column generation: asks an on-demand strategy for the groups that an optimum may need.

At any prices, a schedule scores at most the dual value less its blocks' losses against their
ceilings. So first the best groups are added until the prices settle, which bounds all schedules.
Then all groups whose loss is within the remaining gap are gathered; a schedule that holds any
other group cannot beat the best one known.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from relayopt.cell.channels import Real, blocks_are_alike
from relayopt.cell.scenario import Scenario
from relayopt.zero_forcing.groups import Grouping
from relayopt.zero_forcing.pool import Cover, Pool, places_in, selection_in
from relayopt.zero_forcing.search import (
    MAX_NODES,
    NO_SELECTION,
    Dual,
    Goal,
    PowerModel,
    Solution,
    affordable,
    core_problem,
    search,
)
from relayopt.zero_forcing.smcs import Proposal, Query
from relayopt.zero_forcing.table import Table

MAX_ROUNDS = 60
SETTLED = 1e-7
# A narrow window is cheap, and often finds a schedule that narrows the wide one.
WINDOW_SHARES = (1 / 16, 1 / 4, 1.0)
NARROW_GAP = 3e-3
CLOSED_COST = 1e100
NEARLY = 0.01
"""Quick rounds also take groups that fall this share short of their block's best."""
MOST_GATHERED = 1000
"""Under promises, a window that adds more groups is the last: the next would add far more."""


class Generator:
    """Grows one table for each goal that it is given in turn."""

    def __init__(self, scenario: Scenario, groups: Grouping, model: PowerModel) -> None:
        self.scenario, self.groups, self.model = scenario, groups, model
        self.table, self.covers = groups.table, dict[Goal, Cover]()
        self.places = NO_SELECTION
        self.near: Dual | None = None

    def __call__(self, goal: Goal, whole: bool, start: NDArray[np.int64]) -> Solution:
        self.goal, self.near = goal, None
        # The dual value is in bit/s/Hz; over this it bounds the objective.
        self.scale = goal.fixed_w if goal.ratio else 1.0
        self.adopt(self.table)
        self.places = self.places if len(start) else NO_SELECTION
        found, bound, outside = self.run(whole)
        self.covers[goal] = Cover(bound, outside, self.places, self.near)
        return Pool(self.table, self.covers).covering(goal, found)

    def adopt(self, table: Table) -> None:
        self.table, self.problem = table, core_problem(table, self.model, self.goal)

    def search(self, nodes: int, tolerance: float = SETTLED) -> Solution:
        start = selection_in(self.table, self.places) if nodes else NO_SELECTION
        found = search(
            self.problem, self.model, self.goal, tolerance, nodes, start=start, near=self.near
        )
        if self.goal.promises:
            self.near = found.root if found.time_sharing_bound else None
            if nodes and found.value:
                self.places = places_in(self.table, found.selection)
        return found

    def costs(self, dual: Dual) -> Real:
        costs = np.maximum(
            dual.prices + dual.mu * np.array(self.model.amplifier_factors) / 2, 1e-100
        )
        costs[[2 + relay for relay in self.goal.asleep]] = CLOSED_COST
        return costs

    def worths(self, dual: Dual) -> Real:
        return self.problem.best_worths(
            self.costs(dual), () if dual.weights is None else dual.weights
        )

    def ask(
        self, dual: Dual, floors: Real, everything: bool = False, quick: bool = False
    ) -> tuple[Real, bool]:
        """Add the strategy's answer to the table. Returns its ceilings and completeness."""
        strategy, weights = (
            self.groups.strategy,
            None if dual.weights is None else dual.weights.copy(),
        )
        assert self.groups.propose is not None
        query = Query(
            self.costs(dual), self.model.noise_w, floors.copy(), everything, weights, quick
        )
        try:
            proposal = self.groups.propose(query)
        except (Exception, SystemExit) as error:
            raise strategy.blame(error) from error
        if not isinstance(proposal, Proposal):
            raise strategy.fault(f"propose must return a Proposal, not {type(proposal).__name__}")
        new = self.groups.checked(proposal.groups)
        if len(new) and any(goal.promises for goal in (self.goal, *self.covers)):
            self.adopt(self.table.extended(new))
        elif len(new):
            self.adopt(self.groups.grouper.merged([self.table, new]))
        if proposal.ceilings is None or (weights is not None and not proposal.weighted):
            return np.full(len(floors), math.inf), False
        ceilings, known = np.asarray(proposal.ceilings), self.worths(dual)
        costs = self.costs(dual)
        budgets = np.where(costs < CLOSED_COST, costs, 0) @ self.model.budgets_w
        if (
            ceilings.shape != known.shape
            or ceilings.dtype.kind not in "iuf"
            or not np.all(ceilings >= known - 1e-6 * (known + budgets))
        ):
            raise strategy.fault("each block needs a ceiling, no lower than its groups' values")
        return np.maximum(ceilings, known), proposal.complete

    def price(self, dual: Dual, quick: bool = False) -> tuple[float, Real, float]:
        """Add each block's best group. Returns the dual value, the ceilings, and the share by which
        the new groups raise that value over the table."""
        known = self.worths(dual)
        ceilings, _ = self.ask(dual, known * (1 - NEARLY if quick else 1 + 1e-10), quick=quick)
        gained, before = self.worths(dual).sum() - known.sum(), dual.paid + known.sum()
        return dual.paid + ceilings.sum(), ceilings, gained / max(before, 1e-300) if gained else 0.0

    def run(self, whole: bool) -> tuple[Solution, float, float]:
        """The best schedule, the time-sharing bound over all groups, and the bound outside."""
        bound = math.inf
        for _ in range(MAX_ROUNDS):
            found = self.search(1)
            value, ceilings, gained = self.price(root := found.root)
            bound = min(bound, max(root.mu, value / self.scale))
            if gained <= 1e-9 or bound <= found.time_sharing_bound * (1 + SETTLED):
                break
        if not whole:
            return found, bound, bound
        nodes = affordable(MAX_NODES, self.groups.sample.known)
        found = self.search(nodes)
        if bound == math.inf or bound <= found.value * (1 + SETTLED):
            return found, bound, bound
        if self.goal.ratio:
            value, ceilings, _ = self.price(root := root._replace(mu=found.value))
        # Among tied blocks the gap is narrow already, and each further search is dear.
        tied = bound <= found.value * (1 + NARROW_GAP) and blocks_are_alike(
            self.groups.sample.known
        )
        shares = WINDOW_SHARES[-1:] if tied else WINDOW_SHARES
        found, outside = self.gather(found, root, value, ceilings, shares, nodes)
        return found, bound, min(bound, outside)

    def gather(
        self,
        found: Solution,
        root: Dual,
        value: float,
        ceilings: Real,
        shares: Sequence[float],
        nodes: int,
    ) -> tuple[Solution, float]:
        outside = math.inf
        for share in shares:
            window, before = share * (value - found.value * self.scale), len(self.table)
            if not self.ask(root, ceilings - window, everything=True)[1]:
                break
            outside = min(outside, max(root.mu, (value - window) / self.scale))
            if len(self.table) > before or not self.goal.promises:
                found = self.search(nodes)
            if outside <= found.value * (1 + SETTLED) or found.value >= self.goal.enough:
                break
            if (
                self.goal.promises
                and len(self.table) - before > MOST_GATHERED
                and not _is_small(self.scenario)
            ):
                break
        return found, outside


def _is_small(s: Scenario) -> bool:
    """Whether all of a cell's groups could be listed."""
    rows = s.users * s.user_antennas
    first, second = (
        math.comb(count, min(s.bs_antennas, count // 2))
        for count in (rows + s.relays * s.relay_antennas, rows * (s.relays + 1))
    )
    return s.blocks * first * second < 50_000
