"""What a study will cost, from a few of its samples."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from typing import NamedTuple

import numpy as np

from relayopt.io.text import FilePath, as_path
from relayopt.study.defining.definition import Study, load_study
from relayopt.study.running.job import Job, Order
from relayopt.study.storing.store import Store
from relayopt.support.units import checked_count

TRIED_SAMPLES = 5
FILE_OVERHEAD_BYTES = 30_000


class Cost(NamedTuple):
    """What `dry_run` returns."""

    runs: int
    """Those still to do, one for each method, point and sample."""
    seconds: float
    """The time that they will take, without start-up."""
    file_bytes: int
    """The size of the result."""


def dry_run(
    study: Study | FilePath,
    out: FilePath | None = None,
    *,
    jobs: int | None = None,
    redo: str | Sequence[str] = (),
) -> Cost:
    """Estimate a sweep's time and file size by running five samples. Nothing is written.

    Parameters
    ----------
    study, out, jobs, redo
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
    with (
        closing(job),
        closing(Store(job, None if out is None else as_path(out), False, redo)) as store,
    ):
        store.read()
        pending = store.collector.pending(job.study.samples)
        left = np.flatnonzero(pending.any(axis=1))
        tried = left[
            np.unique(np.linspace(0, len(left) - 1, TRIED_SAMPLES * bool(len(left)), dtype=int))
        ]
        # The first run also loads libraries, so it is done twice.
        times = [
            job.run(Order(i, pending[i : i + 1])).seconds
            for i in [*tried[:1].tolist(), *tried.tolist()]
        ]
    runs = int(pending.sum())
    seconds = (
        sum(times[1:]) * runs / int(pending[tried].sum()) / min(workers, len(left)) if runs else 0.0
    )
    stored = sum(array.nbytes for array in store.collector.arrays.values()) + 8 * pending.size
    return Cost(runs, seconds, stored + 8 * len(pending) + FILE_OVERHEAD_BYTES)
