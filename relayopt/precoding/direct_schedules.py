"""Scores a batch of precoders that use the direct links alone, in the core, on the raw channels."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayopt import _core
from relayopt.cell.channels import Complex, Real
from relayopt.cell.sample import Samples
from relayopt.cell.scenario import Scenario
from relayopt.precoding.direct import BITS_PER_NAT
from relayopt.schedule.beams import Beams, streams_of
from relayopt.schedule.demands import DEMAND_TOLERANCE, demands_of
from relayopt.schedule.energy import (
    BUDGET_TOLERANCE,
    dissipated_w,
    sent_w,
    sleepers,
    split_of,
    throughput_mbps,
)
from relayopt.schedule.histories import Histories
from relayopt.schedule.outcome import Plan, checked_history, settle
from relayopt.schedule.precoders import Precoders
from relayopt.schedule.result import Result, Status
from relayopt.schedule.result_batch import ResultBatch
from relayopt.schedule.scoring import Score, gap_of
from relayopt.schedule.streams import Stream
from relayopt.support.errors import RelayoptError

ROUNDING_EXCESS = 1e-5
"""Precoders that were scaled to a budget in single precision pass it by up to about 1e-6 of it. An
excess up to this share is scaled away, and a larger one is an error."""


class Phase(NamedTuple):
    """The direct streams of one phase, in contiguous arrays that nobody else holds."""

    precoders: Complex
    """(samples, blocks, users, BS antennas, streams), in square roots of watts."""
    combiners: Complex
    """(samples, blocks, users, streams, user antennas); zero where the MMSE one is wanted."""


class Account(NamedTuple):
    """What a method says of its work on each sample."""

    method: str
    objective: str
    histories: Histories
    stop_reasons: NDArray[np.object_]

    def facts(self, sample: int) -> dict[str, Any]:
        """As `Plan.facts`."""
        return {
            "prices": None,
            "groups": 0,
            "groups_before_pruning": 0,
            "history": checked_history(self.histories[sample]),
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


def _received(s: Scenario, samples: Samples, phase: Phase) -> Received:
    """In place, a rounding excess is scaled away and the combiners become unit rows. They are
    designed on the channels that the method knew, and then kept for the true ones."""
    for channels in (samples.known, samples.true) if s.csi_error else (samples.true,):
        rates = _core.DirectRates(np.ascontiguousarray(channels.bs_ue), *phase)
        rates.noise_w, rates.gap = s.noise_w, gap_of(s)
        rates.most_nats = math.inf if s.max_stream_se is None else s.max_stream_se / BITS_PER_NAT
        rates.budget_w = s.budgets_w[0]
        rates.slack, rates.excess = BUDGET_TOLERANCE, ROUNDING_EXCESS
        rates.run()
    return Received(*(getattr(rates, name) for name in Received._fields))


class DirectSchedules:
    """The scores of a batch, and the `Details` behind them.

    `phases` has one entry if both phases send the same. A sample that is not `within_budgets`,
    which includes one that is not finite, has no score.
    """

    def __init__(
        self, s: Scenario, samples: Samples, phases: Sequence[Phase], account: Account
    ) -> None:
        self.scenario, self.samples, self.phases, self.account = s, samples, phases, account
        self.rates = [_received(s, samples, phase) for phase in phases]
        first, second, split = self.rates[0], self.rates[-1], split_of(s)
        self.bits_per_nat = (BITS_PER_NAT * split, BITS_PER_NAT * (1 - split))
        """Of each phase, which counts by its share of the time."""
        self.user_rates = self._weighed(first.user_nats, second.user_nats)
        self.se = self.weighted_se = self._weighed(first.total_nats, second.total_nats)
        spent_w = np.zeros((len(samples), len(s.budgets_w)), order="F")  # for quick sums
        spent_w[:, 0], spent_w[:, 1] = first.spent_w, second.spent_w
        most_w = s.budgets_w[0] * (1 + BUDGET_TOLERANCE)
        self.within_budgets = (first.spent_w <= most_w) & (second.spent_w <= most_w)
        if not self.within_budgets.all():
            for array in (self.user_rates, self.se, spent_w):
                array[~self.within_budgets] = math.nan

        self.asleep, awake = sleepers(s, ()), None
        self.awake_antennas = np.full(len(samples), s.bs_antennas)
        if s.bs_antenna_sleep_power_w is not None:
            self.awake_antennas = awake = np.count_nonzero(first.sending | second.sending, axis=1)
        self.power_w = dissipated_w(s, spent_w, self.asleep, awake)
        self.budget_use = spent_w / s.budgets_w
        if s.user_weights:
            self.weighted_se = np.sum(self.user_rates * s.user_weights, axis=1)
        self.ese = self.se / np.where(self.se > 0, self.power_w, 1)

        self.demand_met = np.full(len(samples), math.nan)
        if demands := demands_of(s):
            wanted = np.array(demands)
            self.demand_met = np.min(self.user_rates[:, wanted > 0] / wanted[wanted > 0], axis=1)
        self.infeasible = self.demand_met < 1 - DEMAND_TOLERANCE

    def _weighed(self, first: Real, second: Real) -> Real:
        """Rates in bit/s/Hz, from each phase's nats."""
        if first is second:
            return first * BITS_PER_NAT
        return first * self.bits_per_nat[0] + second * self.bits_per_nat[1]

    def batch(self, errors: Mapping[int, RelayoptError], seconds: float) -> ResultBatch:
        """`errors` has one for each sample without a score."""
        s, scored = self.scenario, self.within_budgets
        self.account.histories.counts[~scored] = 0
        reasons = self.account.stop_reasons
        if errors:
            reasons = np.where(scored, reasons, np.array(None))
        unproved = np.full(len(scored), math.nan)
        return ResultBatch(
            method=self.account.method,
            se=self.se,
            ese=self.ese,
            power_w=self.power_w,
            sent_w=sent_w(s, self.budget_use * s.budgets_w),
            throughput_mbps=throughput_mbps(s, self.se),
            mbit_per_joule=throughput_mbps(s, self.ese),
            user_rates=self.user_rates,
            weighted_se=self.weighted_se,
            budget_use=self.budget_use,
            bound=unproved,
            gap=unproved,
            demand_met=self.demand_met,
            infeasible=self.infeasible,
            awake_antennas=self.awake_antennas * scored,
            phase_split=np.where(scored, split_of(s), math.nan),
            iterations=self.account.histories.counts,
            stop_reason=reasons,
            errors=errors,
            seconds=seconds / len(scored),
            _details=self,
        )

    def plan(self, sample: int) -> Plan:
        score = Score(
            float(self.se[sample]),
            float(self.ese[sample]),
            float(self.weighted_se[sample]),
            float(self.power_w[sample]),
            self.user_rates[sample].copy(),
            self.budget_use[sample].copy(),
        )
        # The plan holds this sample's part alone, so that its result is small when pickled.
        phases = [Phase(*(array[sample] for array in phase)) for phase in self.phases]
        first, second = (self.rates[phase].stream_nats[sample] for phase in (0, -1))
        rates = first * self.bits_per_nat[0], second * self.bits_per_nat[1]
        whiteners = self.samples.whiteners and self.samples.whiteners[0][sample]
        return Plan(
            partial(_streams, self.scenario, phases, rates),
            self.account.facts(sample).copy,
            score,
            counts=(math.nan, math.nan),
            on_truth=True,
            asleep=self.asleep,
            stop_reason=self.account.stop_reasons[sample],
            awake_antennas=int(self.awake_antennas[sample]),
            precoders=partial(_own_precoders, phases, whiteners),
        )

    def result(self, sample: int, seconds: float) -> Result:
        return settle(self.scenario, self.samples[sample], self.plan(sample)).result(seconds)

    def precoders(self) -> Precoders:
        if not self.within_budgets.all():
            for phase in self.phases:
                for array in phase:
                    array[~self.within_budgets] = math.nan
        return _precoders(self.phases, self.samples.whiteners and self.samples.whiteners[0])

    def history(self) -> Real:
        return self.account.histories.padded()

    def statuses(self) -> NDArray[np.str_]:
        return np.where(self.infeasible, str(Status.INFEASIBLE), str(Status.HEURISTIC))

    def relay_flows(self) -> tuple[Real, Real]:
        nothing = np.zeros((len(self.se), self.scenario.relays))
        return nothing, nothing


