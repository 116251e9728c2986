"""Tells installed libraries from the user's own modules."""

from __future__ import annotations

import sys
import sysconfig
from contextlib import suppress
from functools import cache
from pathlib import Path

_INSTALL_FOLDERS = {"site-packages", "dist-packages"}


@cache
def _installed_in(folder: Path) -> frozenset[str]:
    """The files and packages that pip put in a folder, as `pip install --target` does."""
    names = set()
    with suppress(OSError):
        for record in folder.glob("*.dist-info/RECORD"):
            for line in record.read_text(errors="replace").splitlines():
                names.add(line.partition(",")[0].partition("/")[0])
    return frozenset(names)


@cache
def is_library_file(path: str) -> bool:
    """Whether a file was installed, however Python reaches it."""
    file = Path(path)
    if _INSTALL_FOLDERS.intersection(file.parts):
        return True
    if file.is_relative_to(sysconfig.get_path("stdlib")):
        return True
    return any(part.name in _installed_in(part.parent) for part in (file, *file.parents))


def own_modules() -> list[str]:
    """The loaded Python modules that are neither relayopt nor a library."""
    names = []
    for name, module in list(sys.modules.items()):
        space = getattr(module, "__dict__", {})
        file = space.get("__file__")
        if name.partition(".")[0] in ("relayopt", "__main__") or space.get("__name__") != name:
            continue
        if isinstance(file, str) and file.endswith(".py") and not is_library_file(file):
            names.append(name)
    return names
