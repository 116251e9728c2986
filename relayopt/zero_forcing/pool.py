"""The groups that a policy chooses from, with what is known of those that are not listed."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayopt.zero_forcing.search import NO_SELECTION, Dual, Goal, Solution
from relayopt.zero_forcing.table import Table


class Cover(NamedTuple):
    """For one goal."""

    time_sharing_bound: float
    """On every schedule; infinite if the strategy gives no ceilings."""
    outside_bound: float
    """On every schedule that holds a group which is not in the table."""
    places: NDArray[np.int64] = NO_SELECTION
    """Under promises, the best selection so far, as places within the blocks."""
    near: Dual | None = None


def places_in(table: Table, selection: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.where(selection < 0, -1, selection - table.block_start[:-1])


def selection_in(table: Table, places: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.where(places < 0, -1, places + table.block_start[:-1]) if len(places) else places


class Pool(NamedTuple):
    table: Table
    covers: Mapping[Goal, Cover]

    def hint(self, goal: Goal, start: NDArray[np.int64]) -> tuple[NDArray[np.int64], Dual | None]:
        cover = self.covers.get(goal)
        if cover is None or not len(cover.places):
            return start, None
        return selection_in(self.table, cover.places), cover.near

    def covering(self, goal: Goal, found: Solution) -> Solution:
        """With ceilings, a bound over the table becomes one over all groups."""
        if all(cover.time_sharing_bound == math.inf for cover in self.covers.values()):
            return found
        cover = self.covers.get(goal, Cover(math.inf, math.inf))
        relaxed = float(cover.time_sharing_bound)
        bound = float(min(relaxed, max(found.bound, cover.outside_bound)))
        return found._replace(bound=bound, time_sharing_bound=relaxed)
