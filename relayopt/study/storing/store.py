"""A study's stored work: read from its result and its checkpoint, and written back."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from relayopt.study.defining.rows import Chunk
from relayopt.study.reporting.precision import is_precise, stops
from relayopt.study.running.job import Job
from relayopt.study.storing.checkpoint import Checkpoint, path_for
from relayopt.study.storing.growth import KEEP, Intake
from relayopt.study.storing.netcdf import load_results, opened, read_shelf, save_results
from relayopt.study.storing.results import Collector, first_samples, sheets_of
from relayopt.support.errors import RelayoptError, warn

if TYPE_CHECKING:
    import xarray as xr

REDONE = "redone"
"""In a checkpoint's identity: the methods whose earlier work no longer counts."""


class Store:
    def __init__(
        self, job: Job, out: Path | None, overwrite: bool, redo: str | Sequence[str]
    ) -> None:
        self.out, self.overwrite, self.collector = out, overwrite, Collector(job)
        self.intake = Intake(job, self.collector, [redo] if isinstance(redo, str) else list(redo))
        self.checkpoint: Checkpoint | None = None
        self.trouble: RelayoptError | None = None
        """With the checkpoint. It matters only if there is work to do."""
        self.held: dict[int, dict[str, Any]] = {}
        self.saved = False
        self.had_everything = False
        """Whether the result held all the work, so that failing to rewrite it loses nothing."""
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
                layouts = {
                    n: self.intake.layout_of(self.checkpoint.path, h) for n, h in self.held.items()
                }
            except RelayoptError as error:
                self.trouble, self.held = error, {}
        # An order to redo stands until it is carried out, and giving it again carries on with it.
        self.ordered = self.intake.redo - self._redone_after(-1)
        self.intake.redo |= self._redone_after(-1)
        if out.exists() and not self.overwrite:
            self._read_result(out, self.intake.redo)
        for number in self.held:
            assert self.checkpoint is not None
            layout, void = layouts[number], self.ordered | self._redone_after(number)
            for chunk in self.checkpoint.chunks(number, len(layout.runs)):
                self.intake.take(
                    self.checkpoint.path,
                    layout.sheet(chunk.start, chunk.rows, chunk.failures),
                    void,
                )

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

    def _enough(self, retry: bool) -> int | None:
        """The number of samples at which the study ends, if they are all here."""
        collector, study = self.collector, self.collector.job.study
        for samples in stops(study):
            if collector.pending(samples, retry).any():
                break
            if samples == study.samples or is_precise(study, collector.dataset(samples)):
                return samples
        return None

    def finished(self, retry: bool) -> xr.Dataset | None:
        """Read what is stored. Returns the results if the file can stay as it is."""
        self.read()
        samples = self._enough(retry) if self.out else None
        if self.out is None or samples is None:
            return None
        self.had_everything = not self.held
        as_stored = samples <= self.stored_samples - bool(self.held)
        if reason := self.intake.obstacle():
            warn(f"{self.out} is returned as it was stored, but a new run would differ: {reason}")
        if as_stored:
            return first_samples(load_results(self.out), samples)
        return self.collector.dataset(samples) if reason else None

    def begin(self) -> None:
        if self.out is None:
            return
        if not self.had_everything and (reason := self.intake.obstacle()):
            raise RelayoptError(
                f"cannot add to {self.out}, which an earlier release began: {reason}. The stored "
                f"work is untouched. {KEEP}"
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
