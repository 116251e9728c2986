"""What the benchmarks share: a clock, the command line and Markdown tables."""

from __future__ import annotations

import argparse
import contextlib
import os
import platform
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

T = TypeVar("T")


def timed(function: Callable[..., T], *arguments: Any, **keywords: Any) -> tuple[float, T]:
    """Milliseconds for one call, and what it returns."""
    began = time.perf_counter()
    value = function(*arguments, **keywords)
    return 1e3 * (time.perf_counter() - began), value


def cpu_timed(function: Callable[..., T], *arguments: Any, **keywords: Any) -> tuple[float, T]:
    """The same in processor time, which other programs disturb less. It sums over threads."""
    began = time.process_time()
    value = function(*arguments, **keywords)
    return 1e3 * (time.process_time() - began), value


def start(samples: int) -> int:
    """Keep BLAS to one thread, name the machine, and return the sample count to use."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("samples", nargs="?", type=int, default=samples)
    threadpool_limits(1)
    processor = platform.processor()
    with contextlib.suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0]
    samples = parser.parse_args().samples
    name, python = processor.strip("\t :"), platform.python_version()
    print(f"{name}, {os.cpu_count()} cores, Python {python}, {samples:,} samples")
    return samples


def peak_mb() -> float:
    """The most memory that this process has held. Linux only."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return str(value)

    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(cell, row)) + " |", flush=True)
