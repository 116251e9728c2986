"""Every pair of features works together, or is refused with its cause."""

import itertools

import numpy as np
import pytest
import reference
from helpers import assert_same_bits

import relayopt
from relayopt import RelayoptError, Scenario, Study

BASE = {"blocks": 2, "users": 2, "relays": 1, "bs_antennas": 2, "relay_antennas": 2, "radius_km": 1}
FIELDS = {
    "demands": {"min_rates": 2},
    "sleep": {"relay_sleep_power_w": 3},
    "fading": {"fading": "tdl-d(correlation=medium)", "placement": "edge"},
    "neighbours": {"neighbour_cells": 6},
    "csi_error": {"csi_error": 0.001},
    "weights": {"user_weights": (1, 3)},
}
OTHERS = ["methods", "threads", "metrics", "growth", "resume", "dask", "outside"]


@pytest.fixture(scope="module")
def client():
    from distributed import Client

    with Client(
        processes=False,
        n_workers=1,
        threads_per_worker=1,
        dashboard_address="127.0.0.1:0",
        set_as_default=False,
    ) as made:
        yield made


@pytest.mark.parametrize("pair", list(itertools.combinations([*FIELDS, *OTHERS], 2)), ids="+".join)
@pytest.mark.filterwarnings("ignore:.* no effect on channels that are given")
def test_a_pair(pair, request, monkeypatch):
    s = Scenario(**BASE, **{k: v for name in pair for k, v in FIELDS.get(name, {}).items()})
    methods = (
        ["joint", "wmmse", "capacity"] if "methods" in pair else ["exact+esem", "ocga+max-min"]
    )
    samples = [s.draw(0, sample) for sample in range(3)]
    keys = {"metrics": ["iterations"] * ("metrics" in pair)}
    if "outside" in pair:
        relayopt.save_channels("cells.npz", samples)
        keys["channels"] = "cells.npz"
    study = Study(samples=3, methods=methods, scenario=s, sweep={"bs_power_dbm": [30, 40]}, **keys)
    where = {"scheduler": request.getfixturevalue("client")} if "dask" in pair else {"jobs": 1}
    if "growth" in pair:
        less = study.replace(samples=2, methods=methods[1:], sweep={"bs_power_dbm": [40]})
        relayopt.sweep(less, "r.nc", **where)
    if "resume" in pair:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr("relayopt.study.storing.results.Collector.add_chunk", interrupt)
            relayopt.sweep(study, "r.nc", **where)
    results = relayopt.sweep(study, "r.nc", **where)
    assert_same_bits(results, relayopt.sweep(study, jobs=1))

    result = relayopt.solve(s, samples[2], method=methods[0], threads=1 + ("threads" in pair))
    reference.assert_physical(s, samples[2], result)
    relayopt.verify(s, samples[2], result)
    stored = results.isel(method=0, bs_power_dbm=1, sample=2)
    assert (stored.se, stored.ese) == (result.se, result.ese)
    assert "metrics" not in pair or stored.iterations == result.iterations
    assert "demands" not in pair or stored.outage == np.any(result.user_rates < 2 - 1e-8)


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"sweep": {"fading": ["rician"]}, "channels": True}, "the given channels fix it"),
        ({"sweep": {"neighbour_cells": [6]}, "channels": True}, "the given channels fix it"),
        ({"scenario": {"neighbour_cells": 6}, "channels": True}, "have no neighbours"),
        ({"methods": "capacity+pf", "slots": 2}, "serves nobody"),
    ],
)
def test_a_pair_without_meaning_is_refused(keys, cause):
    given = {"channels": [Scenario(**BASE).draw()]} if "channels" in keys else {}
    with pytest.raises(RelayoptError, match=cause):
        Study(**keys | given)
