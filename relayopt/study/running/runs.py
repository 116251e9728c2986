"""One task on one sample."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from relayopt.cell.channels import Real
from relayopt.cell.scenario import Scenario
from relayopt.precoding.limit import Capacity
from relayopt.schedule.outcome import Outcome, settle
from relayopt.schedule.result import Result
from relayopt.solving import plan_named
from relayopt.study.running.sharing import SharedWork
from relayopt.study.running.tasks import Task
from relayopt.zero_forcing.planning import plan_groups

UNSERVED = 1e-6
"""Of the best user's rate: what a user with no rate yet counts as having."""


def slot_scenario(task: Task, totals: Real) -> Scenario:
    """Under proportional fairness, each user's weight is over the rate that it has had so far."""
    s = task.scenario
    if not (task.method.proportional_fair and totals.max() > 0):
        return s
    weights = (s.user_weights or 1) / (totals / totals.max() + UNSERVED)
    return s.model_copy(update={"user_weights": tuple(weights.tolist())})


def solved(task: Task, scenario: Scenario, shared: SharedWork) -> tuple[Outcome | Capacity, float]:
    """The outcome and its seconds, in which work that tasks share counts in full."""
    sample = shared.sample(scenario)
    if task.policy is not None:
        groups = shared.groups(scenario, task.strategy, task.grouping, task.prune)
        began = time.perf_counter() - shared.grouping_seconds
        plan = plan_groups(scenario, groups, task.policy, task.model)
    else:
        began = time.perf_counter()
        if task.is_limit:
            return task.strategy((scenario, sample.true)), time.perf_counter() - began
        plan = plan_named(scenario, sample, task.strategy)
    return settle(scenario, sample, plan), time.perf_counter() - began


def weighted_se(task: Task, outcome: Outcome) -> float:
    """With the study's own weights, never those of proportional fairness."""
    if not task.method.proportional_fair:
        return outcome.score.weighted_se
    return float(np.sum(outcome.score.user_rates * (task.scenario.user_weights or 1)))


def result_of(task: Task, outcome: Outcome, seconds: float) -> Result:
    result = outcome.result(seconds)
    if not task.method.proportional_fair:
        return result
    if result.objective in ("se", "ese"):  # these bounds are in the slot's own weights
        result = replace(result, bound=None, time_sharing_bound=None)
    return replace(result, weighted_se=weighted_se(task, outcome))
