"""Files as people really save them."""

import gzip
import io
import pickle
import zipfile
from pathlib import Path

import h5py
import matlab
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
from helpers import ROOT

from relayopt import ChannelFile, RelayoptError, RelayoptWarning, load_channels

H = 1e-6 * np.random.default_rng(0).normal(size=(2, 3, 4, 2, 5, 2)).view(complex)[..., 0]
OWN = ("block", "user", "rx", "tx")
MATLAB = ("5", "7", "7.3")


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf_names_packing_and_fill_values(engine):
    names = ("n_tx", "users", "realization", "subcarrier", "rx_antenna")
    moved = np.einsum("snkrt->tksnr", H).copy()
    moved[0, 0, 1, 0, 0] = np.nan
    packing = {"dtype": "int16", "scale_factor": 2e-10, "add_offset": 1e-6, "_FillValue": -9}
    data = xr.Dataset({"re": (names, moved.real), "im": (names, moved.imag)})
    data.to_netcdf("a.nc", engine=engine, encoding={"re": packing, "im": packing})
    options = {"variables": {"bs_ue": ["re", "im"]}}
    with ChannelFile("a.nc", **options) as file:
        assert file[0].bs_ue == pytest.approx(H[0], abs=2e-10)
        with pytest.raises(RelayoptError, match="sample 1.*fill value"):
            file[1]
    with pytest.warns(RelayoptWarning, match="the file names the axes"):
        load_channels("a.nc", axes="tx block sample user rx", sample=0, **options)
    assert np.array_equal(load_channels(data, sample=0, **options).bs_ue, H[0])


def test_unknown_dimension_names_are_not_passed_over():
    with pytest.raises(RelayoptError, match="'phone'.*option axes"):
        load_channels(xr.DataArray(H[0], dims=("phone", "block", "rx", "tx")))
    with pytest.warns(RelayoptWarning, match="axes.*guess"):
        assert np.array_equal(load_channels(xr.DataArray(H[0])).bs_ue, H[0])


def nested():
    """data{1}.user{k}.channel is sample 0; ue(k).H is too; drops{s}{k} holds all samples."""
    users = matlab.cells(np.zeros(4), 1)
    for k in range(4):
        users[0, k] = {"channel": H[0, :, k], "name": "u"}
    data, drops = matlab.cells(np.zeros(1), 1), matlab.cells(np.zeros(2), 1)
    data[0, 0] = {"user": users}
    for s in range(2):
        drops[0, s] = matlab.cells(H[s].swapaxes(0, 1), 1)
    ue = np.empty((1, 4), [("H", object), ("id", object)])
    for k in range(4):
        ue[0, k] = H[0, :, k], np.ones((1, 1))
    return {"data": data, "drops": drops, "ue": ue, "grid": matlab.cells(H.swapaxes(1, 2), 2)}


@pytest.mark.parametrize("form", [*MATLAB, "octave"])
@pytest.mark.parametrize(
    ("path", "axes", "users"),
    [
        ("data{1}.user{:}.channel", "block rx tx user", [0, 1, 2, 3]),
        ("DATA{end}.user{2:2:4}.channel", "block rx tx {user}", [1, 3]),
        ("ue(:).H", "block rx tx user", [0, 1, 2, 3]),
        ("ue.H", "block rx tx user", [0, 1, 2, 3]),
        ("ue(3).H", "block rx tx", [2]),
        ("drops", "block rx tx {sample} {user}", [0, 1, 2, 3]),
        ("drops{:}{1:2}", "{sample, user} block rx tx", [0, 1]),
        ("grid", "block rx tx {sample} {user}", [0, 1, 2, 3]),
        ("grid{1,:}", "block rx tx user", [0, 1, 2, 3]),
    ],
)
def test_structs_and_cells_by_path(form, path, axes, users):
    (matlab.save_octave if form == "octave" else matlab.save)("a.mat", nested(), form)
    with ChannelFile("a.mat", variables=path, axes=axes) as file:
        assert len(file) == 1 + ("sample" in axes)
        assert np.array_equal(file[-1].bs_ue, H[len(file) - 1][:, users])


def test_a_file_that_octave_wrote():
    """From H = reshape(1:24, 2, 3, 4) * (1 + 2i); c = {H, 2 * H}; s(1).H = H; s(2).H = -H."""
    path, values = ROOT / "tests" / "io" / "octave.h5", np.arange(1, 25).reshape(4, 3, 2) * (1 + 2j)
    for name, factors in (("H", [1]), ("c", [1, 2]), ("s(:).H", [1, -1])):
        read = load_channels(path, variables=name, axes="tx rx block user").bs_ue
        assert np.array_equal(read, np.stack([factor * values for factor in factors], axis=1))


@pytest.mark.parametrize(
    ("path", "axes", "message"),
    [
        ("ue(0).H", "block rx tx", "from 1 to 4"),
        ("ue(:).G", "block rx tx user", "no field 'G', but H, id"),
        ("ue", "block rx tx user", "fields H, id"),
        ("ue(1).H(1)", "block rx tx", "use pick"),
        ("ue{1", "block rx tx", "no path"),
        ("drops", "block rx tx user", "braces"),
        ("grid", "block rx tx {user", "partner"),
    ],
)
def test_a_bad_path(path, axes, message):
    matlab.save("a.mat", nested(), "7")
    with pytest.raises(RelayoptError, match=message):
        load_channels("a.mat", variables=path, axes=axes)


