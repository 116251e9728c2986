"""Where chunks of samples run: in this process, in local workers, or on a Dask cluster."""

from __future__ import annotations

import os
import pickle
import signal
import threading
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from multiprocessing import Pipe
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayopt.registry.sources import ObjectSource
from relayopt.study.defining.rows import NOT_RUN, STATUS, Chunk
from relayopt.study.running import shipping
from relayopt.study.running.agreement import FEWEST_RUNS, NOW_FAILS, differences
from relayopt.study.running.job import Job, Order, Report
from relayopt.study.running.remote import remote_functions
from relayopt.study.running.sampler import Sampler
from relayopt.support.errors import RelayoptError, warn

CHUNK_SECONDS = 0.5
CONNECT_SECONDS = 10
IDLE_SECONDS = 5
SLOW_SECONDS = 600
MOST_LOSSES = 10
"""Times in a row that Dask may give up on a sample while no other work finishes."""
_ONE_THREAD = {
    f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR")
} | {"VECLIB_MAXIMUM_THREADS": "1"}


class Pool(NamedTuple):
    """Takes orders, wherever they run."""

    submit: Callable[[Order], Future[Any]]
    capacity: Callable[[], int]
    """Chunks to keep under way; 0 while a cluster has no workers."""
    address: str = ""
    is_here: bool = False


def _here(job: Job, order: Order) -> Future[Report]:
    future: Future[Report] = Future()
    future.set_result(job.run(order))
    return future


def _sender(job: Job, executor: Any) -> Callable[[Order], Future[Any]]:
    task, payload = remote_functions()[0], shipping.packed(job)
    return lambda order: executor.submit(task, payload, shipping.arguments(job, order))


