"""The power stage: run a policy on groups, and have the core check what it returns."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from relayopt.cell.channels import Real
from relayopt.cell.scenario import Scenario
from relayopt.registry.binding import Binding
from relayopt.schedule.outcome import OBJECTIVES, Plan, checked_history
from relayopt.support.errors import PluginError
from relayopt.zero_forcing.beams import build_streams
from relayopt.zero_forcing.groups import Grouping
from relayopt.zero_forcing.power import Allocation, PowerModel, PowerProblem, proof_of
from relayopt.zero_forcing.pricing import generate


def prunes(policy: Binding) -> bool:
    return bool(policy.trait("prune", True))


def plan_groups(scenario: Scenario, groups: Grouping, policy: Binding, model: PowerModel) -> Plan:
    """Groups on demand are found for the aim that the policy declares. If it then maximises the
    other objective, it runs again on groups that were found for that."""
    aim = policy.trait("objective", "se")
    for _ in OBJECTIVES:
        pool = None if groups.propose is None else generate(scenario, groups, model, aim)
        table = groups.table if pool is None else pool.table
        problem = PowerProblem(scenario, table, groups.sample, model)
        allocation = policy(problem)
        try:
            score = problem.score(allocation)
        except PluginError as error:
            raise policy.fault(str(error)) from None
        proof = proof_of(allocation, problem)
        if proof is None or pool is None or proof.objective == aim:
            break
        aim, proof = proof.objective, None
    if proof is not None and pool is not None and pool.time_sharing_bound < math.inf:
        relaxed = float(pool.time_sharing_bound)
        bound = float(min(relaxed, max(proof.bound, pool.outside_bound)))
        proof = proof._replace(bound=bound, time_sharing_bound=relaxed)
    selection = np.array(allocation.selection, dtype=np.int64)
    power_w = np.array(allocation.power_w, dtype=float)
    streams = partial(build_streams, groups.grouper.cell, table, selection, power_w, model.noise_w)

    def facts() -> dict[str, Any]:
        prices, history = _extras(allocation, policy)
        return {
            "prices": prices,
            "groups": len(table),
            "groups_before_pruning": table.found,
            "history": history,
            "grouping": groups.strategy.name,
            "power_policy": policy.name,
            "method": f"{groups.strategy.name}+{policy.name}",
            "_aim": proof.objective if proof else aim,
        }

    asleep = ()
    return Plan(streams, facts, score, proof, (len(table), table.found), asleep=asleep)


def _extras(allocation: Allocation, policy: Binding) -> tuple[Real | None, Real]:
    try:
        prices = None if allocation.prices is None else np.asarray(allocation.prices, dtype=float)
        return prices, checked_history(allocation.history)
    except (TypeError, ValueError):
        raise policy.fault("prices and history must be arrays of numbers") from None
    except PluginError as error:
        raise policy.fault(str(error)) from None
