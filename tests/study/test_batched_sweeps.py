"""A sweep works on batches of samples, and a row does not depend on its batch."""

import json
import tracemalloc

import numpy as np
import pytest
from helpers import assert_same_bits

import relayopt
from relayopt import RelayoptError, RelayoptWarning, Scenario, Study
from relayopt.plugin import Precoders
from relayopt.study.running import sampler, workers

TEXTBOOK = {"blocks": 1, "relays": 0, "users": 3, "bs_antennas": 5, "user_antennas": 1}
SMALL = {"blocks": 2, "users": 3, "relays": 1}
NAMES = ("se", "ese", "weighted_se", "power_w", "sent_w", "throughput_mbps", "mbit_per_joule")


def sweep(out=None, **keys):
    return relayopt.sweep(Study(**keys), out, jobs=1)


def assert_each_run_is_a_solve(study, results):
    for index in np.ndindex(results.se.shape):
        method = study.methods[index[0]]
        point = {key: study.sweep[key][i] for key, i in zip(study.sweep, index[1:], strict=False)}
        s = Scenario(**{**study.scenario, **point, **dict(method.scenario)})
        name = method.method or f"{method.grouping}+{method.power}"
        result = relayopt.solve(s, s.draw(study.seed, index[-1]), method=name)
        for key in (*NAMES, *({"awake_antennas", "iterations"} & set(results))):
            assert results[key].values[index] == getattr(result, key), (key, index)
        assert np.array_equal(results.user_rates.values[index][: s.users], result.user_rates)
        if "chosen_phase_split" in results:
            assert results.chosen_phase_split.values[index] == result.phase_split


@pytest.mark.parametrize(
    ("fields", "axes"),
    [
        (TEXTBOOK, {"snr_db": [0, 20], "blocks": [2, 1]}),
        (SMALL | {"path_loss": "3gpp-36.814"}, {"snr_db": [None, 130]}),
        (SMALL, {"snr_db": ["none", 10], "csi_error": [0, 0.1]}),
        (SMALL | {"neighbour_cells": 6}, {"bs_power_dbm": [20, 40], "min_rates": [None, 0.5]}),
        (SMALL, {"max_stream_se": [None, 4], "power_model": ["paper", "earth"]}),
    ],
)
def test_each_run_equals_a_solve(fields, axes):
    methods = ["mrt", "rzf", "wmmse", "ocga+esem", "exact+sem"]
    study = Study(
        samples=2, seed=3, methods=methods, scenario=fields, sweep=axes, metrics="iterations"
    )
    relayopt.sweep(study.replace(samples=1), "r.nc", jobs=1)
    results = relayopt.sweep(study, "r.nc", jobs=1)
    assert_each_run_is_a_solve(study, results)
    assert_same_bits(results, relayopt.load_results("r.nc"))


def test_the_size_of_a_batch_changes_no_bit(monkeypatch):
    keys = {"samples": 45, "slots": 2, "methods": ["rzf", "wmmse", "rg+epa"], "scenario": TEXTBOOK}
    whole = sweep(sweep={"snr_db": [0, 30]}, **keys)
    for size_bytes in (1, 20_000):
        monkeypatch.setattr(sampler, "BATCH_BYTES", size_bytes)
        assert_same_bits(sweep(sweep={"snr_db": [0, 30]}, **keys), whole)
    assert whole.snr_db.attrs == {"long_name": "SNR", "units": "dB"}


