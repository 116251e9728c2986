"""Gathers chunks into the result arrays and an xarray Dataset."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from relayopt.cell.channels import Real
from relayopt.schedule.energy import throughput_mbps
from relayopt.study.defining.definition import makes_demands
from relayopt.study.defining.rows import (
    COLUMNS,
    EARLY_COLUMNS,
    FAILED,
    NOT_RUN,
    RATES,
    STATUSES,
    Chunk,
)
from relayopt.study.reporting.outage import SERVICE_METRICS, service_metric
from relayopt.study.reporting.quantities import attributes
from relayopt.study.reporting.selection import coordinates
from relayopt.study.reporting.statistics import edge_rate
from relayopt.study.running.job import Job
from relayopt.study.storing.migration import upgraded_values
from relayopt.study.storing.sheets import Layout, Run, Sheet, rows_from
from relayopt.support.errors import RelayoptError
from relayopt.support.version import __version__

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 3
MOST_FAILURE_RECORDS = 1000
_DERIVED = ("ese", "jain_index", "throughput_mbps", "mbit_per_joule")


class Collector:
    """Holds the results of the study's samples, in their final layout."""

    def __init__(self, job: Job) -> None:
        self.job, self.samples, self.identity = job, job.study.samples, job.identity()
        self.layout, self.metrics = Layout(self.identity), job.metrics
        rows, width = job.sampler.shape
        require_room(8 * self.samples * rows * (width + len(_DERIVED)), "the results")
        self.failures: dict[tuple[int, int, str], dict[str, Any]] = {}
        """By sample, row and metric; the metric is empty if the run itself failed."""
        self.arrays: dict[str, NDArray[Any]] = {
            name: np.empty((rows, self.samples), np.int8 if name == "status" else float)
            for name in (*COLUMNS, *_DERIVED)
        }
        self.arrays["user_rates"] = np.empty((rows, self.samples, job.sampler.users))
        self.measured = {spec: np.empty((rows, self.samples)) for spec in self.metrics}
        self.status = self.arrays["status"]
        self.status[:] = NOT_RUN
        scenarios = [case.scenario for case in job.cases]
        self.users = np.array([s.users for s in scenarios])
        self.unchosen = {
            "awake_antennas": np.array([s.bs_antennas for s in scenarios]),
            "chosen_phase_split": np.array(
                [math.nan if s.phase_split == "best" else s.phase_split for s in scenarios]
            ),
        }
        """Each case's values where nothing is chosen. A file then leaves these variables out."""

    def clear(self) -> None:
        self.status[:], self.failures = NOT_RUN, {}

    def add_chunk(self, chunk: Chunk) -> None:
        everything = range(len(self.users))
        self.add(self.layout.sheet(chunk.start, chunk.rows, chunk.failures), everything, everything)

    def add(self, sheet: Sheet, sources: Sequence[int], targets: Sequence[int]) -> None:
        """Copy runs of a sheet to these rows."""
        rows = sheet.rows[: max(self.samples - sheet.start, 0)].transpose(1, 0, 2)[list(sources)]
        span, run = slice(sheet.start, sheet.start + rows.shape[1]), sheet.runs[0]
        values = self._variables(rows, run, list(targets))
        scheduled = ~np.isnan(values["power_w"])
        # A run without demands may have been stored without the metrics of demands.
        measured: dict[str, Any] = {
            "demand_met": math.nan,
            "proved_infeasible": np.where(scheduled, 0, math.nan),
        }
        for column, (spec, _) in enumerate(run.metrics, RATES + run.users):
            measured[spec] = rows[..., column]
        ran = values["status"] != NOT_RUN
        places, all_ran = (np.array(targets), span), ran.all()
        for arrays, new in ((self.arrays, values), (self.measured, measured)):
            for name, array in arrays.items():
                if all_ran:
                    array[places] = new[name]
                else:
                    marks = ran[..., None] if array.ndim == 3 else ran
                    array[places] = np.where(marks, new[name], array[places])
        if sheet.failures or self.failures:
            self._note(sheet, sources, targets)

    def _variables(self, rows: Real, run: Run, targets: list[int]) -> dict[str, Real]:
        """The result's variables, each (targets, samples), from rows in the layout of `run`."""
        users, rates = self.users[targets], np.zeros((*rows.shape[:2], self.job.sampler.users))
        shared = min(run.users, rates.shape[2])
        rates[..., :shared] = rows[..., RATES:][..., :shared]
        values = {name: rows[..., column] for column, name in enumerate(COLUMNS)}
        values["user_rates"] = rates
        if run.rules < 3:
            for place, row in enumerate(targets):
                stored = {name: array[place] for name, array in values.items()}
                for name, array in upgraded_values(self.job.cases[row], stored).items():
                    values[name][place] = array
        scheduled = ~np.isnan(values["power_w"])
        for name, unchosen in self.unchosen.items():
            left_out = np.isnan(values[name]) & scheduled
            values[name] = np.where(left_out, unchosen[targets, None], values[name])
        values["failed_metrics"] = np.nan_to_num(values["failed_metrics"])
        values["ese"] = values["se"] / values["power_w"]
        scenarios = [self.job.cases[row].scenario for row in targets]
        for name, source in (("throughput_mbps", "se"), ("mbit_per_joule", "ese")):
            values[name] = np.array(list(map(throughput_mbps, scenarios, values[source])))
        with np.errstate(invalid="ignore"):
            shares = rates / values["se"][..., None]
        values["jain_index"] = 1 / (users[:, None] * np.sum(shares**2, axis=-1))
        present = np.arange(rates.shape[-1]) < users[:, None, None]
        values["user_rates"] = np.where(present, rates, math.nan)
        return values

    def _note(self, sheet: Sheet, sources: Sequence[int], targets: Sequence[int]) -> None:
        """Keep the latest record of the first failures that still stand."""
        for source, row in zip(sources, targets, strict=True):
            case = self.layout.cases[row]
            for failure in sheet.failures.get(source, ()):
                if failure["sample"] < self.samples:
                    key = failure["sample"], row, failure.get("metric", "")
                    self.failures[key] = failure | {
                        "method": case.method.label,
                        "point": case.point,
                    }
        standing = sorted(key for key in self.failures if self._stands(*key))
        self.failures = {key: self.failures[key] for key in standing[:MOST_FAILURE_RECORDS]}

    def _stands(self, sample: int, row: int, metric: str) -> bool:
        if not metric:
            return bool(self.status[row, sample] == FAILED)
        lost = metric in self.measured and math.isnan(self.measured[metric][row, sample])
        return lost and self.arrays["failed_metrics"][row, sample] > 0

    def rows(self, start: int, stop: int) -> Real:
        """Of those samples: (samples, cases, width)."""
        arrays = {name: array[:, start:stop] for name, array in self.arrays.items()}
        return rows_from(arrays, [array[:, start:stop] for array in self.measured.values()])

    def sheet_from(self, start: int) -> Sheet:
        last = np.flatnonzero((self.status != NOT_RUN).any(axis=0)).max(initial=0)
        rows = self.rows(start, max(start, 1 + int(last)))
        return self.layout.sheet(start, rows, self.failures.values())

    def pending(self, samples: int, retry_failed: bool = False) -> NDArray[np.bool_]:
        """The runs to do: (samples, methods x points)."""
        status = self.status[:, :samples].T
        pending = status == NOT_RUN
        if retry_failed:
            pending |= status == FAILED
            for values in self.measured.values():
                pending |= (np.isnan(values) & (self.arrays["failed_metrics"] > 0))[:, :samples].T
        return pending

    def variables(self) -> dict[str, NDArray[Any]]:
        """The arrays that the study's results show, by name."""
        study, scenarios = self.job.study, [case.scenario for case in self.job.cases]
        shown = {
            "awake_antennas": any(s.bs_antenna_sleep_power_w is not None for s in scenarios),
            "chosen_phase_split": any(s.phase_split == "best" for s in scenarios),
            "failed_metrics": any(entry.kind == "metric" for entry in self.job.plugins),
        }
        names = [name for name in self.arrays if shown.get(name, True) or name in study.metrics]
        return {name: self.arrays[name] for name in ("se", "ese", *names)} | self.measured

    def dataset(self, samples: int) -> xr.Dataset:
        import xarray as xr

        study = self.job.study
        coords: dict[str, Any] = {"method": [method.label for method in study.methods]}
        for key, values in study.sweep.items():
            coords[key] = (key, coordinates(values), attributes(key))
        dims = [*coords, "sample", "user"]
        shape = (len(study.methods), *map(len, study.sweep.values()))
        coords |= {"sample": np.arange(samples), "user": np.arange(self.job.sampler.users)}
        variables: dict[str, Any] = {}
        for name, array in self.variables().items():
            array = array[:, :samples]
            array = array.reshape(*shape, *array.shape[1:])
            variables[name] = (dims[: array.ndim], array, attributes(name))
        dataset = xr.Dataset(variables, coords)
        dataset["status"].attrs = {
            "long_name": "Status",
            "flag_values": np.arange(len(STATUSES), dtype=np.int8),
            "flag_meanings": " ".join(STATUSES),
        }
        dataset.attrs = {
            "format_version": FORMAT_VERSION,
            "relayopt_version": __version__,
            "plugin_versions": json.dumps(self.job.versions()),
            "study": json.dumps(study.to_dict() | {"samples": samples}),
            "identity": json.dumps(self.identity),
            "failures": json.dumps([f for f in self.failures.values() if f["sample"] < samples]),
        }
        for name in SERVICE_METRICS if makes_demands(study) else ("min_rate",):
            dataset[name] = (dims[:-1], service_metric(dataset, name).values, attributes(name))
        return _with_cell_edge(dataset)


