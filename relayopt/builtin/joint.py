"""The method `joint`: which starts it refines."""

from __future__ import annotations

from relayopt.cell.parameters import EQUAL_PHASES
from relayopt.cell.scenario import Scenario
from relayopt.precoding.cell import Cell, with_paired_forwarding
from relayopt.precoding.joint import require_demands
from relayopt.precoding.joint_starts import lists_all_sets
from relayopt.schedule.demands import demands_of
from relayopt.schedule.precoders import Precoders
from relayopt.schedule.proofs import is_lower_bound
from relayopt.schedule.scoring import is_pooled
from relayopt.support.units import checked_count, checked_number

EXACT_ANTENNAS, EXACT_ROWS = 8, 24
"""`exact` is quick while the BS has no more antennas, or the users no more in all, than these."""
START_TOLERANCE = 1e-4
"""WMMSE need only find the right streams; the joint steps finish faster than it does."""
POLICIES = {
    "se": "sem",
    "ese": "esem",
    "power": "min-power",
    "dissipated": "min-power(dissipated=True)",
}
"""The power policy whose zero-forcing schedule starts each objective."""


def _needs_no_search(s: Scenario) -> bool:
    """Whether `refine`'s own starts include the best zero-forcing schedule."""
    return lists_all_sets(s) and not s.relays and demands_of(s) is None


def _quick_grouping(s: Scenario) -> str | None:
    if s.bs_antennas <= EXACT_ANTENNAS or s.users * s.user_antennas <= EXACT_ROWS:
        return "exact"
    return "priced" if s.relays or s.min_rates else None


def joint(
    cell: Cell,
    objective: str = "se",
    grouping: str | None = None,
    starts: int = 4,
    tolerance: float = 1e-6,
    max_steps: int = 1000,
    robust: bool = False,
) -> Precoders:
    """Precoders, combiners and powers together, with relays, for SE, ESE or the least power."""
    s, starts, firsts = cell.scenario, checked_count("starts", starts), []
    require_demands(s, objective)
    if is_pooled(s) and s.relays and s.phase_split == EQUAL_PHASES:  # so that pooling never loses
        options = (objective, grouping, starts, tolerance, max_steps, robust)
        firsts.append(joint(with_paired_forwarding(cell), *options))
    plain = objective == "se" and grouping is None and not robust
    if not (plain and starts and _needs_no_search(s)):
        if (grouping := grouping or _quick_grouping(s)) is not None:
            firsts.append(cell.zero_forcing(grouping, POLICIES[objective]))
        everyone = cell.regularised(robust=robust)
        if is_lower_bound(objective):
            firsts.append(Precoders(cell.rotate(everyone)))
            starts = 0  # they seek the most rate, and leave the weak users out
        else:
            rough = max(checked_number("tolerance", tolerance, 0, 1), START_TOLERANCE)
            firsts.append(cell.wmmse(everyone, rough, robust=robust))
    return cell.refine(firsts, objective, tolerance, max_steps, more_starts=starts, robust=robust)
