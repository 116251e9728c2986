"""The power problem over a sample's groups, as a power policy sees it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relayopt import _core
from relayopt.cell.channels import Real
from relayopt.cell.randomness import Purpose
from relayopt.cell.scenario import Scenario, for_plugin
from relayopt.schedule.proofs import Proof, checked_objective, is_lower_bound
from relayopt.schedule.scoring import Score
from relayopt.support.arrays import as_array
from relayopt.support.errors import PluginError, RelayoptError
from relayopt.support.units import checked_count, checked_number
from relayopt.zero_forcing.allocation import (
    Allocation,
    SearchRecord,
    checked_schedule,
    checked_selection,
)
from relayopt.zero_forcing.groups import Grouping
from relayopt.zero_forcing.objectives import Optimum, goal_for, optimise
from relayopt.zero_forcing.on_demand import GroupsOnDemand
from relayopt.zero_forcing.search import Goal, ListedGroups, OneSelection, PowerModel, Selection
from relayopt.zero_forcing.settings import MAX_NODES, TOLERANCE, Settings, settings_for
from relayopt.zero_forcing.table import Table


class PowerProblem:
    """Pick one group for each block and the power of each hop, within the budgets.

    Groups and streams are numbered through the whole sample. A hop of power p has the SNR
    `cnr * p`; a stream has the rate log2(1 + SNR) / 2 of its weaker hop. A hop in phase 1 draws
    on budget 0, and a hop in phase 2 on the budget of its transmitter.

    A policy that aims at anything but SE says so, as in ``policy.objective = "ese"``, so that it
    gets groups for that aim. One that cares who is served sets ``policy.prune = False``, and then
    sees every group.

    With pooled forwarding each phase of a block takes a group of its own, so a selection has the
    shape (blocks, 2). Every stream then has one hop, and one that feeds a relay has the user -1. A
    policy that cannot work so sets ``policy.pooled = False``.

    Where the split of time or the awake BS antennas are to be chosen, the policy runs once for each
    choice, and the schedule that best meets its aim is kept. Antennas are chosen if it aims at
    energy, or if it sets ``policy.mutes = True``.
    """

    def __init__(
        self,
        scenario: Scenario,
        groups: Grouping,
        model: PowerModel,
        aim: str,
        to_beat: float = -math.inf,
        setups: Callable[[], tuple[PowerProblem, ...]] | None = None,
    ) -> None:
        self._scenario, self._sample, self._model, self._aim = scenario, groups.sample, model, aim
        self._to_beat, self._setups = to_beat, setups
        self._groups = ListedGroups(groups.table, model)
        self._growing: GroupsOnDemand | None = None
        if groups.propose is not None:
            self._groups = self._growing = GroupsOnDemand(groups, model)

    @property
    def _table(self) -> Table:
        """Groups on demand are found for the policy's aim before any group gets its number."""
        self._grow_for_aim()
        self._stop_growing()
        return self._groups.table

    def _grow_for_aim(self) -> None:
        if self._growing is not None:
            aim = checked_objective(self._aim)
            self._optimum(aim, 0.0, self._settings(aim, TOLERANCE, MAX_NODES))

    def _stop_growing(self) -> None:
        if self._growing is not None:
            self._growing.is_open, self._growing = False, None

    def _settings(self, objective: str, tolerance: float, max_nodes: int) -> Settings:
        return settings_for(self._scenario, self._sample.known, objective, tolerance, max_nodes)

    def _goal(self, objective: str, power_price: float = 0.0) -> Goal:
        return goal_for(self._scenario, objective, self._model.fixed_power_w, power_price)

    def _optimum(self, objective: str, power_price: float, settings: Settings) -> Optimum:
        goal = self._goal(objective, power_price)
        if self._to_beat > -math.inf:
            goal = goal._replace(to_beat=self._to_beat)
        return optimise(self._scenario, goal, self._groups, settings)

    def _shaped(self, selection: Selection) -> Selection:
        return selection.reshape(-1, 2) if self._model.pooled else selection

    @property
    def setups(self) -> tuple[PowerProblem, ...]:
        """The problem at each split and number of awake antennas that the policy is run for.

        They are for looking at: the policy returns a schedule of its own problem. With nothing to
        choose, that is the only one.
        """
        return (self,) if self._setups is None else self._setups()

    @cached_property
    def scenario(self) -> Scenario:
        """The cell, with its budgets, weights and demands."""
        return for_plugin(self._scenario)

    @cached_property
    def rng(self) -> np.random.Generator:
        """The only randomness to use. It depends on the seed and the sample alone."""
        return np.random.default_rng(self._sample.key(Purpose.POWER))

    def groups(self, block: int, phase: int | None = None) -> range:
        """The numbers of the groups of `block`, or with pooling those of its `phase`, 1 or 2."""
        resource = checked_count("block", block, most=self._scenario.blocks - 1)
        if self._model.pooled != (phase is not None):
            raise PluginError(
                "with forwarding = 'pooled', and only then, each phase has its own groups: a "
                "policy asks for groups(block, phase), and its selection has the shape (blocks, 2)"
            )
        if phase is not None:
            resource = 2 * resource + checked_count("phase", phase, 1, 2) - 1
        return range(*self._table.resource_start[resource : resource + 2])

    def streams(self, groups: ArrayLike) -> NDArray[np.intp]:
        """The numbers of the streams of `groups`: one group number, or a selection."""
        return self._table.streams_of(as_array(groups).ravel())

    @cached_property
    def cnr(self) -> Real:
        """The SNR for each watt, shaped (streams, 2 phases); 0 in a skipped phase."""
        streams = self._table.streams
        return np.stack([streams["gain1"], streams["gain2"]], axis=1) / self._model.noise_w

    @cached_property
    def budget(self) -> NDArray[np.intp]:
        """Each hop's place in `scenario.budgets_w`, or -1, shaped (streams, 2 phases)."""
        streams = self._table.streams
        first = np.where(streams["row1"] >= 0, 0, -1)
        return np.stack([first, np.where(streams["row2"] >= 0, streams["kind"], -1)], axis=1)

    @cached_property
    def user(self) -> NDArray[np.intc]:
        """Each stream's user, shaped (streams,); -1 for one that feeds a pooling relay."""
        return self._table.streams["user"].copy()

    def maximize(
        self,
        objective: str = "se",
        *,
        power_price: float = 0.0,
        tolerance: float = TOLERANCE,
        max_nodes: int = MAX_NODES,
    ) -> Allocation:
        r"""The best schedule, with a proof unless power has a price.

        At the prices :math:`\lambda_b` of the budgets, a unit of a stream's SNR costs
        :math:`a = \sum_\text{hops} (\lambda_b + \mu \xi_b / 2) / G`, and the best SNR is
        :math:`\max(0, 1 / (2 a \ln 2) - 1)`. Any prices give a bound.

        Parameters
        ----------
        objective : str
            "se" or "ese", weighted if the scenario has weights; "max-min"; or the least "power"
            sent, or the least "dissipated". The scenario's `min_rates` hold if they can, and
            otherwise the largest share of them is met.
        power_price : float
            With "se", subtract this many bit/s/Hz for each watt that sending dissipates.
        tolerance : float
            The relative gap at which the search ends.
        max_nodes : int
            The most nodes that it explores.

        Returns
        -------
        Allocation
        """
        tolerance = checked_number("tolerance", tolerance, 0, 1)
        nodes = checked_count("max_nodes", max_nodes, 1, 2**30)
        price = _checked_price(objective, power_price)
        if price:  # a first search also finds groups for its own price
            self._grow_for_aim()
        elif objective != self._aim:
            table_of(self)
        optimum = self._optimum(objective, price, self._settings(objective, tolerance, nodes))
        self._stop_growing()
        found, sign = optimum.solution, 1
        if is_lower_bound(objective) and optimum.meets_demands:
            sign = -1
        proof = (
            None if price and optimum.meets_demands else self._proof(objective, tolerance, optimum)
        )
        return Allocation(
            self._shaped(self._groups.selection(found)),
            found.power_w,
            _budget_prices(self._model, found.own_prices),
            sign * found.history,
            _search=SearchRecord(self, proof, found.stop_reason),
        )

    def _proof(self, objective: str, tolerance: float, optimum: Optimum) -> Proof | None:
        found = optimum.solution
        at_split = found.bound_at_split
        if not optimum.meets_demands:
            if not self._groups.covers_all_groups:  # other groups may meet the demands
                return None
            return Proof(
                objective,
                tolerance,
                math.inf,
                math.inf,
                max(found.bound, 0.0),
                found.stop_reason,
                at_split,
            )
        bound, relaxed = found.bound, found.time_sharing_bound
        if is_lower_bound(objective):
            bound, relaxed = max(-bound, 0.0), max(-relaxed, 0.0)
        return Proof(objective, tolerance, bound, relaxed, None, found.stop_reason, at_split)

    def water_fill(
        self, selection: ArrayLike, objective: str = "se", *, power_price: float = 0.0
    ) -> Allocation:
        """The best powers for a fixed selection.

        Parameters
        ----------
        selection : array of int, (blocks,) or with pooled forwarding (blocks, 2)
            A group number for each block, or -1.
        objective : str
            "se" or "ese", weighted if the scenario has weights; "max-min"; or the least "power"
            sent, or the least "dissipated". The scenario's `min_rates` hold if they can, and
            otherwise the largest share of them is met.
        power_price : float
            With "se", subtract this many bit/s/Hz for each watt that sending dissipates.

        Returns
        -------
        Allocation
        """
        table, price = self._table, _checked_price(objective, power_price)
        chosen = checked_selection(table, selection)
        only, settings = OneSelection(table, self._model, chosen), self._settings(objective, 0.0, 1)
        found = optimise(
            self._scenario, self._goal(objective, price), only, settings.root_only()
        ).solution
        power_w = found.power_w if len(found.power_w) else np.zeros((len(self.streams(chosen)), 2))
        return Allocation(
            self._shaped(chosen), power_w, _budget_prices(self._model, found.own_prices)
        )

    def _without_demands(self, objective: str) -> _core.Problem:
        return _core.Problem(self._table, self._model, self._goal(objective)._replace(demands=()))

    def equal_power(self) -> Allocation:
        """EPA: each budget split equally over the hops that draw on it."""
        found = _core.equal_power(self._without_demands("se"))
        return Allocation(self._shaped(found.selection), found.power_w)

    def subgradient(self, objective: str, steps: int) -> Allocation:
        """The best feasible iterate of the power and selection rules that the paper prints.

        Parameters
        ----------
        objective : str
            "se" or "ese", weighted if the scenario has weights.
        steps : int
            The number of subgradient steps.

        Returns
        -------
        Allocation
        """
        if self._model.pooled:
            raise RelayoptError("the paper's printed rules cannot work with forwarding = 'pooled'")
        problem = self._without_demands(checked_objective(objective, ("se", "ese")))
        found = _core.subgradient(problem, checked_count("steps", steps, 1, 10**7))
        return Allocation(found.selection, found.power_w, history=found.history)

    def score(self, allocation: Allocation) -> Score:
        """What `allocation` achieves, as a `Score`. A PluginError names a broken rule."""
        return checked_schedule(self._scenario, self._table, allocation).scored.score


def table_of(problem: PowerProblem) -> Table:
    """The groups that the policy chose from. It no longer grows."""
    return problem._table


def search_of(allocation: Allocation, problem: PowerProblem) -> SearchRecord | None:
    """What the core's search showed about this problem, whatever schedule it is attached to."""
    search = allocation._search
    return search if search is not None and search.problem is problem else None


def _budget_prices(model: PowerModel, prices: _core.Prices | None) -> Real:
    return np.zeros(len(model.budgets_w)) if prices is None else prices.budget_prices


def _checked_price(objective: str, power_price: float) -> float:
    price = checked_number("power_price", power_price, 0)
    if checked_objective(objective) != "se" and price:
        raise RelayoptError("power_price goes with the objective 'se'")
    return price
