"""NetCDF's conventions for packed and missing values, and its classic file format."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from relayopt.io.arrays import Array, Index, InMemory, Struct

# What the NetCDF library leaves in entries that were never written.
DEFAULT_FILLS = {
    "i2": 1 - 2**15,
    "u2": 2**16 - 1,
    "i4": 1 - 2**31,
    "u4": 2**32 - 1,
    "i8": 2 - 2**63,
}
KEYS = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
RANGE_KEYS = ("valid_min", "valid_max", "valid_range")


class Unpacked(Array):
    """Stored values times `scale_factor` plus `add_offset`. Missing ones become NaN."""

    def __init__(self, stored: Array, dtype: np.dtype[Any], attributes: Mapping[str, Any]) -> None:
        self.stored, self.shape, self.axes = stored, stored.shape, stored.axes
        self.is_complex, self.matlab = stored.is_complex, stored.matlab
        known: dict[str, Any] = {
            key: np.ravel(attributes[key]) for key in KEYS + RANGE_KEYS if key in attributes
        }
        self.scale = known.get("scale_factor", np.ones(1)).astype(float).item()
        self.offset = known.get("add_offset", np.zeros(1)).astype(float).item()
        default = DEFAULT_FILLS.get(dtype.str[1:]) if self.axes else None
        fills = [
            *known.get("_FillValue", [default] * bool(default)),
            *known.get("missing_value", ()),
        ]
        # A fill of 0 reads as a blocked link, which is what it is used for.
        self.fills: list[Any] = [
            f for f in fills if np.isscalar(f) and np.isreal(f) and (f or self.offset)
        ]
        self.least, self.most = known.get("valid_range", (-np.inf, np.inf))
        self.least, self.most = (
            known.get("valid_min", self.least),
            known.get("valid_max", self.most),
        )
        unsigned = "true" in str(known.get("_Unsigned")).lower() and dtype.kind == "i"
        self.wrap = 2.0 ** (8 * dtype.itemsize) * unsigned

    def read(self, index: Index) -> NDArray[Any]:
        values = self.stored.read(index)
        missing = np.isin(values, self.fills)
        values = values.astype(complex if self.is_complex else float)
        values += self.wrap * (values.real < 0)
        missing |= (values.real < self.least) | (values.real > self.most)
        return np.where(missing, np.nan, values * self.scale + self.offset)


def unpacked(stored: Array, dtype: np.dtype[Any], attributes: Mapping[str, Any]) -> Array:
    plain = not any(key in attributes for key in KEYS + RANGE_KEYS)
    if plain and not (stored.axes and dtype.kind in "iu"):
        return stored
    return Unpacked(stored, dtype, attributes)


def open_classic(file: IO[bytes]) -> Struct:
    """NetCDF 3, which xarray writes when it has no HDF5 library."""
    from scipy.io import netcdf_file

    class Mapped(netcdf_file):  # type: ignore[misc]
        """A netCDF 3 file whose arrays stay mapped into memory."""

        def close(self) -> None:
            """The map goes with its last array, and the caller owns the file."""

        __del__ = close

    def variable(stored: Any) -> Array:
        array = InMemory(stored.data, stored.dimensions)
        return unpacked(array, stored.data.dtype, vars(stored))

    try:
        file.fileno()
    except OSError:
        mapped = False
    else:
        mapped = True
    try:
        variables = Mapped(file, mmap=mapped).variables
    except (IndexError, KeyError, ValueError, TypeError) as error:
        raise EOFError(str(error)) from None
    return Struct({name: partial(variable, stored) for name, stored in variables.items()})
