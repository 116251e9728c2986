"""Channel files in every format and layout, and exported schedules."""

import contextlib
import io
import json
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import matlab
import numpy as np
import pytest
import scipy.io

import relayopt
from relayopt import ChannelFile, RelayoptError, Scenario, load_channels
from relayopt.io import channel_files
from relayopt.io.arrays import CellArray
from relayopt.io.opening import opened

NAMES = ("bs_ue", "bs_relay", "relay_ue")
MATLAB = ("5", "7", "7.3")
FORMATS = ("npz", "compressed npz", "hdf5", *MATLAB)
SCENARIO = Scenario(blocks=6, users=5, relays=2, bs_antennas=4, relay_antennas=3)


def arrays_of(channels):
    return {name: getattr(channels, name) for name in NAMES}


def stacked(scenario, samples):
    draws = [scenario.draw(1, sample) for sample in range(samples)]
    return {name: np.stack([getattr(draw, name) for draw in draws]) for name in NAMES}


def rearranged(arrays, *patterns):
    return {n: np.einsum(p, arrays[n]) for n, p in zip(NAMES, patterns, strict=True)}


def save(arrays, form):
    path = Path("channels.mat" if form in MATLAB else "channels.data")
    if form in MATLAB:
        matlab.save(path, arrays, form)
    elif form == "hdf5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    else:
        with path.open("wb") as file:
            (np.savez if form == "npz" else np.savez_compressed)(file, **arrays)
    return path


def assert_holds(channels, arrays, index=(), rtol=0):
    for name in NAMES:
        if name in arrays:
            assert getattr(channels, name).shape == arrays[name][index].shape
            np.testing.assert_allclose(getattr(channels, name), arrays[name][index], rtol=rtol)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("antennas", [1, 2])
@pytest.mark.parametrize(
    "change",
    [np.asarray, np.asfortranarray, np.real, lambda a: a.astype(">c16"), lambda a: a.astype("c8")],
)
def test_one_sample(form, antennas, change):
    sizes = dict.fromkeys(("bs_antennas", "relay_antennas", "user_antennas"), antennas)
    arrays = {n: change(a) for n, a in arrays_of(SCENARIO.replace(**sizes).draw()).items()}
    assert_holds(load_channels(save(arrays, form)), arrays)
    assert_holds(relayopt.Channels(**arrays), arrays)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("shape", [None, (0, 0), (6, 0, 3, 4)])
def test_missing_or_empty_relay_variables(form, shape):
    direct = {"bs_ue": SCENARIO.draw().bs_ue}
    empty = {} if shape is None else dict.fromkeys(NAMES[1:], np.empty(shape))
    channels = load_channels(save(direct | empty, form))
    assert channels.sizes["relays"] == 0
    assert_holds(channels, direct)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize(
    ("patterns", "axes"),
    [
        (("...", "...", "..."), None),
        (("s...->...s",) * 3, None),
        (("snkrt->kstnr", "snmrt->mstnr", "snmkrt->kmstnr"), "user relay sample tx subcarrier rx"),
    ],
)
def test_many_samples_in_any_order(form, patterns, axes, monkeypatch):
    monkeypatch.setattr(channel_files, "WINDOW_BYTES", 30_000)
    arrays = stacked(SCENARIO, 7)
    path = save(rearranged(arrays, *patterns), form)
    with ChannelFile(path, axes=axes) as file:
        assert len(file) == len(list(file)) == 7
        for index in (3, 4, 5, 0, -1):
            assert_holds(file[index], arrays, index)
    with pytest.raises(RelayoptError, match="holds 7 samples"):
        load_channels(path, axes=axes)


@pytest.mark.parametrize("form", FORMATS)
def test_a_sample_is_read_without_the_rest(form):
    arrays = {"bs_ue": np.zeros((20_000, 6, 10, 2, 4), "c8")}
    arrays["bs_ue"][12_345] = 1e-6j
    path = save(arrays, form)
    tracemalloc.start()
    channels = load_channels(path, axes="sample block user rx tx", sample=12_345)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_holds(channels, arrays, 12_345)
    assert peak < arrays["bs_ue"].nbytes / 3


def test_two_orders_that_fit_are_never_guessed():
    path = save({"bs_ue": stacked(SCENARIO, 3)["bs_ue"]}, "npz")
    with pytest.raises(RelayoptError, match="'sample block.* and .*tx sample'.*axes"):
        load_channels(path, sample=0)


