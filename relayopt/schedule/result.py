"""What `solve` and `allocate` return."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property, partial
from typing import Any

import numpy as np

from relayopt.cell.channels import Real
from relayopt.cell.scenario import Scenario
from relayopt.registry.binding import Binding
from relayopt.schedule.beams import precoders_of_streams
from relayopt.schedule.precoders import Precoders
from relayopt.schedule.streams import Stream, relay_flows
from relayopt.support.arrays import as_array
from relayopt.support.display import html_table
from relayopt.support.records import with_field_help


class Status(StrEnum):
    """What is known of a schedule. `Result.status` says what each value means."""

    OPTIMAL = "optimal"
    BOUNDED = "bounded"
    HEURISTIC = "heuristic"
    INFEASIBLE = "infeasible"


@with_field_help
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A checked schedule for one sample. Rates are in bit/s/Hz, summed over blocks.

    Each of `streams` has ``block``, ``user``, ``relay`` (None if direct), ``rate`` and ``hops``. A
    hop has ``phase``, ``power_w`` and the unit vectors ``precoder`` and ``combiner``; its amplitude
    gain is ``combiner @ H @ precoder``. `precoders` has the same schedule as arrays.
    """

    se: float
    """The spectral efficiency, in bit/s/Hz summed over blocks."""
    ese: float
    """SE over `power_w`, in bit/s/Hz/W."""
    power_w: float
    """All that the BS and the relays dissipate, in watts."""
    sent_w: float
    """The mean over time of all that the BS and the relays send, in watts."""
    throughput_mbps: float
    """SE times the bandwidth of one block, in Mbit/s."""
    mbit_per_joule: float
    """The throughput over `power_w`, in Mbit/J."""
    user_rates: Real
    """Each user's rate, (users,), in bit/s/Hz."""
    weighted_se: float
    """The user rates summed with the scenario's `user_weights`, in bit/s/Hz."""
    status: Status
    """One of "optimal", "bounded" (a search limit came first), "heuristic" (there is no bound) and
    "infeasible" (the schedule misses a demand)."""
    stop_reason: str | None
    """Why the search ended. It is "converged", or the limit that was met, which is "max_nodes",
    "max_branches", "max_memory_mb", "max_rounds" or "max_steps". None if nothing was searched."""
    objective: str | None
    """What `bound` bounds. It is "se" or "ese", weighted if the scenario has weights, "max-min" for
    the smallest user rate, "power" for `sent_w`, or "dissipated" for `power_w`."""
    bound: float | None
    """No schedule from these groups does better, in the objective's unit. For "power" and
    "dissipated" it is a lower bound. None if nothing is proved."""
    gap: float | None
    """bound / value - 1. For a lower bound it is value / bound - 1, after the fixed power that no
    schedule can save is taken from both."""
    time_sharing_bound: float | None
    """The optimum of the paper's relaxed problem, in which groups may share a block's time."""
    budget_use: Real
    """The share spent of each of `scenario.budgets_w`, (relays + 2,)."""
    prices: Real | None
    """What one more watt on each budget would earn, (relays + 2,), in bit/s/Hz."""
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
    awake_antennas: int
    """How many BS antennas were not muted; all, without `bs_antenna_sleep_power_w`."""
    phase_split: float
    """The share of time in phase 1."""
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
    """The time that scheduling took, in seconds. It is not part of `summary`."""
    _aim: str
    _scenario: Scenario
    _build_streams: Callable[[], tuple[Stream, ...]]
    _build_precoders: Callable[[], Precoders] | None = None

    @cached_property
    def streams(self) -> tuple[Stream, ...]:
        """The streams that get power. They are built on first use."""
        return self._build_streams()

    @cached_property
    def precoders(self) -> Precoders:
        """The schedule as a `Precoders`, with combiners. A method that returns it gets these rates.

        Its ``second`` is None if the BS sends the same in both phases.
        """
        if self._build_precoders is not None:
            return self._build_precoders()
        return precoders_of_streams(self._scenario, self.streams)

    @property
    def relay_received(self) -> Real:
        """The rate into each relay, (relays,), in bit/s/Hz."""
        return self._relay_flows()[0]

    @property
    def relay_delivered(self) -> Real:
        """The rate that each relay passes on to users, (relays,), in bit/s/Hz."""
        return self._relay_flows()[1]

    def _relay_flows(self) -> tuple[Real, Real]:
        relays = self._scenario.relays
        return relay_flows(relays, self.streams if relays else ())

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
            "Power sent": f"{self.sent_w:.5g} W",
            "Throughput": f"{self.throughput_mbps:.5g} Mbit/s",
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
            if name not in ("history", "streams", "precoders", "seconds") and name[0] != "_"
        }
        received, delivered = self._relay_flows()
        return values | {
            "status": str(self.status),
            "iterations": self.iterations,
            "relay_received": received.tolist(),
            "relay_delivered": delivered.tolist(),
        }


def aim_of(result: Result) -> str:
    """What the history records, whether or not it was proved."""
    return result._aim


def planned_on_estimate(result: Result) -> bool:
    """Whether the history is from estimated channels, and not from those that were scored."""
    return result._scenario.csi_error > 0


def detached(result: Result) -> Result:
    """The same result with its streams built, so that it no longer holds its method's search."""
    build = result._build_precoders and partial(copy.copy, result.precoders)
    return replace(result, _build_streams=partial(tuple, result.streams), _build_precoders=build)


def own_copy(result: Result) -> Result:
    """A result that shares no array with this one. Its streams are copied on first use."""
    copied: dict[str, Any] = {
        name: value.copy() for name, value in vars(result).items() if isinstance(value, np.ndarray)
    }
    copied["_build_streams"] = lambda: copy.deepcopy(result.streams)
    copied["_build_precoders"] = lambda: copy.deepcopy(result.precoders)
    return replace(result, **copied)


def measure(metric: Binding, result: Result) -> float:
    """A metric's value. Nothing that the metric does can change `result`."""
    given = metric(own_copy(result))
    try:
        value = as_array(given)
    except ValueError:
        value = np.empty(0)
    if value.ndim or value.dtype.kind not in "biuf":
        raise metric.fault(f"it must return one real number, not {type(given).__name__}")
    return math.nan if np.ma.is_masked(given) else float(value)
