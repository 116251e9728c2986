"""`relayopt run`."""

import json
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from relayopt.cell.channels import Channels, named_arrays, with_arrays
from relayopt.cell.parameters import validated_field
from relayopt.cell.scenario import Scenario, described_fields
from relayopt.cli.options import Plugins, Settings, assignments, with_plugins
from relayopt.cli.report import print_result, print_table
from relayopt.io.text import scenario_fields
from relayopt.registry.lookup import bind
from relayopt.schedule.result import measure
from relayopt.solving import capacity, solve
from relayopt.support.errors import RelayoptError, warn


@contextmanager
def _showing_progress(verbose: bool) -> Iterator[None]:
    logger, handler = logging.getLogger("relayopt"), logging.StreamHandler()
    earlier_level = logger.level
    if verbose:
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(earlier_level)


def _as_the_fields_ask(channels: Channels, fields: dict[str, Any]) -> Channels:
    """Given channels fix the sizes, but their relays can be left out, as in a study."""
    asked = {key: validated_field(key, fields[key]) for key in channels.sizes if key in fields}
    if asked.get("relays") == 0:
        links = named_arrays(channels).items()
        channels = with_arrays(channels, [h[:, :0] if "relay" in name else h for name, h in links])
    for key, value in asked.items():
        if value != channels.sizes.get(key, value):
            warn(f"{key} = {value} has no effect: the given channels have {channels.sizes[key]}")
    return channels


def run(
    context: typer.Context,
    scenario_file: Annotated[Path | None, typer.Argument(metavar="[SCENARIO.toml]")] = None,
    channels: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A .npz, .mat or HDF5 file; it sets the sizes."),
    ] = None,
    load: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUE", help="How to read the channels, as in preset=sionna."),
    ] = None,
    settings: Settings = None,
    grouping: Annotated[str, typer.Option(help="A name from `relayopt plugins`.")] = "ocga",
    power: Annotated[
        str, typer.Option(help="A name, with options as in 'sem(tolerance=1e-4)'.")
    ] = "esem",
    method: Annotated[
        str | None, typer.Option(help="In place of those two: wmmse, joint, exact+sem, ...")
    ] = None,
    with_capacity: Annotated[
        bool, typer.Option("--capacity", help="Also give the capacity, and the share reached.")
    ] = False,
    threads: Annotated[int, typer.Option(help="Blocks to work on at once.")] = 1,
    seed: Annotated[int, typer.Option(help="For the draw, and for random strategies.")] = 0,
    sample: Annotated[
        int | None, typer.Option(help="Which sample of the seed, or of the channel file.")
    ] = None,
    slot: Annotated[int, typer.Option(help="Which fading slot of a drawn sample.")] = 0,
    plugins: Plugins = None,
    metrics: Annotated[
        list[str] | None,
        typer.Option(
            "--metric", metavar="NAME", help="Also give a metric from `relayopt plugins`."
        ),
    ] = None,
    verbose: Annotated[
        bool, typer.Option("--verbose", "-v", help="Show the solver's progress on stderr.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    export: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the schedule: .npz, .mat or .json.")
    ] = None,
    plot_cell: Annotated[
        Path | None, typer.Option(metavar="FIGURE", help="Draw who serves whom.")
    ] = None,
    plot_convergence: Annotated[
        Path | None, typer.Option(metavar="FIGURE", help="Draw the solver's progress.")
    ] = None,
) -> None:
    """Schedule one channel sample. `relayopt fields` lists what --set takes."""
    fields = scenario_fields(scenario_file) if scenario_file else {}
    fields |= assignments("--set", settings)
    if (channels is None and load) or (channels is not None and slot):
        raise RelayoptError("--load goes with --channels, and --slot with drawn channels")
    if export and channels and export.resolve() == channels.resolve():
        raise RelayoptError(f"--export would replace the channel file {channels}")
    with with_plugins(plugins), _showing_progress(verbose):
        bound_metrics = {name: bind("metric", name) for name in metrics or ()}
        if channels is None:
            scenario = Scenario(**fields)
            links = scenario.draw(seed, sample or 0, slot)
        else:
            from relayopt.io.channel_files import checked_options, load_channels

            options = checked_options(assignments("--load", load))
            links = load_channels(channels, sample=sample, **options)
            links = _as_the_fields_ask(links, fields)
            scenario = Scenario(**fields | links.sizes)
        pair: dict[str, Any] = {
            name: value
            for name, value in (("grouping", grouping), ("power", power))
            if getattr(context.get_parameter_source(name), "name", "") != "DEFAULT"
        }
        result = solve(scenario, links, **pair, method=method, seed=seed, threads=threads)
        limit = capacity(scenario, links, threads=threads) if with_capacity else None
        measured = {name: measure(metric, result) for name, metric in bound_metrics.items()}
    if as_json or export:
        from relayopt.io.export import result_record, save_schedule
    if as_json:
        record = result_record(result) | ({"capacity": limit.bound} if limit else {})
        if measured:  # JSON has no NaN or infinity
            record["metrics"] = {k: v if math.isfinite(v) else None for k, v in measured.items()}
        print(json.dumps(record | {"scenario": scenario.model_dump()}))
    else:
        print_result(scenario, result, limit, measured)
    if export:
        save_schedule(export, result)
    if plot_cell or plot_convergence:
        from relayopt import plot

        if plot_cell:
            plot.save(plot.cell(scenario, links, result), plot_cell)
        if plot_convergence:
            plot.save(plot.convergence(result), plot_convergence)


def fields() -> None:
    """List the fields of a scenario, for files and for --set."""
    print_table(("Field", "Default", "Meaning"), described_fields(), "l")
