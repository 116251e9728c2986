"""Where a plugin comes from, and the digest of its source.

The digest is half of the rule that notices a changed plugin. What the source reads as it runs,
such as settings, weights and libraries, is noticed by computing some stored runs again.
"""

from __future__ import annotations

import hashlib
import inspect
import os
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from importlib.metadata import EntryPoint
from pathlib import Path
from types import ModuleType
from typing import Any

from relayopt.registry.plugin_files import Importer, helper_modules, helpers_beside
from relayopt.support.errors import RelayoptError

UNKNOWN_SOURCE = "source unknown"
"""The version of a function that has no text, such as one typed at Python's prompt."""
SETTINGS = ", settings "
"""In a registered function's version, what follows is the digest of the numbers and words that it
names. A counter changes these too, so a change is only a reason to compare runs."""
_PLAIN = str | int | float | complex | None


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]


def _unwrapped(function: Callable[..., Any]) -> tuple[Any, list[Any]]:
    """The function or class that holds the code, and the options that `partial` gave it."""
    options: list[Any] = []
    while isinstance(function, partial):
        options += [*enumerate(function.args), *sorted(function.keywords.items())]
        function = function.func
    function = inspect.unwrap(function)
    plain = [pair for pair in options if isinstance(pair[1], _PLAIN)]
    return function if inspect.isroutine(function) else type(function), plain


def _named_settings(code: Any) -> list[tuple[str, Any]]:
    """The plain values, and tables of them, that a function takes from outside itself."""
    try:
        found = inspect.getclosurevars(code)
    except (TypeError, ValueError):  # a class, or a variable that is not assigned yet
        return []
    settings = []
    for name, value in sorted({**found.globals, **found.nonlocals}.items()):
        parts = [*value, *value.values()] if type(value) is dict else [value]
        if all(isinstance(part, _PLAIN) for part in parts):
            settings.append((name, value))
    return settings


@dataclass(frozen=True)
class InstalledSource:
    """A package with an entry point, or a module of relayopt's built-in plugins."""

    label: str
    release: str
    target: ModuleType | EntryPoint
    """Not always importlib's EntryPoint: Dask loads a backport that has its own class."""

    def load(self) -> object:
        return self.target if isinstance(self.target, ModuleType) else self.target.load()

    def modules(self, function: Callable[..., Any]) -> dict[str, ModuleType]:
        """The entry point's module, and the function's if it is of the same package."""
        if isinstance(self.target, ModuleType):
            return {}
        names = {self.target.module, getattr(_unwrapped(function)[0], "__module__", None) or ""}
        package = self.target.module.partition(".")[0]
        own = sorted(name for name in names if name.partition(".")[0] == package)
        return {name: sys.modules[name] for name in own if name in sys.modules}

    def version(self, function: Callable[..., Any]) -> str:
        """A package under development changes without a new release, so its source counts too."""
        if isinstance(self.target, ModuleType):
            return f"{self.label} {self.release}"
        texts = []
        for module in self.modules(function).values():
            with suppress(OSError, TypeError):  # a compiled module has no text
                texts.append(inspect.getsource(module))
        return f"{self.label} {self.release}, source {digest(''.join(texts).encode())}"

    def supersedes(self, other: Source) -> bool:
        return False


@dataclass(frozen=True)
class FileSource:
    """Carries the text of the file and its helpers, so that a worker needs no access to them."""

    label: str
    text: bytes = field(repr=False)
    helpers: tuple[tuple[str, bytes], ...] = field(repr=False)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> FileSource:
        try:
            file = Path(path).resolve()
            text = file.read_bytes()
            return cls(str(file), text, tuple(helpers_beside(file, text).items()))
        except OSError as error:
            raise RelayoptError(f"cannot read the plugin {path}: {error.strerror}") from None

    @property
    def text_digest(self) -> str:
        texts = [self.text, *(name.encode() + text for name, text in self.helpers)]
        return digest(b"\0".join(texts).replace(b"\r\n", b"\n"))

    @property
    def _module_name(self) -> str:
        return f"_relayopt_plugin_{digest(self.label.encode())}_{self.text_digest}"

    def load(self) -> object:
        module = sys.modules[self._module_name] = ModuleType(self._module_name)
        path = Path(self.label)
        Importer(path.parent, dict(self.helpers)).run(module, path, self.text)
        return module

    def modules(self, function: Callable[..., Any]) -> dict[str, ModuleType]:
        """The file's module and its helpers."""
        module = sys.modules[self._module_name]
        return {self._module_name: module} | helper_modules(module)

    def version(self, function: Callable[..., Any]) -> str:
        return f"file {self.text_digest}"

    def supersedes(self, other: Source) -> bool:
        return isinstance(other, FileSource) and other.label == self.label


@dataclass(frozen=True)
class ObjectSource:
    """A function, module or object that a script gave to `register`."""

    plugin: object

    @property
    def label(self) -> str:
        return getattr(self.plugin, "__name__", type(self.plugin).__name__)

    def load(self) -> object:
        return self.plugin

    def modules(self, function: Callable[..., Any]) -> dict[str, ModuleType]:
        """None: the function travels to workers by value, with what it reads."""
        return {}

    def version(self, function: Callable[..., Any]) -> str:
        code, options = _unwrapped(function)
        try:
            with warnings.catch_warnings(action="ignore"):  # of a file that is parsed again
                text = inspect.getsource(code).strip()
            source = f"source {digest(repr((text, options)).encode())}"
        except Exception:  # no file, or one that has changed beyond reading since it was run
            source = UNKNOWN_SOURCE
        return source + SETTINGS + digest(repr(_named_settings(code)).encode())

    def supersedes(self, other: Source) -> bool:
        return False


Source = InstalledSource | FileSource | ObjectSource
