"""The power stage: run a policy on groups, and have the core check what it returns."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from relayopt.cell.channels import Real
from relayopt.cell.scenario import Scenario
from relayopt.registry.binding import Binding
from relayopt.schedule.outcome import Plan, checked_history, checked_objective
from relayopt.support.errors import PluginError
from relayopt.zero_forcing.beams import build_streams
from relayopt.zero_forcing.groups import Grouping
from relayopt.zero_forcing.power import Allocation, PowerProblem, asleep_in, proof_of
from relayopt.zero_forcing.promised_pricing import generate
from relayopt.zero_forcing.search import PowerModel
from relayopt.zero_forcing.table import BY_GAIN, BY_USER


def prunes(policy: Binding, aim: str | None = None) -> int:
    if not policy.trait("prune", True):
        return 0
    return BY_USER if (aim or policy.trait("objective", "se")) == "max-min" else BY_GAIN


def plan_groups(scenario: Scenario, groups: Grouping, policy: Binding, model: PowerModel) -> Plan:
    """Groups are pruned, and found on demand, for the aim that the policy declares. If it then
    maximises another objective, it runs again on groups that suit that one."""
    aim = policy.trait("objective", "se")
    for _ in range(2):
        pool = generate(scenario, groups, model, checked_objective(aim) if groups.propose else aim)
        table = pool.table
        problem = PowerProblem(scenario, pool, groups.sample, model)
        allocation = policy(problem)
        try:
            score = problem.score(allocation)
        except PluginError as error:
            raise policy.fault(str(error)) from None
        proof = proof_of(allocation, problem)
        if proof is None or proof.objective == aim:
            break
        suited = groups.suited_to(scenario, prunes(policy, proof.objective))
        if suited is groups and groups.propose is None:
            break
        aim, proof, groups = proof.objective, None, suited
    unreached: tuple[int, ...] = ()
    if (proof.objective if proof else aim) == "max-min" or scenario.min_rates:
        unreached = tuple(np.flatnonzero(table.reached(scenario.users) == 0).tolist())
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

    asleep, counts = asleep_in(problem, allocation), (len(table), table.found)
    return Plan(streams, facts, score, proof, counts, asleep=asleep, unreached=unreached)


def _extras(allocation: Allocation, policy: Binding) -> tuple[Real | None, Real]:
    try:
        prices = None if allocation.prices is None else np.asarray(allocation.prices, dtype=float)
        return prices, checked_history(allocation.history)
    except (TypeError, ValueError):
        raise policy.fault("prices and history must be arrays of numbers") from None
    except PluginError as error:
        raise policy.fault(str(error)) from None
