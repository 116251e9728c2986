"""Scores a batch of precoders that use the direct links alone, in the core, on the raw channels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayopt import _core
from relayopt.cell.channels import Complex, Real
from relayopt.cell.sample import Sample, Samples
from relayopt.cell.scenario import Scenario
from relayopt.precoding.direct import BITS_PER_NAT
from relayopt.schedule.beams import Beams, streams_of
from relayopt.schedule.energy import (
    BUDGET_TOLERANCE,
    ROUNDING_EXCESS,
    dissipated_w,
    sleepers,
    split_of,
)
from relayopt.schedule.outcome import Plan
from relayopt.schedule.precoders import Precoders
from relayopt.schedule.scoring import Score, gap_of
from relayopt.schedule.streams import Stream


class DirectPhase(NamedTuple):
    """The direct streams of one phase, in contiguous arrays that nobody else holds."""

    precoders: Complex
    """(samples, blocks, users, BS antennas, streams), in square roots of watts."""
    combiners: Complex
    """(samples, blocks, users, streams, user antennas); zero where the MMSE one is wanted."""


class Account(NamedTuple):
    """What a method says of its work on one sample."""

    method: str
    objective: str
    history: Real
    """Rows of (objective, bound)."""
    stop_reason: str | None

    def facts(self) -> dict[str, Any]:
        """As `Plan.facts`."""
        return {
            "prices": None,
            "groups": 0,
            "groups_before_pruning": 0,
            "history": self.history,
            "grouping": "",
            "power_policy": "",
            "method": self.method,
            "_aim": self.objective,
        }


class Received(NamedTuple):
    """What the core finds for one phase. Rates are in nats for as long as the phase lasts."""

    stream_nats: Real
    """(samples, blocks, users, streams)."""
    user_nats: Real
    total_nats: Real
    spent_w: Real
    sending: NDArray[np.bool_]
    """(samples, BS antennas): whether any precoder uses the antenna."""


def _received(s: Scenario, samples: Sample | Samples, phase: DirectPhase) -> Received:
    """In place, a rounding excess is scaled away and the combiners become unit rows. They are
    designed on the channels that the method knew, and then kept for the true ones."""
    for channels in (samples.known, samples.true) if s.csi_error else (samples.true,):
        links = channels.bs_ue[None] if isinstance(samples, Sample) else channels.bs_ue
        rates = _core.DirectRates(np.ascontiguousarray(links), *phase)
        rates.noise_w, rates.gap = s.noise_w, gap_of(s)
        rates.most_nats = math.inf if s.max_stream_se is None else s.max_stream_se / BITS_PER_NAT
        rates.budget_w = s.budgets_w[0]
        rates.slack, rates.excess = BUDGET_TOLERANCE, ROUNDING_EXCESS
        rates.run()
    return Received(
        rates.stream_nats, rates.user_nats, rates.total_nats, rates.spent_w, rates.sending
    )


class DirectSchedules:
    """The scores of a batch, or of one `Sample` as a batch of one.

    `phases` has one entry if both phases send the same. A sample that is not `within_budgets`,
    which includes one that is not finite, has NaN.
    """

    def __init__(
        self, s: Scenario, samples: Sample | Samples, phases: Sequence[DirectPhase]
    ) -> None:
        self.scenario, self.phases = s, phases
        self.whiteners = None if samples.whiteners is None else samples.whiteners[0]
        if self.whiteners is not None and isinstance(samples, Sample):
            self.whiteners = self.whiteners[None]
        self.rates = [_received(s, samples, phase) for phase in phases]
        first, second, budgets_w = self.rates[0], self.rates[-1], s.budgets_w
        self.user_rates = self._weighed(first.user_nats, second.user_nats)
        self.se = self.weighted_se = self._weighed(first.total_nats, second.total_nats)
        spent_w = np.zeros((len(self.se), len(budgets_w)), order="F")  # for quick sums
        spent_w[:, 0], spent_w[:, 1] = first.spent_w, second.spent_w
        most_w = np.maximum(first.spent_w, second.spent_w)
        self.within_budgets = most_w <= budgets_w[0] * (1 + BUDGET_TOLERANCE)
        self.failed: list[int] = (~self.within_budgets).nonzero()[0].tolist()
        if self.failed:
            for array in (self.user_rates, self.se, spent_w):
                array[self.failed] = math.nan
        if s.user_weights:
            self.weighted_se = np.sum(self.user_rates * s.user_weights, axis=1)
        self.asleep, self.awake_antennas = sleepers(s, ()), None
        if s.bs_antenna_sleep_power_w is not None:
            self.awake_antennas = np.count_nonzero(first.sending | second.sending, axis=1)
        self.power_w = dissipated_w(s, spent_w, self.asleep, self.awake_antennas)
        self.budget_use = spent_w / budgets_w

    def _weighed(self, first: Real, second: Real) -> Real:
        """Rates in bit/s/Hz, from each phase's nats."""
        if first is second:
            return first * BITS_PER_NAT
        shares = _bits_per_nat(self.scenario)
        return first * shares[0] + second * shares[1]

    def plan(self, sample: int, account: Account) -> Plan:
        """It holds this sample's part alone, so that its result is small when pickled."""
        s, se, power_w = self.scenario, self.se.item(sample), self.power_w.item(sample)
        score = Score(
            se,
            se / power_w if se else 0.0,
            self.weighted_se.item(sample),
            power_w,
            self.user_rates[sample].copy(),
            self.budget_use[sample].copy(),
        )
        phases = [
            DirectPhase(phase.precoders[sample], phase.combiners[sample]) for phase in self.phases
        ]
        nats = [rates.stream_nats[sample] for rates in self.rates]
        whiteners = None if self.whiteners is None else self.whiteners[sample]
        awake = s.bs_antennas if self.awake_antennas is None else self.awake_antennas.item(sample)
        return Plan(
            partial(_streams, s, phases, nats),
            account.facts,
            score,
            counts=(math.nan, math.nan),
            on_truth=True,
            asleep=self.asleep,
            stop_reason=account.stop_reason,
            awake_antennas=awake,
            precoders=partial(_own_precoders, phases, whiteners),
        )

    def precoders(self) -> Precoders:
        """Of the whole batch. They share its memory."""
        for phase in self.phases:
            phase.precoders[self.failed] = phase.combiners[self.failed] = math.nan
        return _precoders(self.phases, self.whiteners)


