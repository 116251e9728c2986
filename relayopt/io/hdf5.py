"""HDF5 and what is built on it: NetCDF 4, MATLAB's v7.3 files and Octave's -hdf5 files."""

from __future__ import annotations

import math
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from relayopt.io.arrays import (
    EMPTY,
    Array,
    CellArray,
    Index,
    Node,
    Struct,
    combined,
    not_numbers,
    taken,
)
from relayopt.io.packing import unpacked

PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"))
MATLAB_NUMBERS = ("double", "single", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)))
FILTERS = {
    307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "Bitshuffle", 32013: "ZFP",
    32015: "Zstandard", 32026: "Blosc2",
}  # fmt: skip


class Dataset(Array):
    """MATLAB and Octave store the axes in reverse."""

    def __init__(self, dataset: h5py.Dataset, matlab: bool) -> None:
        # An element may be a fixed array, which h5py shows as further axes.
        element, inner_shape = dataset.dtype.base, dataset.dtype.shape
        fields = {name.lower(): name for name in element.names or ()}
        self.parts = next(
            ([fields[a], fields[b]] for a, b in PART_NAMES if {*fields} == {a, b}), []
        )
        types = [element[part] for part in self.parts] or [element]
        if self.parts and types[0].shape == types[1].shape:  # so may each part
            inner_shape, types = inner_shape + types[0].shape, [dtype.base for dtype in types]
        if any(dtype.kind not in "iufc" for dtype in types):
            raise ValueError(f"it must hold real or complex numbers, not {dataset.dtype}")
        _require_readable(dataset)
        self.dataset, self.matlab = dataset, matlab
        self.shape = (dataset.shape + inner_shape)[:: -1 if matlab else 1] or (1,)
        self.is_complex = element.kind in "cV"
        self.axes = _axis_names(dataset)
        if self.axes:
            self.axes += tuple(f"element_{axis}" for axis in range(len(inner_shape)))

    def read(self, index: Index) -> NDArray[Any]:
        index = index[::-1] if self.matlab else index
        stored, within = index[: self.dataset.ndim], index[self.dataset.ndim :]
        # h5py takes a list along one axis only, so the others are read from end to end.
        outer: list[Any] = [slice(kept[0], kept[-1] + 1) for kept in stored]
        inner: list[Any] = [np.subtract(kept, kept[0]) for kept in stored]
        if stored:
            axis = max(range(len(stored)), key=lambda a: (inner[a][-1] + 1) / len(stored[a]))
            if inner[axis][-1] >= len(stored[axis]):
                outer[axis], inner[axis] = list(stored[axis]), range(len(stored[axis]))
        array = self.dataset[tuple(outer)] if stored else self.dataset[...]
        if self.parts:
            array = combined(*(array[part] for part in self.parts))
        array = taken(np.atleast_1d(array), [*inner, *within])
        return array.T if self.matlab else array


