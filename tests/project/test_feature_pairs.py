"""Features in random pairs, as a user meets them, against plain NumPy on the raw channels."""

import itertools
import json
import random
from pathlib import Path

import numpy as np
import pytest

import relayopt
from relayopt import Scenario, Study

pytestmark = pytest.mark.filterwarnings("ignore::relayopt.RelayoptWarning")

# Relays carry traffic here, and users need them.
CELL = {
    "blocks": 2,
    "users": 3,
    "relays": 1,
    "bs_antennas": 3,
    "relay_antennas": 2,
    "alpha": 0.4,
    "placement": "edge(width=0.4)",
    "relay_distance_ratio": 0.7,
    "path_loss": "3gpp-36.814(los={'relay_ue': True})",
    "power_model": "earth",
}
FEATURES = {
    "snr": {"snr_db": 15, "path_loss": "none"},
    "cap": {"max_stream_se": 3.5},
    "muting": {"bs_antenna_sleep_power_w": "model"},
    "pooled": {"forwarding": "pooled"},
    "split": {"forwarding": "pooled", "phase_split": 0.3},
    "best": {"forwarding": "pooled", "phase_split": "best"},
    "sleep": {"relay_sleep_power_w": 100, "relays": 2},
    "demands": {"min_rates": (0.5, 0, 1)},
    "weights": {"user_weights": (1, 3, 0.5)},
    "neighbours": {"neighbour_cells": 6, "neighbour_power_dbm": 30},
    "estimate": {"csi_error": 0.02},
    "gap": {"snr_gap_db": 4},
    "no relays": {"relays": 0},
    "one antenna": {"user_antennas": 1},
}
METHODS = [
    *("exact+sem", "ocga+esem", "priced+sem", "rg+epa", "esga+max-min", "exact+min-power"),
    *("ocga+min-power(dissipated=True)", "joint", "joint(objective=ese)", "joint(objective=power)"),
    *("zf", "rzf(robust=True)", "wmmse", "bd", "successive"),
]


def scenario_for(features, method):
    fields = dict(CELL)
    for name in ["demands"] * ("power" in method) + list(features):
        fields |= FEATURES[name]
    return Scenario(**fields)


def link_to(channels, stream, hop, sender):
    """The channel from the BS (None) or from a relay to the hop's receiver."""
    if hop.phase == 1 and stream.relay is not None:
        return channels.bs_relay[stream.block, stream.relay]
    if sender is None:
        return channels.bs_ue[stream.block, stream.user]
    return channels.relay_ue[stream.block, sender, stream.user]


def hop_rate(s, channels, hops, stream, hop, split):
    noise_w = 10 ** (s.bs_power_dbm / 10 - 3) / s.blocks / 10 ** ((s.snr_db or 0) / 10)
    if s.snr_db is None:
        noise_w = 10 ** (s.noise_dbm_per_hz / 10 - 3) * s.block_bandwidth_hz
    if s.neighbour_cells:
        at_relay = hop.phase == 1 and stream.relay is not None
        links = channels.neighbour_relay if at_relay else channels.neighbour_ue
        heard = hop.combiner @ links[stream.block, stream.relay if at_relay else stream.user]
        each_w = 10 ** (s.neighbour_power_dbm / 10 - 3) / s.blocks / s.bs_antennas
        noise_w += each_w * np.linalg.norm(heard) ** 2
    signal_w = 0
    for other_stream, other, sender in hops:
        if (other_stream.block, other.phase) == (stream.block, hop.phase):
            gain = hop.combiner @ link_to(channels, stream, hop, sender) @ other.precoder
            if other is hop:
                signal_w = other.power_w * abs(gain) ** 2
            else:
                noise_w += other.power_w * abs(gain) ** 2
    bits = np.log2(1 + signal_w / noise_w / 10 ** (s.snr_gap_db / 10))
    return min(bits, s.max_stream_se or np.inf) * (split if hop.phase == 1 else 1 - split)


def check_against_numpy(s, channels, result):
    split = result.phase_split
    assert s.phase_split in ("best", split)
    hops = [(t, h, t.relay if h.phase == 2 else None) for t in result.streams for h in t.hops]
    rates, received, offered = np.zeros(s.users), np.zeros(s.relays), np.zeros((s.relays, s.users))
    for stream in result.streams:
        rate = min(hop_rate(s, channels, hops, stream, hop, split) for hop in stream.hops)
        if stream.user is None:
            received[stream.relay] += rate
        elif stream.relay is not None and s.forwarding == "pooled":
            offered[stream.relay, stream.user] += rate
        else:
            rates[stream.user] += rate
    for into, out in zip(received, offered, strict=True):
        rates += out * min(1, into / (out.sum() or 1))
    np.testing.assert_allclose(result.user_rates, rates, 1e-6, 1e-9)
    assert result.weighted_se == pytest.approx(np.sum(rates * (s.user_weights or 1)))

    spent_w = np.zeros(2 + s.relays)
    used = np.zeros(s.bs_antennas, bool)
    for _, hop, sender in hops:
        spent_w[hop.phase - 1 if sender is None else 2 + sender] += hop.power_w
        used |= sender is None and hop.precoder != 0
    assert np.all(spent_w <= np.array(s.budgets_w) * (1 + 1e-8))
    bs_w, relays_w = split * spent_w[0] + (1 - split) * spent_w[1], (1 - split) * spent_w[2:].sum()
    awake = used.sum() if s.bs_antenna_sleep_power_w else s.bs_antennas
    busy = len({t.relay for t in result.streams} - {None}) if s.relay_sleep_power_w else s.relays
    fixed_w = 130 * awake + 75 * (s.bs_antennas - awake) + 112 * busy + 100 * (s.relays - busy)
    assert result.sent_w == pytest.approx(bs_w + relays_w)
    assert result.power_w == pytest.approx(fixed_w + 4.7 * bs_w + 2.6 * relays_w, rel=1e-9)
    assert result.mbit_per_joule == pytest.approx(0.18 * rates.sum() / result.power_w)
    assert result.awake_antennas == awake
    if s.min_rates:
        assert (result.status != "infeasible") == all(rates >= np.array(s.min_rates) * (1 - 1e-6))


