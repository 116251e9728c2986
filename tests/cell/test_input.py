"""Options, vectors and tensors as people write them, and what they are told of slips."""

import ctypes
import warnings

import h5py
import numpy as np
import pytest

import relayopt
from relayopt import ChannelBatch, Channels, RelayoptError, RelayoptWarning, Scenario
from relayopt.plugin import Positions, SitePower
from relayopt.support.errors import unknown
from relayopt.support.spec import parse_spec

SMALL = Scenario(blocks=2, users=3, relays=1)
H = 1e-6 * np.random.default_rng(0).standard_normal((2, 3, 1, 4, 2)).view(complex)[..., 0]


class Tensor:
    """Like PyTorch's, it gives NumPy nothing while it tracks gradients or is lazily conjugated."""

    def __init__(self, data, lazy=("grad", "conj")):
        self.data, self.lazy = np.asarray(data), set(lazy)
        self.shape = self.data.shape

    def detach(self):
        return Tensor(self.data, self.lazy - {"grad"})

    def resolve_conj(self):
        return Tensor(self.data, self.lazy - {"conj"})

    def __array__(self, dtype=None, copy=None):
        if self.lazy:
            raise RuntimeError(f"resolve {self.lazy} first")
        return self.data


def overwrite(array):
    """As PyTorch does, whatever the read-only flag says."""
    ctypes.memset(array.ctypes.data, 0, array.nbytes)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("m(a=medium-a, b={bs-ue: Medium A})", {"a": "medium-a", "b": {"bs-ue": "Medium A"}}),
        ("m(a=3,\u00a0b=\u22122,\u200b c=\u2018x\u2019)\u202f", {"a": 3, "b": -2, "c": "x"}),
        (
            "m(spread_ns='0.1 \u00b5s', k-db=-3 dB, x=1e-3)",
            {"spread_ns": 100, "k_db": -3, "x": 1e-3},
        ),
        (
            "m(spread_ns=100e-9s, f_ghz=800MHz, a=-inf)",
            {"spread_ns": 100, "f_ghz": 0.8, "a": -np.inf},
        ),
        ("m(h_m={bs_ue: 0.03 km}, p_w=[30 dBm, 2])", {"h_m": {"bs_ue": 30}, "p_w": [1, 2]}),
        (
            "m(s_db=usual, file='a-b\u00a0c', z=1-2j)",
            {"s_db": "usual", "file": "a-b\u00a0c", "z": 1 - 2j},
        ),
    ],
)
def test_options_as_typed_or_pasted(text, options):
    assert parse_spec(text) == ("m", options)


@pytest.mark.parametrize(
    ("fading", "message"),
    [
        ("tdl-a(delay_spread_ns=3 kHz)", "one of ns, s, ms, us"),
        ("rician(k_db=3-1)", "cannot read"),
        ("rician(k_db=3,5)", "cannot read"),
        ("rayleigh(correlation=0.5, correlation_model=toeplitz)", "3gpp, exponential"),
    ],
)
def test_bad_options_are_refused(fading, message):
    with pytest.raises(RelayoptError, match=message):
        SMALL.replace(fading=fading).draw()


@pytest.mark.parametrize(
    ("field", "bare", "meant"),
    [
        ("fading", "tdl-a(delay_spread_ns=1e-7)", "tdl-a(delay_spread_ns=1e-7 ns)"),
        ("fading", "tdl-c(delay_spread_ns={bs_ue: 0.3})", "tdl-c(delay_spread_ns=0)"),
        ("path_loss", "free-space(carrier_ghz=3500)", "free-space(carrier_ghz=3500 MHz)"),
        ("placement", "hotspot(radius_m=0.2)", "hotspot(radius_m=0.2 km)"),
        ("radius_km", 500, "500 m"),
        ("min_distance_m", 0.035, "35 m"),
        ("block_bandwidth_hz", 180, "180 Hz"),
        ("max_stream_se", 256, 8),
    ],
)
def test_a_value_in_the_wrong_unit_draws_a_warning(field, bare, meant):
    with pytest.warns(RelayoptWarning, match="looks like") as caught:
        Scenario(**{field: bare})
    assert caught[0].filename == __file__
    Scenario(**{field: meant})


