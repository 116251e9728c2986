"""Proved SE and ESE optima for the downlink of a multi-relay MIMO-OFDMA cell.

The public interface is what this module, `relayopt.plugin`, `relayopt.plot` and
`relayopt.testing` list in `__all__`. Every other module is private.
"""

from importlib import import_module
from typing import Any

try:
    import_module("relayopt._core")
except ModuleNotFoundError as error:
    if error.name != "relayopt._core":
        raise
    raise ImportError(
        f"{__path__[0]} is relayopt's source folder, without the compiled core. "
        "Run `pip install -e .` in the checkout, or start Python in another folder"
    ) from None

from relayopt import _old_paths
from relayopt.cell.channels import Channels
from relayopt.cell.scenario import Scenario
from relayopt.io.channel_files import ChannelFile, load_channels
from relayopt.io.export import save_channels, save_schedule
from relayopt.io.text import load_scenario
from relayopt.precoding.limit import Capacity
from relayopt.registry.kinds import hookimpl
from relayopt.registry.lookup import register
from relayopt.schedule.result import Result
from relayopt.schedule.verification import verify
from relayopt.solving import Groups, allocate, capacity, group, solve
from relayopt.study.definition import Study, load_study
from relayopt.study.netcdf import load_results
from relayopt.study.runner import sweep
from relayopt.study.statistics import compare, summarize
from relayopt.study.tables import save_csv
from relayopt.support.errors import PluginError, RelayoptError, RelayoptWarning
from relayopt.support.version import __version__

__all__ = [
    "Capacity",
    "ChannelFile",
    "Channels",
    "Groups",
    "PluginError",
    "RelayoptError",
    "RelayoptWarning",
    "Result",
    "Scenario",
    "Study",
    "__version__",
    "allocate",
    "capacity",
    "compare",
    "group",
    "hookimpl",
    "load_channels",
    "load_results",
    "load_scenario",
    "load_study",
    "register",
    "save_channels",
    "save_csv",
    "save_schedule",
    "solve",
    "summarize",
    "sweep",
    "verify",
]


def __getattr__(name: str) -> Any:
    """The public submodules load on first use; matplotlib is slow to import."""
    if name in ("plot", "plugin", "testing", *_old_paths.OLD_PATHS):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
