"""`relayopt plugins`."""

import inspect
from pathlib import Path
from typing import Annotated

import typer

from relayopt.authoring.conformance import examine
from relayopt.authoring.scaffold import KINDS_BY_TEMPLATE, write_package
from relayopt.cli.options import Plugins, with_plugins
from relayopt.cli.report import print_table
from relayopt.registry.kinds import KINDS
from relayopt.registry.lookup import current

app = typer.Typer(rich_markup_mode=None)


@app.callback(invoke_without_command=True)
def plugins(context: typer.Context, files: Plugins = None) -> None:
    """List what is registered, or write or check a plugin."""
    context.with_resource(with_plugins(files))
    if context.invoked_subcommand:
        return
    rows = []
    for entry in sorted(current().entries, key=lambda entry: list(KINDS).index(entry.kind)):
        options = ", ".join(list(inspect.signature(entry.function).parameters)[1:])
        summary = entry.summary + (f"\nOptions: {options}" if options else "")
        rows.append((entry.kind, entry.name, Path(entry.source.label).name, summary.strip()))
    print_table(("Kind", "Name", "From", "What it does"), rows, "l")


@app.command()
def new(
    name: Annotated[str, typer.Argument(help="What users will call it.")],
    kind: Annotated[str, typer.Option(help=f"One of {', '.join(KINDS_BY_TEMPLATE)}.")] = "grouping",
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The new folder; ./NAME by default.")
    ] = None,
) -> None:
    """Write a working plugin package with a test."""
    folder = write_package(name, kind, out)
    print(f"Wrote {folder}. To install and test it:\n")
    print(f"  pip install -e '{folder.resolve()}[test]'\n  pytest '{folder}'")


@app.command()
def check(
    targets: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NAME|FILE.py]...",
            help="Names may have options. By default, every plugin that is not built in.",
        ),
    ] = None,
    files: Plugins = None,
) -> None:
    """Run plugins through the conformance suite. Exits with 1 if one fails."""
    with with_plugins(files):
        registry = current()
        names = [e.name for e in registry.entries if e.source.label != "relayopt"]
        verdicts = [v for target in targets or dict.fromkeys(names) for v in examine(target)]
    for verdict in verdicts:
        print(verdict)
    if not verdicts:
        print("There are only built-in plugins; name a plugin or a file to check.")
    if any(verdict.problems for verdict in verdicts) or (registry.broken and not targets):
        raise typer.Exit(1)
