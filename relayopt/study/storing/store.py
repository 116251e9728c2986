"""A study's stored work: read from its result and its checkpoint, and written back."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from relayopt.study.defining.rows import Chunk, widened
from relayopt.study.reporting.precision import is_precise, stops
from relayopt.study.running.agreement import Compute, Difference
from relayopt.study.running.job import Job
from relayopt.study.storing.checkpoint import Checkpoint, path_for
from relayopt.study.storing.corrections import corrections
from relayopt.study.storing.growth import ACCEPT, KEEP, Intake, redo_advice
from relayopt.study.storing.netcdf import load_results, opened, read_shelf, save_results
from relayopt.study.storing.results import Collector, first_samples, sheets_of
from relayopt.study.storing.sheets import Layout
from relayopt.support.errors import RelayoptError, warn

if TYPE_CHECKING:
    import xarray as xr

REDONE = "redone"
"""In a checkpoint's identity: the methods whose earlier work no longer counts."""


class Store:
    """`compute` does runs again, to compare them with the stored ones."""

    def __init__(
        self,
        job: Job,
        out: Path | None,
        compute: Compute,
        *,
        overwrite: bool = False,
        redo: str | Sequence[str] = (),
        retry_failed: bool = False,
        accept_changes: bool = False,
    ) -> None:
        self.job, self.out, self.compute = job, out, compute
        self.overwrite, self.retry_failed = overwrite, retry_failed
        self.redo = [redo] if isinstance(redo, str) else list(redo)
        self.collector = Collector(job)
        self.intake = Intake(job, self.collector, self.redo, accept_changes)
        self.checkpoint: Checkpoint | None = None
        self.trouble: RelayoptError | None = None
        """With the checkpoint. It matters only if there is work to do."""
        self.held: dict[int, dict[str, Any]] = {}
        self.saved = False
        self.had_everything = False
        """Whether the result held all the work, so that failing to rewrite it loses nothing."""
        self.uncompared: set[str] = set()
        """Plugins of which the result holds no run that is in use, so none can show a change."""
        self.stored_samples = 0
        """Of a result that is laid out just as this study is."""

    def read(self) -> None:
        out = self.out
        if out is None:
            return
        if out.exists() and not out.is_file():
            raise RelayoptError(f"cannot write {out}: it is not a regular file")
        if path_for(out.resolve()).exists():
            try:
                self.checkpoint = Checkpoint(out.resolve(), self.overwrite)
                self.held = self.checkpoint.studies()
                if self.overwrite:
                    self.held = {n: h for n, h in self.held.items() if self._is_this(h)}
                for held in self.held.values():
                    self.intake.layout_of(self.checkpoint.path, held)
            except RelayoptError as error:
                self.trouble, self.held = error, {}
        # An order to redo stands until it is carried out, and giving it again carries on with it.
        self.ordered = self.intake.redo - self._redone_after(-1)
        self._take_all(out)

    def _take_all(self, out: Path) -> None:
        self.intake.redo |= self._redone_after(-1)
        if out.exists() and not self.overwrite:
            self._read_result(out, self.intake.redo)
            self.uncompared = self.intake.without_runs()
        for number, held in self.held.items():
            assert self.checkpoint is not None
            layout, void = Layout(held), self.ordered | self._redone_after(number)
            for chunk in self.checkpoint.chunks(number, len(layout.runs)):
                rows = chunk.rows if layout.rules >= 3 else widened(chunk.rows)
                sheet = layout.sheet(chunk.start, rows, chunk.failures)
                self.intake.take(self.checkpoint.path, sheet, void)

    @cached_property
    def differences(self) -> list[Difference]:
        """Among the stored runs of the plugins that are about to compute more, or in doubt."""
        collector, intake = self.collector, self.intake
        busy = np.flatnonzero(collector.pending(collector.samples, self.retry_failed).any(axis=0))
        runs = enumerate(collector.layout.runs)
        rows = [r for r, run in runs if run.method in intake.redo or self.overwrite] + busy.tolist()
        doubted = [intake.plugins[name] for name in sorted(intake.doubted)]
        return intake.recheck([*self.job.plugins_in(rows), *doubted], self.compute)

    def _drop_stale_restart(self) -> None:
        """An interrupted order to start again goes on, unless a plugin has changed since."""
        if self.out is None or not self.held or not (self.overwrite or self.redo):
            return
        changed = {self.collector.layout.runs[found.row].method for found in self.differences}
        if self.overwrite and changed:
            self.held = {}
        elif changed & self.intake.redo:
            self.ordered |= changed & self.intake.redo
        else:
            return
        self.collector.clear()
        self.intake = Intake(self.job, self.collector, self.redo, self.intake.accept_changes)
        del self.differences
        self._take_all(self.out)

    def _obstacle(self, extending: bool) -> tuple[str, str] | None:
        """Why today's runs must not join the stored ones, and the ways out, if there is a reason.

        Stored runs are computed again before they are extended, and where versions leave a doubt.
        """
        job, intake = self.job, self.intake
        found = list(corrections(job, self.collector, intake.rules, self.retry_failed))
        if found:
            reason = f"an earlier release began it, and {found[0].reason}"
            return reason, f"{redo_advice(job, [each.row for each in found])}. {KEEP}"
        at_stake = extending or intake.doubted or intake.rules
        if intake.accept_changes or not at_stake or not self.differences:
            return None
        first = self.differences[0]
        names = [f"the {entry.kind} {entry.name}" for entry in job.plugins_in([first.row])]
        cause = f"They differ in plugins: {' or '.join(names)} has changed, or what it reads has"
        if not first.repeatable:
            cause = "It differs from call to call: a plugin must draw from its argument's rng"
        elif not names:
            cause = (
                "A corrected rule applies: to the reading of files, to bd's null spaces, or to the "
                "search of exact under demands"
            )
        elif first.row in intake.rules:
            cause += ", or else a corrected rule applies"
        if job.sampler.tasks[first.row].batched and any("the method " in name for name in names):
            cause += ". Or else its result for a sample depends on the rest of the batch"
        label = job.cases[first.row].method.label
        reason = f"sample {first.sample} of {label!r} now comes out differently, as {first.what}"
        rows = [each.row for each in self.differences]
        return f"{reason}. {cause}", f"{redo_advice(job, rows)}. {ACCEPT}. {KEEP}"

    def _is_this(self, held: Mapping[str, Any]) -> bool:
        keys = self.collector.identity.keys() - {"metrics"}
        return all(held.get(k) == self.collector.identity[k] for k in keys) and (
            held.get("metrics", []) == self.collector.identity["metrics"]
        )

    def _redone_after(self, study: int) -> set[str]:
        return {key for n, held in self.held.items() if n > study for key in held.get(REDONE, ())}

    def _read_result(self, out: Path, void: set[str]) -> None:
        try:
            with opened(out) as results:
                held, stored = json.loads(results.attrs["identity"]), results.sizes["sample"]
                layout = self.intake.layout_of(out, held)
                size = len(layout.runs) * json.loads(results.attrs["study"])["samples"]
                listed = [method["label"] for method in held["methods"]]
                if results["se"].size != size or results["method"].values.tolist() != listed:
                    raise RelayoptError(f"{out} holds a selection of the study's samples or runs")
                for sheet in read_shelf(out):
                    self.intake.take(out, sheet, void)
                for sheet in sheets_of(results, layout):
                    self.intake.take(out, sheet, void, in_use=True)
        except RelayoptError as error:
            raise RelayoptError(str(error) if KEEP in str(error) else f"{error}. {KEEP}") from None
        if not void and self._is_this(
            held | {k: self.collector.identity[k] for k in ("rules", "plugins")}
        ):
            self.stored_samples = stored

    def _enough(self) -> int | None:
        """The number of samples at which the study ends, if they are all here."""
        collector, study = self.collector, self.collector.job.study
        for samples in stops(study):
            if collector.pending(samples, self.retry_failed).any():
                break
            if samples == study.samples or is_precise(study, collector.dataset(samples)):
                return samples
        return None

    def finished(self) -> xr.Dataset | None:
        """After `read`: the results, if the file can stay as it is."""
        self._drop_stale_restart()
        samples = self._enough() if self.out else None
        if self.out is None or samples is None:
            return None
        self.had_everything = not self.held
        as_stored = samples <= self.stored_samples - bool(self.held)
        if obstacle := self._obstacle(extending=False):
            reason, ways_out = obstacle
            if not self.intake.rules and self.differences[0].repeatable:
                raise RelayoptError(f"{self.out} holds a different study: {reason}. {ways_out}")
            warn(f"{self.out} is returned as stored, but a new run would differ: {reason}")
        if as_stored and not self.intake.accepted:
            return first_samples(load_results(self.out), samples)
        return self.collector.dataset(samples) if obstacle else None

    def begin(self) -> None:
        if self.out is None:
            return
        if not self.had_everything and (obstacle := self._obstacle(extending=True)):
            reason, ways_out = obstacle
            raise RelayoptError(
                f"cannot add to {self.out}: {reason}. The stored work is untouched. {ways_out}"
            )
        try:
            if self.trouble is not None:
                raise self.trouble
            self.checkpoint = self.checkpoint or Checkpoint(self.out.resolve(), self.overwrite)
            self.checkpoint.begin(
                self.collector.identity | {REDONE: sorted(self.ordered)}, self.held
            )
        except RelayoptError:
            if not self.had_everything:
                raise
            self.out = None
            return
        if self.intake.shelved:
            warn(
                f"the study no longer lists some {' and '.join(self.intake.shelved)} that "
                f"{self.out} holds. They stay in the file out of sight until it lists them again"
            )
        if self.intake.accepted:
            changed = " and the ".join(sorted(self.intake.accepted))
            warn(f"{self.out} keeps runs from before the {changed} changed, as was asked")
        if self.intake.lacking:
            warn("stored runs are done again, to get " + ", ".join(sorted(self.intake.lacking)))

    def add(self, chunk: Chunk) -> None:
        if self.checkpoint is not None:
            self.checkpoint.add(chunk)
        self.collector.add_chunk(chunk)

    def save(self, samples: int) -> xr.Dataset:
        results, shelf = self.collector.dataset(samples), self.intake.shelf
        if self.out is None:
            return results
        shelf.mark_uncompared(self.uncompared)
        beyond = self.collector.sheet_from(samples)
        for place in range(len(beyond.runs)):
            shelf.keep(beyond, place)
        try:
            save_results(self.out, results, list(shelf.sheets()))
        except RelayoptError as error:
            if self.had_everything:
                return results
            raise RelayoptError(f"{error}. The work is kept; run the same command") from None
        self.saved = True
        return results

    def close(self) -> None:
        if self.checkpoint is not None:
            self.checkpoint.close(self.saved)
