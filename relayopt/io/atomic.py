"""Writes a file whole or not at all."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from relayopt.io.text import FilePath, as_path
from relayopt.support.errors import RelayoptError


def suffix_of(path: FilePath, allowed: tuple[str, ...]) -> str:
    suffix = as_path(path).suffix.lower()
    if suffix not in allowed:
        raise RelayoptError(f"cannot write {path}: the name must end in {', '.join(allowed)}")
    return suffix


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yields a draft's path. The draft takes the place of `path` once it is safely on disk."""
    target = as_path(path).resolve()
    draft = target.with_name(f".{target.name}.part")
    try:
        if target.exists() and not target.is_file():
            raise RelayoptError(f"cannot write {path}: it is not a regular file")
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise RelayoptError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            draft.unlink()
