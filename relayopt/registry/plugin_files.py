"""Runs a plugin file, and the modules beside it that it imports, from their texts."""

from __future__ import annotations

import ast
import builtins
import importlib.util
import linecache
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from relayopt.registry.libraries import is_library_file

Texts = Mapping[str, bytes]
"""Source files by their path from the plugin's folder, with forward slashes."""
_STAMP = "__relayopt_texts__"


def _imported_names(text: bytes) -> set[str]:
    names = set()
    with suppress(SyntaxError, ValueError):  # running the file reports these
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                names.add(node.module or "")
    return {name.partition(".")[0] for name in names}


def _is_library(name: str) -> bool:
    if name == "relayopt" or name in sys.stdlib_module_names:
        return True
    with suppress(ValueError):
        spec = importlib.util.find_spec(name)
        places = [spec.origin or "", *(spec.submodule_search_locations or ())] if spec else []
        return any(map(is_library_file, places))
    return False


def helper_modules(plugin: ModuleType) -> dict[str, ModuleType]:
    """The helpers that a plugin file has imported so far, by name."""
    return dict(vars(plugin)["__builtins__"]["__import__"].modules)


def helpers_beside(path: Path, text: bytes) -> dict[str, bytes]:
    """The modules and packages in the file's folder that it imports, directly or not."""
    found: dict[str, bytes] = {}
    waiting, seen = _imported_names(text), set()
    while waiting:
        seen.add(name := waiting.pop())
        single = path.with_name(f"{name}.py")
        files = [single] if single.is_file() else sorted(path.with_name(name).rglob("*.py"))
        if files and not _is_library(name):
            for file in files:
                inner = found[file.relative_to(path.parent).as_posix()] = file.read_bytes()
                waiting |= _imported_names(inner) - seen
    return dict(sorted(found.items()))


class Importer:
    """The `__import__` of one plugin, so that two plugins may each have their own `helper`.

    A helper is also an ordinary module where its name is free, which a script can then share.
    """

    def __init__(self, folder: Path, helpers: Texts) -> None:
        self.folder, self.helpers = folder, dict(helpers)
        self.modules: dict[str, ModuleType] = {}

    def run(self, module: ModuleType, path: Path, text: bytes) -> None:
        module.__file__ = name = str(path)
        module.__dict__["__builtins__"] = vars(builtins) | {"__import__": self}
        code = compile(text, name, "exec", dont_inherit=True)
        lines = importlib.util.decode_source(text).splitlines(keepends=True)
        linecache.cache[name] = len(text), None, lines, name  # a worker may not have the file
        exec(code, module.__dict__)

    def _holds(self, name: str) -> bool:
        stem = name.replace(".", "/")
        return any(file == f"{stem}.py" or file.startswith(f"{stem}/") for file in self.helpers)

    def module(self, name: str) -> ModuleType:
        if name in self.modules:
            return self.modules[name]
        if not self._holds(name):
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
        package, _, last = name.rpartition(".")
        parent = self.module(package) if package else None
        module = self.modules[name] = self.modules.get(name) or self._load(name)
        if parent is not None:
            setattr(parent, last, module)
        return module

    def _load(self, name: str) -> ModuleType:
        stem = name.replace(".", "/")
        file = f"{stem}.py" if f"{stem}.py" in self.helpers else f"{stem}/__init__.py"
        loaded = sys.modules.get(name)
        same_file = Path(getattr(loaded, "__file__", None) or "").resolve() == self.folder / file
        if loaded and same_file and getattr(loaded, _STAMP, self.helpers) == self.helpers:
            return loaded
        module = self.modules[name] = ModuleType(name)
        setattr(module, _STAMP, self.helpers)
        module.__package__ = name.rpartition(".")[0]
        if file != f"{stem}.py":
            module.__package__, module.__path__ = name, [str(self.folder / stem)]
        if loaded is None or hasattr(loaded, _STAMP):
            sys.modules[name] = module
        try:
            self.run(module, self.folder / file, self.helpers.get(file, b""))
        except BaseException:
            del self.modules[name]
            if sys.modules.get(name) is module:
                del sys.modules[name]
            raise
        return module

    def __call__(
        self,
        name: str,
        globals: Any = None,
        locals: Any = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> ModuleType:
        package = (globals or {}).get("__package__") if level else None
        full = importlib.util.resolve_name("." * level + name, package) if package else name
        if (level and not package) or not self._holds(full.partition(".")[0]):
            return builtins.__import__(name, globals, locals, fromlist or (), level)
        module = self.module(full)
        for part in fromlist or ():
            if not hasattr(module, part) and self._holds(f"{full}.{part}"):
                self.module(f"{full}.{part}")
        return module if fromlist else self.module(full.partition(".")[0])
