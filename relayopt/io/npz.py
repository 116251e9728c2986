"""NumPy's .npz and .npy files. `numpy.load` reads an array whole, so only its headers are used."""

from __future__ import annotations

import zipfile
from contextlib import ExitStack
from functools import partial
from typing import IO, Any

from numpy.lib import format as npy

from relayopt.io.arrays import PIECE_BYTES, Packed, Struct


class _Cursor:
    """A position of its own in a shared file.

    Members that share an archive seek to the wrong place in early Python 3.12 and 3.13.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.position = file, 0

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self.position

    def seek(self, offset: int, whence: int = 0) -> int:
        self.file.seek(self.position)
        self.file.seek(offset, whence)
        self.position = self.file.tell()
        return self.position

    def read(self, size: int = -1) -> bytes:
        left = max(self.file.seek(0, 2) - self.position, 0)
        self.file.seek(self.position)
        data = self.file.read(min(size, left))
        self.position += len(data)
        return data


def _array(file: IO[bytes]) -> Packed:
    old = npy.read_magic(file) == (1, 0)
    if int.from_bytes(file.read(2 if old else 4), "little") > 2**16:
        raise EOFError("its header is too long")
    file.seek(npy.MAGIC_LEN)
    shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded; save a numeric array")
    if dtype.kind not in "iufc" or min(shape, default=0) < 0:
        raise ValueError(f"it must hold numbers, not {dtype} of shape {shape}")
    return Packed(file, file.tell(), dtype, shape or (1,), fortran)


def open_npz(file: IO[bytes], stack: ExitStack) -> Struct:
    def archive() -> zipfile.ZipFile:
        return stack.enter_context(zipfile.ZipFile(_Cursor(file)))

    def member(name: str) -> Packed:
        stream: Any = stack.enter_context(archive().open(name))
        stream.MAX_SEEK_READ = PIECE_BYTES
        while stream.read(PIECE_BYTES):  # the checksum is tested at the end
            pass
        stream.seek(0)
        return _array(stream)

    held = archive().namelist()
    names = [name for name in held if name.endswith(".npy")]
    if any(name.endswith("data.pkl") for name in held):
        raise ValueError(
            "it is a PyTorch file, which holds pickled objects that are never loaded. Pass the "
            "tensor itself, or write it with numpy.save(path, tensor.numpy())"
        )
    if held and not names:
        raise ValueError(f"it is a zip archive of {', '.join(held[:3])}, not a .npz; unpack it")
    return Struct({name.removesuffix(".npy"): partial(member, name) for name in names})


def open_npy(file: IO[bytes]) -> Packed:
    return _array(file)
