"""Tells what a source of channels is, by its content, and opens it."""

from __future__ import annotations

import io
import os
import re
import struct
import sys
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from relayopt.io.arrays import CellArray, InMemory, Node, Struct, not_numbers
from relayopt.io.mat5 import open_mat5
from relayopt.io.npz import open_npy, open_npz
from relayopt.io.packing import open_classic, unpacked
from relayopt.io.text import as_path
from relayopt.support.arrays import without_tensors
from relayopt.support.errors import RelayoptError

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_RESAVE = "In MATLAB or Octave use save -v7"
FOREIGN = {
    rb"\x80[\x02-\x05].{0,12}\x8a\x0a\x6c\xfc\x9c": "a PyTorch file, which is never unpickled",
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded. Write the array with numpy.savez",
    rb"\x1f\x8b": "compressed with gzip; unpack it",
    rb"BZh|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!|.{257}ustar": "an archive; unpack it",
    rb"# Created by Octave|Octave-1-[LB]": f"in Octave's own format. {_RESAVE}",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the file with git lfs pull",
    rb"\s*<(!DOCTYPE|!doctype|html)": "a web page; the download has failed",
    rb"CDF\x05": "in NetCDF's CDF-5 format; convert it to NetCDF 4 with nccopy",
    rb".{8}\{\".{0,300}data_offsets": "a safetensors file. Write the array with numpy.savez",
    rb"[\0-\x34]\0\0\0.{8}[\0\1]\0\0\0.\0\0\0\w": f"a MATLAB v4 file. {_RESAVE}",
    rb"": f"not a .npz, MATLAB (v5 to v7.3), NetCDF or HDF5 file. {_RESAVE}",
}
_DAMAGE = (EOFError, zipfile.BadZipFile, zlib.error, struct.error, tokenize.TokenError)
_REFUSAL = (ValueError, TypeError, LookupError, OverflowError, RuntimeError, SyntaxError)


@contextmanager
def reading(what: object) -> Iterator[None]:
    try:
        yield
    except (OSError, *_DAMAGE) as error:
        cause = getattr(error, "strerror", None) or f"it is truncated or damaged ({error})"
        raise RelayoptError(f"cannot read {what}: {cause}") from None
    except _REFUSAL as error:
        raise RelayoptError(f"cannot read {what}: {error}") from None


def is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def name_of(source: Any) -> str:
    if is_path(source):
        return str(source)
    name = getattr(source, "filename" if isinstance(source, Mapping) else "name", None)
    return name if isinstance(name, str) and name else f"the {type(source).__name__}"


def _file(file: IO[bytes], path: Path | None, stack: ExitStack) -> Node:
    if isinstance(file, io.TextIOBase):
        raise ValueError("it is open as text; open it with the mode 'rb'")
    file.seek(0)
    head = file.read(4096)
    file.seek(0)
    if head.startswith(b"PK"):
        return open_npz(file, stack)
    if head.startswith(b"\x93NUMPY"):
        return open_npy(file)
    if head.startswith((b"CDF\1", b"CDF\2")):
        return open_classic(file)
    hdf5 = any(head.startswith(HDF5_SIGNATURE, place) for place in (0, 512, 1024, 2048))
    if hdf5 or (path and "h5py" in sys.modules and not head.strip(b"\0") and _is_open(path)):
        from relayopt.io.hdf5 import open_hdf5

        return open_hdf5(path or file, stack, head.startswith(b"MATLAB"))
    if head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return open_mat5(file)
    if not head or head.startswith(b"MATLAB"):
        raise EOFError("it ends too early")
    raise ValueError("it is " + next(v for k, v in FOREIGN.items() if re.match(k, head, re.DOTALL)))


def _is_open(path: Path) -> bool:
    """An HDF5 file that this process is still writing may have no signature yet."""
    files = sys.modules["h5py"].h5f
    names = (os.fsdecode(file.name) for file in files.get_obj_ids(types=files.OBJ_FILE))
    return any(Path(name).resolve() == path.resolve() for name in names)


def _value(value: Any) -> Node:
    """An array, or what `scipy.io.loadmat`, h5py or xarray gives."""
    package = type(value).__module__
    if package.startswith("h5py"):
        from relayopt.io.hdf5 import node_of

        if not value.id.valid:
            raise ValueError("it is closed")
        return node_of(value)
    if isinstance(value, Mapping):
        fields = {str(key): partial(lambda k: _value(value[k]), key) for key in value}
        inner = (k for k in value if isinstance(value, dict) and isinstance(value[k], Mapping))
        return Struct(fields, frozenset(map(str, inner)))
    if package.startswith("scipy.sparse"):
        raise not_numbers("a sparse matrix")
    if package.startswith("xarray"):
        return unpacked(
            InMemory(value.values, list(map(str, value.dims))), value.dtype, value.attrs
        )
    array = np.asanyarray(value if isinstance(value, np.ndarray) else without_tensors(value))
    if array.dtype.names and not array.ndim:
        return _value({name: array[name][()] for name in array.dtype.names})
    if array.dtype.names or (array.dtype.hasobject and array.ndim):
        items = array.ravel("F")
        return CellArray(array.shape, lambda i: _value(items[i]))
    return InMemory(array)


def opened(source: Any, stack: ExitStack) -> Node:
    if is_path(source):
        path = as_path(source)
        return _file(stack.enter_context(path.open("rb")), path, stack)
    return _file(source, None, stack) if hasattr(source, "seek") else _value(source)