@pytest.mark.parametrize(
    ("subcarriers", "index"),
    [("0:6:2", [0, 2, 4]), ("4,1", [4, 1]), ([5], [5]), (3, [3]), (slice(4, None), [4, 5])],
)
def test_names_and_subcarriers(subcarriers, index):
    arrays = arrays_of(SCENARIO.draw())
    path = save(
        {"run/H": arrays["bs_ue"], "BS_Relay": arrays["bs_relay"]}
        | {"re": arrays["relay_ue"].real, "im": arrays["relay_ue"].imag},
        "hdf5",
    )
    variables = {"bs_ue": "h", "relay_ue": ["re", "im"]}
    assert_holds(load_channels(path, variables=variables, subcarriers=subcarriers), arrays, index)


def test_a_matlab_struct_beside_other_variables():
    arrays = arrays_of(SCENARIO.draw())
    scipy.io.savemat("c.mat", {"note": "text", "data": {"on": True, **arrays}}, do_compression=True)
    assert_holds(load_channels("c.mat"), arrays)


def test_sionna():
    arrays = stacked(SCENARIO, 3)
    moved = rearranged(arrays, "snkrt->skrtn", "snmrt->smrtn", "snmkrt->skrmtn")
    moved |= {name: moved[name][:, :, :, None] for name in NAMES[:2]}
    moved = {name: np.stack([0 * array, array], axis=-2) for name, array in moved.items()}
    path = save(moved, "npz")
    with pytest.raises(RelayoptError, match="'time' of bs_ue has 2.*pick"):
        ChannelFile(path, preset="sionna")
    assert_holds(load_channels(path, preset="sionna", pick={"time": 1}, sample=2), arrays, 2)


@pytest.mark.parametrize("pair", [True, False])
def test_sionna_rt_with_all_links_in_one_array(pair):
    arrays = arrays_of(Scenario(blocks=6, users=3, relays=1, user_antennas=4).draw())
    cfr = np.zeros((4, 4, 2, 4, 1, 6), complex)
    cfr[:3, :, 0, :, 0] = np.einsum("nkrt->krtn", arrays["bs_ue"])
    cfr[3:, :, 0, :, 0] = np.einsum("nmrt->mrtn", arrays["bs_relay"])
    cfr[:3, :, 1:, :, 0] = np.einsum("nmkrt->krmtn", arrays["relay_ue"])
    channels = load_channels(
        save({"h": (cfr.real, cfr.imag) if pair else cfr}, "npz"),
        preset="sionna-rt",
        variables=dict.fromkeys(NAMES, "h"),
        pick={"user": "0:3", "transmitter": 0, "bs_relay": {"relay": 3}, "relay_ue": {"relay": 1}},
    )
    assert_holds(channels, arrays)


def test_deepmimo_gets_its_scaling_undone():
    arrays = arrays_of(SCENARIO.draw())
    moved = rearranged(arrays, "nkrt->krtn", "nmrt->mrtn", "nmkrt->mkrtn")
    path = save({name: (a / np.sqrt(512)).astype("c8") for name, a in moved.items()}, "npz")
    with pytest.raises(RelayoptError, match="total_subcarriers"):
        load_channels(path, preset="deepmimo")
    assert_holds(load_channels(path, preset="deepmimo", total_subcarriers=512), arrays, rtol=1e-6)


@pytest.mark.parametrize("form", MATLAB)
@pytest.mark.parametrize("snapshots", [1, 3])
@pytest.mark.parametrize("order", ["km", "mk"])
def test_quadriga_cell_arrays(form, snapshots, order):
    arrays = stacked(SCENARIO, snapshots)
    moved = rearranged(arrays, "snkrt->krtns", "snmrt->mrtns", f"snmkrt->{order}rtns")
    cells = {name: matlab.cells(a, a.ndim - 4) for name, a in moved.items()}
    cells["bs_relay"] = cells["bs_relay"].T
    with ChannelFile(save(cells, form), preset="QuaDRiGa") as file:
        assert len(file) == snapshots
        assert_holds(file[-1], arrays, -1)


