"""Column generation under demands or max-min.

Prices then include a weight for each user, and take many more rounds to settle. So most rounds ask
for good groups quickly, and only the last few ask for the ceilings that give the bound.
"""

from __future__ import annotations

import math
from functools import partial

from relayopt.cell.scenario import Scenario
from relayopt.zero_forcing.groups import Grouping
from relayopt.zero_forcing.objectives import optimise
from relayopt.zero_forcing.pool import Pool
from relayopt.zero_forcing.pricing import MAX_ROUNDS, SETTLED, Generator
from relayopt.zero_forcing.search import MAX_NODES, PowerModel, Solution

QUICK_SETTLED = 1e-3
FINE_SHARES = tuple(2.0**-n for n in range(6, -1, -1))
SCOUT_NODES = 200


class _Promised(Generator):
    def converge(self, tolerance: float, ample: float = math.inf) -> Solution:
        """Quick rounds, until they find nothing that matters or the relaxed value is ample."""
        for _ in range(MAX_ROUNDS):
            found = self.search(0, tolerance)
            if found.time_sharing_bound > ample:
                break
            if self.price(found.root, quick=True)[2] <= tolerance:
                break
        return found

    def scout(self) -> Solution:
        """A good schedule, from groups that suit the prices of the best one so far."""
        found = self.search(SCOUT_NODES)
        for _ in range(3):
            if not found.value or found.value >= self.goal.enough:
                break
            self.price(found.own, quick=True)
            last, found = found, self.search(SCOUT_NODES // 4)
            if found.value <= last.value * (1 + 1e-4):
                break
        return found

    def run(self, whole: bool) -> tuple[Solution, float, float]:
        if not self.goal.promises:
            return super().run(whole)

        for ample in dict.fromkeys((1.5 * self.goal.enough, math.inf)):
            found = self.converge(QUICK_SETTLED, ample)
            if whole and (found := self.scout()).value >= self.goal.enough:
                return found, math.inf, math.inf
        bound, best = math.inf, found.value
        for _ in range(MAX_ROUNDS):
            relaxed = self.search(0, 10 * SETTLED)
            value, ceilings, gained = self.price(root := relaxed.root)
            bound = min(bound, max(root.mu, value / self.scale, 0))
            # Closing the bound further is not worth it while the schedule lies far below.
            worth = (
                max(SETTLED, 0.3 * (1 - best / bound) if bound else 0) if whole else QUICK_SETTLED
            )
            if bound == math.inf or gained <= min(worth, 0.005):
                break
            self.converge(min(QUICK_SETTLED, worth))
        if not whole:
            return found, bound, bound
        found = self.scout()
        if not found.value * (1 + SETTLED) < bound < math.inf or found.value >= self.goal.enough:
            return found, bound, bound
        if self.goal.ratio:
            value, ceilings, _ = self.price(root := root._replace(mu=found.value))
        found, outside = self.gather(found, root, value, ceilings, FINE_SHARES, SCOUT_NODES)

        if found.value < self.goal.enough < found.bound:  # later goals hang on the answer
            found = self.search(MAX_NODES)
        return found, bound, min(bound, outside)


def generate(scenario: Scenario, groups: Grouping, model: PowerModel, objective: str) -> Pool:
    if groups.propose is None:
        return Pool(groups.table, {})
    generator = _Promised(scenario, groups, model)
    optimise(scenario, objective, partial(groups.table.reached, scenario.users), generator)
    return Pool(generator.table, generator.covers)
