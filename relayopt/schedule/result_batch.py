"""What `solve_batch` returns."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, overload

import numpy as np
from numpy.typing import NDArray

from relayopt.cell.batch import NoSuchSampleError
from relayopt.cell.channels import Real
from relayopt.cell.scenario import Scenario
from relayopt.schedule.histories import Histories
from relayopt.schedule.precoders import Precoders
from relayopt.schedule.result import Result, Status
from relayopt.schedule.stacking import stacked
from relayopt.support.errors import RelayoptError
from relayopt.support.records import with_field_help

FAILED = "failed"
NUMBERS = (
    "se",
    "ese",
    "power_w",
    "sent_w",
    "throughput_mbps",
    "mbit_per_joule",
    "weighted_se",
    "bound",
    "gap",
    "demand_met",
    "phase_split",
)
"""The fields that have one real number for each sample."""


class Details(Protocol):
    """Builds what a `ResultBatch` gives only when it is asked for."""

    def result(self, sample: int, seconds: float) -> Result: ...
    def precoders(self) -> Precoders: ...
    def history(self) -> Real: ...
    def statuses(self) -> NDArray[np.str_]: ...
    def relay_flows(self) -> tuple[Real, Real]: ...


@with_field_help
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResultBatch:
    """Checked schedules for many samples, as read-only arrays with the samples first.

    ``results[i]`` is the `Result` of sample i, which has the remaining fields. A sample that failed
    has NaN in the arrays and its error in `errors`, and ``results[i]`` raises that error.
    """

    method: str
    """The method's name, as in "wmmse" or "exact+sem"."""
    se: Real
    """The spectral efficiency, (samples,), in bit/s/Hz summed over blocks."""
    ese: Real
    """SE over `power_w`, (samples,), in bit/s/Hz/W."""
    power_w: Real
    """All that the BS and the relays dissipate, (samples,), in watts."""
    sent_w: Real
    """The mean over time of all that the BS and the relays send, (samples,), in watts."""
    throughput_mbps: Real
    """SE times the bandwidth of one block, (samples,), in Mbit/s."""
    mbit_per_joule: Real
    """The throughput over `power_w`, (samples,), in Mbit/J."""
    user_rates: Real
    """Each user's rate, (samples, users), in bit/s/Hz."""
    weighted_se: Real
    """The user rates summed with the scenario's `user_weights`, (samples,), in bit/s/Hz."""
    budget_use: Real
    """The share spent of each of `scenario.budgets_w`, (samples, relays + 2)."""
    bound: Real
    """As `Result.bound`, (samples,); NaN where nothing is proved."""
    gap: Real
    """As `Result.gap`, (samples,); NaN where nothing is proved."""
    demand_met: Real
    """The least of the users' rates over their `min_rates`, (samples,); NaN without demands."""
    infeasible: NDArray[np.bool_]
    """Whether the schedule misses a demand, (samples,)."""
    awake_antennas: NDArray[np.integer[Any]]
    """How many BS antennas were not muted, (samples,); 0 for a sample that failed."""
    phase_split: Real
    """The share of time in phase 1, (samples,)."""
    iterations: NDArray[np.integer[Any]]
    """Search nodes, or the steps of an iterative method, (samples,)."""
    stop_reason: NDArray[np.object_]
    """As `Result.stop_reason`, (samples,)."""
    errors: Mapping[int, RelayoptError]
    """Why each sample failed that did, by its index."""
    seconds: float
    """The time that scheduling took, over the number of samples, in seconds."""
    _details: Details

    def __post_init__(self) -> None:
        _freeze(*vars(self).values())

    @cached_property
    def precoders(self) -> Precoders:
        """The schedules as one `Precoders` whose arrays have the samples first.

        A batched method that returns it gets these rates. Zeros pad the axis of streams, and
        ``relayed``, unless it is empty, has a tuple of streams for each sample.
        """
        precoders = self._details.precoders()
        _freeze(*vars(precoders).values())
        return precoders

    @cached_property
    def history(self) -> Real:
        """(samples, most iterations, 2): each `Result.history`, and NaN after its end."""
        return self._details.history()

    @cached_property
    def status(self) -> NDArray[np.str_]:
        """Each `Result.status` as text, or "failed", (samples,)."""
        return np.where(self.failed, FAILED, self._details.statuses())

    @property
    def failed(self) -> NDArray[np.bool_]:
        """Whether a sample has an entry in `errors`, (samples,)."""
        failed = np.zeros(len(self), bool)
        failed[list(self.errors)] = True
        return failed

    @property
    def min_rate(self) -> Real:
        """The smallest user rate, (samples,), in bit/s/Hz."""
        return self.user_rates.min(axis=1)

    @property
    def relay_received(self) -> Real:
        """The rate into each relay, (samples, relays), in bit/s/Hz."""
        return np.where(self.failed[:, None], math.nan, self._details.relay_flows()[0])

    @property
    def relay_delivered(self) -> Real:
        """The rate that each relay passes on to users, (samples, relays), in bit/s/Hz."""
        return np.where(self.failed[:, None], math.nan, self._details.relay_flows()[1])

    def __len__(self) -> int:
        return len(self.se)

    def __iter__(self) -> Iterator[Result]:
        return (self[sample] for sample in range(len(self)))

    @overload
    def __getitem__(self, index: int) -> Result: ...

    @overload
    def __getitem__(self, index: slice) -> list[Result]: ...

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[sample] for sample in range(len(self))[index]]
        try:
            sample = range(len(self))[operator.index(index)]
        except TypeError:
            raise RelayoptError(
                f"results are indexed by a sample's number or a slice, not {index!r}"
            ) from None
        except IndexError:
            raise NoSuchSampleError(f"there are {len(self)} results, so none at {index}") from None
        if sample in self.errors:
            raise self.errors[sample]
        return self._details.result(sample, self.seconds)

    def __repr__(self) -> str:
        solved = self.se[~self.failed]
        mean = f", mean SE {solved.mean():.6g} bit/s/Hz" if len(solved) else ""
        failures = f", {len(self.errors)} failed" if self.errors else ""
        return f"<ResultBatch {self.method}: {len(self)} samples{mean}{failures}>"