@pytest.mark.parametrize(
    ("typed", "hint"),
    [
        ("max_rate", None),
        ("max_rates", None),
        ("sinr_db", None),
        ("sir_db", None),
        ("inr_db", None),
        ("per_antenna_power_dbm", None),
        ("user_power_dbm", None),
        ("max_distance_m", None),
        ("min_relays", None),
        ("max_users", None),
        ("noise_figure_db", None),
        ("noise_dbm", None),
        ("bandwidth_hz", None),
        ("relay_distance_km", None),
        ("bs_antenna_power_dbm", None),
        ("snr_cap_db", None),
        ("rate", None),
        ("snr", "'snr_db'"),
        ("bs_power_w", "'bs_power_dbm'"),
        ("num_ue_antennas", "'user_antennas'"),
        ("pathloss", "'path_loss'"),
        ("min_rate", "'min_rates'"),
        ("antennas", "'bs_antennas' or 'relay_antennas' or 'user_antennas'"),
    ],
)
def test_a_hint_mends_the_spelling_and_keeps_the_meaning(typed, hint):
    said = str(unknown("key", typed, Scenario.model_fields))
    assert f"did you mean {hint}?" in said if hint else "choose from" in said
    assert ("another unit" in said) == (typed == "bs_power_w")


@pytest.mark.parametrize("shape", [(3,), (1, 3), (3, 1)])
@pytest.mark.parametrize("holder", [np.array, Tensor, np.ndarray.tolist])
def test_vectors_are_rows_columns_or_tensors(shape, holder):
    vector = holder(np.arange(1.0, 4).reshape(shape))
    s = SMALL.replace(user_weights=vector, min_rates=vector, alpha=Tensor(0.5))
    assert (s.user_weights, s.min_rates, s.alpha) == ((1, 2, 3), (1, 2, 3), 0.5)
    spots = holder(np.array([50, 60j, -70]).reshape(shape))
    placed = SMALL.replace(placement={"name": "fixed", "users": spots}).draw()
    assert placed.user_positions_m.tolist() == [50, 60j, -70]


def test_a_table_is_no_vector_and_one_by_one_is_a_number():
    assert SMALL.replace(min_rates=np.array([[2.0]])).min_rates == 2
    with pytest.raises(RelayoptError, match="one row or one column"):
        Scenario(users=4, user_weights=np.ones((2, 2)))


def test_tensors_are_channels():
    for given in (Tensor(H), [Tensor(block) for block in H]):
        np.testing.assert_array_equal(Channels(given).bs_ue, H)
        np.testing.assert_array_equal(ChannelBatch([given])[0].bs_ue, H)
        np.testing.assert_array_equal(relayopt.load_channels({"bs_ue": given}).bs_ue, H)
    picked = relayopt.load_channels({"bs_ue": H}, pick={"user": Tensor([2, 0])})
    np.testing.assert_array_equal(picked.bs_ue, H[:, [2, 0]])


def test_models_may_return_tensors_and_spoil_all_that_they_touch():
    def models(wrap, spoil):
        kept = []

        def handed(value, *arguments):
            for array in [*arguments, *kept] if spoil else ():
                overwrite(array)
            kept.append(value)
            return wrap(value)

        def loss(link):
            return handed(100 + link.distance_m / 50 + link.normal(), link.distance_m)

        def fading(link):
            value = link.rayleigh() * np.exp(1j * link.distance_m)[..., None, None]
            return handed(value, link.distance_m, link.azimuth, link.frequencies_hz)

        relayopt.register(
            path_loss_models={"mine": loss},
            fading_models={"mine": fading},
            placements={"mine": lambda area: Positions(handed(area.ring(area.users, 50, 900)))},
            power_models={"mine": lambda site: SitePower(wrap(np.float64(7)), 2)},
            replace=True,
        )
        s = SMALL.replace(
            **dict.fromkeys(("path_loss", "fading", "placement", "power_model"), "mine")
        )
        batch = s.draw_batch(2)
        found = [s.fixed_power_w, batch.relay_ue.tolist(), batch.user_positions_m.tolist()]
        found += [batch.bs_ue.tolist(), batch.relay_positions_m.tolist()]
        overwrite(batch.relay_positions_m)
        return found

    assert models(np.asarray, spoil=False) == models(Tensor, spoil=True)


