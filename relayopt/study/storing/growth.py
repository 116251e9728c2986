"""Takes stored work into a study: what it lists is used, and the rest is shelved."""

from __future__ import annotations

import shlex
from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from relayopt.study.defining.rows import NOT_RUN, STATUS
from relayopt.study.running.job import Job
from relayopt.study.storing import migration
from relayopt.study.storing.results import Collector
from relayopt.study.storing.sheets import Layout, Run, Sheet, Shelf, method_key
from relayopt.support.errors import RelayoptError, unknown

KEEP = "Choose another name, or replace it with --overwrite (overwrite=True)"
_FIXED = ("seed", "slots", "channels", "rules")


class Intake:
    def __init__(self, job: Job, collector: Collector, redo: Sequence[str]) -> None:
        self.job, self.collector, self.shelf = job, collector, Shelf()
        self.identity, self.runs = collector.identity, collector.layout.runs
        self.rows: dict[tuple[str, str], list[int]] = defaultdict(list)
        for row, run in enumerate(self.runs):
            self.rows[run.method, run.point].append(row)
        by_label = {method.label: method_key(method) for method in job.study.methods}
        for label in set(redo) - by_label.keys():
            raise unknown("method to redo", label, by_label)
        self.redo = {by_label[label] for label in redo}
        self.old_rows: set[int] = set()
        """The runs that hold work of format 1."""
        self.shelved: dict[str, None] = {}
        """What was in use, and is no longer listed."""
        self.lacking: set[str] = set()
        """Metrics for which stored runs must be done again."""

    def layout_of(self, path: Path, held: Mapping[str, Any]) -> Layout:
        """Another study is refused. One that shares a point, or the fixed fields, is this one."""
        filled = {"rules": self.identity["rules"], **held}
        changed = [key for key in _FIXED if filled.get(key) != self.identity[key]]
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
        sources, targets, wanted = [], [], self.runs[0].metrics
        worked = np.any(sheet.rows[..., STATUS] != NOT_RUN, axis=0)
        lacking = set(wanted) - set(sheet.runs[0].metrics)
        spare = {name for name, _ in sheet.runs[0].metrics} - {name for name, _ in wanted}
        for place, run in enumerate(sheet.runs):
            rows = self.rows.get((run.method, run.point), [])
            if not worked[place] or run.method in void:
                continue
            if rows and not self._is_current(path, run, rows[0]):
                continue
            beyond = max(self.collector.samples - sheet.start, 0)
            if self.shelf.keep(sheet, place, beyond if rows and not spare else 0) and in_use:
                what = "metrics" if spare else "samples"
                self.shelved[what if rows else "methods or points"] = None
            if rows and lacking:
                self.lacking |= {name for name, _ in lacking}
            elif rows:
                sources += [place] * len(rows)
                targets += rows
                self.old_rows.update(rows if run.old else ())
        if targets:
            self.collector.add(sheet, sources, targets)

    def _is_current(self, path: Path, run: Run, row: int) -> bool:
        now = dict(self.runs[row].plugins)
        stored = migration.upgraded(self.job, dict(run.plugins)) if run.old else dict(run.plugins)
        changed = sorted(name for name in {*now, *stored} if now.get(name) != stored.get(name))
        if changed and run.method not in self.redo:
            label = self.collector.layout.names[row][0]
            raise RelayoptError(
                f"{path} holds a different study: they differ in plugins, as the {changed[0]} has "
                f"changed. To do just that method again, pass --redo {shlex.quote(label)} "
                f"(redo=[{label!r}]). {KEEP}"
            )
        return not changed

    def obstacle(self) -> str | None:
        """Why today's work must not join that of format 1, if there is a reason."""
        return (
            migration.obstacle(self.job, self.collector, self.old_rows) if self.old_rows else None
        )
