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
    if not path:
        return False
    file = Path(path).resolve()
    if _INSTALL_FOLDERS.intersection([*Path(path).parts, *file.parts]):
        return True
    if file.is_relative_to(Path(sysconfig.get_path("stdlib")).resolve()):
        return True
    return any(part.name in _installed_in(part.parent) for part in (file, *file.parents))


def own_modules() -> list[str]:
    """The loaded modules that are neither relayopt nor a library, and have no compiled parts."""
    files = {}
    for name, module in list(sys.modules.items()):
        space = getattr(module, "__dict__", {})
        if space.get("__name__") == name and isinstance(space.get("__file__"), str):
            files[name] = space["__file__"]
    others = {name.partition(".")[0] for name, file in files.items() if not file.endswith(".py")}
    others |= {"relayopt", "__main__"}
    # One look at a package settles all its modules.
    others |= {name for name, file in files.items() if "." not in name and is_library_file(file)}
    candidates = (name for name in files if name.partition(".")[0] not in others)
    return [name for name in candidates if not is_library_file(files[name])]