def _precoders(phases: Sequence[Phase], whiteners: Complex | None) -> Precoders:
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


def _own_precoders(phases: Sequence[Phase], whiteners: Complex | None) -> Precoders:
    return _precoders([Phase(*map(np.copy, phase)) for phase in phases], whiteners)


def _streams(s: Scenario, phases: Sequence[Phase], rates: Sequence[Real]) -> tuple[Stream, ...]:
    """Of one sample. `rates` has each stream's rate in each of the two phases."""
    streams: list[Stream] = []
    for number, (precoders, combiners) in enumerate((phases[0], phases[-1])):
        powers_w = np.sum(precoders.real**2 + precoders.imag**2, axis=2)
        block, user, column = places = np.nonzero(powers_w)
        units = Beams.blank(s, np.stack([block, user, np.full_like(block, number)], axis=1))
        rows = precoders[block, user, :, column] / np.sqrt(powers_w[places])[:, None]
        units.x[:, number, : s.bs_antennas] = rows.conj()
        units.combiners[:, number, : s.user_antennas] = combiners[places]
        power_w = np.zeros((len(block), 2))
        power_w[:, number] = powers_w[places]
        streams += streams_of(s, units, power_w, rates[number][places])
    return tuple(sorted(streams, key=lambda stream: stream.block))
