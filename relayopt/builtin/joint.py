"""The method `joint`: which starts it refines."""

from __future__ import annotations

from relayopt.precoding.cell import Cell
from relayopt.precoding.precoders import Precoders
from relayopt.schedule.outcome import is_ratio
from relayopt.support.units import checked_count

EXACT_ANTENNAS, EXACT_ROWS = 8, 24
"""`exact` is quick while the BS has no more antennas, or the users no more in all, than these."""


def joint(
    cell: Cell,
    objective: str = "se",
    grouping: str | None = None,
    starts: int = 4,
    tolerance: float = 1e-6,
    max_steps: int = 1000,
) -> Precoders:
    """Precoders, combiners and powers together, with relays, for SE or ESE."""
    s, power = cell.scenario, "esem" if is_ratio(objective) else "sem"
    if grouping is None:
        if s.bs_antennas <= EXACT_ANTENNAS or s.users * s.user_antennas <= EXACT_ROWS:
            grouping = "exact"
        elif s.relays or s.min_rates:
            grouping = "priced"
    firsts = [] if grouping is None else [cell.zero_forcing(grouping, power)]
    firsts.append(cell.wmmse(cell.regularised(), max(tolerance, 1e-4)))
    count = min(checked_count("starts", starts), s.users)
    firsts += [Precoders(cell.successive(passed)) for passed in range(count)]
    return cell.refine(firsts, objective, tolerance, max_steps)
