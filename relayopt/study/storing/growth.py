"""Takes stored work into a study: what it lists is used, and the rest is shelved."""

from __future__ import annotations

import itertools
import shlex
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayopt.registry.lookup import Entry
from relayopt.study.defining.definition import DEMAND_METRICS
from relayopt.study.defining.rows import FAILED, NOT_RUN, STATUS
from relayopt.study.running.agreement import FEWEST_RUNS, Compute, Difference, Runs, differences
from relayopt.study.running.job import RULES, Job
from relayopt.study.storing.corrections import runs_to_compare
from relayopt.study.storing.migration import may_be_same
from relayopt.study.storing.results import Collector
from relayopt.study.storing.sheets import UNCOMPARED, Layout, Run, Sheet, Shelf, method_key
from relayopt.support.errors import RelayoptError, unknown
from relayopt.support.spec import parse_spec

KEEP = "Choose another name, or replace it with --overwrite (overwrite=True)"
ACCEPT = "To keep the stored runs all the same, pass --accept-changes (accept_changes=True)"
_FIXED = ("seed", "slots", "channels")


def redo_advice(job: Job, rows: Iterable[int]) -> str:
    labels = list(dict.fromkeys(job.cases[row].method.label for row in sorted(rows)))
    flags = " ".join(f"--redo {shlex.quote(label)}" for label in labels)
    which = "those methods" if labels[1:] else "that method"
    return f"To do just {which} again, pass {flags} (redo={labels!r})"


