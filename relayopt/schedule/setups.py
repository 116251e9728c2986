"""Chooses the split of time and the awake BS antennas, for any method.

A setup is one split with one number of awake antennas. Each is an ordinary cell, in which the
method runs as it always does. The best schedule of them all is kept, and the loosest of their
bounds covers them all. A proof at one split also bounds the other splits, so most are never run.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from relayopt.cell.channels import Channels, arrays_of, neighbours_of, origin_of, trusted
from relayopt.cell.neighbours import neighbour_load
from relayopt.cell.parameters import with_awake_antennas
from relayopt.cell.sample import Sample
from relayopt.cell.scenario import Scenario
from relayopt.schedule.demands import DEMAND_TOLERANCE, demands_of, share_met
from relayopt.schedule.energy import splits_of
from relayopt.schedule.outcome import Plan
from relayopt.schedule.proofs import OBJECTIVES, Proof, is_lower_bound, objective_value
from relayopt.schedule.streams import padded

logger = logging.getLogger(__name__)

ENERGY_AIMS = ("ese", "power", "dissipated")
"""A method with one of these aims chooses how many antennas stay awake."""
SAME_VALUE = 1e-12
"""A later setup must be better by this share, so that rounding never chooses among equals."""

Planner = Callable[[Scenario, Sample, float], Plan]
"""It also gets the `Rank.value` that another setup reaches, and need not look for less."""


class Setup(NamedTuple):
    """The first `antennas` of the BS are awake, and phase 1 lasts the share `split`."""

    antennas: int
    split: float


class Rank(NamedTuple):
    """What a schedule reaches, or the most that one can reach. Ranks compare as tuples."""

    demands_met: float
    """The share of the demands, up to 1."""
    value: float
    """The objective, or minus the watts for the least power. Short of the demands it is -inf."""


UNKNOWN = Rank(1.0, math.inf)


class Trial(NamedTuple):
    """A method's plan in one setup."""

    scenario: Scenario
    sample: Sample
    plan: Plan


def has_setups(scenario: Scenario, aim: str | None = None) -> bool:
    """Whether there is anything to choose for a method with this aim, or with any."""
    mutes = scenario.bs_antenna_sleep_power_w is not None and aim in (None, *ENERGY_AIMS)
    return mutes or scenario.phase_split == "best"


def _antenna_counts(scenario: Scenario, mutes: bool) -> range:
    """From all antennas down."""
    may_mute = mutes and scenario.bs_antenna_sleep_power_w is not None
    return range(scenario.bs_antennas, 0 if may_mute else scenario.bs_antennas - 1, -1)


def every_cell(scenario: Scenario, sample: Sample, mutes: bool) -> list[tuple[Scenario, Sample]]:
    """The ordinary cell of each setup."""
    counts, splits = _antenna_counts(scenario, mutes), splits_of(scenario)
    return [_cell_of(scenario, sample, Setup(n, split)) for n in counts for split in splits]


