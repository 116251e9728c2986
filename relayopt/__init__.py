"""Proved SE and ESE optima for the downlink of a multi-relay MIMO-OFDMA cell.

The public interface is what this module, `relayopt.plugin`, `relayopt.plot` and
`relayopt.testing` list in `__all__`. Every other module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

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
from relayopt.cell.batch import ChannelBatch
from relayopt.cell.channels import Channels
from relayopt.cell.scenario import Scenario
from relayopt.precoding.limit import Capacity
from relayopt.registry.kinds import hookimpl
from relayopt.registry.lookup import register
from relayopt.schedule.result import Result, Status
from relayopt.schedule.result_batch import ResultBatch
from relayopt.schedule.streams import Hop, Stream
from relayopt.schedule.verification import verify
from relayopt.solving import Groups, allocate, capacity, group, solve, solve_batch
from relayopt.support.errors import PluginError, RelayoptError, RelayoptWarning
from relayopt.support.version import __version__

if TYPE_CHECKING:
    from relayopt.io.channel_files import ChannelFile, load_channels
    from relayopt.io.export import save_channels, save_schedule
    from relayopt.io.text import load_scenario
    from relayopt.study.defining.definition import Study, load_study
    from relayopt.study.dry_run import Cost, dry_run
    from relayopt.study.reporting.latex import save_latex
    from relayopt.study.reporting.statistics import compare, summarize
    from relayopt.study.reporting.tables import save_csv
    from relayopt.study.rerun import rerun
    from relayopt.study.runner import sweep
    from relayopt.study.storing.netcdf import load_results

_ON_FIRST_USE = {
    "ChannelFile": "io.channel_files",
    "load_channels": "io.channel_files",
    "save_channels": "io.export",
    "save_schedule": "io.export",
    "load_scenario": "io.text",
    "Study": "study.defining.definition",
    "load_study": "study.defining.definition",
    "Cost": "study.dry_run",
    "dry_run": "study.dry_run",
    "save_latex": "study.reporting.latex",
    "load_results": "study.storing.netcdf",
    "rerun": "study.rerun",
    "sweep": "study.runner",
    "compare": "study.reporting.statistics",
    "summarize": "study.reporting.statistics",
    "save_csv": "study.reporting.tables",
}

__all__ = [
    "Capacity",
    "ChannelBatch",
    "ChannelFile",
    "Channels",
    "Cost",
    "Groups",
    "Hop",
    "PluginError",
    "RelayoptError",
    "RelayoptWarning",
    "Result",
    "ResultBatch",
    "Scenario",
    "Status",
    "Stream",
    "Study",
    "__version__",
    "allocate",
    "capacity",
    "compare",
    "dry_run",
    "group",
    "hookimpl",
    "load_channels",
    "load_results",
    "load_scenario",
    "load_study",
    "register",
    "rerun",
    "save_channels",
    "save_csv",
    "save_latex",
    "save_schedule",
    "solve",
    "solve_batch",
    "summarize",
    "sweep",
    "verify",
]


def __getattr__(name: str) -> Any:
    """Files, studies and figures load on first use, so that one solve starts quickly."""
    if name in _ON_FIRST_USE:
        return getattr(import_module(f"{__name__}.{_ON_FIRST_USE[name]}"), name)
    if name in ("plot", "plugin", "testing", "io", "study", *_old_paths.OLD_PATHS):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
