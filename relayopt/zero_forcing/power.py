"""The power problem over a sample's groups, as a power policy sees it."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relayopt import _core
from relayopt.cell.channels import Real
from relayopt.cell.randomness import Purpose
from relayopt.cell.sample import Sample
from relayopt.cell.scenario import Scenario
from relayopt.schedule.outcome import Proof, Score, checked_objective, is_ratio
from relayopt.schedule.service import demands_of, sleepers
from relayopt.schedule.streams import dissipated_w
from relayopt.support.errors import PluginError, RelayoptError
from relayopt.support.units import checked_count, checked_number
from relayopt.zero_forcing.objectives import optimise
from relayopt.zero_forcing.pool import Pool
from relayopt.zero_forcing.search import (
    MAX_NODES,
    Goal,
    PowerModel,
    Solution,
    affordable,
    core_problem,
    search,
)

TOLERANCE = 1e-6


@dataclass(frozen=True)
class Allocation:
    """A schedule: what a power policy returns."""

    selection: ArrayLike
    """A group number for each block, or -1 to leave the block idle."""
    power_w: ArrayLike
    """(streams of the selected groups in block order, 2 phases); 0 where a stream skips one."""
    prices: ArrayLike | None = None
    """Optional: what one more watt on each budget would earn, in bit/s/Hz."""
    history: ArrayLike | None = None
    """Optional: the objective after each iteration, or rows of (objective, bound)."""
    _proof: tuple[object, Proof] | None = field(default=None, repr=False, kw_only=True)


class PowerProblem:
    """Pick one group for each block and the power of each hop, within the budgets.

    Groups and streams are numbered through the whole sample. A hop of power p has the SNR
    `cnr * p`; a stream has the rate log2(1 + SNR) / 2 of its weaker hop. A hop in phase 1 draws
    on budget 0, and a hop in phase 2 on the budget of its transmitter.

    A policy that aims at ESE sets ``policy.objective = "ese"``, and one that aims at the smallest
    rate ``"max-min"``, so that it gets groups for that aim.
    One that cares who is served sets ``policy.prune = False``, and
    then sees every group.
    """

    def __init__(self, scenario: Scenario, pool: Pool, sample: Sample, model: PowerModel) -> None:
        self.scenario, self._pool, self._sample, self._model = scenario, pool, sample, model
        self._table, self._noise_w = pool.table, model.noise_w
        self._core = core_problem(pool.table, model)

    @cached_property
    def rng(self) -> np.random.Generator:
        """The only randomness to use. It depends on the seed and the sample alone."""
        return np.random.default_rng(self._sample.key(Purpose.POWER))

    def groups(self, block: int) -> range:
        """The numbers of the groups of `block`, as a range."""
        block = checked_count("block", block, most=self.scenario.blocks - 1)
        return range(*self._table.block_start[block : block + 2])

    def streams(self, groups: ArrayLike) -> NDArray[np.intp]:
        """The numbers of the streams of `groups`: one group number, or a selection."""
        start = self._table.group_start
        spans = [range(start[g], start[g + 1]) for g in np.ravel(groups) if g >= 0]
        return np.array([stream for span in spans for stream in span], dtype=np.intp)

    @cached_property
    def cnr(self) -> Real:
        """The SNR for each watt, shaped (streams, 2 phases); 0 in a skipped phase."""
        streams = self._table.streams
        return np.stack([streams["gain1"], streams["gain2"]], axis=1) / self._noise_w

    @cached_property
    def budget(self) -> NDArray[np.intp]:
        """Each hop's place in `scenario.budgets_w`, or -1, shaped (streams, 2 phases)."""
        streams = self._table.streams
        first = np.where(streams["row1"] >= 0, 0, -1)
        return np.stack([first, np.where(streams["row2"] >= 0, streams["kind"], -1)], axis=1)

    @property
    def user(self) -> NDArray[np.intc]:
        """Each stream's user."""
        return self._table.streams["user"]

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
            "se" or "ese", weighted if the scenario has weights; or "max-min". The scenario's
            `min_rates` hold if they can, and otherwise the largest share of them is met.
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
        if not (demands_of(self.scenario) or objective == "max-min"):
            nodes = affordable(nodes, self._sample.known)

        def solver(goal: Goal, whole: bool, start: NDArray[np.int64]) -> Solution:
            hint, near = self._pool.hint(goal, start)
            found = search(
                self._core_for(goal),
                self._model,
                goal,
                tolerance,
                nodes * whole,
                power_price=0.0 if goal.shares else price,
                start=hint,
                near=near,
            )
            return self._pool.covering(goal, found)

        found, demand_bound = optimise(self.scenario, objective, self._table_reach, solver)
        proof = Proof(objective, tolerance, found.bound, found.time_sharing_bound, demand_bound)
        signed = None if price and demand_bound is None else (self._core, proof)
        return Allocation(
            found.selection, found.power_w, found.own.prices, found.history, _proof=signed
        )

    def _table_reach(self) -> Real:
        return self._table.reached(self.scenario.users)

    def _core_for(self, goal: Goal) -> _core.Problem:
        if not goal.asleep and goal.fixed_w == self._model.fixed_power_w:
            return self._core
        return core_problem(self._table, self._model, goal)

    def water_fill(
        self, selection: ArrayLike, objective: str = "se", *, power_price: float = 0.0
    ) -> Allocation:
        """The best powers for a fixed selection.

        Parameters
        ----------
        selection : array of int, (blocks,)
            A group number for each block, or -1.
        objective : str
            "se" or "ese", weighted if the scenario has weights; or "max-min". The scenario's
            `min_rates` hold if they can, and otherwise the largest share of them is met.
        power_price : float
            With "se", subtract this many bit/s/Hz for each watt that sending dissipates.

        Returns
        -------
        Allocation
        """
        s, chosen = self.scenario, _selection(selection)
        price = _checked_price(objective, power_price)

        def solver(goal: Goal, *_: object) -> Solution:
            return search(
                self._core_for(goal),
                self._model,
                goal,
                TOLERANCE,
                1,
                power_price=0.0 if goal.shares else price,
                start=chosen,
                alone=True,
            )

        try:
            self._core.count_streams(chosen)
        except ValueError as error:
            raise PluginError(str(error)) from None

        def reached() -> Real:
            return np.minimum(np.bincount(self.user[self.streams(chosen)], minlength=s.users), 1.0)

        found = optimise(s, objective, reached, solver).solution
        power_w = found.power_w if len(found.power_w) else np.zeros((len(self.streams(chosen)), 2))
        return Allocation(chosen, power_w, found.own.prices)

    def equal_power(self) -> Allocation:
        """EPA: each budget split equally over the hops that draw on it."""
        return Allocation(*_core.equal_power(self._core))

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
        selection, power_w, history = _core.subgradient(
            self._core, is_ratio(objective), checked_count("steps", steps, 1, 10**7)
        )
        return Allocation(selection, power_w, history=history)

    def score(self, allocation: Allocation) -> Score:
        """What `allocation` achieves, as a `Score`. A PluginError names a broken rule."""
        if not isinstance(allocation, Allocation):
            raise PluginError(f"expected an Allocation, not {type(allocation).__name__}")
        try:
            power_w = np.asarray(allocation.power_w)
            if power_w.dtype.kind not in "iuf" or (power_w.ndim != 2 and power_w.size):
                raise ValueError("power_w must be a real array of shape (streams, 2)")
            power_w = np.ascontiguousarray(power_w if power_w.size else np.empty((0, 2)), float)
            se, weighted, total_w, rates, use = _core.score(
                self._core, _selection(allocation.selection), power_w
            )
        except ValueError as error:
            raise PluginError(str(error)) from None
        if asleep := asleep_in(self, allocation):
            total_w = dissipated_w(self.scenario, use * self._model.budgets_w, asleep)
        return Score(se, se / total_w, weighted, total_w, rates, use)


def asleep_in(problem: PowerProblem, allocation: Allocation) -> tuple[int, ...]:
    """The relays that sleep under a checked allocation."""
    if problem.scenario.relay_sleep_power_w is None:
        return ()
    powered = np.reshape(allocation.power_w, (-1, 2)).any(axis=1)
    streams = problem.streams(allocation.selection)[powered]
    return sleepers(problem.scenario, problem._table.streams["kind"][streams])


def proof_of(allocation: Allocation, problem: PowerProblem) -> Proof | None:
    """What the core's search showed about this problem, whatever schedule it is attached to."""
    subject, proof = allocation._proof or (None, None)
    return proof if subject is problem._core else None


def _checked_price(objective: str, power_price: float) -> float:
    if checked_objective(objective) != "se" and power_price:
        raise RelayoptError("power_price goes with the objective 'se'")
    return checked_number("power_price", power_price, 0)


def _selection(selection: ArrayLike) -> NDArray[np.int64]:
    array = np.asarray(selection)
    if array.ndim != 1 or array.dtype.kind not in "iu":
        raise PluginError("a selection is one whole group number for each block, or -1")
    return np.ascontiguousarray(array, dtype=np.int64)
