"""Writes arrays the way MATLAB stores them."""

import itertools

import h5py
import numpy as np
import scipy.io


def stored(value):
    """Trailing axes of length 1 are dropped, down to two axes."""
    if isinstance(value, dict | str) or np.asarray(value).dtype.names:
        return value
    value = np.array(value)
    while value.ndim > 2 and value.shape[-1] == 1:
        value = value[..., 0]
    if value.dtype == object:
        for index in np.ndindex(value.shape):
            value[index] = stored(value[index])
    return value


def cells(array, axes):
    """A cell array over the first axes; a row of cells if there is one such axis."""
    result = np.empty(array.shape[:axes], object)
    for index in np.ndindex(result.shape):
        result[index] = array[index]
    return np.atleast_2d(result)


NUMBERS = itertools.count()


def _put(group, name, value):
    if isinstance(value, dict) or np.asarray(value).dtype.names:
        struct = group.create_group(name)
        struct.attrs["MATLAB_class"] = np.bytes_("struct")
        for field in value if isinstance(value, dict) else value.dtype.names:
            node = _put(struct, field, value[field])
            if isinstance(value, dict) and np.asarray(value[field]).dtype == object:
                node.attrs["MATLAB_class"] = np.bytes_("cell")
        return struct
    value = np.asarray(value.encode() if isinstance(value, str) else value)
    if value.dtype == object:
        store = group.file.require_group("#refs#")
        references = [_put(store, str(next(NUMBERS)), item).ref for item in value.T.ravel()]
        data = np.array(references, h5py.ref_dtype).reshape(value.T.shape)
    elif not value.size:
        group[name] = np.array(value.shape, np.uint64)
        group[name].attrs["MATLAB_empty"] = np.uint8(1)
        return group[name]
    elif value.dtype.kind == "c":
        data = np.empty(value.T.shape, [("real", value.real.dtype), ("imag", value.real.dtype)])
        data["real"], data["imag"] = value.T.real, value.T.imag
    else:
        data = value.T
    return group.create_dataset(name, data=data)


def save(path, arrays, version):
    arrays = {name: stored(value) for name, value in arrays.items()}
    if version != "7.3":
        scipy.io.savemat(path, arrays, do_compression=version == "7")
        return
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            _put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.0 MAT-file".ljust(124) + b"\0\2IM")


def _put_octave(parent, name, value):
    group = parent.create_group(name)
    group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    array = np.asarray(value)
    if isinstance(value, dict) or array.dtype.names:
        kind = "scalar struct" if isinstance(value, dict) else "struct"
        inner = {key: value[key] for key in array.dtype.names or value}
    elif array.dtype == object:
        kind, inner = "cell", {f"_{i:02}": item for i, item in enumerate(array.ravel("F"))}
        group["value/dims"] = array.shape[::-1]
    else:
        kind, inner = "string" if isinstance(value, str) else "complex matrix", {}
        _put(group, "value", value)
    group["type"] = np.bytes_(kind)
    for key, item in inner.items():
        _put_octave(group.require_group("value"), key, item)


def save_octave(path, arrays, _):
    """As `save -hdf5` does."""
    with h5py.File(path, "w") as file:
        for name, value in arrays.items():
            _put_octave(file, name, value)
