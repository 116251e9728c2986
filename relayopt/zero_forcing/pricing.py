"""Column generation: asks an on-demand strategy for the groups that an optimum may need.

At any prices, a schedule scores at most the dual value less its blocks' losses against their
ceilings. So first the best groups are added until the prices settle, which bounds all schedules.
Then all groups whose loss is within the remaining gap are gathered; a schedule that holds any
other group cannot beat the best one known.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from relayopt import _core
from relayopt.cell.channels import Real
from relayopt.cell.scenario import Scenario
from relayopt.schedule.outcome import is_ratio
from relayopt.zero_forcing.groups import Grouping
from relayopt.zero_forcing.power import MAX_NODES, PowerModel, core_problem
from relayopt.zero_forcing.smcs import Proposal, Query
from relayopt.zero_forcing.table import Table

MAX_ROUNDS = 60
SETTLED = 1e-7
# A narrow window is cheap, and often finds a schedule that narrows the wide one.
WINDOW_SHARES = (1 / 16, 1 / 4, 1.0)


class Pool(NamedTuple):
    table: Table
    time_sharing_bound: float
    """On every schedule; infinite if the strategy gives no ceilings."""
    outside_bound: float
    """On every schedule that holds a group which is not in the table."""


class _Generator:
    def __init__(
        self, scenario: Scenario, groups: Grouping, model: PowerModel, objective: str
    ) -> None:
        self.scenario, self.groups, self.ratio = scenario, groups, is_ratio(objective)
        self.model = model
        # The dual value is in bit/s/Hz; over this it bounds the objective.
        self.scale = scenario.fixed_power_w if self.ratio else 1.0
        self.adopt(groups.table)

    def adopt(self, table: Table) -> None:
        self.table, self.problem = table, core_problem(table, self.model)

    def search(self, nodes: int) -> tuple[float, float, Real, float]:
        """The best objective, then the time-sharing bound with its prices and its mu."""
        *_, relaxed, prices, mu, history = _core.maximize(
            self.problem, self.ratio, 0.0, SETTLED, nodes
        )
        return history[-1, 0], relaxed, prices, mu

    def costs(self, prices: Real, mu: float) -> Real:
        return np.maximum(prices + mu * np.array(self.scenario.amplifier_factors) / 2, 1e-100)

    def ask(self, costs: Real, floors: Real, everything: bool) -> tuple[Real, bool]:
        """Add the strategy's answer to the table. Returns its ceilings and completeness."""
        strategy = self.groups.strategy
        assert self.groups.propose is not None
        query = Query(costs.copy(), self.model.noise_w, floors.copy(), everything)
        try:
            proposal = self.groups.propose(query)
        except (Exception, SystemExit) as error:
            raise strategy.blame(error) from error
        if not isinstance(proposal, Proposal):
            raise strategy.fault(f"propose must return a Proposal, not {type(proposal).__name__}")
        new = self.groups.checked(proposal.groups)
        if len(new):
            self.adopt(self.groups.grouper.merged([self.table, new]))
        if proposal.ceilings is None:
            return np.full(len(floors), math.inf), False
        ceilings, known = np.asarray(proposal.ceilings), self.problem.best_worths(costs)
        if (
            ceilings.shape != known.shape
            or ceilings.dtype.kind not in "iuf"
            or not np.all(ceilings >= known - 1e-6 * (known + costs @ self.scenario.budgets_w))
        ):
            raise strategy.fault("each block needs a ceiling, no lower than its groups' values")
        return np.maximum(ceilings, known), proposal.complete

    def price(self, prices: Real, mu: float) -> tuple[float, Real, bool]:
        """Add each block's best group. Returns the dual value, the ceilings, and if any was new."""
        costs = self.costs(prices, mu)
        known = self.problem.best_worths(costs)
        ceilings, _ = self.ask(costs, known * (1 + 1e-10), everything=False)
        paid = prices @ self.scenario.budgets_w
        gained = self.problem.best_worths(costs).sum() - known.sum()
        return paid + ceilings.sum(), ceilings, gained > 1e-9 * (paid + known.sum())

    def run(self) -> Pool:
        bound = math.inf
        for _ in range(MAX_ROUNDS):
            _, relaxed, prices, mu = self.search(1)
            dual, ceilings, improved = self.price(prices, mu)
            bound = min(bound, max(mu, dual / self.scale))
            if not improved or bound <= relaxed * (1 + SETTLED):
                break
        best = self.search(MAX_NODES)[0]
        if bound == math.inf or bound <= best * (1 + SETTLED):
            return Pool(self.table, bound, bound)
        if self.ratio:
            mu = best
            dual, ceilings, _ = self.price(prices, mu)
        outside = bound
        for share in WINDOW_SHARES:
            window = share * (dual - best * self.scale)
            if not self.ask(self.costs(prices, mu), ceilings - window, everything=True)[1]:
                break
            outside = min(outside, max(mu, (dual - window) / self.scale))
            best = self.search(MAX_NODES)[0]
            if outside <= best * (1 + SETTLED):
                break
        return Pool(self.table, bound, outside)


def generate(scenario: Scenario, groups: Grouping, model: PowerModel, objective: str) -> Pool:
    return _Generator(scenario, groups, model, objective).run()
