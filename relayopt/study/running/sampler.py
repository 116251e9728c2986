"""Runs every method at every point of a study on a batch of samples, slot by slot."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayopt.cell.batch import ChannelBatch
from relayopt.cell.channels import Real
from relayopt.cell.drawing import draw_batch, sample_bytes
from relayopt.cell.scenario import Scenario
from relayopt.precoding.planning import bytes_per_sample
from relayopt.registry.binding import Binding
from relayopt.registry.lookup import bind, current
from relayopt.study.defining.cases import Case
from relayopt.study.defining.definition import Study
from relayopt.study.defining.given import GivenChannels
from relayopt.study.defining.rows import (
    FAILED,
    FAILED_METRICS,
    GAP,
    NOT_RUN,
    RATES,
    STATUS,
    Chunk,
)
from relayopt.study.running.failures import failure_record
from relayopt.study.running.sharing import SharedWork
from relayopt.study.running.slot import Failure, Slot
from relayopt.study.running.tasks import Task, families_of, tasks_of

CHUNK_BYTES = 2**22
"""Of the rows that are reported at once."""
BATCH_BYTES = 2**24
"""Of the channels and the work of the samples that are solved at once."""
FIRST_CALL = 16
"""Samples in a batched plugin's first call. The calls double from there, up to `LARGEST_CALL`."""
LARGEST_CALL = 1024
"""With as many samples, a call's fixed cost is small beside the quickest plugin's time."""
LARGEST_MIXED_CALL = 32
"""The same beside methods that take samples one by one, whose work is saved only after each."""
_OVER_SLOTS = {"mean": np.add, "min": np.minimum, "max": np.maximum}


def _over_slots(metric: Binding) -> str:
    how = metric.trait("over_slots", "mean")
    if not (isinstance(how, str) and how in _OVER_SLOTS):
        raise metric.fault(f"over_slots must be 'mean', 'min' or 'max', not {how!r}")
    return how


def _power_of_two(most: int) -> int:
    return 1 << (most.bit_length() - 1)


def _batch_size(task: Task) -> int:
    s = task.scenario
    size_bytes = bytes_per_sample(s, True) if task.batched else sample_bytes(s)
    return max(1, min(BATCH_BYTES, s.max_memory_mb * 2**20) // size_bytes)


class Sampler:
    """Computes the rows of a study's samples. A row does not depend on the batch that it is in."""

    def __init__(self, study: Study, cases: Sequence[Case], metrics: Sequence[str]) -> None:
        self.study, self.tasks = study, tasks_of(cases)
        self.users = max(case.scenario.users for case in cases)
        self.metrics = {spec: bind("metric", spec) for spec in metrics}
        self.shape = len(cases), RATES + self.users + len(metrics)
        self.file = None if study.channels is None else GivenChannels(study.channels)
        self.families = families_of(self.tasks, drawn=self.file is None, timed=bool(metrics))
        # A sample's status is that of its worst slot, and so is its gap.
        hows = ["max" if column in (GAP, STATUS) else "mean" for column in range(RATES)]
        hows += ["mean"] * self.users + [_over_slots(metric) for metric in self.metrics.values()]
        self.columns = {how: np.array(hows) == how for how in _OVER_SLOTS}
        self.batch_size = min(map(_batch_size, self.tasks))
        batched = {task.strategy.name for task in self.tasks if task.batched}
        self.has_batches = bool(batched)
        has_plugin = any(not current().find("method", name).built_in for name in batched)
        self.chunk_size = max(1, CHUNK_BYTES // (8 * math.prod(self.shape)))
        """The most samples that a chunk should have."""
        self.largest_call = 0
        """The most samples in a call of a batched plugin; 0 if the study has none."""
        if has_plugin:
            mixed = not all(task.batched for task in self.tasks)
            wish = LARGEST_MIXED_CALL if mixed else LARGEST_CALL
            self.largest_call = _power_of_two(min(wish, self.batch_size, self.chunk_size))

    def earliest_stop(self, sample: int) -> int:
        """Where a chunk that holds this sample may end.

        A network's last digits depend on its batch. So a batched plugin's calls start at samples
        that follow from the study alone, not from the workers or from how long they take.
        """
        if not self.largest_call:
            return sample + 1
        size = min(_power_of_two(max(sample, FIRST_CALL)), self.largest_call)
        return (sample // size + 1) * size

    def channels(self, scenario: Scenario, samples: NDArray[np.intp], slot: int) -> ChannelBatch:
        if self.file is None:
            return draw_batch(scenario, self.study.seed, samples, slot)
        entries = samples * self.study.slots + slot
        return self.file.batch(entries, self.study.seed, with_relays=bool(scenario.relays))

    def alone(self, sample: int, slot: int) -> SharedWork:
        """For one task on one sample."""
        return SharedWork(lambda s: self.channels(s, np.array([sample]), slot)[0], math.inf)

    def proposes_groups(self, task: Task) -> bool:
        """Whether the task's grouping finds groups on demand, on the first sample."""
        return self.alone(0, 0).groups(task.scenario, task.strategy, 0, 0).propose is not None

    def run(self, start: int, wanted: NDArray[np.bool_]) -> Chunk:
        """`wanted` marks the runs to do: (samples, methods x points)."""
        chunk = Chunk(start, np.empty((len(wanted), *self.shape)), [])
        first = start
        while first < start + len(wanted):
            stop = self.earliest_stop(first) if self.largest_call else first + self.batch_size
            part = slice(first - start, stop - start)
            chunk.rows[part], records = self._batch(first, wanted[part])
            chunk.failures.extend(records)
            first = stop
        return chunk

    def _batch(self, start: int, wanted: NDArray[np.bool_]) -> tuple[Real, list[dict[str, Any]]]:
        samples = np.arange(start, start + len(wanted))
        totals: Real = np.zeros((len(wanted), *self.shape))
        live = wanted.copy()
        failures: dict[tuple[int, int, str], tuple[int, Failure]] = {}
        for number in range(self.study.slots):
            slot = Slot(samples, number, live, totals, self.metrics, self.channels)
            for family in self.families:
                slot.solve(family)
            for failure in slot.failures:
                key = failure.place, failure.task.row, failure.metric
                failures.setdefault(key, (number, failure))
            if number == 0:
                totals = slot.rows
                continue
            for how, columns in self.columns.items():
                _OVER_SLOTS[how](totals, slot.rows, out=totals, where=columns)
        if self.study.slots > 1:
            totals[..., self.columns["mean"]] /= self.study.slots
        totals[..., FAILED_METRICS], records = 0, []
        for (index, row, metric), (number, failure) in sorted(failures.items()):
            if not metric or live[index, row]:
                totals[index, row, FAILED_METRICS] += 1
                where = failure.task, failure.scenario, start + index, number
                records.append(failure_record(self.study, *where, failure.error, metric))
        totals[~live] = math.nan
        totals[~live, STATUS] = np.where(wanted[~live], FAILED, NOT_RUN)
        return totals, records
