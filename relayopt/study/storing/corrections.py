"""Which stored runs a corrected rule would change. Today's runs must not join those."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from relayopt.registry.lookup import using
from relayopt.study.defining.rows import FAILED, NOT_RUN
from relayopt.study.running.agreement import FEWEST_RUNS
from relayopt.study.running.job import Job
from relayopt.study.running.tasks import Task
from relayopt.study.storing.results import Collector
from relayopt.support.errors import RelayoptError, collecting_warnings
from relayopt.support.spec import parse_spec

FAINT_SE = 1e-9
"""Below it, format 1 lost digits of its bounds."""
EXACT_ANTENNAS, EXACT_ROWS = 8, 24
"""In format 2, `joint` started from `priced` on cells past both of these sizes."""
RUNS_FOR_RARE_CHANGES = 50
"""Enough to meet a correction that touches about one sample in ten."""
_WITHOUT_SEARCH = ("epa", "sem-paper", "esem-paper")
"""The built-in policies whose result depends on which groups happen to be offered."""


class Correction(NamedTuple):
    """Why the stored runs of a case are not today's."""

    row: int
    reason: str


def _is_on_demand(job: Job, task: Task) -> bool:
    """Whether the task's grouping is a plugin that proposes groups on demand."""
    if task.policy is None or job.registry.find("grouping", task.strategy.name).built_in:
        return False
    try:
        with using(job.registry), collecting_warnings():
            return job.sampler.proposes_groups(task)
    except RelayoptError:  # then the runs that are computed again decide
        return False


def _since_format_1(task: Task) -> Iterator[str]:
    s, label = task.scenario, task.method.label
    if task.policy is None:
        return
    if not task.prune:
        yield f"{label} now sees the groups unpruned"
    if s.relay_antennas < min(s.bs_antennas, s.users * s.user_antennas):
        if not s.relays:
            yield "with no relay, relay_antennas no longer caps the streams of phase 2"
        elif task.strategy.name == "exact":
            yield f"{label} may now send bs_antennas streams in phase 2, past relay_antennas"


def _starts_from_priced(task: Task) -> bool:
    s, grouping = task.scenario, task.strategy.options.get("grouping")
    if grouping is not None:
        return parse_spec(grouping)[0] == "priced"
    large = s.bs_antennas > EXACT_ANTENNAS and s.users * s.user_antennas > EXACT_ROWS
    return large and bool(s.relays or s.min_rates)


def _since_format_2(job: Job, task: Task) -> Iterator[str]:
    s, label = task.scenario, task.method.label
    method = task.strategy.name if task.policy is None else None
    fading, options = parse_spec(s.fading)
    drawn = job.study.channels is None
    if drawn and fading.startswith("tdl-") and options.get("k_db") is not None and s.blocks > 1:
        yield "a TDL with k_db now keeps its delay spread"
    crowded = s.users * s.user_antennas > s.bs_antennas > s.user_antennas
    if method == "bd" and crowded and s.bs_antennas % s.user_antennas:
        yield f"{label} now uses a null space that is smaller than the user's array"
    if method in ("wmmse", "joint") and s.snr_gap_db:
        yield f"{label} now allows for the SNR gap in the rate that WMMSE optimises"
    if job.study.slots > 1 and s.min_rates is not None and not task.is_limit:
        yield "demand_met and proved_infeasible are now those of a sample's worst slot"
    if method == "joint" and _starts_from_priced(task):
        yield f"{label} starts from priced, which now finds other groups"
    if method is None and task.strategy.name == "priced":
        yield f"{label} now finds other groups, and its bound covers all groups"
    if task.policy and task.strategy.name == "exact" and task.policy.name in _WITHOUT_SEARCH:
        yield f"{label} picks among the groups that exact finds, which are now others"


def runs_to_compare(job: Job, row: int, rules: int) -> int:
    """How many stored runs to compute again, where only the channels say if a correction applies.

    Format 1 misread some files. Before 3, `bd` missed null spaces that dependent rows leave, and
    `exact` could miss the best schedule when the users' rates were constrained.
    """
    case = job.cases[row]
    used = case.plugins()
    constrained = case.scenario.min_rates is not None or ("power policy", "max-min") in used
    if rules < 3 and ("grouping", "exact") in used and constrained:
        return RUNS_FOR_RARE_CHANGES
    is_bd = ("method", "bd") in used and case.scenario.user_antennas > 1
    return FEWEST_RUNS if (rules < 2 and job.file is not None) or (rules < 3 and is_bd) else 0


def corrections(
    job: Job, stored: Collector, rules: Mapping[int, int], retry_failed: bool
) -> Iterator[Correction]:
    """`rules` has the earliest rules under which each case holds stored runs."""
    on_demand: dict[str, bool] = {}
    for row, earliest in sorted(rules.items()):
        task, reasons = job.sampler.tasks[row], list[str]()
        if earliest < 2:
            reasons += _since_format_1(task)
            done = ~np.isin(stored.status[row], (NOT_RUN, FAILED))
            se, gap = stored.arrays["se"][row, done], stored.arrays["gap"][row, done]
            if np.any((se > 0) & (se < FAINT_SE) & ~np.isnan(gap)):
                reasons.append("bounds at so low an SNR are now computed without loss of digits")
        if earliest < 3:
            reasons += _since_format_2(job, task)
            if task.method.grouping not in on_demand:
                on_demand[task.method.grouping] = _is_on_demand(job, task)
            if on_demand[task.method.grouping]:
                reasons.append("what an on-demand grouping proves now follows from its ceilings")
        yield from (Correction(row, reason) for reason in reasons)
    for (_, row, metric), failure in stored.failures.items():
        if (
            row in rules
            and not (metric or retry_failed)
            and failure["error"].startswith("metric '")
        ):
            reason = "a metric that fails no longer loses its run; --retry-failed brings it back"
            yield Correction(row, reason)
