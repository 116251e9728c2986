"""Runs every method at every point of a study on one sample, sharing all work that can be."""

from __future__ import annotations

import math
import shlex
import time
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayopt.cell.channels import (
    Channels,
    Origin,
    Real,
    named_arrays,
    origin_of,
    trusted,
)
from relayopt.cell.drawing import DRAW_FIELDS, blocks_nest, draw
from relayopt.cell.neighbours import neighbour_load
from relayopt.cell.scenario import Scenario, scenario_plugins
from relayopt.precoding.limit import Capacity, capacity_of
from relayopt.registry.binding import Binding, check_options
from relayopt.registry.lookup import bind
from relayopt.schedule.outcome import settle
from relayopt.schedule.result import Status, measure
from relayopt.schedule.service import demands_of
from relayopt.solving import CAPACITY, plan_named
from relayopt.study.defining.definition import Study, points_of, stored_metrics
from relayopt.study.defining.given import GivenChannels
from relayopt.study.defining.methods import Method
from relayopt.study.defining.rows import (
    COLUMNS,
    FAILED,
    LIMIT,
    NOT_RUN,
    STATUS,
    STATUSES,
    WORST,
    Chunk,
)
from relayopt.study.running.sharing import SharedWork
from relayopt.support.errors import RelayoptError
from relayopt.support.spec import parse_spec
from relayopt.zero_forcing.groups import GROUP_FIELDS
from relayopt.zero_forcing.planning import plan_groups, prunes
from relayopt.zero_forcing.search import PowerModel

_CODES = {status: STATUSES.index(status) for status in Status}
_LIMITS = ("max_groups", "max_memory_mb")
UNSERVED = 1e-6  # of the best user's rate: what a user with no rate yet counts as having


class Task(NamedTuple):
    """One method at one point."""

    row: int
    method: Method
    scenario: Scenario
    model: PowerModel
    strategy: Binding
    """The grouping, or else the named method."""
    policy: Binding | None
    grouping: int  # equal for tasks whose groups are the same, block for block


def fair_weights(scenario: Scenario, totals: Real) -> Scenario:
    """Proportional fairness: each user's weight over the rate that it has had so far."""
    if not totals.max() > 0:
        return scenario
    weights = (scenario.user_weights or 1) / (totals / totals.max() + UNSERVED)
    return scenario.model_copy(update={"user_weights": tuple(weights.tolist())})


def _limit(seen: tuple[Scenario, Channels], tolerance: float = 1e-6) -> Capacity:
    return capacity_of(*seen, tolerance)


def _bindings(method: Method) -> tuple[Binding, Binding | None]:
    if method.is_limit:
        binding = Binding("method", CAPACITY, _limit, parse_spec(method.method)[1])
        check_options(binding)
        return binding, None
    if method.method:
        return bind("method", method.method), None
    return bind("grouping", method.grouping), bind("power policy", method.power)


