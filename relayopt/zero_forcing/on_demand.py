"""A table of groups that an on-demand strategy extends, and bounds that cover its other groups."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from relayopt.zero_forcing.column_generation import ColumnGeneration, Cover
from relayopt.zero_forcing.groups import Grouping
from relayopt.zero_forcing.proposer import Proposer
from relayopt.zero_forcing.search import (
    CONVERGED,
    Goal,
    ListedGroups,
    PowerModel,
    Selection,
    Solution,
    bound_at_split,
)
from relayopt.zero_forcing.settings import Settings


class GroupsOnDemand(ListedGroups):
    """The table grows for each goal that it is solved for, while `is_open` holds."""

    def __init__(self, groups: Grouping, model: PowerModel) -> None:
        super().__init__(groups.table, model)
        self.proposer, self.is_open = Proposer(groups, model), True
        self.solved: dict[Goal, tuple[Cover, Solution]] = {}

    def selection(self, solution: Solution) -> Selection:
        return self.table.selection_at(solution.selection)

    def reached(self, wanted: NDArray[np.bool_]) -> NDArray[np.bool_]:
        if self.is_open:
            no_goal = Goal("se", (0.0,) * len(wanted), 0.0)
            self.covers_all_groups &= self.proposer.reach(no_goal, wanted)
            self.table = self.proposer.table
        return super().reached(wanted)

    def solve(self, goal: Goal, settings: Settings, start: Solution | None = None) -> Solution:
        cover, known = self.solved.get(goal, (None, None))
        rounds = ColumnGeneration(self.proposer, goal, settings, known or start)
        if self.is_open:
            cover = rounds.run()
            self.table, self.solved[goal] = self.proposer.table, (cover, rounds.best)
        else:
            rounds.search(settings)
        if cover is None:  # the table was grown for other goals
            has_ceilings = any(cover.dual for cover, _ in self.solved.values())
            cover = Cover(limit="max_rounds" if has_ceilings else CONVERGED)
        if cover.dual is None and cover.outside_bound == math.inf:
            self.covers_all_groups = False
        return self._covered(goal, rounds.best, cover)

    def _covered(self, goal: Goal, found: Solution, cover: Cover) -> Solution:
        """With ceilings, a bound over the table becomes one over all groups. A strategy that has
        none gets a bound over the groups that it gave, once it has no more to give."""
        if cover.dual is None:
            if cover.limit == CONVERGED:
                return found
            return found._replace(
                bound=math.inf, time_sharing_bound=math.inf, stop_reason=cover.limit
            )
        relaxed, prices, ceilings = cover.dual
        bound = min(relaxed, max(found.bound, cover.outside_bound))
        reason = cover.limit if found.stop_reason == CONVERGED else found.stop_reason
        at_split = partial(bound_at_split, self.model, goal, prices, ceilings)
        return found._replace(
            bound=bound,
            time_sharing_bound=relaxed,
            stop_reason=cover.limit if cover.limit == "max_memory_mb" else reason,
            bound_at_split=at_split if self.model.pooled else None,
        )
