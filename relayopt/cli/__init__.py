"""The `relayopt` command."""

from __future__ import annotations

import gc
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from importlib import import_module
from typing import Annotated, Any

import typer

from relayopt import _core
from relayopt.support.errors import RelayoptError, RelayoptWarning
from relayopt.support.version import __version__

COMMANDS = {
    "run": "run",
    "sweep": "studies",
    "summary": "studies",
    "plot": "figures",
    "reproduce": "studies",
    "fields": "run",
    "plugins": "plugins",
}
"""Each command's module."""


def _application(names: Iterable[str]) -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_options)
    for name in names:
        module = import_module(f"{__name__}.{COMMANDS[name]}")
        if name == "plugins":
            app.add_typer(module.app, name=name)
        else:
            app.command()(getattr(module, name))
    return app


def __getattr__(name: str) -> typer.Typer:
    if name == "app":
        return _application(COMMANDS)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"relayopt {__version__}, vector path {_core.vector_paths()[0]}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Schedule a multi-relay MIMO-OFDMA downlink for the most rate or the least energy."""


def _show_warning(shown: set[str], message: Any, category: type[Warning], *place: Any) -> None:
    if issubclass(category, RelayoptWarning):
        if str(message) not in shown:
            shown.add(str(message))
            print(f"warning: {message}", file=sys.stderr)
    else:
        sys.stderr.write(warnings.formatwarning(message, category, *place[:2]))


def main(arguments: Sequence[str] | None = None) -> None:
    """Exits with 2 for bad input, and with 130 after Ctrl-C."""
    os.environ.setdefault("MPLBACKEND", "agg")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    if arguments is None:  # the collector need not walk the imported modules, now or at exit
        gc.freeze()
    with warnings.catch_warnings():
        warnings.simplefilter("default", RelayoptWarning)
        warnings.showwarning = partial(_show_warning, set())
        try:
            first = list(sys.argv[1:] if arguments is None else arguments)[:1]
            # Only the command that is asked for is imported.
            app = _application(COMMANDS.keys() & first or COMMANDS)
            app(arguments, prog_name="relayopt")
        except (RelayoptError, MemoryError) as error:
            print(f"error: {str(error) or 'out of memory'}", file=sys.stderr)
            sys.exit(2)
