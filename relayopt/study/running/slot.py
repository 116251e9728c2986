"""One slot of a batch of samples: from the channels to the rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayopt.cell.batch import ChannelBatch
from relayopt.cell.channels import Channels, Real, named_arrays, with_arrays
from relayopt.cell.sample import Samples, observe_batch
from relayopt.cell.scenario import Scenario
from relayopt.precoding.limit import Capacity
from relayopt.registry.binding import Binding
from relayopt.schedule.energy import sent_w
from relayopt.schedule.outcome import Outcome
from relayopt.schedule.result import Result, Status, measure
from relayopt.schedule.result_batch import ResultBatch
from relayopt.solving import solve_samples
from relayopt.study.defining.rows import (
    COLUMNS,
    INFEASIBLE,
    LIMIT,
    RATES,
    SE,
    STATUS,
    STATUSES,
    WEIGHTED_SE,
)
from relayopt.study.running.runs import result_of, slot_scenario, solved, weighted_se
from relayopt.study.running.sharing import SharedWork
from relayopt.study.running.tasks import Task
from relayopt.support.errors import RelayoptError

Indices = NDArray[np.intp]
_CODES = {status: STATUSES.index(status) for status in Status}
_SENT_W, _SPLIT = map(COLUMNS.index, ("sent_w", "chosen_phase_split"))
_FROM_BATCH = {
    **{name: name for name in ("se", "weighted_se", "power_w", "sent_w", "awake_antennas")},
    "chosen_phase_split": "phase_split",
}
"""Columns, and the arrays of a `ResultBatch` that fill them."""
_METRICS_IN_BATCH = ("seconds", "iterations", "demand_met")
"""Built-in metrics that a `ResultBatch` holds already."""


class Failure(NamedTuple):
    """A run that failed or, if `metric` is not empty, one of its metrics."""

    place: int
    """The sample's, in the batch."""
    task: Task
    scenario: Scenario
    error: RelayoptError
    metric: str = ""


class _Gathered(NamedTuple):
    """What one task's samples gave one by one, until it is written to the rows at once."""

    indices: list[int]
    numbers: list[tuple[float, ...]]
    user_rates: list[Real]
    budget_use: list[Real]


