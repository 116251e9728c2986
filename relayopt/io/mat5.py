"""Finds the arrays in MATLAB's v5 to v7 files.

SciPy can only load a variable whole, and allocates whatever a cell's header declares. This walks
the headers alone, so that sizes are checked first and samples are read a few at a time.
"""

from __future__ import annotations

import io
import math
import struct
import zlib
from dataclasses import dataclass
from functools import cache, partial
from typing import IO, Any

import numpy as np

from relayopt.io.arrays import (
    EMPTY,
    ByteSource,
    CellArray,
    Node,
    Packed,
    Pair,
    Struct,
    not_numbers,
    read_exactly,
)

HEADER_BYTES = 128
MATRIX, COMPRESSED = 14, 15
CELL, STRUCT, OBJECT, OPAQUE, NUMERIC = 1, 2, 3, 17, range(6, 16)
OTHER_CLASSES = {4: "a MATLAB char", 5: "a sparse matrix", 16: "a function handle"}
COMPLEX_FLAG, LOGICAL_FLAG = 0x800, 0x200
TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
LONGEST_FIELD, MOST_AXES = 2**16, 32
PAGE, KEPT_PAGES, PAGES_BETWEEN_MARKS = 2**18, 8, 32


class Inflated:
    """A zlib stream as a file. It keeps a few pages, and marks from which to start again."""

    def __init__(self, file: ByteSource, start: int) -> None:
        self.file, self.position, self.verified = file, 0, False
        self.marks: dict[int, tuple[Any, int]] = {0: (zlib.decompressobj(), start)}
        self.pages: dict[int, tuple[bytes, tuple[Any, int]]] = {}

    def _inflate(self, number: int) -> None:
        inflater, source = self.marks.get(number) or self.pages[number - 1][1]
        inflater, data = inflater.copy(), b""
        while len(data) < PAGE and not inflater.eof:
            self.file.seek(source)
            packed = self.file.read(2**16)
            piece = inflater.decompress(packed, PAGE - len(data))
            if not packed and not piece:
                raise EOFError("it ends too early")
            data, source = data + piece, source + len(packed) - len(inflater.unconsumed_tail)
        self.pages[number] = data, (inflater, source)
        if (number + 1) % PAGES_BETWEEN_MARKS == 0:
            self.marks[number + 1] = inflater, source
        if len(self.pages) > KEPT_PAGES:
            del self.pages[next(iter(self.pages))]

    def _page(self, wanted: int) -> bytes:
        if wanted not in self.pages:
            starts = (*self.marks, *(number + 1 for number in self.pages))
            for number in range(max(n for n in starts if n <= wanted), wanted + 1):
                self._inflate(number)
                if not self.pages[number][0]:
                    return b""
        self.pages[wanted] = self.pages.pop(wanted)
        return self.pages[wanted][0]

    def seek(self, position: int) -> None:
        self.position = position

    def read(self, size: int) -> bytes:
        pieces = []
        while size:
            number, start = divmod(self.position, PAGE)
            if not (piece := self._page(number)[start : start + size]):
                break
            pieces.append(piece)
            size, self.position = size - len(piece), self.position + len(piece)
        return b"".join(pieces)

    def verify(self) -> None:
        """zlib's checksum is at the end."""
        if not self.verified:
            self._page(2**40)
            self.verified = True


@dataclass(frozen=True)
class Tag:
    """The type of a data element, and where its bytes lie."""

    kind: int
    size: int
    start: int
    end: int


@dataclass(frozen=True)
class Header:
    """What a variable says of itself, and where its values lie."""

    name: str
    flags: int
    shape: tuple[int, ...]
    body: int
    end: int

    @property
    def kind(self) -> int:
        return self.flags & 0xFF

    @property
    def is_one_struct(self) -> bool:
        return self.kind == STRUCT and math.prod(self.shape) == 1