def _require_readable(dataset: h5py.Dataset) -> None:
    folder = Path(dataset.file.filename).parent
    sources = {s.file_name for s in dataset.virtual_sources()} if dataset.is_virtual else set()
    if dataset.external or any(not (folder / name).exists() for name in sources):
        raise ValueError("its data lie in other files")
    layout = dataset.id.get_create_plist()
    for code, *_ in map(layout.get_filter, range(layout.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                import hdf5plugin  # noqa: F401 (it registers the filters)
        if not h5py.h5z.filter_avail(code):
            raise ValueError(
                f"it is compressed with the HDF5 filter {FILTERS.get(code, code)}, which is not "
                "installed; pip install hdf5plugin, or save it with gzip compression"
            )


def _axis_names(dataset: h5py.Dataset) -> tuple[str, ...]:
    if not dataset.attrs.keys() & {"DIMENSION_LIST", "DIMENSION_LABELS"}:
        return ()
    return tuple(
        axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else f"dim_{number}")
        for number, axis in enumerate(dataset.dims)
    )


def _text(value: Any) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _is_struct(node: Any) -> bool:
    if not isinstance(node, h5py.Group):
        return False
    if "OCTAVE_NEW_FORMAT" in node.attrs:
        return _text(node["type"][()]) == "scalar struct"
    return _text(node.attrs.get("MATLAB_class", "struct")) == "struct" and not _columns(node)


def _member(group: h5py.Group, name: str, matlab: bool) -> Node:
    link = group.get(name, getlink=True)
    if isinstance(link, h5py.ExternalLink):
        raise ValueError(f"it is a link to the file {link.filename}; read that file")
    return node_of(group[name], matlab)


def _fields(group: h5py.Group, matlab: bool) -> Struct:
    fields, structs = {}, set()
    for name in group:
        node = (
            None
            if isinstance(group.get(name, getlink=True), h5py.ExternalLink)
            else group.get(name)
        )
        bare_axis = node is not None and "not a netCDF variable" in _text(node.attrs.get("NAME"))
        if not (name.startswith("#") or bare_axis):
            fields[name] = partial(_member, group, name, matlab)
            if _is_struct(node) and not _is_ancestor(node, group):
                structs.add(name)
    return Struct(fields, frozenset(structs), "." if matlab else "/")


def _is_ancestor(node: h5py.Group, group: h5py.Group) -> bool:
    while node != group and group.name != "/":
        group = group.parent
    return node == group


def _columns(group: h5py.Group) -> dict[str, h5py.Dataset]:
    """MATLAB keeps an array of structs as an array of references for each field."""
    if "MATLAB_class" not in group.attrs:
        return {}
    return {
        name: node
        for name, node in group.items()
        if isinstance(node, h5py.Dataset)
        and h5py.check_dtype(ref=node.dtype)
        and "MATLAB_class" not in node.attrs
    }


def _referred(references: h5py.Dataset) -> CellArray:
    def item(number: int) -> Node:
        return node_of(
            references.file[references[np.unravel_index(number, references.shape)]], True
        )

    return CellArray(references.shape[::-1], item)


def _structs(columns: dict[str, Any]) -> Node:
    if not columns or not all(isinstance(cells, CellArray) for cells in columns.values()):
        return EMPTY
    shape = next(iter(columns.values())).shape
    return CellArray(shape, lambda i: Struct({k: partial(v.item, i) for k, v in columns.items()}))


def _octave(group: h5py.Group) -> Node:
    kind, value = _text(group["type"][()]), group["value"]
    if "OCTAVE_EMPTY_MATRIX" in group.attrs:
        return EMPTY
    if kind == "scalar struct":
        return _fields(value, True)
    if kind == "struct":
        return _structs({name: _octave(column) for name, column in value.items()})
    if kind == "cell":
        shape = tuple(int(length) for length in value["dims"][:64][::-1])
        names = {int(name[1:]): name for name in value if name != "dims"}
        return CellArray(shape, lambda i: _octave(value[names[i]])) if math.prod(shape) else EMPTY
    if "sparse" in kind or "bool" in kind or not kind.endswith(("matrix", "scalar")):
        raise not_numbers(f"an Octave {kind}")
    return Dataset(value, True)


def node_of(node: Any, matlab: bool = False) -> Node:
    if "OCTAVE_NEW_FORMAT" in node.attrs:
        return _octave(node)
    if node.name and node.name.endswith("/value") and "OCTAVE_NEW_FORMAT" in node.parent.attrs:
        return _octave(node.parent)
    kind = _text(node.attrs.get("MATLAB_class", ""))
    matlab = matlab or bool(kind)
    if "MATLAB_sparse" in node.attrs:
        raise not_numbers("a sparse matrix")
    if node.attrs.get("MATLAB_empty", 0):
        return EMPTY
    if kind not in ("", "cell", "struct", *MATLAB_NUMBERS):
        raise not_numbers(f"a MATLAB {kind}")
    if isinstance(node, h5py.Group):
        columns = {name: _referred(column) for name, column in _columns(node).items()}
        return _structs(columns) if columns else _fields(node, matlab)
    if not isinstance(node, h5py.Dataset):
        raise not_numbers("a data type")
    if node.shape is None or 0 in node.shape:
        return EMPTY
    if matlab and h5py.check_dtype(ref=node.dtype):
        return _referred(node)
    return unpacked(Dataset(node, matlab), node.dtype, node.attrs)


def open_hdf5(source: Path | IO[bytes], stack: ExitStack, matlab: bool) -> Node:
    """A file that this process has open can be opened again only with the same locking."""
    if isinstance(source, Path):
        for locking in (False, True, "best-effort"):
            with suppress(OSError):
                return node_of(stack.enter_context(h5py.File(source, locking=locking)), matlab)
    try:
        return node_of(stack.enter_context(h5py.File(source)), matlab)
    except OSError as error:
        if "already open" in str(error) or "lock" in str(error).replace("block", ""):
            raise ValueError("another program has it open for writing; close it there") from None
        raise
