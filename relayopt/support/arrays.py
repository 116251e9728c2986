"""Arrays as users and plugins hand them over: NumPy's, nested lists, or another library's."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

_PLAIN = (np.ndarray, np.generic, int, float, complex, str, bytes, type(None))
# What a PyTorch tensor must go through before NumPy can read it.
_RESOLVING_STEPS = ("detach", "cpu", "resolve_conj", "resolve_neg")


def as_array(value: Any) -> NDArray[Any]:
    """`value` as a NumPy array, which may share its memory: copy what must be kept.

    A tensor may track gradients, be lazily conjugated or negated, be sparse, lie on a GPU, have a
    type that NumPy lacks, or stand in a list. No tensor library is imported.

    Raises ValueError with the cause if `value` is ragged or cannot be read.
    """
    if type(value) is np.ndarray:
        return value
    if np.ma.is_masked(value):
        raise ValueError("an array with masked entries")
    try:
        return np.asarray(without_tensors(value))
    except (TypeError, RuntimeError) as error:
        raise ValueError(f"a {type(value).__name__} that NumPy cannot read: {error}") from None


def as_vector(value: Any) -> list[Any] | None:
    """The entries of a list, a row, a column or a tensor. None if `value` has no entries.

    Raises ValueError for a table with several rows and several columns.
    """
    value = without_tensors(value)
    if isinstance(value, str | bytes | Mapping) or not np.iterable(value):
        return None
    if np.ma.is_masked(value):
        raise ValueError("it has masked entries")
    table = np.asarray(value if hasattr(value, "__array__") else list(value), dtype=object)
    if sum(length > 1 for length in table.shape) > 1:
        raise ValueError(f"expected one row or one column, not the shape {table.shape}")
    return table.ravel().tolist()


def smallest(array: NDArray[Any]) -> float:
    """`array.min()`, NaN included, in a quarter of its time on the small arrays of one sample."""
    return array.item(array.argmin())


def largest(array: NDArray[Any]) -> float:
    """`array.max()`, as `smallest` is `array.min()`."""
    return array.item(array.argmax())


def without_tensors(value: Any) -> Any:
    """`value` with each tensor in it replaced by a NumPy array. Anything else stays as it is."""
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, list | tuple):
        entries = [without_tensors(entry) for entry in value]
        return entries if isinstance(value, list) else tuple(entries)
    if isinstance(value, type):
        return value
    if hasattr(value, "detach"):
        return _from_torch(value)
    if hasattr(value, "__cuda_array_interface__") and hasattr(value, "get"):  # CuPy
        return np.asarray(value.get())
    if hasattr(value, "__array__") and hasattr(value, "dtype"):  # JAX, TensorFlow, xarray
        array = np.asarray(value)
        return array.astype(np.float32) if array.dtype.name == "bfloat16" else array
    return value


def _from_torch(tensor: Any) -> NDArray[Any]:
    for step in _RESOLVING_STEPS:
        if hasattr(tensor, step):
            tensor = getattr(tensor, step)()
    if "sparse" in str(getattr(tensor, "layout", "")):
        tensor = tensor.to_dense()
    # NumPy lacks these types. Single precision holds each of their values exactly.
    kind = str(getattr(tensor, "dtype", ""))
    if "bfloat16" in kind or "float8" in kind:
        tensor = tensor.float()
    elif "complex32" in kind:
        tensor = tensor.cfloat()
    return np.asarray(tensor.numpy() if hasattr(tensor, "numpy") else tensor)