def check_pair(features, method, seed):
    s = scenario_for(features, method)
    batch = s.draw_batch(2, seed)
    channels = batch[1]
    result = relayopt.solve(s, s.draw(seed, 1), method=method)
    check_against_numpy(s, channels, result)
    relayopt.verify(s, channels, result)
    assert result.se <= relayopt.capacity(s, channels).se_bound * (1 + 1e-9)

    results = relayopt.solve_batch(s, batch, method=method, threads=2)
    assert (results.se[1], results.power_w[1]) == (result.se, result.power_w)
    stored = relayopt.sweep(Study(samples=2, seed=seed, scenario=s, methods=[method]), jobs=1)
    np.testing.assert_array_equal(stored.se.squeeze(), results.se)
    np.testing.assert_array_equal(stored.sent_w.squeeze(), results.sent_w)

    chosen = s.replace(phase_split=result.phase_split)
    replayed = relayopt.solve(chosen, channels, method=lambda cell: result.precoders)
    np.testing.assert_allclose(replayed.user_rates, result.user_rates, 1e-6, 1e-9)
    assert replayed.power_w == pytest.approx(result.power_w)

    relayopt.save_schedule("s.json", result)
    relayopt.save_schedule("s.npz", result)
    saved = json.loads(Path("s.json").read_text())
    feeds = sum(stream.user is None for stream in result.streams)
    assert sum(stream["user"] is None for stream in saved["streams"]) == feeds
    with np.load("s.npz") as arrays:
        assert (arrays["hop_user"] == -1).sum() == feeds and arrays["sent_w"] == result.sent_w
    assert saved["relayopt_format_version"] == (2 if feeds or result.phase_split != 0.5 else 1)


OBJECTIVES = {
    "sem": lambda result: result.weighted_se,
    "esem": lambda result: result.weighted_se / result.power_w,
    "max-min": lambda result: result.min_rate,
    "min-power": lambda result: -result.sent_w,
    "min-power(dissipated=True)": lambda result: -result.power_w,
}


def narrower_cells(s, channels):
    """Cells each of whose schedules is also one of `s`, with no better a score."""
    if s.phase_split == "best":
        yield from ((s.replace(phase_split=split), channels) for split in (0.2, 0.5, 0.7))
    elif s.forwarding == "pooled" and s.phase_split == 0.5:
        yield s.replace(forwarding="paired"), channels
    yield s.replace(max_stream_se=0.8 * (s.max_stream_se or 6)), channels
    if s.relay_sleep_power_w:
        yield s.replace(relay_sleep_power_w=None), channels
    if s.bs_antenna_sleep_power_w:
        yield s.replace(bs_antenna_sleep_power_w=None), channels


def check_bounds(features, policy, seed):
    s = scenario_for([name for name in features if name != "estimate"], policy)
    channels, value = s.draw(seed), OBJECTIVES[policy]
    best = relayopt.solve(s, channels, "exact", policy)
    rivals = [relayopt.solve(*cell, "exact", policy) for cell in narrower_cells(s, channels)]
    rivals += [relayopt.solve(s, channels, "ocga", other) for other in (policy, "sem", "max-min")]
    if s.bs_antenna_sleep_power_w and not s.neighbour_cells and "dissipated" in policy:
        links = channels.bs_ue[..., :2], channels.bs_relay[..., :2], channels.relay_ue
        smaller = s.replace(bs_antennas=2, bs_fixed_power_w=335, bs_antenna_sleep_power_w=None)
        rivals.append(relayopt.solve(smaller, relayopt.Channels(*links), "exact", policy))
    for rival in (rival for rival in rivals if rival.status != "infeasible"):
        assert not best.proved_infeasible
        if best.bound is not None:
            bound = -best.bound if "power" in policy else best.bound
            assert value(rival) <= bound + 1e-6 * abs(bound)


def pairs():
    """Each new feature with each other feature, and the methods in turn."""
    new = list(FEATURES)[:6]
    found = [pair for pair in itertools.combinations(FEATURES, 2) if pair[0] in new]
    random.Random(0).shuffle(found)
    return list(zip(found, itertools.cycle(METHODS)))


@pytest.mark.parametrize(("features", "method"), pairs(), ids=str)
def test_a_pair_of_features_gives_the_raw_channels_rates_by_every_way(features, method):
    check_pair(features, method, seed=3)


@pytest.mark.parametrize(
    ("pair", "policy"), list(zip(pairs()[::3], itertools.cycle(OBJECTIVES))), ids=str
)
def test_no_schedule_of_a_narrower_cell_beats_the_bound(pair, policy):
    check_bounds(pair[0], policy, seed=5)