class Reader:
    """Walks the elements of one stream."""

    def __init__(self, order: str, file: ByteSource) -> None:
        self.order, self.file = order, file

    def tag(self, place: int) -> Tag:
        self.file.seek(place)
        (word,) = struct.unpack(self.order + "I", read_exactly(self.file, 4))
        if word >> 16:
            return Tag(word & 0xFFFF, word >> 16, place + 4, place + 8)
        (size,) = struct.unpack(self.order + "I", read_exactly(self.file, 4))
        return Tag(word, size, place + 8, place + 8 + size + -size % 8)

    def field(self, place: int) -> tuple[bytes, int]:
        tag = self.tag(place)
        if tag.size > LONGEST_FIELD:
            raise ValueError("a header is damaged")
        return read_exactly(self.file, tag.size), tag.end

    def numbers(self, place: int) -> tuple[tuple[int, ...], int]:
        data, end = self.field(place)
        return struct.unpack(f"{self.order}{len(data) // 4}I", data), end

    def header(self, place: int) -> Header:
        tag = self.tag(place)
        if tag.kind != MATRIX:
            raise ValueError("a header is damaged")
        if not tag.size:
            return Header("", NUMERIC[0], (0, 0), tag.end, tag.end)
        (flags, _), place = self.numbers(tag.start)
        shape, place = ((1, 1), place) if flags & 0xFF == OPAQUE else self.numbers(place)
        name, place = self.field(place)
        if not 2 <= len(shape) <= MOST_AXES or place > tag.end:
            raise ValueError("a header is damaged")
        return Header(name.decode("latin-1"), flags, shape, place, tag.end)

    def places(self, place: int, count: int, end: int) -> list[int]:
        """Where each of `count` elements starts."""
        found = []
        for _ in range(count):
            found.append(place)
            place = self.tag(place).end
            if place > end:
                raise ValueError("it declares more cells or fields than it has")
        return found

    def struct_of(self, headers: dict[str, Header]) -> Struct:
        fields = {name: partial(self.value, header) for name, header in headers.items()}
        return Struct(fields, frozenset(name for name, h in headers.items() if h.is_one_struct))

    def structs(self, header: Header) -> Node:
        (width,), place = self.numbers(header.body)
        text, place = self.field(place)
        starts = range(0, len(text), max(width, 1))
        names = [text[i : i + width].partition(b"\0")[0].decode("latin-1") for i in starts]
        places = cache(
            partial(self.places, place, math.prod(header.shape) * len(names), header.end)
        )

        def item(number: int) -> Struct:
            own = places()[number * len(names) : (number + 1) * len(names)]
            return self.struct_of(dict(zip(names, map(self.header, own), strict=True)))

        return item(0) if header.is_one_struct else CellArray(header.shape, item)

    def describe(self, header: Header) -> str:
        if header.kind not in (OBJECT, OPAQUE):
            return OTHER_CLASSES.get(header.kind, "a MATLAB logical or an unknown class")
        name, place = self.field(header.body)
        if header.kind == OPAQUE:
            name = self.field(place)[0]
        return f"a MATLAB {name.decode('latin-1')[:80]}"

    def value(self, header: Header) -> Node:
        place, count = header.body, math.prod(header.shape)
        if not count:
            return EMPTY
        if header.kind == STRUCT:
            return self.structs(header)
        if header.kind == CELL:
            places = cache(partial(self.places, place, count, header.end))
            return CellArray(header.shape, lambda i: self.value(self.header(places()[i])))
        if header.kind not in NUMERIC or header.flags & LOGICAL_FLAG:
            raise not_numbers(self.describe(header))
        parts = []
        for _ in range(2 if header.flags & COMPLEX_FLAG else 1):
            tag = self.tag(place)
            dtype = np.dtype(self.order + TYPES.get(tag.kind, "V1"))
            if dtype.kind == "V" or tag.size != dtype.itemsize * count or tag.end > header.end + 7:
                raise ValueError(f"it declares the shape {header.shape}, but has {tag.size} bytes")
            parts.append(Packed(self.file, tag.start, dtype, header.shape, True, matlab=True))
            place = tag.end
        if header.end - place >= 8:
            raise ValueError("a header is damaged")
        if isinstance(self.file, Inflated):
            self.file.verify()
        return Pair(*parts) if len(parts) == 2 else parts[0]


def open_mat5(file: IO[bytes]) -> Struct:
    order = "<" if read_exactly(file, HEADER_BYTES).endswith(b"IM") else ">"
    plain, length = Reader(order, file), file.seek(0, io.SEEK_END)
    fields, structs = {}, set()
    place = HEADER_BYTES
    while place < length:
        tag = plain.tag(place)
        if tag.start + tag.size > length:
            raise EOFError("it ends too early")
        reader, start = plain, place
        if tag.kind == COMPRESSED:
            reader, start = Reader(order, Inflated(file, tag.start)), 0
        header = reader.header(start)
        if isinstance(reader.file, Inflated):
            reader.file.pages.clear()
        if header.name:
            fields[header.name] = partial(reader.value, header)
            structs |= {header.name} if header.is_one_struct else set()
        place = tag.start + tag.size
    return Struct(fields, frozenset(structs))
