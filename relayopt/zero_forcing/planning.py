"""The power stage: run a policy on groups, and have the core check what it returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from relayopt.cell.channels import Real
from relayopt.cell.sample import Sample
from relayopt.cell.scenario import Scenario
from relayopt.registry.binding import Binding
from relayopt.schedule.outcome import Plan, checked_history
from relayopt.schedule.setups import ENERGY_AIMS, best_setup, every_cell, has_setups
from relayopt.schedule.traits import aim_of, require_pooling
from relayopt.support.arrays import as_array
from relayopt.support.errors import PluginError
from relayopt.zero_forcing.allocation import Allocation, checked_schedule
from relayopt.zero_forcing.beams import build_streams
from relayopt.zero_forcing.groups import Grouping, beamform
from relayopt.zero_forcing.power import PowerProblem, search_of, table_of
from relayopt.zero_forcing.search import PowerModel
from relayopt.zero_forcing.table import BY_GAIN, BY_USER


def prunes(policy: Binding, aim: str | None = None) -> int:
    if not policy.trait("prune", True):
        return 0
    return BY_USER if (aim or aim_of(policy)) == "max-min" else BY_GAIN


def plan_groups(scenario: Scenario, groups: Grouping, policy: Binding, model: PowerModel) -> Plan:
    """A cell with fewer awake antennas needs groups of its own. All splits share them."""
    require_pooling(scenario, policy)
    if not has_setups(scenario):
        return _plan_cell(scenario, groups, policy, model)
    by_antennas = {scenario.bs_antennas: groups}
    aim, mutes = aim_of(policy), bool(policy.trait("mutes", False))

    def groups_of(s: Scenario, sample: Sample) -> Grouping:
        if s.bs_antennas not in by_antennas:
            cell, prune = beamform(s, sample), groups.grouper.prune
            by_antennas[s.bs_antennas] = Grouping(s, sample, cell, groups.strategy, prune)
        return by_antennas[s.bs_antennas].suited_to(s, prunes(policy))

    @cache
    def setups() -> tuple[PowerProblem, ...]:
        return tuple(
            PowerProblem(s, groups_of(s, sample), PowerModel.of(s), aim, setups=setups)
            for s, sample in every_cell(scenario, groups.sample, mutes or aim in ENERGY_AIMS)
        )

    def planner(s: Scenario, sample: Sample, to_beat: float) -> Plan:
        # A plugin may build on an optimum that it asks for, so it always gets the whole search.
        to_beat = to_beat if policy.trait("is_one_search", False) else -math.inf
        return _plan_cell(s, groups_of(s, sample), policy, PowerModel.of(s), to_beat, setups)

    return best_setup(scenario, groups.sample, aim, planner, mutes)


def _plan_cell(
    scenario: Scenario,
    groups: Grouping,
    policy: Binding,
    model: PowerModel,
    to_beat: float = -math.inf,
    setups: Callable[[], tuple[PowerProblem, ...]] | None = None,
) -> Plan:
    """Groups are pruned, and found on demand, for the aim that the policy declares. If it then
    maximises another objective, it runs again on groups that suit that one."""
    aim = aim_of(policy)
    for _ in range(2):
        problem = PowerProblem(scenario, groups, model, aim, to_beat, setups)
        allocation, table = policy(problem), table_of(problem)
        try:
            selection, power_w, scored = checked_schedule(scenario, table, allocation)
        except PluginError as error:
            raise policy.fault(str(error)) from None
        search = search_of(allocation, problem)
        proof = None if search is None else search.proof
        if proof is None or proof.objective == aim:
            break
        suited = groups.suited_to(scenario, prunes(policy, proof.objective))
        if suited is groups and groups.propose is None:
            break
        aim, proof, groups = proof.objective, None, suited
    unreached: tuple[int, ...] = ()
    if (proof.objective if proof else aim) == "max-min" or scenario.min_rates:
        unreached = tuple(np.flatnonzero(~table.reached(scenario.users)).tolist())
    streams = partial(build_streams, groups.grouper.cell, table, selection, power_w, scored.rates)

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

    return Plan(
        streams,
        facts,
        scored.score,
        proof,
        (len(table), table.found),
        asleep=scored.asleep,
        unreached=unreached,
        stop_reason=None if search is None or proof else search.stop_reason,
    )


def _extras(allocation: Allocation, policy: Binding) -> tuple[Real | None, Real]:
    try:
        prices = None if allocation.prices is None else as_array(allocation.prices).astype(float)
        return prices, checked_history(allocation.history)
    except (TypeError, ValueError):
        raise policy.fault("prices and history must be arrays of numbers") from None
    except PluginError as error:
        raise policy.fault(str(error)) from None
