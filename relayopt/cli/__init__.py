"""The `relayopt` command."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any

import typer

from relayopt.cli import figures, plugins, run, studies
from relayopt.support.errors import RelayoptError, RelayoptWarning
from relayopt.support.version import __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    run.run,
    studies.sweep,
    studies.summary,
    figures.plot,
    studies.reproduce,
    run.fields,
):
    app.command()(command)
app.add_typer(plugins.app, name="plugins")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"relayopt {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Schedule a multi-relay MIMO-OFDMA downlink for the most SE or ESE."""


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
    with warnings.catch_warnings():
        warnings.simplefilter("default", RelayoptWarning)
        warnings.showwarning = partial(_show_warning, set())
        try:
            app(arguments, prog_name="relayopt")
        except (RelayoptError, MemoryError) as error:
            print(f"error: {str(error) or 'out of memory'}", file=sys.stderr)
            sys.exit(2)
