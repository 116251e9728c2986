"""Runs a study to its end, from wherever an earlier run stopped."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from relayopt.io.text import FilePath, as_path
from relayopt.study import migration
from relayopt.study.checkpoint import Checkpoint, path_for
from relayopt.study.definition import Study, load_study
from relayopt.study.job import Job
from relayopt.study.netcdf import opened, save_results
from relayopt.study.results import Collector, first_samples
from relayopt.study.sampler import FAILED, Chunk
from relayopt.study.statistics import warn_if_correlated
from relayopt.study.workers import pool_for, reports
from relayopt.support.errors import RelayoptError, warn
from relayopt.support.units import checked_count

if TYPE_CHECKING:
    import xarray as xr

_KEEP = "Choose another name, or replace it with --overwrite (overwrite=True)"


def sweep(
    study: Study | FilePath,
    out: FilePath | None = None,
    *,
    jobs: int | None = None,
    scheduler: Any = None,
    overwrite: bool = False,
    progress: bool | None = None,
    retry_failed: bool = False,
) -> xr.Dataset:
    """Run a study and return the result of every run.

    Parameters
    ----------
    study : Study or path
        A study, or a study file.
    out : path, optional
        The NetCDF file for the results. Work is saved beside it as it finishes, and the same call
        goes on from there, or extends the file to more samples.
    jobs : int, optional
        The number of local processes; all cores by default.
    scheduler : str, Client or Cluster, optional
        A Dask cluster to run on.
    overwrite : bool
        Replace `out`, even if it holds another study.
    progress : bool, optional
        Show a bar; by default on a terminal and in a notebook.
    retry_failed : bool
        Do the runs again that `out` holds as failed, and no others.

    Returns
    -------
    xarray.Dataset
        Variables over `method`, each swept field and `sample`.

    Examples
    --------
    >>> study = relayopt.Study(samples=3, methods=["ocga+sem"], sweep={"bs_power_dbm": [20, 40]})
    >>> relayopt.sweep(study, jobs=1).se.shape
    (1, 2, 3)
    """
    job = Job.of(study if isinstance(study, Study) else load_study(study))
    if jobs is not None:
        jobs = checked_count("jobs", jobs, 1, 4096)
        if scheduler is not None:
            raise RelayoptError("give jobs or a scheduler, not both: a cluster sets its own size")
    with closing(job):
        run = _Run(job, jobs, scheduler, progress, retry_failed)
        results = run.finish(lambda _: None) if out is None else run.into(as_path(out), overwrite)
    failed = int((results["status"].values == FAILED).sum())
    if failed:
        message = (
            f"{failed:,} of {results['status'].size:,} runs failed and are left out of the means"
        )
        message += "; --retry-failed (retry_failed=True) does them again." if out else "."
        for first in json.loads(results.attrs["failures"])[:1]:
            message += f" The first: {first['error']}\nTo reproduce it: {first['command']}"
        warn(message, stacklevel=2)
    warn_if_correlated(results)
    return results


class _Run:
    def __init__(
        self, job: Job, jobs: int | None, scheduler: Any, progress: bool | None, retry: bool
    ) -> None:
        self.job, self.jobs, self.scheduler, self.progress = job, jobs, scheduler, progress
        self.identity, self.samples, self.retry = job.identity(), job.study.samples, retry
        self.collector = Collector(job, self.samples)
        self.old_rules = False
        """Whether some of the stored work is of format 1."""

    def into(self, out: Path, overwrite: bool) -> xr.Dataset:
        if out.exists() and not out.is_file():
            raise RelayoptError(f"cannot write {out}: it is not a regular file")
        finished = self.earlier(out) if out.exists() and not overwrite else None
        if finished is not None and not path_for(out.resolve()).exists():
            return finished
        try:
            checkpoint = Checkpoint(out.resolve(), overwrite)
        except RelayoptError:
            if finished is None:
                raise
            return finished
        saved = 0
        try:
            held = checkpoint.identity()
            if finished is not None and (self.old_rules or held != self.identity):
                return finished
            self.resume(checkpoint, held, overwrite)
            results = self.finish(checkpoint.add)
            try:
                save_results(out, results)
            except RelayoptError as error:
                if finished is not None:
                    return finished
                raise RelayoptError(f"{error}. The work is kept; run the same command") from None
            saved = results.sizes["sample"]
            return first_samples(results, self.samples)
        finally:
            checkpoint.close(saved)

    def earlier(self, out: Path) -> xr.Dataset | None:
        """Take over what the file has. Returns the results if there is nothing left to do."""
        try:
            with opened(out) as results:
                self.require_same(out, json.loads(results.attrs["identity"]))
                stored = results.sizes["sample"]
                if stored != json.loads(results.attrs["study"])["samples"]:
                    raise RelayoptError(f"{out} holds a selection of the study's samples")
                if stored > self.samples:
                    self.collector = Collector(self.job, stored)
                self.collector.adopt(results)
                if self.collector.pending(self.retry).any():
                    return None
                finished = first_samples(results, self.samples).load()
        except RelayoptError as error:
            raise RelayoptError(
                str(error) if _KEEP in str(error) else f"{error}. {_KEEP}"
            ) from None
        if self.old_rules and (reason := migration.obstacle(self.job, self.collector)):
            warn(f"{out} is returned as it was stored, but a new run would differ: {reason}")
        return finished

    def resume(self, checkpoint: Checkpoint, held: dict[str, Any] | None, overwrite: bool) -> None:
        keep = held is not None and (held == self.identity or not overwrite)
        if held is not None and keep:
            self.require_same(checkpoint.path, held)
            for chunk in checkpoint.chunks(self.job.sampler.shape):
                self.collector.add(chunk)
        if self.old_rules and (reason := migration.obstacle(self.job, self.collector)):
            raise RelayoptError(
                f"cannot add to {checkpoint.path.with_suffix('')}, which an earlier release began: "
                f"{reason}. The stored work is untouched. {_KEEP}"
            )
        if held != self.identity:
            checkpoint.restart(self.identity, keep)

    def differences(self, held: dict[str, Any]) -> list[str]:
        if "rules" not in held and migration.same_plugins(self.job, held["plugins"]):
            held = held | {"plugins": self.identity["plugins"]}
        held = {"rules": self.identity["rules"]} | held
        return [key for key, value in self.identity.items() if held.get(key) != value]

    def require_same(self, path: Path, held: dict[str, Any]) -> None:
        if changed := self.differences(held):
            raise RelayoptError(
                f"{path} holds a different study: they differ in {', '.join(changed)}. {_KEEP}"
            )
        self.old_rules |= "rules" not in held

    def finish(self, save: Callable[[Chunk], None]) -> xr.Dataset:
        pending = self.collector.pending(self.retry)
        warned: set[str] = set()
        left, (rows, width) = int(pending.any(axis=1).sum()), self.job.sampler.shape
        if left:
            with (
                pool_for(self.job, self.jobs, self.scheduler, left) as pool,
                _progress(self.progress, self.samples, left) as advance,
                closing(reports(pool, pending, 8 * rows * width)) as finished,
            ):
                for chunk, warnings, _ in finished:
                    save(chunk)
                    self.collector.add(chunk)
                    advance(len(chunk.rows))
                    for message in sorted(set(warnings) - warned):
                        warned.add(message)
                        warn(message)
        return self.collector.dataset(self.identity)


@contextmanager
def _progress(show: bool | None, total: int, left: int) -> Iterator[Callable[[int], None]]:
    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not show:
        yield lambda _: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        "samples,",
        progress.TimeRemainingColumn(),
        "left",
    )
    with progress.Progress(*columns, console=Console(stderr=True), refresh_per_second=2) as bar:
        task = bar.add_task("", total=total, completed=total - left)
        yield lambda count: bar.advance(task, count)
