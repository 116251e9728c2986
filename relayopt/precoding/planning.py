"""Runs a method on a sample or a batch, checks what it returns, and scores it on the raw channels.

What a method is called with depends on its `batched` trait. How its precoders are scored depends on
them alone: those on the direct links go to `DirectSchedules`, and any others to `plan_beams`.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from relayopt.cell.channels import Real
from relayopt.cell.drawing import sample_bytes
from relayopt.cell.sample import Sample, Samples, samples_of
from relayopt.cell.scenario import Scenario
from relayopt.precoding.cell import Cell, Cells, ZeroForcing, is_batched, is_built_in
from relayopt.precoding.reception import plan_beams
from relayopt.precoding.returned import (
    account_of,
    checked_beams,
    direct_results,
    direct_schedule,
    fault_of,
    is_direct,
)
from relayopt.precoding.scaling import one_blas_thread
from relayopt.registry.binding import Binding
from relayopt.schedule.energy import ROUNDING_EXCESS
from relayopt.schedule.outcome import (
    Plan,
    settle,
)
from relayopt.schedule.result import Result
from relayopt.schedule.result_batch import ResultBatch, gathered
from relayopt.schedule.stacking import unstacked
from relayopt.schedule.traits import require_pooling
from relayopt.support.errors import RelayoptError, warn

WORKING_COPIES = 4
"""Arrays of the direct channels' size that a batched method holds at once: a start, the precoders,
and two that a factorisation or a plugin needs."""
STREAM_BYTES, RESULT_BYTES = 800, 4000
"""About what Python takes for a `Stream` without its vectors, and for a bare `Result`."""


def bytes_per_sample(s: Scenario, batched: bool = True) -> int:
    """About the memory that one sample of a batch takes: its channels, and its work or result."""
    rows, entry = s.users * s.user_antennas, np.dtype(complex).itemsize
    direct = s.blocks * rows * s.bs_antennas * entry
    channels = sample_bytes(s) * (1 + bool(s.csi_error)) * (1 + bool(s.neighbour_cells))
    if batched:
        return channels + WORKING_COPIES * direct
    streams = 2 * s.blocks * min(s.bs_antennas, rows)
    vectors = (s.bs_antennas + s.user_antennas) * entry
    return channels + RESULT_BYTES + streams * (STREAM_BYTES + vectors)


def plan_method(s: Scenario, sample: Sample, method: Binding, zero_forcing: ZeroForcing) -> Plan:
    """One sample. A batched method gets it as a batch of one."""
    require_pooling(s, method)
    with one_blas_thread(s):
        if not is_batched(method):
            given = method(Cell(s, sample, zero_forcing, is_built_in(method)))
            return _plan_one(s, sample, method, given)
        samples = samples_of(sample)
        given = method(Cells(s, samples, zero_forcing, is_built_in(method)))
        with _blaming(method):
            whole = direct_results(s, samples, method, given)
            if whole is not None and not whole.schedules.failed:
                return whole.plan(0)
            (alone,) = unstacked(given, 1)
        return _plan_one(s, sample, method, alone)


def solve_batched(
    s: Scenario, samples: Samples, method: Binding, zero_forcing: ZeroForcing
) -> ResultBatch:
    """All samples in one call of a batched method. A bad sample fails alone, and raises nothing."""
    began = time.perf_counter()
    try:
        require_pooling(s, method)
        with one_blas_thread(s):
            solved = _solved(s, samples, method, zero_forcing)
    except RelayoptError as error:  # the cause is no sample's own
        solved = [error] * len(samples)
    if isinstance(solved, list):
        solved = gathered(s, method.name, solved, time.perf_counter() - began)
    if not is_built_in(method) and len(samples) > 1:
        _warn_of_shared_budget(s, samples, method, zero_forcing, solved.budget_use[:, 0])
    return solved


def _warn_of_shared_budget(
    s: Scenario, samples: Samples, method: Binding, zero_forcing: ZeroForcing, budget_use: Real
) -> None:
    """``V / norm(V)`` is right for one sample, but leaves each of a batch a part of the budget."""
    if not abs(budget_use.sum() - 1) <= ROUNDING_EXCESS:
        return
    # The shares may be meant, as when ten samples spend a tenth each. One sample alone shows it.
    alone = solve_batched(s, samples[:1], method, zero_forcing)
    if alone.budget_use[0, 0] > budget_use[0] + ROUNDING_EXCESS:
        warn(
            f"the method {method.name!r} spends one budget on all samples of a batch together, so "
            "its rates are too low and depend on the batch. Each sample has the whole budget: "
            "normalise over every axis but the first"
        )


def _solved(
    s: Scenario, samples: Samples, method: Binding, zero_forcing: ZeroForcing
) -> ResultBatch | list[Result | RelayoptError]:
    began, count = time.perf_counter(), len(samples)
    raised: RelayoptError | None = None
    try:
        given = method(Cells(s, samples, zero_forcing, is_built_in(method)))
    except RelayoptError as error:
        raised = error
    if raised is not None:
        if count == 1 or is_built_in(method):  # a built-in method raises only for its options
            return [raised] * count
        # Halve the batch until the samples that cause the error are alone.
        halves = samples[: count // 2], samples[count // 2 :]
        return [x for half in halves for x in _listed(_solved(s, half, method, zero_forcing))]
    try:
        with _blaming(method):
            whole = direct_results(s, samples, method, given)
            each = unstacked(given, count) if whole is None else []
    except RelayoptError as error:
        return [error] * count
    if whole is not None:
        errors = {i: fault_of(whole.schedules, i, method) for i in whole.schedules.failed}
        return whole.batch(errors, time.perf_counter() - began)
    outcomes: list[Result | RelayoptError] = []
    seconds = (time.perf_counter() - began) / count
    for index, alone in enumerate(each):
        try:
            sample = samples[index]
            outcomes.append(settle(s, sample, _plan_one(s, sample, method, alone)).result(seconds))
        except RelayoptError as error:
            outcomes.append(error)
    return outcomes


def _listed(solved: ResultBatch | list[Result | RelayoptError]) -> list[Result | RelayoptError]:
    if isinstance(solved, list):
        return solved
    return [solved.errors.get(sample) or solved[sample] for sample in range(len(solved))]


@contextmanager
def _blaming(method: Binding) -> Iterator[None]:
    """What goes wrong inside is a rule that the method broke."""
    try:
        yield
    except RelayoptError as error:
        raise method.fault(str(error)) from None


def _plan_one(s: Scenario, sample: Sample, method: Binding, given: Any) -> Plan:
    """Check and score the precoders of one sample."""
    with _blaming(method):
        if is_direct(given, sample):
            schedules = direct_schedule(s, sample, method, given)
        else:
            schedules, beams = None, checked_beams(s, given)
        account = account_of(method, given)
    if schedules is None:
        return plan_beams(
            s,
            sample,
            beams,
            account.facts,
            raw_combiners=given.raw_combiners,
            stop_reason=account.stop_reason,
        )
    if schedules.failed:
        raise fault_of(schedules, 0, method)
    return schedules.plan(0, account)
