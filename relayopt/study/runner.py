"""Runs a study to its end, from wherever an earlier run stopped."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from typing import TYPE_CHECKING, Any

from relayopt.io.text import FilePath, as_path
from relayopt.study.defining.definition import Study, load_study
from relayopt.study.defining.rows import FAILED
from relayopt.study.reporting.precision import is_precise, stops, warn_if_imprecise
from relayopt.study.reporting.statistics import warn_if_correlated
from relayopt.study.running.job import Job
from relayopt.study.running.workers import pool_for, reports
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
        Do the runs again that `out` holds as failed, and no others.
    redo : str or sequence of str
        The labels of methods whose stored runs are to be done again, as after a change to a plugin.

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
        store = Store(job, None if out is None else as_path(out), overwrite, redo)
        with closing(store):
            results = store.finished(retry_failed)
            if results is None:
                store.begin()
                results = store.save(_compute(store, jobs, scheduler, progress, retry_failed))
    warn_if_imprecise(job.study, results)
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


def _compute(store: Store, jobs: int | None, scheduler: Any, show: bool | None, retry: bool) -> int:
    """Do the runs that are missing. Returns the number of samples at which the study ends."""
    collector, warned, done = store.collector, set[str](), 0
    job, (rows, width) = collector.job, collector.job.sampler.shape
    left = int(collector.pending(collector.samples, retry).any(axis=1).sum())
    with ExitStack() as stack:
        pool = None
        for samples in stops(job.study):
            pending = collector.pending(samples, retry)
            pending[:done], done = False, samples
            if pending.any():
                if pool is None:
                    pool = stack.enter_context(pool_for(job, jobs, scheduler, left))
                    advance = stack.enter_context(_progress(show, collector.samples, left))
                with closing(reports(pool, pending, 8 * rows * width)) as finished:
                    for chunk, warnings, _ in finished:
                        store.add(chunk)
                        advance(len(chunk.rows))
                        for message in sorted(set(warnings) - warned):
                            warned.add(message)
                            warn(message)
            if samples < collector.samples and is_precise(job.study, collector.dataset(samples)):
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
