"""Keeps BLAS to one thread while any solve runs, and then leaves it as it was found."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from relayopt import _core
from relayopt.support.errors import warn


@cache
def _libraries() -> list[Any]:
    """The controller of each BLAS in the process. NumPy and SciPy may each bring one."""
    from threadpoolctl import ThreadpoolController

    if not _core.load_blas(_core.BLAS_ANTENNAS):
        warn(
            "this SciPy declares its BLAS functions with other arguments than relayopt passes, "
            "such as 64-bit integers. Plain loops take their place; they are slow on large arrays"
        )
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_threads(library: Any, count: int) -> None:
    library.set_num_threads(count)
    # threadpoolctl may reserve a library for the thread that last set it, and would then ignore
    # the thread that has to restore it.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


class _Limit:
    """A limit that solves in several threads share.

    Some libraries have one setting for the process, which the last solve to leave restores. Others
    have one for each thread, which each solve restores for itself.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._solves = 0
        self._is_shared: dict[Any, bool] = {}
        self._owed: dict[Any, int] = {}
        """The counts that the last solve must restore."""

    @contextmanager
    def held(self) -> Iterator[None]:
        own: dict[Any, int] = {}
        with self._lock:
            self._solves += 1
        try:
            with self._lock:
                self._lower(own)
            yield
        finally:
            with self._lock:
                self._solves -= 1
                if not self._solves:
                    own, self._owed = own | self._owed, {}
                for library, count in own.items():
                    _set_threads(library, count)

    def _lower(self, own: dict[Any, int]) -> None:
        """Set each library to one thread, and note its count in `own` or among those owed."""
        for library in _libraries():
            count = library.get_num_threads()
            if count in (None, 1):
                continue
            own[library] = count
            _set_threads(library, 1)
            if library.get_num_threads() == 1 and self._shares_its_setting(library):
                self._owed.setdefault(library, own.pop(library))

    def _shares_its_setting(self, library: Any) -> bool:
        """For a library that was just lowered: whether another thread sees that."""
        if library not in self._is_shared:
            with ThreadPoolExecutor(1) as other:
                self._is_shared[library] = other.submit(library.get_num_threads).result() == 1
        return self._is_shared[library]


BLAS_LIMIT = _Limit()
