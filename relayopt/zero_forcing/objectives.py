"""Breaks an objective into goals: first the demands, then each set of awake relays."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayopt.cell.channels import Real
from relayopt.cell.scenario import Scenario
from relayopt.schedule.service import DEMAND_TOLERANCE, demands_of, fixed_power_w
from relayopt.zero_forcing.search import NO_SELECTION, Goal, Solution

Solver = Callable[[Goal, bool, NDArray[np.int64]], Solution]
"""Takes a goal, whether a schedule is wanted and not just a bound, and a selection to try first."""


class Answer(NamedTuple):
    solution: Solution
    demand_bound: float | None = None
    """No schedule meets a larger share of every demand. None once they are met."""


def optimise(s: Scenario, objective: str, reached: Callable[[], Real], solver: Solver) -> Answer:
    """`reached` marks the users that some stream serves."""
    demands = demands_of(s) or ()
    goal = Goal(objective == "ese", s.fixed_power_w, s.user_weights or (), demands)
    feasible = None
    if demands:
        met = Goal(False, goal.fixed_w, shares=demands, enough=1 + 10 * DEMAND_TOLERANCE)
        served = tuple((reached() * demands).tolist())
        if served != demands:  # the others are still served as well as can be
            return Answer(_most_equal(met._replace(shares=served), solver), 0.0)
        feasible = _most_equal(met, solver)
        if feasible.value < 1 - DEMAND_TOLERANCE:
            return Answer(feasible, feasible.bound)
    start = NO_SELECTION if feasible is None else feasible.selection
    if objective == "max-min":
        everyone = reached()
        found = _most_equal(goal._replace(shares=tuple(everyone.tolist())), solver, start)
        if not everyone.all():
            found = found._replace(bound=0.0, time_sharing_bound=0.0)
    elif goal.ratio and s.relay_sleep_power_w is not None:
        found = _over_awake_sets(s, goal, solver, start)
    else:
        found = solver(goal, True, start)
    if feasible is not None and not found.value:  # the demands leave no room to move
        found = found._replace(selection=feasible.selection, power_w=feasible.power_w)
    return Answer(found)


def _most_equal(goal: Goal, solver: Solver, start: NDArray[np.int64] = NO_SELECTION) -> Solution:
    """Where not everyone can be served, any schedule is as good; the most SE is the most use."""
    found = solver(goal, True, start) if any(goal.shares) else None
    if found is not None and (found.value or goal.floors):
        return found
    plain = solver(Goal(False, goal.fixed_w), True, NO_SELECTION)
    return (
        plain if found is None else found._replace(selection=plain.selection, power_w=plain.power_w)
    )


def _over_awake_sets(s: Scenario, goal: Goal, solver: Solver, start: NDArray[np.int64]) -> Solution:
    """Paying for n relays while using all of them bounds every set of n or more."""
    relays, found = range(s.relays), list[Solution]()
    bound = relaxed = 0.0
    for count in range(s.relays + 1):
        paying = goal._replace(fixed_w=fixed_power_w(s, relays[count:]))
        ceiling = math.inf
        if 0 < count < s.relays:
            ceiling = solver(paying, False, NO_SELECTION).time_sharing_bound
            if ceiling <= max(one.value for one in found):
                break
        for asleep in itertools.combinations(relays, s.relays - count):
            found.append(solver(paying._replace(asleep=asleep), True, start))
            bound = max(bound, min(found[-1].bound, ceiling))
            relaxed = max(relaxed, min(found[-1].time_sharing_bound, ceiling))
    return max(found, key=lambda one: one.value)._replace(bound=bound, time_sharing_bound=relaxed)
