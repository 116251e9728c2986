"""Runs a study to its end, from wherever an earlier run stopped."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from typing import TYPE_CHECKING, Any

from relayopt.io.text import FilePath, as_path
from relayopt.study.defining.definition import Study, load_study
from relayopt.study.defining.given import HELD_CHANNELS
from relayopt.study.defining.rows import FAILED
from relayopt.study.reporting.precision import is_precise, stops, warn_if_imprecise
from relayopt.study.reporting.statistics import warn_if_correlated
from relayopt.study.running.job import Job
from relayopt.study.running.workers import Workers
from relayopt.study.storing.store import Store
from relayopt.support.errors import RelayoptError, warn
from relayopt.support.units import checked_count

if TYPE_CHECKING:
    import xarray as xr


def sweep(
    study: Study | FilePath,
    out: FilePath | None = None,
    *,
    jobs: int | None = None,
    scheduler: Any = None,
    overwrite: bool = False,
    progress: bool | None = None,
    retry_failed: bool = False,
    redo: str | Sequence[str] = (),
    accept_changes: bool = False,
) -> xr.Dataset:
    """Run a study and return the result of every run.

    Parameters
    ----------
    study : Study or path
        A study, or a study file.
    out : path, optional
        The NetCDF file for the results. Work is saved beside it as it finishes, and the same call
        goes on from there, and a study with more methods, points or samples computes only those.
    jobs : int, optional
        The number of local processes; all cores by default.
    scheduler : str, Client or Cluster, optional
        A Dask cluster to run on.
    overwrite : bool
        Replace `out`, even if it holds another study.
    progress : bool, optional
        Show a bar; by default on a terminal and in a notebook.
    retry_failed : bool
        Do the runs again that `out` holds as failed, or on which a metric failed, and no others.
    redo : str or sequence of str
        The labels of methods whose stored runs are to be done again, as after a change to a plugin.
    accept_changes : bool
        Keep the stored runs of a plugin although its source has changed, or although they come
        out differently when a few are computed again. Without it, that is refused.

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
    with closing(job), ExitStack() as running:
        workers = Workers(job, jobs, scheduler, running)
        store = Store(
            job,
            None if out is None else as_path(out),
            workers.chunks,
            overwrite=overwrite,
            redo=redo,
            retry_failed=retry_failed,
            accept_changes=accept_changes,
        )
        with closing(store):
            with running:
                store.read()
                workers.samples = max(_samples_left(store), 1)
                results = store.finished()
                if results is None:
                    store.begin()
                    samples = _compute(store, workers, progress)
            if results is None:
                results = store.save(samples)
    if job.file is not None and job.file.held:
        results.encoding[HELD_CHANNELS] = job.file.held
    warn_if_imprecise(job.study, results)
    _warn_of_failures(results, stored=bool(out))
    warn_if_correlated(results)
    return results


def _warn_of_failures(results: xr.Dataset, stored: bool) -> None:
    records, runs = json.loads(results.attrs["failures"]), results["status"].size
    of_runs = [record for record in records if "metric" not in record]
    of_metrics = [record for record in records if "metric" in record]
    problems = []
    if failed := int((results["status"].values == FAILED).sum()):
        problems.append(
            (f"{failed:,} of {runs:,} runs failed and are left out of the means", of_runs)
        )
    if of_metrics:
        failed = int((results["failed_metrics"] > 0).sum())
        message = f"a metric failed on {failed:,} of {runs:,} runs, which keep their other values"
        problems.append((message, of_metrics))
    for message, own in problems:
        message += "; --retry-failed (retry_failed=True) does them again." if stored else "."
        for first in own[:1]:
            message += f" The first: {first['error']}\nTo reproduce it: {first['command']}"
        warn(message, stacklevel=3)


def _samples_left(store: Store) -> int:
    collector = store.collector
    return int(collector.pending(collector.samples, store.retry_failed).any(axis=1).sum())


def _compute(store: Store, workers: Workers, show: bool | None) -> int:
    """Do the runs that are missing. Returns the number of samples at which the study ends."""
    collector, study, done = store.collector, store.job.study, 0
    workers.samples = left = _samples_left(store)
    with _progress(show if left else False, collector.samples, left) as advance:
        for samples in stops(study):
            pending = collector.pending(samples, store.retry_failed)
            pending[:done], done = False, samples
            if pending.any():
                with closing(workers.chunks(pending)) as chunks:
                    for chunk in chunks:
                        store.add(chunk)
                        advance(len(chunk.rows))
            if samples < collector.samples and is_precise(study, collector.dataset(samples)):
                break
    return done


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
