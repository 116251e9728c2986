"""One search over a table of groups, for one goal."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayopt import _core
from relayopt.cell.channels import Channels, Real, blocks_are_alike
from relayopt.cell.scenario import Scenario
from relayopt.schedule.streams import gap_of
from relayopt.zero_forcing.table import Table

MAX_NODES = 2000
WORK_OF_A_NODE = 60_000
"""Under promises a node's cost grows with the cell, so `max_nodes` counts nodes of this cost."""
TIED_NODE_COST = 40
"""Between blocks that nearly tie, a search tries selections that differ in order alone, and gains
next to nothing. Each of its nodes then counts as this many."""
NATS = 2 * math.log(2)
"""For each phase, in one bit/s/Hz."""
NO_SELECTION = np.empty(0, np.int64)


class PowerModel(NamedTuple):
    """What the core needs of a scenario. A sweep works it out once for each point."""

    users: int
    noise_w: float
    budgets_w: tuple[float, ...]
    amplifier_factors: tuple[float, ...]
    fixed_power_w: float

    @classmethod
    def of(cls, s: Scenario) -> PowerModel:
        return cls(
            s.users, s.noise_w * gap_of(s), s.budgets_w, s.amplifier_factors, s.fixed_power_w
        )


class Goal(NamedTuple):
    """Each user's rate must reach its floor, and t times its share. With shares the objective is t;
    without, the weighted SE, or that over the dissipated power if `ratio`."""

    ratio: bool
    fixed_w: float
    weights: tuple[float, ...] = ()
    floors: tuple[float, ...] = ()
    shares: tuple[float, ...] = ()
    asleep: tuple[int, ...] = ()
    enough: float = math.inf
    """The search ends once the objective is this high."""

    @property
    def promises(self) -> bool:
        return bool(self.floors or self.shares)


class Dual(NamedTuple):
    """At these prices the objective is at most (`paid` + each block's best value) / `scale`."""

    prices: Real
    mu: float
    weights: Real | None
    """With what promises add; None for the scenario's."""
    paid: float
    point: Real
    """As the core holds it, for the next search to start from."""


class Solution(NamedTuple):
    selection: NDArray[np.int64]
    power_w: Real
    value: float
    bound: float
    time_sharing_bound: float
    root: Dual
    own: Dual
    """The prices of the schedule itself."""
    history: Real


def affordable(nodes: int, channels: Channels) -> int:
    """Up to six tied blocks can still be searched to the end."""
    tied = len(channels.bs_ue) > 6 and blocks_are_alike(channels)
    return -(-nodes // TIED_NODE_COST) if tied else nodes


def core_problem(table: Table, model: PowerModel, goal: Goal | None = None) -> _core.Problem:
    fixed_w = model.fixed_power_w if goal is None else goal.fixed_w
    mask = sum(4 << relay for relay in goal.asleep) if goal else 0
    return _core.Problem(
        table.block_start, table.group_start, table.streams, *model[:4], fixed_w, mask
    )


def search(
    problem: _core.Problem,
    model: PowerModel,
    goal: Goal,
    tolerance: float,
    nodes: int,
    *,
    power_price: float = 0.0,
    start: NDArray[np.int64] = NO_SELECTION,
    near: Dual | None = None,
    alone: bool = False,
) -> Solution:
    """With no `nodes`, only the time-sharing bound is wanted. `start` and `near` are hints, which
    help under promises; `alone` keeps to the selection `start`."""
    if goal.promises:
        return _serve(problem, model, goal, tolerance, nodes, power_price, start, near, alone)
    if alone:
        power_w, prices, value = _core.water_fill(problem, start, goal.ratio, power_price)
        root = Dual(prices, 0.0, None, 0.0, prices)
        return Solution(start, power_w, value, value, value, root, root, np.empty((0, 2)))
    selection, power_w, own, bound, relaxed, prices, mu, history = _core.maximize(
        problem, goal.ratio, power_price, tolerance, max(nodes, 1)
    )
    root = Dual(prices, mu, None, float(prices @ model.budgets_w), prices)
    value = history.item(-1, 0)
    return Solution(
        selection, power_w, value, bound, relaxed, root, root._replace(prices=own), history
    )


def _serve(
    problem: _core.Problem,
    model: PowerModel,
    goal: Goal,
    tolerance: float,
    nodes: int,
    power_price: float,
    start: NDArray[np.int64],
    near: Dual | None,
    alone: bool,
) -> Solution:
    zeros = np.zeros(model.users)
    weights = zeros if goal.shares else zeros + (goal.weights or 1.0)
    floors, shares = zeros + (goal.floors or 0.0), zeros + (goal.shares or 0.0)
    # What one of the core's units of the objective is worth.
    unit = 1 / (NATS * shares.max()) if goal.shares else weights.max() / NATS
    weights, shares = weights / (weights.max() or 1), shares / (shares.max() or 1)
    selection, power_w, value, bound, relaxed, point, mu, own, history = _core.serve(
        _core.Goal(problem, weights, floors * NATS, shares),
        goal.ratio,
        power_price / unit,
        tolerance,
        max(0.1 * tolerance, 1e-9),
        nodes * WORK_OF_A_NODE,
        goal.enough / unit,
        np.empty(0) if near is None else near.point,
        start,
        alone,
    )
    user, elastic = np.nonzero(np.stack([floors, shares], axis=1))

    def dual(point: Real) -> Dual:
        prices, multipliers = np.split(point * unit, [len(model.budgets_w)])
        paid = float(prices.sum() - NATS * np.sum(multipliers * floors[user] * (1 - elastic)))
        values = NATS * (unit * weights + np.bincount(user, multipliers, model.users))
        return Dual(prices / model.budgets_w, mu * unit, values, paid, point)

    value, bound, relaxed, history = value * unit, bound * unit, relaxed * unit, history * unit
    return Solution(selection, power_w, value, bound, relaxed, dual(point), dual(own), history)
