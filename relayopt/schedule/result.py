"""What `solve` and `allocate` return."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property

import numpy as np

from relayopt.cell.channels import Real
from relayopt.registry.binding import Binding
from relayopt.schedule.streams import Stream
from relayopt.support.display import html_table


class Status(StrEnum):
    OPTIMAL = "optimal"
    BOUNDED = "bounded"
    HEURISTIC = "heuristic"
    INFEASIBLE = "infeasible"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A checked schedule for one sample. Rates are in bit/s/Hz, summed over blocks.

    Each of `streams` has ``block``, ``user``, ``relay`` (None if direct), ``rate`` and ``hops``. A
    hop has ``phase``, ``power_w`` and the unit vectors ``precoder`` and ``combiner``; its amplitude
    gain is ``combiner @ H @ precoder``.
    """

    se: float
    """The spectral efficiency."""
    ese: float
    """SE over `power_w`, in bit/s/Hz/W."""
    power_w: float
    """All that the BS and the relays dissipate."""
    user_rates: Real
    """(users,)."""
    weighted_se: float
    """The user rates summed with the scenario's `user_weights`."""
    status: Status
    """"optimal", "bounded" (the search limit came first), "heuristic" (there is no bound) or
    "infeasible" (the schedule misses a demand)."""
    objective: str | None
    """What `bound` bounds: "se" or "ese", weighted if the scenario has weights; or "max-min"."""
    bound: float | None
    """No schedule from these groups does better. None if nothing is proved."""
    gap: float | None
    """bound / objective - 1."""
    time_sharing_bound: float | None
    """The optimum of the paper's relaxed problem, in which groups may share a block's time."""
    budget_use: Real
    """The share spent of each of `scenario.budgets_w`."""
    prices: Real | None
    """What one more watt on each budget would earn, in bit/s/Hz."""
    groups: int
    """The groups that the policy chose from, over all blocks."""
    groups_before_pruning: int
    """The groups that the strategy gave."""
    history: Real
    """Rows of (objective, bound), one for each iteration; the bound is inf where there is none."""
    grouping: str
    """The strategy's name; empty for a method that has none."""
    power_policy: str
    """The policy's name; empty for a method that has none."""
    method: str = ""
    """The method's name, as in "wmmse" or "exact+sem"."""
    demand_met: float | None = None
    """The least of the users' rates over their `min_rates`. Under 1, the status is "infeasible"."""
    demand_bound: float | None = None
    """If "infeasible", no schedule from these groups has a higher `demand_met`. Under 1, the
    demands are proved impossible. Otherwise, or if None, no schedule was found that meets them."""
    asleep: tuple[int, ...] = ()
    """The relays that slept."""
    unreachable: tuple[int, ...] = ()
    """Under demands or max-min, the users that no group serves."""
    seconds: float = math.nan
    """The time that scheduling took. It is not part of `summary`."""
    _aim: str
    _build_streams: Callable[[], tuple[Stream, ...]]

    @cached_property
    def streams(self) -> tuple[Stream, ...]:
        """The streams that get power. They are built on first use."""
        return self._build_streams()

    @property
    def iterations(self) -> int:
        """Search nodes, or the steps of an iterative method."""
        return len(self.history)

    @property
    def min_rate(self) -> float:
        """The smallest user rate."""
        return float(self.user_rates.min())

    @property
    def proved_infeasible(self) -> bool:
        """Whether no schedule from these groups can meet the demands."""
        return self.demand_bound is not None and self.demand_bound < 1

    def __repr__(self) -> str:
        gap = "" if self.gap is None else f", gap {self.gap:.1e}"
        return (
            f"<Result {self.method}: SE {self.se:.6g} bit/s/Hz, "
            f"ESE {self.ese:.6g} bit/s/Hz/W, {self.status}{gap}>"
        )

    def _repr_html_(self) -> str:
        rows = {
            "SE": f"{self.se:.6g} bit/s/Hz",
            "ESE": f"{self.ese:.6g} bit/s/Hz/W",
            "Power": f"{self.power_w:.5g} W",
            "Status": self.status + ("" if self.gap is None else f", gap {self.gap:.1e}"),
            "Share of the demands met": self.demand_met and f"{self.demand_met:.6g}",
            "User rates": ", ".join(f"{rate:.3g}" for rate in self.user_rates),
            "Budgets used": ", ".join(f"{use:.0%}" for use in self.budget_use),
            "Relays asleep": self.asleep or None,
        }
        return html_table(self.method, {k: v for k, v in rows.items() if v is not None})

    def summary(self) -> dict[str, object]:
        """Every number but the streams, the history and the time, as plain Python values."""
        values = {
            name: np.asarray(value).tolist()
            if isinstance(value, tuple | np.ndarray | np.generic)
            else value
            for name, value in vars(self).items()
            if name not in ("history", "streams", "seconds", "_aim", "_build_streams")
        }
        return values | {"status": str(self.status), "iterations": self.iterations}


def aim_of(result: Result) -> str:
    """What the history records, whether or not it was proved."""
    return result._aim


def measure(metric: Binding, result: Result) -> float:
    value = metric(result)
    if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf":
        raise metric.fault(f"it must return one real number, not {type(value).__name__}")
    return float(value)