class Intake:
    """Sorts sheets of stored work into the collector and the shelf."""

    def __init__(
        self, job: Job, collector: Collector, redo: Sequence[str], accept_changes: bool
    ) -> None:
        self.job, self.collector, self.shelf = job, collector, Shelf()
        self.identity, self.runs = collector.identity, collector.layout.runs
        self.accept_changes = accept_changes
        self.rows: dict[tuple[str, str], list[int]] = defaultdict(list)
        for row, run in enumerate(self.runs):
            self.rows[run.method, run.point].append(row)
        by_label = {method.label: method_key(method) for method in job.study.methods}
        for label in set(redo) - by_label.keys():
            raise unknown("method to redo", label, by_label)
        self.redo = {by_label[label] for label in redo}
        self.plugins = {f"{entry.kind} {entry.name}": entry for entry in job.plugins}
        self.rules: dict[int, int] = {}
        """For each row that holds work of an earlier release, the earliest rules."""
        self.shelved: dict[str, None] = {}
        """What was in use, and is no longer listed."""
        self.lacking: set[str] = set()
        """Metrics for which stored runs must be done again."""
        self.doubted: set[str] = set()
        """Plugins whose versions leave open whether they have changed."""
        self.accepted: set[str] = set()
        """Plugins whose stored runs are kept although their source has changed."""

    def layout_of(self, path: Path, held: Mapping[str, Any]) -> Layout:
        """Another study is refused. One that shares a point, or the fixed fields, is this one."""
        changed = [key for key in _FIXED if held.get(key) != self.identity[key]]
        changed += ["rules"] * (held.get("rules", 1) > RULES)
        layout = None if changed else Layout(held)
        if layout and not {r.point for r in layout.runs} & {r.point for r in self.runs}:
            changed = ["scenario"] * (held["scenario"] != self.identity["scenario"])
            changed += ["sweep"] * (dict(held["sweep"]).keys() != self.job.study.sweep.keys())
        if layout is None or changed:
            raise RelayoptError(
                f"{path} holds a different study: they differ in {', '.join(changed)}. {KEEP}"
            )
        return layout

    def take(self, path: Path, sheet: Sheet, void: Container[str], in_use: bool = False) -> None:
        """The runs of the `void` methods have been ordered again since this sheet was made."""
        sources, targets = [], []
        worked = np.any(sheet.rows[..., STATUS] != NOT_RUN, axis=0)
        stored, wanted = dict(sheet.runs[0].metrics), dict(self.runs[0].metrics)
        lacking = {
            spec
            for spec, now in wanted.items()
            if not self._is_same(f"metric {parse_spec(spec)[0]}", stored.get(spec), now)
        }
        spare = stored.keys() - wanted.keys()
        for place, run in enumerate(sheet.runs):
            rows = self.rows.get((run.method, run.point), [])
            if not worked[place] or run.method in void:
                continue
            if rows and not self._is_current(path, run, rows[0]):
                continue
            demands = bool(rows) and self.job.cases[rows[0]].scenario.min_rates is not None
            needless = set() if demands else set(DEMAND_METRICS)
            beyond = max(self.collector.samples - sheet.start, 0)
            skipped = beyond if rows and not spare - needless else 0
            if self.shelf.keep(sheet, place, skipped) and in_use:
                what = "metrics" if spare - needless else "samples"
                self.shelved[what if rows else "methods or points"] = None
            if rows and lacking - needless:
                self.lacking |= lacking - needless
            elif rows:
                sources += [place] * len(rows)
                targets += rows
                for row in rows if run.rules < RULES else ():
                    self.rules[row] = min(run.rules, self.rules.get(row, RULES))
        if targets:
            self.collector.add(sheet, sources, targets)

    def _is_same(self, name: str, stored: str | None, now: str | None) -> bool:
        """Of two versions of a plugin. None is for one that is not there, or is built in."""
        if stored == now:
            return True
        if not stored or not now:
            return False
        stored = stored.removesuffix(UNCOMPARED)
        if stored == now or may_be_same(stored, self.plugins[name], now):
            self.doubted.add(name)
            return True
        if self.accept_changes:
            self.accepted.add(name)
        return self.accept_changes

    def _is_current(self, path: Path, run: Run, row: int) -> bool:
        stored, now = dict(run.plugins), dict(self.runs[row].plugins)
        names = sorted({*now, *stored})
        changed = [
            name for name in names if not self._is_same(name, stored.get(name), now.get(name))
        ]
        if changed and run.method not in self.redo:
            users = [r for r, other in enumerate(self.runs) if changed[0] in dict(other.plugins)]
            raise RelayoptError(
                f"{path} holds a different study: they differ in plugins, as the {changed[0]} has "
                f"changed. {redo_advice(self.job, [row, *users])}. {ACCEPT}. {KEEP}"
            )
        return not changed

    def without_runs(self) -> set[str]:
        """The study's plugins of which no finished run has been taken in so far."""
        rows = np.flatnonzero(self._finished().any(axis=1)).tolist()
        used = self.job.plugins_in(rows) if rows else ()
        return self.plugins.keys() - {f"{entry.kind} {entry.name}" for entry in used}

    def _finished(self) -> NDArray[np.bool_]:
        return (self.collector.status != NOT_RUN) & (self.collector.status != FAILED)

    def recheck(self, plugins: Iterable[Entry], compute: Compute) -> list[Difference]:
        """Compute again some stored runs of these plugins: one at each point, and at least five.

        So are the runs of an earlier release of which only the channels say whether a corrected
        rule touches them.
        """
        job, collector = self.job, self.collector
        counts = {row: runs_to_compare(job, row, rules) for row, rules in self.rules.items()}
        rows = {*job.rows_with(plugins), *filter(counts.get, counts)}
        done = self._finished()
        by_method = defaultdict(list)
        for row in sorted(rows):
            if done[row].any():
                by_method[job.cases[row].method].append(row)
        by_sample = defaultdict(list)
        for own in by_method.values():
            count = max(FEWEST_RUNS, *(counts.get(row, 0) for row in own))
            for sample, row in _spread(own, done, count):
                by_sample[sample].append(row)
        expected: Runs = {}
        for sample, picked in by_sample.items():
            numbers = collector.rows(sample, sample + 1)[0]
            expected |= {(sample, row): numbers[row] for row in picked}
        return differences(job, expected, compute, self.rules)


def _spread(rows: Sequence[int], done: NDArray[np.bool_], count: int) -> set[tuple[int, int]]:
    """`count` finished runs, or one of each row, as (sample, row), from first to last sample."""
    picked: dict[int, list[int]] = {row: [] for row in rows}
    wanted = min(max(count, len(rows)), int(done[rows].sum()))
    places = itertools.cycle(np.linspace(0, 1, count).tolist())
    for row in itertools.cycle(rows):
        if not wanted:
            break
        left = np.setdiff1d(np.flatnonzero(done[row]), picked[row])
        if len(left):
            picked[row].append(int(left[round(next(places) * (len(left) - 1))]))
            wanted -= 1
    return {(sample, row) for row, samples in picked.items() for sample in samples}
