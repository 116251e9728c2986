"""Writes a new plugin package from the templates."""

from __future__ import annotations

import re
from pathlib import Path
from string import Template

from relayopt.registry.kinds import KINDS
from relayopt.registry.lookup import current
from relayopt.support.errors import RelayoptError, unknown

KINDS_BY_TEMPLATE = {kind.template: kind.name for kind in KINDS.values()}
TEMPLATES = Path(__file__).with_name("templates")


def write_package(name: str, kind: str, folder: Path | None) -> Path:
    name, kind = name.lower(), re.sub("[ _]", "-", kind.lower()).removesuffix("-policy")
    if kind not in KINDS_BY_TEMPLATE:
        raise unknown("kind of plugin", kind, KINDS_BY_TEMPLATE)
    if not re.fullmatch(r"[a-z0-9]+([._-][a-z0-9]+)*", name):
        raise RelayoptError(f"the name {name!r} must be letters and digits, joined by - . or _")
    if any(
        (entry.kind, entry.name) == (KINDS_BY_TEMPLATE[kind], name) for entry in current().entries
    ):
        raise RelayoptError(f"there is already a {KINDS_BY_TEMPLATE[kind]} called {name!r}")
    folder = folder or Path(name)
    module = "relayopt_" + re.sub("[.-]", "_", name)
    files = {
        "pyproject.toml": "pyproject",
        "README.md": "readme",
        f"{module}.py": kind,
        f"tests/test_{module}.py": "test",
    }
    try:
        if folder.exists() and any(folder.iterdir()):
            raise RelayoptError(f"{folder} is not empty; choose another folder with --out")
        (folder / "tests").mkdir(parents=True)
        for target, source in files.items():
            template = Template((TEMPLATES / f"{source}.txt").read_text(encoding="utf-8"))
            text = template.substitute(name=name, module=module, kind=KINDS_BY_TEMPLATE[kind])
            (folder / target).write_text(text, encoding="utf-8")
    except OSError as error:
        raise RelayoptError(f"cannot write {folder}: {error.strerror}") from None
    return folder
