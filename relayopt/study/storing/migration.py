"""Whether work that was stored in format 1 can be carried on under today's rules.

Format 1 capped phase 2 by `relay_antennas` everywhere, pruned for every policy, misread some
channel files, and knew a plugin by its code alone, not by what the code reads.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from functools import partial
from types import CodeType
from typing import Any

import numpy as np

from relayopt.registry.fingerprint import digest
from relayopt.registry.lookup import Entry
from relayopt.registry.sources import FileSource, InstalledSource
from relayopt.study.defining.rows import COLUMNS, FAILED, NOT_RUN
from relayopt.study.running.job import Job, Order
from relayopt.study.running.sampler import Task
from relayopt.study.storing.results import Collector
from relayopt.zero_forcing.planning import prunes

SAMPLES_CHECKED = 3
FAINT_SE = 1e-9
# Releases of relayopt's own plugins whose successors give the same numbers.
SUCCEEDED = ("relayopt-tr38901 0.1.0, code ",)


def _names(code: CodeType) -> list[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return sorted(set(code.co_names).union(*inner))


def _described(value: Any, module: str | None, seen: set[int]) -> str:
    """What format 1 took the digest of. It must stay as it is."""
    if isinstance(value, str | bytes | int | float | complex | None):
        return repr(value)
    if id(value) in seen:
        return ""
    parts: list[Any] = []
    if isinstance(value, tuple):
        parts = list(value)
    elif isinstance(value, CodeType):
        parts = [value.co_code, value.co_names, value.co_consts]
    elif isinstance(value, partial):
        module = getattr(value.func, "__module__", module)
        parts = [value.func, value.args, *sorted(value.keywords.items())]
    elif inspect.ismethod(value):
        parts = [value.__func__, *sorted(getattr(value.__self__, "__dict__", {}).items())]
    elif inspect.isfunction(value) and value.__module__ == module:
        seen.add(id(value))
        try:
            code: Any = inspect.getsource(value)
        except OSError:
            code = value.__code__
        used = [value.__globals__.get(name) for name in _names(value.__code__)]
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        parts = [code, value.__defaults__, *(value.__kwdefaults__ or {}).values(), *used, *cells]
    elif callable(value) and type(value).__module__ == module:
        parts = [value.__call__]
    return f"({','.join(_described(part, module, seen) for part in parts)})"


def _old_version(entry: Entry) -> str:
    source, function = entry.source, entry.function
    if isinstance(source, FileSource):
        return "file " + digest(source.text.replace(b"\r\n", b"\n"))
    code = digest(_described(function, getattr(function, "__module__", None), set()).encode())
    package = f"{source.label} {source.release}, " if isinstance(source, InstalledSource) else ""
    return f"{package}code {code}"


def upgraded(job: Job, stored: dict[str, str]) -> dict[str, str]:
    """Versions of format 1, with today's in place of those that still describe the plugin."""
    current = {f"{entry.kind} {entry.name}": entry for entry in job.plugins}
    return {
        name: job.plugin_versions[name]
        if name in current
        and (version == _old_version(current[name]) or version.startswith(SUCCEEDED))
        else version
        for name, version in stored.items()
    }


def _corrected_rules(job: Job, rows: set[int]) -> Iterator[str]:
    for task in (task for family in job.sampler.families for task in family if task.row in rows):
        s, label = task.scenario, task.method.label
        if task.policy is None:
            continue
        if not prunes(task.policy):
            yield f"{label} now sees the groups unpruned"
        if s.relay_antennas < min(s.bs_antennas, s.users * s.user_antennas):
            if not s.relays:
                yield "with no relay, relay_antennas no longer caps the streams of phase 2"
            elif _searches(job, task):
                yield f"{label} may now send bs_antennas streams in phase 2, past relay_antennas"


def _searches(job: Job, task: Task) -> bool:
    """Whether a grouping goes past the SMC check, as `exact` does."""
    if task.policy is None:
        return False
    entry = job.registry.find("grouping", task.strategy.name)
    if entry not in job.plugins:
        return entry.name == "exact"
    return not {"best_groups", "gains"}.isdisjoint(entry.source.fingerprint(entry.function).names)


def _may_differ(job: Job) -> bool:
    """Whether something that format 1 did not record could have changed."""
    on_demand = any(_searches(job, task) for family in job.sampler.families for task in family)
    return job.file is not None or any(
        not isinstance(entry.source, FileSource)
        or entry.source.helpers
        or (on_demand and entry.kind == "power policy")
        for entry in job.plugins
    )


def obstacle(job: Job, stored: Collector, old_rows: set[int]) -> str | None:
    """Why today's samples must not join the stored ones, if there is a reason."""
    for reason in _corrected_rules(job, old_rows):
        return reason
    done = (stored.status != NOT_RUN) & (stored.status != FAILED)
    done &= np.isin(np.arange(len(done)), list(old_rows))[:, None]
    se, gap = stored.arrays["se"][done], stored.arrays["gap"][done]
    if np.any((se > 0) & (se < FAINT_SE) & ~np.isnan(gap)):
        return "bounds at so low an SNR are now computed without loss of digits"
    if _may_differ(job):
        for sample in np.flatnonzero(done.any(axis=0))[:SAMPLES_CHECKED].tolist():
            rows = done[:, sample]
            again = job.run(Order(sample, rows[None])).chunk.rows[0, rows]
            for name in ("se", "power_w", "status"):
                if not np.allclose(
                    again[:, COLUMNS.index(name)], stored.arrays[name][rows, sample], 1e-5, 0
                ):
                    return (
                        f"sample {sample} now comes out differently. Either a plugin's settings or "
                        "helpers have changed, or a corrected rule applies: to the reading of the "
                        "channel file, or to the objective that an on-demand grouping serves"
                    )
    return None