def _freeze(*values: object) -> None:
    for value in values:
        if isinstance(value, np.ndarray):
            value.setflags(write=False)


@dataclass(frozen=True)
class _Listed:
    """The `Details` of samples that were solved one by one; None stands for one that failed."""

    scenario: Scenario
    results: Sequence[Result | None]

    def result(self, sample: int, seconds: float) -> Result:
        result = self.results[sample]
        assert result is not None
        return result

    def column(self, name: str, missing: Any) -> list[Any]:
        values = (None if result is None else getattr(result, name) for result in self.results)
        return [missing if value is None else value for value in values]

    def precoders(self) -> Precoders:
        return stacked(self.column("precoders", None))

    def history(self) -> Real:
        return Histories.of(self.column("history", np.zeros((0, 2)))).padded()

    def statuses(self) -> NDArray[np.str_]:
        return np.array([str(status) for status in self.column("status", FAILED)])

    def relay_flows(self) -> tuple[Real, Real]:
        nothing = np.zeros(self.scenario.relays)
        return (
            np.array(self.column("relay_received", nothing)),
            np.array(self.column("relay_delivered", nothing)),
        )


def gathered(
    s: Scenario, method: str, outcomes: Sequence[Result | RelayoptError], seconds: float
) -> ResultBatch:
    """The batch of samples that were solved one by one, in `seconds` altogether."""
    listed = _Listed(s, [x if isinstance(x, Result) else None for x in outcomes])
    numbers: dict[str, Any] = {
        name: np.array(listed.column(name, math.nan), float) for name in NUMBERS
    }
    return ResultBatch(
        method=method,
        **numbers,
        user_rates=np.array(listed.column("user_rates", np.full(s.users, math.nan))),
        budget_use=np.array(listed.column("budget_use", np.full(len(s.budgets_w), math.nan))),
        infeasible=listed.statuses() == str(Status.INFEASIBLE),
        awake_antennas=np.array(listed.column("awake_antennas", 0)),
        iterations=np.array(listed.column("iterations", 0)),
        stop_reason=np.array(listed.column("stop_reason", None), object),
        errors={i: x for i, x in enumerate(outcomes) if isinstance(x, RelayoptError)},
        seconds=seconds / len(outcomes),
        _details=listed,
    )
