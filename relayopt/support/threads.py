"""Calls a function for each sample of a batch, on several threads."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

T = TypeVar("T")


def map_in_threads(function: Callable[[int], T], count: int, threads: int) -> list[T]:
    """``function(i)`` for each i under `count`, in order, and in the caller's context.

    After an exception or Ctrl-C, no further call begins.
    """
    context, pool = copy_context(), ThreadPoolExecutor(threads)
    try:
        return list(pool.map(lambda index: context.copy().run(function, index), range(count)))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