def test_a_square_cell_array_needs_its_axes():
    arrays = stacked(SCENARIO.replace(users=2), 1)
    moved = rearranged(arrays, "snkrt->krtns", "snmrt->mrtns", "snmkrt->kmrtns")
    path = save({name: matlab.cells(a, a.ndim - 4) for name, a in moved.items()}, "7")
    with pytest.raises(RelayoptError, match="all fit"):
        load_channels(path, preset="quadriga")
    assert_holds(load_channels(path, axes="rx tx block sample user relay"), arrays, 0)


@pytest.mark.parametrize("form", MATLAB)
@pytest.mark.parametrize("users", [1, 3])
def test_the_5g_toolbox_drops_a_last_axis_of_1(form, users):
    arrays = {"bs_ue": stacked(Scenario(users=users, bs_antennas=1), 14)["bs_ue"]}
    path = save({"hest": np.einsum("snkrt->nsrtk", arrays["bs_ue"])}, form)
    assert_holds(load_channels(path, variables="hest", preset="matlab-5g", sample=13), arrays, 13)


@pytest.mark.parametrize("pattern", ["complex", "3dmatrix", "matrix", "minus", "cellnest", "hdf5"])
def test_files_written_by_matlab_itself(pattern):
    """They hold big-endian data, and doubles stored as bytes."""
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    paths = sorted(folder.glob(f"test{pattern}_[5-7]*.mat"))
    if not paths:
        pytest.skip("this SciPy ships no MATLAB files")

    def same(value, expected):
        if isinstance(value, CellArray):
            return all(same(value.item(i), x) for i, x in enumerate(expected.ravel("F")))
        return value.shape == expected.shape and np.allclose(value.whole(), expected, rtol=1e-15)

    for path in paths:
        with contextlib.ExitStack() as stack:
            ((name, opener),) = opened(path, stack).fields.items()
            row = np.arange(9)[None] * np.pi / 4
            assert same(opener(), row if pattern == "hdf5" else scipy.io.loadmat(path)[name])


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("fields", [{}, {"relays": 0, "bs_antennas": 1}])
def test_saved_channels_come_back(suffix, fields):
    scenario = SCENARIO.replace(**fields)
    draws = [scenario.draw(1, sample) for sample in range(3)]
    relayopt.save_channels(f"one{suffix}", draws[0])
    relayopt.save_channels(f"many{suffix}", iter(draws))
    with ChannelFile(f"many{suffix}") as file:
        pairs = [*zip(file, draws, strict=True), (load_channels(f"one{suffix}"), draws[0])]
    for loaded, drawn in pairs:
        assert relayopt.solve(scenario, loaded).ese == relayopt.solve(scenario, drawn).ese
    other = (np.load if suffix == ".npz" else scipy.io.loadmat)(f"one{suffix}")
    assert other["relayopt_format_version"] == 1
    assert np.array_equal(other["bs_ue"], draws[0].bs_ue)


def test_normalised_channels_warn_and_gain_db_mends_them(cli):
    path = save({"bs_ue": np.ones((1, 1, 1, 1))}, "npz")
    assert "warning: the channels look normalised" in cli("run", "--channels", path)
    printed = cli("run", "--channels", path, "--load", "gain_db=-100", "--power", "sem", "--json")
    assert json.loads(printed)["se"] == pytest.approx(np.log2(1 + 1e-9 / Scenario().noise_w))


