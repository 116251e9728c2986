"""Where a plugin comes from, and how to tell one version of it from another."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.metadata import EntryPoint
from pathlib import Path
from types import ModuleType
from typing import Any

from relayopt.registry.fingerprint import Fingerprint, digest
from relayopt.registry.plugin_files import Importer, helpers_beside
from relayopt.support.errors import RelayoptError


@dataclass(frozen=True)
class InstalledSource:
    label: str
    release: str
    target: ModuleType | EntryPoint
    """Not always importlib's EntryPoint: Dask loads a backport that has its own class."""

    def load(self) -> object:
        return self.target if isinstance(self.target, ModuleType) else self.target.load()

    def fingerprint(self, function: Callable[..., Any]) -> Fingerprint:
        module = "" if isinstance(self.target, ModuleType) else self.target.module
        folder = os.path.dirname(getattr(sys.modules.get(module), "__file__", None) or "")
        return Fingerprint(function, folder, module.partition(".")[0])

    def version(self, function: Callable[..., Any]) -> str:
        """A package under development changes without a new release, so its code counts too."""
        if isinstance(self.target, ModuleType):
            return f"{self.label} {self.release}"
        return f"{self.label} {self.release}, code {self.fingerprint(function).digest}"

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

    def load(self) -> object:
        name = f"_relayopt_plugin_{digest(self.label.encode())}_{self.text_digest}"
        module = sys.modules[name] = ModuleType(name)
        path = Path(self.label)
        Importer(path.parent, dict(self.helpers)).run(module, path, self.text)
        return module

    def fingerprint(self, function: Callable[..., Any]) -> Fingerprint:
        return Fingerprint(function, os.path.dirname(self.label))

    def version(self, function: Callable[..., Any]) -> str:
        return f"file {self.text_digest}, code {self.fingerprint(function).digest}"

    def supersedes(self, other: Source) -> bool:
        return isinstance(other, FileSource) and other.label == self.label


@dataclass(frozen=True)
class ObjectSource:
    plugin: object

    @property
    def label(self) -> str:
        return getattr(self.plugin, "__name__", type(self.plugin).__name__)

    def load(self) -> object:
        return self.plugin

    def fingerprint(self, function: Callable[..., Any]) -> Fingerprint:
        return Fingerprint(function)

    def version(self, function: Callable[..., Any]) -> str:
        return f"code {self.fingerprint(function).digest}"

    def supersedes(self, other: Source) -> bool:
        return False


Source = InstalledSource | FileSource | ObjectSource
