"""Asks an on-demand strategy for groups, checks its answers, and adds them to the table."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayopt import _core
from relayopt.cell.channels import Real
from relayopt.schedule.proofs import STOP_REASONS
from relayopt.support.arrays import as_array
from relayopt.zero_forcing.groups import Grouping
from relayopt.zero_forcing.search import Goal, PowerModel, Selection
from relayopt.zero_forcing.smcs import SLEEPING_COST, Proposal, Query
from relayopt.zero_forcing.table import Table

LEAST_COST = 1e-100
"""Of a watt. It keeps a stream's best SNR finite, and makes any stream at all worth having."""
COVERING_FLOW_PRICE = 0.01
"""Of a user's weight: a phase is filled with users first, and with streams into relays after."""
NO_RESOURCE = -1
TABLE_MEMORY = 0.25
"""The share of `max_memory_mb` that the table may take: it is copied as it grows, and the search
holds its loads."""


class Answer(NamedTuple):
    """A checked `Proposal`."""

    added: int
    """How many of its groups were new."""
    ceilings: Real | None
    """For each resource; None if the strategy gave none that hold for this query."""
    limit: str | None
    """Why groups that were asked for may be missing; None if the answer is complete."""


class Proposer:
    """Holds the table, which only grows: a group keeps its place within its resource."""

    def __init__(self, groups: Grouping, model: PowerModel) -> None:
        self.groups, self.model, self.table = groups, model, groups.table

    def at_prices(
        self,
        goal: Goal,
        prices: _core.Prices,
        floors: Real,
        *,
        quick: bool = False,
        most_groups: int | None = None,
    ) -> Answer:
        """With `most_groups`, every group above its floor is asked for, up to about that many."""
        own_weights = goal.limits_users
        weights = prices.user_weights if own_weights else None
        return self._ask(
            goal, prices.cost_per_w, weights, prices.flow_prices, floors, quick, most_groups
        )

    def for_users(
        self, goal: Goal, users: NDArray[np.bool_], resource: int | None = None, quick: bool = True
    ) -> Answer:
        """Groups that give these users a stream, however faint, in one resource or in all."""
        floors = np.zeros(self.table.resources)
        if resource is not None:
            floors = np.where(np.arange(len(floors)) == resource, 0, np.inf)
        budgets = len(self.model.budgets_w)
        flow_prices = np.full((budgets - 2) * self.model.pooled, COVERING_FLOW_PRICE * quick)
        return self._ask(goal, np.zeros(budgets), users.astype(float), flow_prices, floors, quick)

    def _ask(
        self,
        goal: Goal,
        cost_per_w: Real,
        weights: Real | None,
        flow_prices: Real,
        floors: Real,
        quick: bool,
        most_groups: int | None = None,
    ) -> Answer:
        model, strategy = self.model, self.groups.strategy
        cost_per_w = np.maximum(cost_per_w, LEAST_COST)
        for relay in goal.asleep:
            cost_per_w[2 + relay] = SLEEPING_COST
        by_phase = floors.reshape(-1, 2).copy() if model.pooled else None
        query = Query(
            cost_per_w,
            model.noise_w,
            floors.copy() if by_phase is None else by_phase.sum(axis=1),
            most_groups is not None,
            weights,
            quick,
            asleep=goal.asleep,
            max_snr=model.max_snr,
            phase_floors=by_phase,
            flow_prices=flow_prices if model.pooled else None,
            phase_split=model.phase_split,
            most_groups=most_groups,
        )
        assert self.groups.propose is not None
        try:
            proposal = self.groups.propose(query)
        except (Exception, SystemExit) as error:
            raise strategy.blame(error) from error
        if not isinstance(proposal, Proposal):
            raise strategy.fault(f"propose must return a Proposal, not {type(proposal).__name__}")
        if proposal.stop_reason not in STOP_REASONS:
            raise strategy.fault(f"a proposal's stop_reason is one of {', '.join(STOP_REASONS)}")
        limit = None if proposal.complete else proposal.stop_reason
        before, new = len(self.table), self.groups.checked(proposal.groups)
        if len(new):
            if self._has_room_for(new):
                self.table = self.table.extended(new)
            else:
                limit = "max_memory_mb"
        ceilings = None if weights is not None and not proposal.weighted else proposal.ceilings
        return Answer(len(self.table) - before, self._checked(ceilings), limit)

    def _has_room_for(self, new: Table) -> bool:
        most_bytes = TABLE_MEMORY * self.groups.grouper.scenario.max_memory_mb * 2**20
        return self.table.streams.nbytes + new.streams.nbytes <= most_bytes

    def _checked(self, given: object) -> Real | None:
        if given is None:
            return None
        try:
            ceilings = as_array(given)
        except ValueError:
            ceilings = np.empty(0, object)
        blocks = self.groups.grouper.cell.blocks
        if ceilings.dtype.kind in "iuf" and not np.isnan(ceilings).any():
            if ceilings.shape == ((blocks, 2) if self.model.pooled else (blocks,)):
                return ceilings.astype(float).ravel()
            if ceilings.shape == (blocks,):  # they are those of paired forwarding
                return None
        raise self.groups.strategy.fault("each block needs a ceiling, which is one real number")

    def gives_ceilings(self, goal: Goal) -> bool:
        """Asked with floors that no group beats, so that the answer costs nothing."""
        return self.for_users(goal, goal.users_in_need(), NO_RESOURCE, False).ceilings is not None

    def reach(self, goal: Goal, wanted: NDArray[np.bool_]) -> bool:
        """Look for a stream for each wanted user. Returns whether it is known that those who still
        have none can have none."""
        while (missing := wanted & ~self.table.reached(len(wanted), goal.asleep)).any():
            if self._reaches_more(goal, missing, quick=True)[0]:
                continue
            more, ceilings = self._reaches_more(goal, missing, quick=False)
            if not more:
                return ceilings is not None and not ceilings.any()
        return True

    def _reaches_more(
        self, goal: Goal, missing: NDArray[np.bool_], quick: bool
    ) -> tuple[bool, Real | None]:
        ceilings = self.for_users(goal, missing, quick=quick).ceilings
        return bool((missing & self.table.reached(len(missing), goal.asleep)).any()), ceilings

    def cover(self, goal: Goal) -> Selection:
        """A selection that tries to serve everyone in need: each resource in turn takes the group
        with the most users who have no stream yet."""
        in_need = goal.users_in_need()
        missing, places = in_need.copy(), []
        for resource in range(self.table.resources):
            if not missing.any():
                missing = in_need.copy()
            self.for_users(goal, missing, resource)
            serves = self.table.users_served(resource, len(missing), goal.asleep)
            # Of equals, the latest group is the one that was just grown for these users.
            counts = (serves & missing).sum(axis=1)[::-1]
            places.append(len(counts) - 1 - int(counts.argmax()) if len(counts) else -1)
            if len(counts):
                missing &= ~serves[places[-1]]
        return np.array(places, np.int64)
