"""Runs a method on a sample or a batch, checks what it returns, and scores it on the raw channels.

What a method is called with depends on its `batched` trait. How its precoders are scored depends on
them alone: those on the direct links go to `DirectSchedules`, and any others to `plan_beams`.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from relayopt.cell.channels import Complex
from relayopt.cell.drawing import sample_bytes
from relayopt.cell.sample import Sample, Samples, samples_of
from relayopt.cell.scenario import Scenario
from relayopt.precoding.beams import LARGEST_ENTRY, beams_of, combiner_array, direct_array
from relayopt.precoding.cell import Cell, Cells, ZeroForcing, is_batched, is_built_in
from relayopt.precoding.direct_schedules import ROUNDING_EXCESS, Account, DirectSchedules, Phase
from relayopt.precoding.reception import plan_beams
from relayopt.precoding.scaling import one_blas_thread
from relayopt.registry.binding import Binding
from relayopt.schedule.beams import FIRST, FROM_RELAYS, SECOND, TO_RELAYS, Beams, Route
from relayopt.schedule.energy import BUDGET_TOLERANCE, within_budgets
from relayopt.schedule.histories import Histories, checked_histories
from relayopt.schedule.outcome import (
    Plan,
    checked_aim,
    checked_history,
    checked_stop_reason,
    settle,
)
from relayopt.schedule.precoders import Precoders
from relayopt.schedule.result import Result
from relayopt.schedule.result_batch import ResultBatch, gathered
from relayopt.schedule.scoring import is_pooled
from relayopt.schedule.stacking import samples_first, stop_reasons, unstacked
from relayopt.support.errors import PluginError, RelayoptError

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
            schedules = _direct_schedules(s, samples, method, given)
            if schedules is not None and schedules.within_budgets[0]:
                return schedules.plan(0)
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
        return gathered(s, method.name, solved, time.perf_counter() - began)
    return solved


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
            schedules = _direct_schedules(s, samples, method, given)
            each = unstacked(given, count) if schedules is None else []
    except RelayoptError as error:
        return [error] * count
    if schedules is not None:
        bad = np.flatnonzero(~schedules.within_budgets).tolist()
        errors = {sample: _fault_of(schedules, sample, method) for sample in bad}
        return schedules.batch(errors, time.perf_counter() - began)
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


def require_pooling(s: Scenario, method: Binding) -> None:
    if is_pooled(s) and not method.trait("pooled", True):
        raise RelayoptError(
            f"the method {method.name!r} cannot work with forwarding = 'pooled', as it declares "
            "with pooled = False; set forwarding = 'paired', or choose another method"
        )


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
        direct = _is_direct(given, sample)
        if direct:
            phases = [_phase(s, route, given, None, False) for route in _direct_routes(given)]
        else:
            beams = _checked_beams(s, given)
        histories = Histories.of([checked_history(given.history)])
        account = _account(method, given, histories, [given.stop_reason])
    if not direct:
        return plan_beams(
            s,
            sample,
            beams,
            partial(account.facts, 0),
            raw_combiners=given.raw_combiners,
            stop_reason=account.stop_reasons[0],
        )
    schedules = DirectSchedules(s, samples_of(sample), phases, account)
    if not schedules.within_budgets[0]:
        raise _fault_of(schedules, 0, method)
    return schedules.plan(0)


def _checked_beams(s: Scenario, given: object) -> Beams:
    """With any rounding excess scaled away."""
    beams = beams_of(s, given)
    use = beams.spent_w(s) / s.budgets_w
    rounded = (use > 1 + BUDGET_TOLERANCE) & (use <= 1 + ROUNDING_EXCESS)
    if rounded.any():
        beams = beams.scaled(s, 1 / np.where(rounded, use, 1))
    within_budgets(s, beams.spent_w(s))
    return beams


def _fault_of(schedules: DirectSchedules, sample: int, method: Binding) -> PluginError:
    """Which rule the core found broken."""
    s = schedules.scenario
    spent_w = np.zeros(len(s.budgets_w))
    spent_w[:2] = schedules.rates[0].spent_w[sample], schedules.rates[-1].spent_w[sample]
    try:
        for route, phase in zip((FIRST, SECOND), schedules.phases, strict=False):
            direct_array(s, route.precoders, phase.precoders[sample])
        within_budgets(s, spent_w)
    except RelayoptError as error:
        return method.fault(str(error))
    raise AssertionError("the core and the checks disagree")


def _account(method: Binding, given: Precoders, histories: Histories, reasons: Any) -> Account:
    checked_aim(given.objective)
    each = stop_reasons(reasons, len(histories))
    try:
        distinct = set(each.tolist()) if np.ndim(reasons) else {reasons}
    except TypeError:
        raise PluginError("stop_reason must be a word") from None
    for reason in distinct:
        checked_stop_reason(reason)
    return Account(method.name, given.objective, histories, each)


def _is_direct(given: Any, sample: Sample | Samples) -> bool:
    """Whether these are precoders on the direct links alone, with combiners that need no change."""
    if not isinstance(given, Precoders) or given.direct is None:
        return False
    if given.second is None and given.second_combiners is not None:
        return False
    if not isinstance(given.relayed, list | tuple) or given.relayed:
        return False
    for route in (TO_RELAYS, FROM_RELAYS):
        if any(getattr(given, name) is not None for name in (route.precoders, route.combiners)):
            return False
    return sample.whiteners is None or not given.raw_combiners


def _direct_routes(given: Precoders) -> tuple[Route, ...]:
    return (FIRST,) if given.second is None else (FIRST, SECOND)


def _direct_schedules(
    s: Scenario, samples: Samples, method: Binding, given: Any
) -> DirectSchedules | None:
    """A batched method's output, scored as a whole; or None if it must go sample by sample."""
    if not _is_direct(given, samples):
        return None
    count, own = len(samples), is_built_in(method)
    phases = [_phase(s, route, given, count, own) for route in _direct_routes(given)]
    for route, phase in zip((FIRST, SECOND), phases, strict=False):
        combined = getattr(given, route.combiners) is not None
        if combined and not np.all(np.abs(phase.combiners) < LARGEST_ENTRY):
            return None
    if own and isinstance(given.history, Histories):
        reasons = np.asarray(given.stop_reason)
        account = Account(method.name, given.objective, given.history, reasons)
    else:
        histories = checked_histories(given.history, count)
        account = _account(method, given, histories, given.stop_reason)
    return DirectSchedules(s, samples, phases, account)


def _phase(s: Scenario, route: Route, given: Precoders, samples: int | None, own: bool) -> Phase:
    """One phase's arrays, from a batch of `samples` or else from one sample. They are copies,
    unless they are a built-in method's `own`."""

    def read(name: str, checked: Callable[..., Complex]) -> Complex:
        value = getattr(given, name)
        if samples is None:
            return checked(s, name, value)[None]
        if np.ma.is_masked(value):  # only the samples with masked entries fail
            value = samples_first(name, value, samples)
        return checked(s, name, value, samples)

    precoders = read(route.precoders, direct_array)
    *lead, _, streams = precoders.shape
    combiners = np.zeros((*lead, max(streams, 1), s.user_antennas), complex)
    if getattr(given, route.combiners) is not None:
        rows = read(route.combiners, combiner_array)
        if rows.shape[-2] != streams:
            raise PluginError(
                f"{route.combiners} must have a row for each stream of {route.precoders}"
            )
        combiners[..., :streams, :] = rows
    if not streams:
        precoders = np.zeros((*lead, s.bs_antennas, 1), complex)
    return Phase(np.ascontiguousarray(precoders) if own else precoders.copy(), combiners)
