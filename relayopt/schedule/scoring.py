"""From SINRs and powers to a `Score`: the one path for every method.

Streams come as flat arrays: each one's user, its kind (see `energy.RELAYED`), its SINR at its
weaker hop, and its watts in the two phases. With pooled forwarding a stream has one hop, and one
that feeds a relay has the user `NO_USER`.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayopt.cell.channels import Real
from relayopt.cell.parameters import remembered
from relayopt.cell.scenario import Scenario
from relayopt.schedule.energy import RELAYED, dissipated_w, sleepers, split_of
from relayopt.support.records import with_field_help

NO_USER = -1
Indices = NDArray[np.integer[Any]]


@with_field_help
class Score(NamedTuple):
    """What a schedule achieves. The fields are those of `relayopt.Result`."""

    se: float
    """The spectral efficiency, in bit/s/Hz summed over blocks."""
    ese: float
    """SE over `power_w`, in bit/s/Hz/W."""
    weighted_se: float
    """The user rates summed with the scenario's `user_weights`, in bit/s/Hz."""
    power_w: float
    """All that the BS and the relays dissipate, in watts."""
    user_rates: Real
    """Each user's rate, (users,), in bit/s/Hz."""
    budget_use: Real
    """The share spent of each of `scenario.budgets_w`, (relays + 2,)."""


class Scored(NamedTuple):
    """A score, and what was found on the way to it."""

    score: Score
    rates: Real
    """Of each stream, as `stream_rates` gives them."""
    asleep: tuple[int, ...]


def is_pooled(scenario: Scenario) -> bool:
    return scenario.forwarding == "pooled"


def gap_of(scenario: Scenario) -> float:
    """The SNR gap as a factor."""
    return 10 ** (scenario.snr_gap_db / 10)


def most_snr(scenario: Scenario) -> float:
    """The SINR over the gap at which a stream reaches `max_stream_se`."""
    cap = scenario.max_stream_se
    return math.inf if cap is None else math.expm1(cap * math.log(2))


def rate_at(snr: float | Real) -> Real:
    """The rate of a hop that lasts half of the time, with no gap and no cap."""
    return np.log1p(snr) / (2 * math.log(2))


def achieved_rates(scenario: Scenario, sinr: Real) -> Real:
    """The rates of hops that last half of the time. `sinr` may have any shape."""
    rates = rate_at(sinr / gap_of(scenario))
    cap = scenario.max_stream_se
    return rates if cap is None else np.minimum(rates, cap / 2)


def stream_rates(scenario: Scenario, user: Indices, kind: Indices, sinr: Real) -> Real:
    """Each stream's rate in bit/s/Hz.

    A relay that pools cannot deliver more than it receives. If it sends more, the rates of all its
    streams shrink in proportion. The rate of a stream into it is what that stream could carry.
    """
    rates = achieved_rates(scenario, sinr)
    if not is_pooled(scenario):
        return rates
    feeds, split, kinds = user == NO_USER, split_of(scenario), scenario.relays + RELAYED
    rates = rates * np.where(feeds | (kind == 0), 2 * split, 2 * (1 - split))
    received = np.bincount(kind[feeds], rates[feeds], kinds)
    sent = np.bincount(kind[~feeds], rates[~feeds], kinds)
    short = (np.arange(kinds) >= RELAYED) & (received < sent)
    delivered_share = np.divide(received, sent, out=np.ones(kinds), where=short)
    return np.where(feeds, rates, rates * delivered_share[kind])


def rates_of_users(scenario: Scenario, user: Indices, rates: Real) -> Real:
    totals = np.bincount(user - NO_USER, rates, scenario.users - NO_USER)
    return totals[-NO_USER:].astype(float)


def spent_by_budget(scenario: Scenario, kind: Indices, power_w: Real) -> Real:
    """The watts sent on each budget, from `power_w` of shape (streams, 2 phases)."""
    spent_w = np.bincount(kind, power_w[:, 1], scenario.relays + RELAYED).astype(float)
    spent_w[0] = np.add.reduce(power_w[:, 0])
    return spent_w


@remembered
def _budgets_w(scenario: Scenario) -> Real:
    return np.array(scenario.budgets_w)


def score_of(scenario: Scenario, se: float, user_rates: Real, power_w: float, use: Real) -> Score:
    weights = scenario.user_weights
    weighted = float(np.add.reduce(user_rates if weights is None else user_rates * weights))
    return Score(se, se / power_w if se else 0.0, weighted, power_w, user_rates, use)


def score_streams(
    scenario: Scenario,
    user: Indices,
    kind: Indices,
    sinr: Real,
    power_w: Real,
    awake_antennas: int | None = None,
) -> Scored:
    """What streams achieve. The budgets are not checked here."""
    rates = stream_rates(scenario, user, kind, sinr)
    se = float(np.add.reduce(rates[user != NO_USER] if is_pooled(scenario) else rates))
    spent_w = spent_by_budget(scenario, kind, power_w)
    asleep: tuple[int, ...] = ()
    if scenario.relay_sleep_power_w is not None:
        asleep = sleepers(scenario, kind[power_w.any(axis=1)])
    drawn_w = dissipated_w(scenario, spent_w, asleep, awake_antennas)
    user_rates = rates_of_users(scenario, user, rates)
    score = score_of(scenario, se, user_rates, drawn_w, spent_w / _budgets_w(scenario))
    return Scored(score, rates, asleep)
