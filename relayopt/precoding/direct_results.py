"""Turns the scores of a batch on the direct links into its `ResultBatch`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayopt.cell.channels import Real
from relayopt.cell.sample import Samples
from relayopt.precoding.direct_schedules import Account, DirectSchedules
from relayopt.schedule.demands import DEMAND_TOLERANCE, demands_of
from relayopt.schedule.energy import (
    sent_w,
    split_of,
    throughput_mbps,
)
from relayopt.schedule.histories import Histories
from relayopt.schedule.outcome import Plan, checked_history, settle
from relayopt.schedule.precoders import Precoders
from relayopt.schedule.result import Result, Status
from relayopt.schedule.result_batch import ResultBatch
from relayopt.support.errors import RelayoptError


class Accounts(NamedTuple):
    """What a batched method says of its work on each sample."""

    method: str
    objective: str
    histories: Histories
    stop_reasons: NDArray[np.object_]

    def of(self, sample: int) -> Account:
        history = checked_history(self.histories[sample])
        return Account(self.method, self.objective, history, self.stop_reasons[sample])


class DirectResults:
    """The `Details` of a batch that was scored as a whole."""

    def __init__(self, samples: Samples, schedules: DirectSchedules, accounts: Accounts) -> None:
        self.samples, self.schedules, self.accounts = samples, schedules, accounts

    def batch(self, errors: Mapping[int, RelayoptError], seconds: float) -> ResultBatch:
        """`errors` has one for each sample that failed."""
        scores, s = self.schedules, self.schedules.scenario
        scored, reasons = scores.within_budgets, self.accounts.stop_reasons
        if errors:
            self.accounts.histories.counts[scores.failed] = 0
            reasons = np.where(scored, reasons, np.array(None))
        ese = scores.se / np.where(scores.se > 0, scores.power_w, 1)
        awake = s.bs_antennas if scores.awake_antennas is None else scores.awake_antennas
        unproved, demand_met = np.full(len(scored), math.nan), self._demand_met()
        return ResultBatch(
            method=self.accounts.method,
            se=scores.se,
            ese=ese,
            power_w=scores.power_w,
            sent_w=sent_w(s, scores.budget_use * s.budgets_w),
            throughput_mbps=throughput_mbps(s, scores.se),
            mbit_per_joule=throughput_mbps(s, ese),
            user_rates=scores.user_rates,
            weighted_se=scores.weighted_se,
            budget_use=scores.budget_use,
            bound=unproved,
            gap=unproved,
            demand_met=demand_met,
            infeasible=demand_met < 1 - DEMAND_TOLERANCE,
            awake_antennas=awake * scored,
            phase_split=np.where(scored, split_of(s), math.nan),
            iterations=self.accounts.histories.counts,
            stop_reason=reasons,
            errors=errors,
            seconds=seconds / len(scored),
            _details=self,
        )

    def _demand_met(self) -> Real:
        demands = demands_of(self.schedules.scenario)
        if demands is None:
            return np.full(len(self.samples), math.nan)
        wanted = np.array(demands)
        return np.min(self.schedules.user_rates[:, wanted > 0] / wanted[wanted > 0], axis=1)

    def plan(self, sample: int) -> Plan:
        return self.schedules.plan(sample, self.accounts.of(sample))

    def result(self, sample: int, seconds: float) -> Result:
        outcome = settle(self.schedules.scenario, self.samples[sample], self.plan(sample))
        return outcome.result(seconds)

    def precoders(self) -> Precoders:
        return self.schedules.precoders()

    def history(self) -> Real:
        return self.accounts.histories.padded()

    def statuses(self) -> NDArray[np.str_]:
        missed = self._demand_met() < 1 - DEMAND_TOLERANCE
        return np.where(missed, str(Status.INFEASIBLE), str(Status.HEURISTIC))

    def relay_flows(self) -> tuple[Real, Real]:
        nothing = np.zeros((len(self.samples), self.schedules.scenario.relays))
        return nothing, nothing