class Slot:
    """Fills `rows` for the runs that are `live`, and takes those that fail out of `live`.

    `totals` are the sums of the earlier slots' rows. `load` gives the channels of some samples.
    """

    def __init__(
        self,
        samples: Indices,
        number: int,
        live: NDArray[np.bool_],
        totals: Real,
        metrics: Mapping[str, Binding],
        load: Callable[[Scenario, Indices, int], ChannelBatch],
    ) -> None:
        self.samples, self.number, self.live, self.totals = samples, number, live, totals
        self.metrics, self.load = metrics, load
        self.first_metric = totals.shape[2] - len(metrics)
        self.rows: Real = np.full(totals.shape, math.nan)
        self.failures: list[Failure] = []

    def solve(self, family: Sequence[Task]) -> None:
        """The family's channels are drawn once, for its widest cell."""
        marked = self.live[:, [task.row for task in family]]
        tasks = [family[place] for place in np.flatnonzero(marked.any(axis=0)).tolist()]
        if not tasks:
            return
        indices = np.flatnonzero(marked.any(axis=1))
        try:
            batch = self.load(tasks[0].scenario, self.samples[indices], self.number)
            batched = [task for task in tasks if task.batched]
            observed = self._observed(batched, batch)
        except RelayoptError:  # then each sample meets its own error, or none
            self._one_by_one(tasks, indices, None)
            return
        for task in batched:
            self._at_once(task, indices, observed[task.scenario.blocks, task.scenario.csi_error])
        self._one_by_one([task for task in tasks if not task.batched], indices, batch)

    def _fail(self, index: int, task: Task, scenario: Scenario, error: RelayoptError) -> None:
        # Without its traceback and its cause, the error holds no arrays of the work.
        self.failures.append(Failure(index, task, scenario, type(error)(str(error))))
        self.live[index, task.row] = False

    def _measure(
        self, index: int, task: Task, scenario: Scenario, result: Result, specs: Sequence[str]
    ) -> None:
        for column, (spec, metric) in enumerate(self.metrics.items(), self.first_metric):
            if spec in specs:
                try:
                    self.rows[index, task.row, column] = measure(metric, result)
                except RelayoptError as error:
                    bare = type(error)(str(error))
                    self.failures.append(Failure(index, task, scenario, bare, spec))

    @staticmethod
    def _observed(tasks: Sequence[Task], batch: ChannelBatch) -> dict[Any, Samples]:
        observed = {}
        for s in (task.scenario for task in tasks):
            if (s.blocks, s.csi_error) not in observed:
                links = named_arrays(batch).values()
                arrays = [np.ascontiguousarray(array[:, : s.blocks]) for array in links]
                observed[s.blocks, s.csi_error] = observe_batch(s, with_arrays(batch, arrays), None)
        return observed

    def _at_once(self, task: Task, indices: Indices, samples: Samples) -> None:
        asked = self.live[indices, task.row]
        if not asked.any():
            return
        if not asked.all():
            indices, samples = indices[asked], samples[asked]
        try:
            results = solve_samples(task.scenario, samples, task.strategy)
        except RelayoptError as error:  # of the scenario, not of a sample
            for index in indices.tolist():
                self._fail(index, task, task.scenario, error)
            return
        self.rows[indices, task.row] = self._rows_of(results)
        for place, failure in results.errors.items():
            self._fail(int(indices[place]), task, task.scenario, failure)
        specs = [s for s in self.metrics if s not in (*_METRICS_IN_BATCH, "proved_infeasible")]
        for place in np.flatnonzero(~results.failed).tolist() if specs else ():
            self._measure(int(indices[place]), task, task.scenario, results[place], specs)

    def _rows_of(self, results: ResultBatch) -> Real:
        rows = np.full((len(results), self.rows.shape[2]), math.nan)
        for name, source in _FROM_BATCH.items():
            rows[:, COLUMNS.index(name)] = getattr(results, source)
        rows[:, STATUS] = np.where(results.infeasible, INFEASIBLE, _CODES[Status.HEURISTIC])
        rows[:, RATES : self.first_metric] = 0
        rows[:, RATES : RATES + results.user_rates.shape[1]] = results.user_rates
        for column, spec in enumerate(self.metrics, self.first_metric):
            if spec in _METRICS_IN_BATCH:
                rows[:, column] = getattr(results, spec)
            elif spec == "proved_infeasible":  # these methods prove nothing
                rows[:, column] = 0
        return rows

    def _channels(
        self, batch: ChannelBatch | None, place: int, index: int, scenario: Scenario
    ) -> Channels:
        if batch is None:
            return self.load(scenario, self.samples[index : index + 1], self.number)[0]
        return batch[place]

    def _one_by_one(
        self, tasks: Sequence[Task], indices: Indices, batch: ChannelBatch | None
    ) -> None:
        if not tasks:
            return
        gathered = [_Gathered([], [], [], []) for _ in tasks]
        for place, index in enumerate(indices.tolist()):
            load = partial(self._channels, batch, place, index)
            shared, live = SharedWork(load, tasks[-1].scenario.blocks), self.live[index].tolist()
            for task, own in zip(tasks, gathered, strict=True):
                if live[task.row]:
                    self._run(index, task, shared, own)
        for task, own in zip(tasks, gathered, strict=True):
            if own.indices:
                self._write(task, own)

    def _run(self, index: int, task: Task, shared: SharedWork, own: _Gathered) -> None:
        s = task.scenario
        if task.method.proportional_fair:
            s = slot_scenario(task, self.totals[index, task.row, RATES : RATES + s.users])
        try:
            found, seconds = solved(task, s, shared)
            if isinstance(found, Capacity):
                self._write_limit(self.rows[index, task.row], found, seconds)
                return
            if self.metrics:
                self._measure(index, task, s, result_of(task, found, seconds), [*self.metrics])
        except RelayoptError as error:
            self._fail(index, task, s, error)
            return
        own.indices.append(index)
        own.numbers.append(_numbers(task, found))
        own.user_rates.append(found.score.user_rates)
        own.budget_use.append(found.score.budget_use)

    def _write_limit(self, row: Real, limit: Capacity, seconds: float) -> None:
        row[SE], row[WEIGHTED_SE], row[STATUS] = limit.se_bound, limit.bound, LIMIT
        if "seconds" in self.metrics:
            row[self.first_metric + [*self.metrics].index("seconds")] = seconds

    def _write(self, task: Task, own: _Gathered) -> None:
        s, rows = task.scenario, np.zeros((len(own.indices), self.first_metric))
        rows[:, : _SPLIT + 1] = own.numbers
        rows[:, RATES : RATES + s.users] = own.user_rates
        spent_w = np.array(own.budget_use) * s.budgets_w
        if s.phase_split == "best":
            for row, spent in zip(rows, spent_w, strict=True):
                row[_SENT_W] = sent_w(s.model_copy(update={"phase_split": row[_SPLIT]}), spent)
        else:
            rows[:, _SENT_W] = sent_w(s, spent_w)
        self.rows[own.indices, task.row, : self.first_metric] = rows


def _numbers(task: Task, outcome: Outcome) -> tuple[Any, ...]:
    """The first columns of a row. The power sent is left for `_write`, which does all at once."""
    score, proved, plan = outcome
    assert plan.scenario is not None
    return (
        score.se,
        weighted_se(task, outcome),
        score.power_w,
        *plan.counts,
        math.nan if proved.gap is None else proved.gap,
        _CODES[proved.status],
        math.nan,
        task.scenario.bs_antennas if plan.awake_antennas is None else plan.awake_antennas,
        plan.scenario.phase_split,
    )
