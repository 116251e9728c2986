"""Whether runs come out the same when they are computed again.

This is how a sweep notices that a plugin has changed in a way that its source does not show, or
that it computes something else in a worker.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayopt.cell.channels import Real
from relayopt.study.defining.rows import (
    FAILED,
    GAP,
    INFEASIBLE,
    LIMIT,
    POWER_W,
    RATES,
    SE,
    STATUS,
    WEIGHTED_SE,
    Chunk,
)
from relayopt.study.running.job import Job
from relayopt.support.spec import parse_spec

FEWEST_RUNS = 5
"""To compare for each method. With one, a change that shows on some samples is easily missed."""
NOISE = 1e-4
"""The relative difference that single precision explains, with room for ill-conditioning."""
LOCAL_OPTIMA = 0.05
"""How far `joint` may end from where an earlier release ended, by another path."""
CAPACITY_BOUNDS = 1e-3
"""The same for two bounds on the capacity, each of which stops within its own tolerance."""
NOW_FAILS = "it fails"

Runs = dict[tuple[int, int], Real]
"""Rows of numbers, by sample and case."""
Compute = Callable[[NDArray[np.bool_]], Iterable[Chunk]]
"""Does the runs that are marked in (samples, cases)."""


class Difference(NamedTuple):
    """A run that came out in two ways."""

    sample: int
    row: int
    what: str
    repeatable: bool
    """Whether it came out the same in two new tries."""


def _computed(job: Job, places: Iterable[tuple[int, int]], compute: Compute) -> Runs:
    samples, rows = zip(*places, strict=True)
    wanted = np.zeros((max(samples) + 1, len(job.cases)), bool)
    wanted[samples, rows] = True
    found = {}
    for chunk in compute(wanted):
        for index, row in np.argwhere(wanted[chunk.start :][: len(chunk.rows)]).tolist():
            found[chunk.start + index, row] = chunk.rows[index, row]
    return found


def _close(first: float, second: float, share: float = NOISE) -> bool:
    both_nan = math.isnan(first) and math.isnan(second)
    return both_nan or math.isclose(first, second, rel_tol=share)


def _schedule_change(job: Job, before: Real, now: Real) -> str | None:
    if (before[STATUS] == FAILED) != (now[STATUS] == FAILED):
        return NOW_FAILS if now[STATUS] == FAILED else "it does not fail"
    for name, column in (("SE", SE), ("dissipated power", POWER_W)):
        if not _close(before[column], now[column]):
            return f"its {name} is {now[column]:.6g}, not {before[column]:.6g}"
    rates = slice(RATES, RATES + job.sampler.users)
    if np.any(np.abs(before[rates] - now[rates]) > NOISE * before[SE]):
        return "its user rates differ"
    return None


def _metric_changes(job: Job, before: Real, now: Real) -> dict[str, str]:
    plugins = {entry.name for entry in job.plugins if entry.kind == "metric"}
    return {
        spec: f"its {spec} is {now[column]:.6g}, not {before[column]:.6g}"
        for column, spec in enumerate(job.metrics, RATES + job.sampler.users)
        if parse_spec(spec)[0] in plugins
        and not (math.isnan(before[column]) or _close(before[column], now[column]))
    }


def _as_good(job: Job, row: int, before: Real, now: Real) -> bool:
    """Whether the solver of another release may have ended at the one, and today's at the other."""
    case = job.cases[row]
    if case.method.power and before[STATUS] == now[STATUS] == INFEASIBLE:
        return True
    if ("method", "joint") in case.plugins():
        slack = LOCAL_OPTIMA
    elif before[STATUS] == LIMIT:
        slack = CAPACITY_BOUNDS
    elif math.isnan(before[GAP] + now[GAP]):
        return False
    else:
        slack = NOISE + max(before[GAP], now[GAP])
    rates = slice(RATES, RATES + case.scenario.users)
    # Under demands the least rate is often just the demand, however good the schedule is.
    fair = case.scenario.min_rates is None or ("power policy", "max-min") in case.plugins()
    objectives = [
        (run[WEIGHTED_SE], run[WEIGHTED_SE] / run[POWER_W], run[rates].min() if fair else 0)
        for run in (before, now)
    ]
    return any(a > 0 and _close(a, b, slack) for a, b in zip(*objectives, strict=True))


def differences(
    job: Job,
    expected: Mapping[tuple[int, int], Real],
    compute: Compute,
    earlier: Container[int] = (),
) -> list[Difference]:
    """Compute the `expected` runs again. The `earlier` cases were solved by an earlier release.

    A metric that differs from call to call, as a time does, is no difference.
    """
    again = _computed(job, expected, compute) if expected else {}
    changes, measured = {}, []
    for (sample, row), before in sorted(expected.items()):
        now = again[sample, row]
        if change := _schedule_change(job, before, now):
            if not (row in earlier and _as_good(job, row, before, now)):
                changes[sample, row] = change
        elif _metric_changes(job, before, now):
            measured.append((sample, row))
    # One more try of each method shows whether it repeats itself.
    tried = {job.cases[row].method: (sample, row) for sample, row in changes}
    later = _computed(job, [*tried.values(), *measured], compute) if tried or measured else {}
    found = []
    for (sample, row), change in changes.items():
        place = tried[job.cases[row].method]
        repeatable = not _schedule_change(job, again[place], later[place])
        found.append(Difference(sample, row, change, repeatable))
    for place in measured:
        unsteady = _metric_changes(job, again[place], later[place])
        for spec, what in _metric_changes(job, expected[place], again[place]).items():
            if spec not in unsteady:
                found.append(Difference(*place, what, True))
    return found
