"""Gathers chunks into the result arrays and an xarray Dataset."""

from __future__ import annotations

import json
import math
import os
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from relayopt.study.definition import points_of
from relayopt.study.job import Job
from relayopt.study.outage import SERVICE_METRICS, service_metric
from relayopt.study.quantities import attributes
from relayopt.study.sampler import COLUMNS, FAILED, NOT_RUN, STATUSES, Chunk
from relayopt.study.selection import coordinate
from relayopt.study.statistics import estimate
from relayopt.support.errors import RelayoptError
from relayopt.support.version import __version__

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 2
MOST_FAILURE_RECORDS = 1000


class Collector:
    """Holds the results of the study's samples, in their final layout."""

    def __init__(self, job: Job, samples: int) -> None:
        self.job, self.samples = job, samples
        rows, width = job.sampler.shape
        require_room(8 * self.samples * rows * (width + 2), "the results")
        self.failures: list[dict[str, Any]] = []
        self.arrays = {
            name: np.empty((rows, self.samples), np.int8 if name == "status" else float)
            for name in (*COLUMNS, "ese", "jain_index")
        }
        self.arrays["user_rates"] = np.empty((rows, self.samples, job.sampler.users))
        self.status = self.arrays["status"]
        self.status[:] = NOT_RUN
        points, methods = points_of(job.study), job.study.methods
        self.users = np.tile([point.users for point in points], len(methods))
        places = [json.dumps({key: getattr(p, key) for key in job.study.sweep}) for p in points]
        runs = ((method.label, place) for method in methods for place in places)
        self.rows = {run: row for row, run in enumerate(runs)}

    def add(self, chunk: Chunk) -> None:
        rows = chunk.rows[: max(self.samples - chunk.start, 0)].transpose(1, 0, 2)
        span, rates = slice(chunk.start, chunk.start + rows.shape[1]), rows[..., len(COLUMNS) :]
        values = {name: rows[..., column] for column, name in enumerate(COLUMNS)}
        values["ese"] = values["se"] / values["power_w"]
        with np.errstate(invalid="ignore"):
            shares = rates / values["se"][..., None]
        values["jain_index"] = 1 / (self.users[:, None] * np.sum(shares**2, axis=-1))
        present = np.arange(rates.shape[-1]) < self.users[:, None, None]
        values["user_rates"] = np.where(present, rates, math.nan)
        ran = values["status"] != NOT_RUN
        for name, value in values.items():
            where = ran[..., None] if name == "user_rates" else ran
            np.copyto(self.arrays[name][:, span], value, "unsafe", where)
        self._note(chunk.failures)

    def adopt(self, earlier: xr.Dataset) -> None:
        """Take over a result of the same study with no more samples."""
        count = earlier.sizes["sample"]
        for name, array in self.arrays.items():
            array[:, :count] = earlier[name].values.reshape(array[:, :count].shape)
        self._note(json.loads(earlier.attrs["failures"]))

    def _note(self, failures: list[dict[str, Any]]) -> None:
        """Keep the latest record of each run that still stands as failed."""
        runs = {
            (f["sample"], self.rows[f["method"], json.dumps(f["point"])]): f
            for f in self.failures + failures
            if f["sample"] < self.samples
        }
        standing = sorted(run for run in runs if self.status[run[::-1]] == FAILED)
        self.failures = [runs[run] for run in standing[:MOST_FAILURE_RECORDS]]

    def pending(self, retry_failed: bool) -> NDArray[np.bool_]:
        """The runs to do: (the study's samples, methods x points)."""
        status = self.status[:, : self.job.study.samples].T
        return (status == NOT_RUN) | (retry_failed & (status == FAILED))

    def dataset(self, identity: dict[str, Any]) -> xr.Dataset:
        import xarray as xr

        study = self.job.study
        coords: dict[str, Any] = {"method": [method.label for method in study.methods]}
        for key, values in study.sweep.items():
            coords[key] = (key, list(map(coordinate, values)), attributes(key))
        dims = [*coords, "sample", "user"]
        shape = (len(study.methods), *map(len, study.sweep.values()))
        coords |= {"sample": np.arange(self.samples), "user": np.arange(self.job.sampler.users)}
        variables = {}
        for name in dict.fromkeys(("se", "ese", *self.arrays)):
            array = self.arrays[name].reshape(*shape, *self.arrays[name].shape[1:])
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
            "study": json.dumps(study.to_dict() | {"samples": self.samples}),
            "identity": json.dumps(identity),
            "failures": json.dumps(self.failures),
        }
        demands = "min_rates" in study.sweep or study.scenario.get("min_rates") is not None
        for name in SERVICE_METRICS if demands else ("min_rate",):
            dataset[name] = (dims[:-1], service_metric(dataset, name).values, attributes(name))
        return _with_cell_edge(dataset)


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