@pytest.mark.parametrize("form", FORMATS)
def test_a_truncated_or_damaged_file_is_a_clear_error(form, cli):
    path = save(arrays_of(SCENARIO.draw()), form)
    data, rng = path.read_bytes(), np.random.default_rng(0)
    for length in (0, 3, 100, 140, 700, len(data) // 2, len(data) - 9):
        path.write_bytes(data[:length])
        assert f"cannot read {path}" in cli("run", "--channels", path, status=2)
    if form in ("npz", "compressed npz", "7"):  # these have checksums
        for place in rng.integers(len(data), size=60):
            path.write_bytes(data[:place] + bytes([data[place] ^ 0x55]) + data[place + 1 :])
            with contextlib.suppress(RelayoptError):
                assert_holds(load_channels(path), arrays_of(SCENARIO.draw()))


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"H": np.ones(3), "G": np.ones(3)}, {}, "no variable 'bs_ue'; it holds: H, G"),
        ({"bs_ue": np.array([print])}, {}, "pickled"),
        ({"bs_ue": np.array(["text"])}, {}, "numbers"),
        ({"bs_ue": np.ones((2, 2))}, {}, "needs the axes.*preset"),
        ({"bs_ue": np.ones((2,) * 4), "relayopt_format_version": 3}, {}, "upgrade"),
        ({"bs_ue": np.full((2,) * 4, np.nan)}, {}, "channels.data: bs_ue holds NaN"),
        ({"bs_ue": np.ones((2,) * 4)}, {"subcarriers": [2]}, "at most 1"),
        ({"bs_ue": np.ones((2,) * 4)}, {"subcarriers": "0:9"}, "file's 2"),
        ({"bs_ue": np.ones((2,) * 4)}, {"sample": 1}, "at most 0"),
        ({"bs_ue": np.ones((2,) * 4)}, {"axes": "block user rx rx"}, "twice"),
        ({"bs_ue": np.ones((2,) * 4)}, {"axes": "block usr rx tx"}, "'usr'"),
        ({"bs_ue": np.ones((2,) * 4)}, {"pick": {"usr": 0}}, "did you mean 'user'"),
        ({"bs_ue": np.ones((2,) * 4)}, {"preset": "siona"}, "did you mean 'sionna'"),
        ({"bs_ue": np.ones((2,) * 4)}, {"axis": "x"}, "did you mean 'axes'"),
    ],
)
def test_a_bad_file_or_option(arrays, options, message):
    with pytest.raises(RelayoptError, match=message):
        load_channels(save(arrays, "npz"), **options)


def test_a_huge_declared_array_is_refused_before_it_is_allocated(cli):
    shape, header = (10**4, 10**4, 64, 64), io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c16", "fortran_order": False, "shape": shape}
    )
    with zipfile.ZipFile("huge.npz", "w") as archive:
        archive.writestr("bs_ue.npy", header.getvalue())
    with h5py.File("huge.h5", "w") as file:
        file.create_dataset("bs_ue", shape, complex, chunks=(1, 1, 64, 64))
    for name in ("huge.npz", "huge.h5"):
        assert "max_memory_mb = 768" in cli("run", "--channels", name, status=2)
    data = save({"bs_ue": np.ones((7, 7, 2, 2))}, "5").read_bytes()
    Path("huge.mat").write_bytes(data.replace(b"\7\0\0\0" * 2, b"\0\0\7\0" * 2))
    assert "declares the shape" in cli("run", "--channels", "huge.mat", status=2)


@pytest.mark.parametrize("suffix", ["npz", "mat", "json"])
def test_an_exported_schedule_gives_its_rate_on_the_raw_channels(suffix):
    scenario = SCENARIO.replace(path_loss="3gpp-36.814(los={'relay_ue': True})")
    channels = scenario.draw(4)
    result = relayopt.solve(scenario, channels)
    relayopt.save_schedule(f"s.{suffix}", result)
    if suffix == "json":
        saved = json.loads(Path("s.json").read_text())
        hops = [
            (
                number,
                s["block"],
                s["user"],
                -1 if s["relay"] is None else s["relay"],
                h["phase"],
                h["power_w"],
                *tuple(
                    h[v]["real"] + 1j * np.array(h[v]["imag"]) for v in ("precoder", "combiner")
                ),
            )
            for number, s in enumerate(saved["streams"])
            for h in s["hops"]
        ]
    else:
        saved = np.load("s.npz") if suffix == "npz" else scipy.io.loadmat("s.mat", squeeze_me=True)
        names = ("stream", "block", "user", "relay", "phase", "power_w", "precoder", "combiner")
        hops = list(zip(*(saved[f"hop_{name}"] for name in names), strict=True))
    snr = {}
    for stream, block, user, relay, phase, watts, precoder, combiner in hops:
        h = channels.bs_ue[block, user]
        if relay >= 0:
            h = (
                channels.bs_relay[block, relay]
                if phase == 1
                else channels.relay_ue[block, relay, user]
            )
        gain = abs(combiner[: len(h)] @ h @ precoder[: h.shape[1]]) ** 2
        snr[stream] = min(snr.get(stream, np.inf), watts * gain / scenario.noise_w)
    assert len(hops) > len(snr) and saved["relayopt_format_version"] == 1
    assert sum(np.log2(1 + x) / 2 for x in snr.values()) == pytest.approx(result.se) == saved["se"]
