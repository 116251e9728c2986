"""Runs a method, checks what it returns, and scores it on the raw channels."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from relayopt import _core
from relayopt.cell.channels import Channels, Real, arrays_of
from relayopt.cell.sample import Sample
from relayopt.cell.scenario import Scenario
from relayopt.precoding.beams import Beams, beams_of, streams_of
from relayopt.precoding.cell import Cell, ZeroForcing
from relayopt.precoding.scaling import one_blas_thread
from relayopt.registry.binding import Binding
from relayopt.schedule.outcome import Plan, checked_history, is_ratio, score_of
from relayopt.schedule.service import sleepers
from relayopt.schedule.streams import achieved_rates, dissipated_w, within_budgets
from relayopt.support.errors import RelayoptError


def plan_method(s: Scenario, sample: Sample, method: Binding, zero_forcing: ZeroForcing) -> Plan:
    with one_blas_thread(s):
        given = method(Cell(s, sample, zero_forcing))
        try:
            beams = beams_of(s, given)
            spent_w = within_budgets(s, beams.spent_w(s))
            history = checked_history(given.history)
            is_ratio(given.objective)
        except RelayoptError as error:
            raise method.fault(str(error)) from None
        sinr, power_w = _received(s, sample.known, beams)
        if s.csi_error:  # the combiners stay those of the estimate
            beams = beams._replace(x=beams.x * np.sqrt(power_w)[..., None])
            sinr, _ = _received(s, sample.true, beams)
    rates = achieved_rates(s, sinr)
    user_rates = np.bincount(beams.streams[:, 1], rates, s.users).astype(float)
    asleep = sleepers(s, beams.streams[:, 2])
    score = score_of(
        s, float(rates.sum()), user_rates, dissipated_w(s, spent_w, asleep), spent_w / s.budgets_w
    )
    facts = {
        "prices": None,
        "groups": 0,
        "groups_before_pruning": 0,
        "history": history,
        "grouping": "",
        "power_policy": "",
        "method": method.name,
        "_aim": given.objective,
    }
    streams = partial(streams_of, s, beams, power_w, rates)
    return Plan(
        streams, facts.copy, score, counts=(math.nan, math.nan), on_truth=True, asleep=asleep
    )


def _received(s: Scenario, channels: Channels, beams: Beams) -> tuple[Real, Real]:
    links = [link / math.sqrt(s.noise_w) for link in arrays_of(channels)]
    return _core.receive(links, *beams)