class Sampler:
    def __init__(self, study: Study) -> None:
        self.study, points = study, points_of(study)
        self.users = max(point.users for point in points)
        self.metrics = [bind("metric", spec) for spec in stored_metrics(study)]
        self.shape = (
            len(study.methods) * len(points),
            len(COLUMNS) + self.users + len(self.metrics),
        )
        self.file = None if study.channels is None else GivenChannels(study.channels)
        families: dict[Any, list[Task]] = {}
        groupings: dict[Any, int] = {}
        for place, point in enumerate(points):
            for kind, spec in scenario_plugins(point):
                bind(kind, spec)
            drawn, grouped = (
                tuple(getattr(point, name) for name in (*names, *_LIMITS) if name != "blocks")
                for names in (DRAW_FIELDS, (*GROUP_FIELDS, "user_weights"))
            )
            if study.channels is None and point.fading != "rayleigh":
                drawn += (point.block_bandwidth_hz, blocks_nest(point) or point.blocks)
            if point.neighbour_cells or self.metrics:  # whitening and times depend on the blocks
                drawn += (neighbour_load(point), point.blocks)
            for number, method in enumerate(study.methods):
                row = number * len(points) + place
                bindings = _bindings(method)
                shared = (
                    grouped,
                    method.grouping,
                    bindings[1] and prunes(bindings[1]),
                    not demands_of(point),
                )
                key = row if method.proportional_fair else shared
                grouping = groupings.setdefault(key, len(groupings))
                task = Task(row, method, point, PowerModel.of(point), *bindings, grouping)
                families.setdefault(drawn, []).append(task)
        self.families = [
            sorted(tasks, key=lambda t: (-t.scenario.blocks, t.scenario.csi_error, t.grouping))
            for tasks in families.values()
        ]

    def run(self, start: int, wanted: NDArray[np.bool_]) -> Chunk:
        """`wanted` marks the runs to do: (samples, methods x points)."""
        chunk = Chunk(start, np.zeros((len(wanted), *self.shape)), [])
        slots, width = self.study.slots, len(COLUMNS)
        for sample, (totals, asked) in enumerate(zip(chunk.rows, wanted, strict=True), start):
            failed: dict[int, Any] = dict.fromkeys(np.flatnonzero(~asked).tolist())
            for slot in range(slots):
                numbers = self._slot(sample, slot, totals, failed)
                if slot:
                    worst = np.maximum(totals[:, WORST], np.array(numbers)[:, WORST])
                    totals += numbers
                    totals[:, WORST] = worst
                else:
                    totals[:] = numbers
            for row, failure in sorted(failed.items()):
                totals[row], totals[row, STATUS] = math.nan, FAILED if failure else NOT_RUN
                chunk.failures.extend([failure] if failure else [])
        chunk.rows[..., : WORST.start] /= slots
        chunk.rows[..., width:] /= slots
        return chunk

    def _channels(self, sample: int, slot: int, scenario: Scenario) -> Channels:
        if self.file is None:
            return draw(scenario, self.study.seed, sample, slot)
        index = sample * self.study.slots + slot
        channels = self.file[index]
        key = index if len(self.file) > 1 else origin_of(channels).sample
        return trusted(named_arrays(channels).values(), Origin(self.study.seed, key))

    def _slot(
        self, sample: int, slot: int, totals: Real, failed: dict[int, Any]
    ) -> list[tuple[float, ...]]:
        """Each task's COLUMNS and user rates. `totals` holds their sums over the earlier slots."""
        numbers = [(math.nan,) * self.shape[1]] * self.shape[0]
        for tasks in self.families:
            narrowest = tasks[-1].scenario.blocks
            shared = SharedWork(partial(self._channels, sample, slot), narrowest)
            for task in tasks:
                row, scenario = task.row, task.scenario
                if row in failed:
                    continue
                if task.method.proportional_fair:
                    scenario = fair_weights(scenario, totals[row, len(COLUMNS) :][: scenario.users])
                try:
                    numbers[row] = self._numbers(task, scenario, shared)
                except RelayoptError as error:
                    failed[row] = self._failure(task, scenario, sample, slot, error)
        return numbers

    def _numbers(self, task: Task, scenario: Scenario, shared: SharedWork) -> tuple[float, ...]:
        _, method, _, model, strategy, policy, grouping = task
        sample = shared.sample(scenario)
        groups = policy and shared.groups(scenario, strategy, grouping, prunes(policy))
        began = time.perf_counter() - (shared.grouping_seconds if groups else 0)
        if method.is_limit:
            limit, nothing = strategy((scenario, sample.true)), (math.nan,)
            taken = time.perf_counter() - began
            metrics = (taken if metric.name == "seconds" else math.nan for metric in self.metrics)
            return limit.se_bound, limit.bound, *nothing * 4, LIMIT, *nothing * self.users, *metrics
        if groups and policy:
            plan = plan_groups(scenario, groups, policy, model)
        else:
            plan = plan_named(scenario, sample, strategy)
        score, proved, _ = outcome = settle(scenario, sample, plan)
        result = outcome.result(time.perf_counter() - began) if self.metrics else None
        return (
            score.se,
            score.weighted_se,
            score.power_w,
            *plan.counts,
            math.nan if proved.gap is None else proved.gap,
            _CODES[proved.status],
            *score.user_rates.tolist(),
            *(0.0,) * (self.users - model.users),
            *(measure(metric, result) for metric in self.metrics if result),
        )

    def _failure(
        self, task: Task, scenario: Scenario, sample: int, slot: int, error: RelayoptError
    ) -> dict[str, Any]:
        study, method = self.study, task.method
        fields = scenario.model_dump(mode="json", exclude_defaults=True)
        words = ["relayopt", "run", "--grouping", method.grouping, "--power", method.power]
        if method.method:
            words[2:] = ["--capacity"] if method.is_limit else ["--method", method.method]
        words += ["--seed", str(study.seed)]
        if study.channels is None:
            words += ["--sample", str(sample)] + ["--slot", str(slot)] * (slot > 0)
        else:
            options = dict(study.channels)
            path = options.pop("file")
            if self.file is not None and self.file.held:  # for the user to write with save_channels
                path, options = "channels.npz", {}
            words += ["--channels", path, "--sample", str(sample * study.slots + slot)]
            words += _assignments("--load", options)
        words += _assignments("--set", fields)
        words += [word for path in study.plugins for word in ("--plugin", path)]
        return {
            "method": method.label,
            "point": {key: getattr(task.scenario, key) for key in study.sweep},
            "seed": study.seed,
            "sample": sample,
            "slot": slot,
            "scenario": fields,
            "error": str(error),
            "command": shlex.join(words),
        }


def _assignments(flag: str, table: dict[str, Any], prefix: str = "") -> list[str]:
    words = []
    for key, value in table.items():
        if isinstance(value, dict):
            words += _assignments(flag, value, f"{prefix}{key}.")
        elif value is not None:
            words += [flag, f"{prefix}{key}={value}"]
    return words
