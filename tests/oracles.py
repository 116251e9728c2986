"""Plain NumPy and CVXPY for rate caps, relays that pool, muted antennas and the least power."""

from types import SimpleNamespace

import numpy as np
import pytest

import relayopt


def hop_rate(s, channels, result, stream, hop):
    """Bits a channel use, before the cap, with all other hops of the block and phase as noise."""
    at_relay = stream.relay is not None and hop.phase == 1
    signal, noise = 0.0, s.noise_w
    if s.neighbour_cells:
        links = channels.neighbour_relay if at_relay else channels.neighbour_ue
        row = hop.combiner @ links[stream.block, stream.relay if at_relay else stream.user]
        noise += np.sum(abs(row) ** 2) * s.budgets_w[0] / (s.blocks * s.bs_antennas)
    for other in result.streams:
        for sent in other.hops:
            if (other.block, sent.phase) != (stream.block, hop.phase):
                continue
            if at_relay:
                link = channels.bs_relay[stream.block, stream.relay]
            elif other.relay is not None and sent.phase == 2:
                link = channels.relay_ue[stream.block, other.relay, stream.user]
            else:
                link = channels.bs_ue[stream.block, stream.user]
            power = sent.power_w * abs(hop.combiner @ link @ sent.precoder) ** 2
            signal, noise = (power, noise) if sent is hop else (signal, noise + power)
    return np.log1p(signal / noise / 10 ** (s.snr_gap_db / 10)) / np.log(2)


def rescored(s, channels, result):
    """Everything that a result reports, from its hops' vectors and powers alone."""
    shares = {1: result.phase_split, 2: 1 - result.phase_split}
    direct, forwarded = np.zeros(s.users), np.zeros((s.relays, s.users))
    received, spent, top = np.zeros(s.relays), np.zeros(s.relays + 2), 0.0
    sending = np.zeros(s.bs_antennas, bool)
    for stream in result.streams:
        bits = [hop_rate(s, channels, result, stream, hop) for hop in stream.hops]
        top = max(top, *bits)
        rate = shares[stream.hops[0].phase] * min(*bits, s.max_stream_se or np.inf)
        for hop in stream.hops:
            from_relay = stream.relay is not None and hop.phase == 2
            spent[2 + stream.relay if from_relay else hop.phase - 1] += hop.power_w
            if from_relay:
                forwarded[stream.relay, stream.user] += rate
                continue
            sending |= hop.precoder != 0
            if stream.relay is None:
                direct[stream.user] += rate
            else:
                received[stream.relay] += rate
    offered = forwarded.sum(axis=1)
    delivered = np.minimum(received, offered)
    user_rates = direct + (delivered / np.where(offered > 0, offered, 1)) @ forwarded
    mean_w = spent * ([shares[1]] + [shares[2]] * (s.relays + 1))
    power_w = s.fixed_power_w + mean_w @ s.amplifier_factors
    bs_w = s.replace(relays=0).fixed_power_w
    if s.bs_antenna_sleep_power_w is not None:
        power_w -= np.sum(~sending) * (bs_w / s.bs_antennas - s.bs_antenna_sleep_power_w)
    if s.relay_sleep_power_w is not None and s.relays:
        asleep = s.relays - len({stream.relay for stream in result.streams} - {None})
        power_w -= asleep * ((s.fixed_power_w - bs_w) / s.relays - s.relay_sleep_power_w)
    return SimpleNamespace(
        user_rates=user_rates,
        received=received,
        offered=offered,
        delivered=delivered,
        spent_w=spent,
        sent_w=mean_w.sum(),
        power_w=power_w,
        top_bits=top,
    )


def assert_true_to_the_channels(s, channels, result):
    raw = rescored(s, channels, result)
    close = {"rel": 1e-6, "abs": 1e-6 * raw.user_rates.sum()}
    assert result.user_rates == pytest.approx(raw.user_rates, **close)
    assert result.se == pytest.approx(raw.user_rates.sum(), **close)
    assert result.relay_received == pytest.approx(raw.received, **close)
    assert result.relay_delivered == pytest.approx(raw.delivered, **close)
    assert result.sent_w == pytest.approx(raw.sent_w, 1e-9, 0)
    assert result.power_w == pytest.approx(raw.power_w, 1e-9, 0)
    assert result.throughput_mbps == pytest.approx(result.se * s.block_bandwidth_hz / 1e6)
    assert result.mbit_per_joule == pytest.approx(result.throughput_mbps / result.power_w)
    assert np.all(raw.spent_w <= np.array(s.budgets_w) * (1 + 1e-9))
    relayopt.verify(s, channels, result)
    return raw


def least_power_w(s, channels):
    """The cone programme for single-antenna users on one block; None if it finds no precoders."""
    import cvxpy as cp

    rows = channels.bs_ue[0, :, 0] / np.sqrt(s.noise_w)
    targets = (2.0 ** np.broadcast_to(s.min_rates, s.users) - 1) * 10 ** (s.snr_gap_db / 10)
    alone_w = targets / np.sum(abs(rows) ** 2, axis=1)  # scales each precoder to about 1
    precoders = cp.Variable((s.bs_antennas, s.users), complex=True)
    heard = rows @ precoders @ np.diag(np.sqrt(alone_w))
    rules = []
    for user in np.flatnonzero(targets):
        others = [heard[user, other] for other in range(s.users) if other != user]
        signal = cp.real(heard[user, user]) / np.sqrt(targets[user])
        rules.append(cp.norm(cp.hstack([*others, 1.0])) <= signal)
    shares = np.diag(np.sqrt(alone_w / alone_w.sum()))
    problem = cp.Problem(cp.Minimize(cp.norm(precoders @ shares, "fro")), rules)
    try:
        problem.solve(solver="CLARABEL")
    except cp.SolverError:
        return None
    return problem.value**2 * alone_w.sum() if problem.status == "optimal" else None
