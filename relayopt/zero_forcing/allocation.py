"""What a power policy returns, and the check of it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from relayopt import _core
from relayopt.cell.channels import Real
from relayopt.cell.scenario import Scenario
from relayopt.schedule.energy import BUDGET_TOLERANCE, ROUNDING_EXCESS, within_budgets
from relayopt.schedule.proofs import Proof
from relayopt.schedule.scoring import Scored, score_streams, spent_by_budget
from relayopt.support.arrays import as_array
from relayopt.support.errors import PluginError
from relayopt.support.records import with_field_help
from relayopt.zero_forcing.search import Selection
from relayopt.zero_forcing.table import Table


class SearchRecord(NamedTuple):
    """What a search of one `PowerProblem` showed."""

    problem: object
    proof: Proof | None
    stop_reason: str


@with_field_help
@dataclass(frozen=True)
class Allocation:
    """A schedule: what a power policy returns."""

    selection: ArrayLike
    """A group number for each block, (blocks,), or -1 to leave the block idle. With pooled
    forwarding, one for each phase, (blocks, 2)."""
    power_w: ArrayLike
    """Watts, (streams of the selected groups in block order, 2 phases); 0 in a skipped phase."""
    prices: ArrayLike | None = None
    """Optional: what one more watt on each budget would earn, (relays + 2,), in bit/s/Hz."""
    history: ArrayLike | None = None
    """Optional: the objective after each iteration, or rows of (objective, bound)."""
    _search: SearchRecord | None = field(default=None, repr=False, kw_only=True)


class CheckedSchedule(NamedTuple):
    """An allocation in arrays that its policy cannot reach, with what it achieves."""

    selection: Selection
    power_w: Real
    scored: Scored


def checked_selection(table: Table, given: ArrayLike) -> Selection:
    """A copy with an entry for each resource. A PluginError names a broken rule."""
    try:
        array = as_array(given)
    except ValueError:
        array = np.empty(0, object)
    blocks, pooled = len(table.found_by), table.resources_per_block == 2
    if pooled and array.shape != (blocks, 2):
        raise PluginError(
            "with forwarding = 'pooled', a selection has a group for each phase of each block, in "
            f"the shape ({blocks}, 2)"
        )
    if array.ndim != 1 + pooled or array.dtype.kind not in "iu":
        raise PluginError("a selection is one whole group number for each block, or -1")
    selection = array.astype(np.int64).ravel()
    try:
        _core.require_selection(table.resource_start, selection)
    except ValueError as error:
        raise PluginError(str(error)) from None
    return selection


def checked_schedule(s: Scenario, table: Table, allocation: object) -> CheckedSchedule:
    """A PluginError names a broken rule."""
    if not isinstance(allocation, Allocation):
        raise PluginError(f"expected an Allocation, not {type(allocation).__name__}")
    selection = checked_selection(table, allocation.selection)
    try:
        given = as_array(allocation.power_w)
        if given.dtype.kind not in "iuf" or (given.ndim != 2 and given.size):
            raise ValueError("power_w must be a real array of shape (streams, 2)")
        power_w = np.array(given, float, order="C") if given.size else np.empty((0, 2))
        carried = _core.carried_streams(table, selection, power_w, s.noise_w)
    except ValueError as error:
        raise PluginError(str(error)) from None
    scored = score_streams(s, carried.user, carried.kind, carried.snr, power_w)
    excess = max(scored.score.budget_use.tolist()) - 1
    if excess > BUDGET_TOLERANCE:
        if excess > ROUNDING_EXCESS:
            within_budgets(s, spent_by_budget(s, carried.kind, power_w))
        use = np.maximum(scored.score.budget_use, 1)
        power_w /= np.stack([np.full(len(power_w), use[0]), use[carried.kind]], axis=1)
        return checked_schedule(s, table, Allocation(allocation.selection, power_w))
    return CheckedSchedule(selection, power_w, scored)