@pytest.mark.parametrize("fault", ["raises", "overspends"])
def test_a_batched_plugin_gets_many_samples_and_a_bad_one_fails_alone(fault):
    sizes, s = [], Scenario(snr_db=10, **TEXTBOOK)
    odd = s.draw(0, 70).bs_ue[0, 0, 0, 0]

    def matched(cells):
        channels = cells.channels.bs_ue
        sizes.append(len(channels))
        bad = channels[:, 0, 0, 0, 0] == odd
        assert fault != "raises" or not bad.any()
        norms = np.sqrt(np.sum(abs(channels) ** 2, axis=(1, 2, 3, 4))) / np.where(bad, 9, 1)
        return Precoders(channels.conj().swapaxes(3, 4) / norms.reshape(-1, 1, 1, 1, 1))

    matched.batched = True
    relayopt.register(methods={"matched": matched})
    with pytest.warns(RelayoptWarning, match="1 of 300 runs failed"):
        results = sweep(samples=300, methods="matched", scenario=s)
    assert len(sizes) < 30 and max(sizes) >= 16
    assert [failure["sample"] for failure in json.loads(results.attrs["failures"])] == [70]
    assert results.se.values[0, 71] == relayopt.solve(s, s.draw(0, 71), method="matched").se


def test_a_plugins_calls_do_not_depend_on_how_long_they_take(monkeypatch):
    def sized(cells):
        return Precoders(cells.regularised() * (1 - 1e-9 * len(cells.channels)))

    sized.batched = True
    relayopt.register(methods={"sized": sized})
    keys = {"samples": 700, "methods": "sized", "scenario": TEXTBOOK}
    quick = sweep(**keys)
    monkeypatch.setattr(workers, "CHUNK_SECONDS", 0)
    assert_same_bits(sweep(**keys), quick)
    assert len(np.unique(quick.sent_w.round(10))) > 4


def test_a_sample_that_cannot_be_drawn_fails_alone():
    def loss(link):
        assert link.distance_m.max() < 1650
        return 100

    relayopt.register(path_loss_models={"mine": loss})
    fields = TEXTBOOK | {"path_loss": "mine"}
    with pytest.warns(RelayoptWarning, match="runs failed"):
        results = sweep(samples=30, methods=["rzf", "rg+epa"], scenario=fields)
    far = abs(Scenario(**TEXTBOOK).draw_batch(30).user_positions_m).max(axis=1) >= 1650
    assert 0 < far.sum() < 30 and (results.se.isnull().values == far).all()


def test_memory_grows_only_by_the_results():
    peaks, fields = [], TEXTBOOK | {"snr_db": 0, "bs_antennas": 64, "max_memory_mb": 2}
    for samples in (10, 2000, 8000):
        tracemalloc.start()
        results = sweep(samples=samples, methods="mrt", scenario=fields)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert results.se.notnull().all() and peaks[2] - peaks[1] < 4 * results.nbytes


def test_dpc_is_the_capacity():
    results = sweep(samples=2, methods=["dpc", "capacity"], scenario=SMALL)
    assert results.se.values[0].tolist() == results.se.values[1].tolist()
    with pytest.raises(RelayoptError, match="serves nobody"):
        sweep(methods="dpc+pf", slots=2)


def test_a_method_with_its_own_fields_is_paired_and_grows_like_any_other():
    calls = []
    relayopt.register(groupings={"counted": lambda smcs: calls.append(1) or smcs.greedy_groups()})
    keys = {"scenario": SMALL, "sweep": {"relays": [1, 2]}, "samples": 3}
    own = [
        {"method": "ocga+sem", "label": "no relays", "scenario": {"relays": 0}},
        {"method": "rzf", "scenario": {"users": 4, "blocks": 1, "min_rates": "1 bit/s/Hz"}},
    ]
    first = sweep("r.nc", methods=["ocga+sem"], metrics="seconds", **keys)
    study = Study(methods=["ocga+sem", *own], metrics="seconds", **keys)
    results = relayopt.sweep(study, "r.nc", jobs=1)
    assert results.seconds[:1].equals(first.seconds)  # they were not done again
    assert results["method"].values[2] == "rzf, blocks=1, min_rates=1.0, users=4"
    assert_each_run_is_a_solve(study, results)
    assert_same_bits(
        results.drop_vars("seconds"), relayopt.sweep(study, jobs=1).drop_vars("seconds")
    )
    assert relayopt.compare(results, "no relays")["pairs"][0] == 3
    assert Study(**study.to_dict()) == study


