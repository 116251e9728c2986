"""What limits a search. One record goes from the policy to every search that is made for it."""

from __future__ import annotations

import math
from typing import NamedTuple

from relayopt.cell.channels import Channels, blocks_are_alike
from relayopt.cell.scenario import Scenario
from relayopt.schedule.demands import demands_of
from relayopt.schedule.proofs import is_lower_bound
from relayopt.schedule.scoring import is_pooled

TOLERANCE = 1e-6
"""The default relative gap at which a schedule counts as optimal."""
MAX_NODES = 2000
"""The default limit on nodes. The sum rate rarely needs a tenth of them."""
WORK_OF_A_NODE = 60_000
"""With rate constraints a node's cost grows with the cell, so `max_nodes` counts nodes of this
many operations. A small cell then gets many more nodes, which its proof needs."""
WIDE_GAP = 0.02
"""While the gap is wider than this, a search under rate constraints may do `PATIENCE` times the
work: its schedule is then worth improving."""
WIDE_GAP_OF_POWER = 0.05
"""The same for the least power, which grows exponentially with the rates that it buys."""
PATIENCE = 10
KICKS = 10
"""Where users need rates, a few kicks find a better selection than as much work on nodes."""
TIED_NODE_COST = 40
"""Between blocks that nearly tie, a search tries selections that differ in order alone, and gains
next to nothing. Each of its nodes then counts as this many."""
MOST_TIED_BLOCKS = 6
"""Up to this many tied blocks can still be searched to the end."""
ENDLESS = 2**40
"""A count that no search reaches."""


class Settings(NamedTuple):
    """The limits of one search, as the core reads them."""

    tolerance: float
    """The relative gap at which it ends."""
    max_nodes: int
    """With 0, only the time-sharing bound is found."""
    max_work: float
    """Operations, while the gap is at most `wide_gap`."""
    max_work_if_wide: float
    wide_gap: float
    max_bytes: float
    """For the open nodes."""
    kicks: int = 0
    """Of the local search that rounds the root's time sharing to a selection."""

    def bound_only(self, tolerance: float | None = None) -> Settings:
        return self._replace(max_nodes=0, tolerance=tolerance or self.tolerance)

    def root_only(self) -> Settings:
        return self._replace(max_nodes=1)

    def part(self, share: float) -> Settings:
        """For one of several searches, which together should keep to the limit."""
        work = share * self.max_work
        return self._replace(max_work=work, max_work_if_wide=share * self.max_work_if_wide)


def settings_for(
    scenario: Scenario,
    channels: Channels,
    objective: str,
    tolerance: float = TOLERANCE,
    max_nodes: int = MAX_NODES,
) -> Settings:
    max_bytes = scenario.max_memory_mb * 2.0**20
    limits_users = objective == "max-min" or bool(demands_of(scenario))
    if limits_users or is_pooled(scenario):
        wide_gap = WIDE_GAP_OF_POWER if is_lower_bound(objective) else WIDE_GAP
        work = max_nodes * WORK_OF_A_NODE
        return Settings(
            tolerance,
            ENDLESS,
            work,
            PATIENCE * work,
            wide_gap,
            max_bytes,
            KICKS if limits_users else 0,
        )
    if scenario.blocks > MOST_TIED_BLOCKS and blocks_are_alike(channels):
        max_nodes = math.ceil(max_nodes / TIED_NODE_COST)
    return Settings(tolerance, max_nodes, math.inf, math.inf, WIDE_GAP, max_bytes)
