"""Options that several commands take."""

from __future__ import annotations

import tomllib
from ast import literal_eval
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from relayopt.registry.lookup import current, using
from relayopt.support.errors import RelayoptError

Plugins = Annotated[
    list[Path] | None, typer.Option("--plugin", metavar="FILE.py", help="Load a one-file plugin.")
]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Set a scenario field.")
]
Infeasible = Annotated[
    str, typer.Option(help="Runs that missed a demand: exclude, zero or include.")
]


def with_plugins(paths: Sequence[Path] | None) -> AbstractContextManager[None]:
    return using(current().with_files(paths or ()))


def _value(text: str) -> Any:
    """Lists and tables are parsed here. The rest stays text, which each field reads its own way."""
    if text.startswith(("[", "{", '"', "'")):
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(f"value = {text}")["value"]
        with suppress(SyntaxError, ValueError):
            return literal_eval(text)
    return text


def assignments(flag: str, given: Sequence[str] | None) -> dict[str, Any]:
    """KEY=VALUE pairs as a table; a key with dots makes inner tables."""
    table: dict[str, Any] = {}
    for pair in given or ():
        key, equals, text = pair.partition("=")
        *outer, last = key.strip().lower().split(".")
        inner = table
        for name in outer:
            inner = inner.setdefault(name, {}) if isinstance(inner, dict) else inner
        if not equals or not last or not isinstance(inner, dict):
            raise RelayoptError(f"{flag} takes KEY=VALUE, got {pair!r}")
        inner[last] = _value(text.strip())
    return table