def test_a_method_may_leave_out_the_relays_of_given_channels():
    methods = ["ocga+sem", {"method": "ocga+sem", "scenario": {"relays": 0}}]
    given = sweep(methods=methods, channels=Scenario(**SMALL).draw_batch(3))
    assert_same_bits(given, sweep(methods=methods, scenario=SMALL, samples=3))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"methods": [{"method": "rzf", "relays": 0}]}, "belongs in its scenario"),
        ({"methods": [{"method": "rzf", "scenario": {"relais": 0}}]}, "did you mean 'relays'"),
        ({"methods": [{"method": "rzf", "scenario": {"phase_split": 0.3}}]}, "for the method"),
        ({"methods": [{"method": "rzf", "scenario": {"users": 2}}], "channels": 1}, "fix it"),
        ({"sweep": {"snr_db": np.zeros((2, 2))}}, "needs a list"),
    ],
)
def test_bad_fields_are_refused(keys, message):
    given = {"channels": [Scenario(**SMALL).draw()]} if "channels" in keys else {}
    with pytest.raises(RelayoptError, match=message):
        Study(**keys | given)


@pytest.mark.parametrize("fields", [{"fading": "rician"}, {"radius_km": 1}, {"users": 9}])
def test_a_setting_without_effect_on_given_channels_says_so(fields):
    with pytest.warns(RelayoptWarning, match=f"{next(iter(fields))}.* no effect"):
        Study(channels=[Scenario(**SMALL).draw()], scenario=fields)


def test_a_sweep_takes_rows_and_columns():
    for values in (np.array([[0, 10]]), np.array([[0], [10]]), range(0, 20, 10)):
        assert Study(sweep={"snr_db": values}).sweep["snr_db"] == (0, 10)


TINY = {"blocks": 2, "users": 2, "relays": 1, "bs_antennas": 3, "relay_antennas": 2, "radius_km": 1}
POOLED = {"forwarding": "pooled"}


@pytest.mark.parametrize(
    ("fields", "axes"),
    [
        ({}, {"forwarding": ["paired", "pooled"], "blocks": [2, 1], "max_stream_se": [None, 5]}),
        (POOLED, {"phase_split": [0.3, "best", 0.5], "bs_power_dbm": [20, 40]}),
        ({}, {"bs_antenna_sleep_power_w": [None, 1], "power_model": ["paper", "earth"]}),
        (POOLED | {"min_rates": 1}, {"relay_sleep_power_w": [None, 3], "csi_error": [0, 0.001]}),
        (POOLED | {"neighbour_cells": 6, "bs_antenna_sleep_power_w": 1}, {"phase_split": ["best"]}),
    ],
)
def test_hardware_limits_and_pooling_share_no_work_that_differs(fields, axes):
    methods = ["ocga+sem", "ocga+esem", "rg+epa", "exact+esem", "rzf", "joint(objective='ese')"]
    methods += ["ocga+min-power"] * ("min_rates" in fields)
    study = Study(samples=2, methods=methods, scenario=TINY | fields, sweep=axes)
    first = {key: values[:1] for key, values in axes.items()}
    relayopt.sweep(study.replace(samples=1, sweep=first), "r.nc", jobs=1)
    results = relayopt.sweep(study, "r.nc", jobs=1)
    assert_each_run_is_a_solve(study, results)
    assert_same_bits(results, relayopt.sweep(study, jobs=1))
    last = {key: values[-1] for key, values in axes.items()}
    assert relayopt.rerun("r.nc", "ocga+esem", 1, at=last).ese == results.ese[1].values.flat[-1]


