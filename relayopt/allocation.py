"""The power stage: run a policy, check its schedule, and compute what it achieves."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from relayopt.channels import Channels, Real
from relayopt.errors import PluginError
from relayopt.groups import Groups, prepare
from relayopt.power import OBJECTIVES, Allocation, PowerModel, PowerProblem, Proof, Score
from relayopt.pricing import Pool, generate
from relayopt.registry import Binding, bind
from relayopt.result import Result, Status
from relayopt.scenario import Scenario, require_type
from relayopt.streams import Stream, achieved_rates, build_streams, rates_by_user, stream_sinr


class Certificate(NamedTuple):
    """The fields of a `Result` that say what is proved."""

    status: Status
    objective: str | None = None
    bound: float | None = None
    gap: float | None = None
    time_sharing_bound: float | None = None


UNPROVED = Certificate(Status.HEURISTIC)


class Outcome(NamedTuple):
    """A checked schedule. A sweep stops here, and builds no `Result`."""

    score: Score
    certificate: Certificate
    problem: PowerProblem
    allocation: Allocation
    streams: tuple[Stream, ...] | None = None


def solve(
    scenario: Scenario,
    channels: Channels,
    grouping: str | Callable[..., Any] = "ocga",
    power: str | Callable[..., Any] = "esem",
    *,
    grouping_options: Mapping[str, Any] | None = None,
    power_options: Mapping[str, Any] | None = None,
    seed: int | None = None,
    prune: bool = True,
) -> Result:
    """Schedule one sample: `group`, then `allocate`.

    `grouping` and `power` are registered names, with options as in "sem(tolerance=1e-4)", or
    plain functions.
    """
    strategy = bind("grouping", grouping, grouping_options)
    policy = bind("power policy", power, power_options)
    prune = prune and prunes(policy)
    groups = Groups(scenario, prepare(scenario, channels, seed), strategy, prune)
    return run_policy(scenario, groups, policy)


def allocate(
    scenario: Scenario,
    groups: Groups,
    power: str | Callable[..., Any] = "esem",
    *,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Pick a group for each block and the power of each hop."""
    require_type("groups", groups, Groups)
    return run_policy(scenario, groups, bind("power policy", power, options))


def prunes(policy: Binding) -> bool:
    return bool(policy.trait("prune", True))


def schedule(
    scenario: Scenario, groups: Groups, policy: Binding, model: PowerModel | None = None
) -> Outcome:
    """Run a policy on groups that suit the scenario.

    Groups on demand are found for the aim that the policy declares. If it then maximises the
    other objective, it runs again on groups that were found for that.
    """
    aim = policy.trait("objective", "se")
    for _ in OBJECTIVES:
        pool = None if groups._propose is None else generate(scenario, groups, aim)
        table = groups._table if pool is None else pool.table
        problem = PowerProblem(scenario, table, groups._sample, model)
        allocation = policy(problem)
        try:
            score = problem.score(allocation)
        except PluginError as error:
            raise policy.fault(str(error)) from None
        proof = allocation._proof
        if proof is not None and proof.problem is not problem._core:
            proof = None
        if proof is None or pool is None or proof.objective == aim:
            break
        aim, proof = proof.objective, None
    if scenario.csi_error:
        return _on_true_channels(problem, allocation, score)
    if proof is None:
        return Outcome(score, UNPROVED, problem, allocation)
    value = score.weighted_se / (score.power_w if proof.objective == "ese" else 1)
    return Outcome(score, _certify(proof, value, pool), problem, allocation)


def _certify(proof: Proof, value: float, pool: Pool | None) -> Certificate:
    bound, relaxed = proof.bound, proof.time_sharing_bound
    if pool is not None and pool.time_sharing_bound < math.inf:
        relaxed = float(pool.time_sharing_bound)
        bound = float(min(relaxed, max(bound, pool.outside_bound)))
    bound = max(bound, value)
    gap = bound / value - 1 if value > 0 else (0.0 if bound < 1e-80 else math.inf)
    status = Status.OPTIMAL if gap <= proof.tolerance else Status.BOUNDED
    return Certificate(status, proof.objective, bound if gap else value, gap, max(relaxed, bound))


def _stream_builder(
    problem: PowerProblem, allocation: Allocation
) -> Callable[[], tuple[Stream, ...]]:
    selection = np.array(allocation.selection, dtype=np.int64)
    power_w = np.array(allocation.power_w, dtype=float)
    cell = problem._sample.cell
    return partial(build_streams, cell, problem._table, selection, power_w, problem._noise_w)


def _on_true_channels(problem: PowerProblem, allocation: Allocation, planned: Score) -> Outcome:
    """What a schedule made on an estimate achieves on the true channels. No proof survives."""
    scenario, streams = problem.scenario, _stream_builder(problem, allocation)()
    rates = achieved_rates(scenario, stream_sinr(scenario, problem._sample.channels, streams))
    pairs = zip(streams, rates.tolist(), strict=True)
    streams = tuple(replace(stream, rate=rate) for stream, rate in pairs)
    user_rates = rates_by_user(scenario, streams, rates)
    se, weighted = float(rates.sum()), float(np.sum(user_rates * (scenario.user_weights or 1)))
    score = planned._replace(
        se=se, ese=se / planned.power_w, weighted_se=weighted, user_rates=user_rates
    )
    return Outcome(score, UNPROVED, problem, allocation, streams)


def run_policy(scenario: Scenario, groups: Groups, policy: Binding) -> Result:
    groups = groups._suited_to(scenario, prunes(policy))
    score, certificate, problem, allocation, streams = schedule(scenario, groups, policy)
    prices, history = _extras(allocation, policy)
    return Result(
        **score._asdict(),
        **certificate._asdict(),
        prices=prices,
        groups=len(problem._table),
        groups_before_pruning=problem._table._found,
        history=history,
        grouping=groups._strategy.name,
        power_policy=policy.name,
        _aim=certificate.objective or policy.trait("objective", "se"),
        _build_streams=(
            _stream_builder(problem, allocation) if streams is None else partial(tuple, streams)
        ),
    )


def _extras(allocation: Allocation, policy: Binding) -> tuple[Real | None, Real]:
    try:
        prices = None if allocation.prices is None else np.asarray(allocation.prices, dtype=float)
        history = np.asarray(() if allocation.history is None else allocation.history, dtype=float)
    except (TypeError, ValueError):
        raise policy.fault("prices and history must be arrays of numbers") from None
    if history.ndim == 1:
        history = np.stack([history, np.full(len(history), math.inf)], axis=1)
    if history.shape[1:] != (2,):
        raise policy.fault("history holds objectives, or rows of (objective, bound)")
    return prices, history
