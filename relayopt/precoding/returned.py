"""Checks and copies what a method returns, for one sample or for a batch."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from relayopt.cell.channels import Complex
from relayopt.cell.sample import Sample, Samples
from relayopt.cell.scenario import Scenario
from relayopt.precoding.beams import LARGEST_ENTRY, beams_of, combiner_array, direct_array
from relayopt.precoding.cell import is_built_in
from relayopt.precoding.direct_results import Accounts, DirectResults
from relayopt.precoding.direct_schedules import Account, DirectPhase, DirectSchedules
from relayopt.registry.binding import Binding
from relayopt.schedule.beams import FIRST, FROM_RELAYS, SECOND, TO_RELAYS, Beams, HopRoute
from relayopt.schedule.energy import BUDGET_TOLERANCE, ROUNDING_EXCESS, within_budgets
from relayopt.schedule.histories import Histories, checked_histories
from relayopt.schedule.outcome import (
    checked_aim,
    checked_history,
    checked_stop_reason,
)
from relayopt.schedule.precoders import Precoders
from relayopt.schedule.stacking import samples_first, stop_reasons
from relayopt.support.errors import PluginError, RelayoptError


def checked_beams(s: Scenario, given: object) -> Beams:
    """With any rounding excess scaled away."""
    beams = beams_of(s, given)
    use = beams.spent_w(s) / s.budgets_w
    rounded = (use > 1 + BUDGET_TOLERANCE) & (use <= 1 + ROUNDING_EXCESS)
    if rounded.any():
        beams = beams.scaled(s, 1 / np.where(rounded, use, 1))
    within_budgets(s, beams.spent_w(s))
    return beams


def fault_of(schedules: DirectSchedules, sample: int, method: Binding) -> PluginError:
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


def account_of(method: Binding, given: Precoders) -> Account:
    checked_aim(given.objective)
    checked_stop_reason(given.stop_reason)
    return Account(method.name, given.objective, checked_history(given.history), given.stop_reason)


def _accounts(method: Binding, given: Precoders, samples: int, own: bool) -> Accounts:
    """The same for a batch. A built-in method's `own` histories need no check and no copy."""
    reasons = stop_reasons(given.stop_reason, samples)
    if own and isinstance(given.history, Histories):
        return Accounts(method.name, given.objective, given.history, reasons)
    checked_aim(given.objective)
    for reason in reasons[:1] if isinstance(given.stop_reason, str | None) else reasons:
        checked_stop_reason(reason)
    histories = checked_histories(given.history, samples)
    return Accounts(method.name, given.objective, histories, reasons)


def is_direct(given: Any, sample: Sample | Samples) -> bool:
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


def _direct_routes(given: Precoders) -> tuple[HopRoute, ...]:
    return (FIRST,) if given.second is None else (FIRST, SECOND)


def direct_schedule(
    s: Scenario, sample: Sample, method: Binding, given: Precoders
) -> DirectSchedules:
    """One sample's precoders that are `is_direct`, scored as a batch of one."""
    own = is_built_in(method)
    phases = [_phase(s, route, given, None, own) for route in _direct_routes(given)]
    return DirectSchedules(s, sample, phases)


def direct_results(
    s: Scenario, samples: Samples, method: Binding, given: Any
) -> DirectResults | None:
    """A batched method's output, scored as a whole; or None if it must go sample by sample."""
    if not is_direct(given, samples):
        return None
    count, own = len(samples), is_built_in(method)
    phases = [_phase(s, route, given, count, own) for route in _direct_routes(given)]
    for route, phase in zip((FIRST, SECOND), phases, strict=False):
        combined = getattr(given, route.combiners) is not None
        if combined and not np.all(np.abs(phase.combiners) < LARGEST_ENTRY):
            return None
    accounts = _accounts(method, given, count, own)
    return DirectResults(samples, DirectSchedules(s, samples, phases), accounts)


def _phase(
    s: Scenario, route: HopRoute, given: Precoders, samples: int | None, own: bool
) -> DirectPhase:
    """One phase's arrays, from a batch of `samples` or else from one sample. They are copies,
    unless they are a built-in method's `own`."""

    def read(name: str, checked: Callable[..., Complex]) -> Complex:
        value = getattr(given, name)
        if own:  # it has all its axes, and the core checks its entries
            return value[None] if samples is None else value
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
    return DirectPhase(np.ascontiguousarray(precoders) if own else precoders.copy(), combiners)
