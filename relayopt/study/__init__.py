"""Studies: many samples of many methods.

`runner`, `dry_run` and `rerun` are the ways in. Below them, each folder imports only those after
it: `storing`, `running`, `reporting`, `defining`.
"""

from importlib import import_module
from importlib.util import find_spec
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    """A module's path of an earlier release is an attribute too."""
    if name.isidentifier() and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