def _start_worker(lifeline: Any) -> None:
    """The parent handles Ctrl-C. Its end of the pipe closes when it dies, on any system."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _local(job: Job, jobs: int, stack: ExitStack) -> Pool:
    from loky import ProcessPoolExecutor

    lifeline, _ = map(stack.enter_context, Pipe(duplex=False))
    pool = ProcessPoolExecutor(
        jobs, initializer=_start_worker, initargs=(lifeline,), env=_ONE_THREAD
    )
    stack.callback(pool.shutdown, kill_workers=True)
    return Pool(_sender(job, pool), lambda: 2 * jobs)


def _dask(job: Job, scheduler: Any, stack: ExitStack) -> Pool:
    try:
        from distributed import Client
    except ImportError:
        raise RelayoptError("a scheduler needs Dask: pip install '.[dask]'") from None
    client = scheduler
    if not isinstance(scheduler, Client):
        try:
            client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, TypeError, ValueError) as error:
            raise RelayoptError(f"cannot reach the Dask scheduler {scheduler}: {error}") from None
        stack.callback(client.close)
    address = client.scheduler.address if client.scheduler else "a closed client"
    with suppress(RuntimeError, ValueError):  # a scheduler may refuse to run functions
        if problem := client.run_on_scheduler(remote_functions()[1]):
            warn(f"on the Dask scheduler at {address}, {problem}. Only the workers need it")
    executor = client.get_executor(pure=False)
    stack.callback(executor.shutdown, wait=False)
    return Pool(_sender(job, executor), lambda: 2 * sum(client.nthreads().values()), address)


@contextmanager
def pool_for(job: Job, jobs: int | None, scheduler: Any, samples: int) -> Iterator[Pool]:
    from loky import cpu_count

    jobs = min(jobs or cpu_count(), samples)
    with ExitStack() as stack:
        try:
            if scheduler is not None:
                yield _dask(job, scheduler, stack)
            elif jobs > 1:
                yield _local(job, jobs, stack)
            else:
                yield Pool(partial(_here, job), lambda: 1, is_here=True)
        except Exception as error:
            lost = isinstance(error, BrokenExecutor | CancelledError)
            if not lost and not (scheduler is not None and _is_dask_failure(error)):
                raise
            raise RelayoptError(
                f"the workers were lost ({type(error).__name__}): a plugin crashed, memory ran "
                "out, or the cluster went away. The same command goes on from the saved work"
            ) from error


class Workers:
    """Computes runs of a job. Its pool starts when there is first work, and ends with `stack`."""

    def __init__(self, job: Job, jobs: int | None, scheduler: Any, stack: ExitStack) -> None:
        self.job, self.jobs, self.scheduler, self.stack = job, jobs, scheduler, stack
        self.samples = 1
        """How many have work left. No more local workers start than that."""
        self.pool: Pool | None = None
        loaded = [entry for entry in job.plugins if not isinstance(entry.source, ObjectSource)]
        if scheduler is None:  # local workers see the same files and libraries
            loaded = [entry for entry in loaded if not shipping.travels_whole(entry)]
        self.unchecked = set(job.rows_with(loaded))
        """Cases whose plugins may be others in the workers, until a run of each is compared."""
        self.warned: set[str] = set()

    def chunks(self, pending: NDArray[np.bool_]) -> Generator[Chunk, None, None]:
        """Do the runs that are marked in (samples, cases)."""
        if self.pool is None:
            opening = pool_for(self.job, self.jobs, self.scheduler, self.samples)
            self.pool = self.stack.enter_context(opening)
        with closing(reports(self.pool, pending, self.job.sampler)) as finished:
            for chunk, warnings, _ in finished:
                if self.unchecked and not self.pool.is_here:
                    self._compare_with_here(chunk)
                for message in sorted(set(warnings) - self.warned):
                    self.warned.add(message)
                    warn(message)
                yield chunk

    def _compare_with_here(self, chunk: Chunk) -> None:
        """A script can change a plugin in ways that do not travel, and a worker may see other
        files. A plugin that cannot run here, or that never repeats itself, cannot be compared."""
        job, by_method = self.job, defaultdict(list)
        for index, row in np.argwhere(chunk.rows[..., STATUS] != NOT_RUN).tolist():
            if row in self.unchecked:
                by_method[job.cases[row].method].append((index, row))
        expected = {
            (chunk.start + index, row): chunk.rows[index, row]
            for places in by_method.values()
            for index, row in places[:FEWEST_RUNS]
        }
        self.unchecked = {row for row in self.unchecked if job.cases[row].method not in by_method}

        def here(wanted: NDArray[np.bool_]) -> list[Chunk]:
            return [job.run(Order(chunk.start, wanted[chunk.start :])).chunk]

        for difference in differences(job, expected, here):
            if difference.repeatable and difference.what != NOW_FAILS:
                raise RelayoptError(
                    f"{job.cases[difference.row].method.label!r} comes out differently here than "
                    f"in a worker: on sample {difference.sample}, {difference.what}. Its plugin "
                    "reads a setting or a file that the workers do not get. Make that an option "
                    "or a variable of the plugin's module, or run with jobs=1"
                )


def _is_dask_failure(error: Exception) -> bool:
    return isinstance(error, OSError) or type(error).__module__.startswith("distributed")


class _Watch:
    """Says what a sweep on a cluster is waiting for, once for each wait."""

    def __init__(self, address: str) -> None:
        self.address, self.said = address, ""
        self.staffed = self.progressed = time.monotonic()

    def look(self, capacity: int, first: int) -> None:
        now, message = time.monotonic(), ""
        self.staffed = now if capacity else self.staffed
        if now > self.staffed + IDLE_SECONDS:
            message = f"waiting for workers: the Dask scheduler at {self.address} has none"
        elif self.address and now > self.progressed + SLOW_SECONDS:
            message = (
                f"waiting for sample {first}: nothing has finished for {SLOW_SECONDS} s. A sample "
                "that takes longer than a worker lives can never finish"
            )
        if message and message != self.said:
            warn(message)
        self.said = message


def _head(span: range, size: int, sampler: Sampler) -> range:
    """The first chunk of a span: that many samples, or the few more that belong with them."""
    return span[: sampler.earliest_stop(span.start + max(size, 1) - 1) - span.start]


def _pieces(span: range, sampler: Sampler) -> Iterator[range]:
    """The smallest chunks of a span."""
    while span:
        yield (piece := _head(span, 1, sampler))
        span = span[len(piece) :]


def reports(
    pool: Pool, pending: NDArray[np.bool_], sampler: Sampler
) -> Generator[Report, None, None]:
    """Do the pending runs in chunks of about half a second, which shrink towards the end."""
    edges = np.flatnonzero(np.diff(pending.any(axis=1), prepend=False, append=False)).tolist()
    waiting = deque(map(range, edges[::2], edges[1::2]))
    left, watch = sum(map(len, waiting)), _Watch(pool.address)
    running: dict[Future[Any], range] = {}
    losses: Counter[int] = Counter()
    size, capacity, counted = 1, 1, -1.0
    while waiting or running:
        if time.monotonic() > counted + 1:
            capacity, counted = pool.capacity(), time.monotonic()
            watch.look(capacity, min(span.start for span in running.values() or waiting))
            capacity = capacity or 2  # an adaptive cluster starts workers only if it has tasks
        while waiting and len(running) < capacity:
            span = waiting.popleft()
            taken = _head(span, min(size, left // capacity), sampler)
            if len(taken) < len(span):
                waiting.appendleft(span[len(taken) :])
            left -= len(taken)
            running[pool.submit(Order(taken.start, pending[taken.start : taken.stop]))] = taken
        done = wait(running, timeout=1, return_when=FIRST_COMPLETED).done
        for future in sorted(done, key=lambda future: future.exception() is not None):
            span = running.pop(future)
            if type(future.exception()).__name__ == "KilledWorker":
                losses[span.start] += 1
                _require_hope(span.start, losses[span.start])
                waiting.extendleft(reversed(list(_pieces(span, sampler))))
                left += len(span)
                continue
            report = _report(future.result())
            losses.clear()
            watch.progressed = time.monotonic()
            fitting = int(len(span) * CHUNK_SECONDS / max(report.seconds, 1e-6))
            size = min(4 * len(span), fitting, sampler.chunk_size)
            yield report


def _require_hope(sample: int, losses: int) -> None:
    problem = (
        f"workers keep ending while they run sample {sample}: it crashes them, or outlasts them"
    )
    if losses >= MOST_LOSSES:
        raise RelayoptError(f"{problem}. The same command goes on from the saved work")
    if losses == 2:
        warn(f"{problem}. The sweep goes on trying")


def _report(answer: Report | bytes | str) -> Report:
    if isinstance(answer, str):
        raise RelayoptError(f"a worker cannot run the study: {answer}")
    return pickle.loads(answer) if isinstance(answer, bytes) else answer
