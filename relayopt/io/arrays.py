"""What a file holds: arrays, cells and structs, known by their shape before anything is read."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Index = Sequence[Sequence[int]]
"""The entries to read along each axis, in rising order."""
MOST_CELLS = 1_000_000
PIECE_BYTES = 2**20


class ByteSource(Protocol):
    """What a reader needs of an open file."""

    def seek(self, position: int, /) -> object: ...

    def read(self, size: int, /) -> bytes: ...


class Array:
    """Real or complex numbers."""

    shape: tuple[int, ...]
    is_complex = False
    matlab = False
    """Whether trailing axes of length 1 may be missing."""
    axes: tuple[str, ...] = ()
    """The names that the file gives to the axes, if it does."""

    def read(self, index: Index) -> NDArray[Any]:
        raise NotImplementedError

    def whole(self) -> NDArray[Any]:
        return self.read([range(length) for length in self.shape])


@dataclass(frozen=True)
class CellArray:
    """A cell array or an array of structs. `item` counts in column-major order."""

    shape: tuple[int, ...]
    item: Callable[[int], Node]

    def __post_init__(self) -> None:
        if math.prod(self.shape) > MOST_CELLS:
            raise ValueError(f"cells of shape {self.shape} pass the limit of {MOST_CELLS:,} cells")


@dataclass(frozen=True)
class Struct:
    """A struct, a group or a whole file. Opening a field that holds no numbers is a ValueError."""

    fields: Mapping[str, Callable[[], Node]]
    structs: frozenset[str] = frozenset()
    """The fields that are structs themselves."""
    separator: str = "."


Node = Array | CellArray | Struct


def read_exactly(file: ByteSource, size: int) -> bytes:
    data = file.read(size)
    if len(data) < size:
        raise EOFError("it ends too early")
    return data


def taken(array: NDArray[Any], index: Index) -> NDArray[Any]:
    for axis, kept in enumerate(index):
        if len(kept) < array.shape[axis]:
            array = array.take(kept, axis)
    return array


class InMemory(Array):
    """An array that is already loaded."""

    def __init__(self, array: NDArray[Any], axes: Sequence[str] = ()) -> None:
        if array.dtype.kind not in "iufc":
            raise ValueError(f"it must hold numbers, not {array.dtype}")
        self.array, self.axes = np.atleast_1d(array), tuple(axes)
        self.shape, self.is_complex = self.array.shape, array.dtype.kind == "c"

    def read(self, index: Index) -> NDArray[Any]:
        return np.ma.filled(
            self.array[np.ix_(*index)].astype(complex if self.is_complex else float), np.nan
        )


EMPTY = InMemory(np.empty(0))


@dataclass(frozen=True)
class Packed(Array):
    """Numbers that lie side by side in a stream. One read seeks only forward."""

    file: ByteSource
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    fortran: bool
    matlab: bool = False

    def __post_init__(self) -> None:
        vars(self)["is_complex"] = self.dtype.kind == "c"

    def read(self, index: Index) -> NDArray[Any]:
        turn = slice(None, None, -1 if self.fortran else 1)
        array = self._part(self.offset, self.shape[turn], index[turn])
        return array.T if self.fortran else array

    def _part(self, offset: int, shape: tuple[int, ...], index: Index) -> NDArray[Any]:
        step = math.prod(shape[1:]) * self.dtype.itemsize
        if step > PIECE_BYTES:
            return np.stack([self._part(offset + i * step, shape[1:], index[1:]) for i in index[0]])
        pieces = []
        for run in _runs(index[0], PIECE_BYTES // step):
            self.file.seek(offset + run.item(0) * step)
            data = read_exactly(self.file, (run.item(-1) + 1 - run.item(0)) * step)
            piece = np.frombuffer(data, self.dtype).reshape(-1, *shape[1:])
            pieces.append(taken(piece, [run - run[0], *index[1:]]))
        return np.concatenate(pieces)


def _runs(entries: Sequence[int], reach: int) -> Iterator[NDArray[np.intp]]:
    left = np.asarray(entries)
    while len(left):
        count = np.searchsorted(left, left[0] + reach)
        yield left[:count]
        left = left[count:]


def combined(real: NDArray[Any], imaginary: NDArray[Any]) -> NDArray[np.complex128]:
    array = real.astype(complex)
    array.imag = imaginary
    return array


class Pair(Array):
    """A complex array that is stored as two real ones."""

    is_complex = True

    def __init__(self, real: Array, imaginary: Array) -> None:
        self.real, self.imaginary = real, imaginary
        self.shape, self.matlab, self.axes = real.shape, real.matlab, real.axes

    def read(self, index: Index) -> NDArray[Any]:
        return combined(self.real.read(index), self.imaginary.read(index))


def paired(real: Node, imaginary: Node) -> Node:
    if (
        isinstance(real, CellArray)
        and isinstance(imaginary, CellArray)
        and real.shape == imaginary.shape
    ):
        return CellArray(real.shape, lambda i: paired(real.item(i), imaginary.item(i)))
    if isinstance(real, Array) and isinstance(imaginary, Array):
        alike = (real.shape, real.axes) == (imaginary.shape, imaginary.axes)
        if alike and not (real.is_complex or imaginary.is_complex):
            return Pair(real, imaginary)
    raise ValueError("two names mean two real arrays with the same axes: real, imaginary")


def not_numbers(what: str) -> ValueError:
    advice = "save full(...) of it" if "sparse" in what else "save the numbers as a plain array"
    return ValueError(f"it is {what}, not an array of numbers; {advice}")
