"""Gathers chunks into the result arrays and an xarray Dataset."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from relayopt.study.defining.definition import makes_demands, points_of, stored_metrics
from relayopt.study.defining.rows import COLUMNS, FAILED, NOT_RUN, STATUSES, Chunk
from relayopt.study.reporting.outage import SERVICE_METRICS, service_metric
from relayopt.study.reporting.quantities import attributes
from relayopt.study.reporting.selection import coordinate
from relayopt.study.reporting.statistics import estimate
from relayopt.study.running.job import Job
from relayopt.study.storing.sheets import Layout, Sheet, rows_from
from relayopt.support.errors import RelayoptError
from relayopt.support.version import __version__

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 2
MOST_FAILURE_RECORDS = 1000


class Collector:
    """Holds the results of the study's samples, in their final layout."""

    def __init__(self, job: Job) -> None:
        self.job, self.samples, self.identity = job, job.study.samples, job.identity()
        self.layout, self.metrics = Layout(self.identity), stored_metrics(job.study)
        rows, width = job.sampler.shape
        require_room(8 * self.samples * rows * (width + 2), "the results")
        self.failures: dict[tuple[int, int], dict[str, Any]] = {}
        self.arrays: dict[str, NDArray[Any]] = {
            name: np.empty((rows, self.samples), np.int8 if name == "status" else float)
            for name in (*COLUMNS, "ese", "jain_index")
        }
        self.arrays["user_rates"] = np.empty((rows, self.samples, job.sampler.users))
        self.arrays |= {name: np.empty((rows, self.samples)) for name in self.metrics}
        self.status = self.arrays["status"]
        self.status[:] = NOT_RUN
        self.users = np.tile([p.users for p in points_of(job.study)], len(job.study.methods))

    def add_chunk(self, chunk: Chunk) -> None:
        everything = range(len(self.users))
        self.add(self.layout.sheet(chunk.start, chunk.rows, chunk.failures), everything, everything)

    def add(self, sheet: Sheet, sources: Sequence[int], targets: Sequence[int]) -> None:
        """Copy runs of a sheet to these rows."""
        rows = sheet.rows[: max(self.samples - sheet.start, 0), sources].transpose(1, 0, 2)
        span, run = slice(sheet.start, sheet.start + rows.shape[1]), sheet.runs[0]
        users, rates = self.users[targets], np.zeros((*rows.shape[:2], self.job.sampler.users))
        shared = min(run.users, rates.shape[2])
        rates[..., :shared] = rows[..., len(COLUMNS) :][..., :shared]
        values = {name: rows[..., column] for column, name in enumerate(COLUMNS)}
        for column, (name, _) in enumerate(run.metrics, len(COLUMNS) + run.users):
            if name in self.metrics:
                values[name] = rows[..., column]
        values["ese"] = values["se"] / values["power_w"]
        with np.errstate(invalid="ignore"):
            shares = rates / values["se"][..., None]
        values["jain_index"] = 1 / (users[:, None] * np.sum(shares**2, axis=-1))
        present = np.arange(rates.shape[-1]) < users[:, None, None]
        values["user_rates"] = np.where(present, rates, math.nan)
        ran = values["status"] != NOT_RUN
        for name, value in values.items():
            held = self.arrays[name][targets, span]
            np.copyto(held, value, "unsafe", ran[..., None] if name == "user_rates" else ran)
            self.arrays[name][targets, span] = held
        if sheet.failures or self.failures:
            self._note(sheet, sources, targets)

    def _note(self, sheet: Sheet, sources: Sequence[int], targets: Sequence[int]) -> None:
        """Keep the latest record of the first runs that still stand as failed."""
        for source, row in zip(sources, targets, strict=True):
            label, place = self.layout.names[row]
            for failure in sheet.failures.get(source, ()):
                if failure["sample"] < self.samples:
                    self.failures[failure["sample"], row] = failure | {
                        "method": label,
                        "point": place,
                    }
        standing = sorted(run for run in self.failures if self.status[run[::-1]] == FAILED)
        self.failures = {run: self.failures[run] for run in standing[:MOST_FAILURE_RECORDS]}

    def sheet_from(self, start: int) -> Sheet:
        stop = max(
            start, 1 + int(np.flatnonzero((self.status != NOT_RUN).any(axis=0)).max(initial=0))
        )
        rows = rows_from(
            {name: array[:, start:stop] for name, array in self.arrays.items()}, self.metrics
        )
        return self.layout.sheet(start, rows, self.failures.values())

    def pending(self, samples: int, retry_failed: bool = False) -> NDArray[np.bool_]:
        """The runs to do: (samples, methods x points)."""
        status = self.status[:, :samples].T
        return (status == NOT_RUN) | (retry_failed & (status == FAILED))

    def dataset(self, samples: int) -> xr.Dataset:
        import xarray as xr

        study = self.job.study
        coords: dict[str, Any] = {"method": [method.label for method in study.methods]}
        for key, values in study.sweep.items():
            coords[key] = (key, list(map(coordinate, values)), attributes(key))
        dims = [*coords, "sample", "user"]
        shape = (len(study.methods), *map(len, study.sweep.values()))
        coords |= {"sample": np.arange(samples), "user": np.arange(self.job.sampler.users)}
        variables: dict[str, Any] = {}
        for name in dict.fromkeys(("se", "ese", *self.arrays)):
            array = self.arrays[name][:, :samples]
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
        arrays: dict[str, Any] = {
            name: part[name].values.reshape(runs, -1) for name in (*COLUMNS, *metrics)
        }
        arrays["user_rates"] = part["user_rates"].values.reshape(runs, -1, results.sizes["user"])
        yield layout.sheet(start, rows_from(arrays, metrics), failures)


def _with_cell_edge(dataset: xr.Dataset) -> xr.Dataset:
    name = "user_rate_p5"
    rate = estimate(dataset, name)[0]
    # Bare values: the coordinates of `rate` have lost their units and would replace ours.
    return dataset.assign({name: (rate.dims, rate.values, attributes(name))})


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