def best_setup(
    scenario: Scenario, sample: Sample, aim: str, planner: Planner, mutes: bool = False
) -> Plan:
    """The plan of the best setup. The choice is made on the channels that the scheduler knows.

    With `mutes`, the awake antennas are chosen whatever the aim.
    """
    splits = splits_of(scenario)
    blind = sample._replace(true=sample.known)
    first = Setup(scenario.bs_antennas, splits[len(splits) // 2])
    trials = {first: _trial(scenario, blind, first, planner)}
    if (proof := trials[first].plan.proof) is not None:
        aim = proof.objective
    counts = _antenna_counts(scenario, mutes or aim in ENERGY_AIMS)
    if proof is None and aim == "se":  # a method may name its aim only in its `Precoders`
        aim = trials[first].plan.facts()["_aim"]
    aim = aim if aim in OBJECTIVES else "se"
    for antennas in counts:
        while untried := _worth_trying(trials, antennas, splits, aim):
            setup = untried[len(untried) // 2]  # each proof rules out about half of the rest
            to_beat = _reached(trials[_best(trials, aim)], aim).value
            trials[setup] = _trial(scenario, blind, setup, planner, to_beat)
    best = _best(trials, aim)
    logger.info("chose %d awake antennas and a split of %g, of %d tried", *best, len(trials))
    plan = trials[best].plan
    if scenario.csi_error and plan.on_truth:
        plan = _trial(scenario, sample, best, planner).plan
    every = [Setup(antennas, split) for antennas in counts for split in splits]
    proof = _proof_of_all(trials, every, best)
    if proof is None and plan.proof is not None:
        plan = plan._replace(stop_reason=plan.proof.stop_reason)
    plan = plan._replace(proof=proof, awake_antennas=None)
    if best.antennas < scenario.bs_antennas:
        wide = partial(padded, plan.streams, scenario.bs_antennas)
        plan = plan._replace(streams=wide, precoders=None)
    return plan._replace(scenario=_with_split(scenario, best.split))


def _with_split(scenario: Scenario, split: float) -> Scenario:
    return scenario.model_copy(update={"phase_split": split})


def _trial(
    scenario: Scenario, sample: Sample, setup: Setup, planner: Planner, to_beat: float = -math.inf
) -> Trial:
    s, sample = _cell_of(scenario, sample, setup)
    return Trial(s, sample, planner(s, sample, to_beat))


def _cell_of(scenario: Scenario, sample: Sample, setup: Setup) -> tuple[Scenario, Sample]:
    s = _with_split(scenario, setup.split)
    if setup.antennas < scenario.bs_antennas:
        s = _smaller_cell(s, setup.antennas)
        first = partial(_first_antennas, antennas=setup.antennas)
        sample = sample._replace(
            channels=first(sample.channels), known=first(sample.known), true=first(sample.true)
        )
    elif s.bs_antenna_sleep_power_w is not None:
        s = with_awake_antennas(s, setup.antennas)
    return s, sample


def _smaller_cell(scenario: Scenario, antennas: int) -> Scenario:
    """The neighbours mute nothing, so each of their antennas sends what it did."""
    smaller = with_awake_antennas(scenario, antennas)
    if not neighbour_load(scenario):
        return smaller
    dbm = (
        scenario.bs_power_dbm
        if scenario.neighbour_power_dbm is None
        else scenario.neighbour_power_dbm
    )
    dbm += 10 * math.log10(antennas / scenario.bs_antennas)
    return smaller.model_copy(update={"neighbour_power_dbm": dbm})


def _first_antennas(channels: Channels, antennas: int) -> Channels:
    bs_ue, bs_relay, relay_ue = arrays_of(channels)
    from_bs = (np.ascontiguousarray(link[..., :antennas]) for link in (bs_ue, bs_relay))
    return trusted((*from_bs, relay_ue, *neighbours_of(channels)), origin_of(channels))


def _signed(aim: str, value: float) -> float:
    return -value if is_lower_bound(aim) else value


def _reached(trial: Trial, aim: str) -> Rank:
    score = trial.plan.score
    assert score is not None
    if demands := demands_of(trial.scenario):
        met = share_met(score.user_rates, demands)
        if met < 1 - DEMAND_TOLERANCE:
            return Rank(met, -math.inf)
    return Rank(1.0, _signed(aim, objective_value(trial.scenario, score, aim)))


def _share_of_demands(bound: float) -> Rank:
    return Rank(bound, -math.inf) if bound < 1 else UNKNOWN


def _ceiling(trials: dict[Setup, Trial], setup: Setup) -> Rank:
    """The most that the proofs so far allow in a setup."""
    ceiling = UNKNOWN
    for tried, trial in trials.items():
        proof = trial.plan.proof
        if proof is None or tried.antennas != setup.antennas:
            continue
        if tried == setup:
            bound = _signed(proof.objective, proof.bound)
            bound = bound if proof.demand_bound is None else proof.demand_bound
        elif proof.bound_at_split is not None:
            bound = proof.bound_at_split(setup.split)
        else:
            continue
        met = proof.demand_bound is None
        ceiling = min(ceiling, Rank(1.0, bound) if met else _share_of_demands(bound))
    return ceiling


def _worth_trying(
    trials: dict[Setup, Trial], antennas: int, splits: Sequence[float], aim: str
) -> list[Setup]:
    """A setup is passed over if its ceiling is no higher than the best setup's own, since that
    leaves the gap as it is."""
    best = _best(trials, aim)
    bar = _reached(trials[best], aim)
    if (own := _ceiling(trials, best)) != UNKNOWN:
        bar = max(bar, own)
    setups = [Setup(antennas, split) for split in splits]
    return [
        setup
        for setup in setups
        if setup not in trials
        and ((ceiling := _ceiling(trials, setup)) == UNKNOWN or ceiling > bar)
    ]


def _best(trials: dict[Setup, Trial], aim: str) -> Setup:
    best, *others = trials
    bar = _reached(trials[best], aim)
    for setup in others:
        rank = _reached(trials[setup], aim)
        margin = SAME_VALUE * abs(bar.value) if math.isfinite(bar.value) else 0.0
        if rank > Rank(bar.demands_met, bar.value + margin):
            best, bar = setup, rank
    return best


def _proof_of_all(trials: dict[Setup, Trial], setups: Sequence[Setup], best: Setup) -> Proof | None:
    """The best setup's proof, with bounds that cover every setup. None if one of them has none."""
    proof = trials[best].plan.proof
    if proof is None:
        return None
    ceilings = {setup: _ceiling(trials, setup) for setup in setups}
    loosest = max(ceilings, key=ceilings.__getitem__)
    if proof.demand_bound is not None:
        proofs = [trial.plan.proof for trial in trials.values()]
        if any(other is None for other in proofs):
            return None
        shares = [
            other.demand_bound for other in proofs if other and other.demand_bound is not None
        ]
        return proof._replace(demand_bound=max(ceilings[loosest].demands_met, *shares))
    if any(trial.plan.proof is None and ceilings[one] == UNKNOWN for one, trial in trials.items()):
        return None
    bound = ceilings[loosest].value
    relaxed = [bound]
    for trial in trials.values():
        other = trial.plan.proof
        if other is not None and other.demand_bound is None:
            relaxed.append(_signed(proof.objective, other.time_sharing_bound))
    loosest_proof = trials[loosest].plan.proof if loosest in trials else None
    return proof._replace(
        bound=max(_signed(proof.objective, bound), 0.0),
        time_sharing_bound=max(_signed(proof.objective, max(relaxed)), 0.0),
        stop_reason=(loosest_proof or proof).stop_reason,
    )