@pytest.mark.parametrize(
    ("fields", "channels", "message"),
    [
        ({"fading": "rician"}, H, "fading has no effect on channels that are given"),
        ({"radius_km": 1, "path_loss": "free-space"}, H, "path_loss and radius_km have no effect"),
        ({"snr_db": 130, "path_loss": "3gpp-36.814"}, H, "path_loss has no effect"),
        ({"snr_db": 10, "placement": "edge"}, None, "placement has no effect"),
        ({"neighbour_power_dbm": 30}, None, "while neighbour_cells is 0"),
        ({}, 20 * np.log10(abs(H)), "look like decibels"),
        ({}, 1e6 * H, "near 0 dB.*Set snr_db"),
        ({}, 1e10 * H, "far above 0 dB"),
        ({"path_loss": "none"}, None, "set snr_db"),
        ({"snr_db": 10}, H, "SNR before path loss"),
        ({"snr_db": 10, "path_loss": "3gpp-36.814"}, None, "SNR before path loss"),
        ({"snr_db": 10}, 1e6 * H, None),
        ({"snr_db": 10, "path_loss": "none"}, 1e6 * H, None),
        ({"snr_db": 130}, H, None),
        ({"snr_db": -10}, None, None),
    ],
)
def test_what_is_probably_not_meant_draws_a_warning(fields, channels, message):
    def solve():
        s = Scenario(**Channels(H).sizes, **fields)
        relayopt.solve(s, s.draw() if channels is None else Channels(channels))

    if message is None:
        with warnings.catch_warnings(action="error"):
            solve()
    else:
        with pytest.warns(RelayoptWarning, match=message):
            solve()


def test_channels_made_from_a_scenarios_own_draw_are_quiet():
    s = Scenario(relays=0, fading="rician")
    with warnings.catch_warnings(action="error"):
        own = Channels(2 * s.draw().bs_ue)
        relayopt.solve(s.replace(bs_power_dbm=20), own)


@pytest.mark.parametrize("layout", ["pairs in an array", "arrays in a pair", "numbers", "one"])
def test_hdf5_elements_may_be_arrays(layout):
    matrix, pair = H[0, :, 0].copy(), np.dtype([("re", "f8"), ("im", "f8")])
    with h5py.File("a.h5", "w") as file:
        if layout == "arrays in a pair":
            file["bs_ue"] = np.array(
                [(row.real, row.imag) for row in matrix], [("re", "f8", 4), ("im", "f8", 4)]
            )
        elif layout == "one":
            file.create_dataset("bs_ue", (), np.dtype((pair, (3, 4))))[...] = matrix.view(pair)
        else:
            element = np.dtype(complex) if layout == "numbers" else pair
            file.create_dataset("bs_ue", (3,), np.dtype((element, (4,))))[...] = matrix.view(
                element
            )
    read = relayopt.load_channels("a.h5", axes="user tx", pick={"user": [2, 0], "tx": "1:3"})
    np.testing.assert_array_equal(read.bs_ue[0, :, 0], matrix[[2, 0], 1:3])


def test_two_names_are_the_parts_and_a_missing_direct_link_is_explained():
    parts = {"a": H.real, "b": H.imag}
    read = relayopt.load_channels(parts, variables=("a", "b"), axes="block user rx tx")
    np.testing.assert_array_equal(read.bs_ue, H)
    two_hops = {"bs_relay": np.ones((1, 1, 4, 3)), "relay_ue": np.ones((1, 1, 2, 1, 4))}
    for direct in ({}, {"bs_ue": np.empty((0, 0))}):
        with pytest.raises(RelayoptError, match="all zeros"):
            relayopt.load_channels(two_hops | direct)


def test_a_gain_given_for_a_loss_is_noticed():
    with pytest.warns(RelayoptWarning, match="looks like a gain.*Write 30"):
        Scenario(path_loss="log-distance(reference_loss_db=-30)")
    kept = Scenario(path_loss="log-distance(reference_loss_db=-30 dB)")
    assert kept.path_loss == "log-distance(reference_loss_db=-30)"


def test_a_block_in_megahertz_is_noticed_and_a_share_takes_per_cent():
    with pytest.warns(RelayoptWarning, match="0.18 MHz"):
        Scenario(block_bandwidth_hz=0.18)
    assert Scenario(csi_error="10 %").csi_error == 0.1


@pytest.mark.parametrize(
    ("method", "hint"),
    [("lmmse", "mean 'rzf'"), ("zf(a=1)", "none to")],
)
def test_a_hint_leads_to_no_other_method(method, hint):
    with pytest.raises(RelayoptError, match=hint):
        relayopt.solve(SMALL, SMALL.draw(), method=method)
