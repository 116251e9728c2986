"""A digest of a plugin's function and of all that it reads.

It follows globals, closures, defaults and attributes through the author's own modules, and stops
at libraries. What the function itself writes to, such as a counter or a cache, is left out.
"""

from __future__ import annotations

import hashlib
import importlib.util
import itertools
import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cached_property, partial
from operator import getitem
from pathlib import PurePath
from types import FunctionType, MethodType, ModuleType
from typing import Any, cast

import numpy as np

from relayopt.registry.code_reading import is_library_file, nested, operands, text_of, writes

_WHOLE = object()
_CONTAINERS = (list, dict, set, deque, np.ndarray)


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]


def is_own_module(name: str | None) -> bool:
    """Whether a loaded module is the user's, and not relayopt or an installed library."""
    if name == "__main__" or name is None:
        return True
    if name.partition(".")[0] in ("relayopt", *sys.builtin_module_names):
        return False
    module = sys.modules.get(name)
    paths = [getattr(module, "__file__", None) or "", *getattr(module, "__path__", ())]
    return not any(map(is_library_file, paths))


def _hidden(name: str) -> bool:
    return name.startswith("__") or name == "_abc_impl"


class Fingerprint:
    """Paths under `folder` count from there, so that a plugin file may be moved."""

    def __init__(self, function: Callable[..., Any], folder: str = "", package: str = "") -> None:
        self._root, self._folder, self._package = function, folder, package
        self._written = set[tuple[int, Any]]()
        self.names = {"__call__"}
        """The attributes and globals that the code which it calls mentions."""
        self.settings: dict[tuple[str, str], Any] = {}
        """The variables that it reads, by module and name."""
        self.modules: set[str] = set()
        """The modules of the author's that it reaches."""
        known = None
        while known != (known := (len(self.names), len(self._written))):
            self._open: list[int] = []
            self._done: dict[int, tuple[Any, str]] = {}
            self.settings.clear()
            self.digest = self._describe(function)

    def _is_own(self, module: str | None) -> bool:
        own = is_own_module(module) or str(module).partition(".")[0] == self._package
        if own and module:
            self.modules.add(module)
        return own

    def _describe(self, value: Any) -> str:
        if isinstance(value, str | PurePath):
            return repr(str(value).replace(self._folder, "") if self._folder else str(value))
        if isinstance(value, bytes | int | float | complex | None):
            return repr(value)
        if id(value) in self._open or (id(value), _WHOLE) in self._written:
            return ""
        if id(value) not in self._done:
            self._open.append(id(value))
            try:
                parts = list(self._parts(value))
            except Exception:  # a lock, an open file, or anything else that has no value to show
                parts = []
            self._open.pop()
            text = f"{type(value).__name__}({','.join(parts)})"
            self._done[id(value)] = value, digest(text.encode(errors="replace"))
        return self._done[id(value)][1]

    def _items(self, owner: object, items: Iterable[tuple[Any, Any]]) -> list[str]:
        kept = [(key, value) for key, value in items if (id(owner), key) not in self._written]
        return sorted(f"{self._describe(key)}={self._describe(value)}" for key, value in kept)

    def _variables(self, space: dict[str, Any], names: Iterable[str]) -> list[str]:
        items = [(name, space[name]) for name in names if name in space and not _hidden(name)]
        for name, value in items:
            plain = not (callable(value) or isinstance(value, ModuleType))
            if plain and self._written.isdisjoint([(id(space), name), (id(value), _WHOLE)]):
                self.settings[space.get("__name__", ""), name] = value
        return self._items(space, items)

    def _parts(self, value: Any) -> Iterable[str]:
        if value is os.environ or isinstance(value, itertools.count):
            return []
        if isinstance(value, dict):
            return self._items(value, value.items())
        if isinstance(value, list | tuple | deque):
            return self._items(value, enumerate(value))
        if isinstance(value, set | frozenset):
            return sorted(map(self._describe, value))
        if isinstance(value, ModuleType):
            own = self._is_own(value.__name__)
            return self._variables(vars(value), list(vars(value))) if own else [value.__name__]
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, MethodType):
            self.names.add(value.__name__)
            return map(self._describe, (value.__func__, value.__self__))
        if isinstance(value, partial):
            self.names.add(getattr(value.func, "__name__", ""))
            return map(self._describe, (value.func, value.args, value.keywords, vars(value)))
        if isinstance(value, property | cached_property):
            return [self._describe(value.fget if isinstance(value, property) else value.func)]
        return self._instance(value)

    def _class(self, kind: type) -> list[str]:
        if not self._is_own(kind.__module__):
            return [kind.__qualname__]
        members = [(k, v) for k, v in vars(kind).items() if not _hidden(k) or k == "__call__"]
        special = [v for k, v in vars(kind).items() if _hidden(k) and isinstance(v, FunctionType)]
        written_out = [f for f in special if not f.__code__.co_filename.startswith("<string")]
        return [*map(self._describe, (*kind.__bases__, *written_out)), *self._items(kind, members)]

    def _instance(self, value: Any) -> Iterable[str]:
        kind = type(value)
        if self._is_own(kind.__module__):
            for method in (m for base in kind.__mro__ for m in vars(base).values()):
                if isinstance(method, FunctionType) and method.__code__.co_argcount:
                    self._note_writes(method, {method.__code__.co_varnames[0]: value})
            for name in dir(kind):
                if isinstance(getattr(kind, name, None), cached_property):
                    self._written.add((id(vars(value)), name))
        elif hasattr(value, "__wrapped__"):
            return [self._describe(value.__wrapped__)]
        elif hasattr(kind, "__array__"):
            array = np.asarray(value.detach() if hasattr(kind, "detach") else value)
            data = self._describe(array.tolist()) if array.dtype.hasobject else array.tobytes()
            return [str((array.dtype, array.shape)), digest(repr(data).encode())]
        elif isinstance(value, Mapping):
            return self._items(value, value.items())
        reduced = value.__reduce_ex__(4)  # what a copy would be made from; nothing is unpickled
        if isinstance(reduced, str):
            return [reduced]
        filling = [list(items or ()) for items in reduced[3:5]]
        return map(self._describe, (kind, *reduced[1:3], *filling))

    def _function(self, function: FunctionType) -> list[str]:
        code, cells = function.__code__, {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not assigned yet
                cells[name] = cell.cell_contents
        own = self._is_own(function.__globals__.get("__name__"))
        defaults = dict(
            zip(
                code.co_varnames[: code.co_argcount][::-1],
                (function.__defaults__ or ())[::-1],
                strict=False,
            )
        )
        defaults |= function.__kwdefaults__ or {}
        if own:
            self._note_writes(function, cells | defaults)
        bound = [
            self._describe(cells.get(name))
            for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True)
            if (id(cell), _WHOLE) not in self._written
        ]
        parts = [*bound, *map(self._describe, (vars(function), defaults))]
        if not own:
            return [function.__qualname__, *(parts if cells else ())]
        used = self._variables(function.__globals__, operands(code, "LOAD_GLOBAL", "LOAD_NAME"))
        return [text_of(code), *parts, *used, *map(self._describe, self._imports(function))]

    def _imports(self, function: FunctionType) -> list[ModuleType]:
        """The author's modules that the function imports as it runs."""
        found, load = [], cast(Any, function).__builtins__["__import__"]
        for name in operands(function.__code__, "IMPORT_NAME"):
            with suppress(Exception):
                top = name.partition(".")[0]
                spec = None if top in sys.modules else importlib.util.find_spec(top)
                if spec is None or not is_library_file(spec.origin or ""):
                    found.append(load(name, function.__globals__, None, ["__name__"]))
        return [module for module in found if self._is_own(module.__name__)]

    def _note_writes(self, function: FunctionType, local: dict[str, Any]) -> None:
        """Only what the plugin calls counts, or a setter would hide the setting that it sets."""
        code, root = function.__code__, getattr(self._root, "__wrapped__", self._root)
        if function not in (self._root, root) and function.__name__ not in self.names:
            return
        self.names.update(name for part in nested(code) for name in part.co_names)
        self.names.update(code.co_freevars)
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        own_variables = {name for part in nested(code) for name in part.co_varnames}
        for name, steps, inside in writes(code):
            if name in cells and not (steps or inside):
                self._written.add((id(cells[name]), _WHOLE))
            elif name in local or name not in own_variables:
                self._note(local if name in local else function.__globals__, [name, *steps], inside)

    def _note(self, owner: Any, steps: list[Any], inside: bool) -> None:
        with suppress(Exception):
            for step in steps if inside else steps[:-1]:
                owner = (getitem if isinstance(owner, _CONTAINERS) else getattr)(owner, step)
            if isinstance(owner, _CONTAINERS):
                whole = inside or isinstance(owner, np.ndarray)
                self._written.add((id(owner), _WHOLE if whole else steps[-1]))
            elif not inside:
                space = owner if isinstance(owner, type) else vars(owner)
                self._written.add((id(space), steps[-1]))
