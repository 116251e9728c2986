"""What a study will cost, from a few of its samples."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayopt.io.text import FilePath, as_path
from relayopt.study.defining.definition import Study, load_study
from relayopt.study.running.job import Job, Order
from relayopt.study.storing.store import Store
from relayopt.support.records import with_field_help
from relayopt.support.units import checked_count

TRIED_SAMPLES = 5
TRIED_SECONDS = 0.05
"""A trial that is shorter than this is mostly the fixed cost of a batch."""
FILE_OVERHEAD_BYTES = 30_000


@with_field_help
class Cost(NamedTuple):
    """What `dry_run` returns."""

    runs: int
    """The runs still to do, one for each method, point and sample."""
    seconds: float
    """The time that they will take, without start-up, in s."""
    file_bytes: int
    """The size of the result, in bytes."""


def dry_run(
    study: Study | FilePath,
    out: FilePath | None = None,
    *,
    jobs: int | None = None,
    redo: str | Sequence[str] = (),
    accept_changes: bool = False,
) -> Cost:
    """Estimate a sweep's time and file size by running a few samples. Nothing is written.

    Parameters
    ----------
    study, out, jobs, redo, accept_changes
        As for `sweep`. Work that `out` already holds is not counted. With a `precision`, this is
        the cost of the cap.

    Returns
    -------
    Cost

    Examples
    --------
    >>> relayopt.dry_run(relayopt.Study(samples=1000, sweep={"relays": [0, 2]})).runs
    2000
    """
    from loky import cpu_count

    workers = cpu_count() if jobs is None else checked_count("jobs", jobs, 1, 4096)
    job = Job.of(study if isinstance(study, Study) else load_study(study))
    path = None if out is None else as_path(out)
    # Only reading: nothing is computed again to compare it.
    store = Store(job, path, lambda _: (), redo=redo, accept_changes=accept_changes)
    with closing(job), closing(store):
        store.read()
        pending = store.collector.pending(job.study.samples)
        left = np.flatnonzero(pending.any(axis=1))
        runs, seconds = int(pending.sum()), 0.0
        if runs:
            seconds = runs * _seconds_per_run(job, pending, left) / min(workers, len(left))
    stored = sum(array.nbytes for array in store.collector.variables().values()) + 8 * pending.size
    return Cost(runs, seconds, stored + 8 * len(pending) + FILE_OVERHEAD_BYTES)


def _seconds_per_run(job: Job, pending: NDArray[np.bool_], left: NDArray[np.intp]) -> float:
    """From samples across those that are `left`. Quick ones are timed in batches, as they run."""
    starts = left[np.unique(np.linspace(0, len(left) - 1, TRIED_SAMPLES, dtype=int))].tolist()
    job.run(Order(starts[0], pending[starts[0] :][:1]))  # the first run also loads libraries
    size = 1
    while True:
        orders = [Order(start, pending[start : start + size]) for start in starts]
        seconds = sum(job.run(order).seconds for order in orders)
        size *= 8
        if not job.sampler.has_batches or seconds > TRIED_SECONDS or size > job.sampler.chunk_size:
            return seconds / sum(int(order.wanted.sum()) for order in orders)
