"""Breaks an objective into goals: first the demands, then each set of awake relays."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from relayopt.cell.scenario import Scenario
from relayopt.schedule.demands import DEMAND_TOLERANCE, demands_of
from relayopt.schedule.energy import fixed_power_w
from relayopt.schedule.proofs import is_lower_bound
from relayopt.support.errors import RelayoptError
from relayopt.zero_forcing.search import Goal, ListedGroups, Solution
from relayopt.zero_forcing.settings import Settings

ENOUGH_OF_THE_DEMANDS = 1 - DEMAND_TOLERANCE / 10
"""The share at which the demands count as met. A demand may equal a sum of capped rates."""


class Optimum(NamedTuple):
    """For the least power, a solution's value and its bounds are minus the watts."""

    solution: Solution
    meets_demands: bool = True
    """If not, the solution is of the largest share of the demands, and bounds that."""


def goal_for(s: Scenario, objective: str, fixed_w: float, power_price: float = 0.0) -> Goal:
    demands = demands_of(s) or ()
    if is_lower_bound(objective) and not demands:
        raise RelayoptError(
            "the least power needs demands, or it is that of sending nothing; set min_rates"
        )
    if is_lower_bound(objective) or objective == "max-min":
        price = float(objective != "max-min")
        return Goal(objective, (0.0,) * s.users, fixed_w, demands, power_price=price)
    weights = s.user_weights or (1.0,) * s.users
    return Goal(objective, weights, fixed_w, demands, power_price=power_price)


def optimise(s: Scenario, goal: Goal, groups: ListedGroups, settings: Settings) -> Optimum:
    feasible = None
    if goal.demands:
        share = Goal("max-min", (0.0,) * s.users, goal.fixed_w, enough=ENOUGH_OF_THE_DEMANDS)
        feasible = _most_equal(share, goal.demands, groups, settings)
        if feasible.value < 1 - DEMAND_TOLERANCE:
            return Optimum(feasible, meets_demands=False)
    if goal.objective == "max-min":
        found = _most_equal(goal, (1.0,) * s.users, groups, settings, feasible)
    elif goal.objective in ("ese", "dissipated") and s.relay_sleep_power_w is not None:
        found = _over_awake_sets(s, goal, groups, settings, feasible)
    else:
        found = _solve(goal, groups, settings, feasible)
    if feasible is not None and found.own_prices is None:  # the demands leave no room to move
        found = found._replace(selection=feasible.selection, power_w=feasible.power_w)
    return Optimum(found)


def _solve(
    goal: Goal, groups: ListedGroups, settings: Settings, start: Solution | None
) -> Solution:
    """The core leaves the fixed power out of what is dissipated."""
    if goal.objective != "dissipated":
        return groups.solve(goal, settings, start)
    found = groups.solve(goal._replace(to_beat=goal.to_beat + goal.fixed_w), settings, start)
    fixed_w, at_split = goal.fixed_w, found.bound_at_split
    return found._replace(
        value=found.value - fixed_w,
        bound=found.bound - fixed_w,
        time_sharing_bound=found.time_sharing_bound - fixed_w,
        history=found.history - fixed_w,
        bound_at_split=at_split and (lambda split: at_split(split) - fixed_w),
    )


def _most_equal(
    goal: Goal,
    shares: Sequence[float],
    groups: ListedGroups,
    settings: Settings,
    start: Solution | None = None,
) -> Solution:
    """The largest t with every rate at least t times its share.

    If some user can have no rate, t is 0 and any schedule is as good. The others are then still
    served as well as can be, or if even that fails, the most SE is the most use.
    """
    wanted = np.array(shares) > 0
    reached = groups.reached(wanted)
    served = tuple(np.where(reached, shares, 0).tolist())
    found = None
    if any(served):
        found = groups.solve(goal._replace(shares=served), settings, start)
    if found is None or not (found.value > 0 or goal.demands or goal.to_beat > 0):
        plain = groups.solve(Goal("se", (1.0,) * len(shares), goal.fixed_w), settings)
        found = (found or plain)._replace(selection=plain.selection, power_w=plain.power_w)
    if (wanted & ~reached).any():
        return found._replace(value=0.0, bound=0.0, time_sharing_bound=0.0, bound_at_split=None)
    return found


def _over_awake_sets(
    s: Scenario, goal: Goal, groups: ListedGroups, settings: Settings, start: Solution | None
) -> Solution:
    """The sets are tried from the smallest to the largest. Before those of n relays comes an
    optimistic bound, in which every relay may send but only n draw power. It covers every set of n
    or more, so if the best schedule so far is no worse, the search is over."""
    relays = range(s.relays)
    found: list[Solution] = []
    covering: list[Solution] = []
    for count in range(s.relays + 1):
        paying = goal._replace(fixed_w=fixed_power_w(s, relays[count:]))
        ceiling = math.inf
        if 0 < count < s.relays:
            optimistic = _solve(paying, groups, settings.bound_only(), start)
            ceiling = optimistic.time_sharing_bound
            if ceiling <= max(goal.to_beat, *(one.value for one in found)):
                covering.append(optimistic._replace(bound=ceiling))
                break
        for asleep in itertools.combinations(relays, s.relays - count):
            one = _solve(paying._replace(asleep=asleep), groups, settings, start)
            found.append(one)
            relaxed = min(one.time_sharing_bound, ceiling)
            covering.append(one._replace(bound=min(one.bound, ceiling), time_sharing_bound=relaxed))
    loosest = max(covering, key=lambda one: one.bound)
    return max(found, key=lambda one: one.value)._replace(
        bound=loosest.bound,
        time_sharing_bound=max(one.time_sharing_bound for one in covering),
        stop_reason=loosest.stop_reason,
        bound_at_split=_largest([one.bound_at_split for one in covering]),
    )


def _largest(
    bounds: Sequence[Callable[[float], float] | None],
) -> Callable[[float], float] | None:
    known = [bound for bound in bounds if bound is not None]
    if len(known) < len(bounds):
        return None
    return lambda split: max(bound(split) for bound in known)