def test_pooling_and_the_split_may_be_one_methods_own():
    own = [POOLED, POOLED | {"phase_split": "best"}]
    methods = ["exact+sem", *({"method": "exact+sem", "scenario": fields} for fields in own)]
    methods.append({"method": "capacity", "scenario": own[1]})
    batch = Scenario(
        **TINY | {"radius_km": 2}, relay_distance_ratio=0.8, placement="edge"
    ).draw_batch(4)
    sweep("r.nc", methods=methods[:1], channels=batch, slots=2)
    results = sweep("r.nc", methods=methods, channels=batch, slots=2)
    assert (np.diff(results.se * (1 + results.gap.fillna(0)), axis=0) > -1e-3).all()
    splits = results.chosen_phase_split.values
    assert (splits[:2] == 0.5).all() and (splits[2] != 0.5).any() and np.isnan(splits[3]).all()
    assert len(relayopt.summarize(results, "chosen_phase_split")) == 4


@pytest.mark.parametrize(
    ("method", "key", "cause"),
    [
        ("zf", "relay_power_dbm", "while relays is 0"),
        ({"method": "zf", "scenario": {"snr_db": 3}}, "snr_db", "every method sets it"),
    ],
)
def test_an_axis_without_effect_says_so(method, key, cause):
    keys = {"scenario": TEXTBOOK, "sweep": {key: [10, 20]}}
    with pytest.warns(RelayoptWarning, match=f"sweeping {key} has no effect.*{cause}") as caught:
        Study(methods=[method], **keys)
    assert caught[0].filename == __file__
    Study(methods=[method, {"method": "joint", "scenario": {"relays": 1}}], **keys)


def test_a_swept_value_is_found_as_it_is_typed():
    snrs = np.linspace(0, 1, 11)
    results = sweep(samples=1, methods=["zf"], scenario=TEXTBOOK, sweep={"snr_db": snrs})
    assert snrs[3] != 0.3
    assert relayopt.rerun(results, at={"snr_db": 0.3}).se == results.se[0, 3, 0]
    with pytest.raises(RelayoptError, match="no snr_db = 0.31"):
        relayopt.rerun(results, at={"snr_db": 0.31})


def test_a_baseline_alone_does_not_reach_a_precision():
    precision = {"baseline": "zf", "relative": 0.1}
    with pytest.warns(RelayoptWarning, match="no method to compare"):
        results = sweep(samples=70, methods=["zf"], scenario=TEXTBOOK, precision=precision)
    assert results.sizes["sample"] == 70


def test_a_batch_that_is_normalised_as_a_whole_is_noticed():
    def matched(cells, axes=None):
        V = cells.channels.bs_ue.conj().swapaxes(-1, -2)
        power = np.sum(abs(V) ** 2, axis=axes, keepdims=True)
        return Precoders(V * np.sqrt(cells.scenario.budgets_w[0] / power))

    matched.batched = True
    relayopt.register(methods={"matched": matched})
    s = Scenario(**TEXTBOOK, snr_db=10)
    with pytest.warns(RelayoptWarning, match="one budget on all samples"):
        relayopt.solve_batch(s, s.draw_batch(8), method="matched")
    with pytest.warns(RelayoptWarning, match="one budget on all samples"):
        sweep("r.nc", samples=8, scenario=s, methods=["matched"])
    with pytest.warns(RelayoptWarning), pytest.raises(RelayoptError, match="rest of the batch"):
        sweep("r.nc", samples=9, scenario=s, methods=["matched"])
    right = sweep(samples=8, scenario=s, methods=["matched(axes=(1, 2, 3, 4))"])
    np.testing.assert_allclose(right.sent_w, s.budgets_w[0])

    def quarter(cells):
        return Precoders(cells.matched() / 2)

    quarter.batched = True
    assert relayopt.solve_batch(s, s.draw_batch(4), method=quarter).sent_w == pytest.approx(2.5)


def test_relays_at_given_positions_can_be_left_out_for_one_method():
    scenario = SMALL | {"placement": "fixed(relays=[[500, 0]])"}
    methods = ["rzf", {"method": "rzf", "scenario": {"relays": 0}}]
    with_relays, without = sweep(samples=3, scenario=scenario, methods=methods).se.values
    assert with_relays.tolist() == without.tolist()
