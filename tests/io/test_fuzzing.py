"""The parsers give the right value or a RelayoptError, in bounded memory."""

import contextlib
import io
import tracemalloc
from pathlib import Path

import matlab
import numpy as np
import pytest
import scipy.io
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from relayopt.spec import normalise_spec, parse_spec

import relayopt
from relayopt import RelayoptError

pytestmark = pytest.mark.filterwarnings("ignore")
fuzz = settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
H = np.arange(48).reshape(2, 3, 2, 4) * (1 + 1j)
AXES = "block user rx tx"
edits = st.lists(
    st.tuples(
        st.integers(0, 700),
        st.integers(0, 4),
        st.binary(max_size=4) | st.sampled_from([b"\xff\xff\xff\x7f", b"\0\0\0\0", b"\1"]),
    ),
    min_size=1,
    max_size=3,
)


def written(form, array):
    file = io.BytesIO()
    if form == "npy":
        np.save(file, array)
    elif "npz" in form:
        (np.savez if form == "npz" else np.savez_compressed)(file, bs_ue=array)
    else:
        value = {"s": {"bs_ue": matlab.cells(array, 1)}} if form == "cells" else {"bs_ue": array}
        scipy.io.savemat(file, value, do_compression=form == "7")
    return file.getvalue()


def read(form, data):
    return relayopt.load_channels(
        io.BytesIO(data), axes="user rx tx {block}" if form == "cells" else AXES
    )


def edited(data, changes):
    for place, dropped, new in changes:
        place %= len(data) or 1
        data = data[:place] + new + data[place + (len(new) if dropped else 1) :]
    return data


FORMS = st.sampled_from(["5", "7", "cells", "npz", "zipped npz", "npy"])


@fuzz
@given(
    FORMS,
    arrays.arrays(
        st.sampled_from(["f4", ">f8", "c8", "c16", "i2", "u1"]),
        arrays.array_shapes(min_dims=4, max_dims=4, max_side=3),
        elements=st.integers(0, 99),
    ),
)
def test_any_array_comes_back(form, array):
    assert np.array_equal(read(form, written(form, array)).bs_ue, array)


@settings(fuzz, max_examples=1000)
@given(FORMS, edits)
def test_a_damaged_file(form, changes):
    data = edited(written(form, H), changes)
    tracemalloc.start()
    try:
        with contextlib.suppress(RelayoptError):
            found = read(form, data).bs_ue
            assert form in ("5", "cells", "npy") or np.array_equal(found, H)  # no checksums there
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


@fuzz
@given(st.sampled_from(["utf-8", "utf-16", "utf-32"]), edits)
def test_a_damaged_text_file(encoding, changes):
    text = (
        'users = 6\nbs_power_dbm = "10 W"\nuser_weights = [1, 2, 3, 4, 5, 6]\npath_loss = "a(b=1)"'
    )
    Path("s.toml").write_bytes(edited(text.encode(encoding), changes))
    with contextlib.suppress(RelayoptError):
        scenario = relayopt.load_scenario("s.toml")
        assert relayopt.Scenario(**scenario.model_dump()) == scenario


values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=5,
)


@fuzz
@given(st.dictionaries(st.sampled_from(["a", "alpha", "k_db"]), values))
def test_options_survive_their_spelling(options):
    assert parse_spec(normalise_spec({"name": "x", **options})) == ("x", options)


@fuzz
@given(
    st.lists(
        st.sampled_from(
            [
                *"()[]{}=,:'-+*.aA1e \0\\",
                "a=",
                "9" * 5000,
                "-" * 9000,
                "[" * 300,
                "\udc80",
                "1e999",
                "true",
            ]
        )
    )
)
def test_any_text_as_options(parts):
    with contextlib.suppress(RelayoptError):
        text = normalise_spec("x(a=" + "".join(parts) + ")")
        assert normalise_spec(text) == text
