"""The power problem over a sample's groups, as a power policy sees it."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relayopt import _core
from relayopt.cell.channels import Real
from relayopt.cell.randomness import Purpose
from relayopt.cell.sample import Sample
from relayopt.cell.scenario import Scenario
from relayopt.schedule.outcome import Proof, Score, is_ratio
from relayopt.support.errors import PluginError, RelayoptError
from relayopt.support.units import checked_count, checked_number
from relayopt.zero_forcing.table import Table

TOLERANCE = 1e-6
MAX_NODES = 2000


class PowerModel(NamedTuple):
    """What the core needs of a scenario. A sweep works it out once for each point."""

    users: int
    noise_w: float
    budgets_w: tuple[float, ...]
    amplifier_factors: tuple[float, ...]
    fixed_power_w: float

    @classmethod
    def of(cls, s: Scenario) -> PowerModel:
        noise_w = s.noise_w * 10 ** (s.snr_gap_db / 10)
        return cls(s.users, noise_w, s.budgets_w, s.amplifier_factors, s.fixed_power_w)


def core_problem(table: Table, model: PowerModel) -> _core.Problem:
    return _core.Problem(table.block_start, table.group_start, table.streams, *model)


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

    A policy that aims at ESE sets ``policy.objective = "ese"``, so that an on-demand grouping
    proposes groups for that aim. One that cares who is served sets ``policy.prune = False``, and
    then sees every group.
    """

    def __init__(self, scenario: Scenario, table: Table, sample: Sample, model: PowerModel) -> None:
        self.scenario, self._table, self._sample = scenario, table, sample
        self._noise_w, self._core = model.noise_w, core_problem(table, model)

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
            "se" or "ese", weighted if the scenario has weights.
        power_price : float
            With "se", subtract this many bit/s/Hz for each dissipated watt.
        tolerance : float
            The relative gap at which the search ends.
        max_nodes : int
            The most nodes that it explores.

        Returns
        -------
        Allocation
        """
        tolerance = checked_number("tolerance", tolerance, 0, 1)
        selection, power_w, prices, bound, relaxed, _, _, history = _core.maximize(
            self._core,
            *_aim(objective, power_price),
            tolerance,
            checked_count("max_nodes", max_nodes, 1, 2**30),
        )
        proof = self._core, Proof(objective, tolerance, bound, relaxed)
        return Allocation(
            selection, power_w, prices, history, _proof=None if power_price else proof
        )

    def water_fill(
        self, selection: ArrayLike, objective: str = "se", *, power_price: float = 0.0
    ) -> Allocation:
        """The best powers for a fixed selection.

        Parameters
        ----------
        selection : array of int, (blocks,)
            A group number for each block, or -1.
        objective : str
            "se" or "ese", weighted if the scenario has weights.
        power_price : float
            With "se", subtract this many bit/s/Hz for each dissipated watt.

        Returns
        -------
        Allocation
        """
        chosen = _selection(selection)
        try:
            power_w, prices = _core.water_fill(self._core, chosen, *_aim(objective, power_price))
        except ValueError as error:
            raise PluginError(str(error)) from None
        return Allocation(chosen, power_w, prices)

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
        return Score(se, se / total_w, weighted, total_w, rates, use)


def proof_of(allocation: Allocation, problem: PowerProblem) -> Proof | None:
    """What the core's search showed about this problem, whatever schedule it is attached to."""
    subject, proof = allocation._proof or (None, None)
    return proof if subject is problem._core else None


def _aim(objective: str, power_price: float) -> tuple[bool, float]:
    if is_ratio(objective) and power_price:
        raise RelayoptError("power_price goes with the objective 'se'")
    return is_ratio(objective), checked_number("power_price", power_price, 0)


def _selection(selection: ArrayLike) -> NDArray[np.int64]:
    array = np.asarray(selection)
    if array.ndim != 1 or array.dtype.kind not in "iu":
        raise PluginError("a selection is one whole group number for each block, or -1")
    return np.ascontiguousarray(array, dtype=np.int64)