def _bits_per_nat(s: Scenario) -> tuple[float, float]:
    """Of each phase, which counts by its share of the time."""
    split = split_of(s)
    return BITS_PER_NAT * split, BITS_PER_NAT * (1 - split)


def _precoders(phases: Sequence[DirectPhase], whiteners: Complex | None) -> Precoders:
    """For a batch or for one sample, with combiners for the raw channels."""
    arrays = []
    for precoders, combiners in phases:
        if whiteners is not None:
            raw = combiners @ whiteners
            lengths = np.linalg.norm(raw, axis=-1, keepdims=True)
            arrays.append((precoders, raw / np.where(lengths > 0, lengths, 1)))
        else:
            arrays.append((precoders, combiners))
    second, second_combiners = arrays[1] if arrays[1:] else (None, None)
    return Precoders(
        arrays[0][0],
        second,
        combiners=arrays[0][1],
        second_combiners=second_combiners,
        raw_combiners=True,
    )


def _own_precoders(phases: Sequence[DirectPhase], whiteners: Complex | None) -> Precoders:
    return _precoders([DirectPhase(*map(np.copy, phase)) for phase in phases], whiteners)


def _streams(
    s: Scenario, phases: Sequence[DirectPhase], nats: Sequence[Real]
) -> tuple[Stream, ...]:
    """Of one sample. `nats` has the streams' rates for each of `phases`."""
    streams: list[Stream] = []
    for number, bits_per_nat in enumerate(_bits_per_nat(s)):
        sent = min(number, len(phases) - 1)
        precoders, combiners = phases[sent]
        powers_w = np.sum(precoders.real**2 + precoders.imag**2, axis=2)
        block, user, column = places = np.nonzero(powers_w)
        units = Beams.blank(s, np.stack([block, user, np.full_like(block, number)], axis=1))
        rows = precoders[block, user, :, column] / np.sqrt(powers_w[places])[:, None]
        units.x[:, number, : s.bs_antennas] = rows.conj()
        units.combiners[:, number, : s.user_antennas] = combiners[places]
        power_w = np.zeros((len(block), 2))
        power_w[:, number] = powers_w[places]
        streams += streams_of(s, units, power_w, nats[sent][places] * bits_per_nat)
    return tuple(sorted(streams, key=lambda stream: stream.block))
