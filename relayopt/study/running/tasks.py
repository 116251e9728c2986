"""A study's cases with their plugins, sorted by the work that they can share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from relayopt.cell.channels import Channels
from relayopt.cell.drawing import DRAW_FIELDS, blocks_nest
from relayopt.cell.neighbours import neighbour_load
from relayopt.cell.parameters import check_power_model
from relayopt.cell.scenario import Scenario, scenario_plugins
from relayopt.precoding.limit import Capacity, capacity_of
from relayopt.registry.binding import Binding, check_options
from relayopt.registry.lookup import bind
from relayopt.schedule.demands import demands_of
from relayopt.solving import runs_in_batches
from relayopt.study.defining.cases import Case
from relayopt.study.defining.methods import Method
from relayopt.support.spec import parse_spec
from relayopt.zero_forcing.planning import prunes
from relayopt.zero_forcing.search import PowerModel

_NOT_FOR_GROUPS = {
    *("blocks", "bs_power_dbm", "relay_power_dbm", "min_rates"),
    *("block_bandwidth_hz", "noise_dbm_per_hz", "snr_db", "snr_gap_db"),
    *("bs_fixed_power_w", "relay_fixed_power_w", "relay_sleep_power_w"),
    *("bs_amplifier_factor", "relay_amplifier_factor", "power_model"),
}
"""Scenarios that differ only in these have the same groups on the same channels, block for block.
Any other field, a new one too, keeps groups apart."""


class Task(NamedTuple):
    """A case, ready to run."""

    row: int
    method: Method
    point: dict[str, Any]
    scenario: Scenario
    model: PowerModel
    strategy: Binding
    """The grouping, or else the named method."""
    policy: Binding | None
    prune: int
    """How the policy lets groups be pruned."""
    is_limit: bool
    batched: bool
    """Whether its method takes all samples of a batch in one call."""
    grouping: int
    """Equal for tasks whose groups are the same, block for block."""


def _limit(seen: tuple[Scenario, Channels], tolerance: float = 1e-6) -> Capacity:
    return capacity_of(*seen, tolerance)


def _bindings(method: Method) -> tuple[Binding, Binding | None]:
    if method.is_limit:
        method.refuse_fair_capacity()
        name, options = parse_spec(method.method)
        binding = Binding("method", name, _limit, options)
        check_options(binding)
        return binding, None
    if method.method:
        return bind("method", method.method), None
    return bind("grouping", method.grouping), bind("power policy", method.power)


def tasks_of(cases: Sequence[Case]) -> list[Task]:
    """Bad names and options are refused here, before anything runs."""
    bindings = {method: _bindings(method) for method in dict.fromkeys(c.method for c in cases)}
    groupings: dict[Any, int] = {}
    tasks = []
    for row, (method, point, s) in enumerate(cases):
        for kind, spec in scenario_plugins(s):
            bind(kind, spec)
        check_power_model(s)
        strategy, policy = bindings[method]
        fields = tuple(value for name, value in vars(s).items() if name not in _NOT_FOR_GROUPS)
        prune = 0 if policy is None else prunes(policy)
        shared = fields, method.grouping, prune, not demands_of(s)
        grouping = groupings.setdefault(row if method.proportional_fair else shared, len(groupings))
        is_limit = strategy.function is _limit
        # Under proportional fairness each sample has weights of its own.
        batched = not (is_limit or method.proportional_fair) and runs_in_batches(s, strategy)
        how = strategy, policy, prune, is_limit, batched, grouping
        tasks.append(Task(row, method, point, s, PowerModel.of(s), *how))
    return tasks


def families_of(tasks: Sequence[Task], drawn: bool, timed: bool) -> list[list[Task]]:
    """The tasks of a family have the same channels, block for block. The widest come first."""
    families: dict[Any, list[Task]] = {}
    points = len(tasks) // len({task.method for task in tasks})
    # Point by point, so that groups which depend on the scenario serve every policy in turn.
    for task in sorted(tasks, key=lambda task: task.row % points):
        s = task.scenario
        key = [getattr(s, name) for name in (*DRAW_FIELDS, "max_memory_mb") if name != "blocks"]
        if drawn and s.fading != "rayleigh":
            key += [s.block_bandwidth_hz, blocks_nest(s) or s.blocks]
        if s.neighbour_cells or timed:  # whitening and times depend on the blocks
            key += [neighbour_load(s), s.blocks]
        families.setdefault(tuple(key), []).append(task)
    return [
        sorted(family, key=lambda t: (-t.scenario.blocks, t.scenario.csi_error, t.grouping))
        for family in families.values()
    ]
