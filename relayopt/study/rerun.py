"""The `Result` behind a stored run."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from relayopt.io.text import FilePath, as_path
from relayopt.precoding.limit import Capacity
from relayopt.registry.lookup import using
from relayopt.schedule.result import Result, detached
from relayopt.study.defining.definition import Study, rebuilt
from relayopt.study.defining.given import HELD_CHANNELS, HELD_PREFIX
from relayopt.study.defining.rows import FAILED
from relayopt.study.reporting.selection import coordinates, select
from relayopt.study.reporting.statistics import swept
from relayopt.study.running.agreement import NOISE
from relayopt.study.running.job import Job
from relayopt.study.running.runs import result_of, slot_scenario, solved
from relayopt.study.storing.netcdf import load_results
from relayopt.support.errors import RelayoptError, collecting_warnings, warn
from relayopt.support.units import checked_count

if TYPE_CHECKING:
    import xarray as xr


def rerun(
    results: xr.Dataset | FilePath,
    method: str | None = None,
    sample: int = 0,
    *,
    at: Mapping[str, Any] | None = None,
    slot: int | None = None,
    channels: Any = None,
) -> Result | Capacity:
    """Solve one stored run again, to get all that a study leaves out, such as its streams.

    It warns if the SE is not the stored one, as after a change to a plugin. A run that failed
    raises its error.

    Parameters
    ----------
    results : xarray.Dataset or path
        From `sweep` or `load_results`, or their file.
    method : str, optional
        A method's label. It may be left out if there is only one.
    sample : int
        The sample's number.
    at : mapping, optional
        A value for each swept field that has more than one.
    slot : int, optional
        In a study with `slots`, the one that is wanted. The stored values are means over all.
    channels : optional
        The study's `channels`, if they were in memory in another process or their file has moved.

    Returns
    -------
    Result
        Or a `Capacity`, if the method is the capacity. Under ``+pf`` its `bound` is None, because
        it would be in the slot's own weights.

    Examples
    --------
    >>> study = relayopt.Study(samples=5, methods=["ocga+sem"], sweep={"bs_power_dbm": [20, 40]})
    >>> results = relayopt.sweep(study, jobs=1)
    >>> result = relayopt.rerun(results, "ocga+sem", sample=3, at={"bs_power_dbm": 40})
    >>> result.se == results.se.values[0, 1, 3].item()
    True
    """
    folder = Path()
    if isinstance(results, str | os.PathLike):
        folder, results = as_path(results).parent, load_results(results)
    sample = checked_count("sample", _plain(sample))
    run = _one_run(results, _plain(method), sample, at)
    held = results.encoding.get(HELD_CHANNELS)
    study = _study_of(run, folder, held, channels)
    if slot is None and study.slots > 1:
        raise RelayoptError(
            f"a sample of this study is the mean of {study.slots} slots, each with a Result of "
            f"its own; pass slot=0 to slot={study.slots - 1}"
        )
    slot = checked_count("slot", slot or 0, most=study.slots - 1)
    with closing(Job.of(study)) as job, using(job.registry), job.threads.limit(limits=1):
        if job.file is not None and job.file_digest != _stored_digest(run):
            raise RelayoptError("these are not the channels on which the study was run")
        failed = bool(run["status"] == FAILED)
        wanted, se = _replayed(job, sample, slot, slot + 1 if failed else study.slots)
    if not (failed or math.isclose(se, float(run["se"]), rel_tol=NOISE)):
        warn(
            f"this run now has an SE of {se:.6g}, but {float(run['se']):.6g} is stored: a plugin "
            "has changed since, or this release solves it differently",
            stacklevel=2,
        )
    return wanted


def _plain(value: Any) -> Any:
    """A label or a number may come straight from a coordinate of the results."""
    return value.item() if getattr(value, "shape", None) == () else value


def _one_run(
    results: xr.Dataset, method: str | None, sample: int, at: Mapping[str, Any] | None
) -> xr.Dataset:
    if at is not None and not isinstance(at, Mapping):
        raise RelayoptError(f"at must map swept fields to values, got {at!r}")
    if not isinstance(method, str | None):
        raise RelayoptError(f"method must be a method's label, got {method!r}")
    results = select(results, method, {key: _plain(value) for key, value in (at or {}).items()})
    if "study" not in results.attrs:
        raise RelayoptError("these results have lost their attributes, which describe the study")
    if results.sizes["method"] > 1:
        raise RelayoptError(f"name a method: one of {results['method'].values.tolist()}")
    for key in swept(results):
        if results.sizes[key] > 1:
            raise RelayoptError(f"at needs a value of {key}: one of {results[key].values.tolist()}")
    if sample not in results["sample"].values:
        raise RelayoptError(f"the results have {results.sizes['sample']} samples, but not {sample}")
    return results.sel(sample=[sample]).squeeze(results["se"].dims)


def _stored_digest(run: xr.Dataset) -> str:
    return json.loads(run.attrs["identity"])["channels"]["file"]


def _found(path: str, folder: Path) -> str:
    """A file that has moved is looked for beside the results."""
    beside = folder / path.replace("\\", "/").rpartition("/")[2]
    return str(beside) if not os.path.exists(path) and beside.exists() else path


def _study_of(run: xr.Dataset, folder: Path, held: Any, channels: Any) -> Study:
    """The stored study, cut down to the method and the point of one run."""
    keys, label = json.loads(run.attrs["study"]), run["method"].item()
    keys["methods"] = [method for method in keys["methods"] if method["label"] == label]
    if not keys["methods"]:
        raise RelayoptError(f"the stored study has no method {label!r}; use its own label")
    for key, values in keys["sweep"].items():
        if key not in run.coords or run[key].item() not in coordinates(values):
            raise RelayoptError(f"these results have lost the study's own values of {key}")
        keys["sweep"][key] = [values[coordinates(values).index(run[key].item())]]
    # A file that is gone may hold only metrics, or plugins that are registered by now.
    paths = (_found(path, folder) for path in keys["plugins"])
    keys |= {"plugins": list(filter(os.path.exists, paths)), "metrics": [], "precision": None}
    source = keys["channels"]
    if channels is not None:
        if source is None:
            raise RelayoptError("this study drew its channels, so rerun takes none")
        moved = isinstance(channels, str | os.PathLike)
        keys["channels"] = source | {"file": channels} if moved else channels
    elif source is not None and not source["file"].startswith(HELD_PREFIX):
        source["file"] = _found(source["file"], folder)
    elif source is not None:
        if held is None:
            raise RelayoptError("this study's channels were in memory; pass them as channels=")
        source["file"] = held
    return rebuilt(keys)


def _replayed(job: Job, sample: int, slot: int, slots: int) -> tuple[Result | Capacity, float]:
    """What `slot` gives, and the mean SE of the first `slots`."""
    (task,) = job.sampler.tasks
    totals, se = np.zeros(task.scenario.users), 0.0
    for number in range(slots):
        scenario, shared = slot_scenario(task, totals), job.sampler.alone(sample, number)
        with collecting_warnings():  # the sweep gave them
            outcome, seconds = solved(task, scenario, shared)
        if isinstance(outcome, Capacity):
            se += outcome.se_bound
        else:
            se, totals = se + outcome.score.se, totals + outcome.score.user_rates
        if number == slot:
            wanted = outcome, seconds
    outcome, seconds = wanted
    if isinstance(outcome, Capacity):
        return outcome, se / slots
    return detached(result_of(task, outcome, seconds)), se / slots