def sheets_of(results: xr.Dataset, layout: Layout) -> Iterator[Sheet]:
    """A stored result, a few megabytes at a time."""
    runs, failures = len(layout.runs), json.loads(results.attrs["failures"])
    metrics = [name for name, _ in layout.runs[0].metrics]
    step = max(1, 2**22 // (runs * layout.runs[0].width))
    for start in range(0, results.sizes["sample"], step):
        part = results.isel(sample=slice(start, start + step))
        left_out = np.full((runs, part.sizes["sample"]), math.nan)
        arrays: dict[str, Any] = dict.fromkeys(COLUMNS, left_out)
        for name in COLUMNS if layout.rules >= 3 else COLUMNS[:EARLY_COLUMNS]:
            if name in part and name not in metrics:
                arrays[name] = part[name].values.reshape(runs, -1)
        arrays["user_rates"] = part["user_rates"].values.reshape(runs, -1, results.sizes["user"])
        measured = [part[name].values.reshape(runs, -1) for name in metrics]
        yield layout.sheet(start, rows_from(arrays, measured), failures)


def _with_cell_edge(dataset: xr.Dataset) -> xr.Dataset:
    name = "user_rate_p5"
    rates = dataset["user_rates"].transpose(..., "sample", "user")
    by_case = rates.values.reshape(-1, *rates.shape[-2:])
    edges = np.reshape([edge_rate(case) for case in by_case], rates.shape[:-2])
    return dataset.assign({name: (rates.dims[:-2], edges, attributes(name))})


def first_samples(dataset: xr.Dataset, samples: int) -> xr.Dataset:
    if dataset.sizes["sample"] == samples:
        return dataset
    failures = [f for f in json.loads(dataset.attrs["failures"]) if f["sample"] < samples]
    study = json.loads(dataset.attrs["study"]) | {"samples": samples}
    dataset = _with_cell_edge(dataset.isel(sample=slice(samples)))
    return dataset.assign_attrs(failures=json.dumps(failures), study=json.dumps(study))


def require_room(size_bytes: int, what: str) -> None:
    if hasattr(os, "sysconf"):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        if size_bytes > memory:
            raise RelayoptError(
                f"{what} would take {size_bytes / 2**30:,.0f} GB, but this machine has "
                f"{memory / 2**30:,.0f} GB; use fewer samples, points or methods"
            )
