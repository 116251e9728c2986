"""Result files."""

from __future__ import annotations

import io
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from relayopt.io.atomic import replacing
from relayopt.io.text import FilePath, as_path, check_format
from relayopt.study.defining.rows import EARLY_COLUMNS, RATES, widened
from relayopt.study.storing.migration import upgraded_results
from relayopt.study.storing.results import FORMAT_VERSION, require_room
from relayopt.study.storing.sheets import Run, Sheet
from relayopt.support.errors import RelayoptError

if TYPE_CHECKING:
    import xarray as xr

SHELF = "shelved"
"""The group that holds work which the study no longer lists."""


class _Draft(io.FileIO):
    """Holds back a write error: HDF5 can crash the process when it closes a file after one."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        left = view = memoryview(data).cast("B")
        try:
            while left and self.error is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error
            return size or 0


def _write_shelf(group: Any, sheets: Sequence[Sheet]) -> None:
    numbers = np.concatenate([sheet.rows.ravel() for sheet in sheets])
    group.dimensions["number"] = len(numbers)
    group.create_variable("numbers", ("number",), data=numbers)
    group.attrs["runs"] = json.dumps(
        [[s.runs[0], s.start, len(s.rows), s.failures[0]] for s in sheets]
    )


def read_shelf(path: FilePath) -> Iterator[Sheet]:
    """Call it while the file is `opened`, which checks it."""
    import h5netcdf

    with as_path(path).open("rb") as raw, h5netcdf.File(raw, decode_vlen_strings=True) as file:
        if SHELF in file.groups:
            numbers = file[SHELF]["numbers"][:]
            missing = RATES - EARLY_COLUMNS if file.attrs["format_version"] < 3 else 0
            for fields, start, count, failures in json.loads(file[SHELF].attrs["runs"]):
                run = Run.from_json(fields)
                rows, numbers = np.split(numbers, [count * (run.width - missing)])
                rows = rows.reshape(count, 1, -1)
                yield Sheet([run], start, widened(rows) if missing else rows, {0: failures})


def _write_variables(draft: _Draft, results: xr.Dataset) -> None:
    """Add the variables to a file that has the coordinates, just as h5netcdf would.

    It looks each dimension up many times for each variable, which takes longer than a quick study.
    """
    import h5py

    with h5py.File(draft, "r+") as file:
        scales = {name: file[name] for name in results.dims}
        numbers = {name: scale.attrs["_Netcdf4Dimid"] for name, scale in scales.items()}
        for name, variable in results.data_vars.variables.items():
            fill = np.nan if variable.dtype.kind == "f" else None
            stored = file.create_dataset(
                name, data=variable.values, fillvalue=fill, track_order=True
            )
            ids = np.array([numbers[dimension] for dimension in variable.dims], np.int32)
            stored.attrs["_Netcdf4Coordinates"] = ids
            for axis, dimension in zip(stored.dims, variable.dims, strict=True):
                axis.attach_scale(scales[dimension])
            if fill is not None:
                stored.attrs["_FillValue"] = np.array([fill])
            stored.attrs.update(variable.attrs)


def save_results(path: FilePath, results: xr.Dataset, shelved: Sequence[Sheet] = ()) -> None:
    import h5netcdf
    from xarray.backends import H5NetCDFStore

    with replacing(path) as name, _Draft(name, "w+") as draft:
        try:
            # Not to_netcdf: older xarray writes NetCDF 3 to an open file, whatever the engine.
            with h5netcdf.File(draft, "w", decode_vlen_strings=True) as file:
                if shelved:
                    _write_shelf(file.create_group(SHELF), shelved)
                frame = results.drop_vars(list(results)).drop_encoding()
                frame.dump_to_store(H5NetCDFStore(file, mode="w"))
            if draft.error is None:
                _write_variables(draft, results)
        except Exception:
            if draft.error is None:
                raise
        if draft.error is not None:
            raise draft.error


@contextmanager
def opened(path: FilePath) -> Iterator[xr.Dataset]:
    """The results, not yet read."""
    import xarray as xr

    try:
        with (
            as_path(path).open("rb") as file,
            xr.open_dataset(file, engine="h5netcdf", cache=False, phony_dims="sort") as results,
        ):
            if not {"format_version", "study", "identity"} <= results.attrs.keys():
                raise RelayoptError(f"{path} holds no results of a relayopt study")
            check_format(path, results.attrs["format_version"], FORMAT_VERSION)
            require_room(results.nbytes, f"the results in {path}")
            yield results
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or "it is damaged, or not a NetCDF 4 file"
        raise RelayoptError(f"cannot read {path}: {cause}") from None


def load_results(path: FilePath) -> xr.Dataset:
    """Read the results that `sweep` wrote.

    Parameters
    ----------
    path : path
        A NetCDF file of this or any earlier release.

    Returns
    -------
    xarray.Dataset
        In memory, as `sweep` returned it. A file of an earlier release also gets those of today's
        variables that follow from its own.
    """
    with opened(path) as results:
        results.load()
    return upgraded_results(results)