@pytest.mark.parametrize("form", MATLAB)
def test_picks_come_before_cells_are_compared(form):
    cells = matlab.cells(np.zeros(4), 1)
    cells[0, :] = np.empty((0, 0)), H[0, :, 1], H[0, :2, 2], H[0, :, 3, :1]
    matlab.save("a.mat", {"bs_ue": cells}, form)
    read = load_channels("a.mat", axes="block rx tx user", pick={"user": [2, 1], "block": "0:2"})
    assert np.array_equal(read.bs_ue, H[0, :2][:, [2, 1]])
    assert load_channels("a.mat", axes="block rx tx {sample}", sample=3).sizes["user_antennas"] == 1
    with pytest.raises(RelayoptError, match="differ in shape: block"):
        load_channels("a.mat", axes="block rx tx user", pick={"user": "1:3"})


@pytest.mark.parametrize("form", ["npz", "h5", *MATLAB])
def test_picks_come_before_the_size_limit(form):
    array = np.arange(2 * 3 * 300 * 500.0).reshape(2, 3, 300, 500)
    if form == "npz":
        np.savez("a.npz", bs_ue=array)
    elif form == "h5":
        with h5py.File("a.h5", "w") as file:
            file["bs_ue"] = array
    else:
        matlab.save(f"a.{form}", {"bs_ue": array}, form)
    pick = {"block": 1, "rx": [299, 0, 7], "tx": "3::100"}
    read = load_channels(f"a.{form}", pick=pick, max_memory_mb=1)
    assert np.array_equal(read.bs_ue, array[1:, :, [299, 0, 7], 3::100])


def test_files_that_are_open_and_arrays_in_memory():
    np.savez("a.npz", bs_ue=H[0])
    with h5py.File("a.h5", "w") as writing, np.load("a.npz") as npz, open("a.npz", "rb") as binary:
        writing["bs_ue"] = H[0]
        copy = io.BytesIO(Path("a.npz").read_bytes())
        for source in (
            "a.h5",
            writing,
            writing["bs_ue"],
            npz,
            binary,
            copy,
            {"bs_ue": H[0]},
            H[0].tolist(),
        ):
            assert np.array_equal(load_channels(source, axes=OWN).bs_ue, H[0])
        assert writing and not binary.closed
    assert np.array_equal(load_channels(H.T, axes="tx rx user block sample", sample=1).bs_ue, H[1])


def test_guessed_axes_are_stated():
    scipy.io.savemat("a.mat", {"H": H[0], "bs_ue": H[0, :, :, 0]})
    np.save("a.npy", H[0])
    for path, name in (("a.mat", "H"), ("a.mat", None), ("a.npy", None)):
        with pytest.warns(RelayoptWarning, match="guess: block = 3, user = 4.*axes="):
            load_channels(path, variables=name)


def test_a_damaged_sample_of_a_large_npz_is_noticed():
    np.savez("a.npz", bs_ue=np.ones((300, 10, 10, 10, 10)))
    data = bytearray(Path("a.npz").read_bytes())
    data[1000] ^= 1
    with pytest.raises(RelayoptError, match="damaged"):
        load_channels(io.BytesIO(data), axes=("sample", *OWN), sample=0)


def refused(cause):
    with pytest.raises(RelayoptError, match=cause):
        load_channels("a")


@pytest.mark.parametrize(
    ("attributes", "cause"),
    [
        ({"MATLAB_class": b"table", "MATLAB_object_decode": 3}, "table"),
        ({"MATLAB_class": b"gpuArray"}, "gpuArray"),
        ({"MATLAB_class": b"double", "MATLAB_sparse": 3}, "sparse"),
    ],
)
def test_matlab_objects_are_never_read_as_numbers(attributes, cause):
    matlab.save("a", {"bs_ue": np.ones((6, 1), "u4")}, "7.3")
    with h5py.File("a", "r+") as file:
        file["bs_ue"].attrs.update(attributes)
    refused(cause)


def test_a_refusal_names_the_true_cause():
    scipy.io.savemat("a", {"bs_ue": scipy.sparse.eye(3).tocsc()}, appendmat=False)
    refused("sparse")
    scipy.io.savemat("a", {"bs_ue": np.eye(3)}, appendmat=False, format="4")
    refused("v4")
    with h5py.File("a", "w") as file:
        data = file.create_dataset(
            "bs_ue", (2,), "f8", compression=32999, allow_unknown_filter=True
        )
        data.id.write_direct_chunk((0,), bytes(16))
    refused("filter 32999")
    with h5py.File("a", "w") as file:
        file["bs_ue"] = h5py.ExternalLink("other.h5", "H")
    refused("link to the file other.h5")
    with zipfile.ZipFile("a", "w") as file:
        file.writestr("a/data.pkl", "")
    refused("PyTorch")
    for data, cause in (
        (pickle.dumps(H), "pickle"),
        (gzip.compress(b"x"), "gzip"),
        (b"# Created by Octave 7", "Octave's own"),
        (b"version https://git-lfs.github.com/spec/v1", "LFS"),
    ):
        Path("a").write_bytes(data)
        refused(cause)
