"""`relayopt sweep`, `relayopt summary` and `relayopt reproduce`."""

import json
import math
import sys
import time
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any

import typer

from relayopt.cli.options import Infeasible, Plugins, Settings, assignments
from relayopt.cli.summary import print_summary
from relayopt.io.text import lower_keys
from relayopt.study import runner
from relayopt.study.defining.definition import Study, study_keys
from relayopt.study.dry_run import dry_run
from relayopt.study.experiments import EXPERIMENTS
from relayopt.study.reporting.latex import save_latex
from relayopt.study.reporting.outage import SERVICE_METRICS, has_demands
from relayopt.study.reporting.statistics import compare, summarize
from relayopt.study.reporting.tables import save_csv
from relayopt.study.storing.netcdf import load_results
from relayopt.support.errors import RelayoptError, unknown
from relayopt.support.spec import normalise_spec, parse_spec

Results = Annotated[Path, typer.Argument(metavar="RESULTS.nc")]
Samples = Annotated[int | None, typer.Option(help="In place of the study's own count.")]
Jobs = Annotated[int | None, typer.Option(help="Local processes; all cores by default.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on a Dask cluster.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what is there.")]
Csv = Annotated[Path | None, typer.Option(metavar="FILE", help="Write all the means as CSV.")]


def _study(
    path: Path, samples: int | None, settings: list[str] | None, plugins: list[Path] | None = None
) -> Study:
    keys = study_keys(path)
    keys["scenario"] = lower_keys(keys.get("scenario", {}), "scenario")
    fields = assignments("--set", settings)
    for key in fields.keys() & lower_keys(keys.get("sweep", {}), "sweep").keys():
        raise RelayoptError(f"cannot --set {key}: the study sweeps it")
    keys["scenario"] |= fields
    keys["plugins"] = [*keys.get("plugins", ()), *(plugins or ())]
    if samples is not None:
        keys["samples"] = samples
    return Study(**keys)


def _run(study: Study, out: Path, **options: Any) -> Any:
    try:
        return runner.sweep(study, out, **options)
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from the finished work.", file=sys.stderr)
        raise typer.Exit(130) from None


def _usual_metrics(results: Any) -> list[str]:
    study = json.loads(results.attrs["study"])
    service = SERVICE_METRICS if has_demands(results) else ()
    fairness = ("user_rate_p5", "jain_index") if study["slots"] > 1 else ()
    asked = (name for name in study.get("metrics", ()) if name not in ("status", "user_rates"))
    chosen = [name for name in ("awake_antennas", "chosen_phase_split") if name in results]
    if "sent_w" in results and any(map(_saves_power, study["methods"])):
        chosen.insert(0, "sent_w")
    return list(dict.fromkeys(["se", "ese", *service, *fairness, *chosen, *asked]))


def _saves_power(method: dict[str, Any]) -> bool:
    name, options = parse_spec(method.get("method") or method["power"])
    return name == "min-power" or options.get("objective") == "power"


def sweep(
    study_file: Annotated[Path, typer.Argument(metavar="STUDY.toml")],
    out: Annotated[Path, typer.Option(metavar="RESULTS.nc", help="Where the results go.")],
    samples: Samples = None,
    settings: Settings = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    plugins: Plugins = None,
    overwrite: Overwrite = False,
    csv: Csv = None,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Do the stored runs again that failed.")
    ] = False,
    redo: Annotated[
        list[str] | None, typer.Option(metavar="LABEL", help="Do this method's stored runs again.")
    ] = None,
    accept_changes: Annotated[
        bool, typer.Option("--accept-changes", help="Keep the stored runs of a changed plugin.")
    ] = False,
    only_estimate: Annotated[
        bool, typer.Option("--dry-run", help="Estimate the time and the file size, and stop.")
    ] = False,
) -> None:
    """Run a study. The same command resumes it, and computes only what was added to it."""
    _require_apart(study_file, out, csv)
    study = _study(study_file, samples, settings, plugins)
    if only_estimate:
        cost = dry_run(
            study,
            None if overwrite else out,
            jobs=jobs,
            redo=redo or (),
            accept_changes=accept_changes,
        )
        duration = timedelta(seconds=math.ceil(cost.seconds))
        print(
            f"{cost.runs:,} runs to do: about {duration} here, and {cost.file_bytes / 1e6:.3g} MB"
        )
        return
    results = _run(
        study,
        out,
        jobs=jobs,
        scheduler=scheduler,
        overwrite=overwrite,
        retry_failed=retry_failed,
        redo=redo or (),
        accept_changes=accept_changes,
    )
    print_summary(results, _usual_metrics(results), None)
    if csv:
        save_csv(csv, summarize(results))
    if results["se"].isnull().all():
        raise RelayoptError("every run failed")


def _require_apart(*paths: Path | None) -> None:
    given = [path.resolve() for path in paths if path]
    if len(set(given)) < len(given):
        raise RelayoptError("each input and output needs a file name of its own")


def summary(
    results_file: Results,
    metric: Annotated[
        list[str] | None, typer.Option(help="se, ese, power_w, user_rate_p5, jain_index, ...")
    ] = None,
    baseline: Annotated[
        str | None, typer.Option(help="The method to compare with; the first by default.")
    ] = None,
    csv: Csv = None,
    paired_csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the paired differences as CSV.")
    ] = None,
    samples_csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a row for each sample as CSV.")
    ] = None,
    infeasible: Infeasible = "exclude",
    latex: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the printed means as a LaTeX table.")
    ] = None,
) -> None:
    """Print means with 95% intervals, and paired differences between methods."""
    _require_apart(results_file, csv, paired_csv, samples_csv, latex)
    results = load_results(results_file)
    metrics = [normalise_spec(name) for name in metric or _usual_metrics(results)]
    print_summary(results, metrics, baseline, infeasible)
    if csv:
        save_csv(csv, summarize(results, infeasible=infeasible))
    if latex:
        save_latex(latex, results, metrics, infeasible=infeasible)
    if paired_csv:
        paired = [name for name in metrics if name != "user_rate_p5"]
        save_csv(
            paired_csv, compare(results, baseline, paired or ["se", "ese"], infeasible=infeasible)
        )
    if samples_csv:
        save_csv(samples_csv, results)


def reproduce(
    out: Annotated[Path, typer.Option(metavar="DIR", help="For results, tables and figures.")],
    figure: Annotated[
        str | None, typer.Argument(help=f"One of {', '.join(EXPERIMENTS)}; all by default.")
    ] = None,
    samples: Annotated[int | None, typer.Option(help="The paper takes 10000.")] = None,
    settings: Settings = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Run the paper's experiments and draw their figures."""
    from relayopt.plot import paper, save

    if figure is not None and figure.lower() not in EXPERIMENTS:
        raise unknown("figure", figure, EXPERIMENTS)
    names = [figure.lower()] if figure else EXPERIMENTS
    for name, study in [(n, _study(EXPERIMENTS[n], samples, settings)) for n in names]:
        began = time.perf_counter()
        results = _run(
            study, out / f"{name}.nc", jobs=jobs, scheduler=scheduler, overwrite=overwrite
        )
        save_csv(out / f"{name}.csv", summarize(results))
        drawing = paper.draw(name, results)
        for suffix in ("pdf", "png"):
            save(drawing, out / f"{name}.{suffix}")
        seconds = time.perf_counter() - began
        print(f"{out / name}.pdf: {study.samples:,} samples, {seconds:.0f} s", flush=True)
