"""What the receivers make of a method's beams, on the true channels."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from relayopt import _core
from relayopt.cell.channels import Channels, Real, arrays_of
from relayopt.cell.neighbours import Whiteners
from relayopt.cell.sample import Sample
from relayopt.cell.scenario import Scenario
from relayopt.schedule.beams import Beams, streams_of
from relayopt.schedule.energy import RELAYED
from relayopt.schedule.outcome import Plan
from relayopt.schedule.scoring import NO_USER, is_pooled, score_streams


def received(s: Scenario, channels: Channels, beams: Beams) -> tuple[Real, Real]:
    """Each stream's SINR and its watts in each phase. In place, the vectors become units and each
    combiner that is zero becomes the MMSE one."""
    links = [link / math.sqrt(s.noise_w) for link in arrays_of(channels)]
    return _core.receive(links, *beams, is_pooled(s))


def _whiten_combiners(beams: Beams, by: Whiteners) -> None:
    """In place, give each combiner for the raw channels the same effect on the whitened ones."""
    block, user, kind = beams.streams.T
    for phase in (0, 1):
        at_relay = (kind >= RELAYED) & (phase == 0)
        at_user = ~at_relay & (user != NO_USER)
        for chosen, receiver, whiteners in (
            (at_user, user, by[0]),
            (at_relay, kind - RELAYED, by[1]),
        ):
            if chosen.any():
                matrices = whiteners[block[chosen], receiver[chosen]].swapaxes(1, 2)
                place = chosen, phase, slice(matrices.shape[1])
                rows = np.linalg.solve(matrices, beams.combiners[place][..., None])
                beams.combiners[place] = rows[..., 0]


def plan_beams(
    s: Scenario,
    sample: Sample,
    beams: Beams,
    facts: Callable[[], dict[str, Any]],
    *,
    raw_combiners: bool = False,
    stop_reason: str | None = None,
) -> Plan:
    """Score beams that keep to the budgets. Their arrays are used up."""
    awake = beams.awake_antennas(s)
    if raw_combiners and sample.whiteners is not None:
        _whiten_combiners(beams, sample.whiteners)
    sinr, power_w = received(s, sample.known, beams)
    if s.csi_error:  # the combiners stay those of the estimate
        beams = beams._replace(x=beams.x * np.sqrt(power_w)[..., None])
        sinr, _ = received(s, sample.true, beams)
    _, user, kind = beams.streams.T
    score, rates, asleep = score_streams(s, user, kind, sinr, power_w, awake)
    return Plan(
        partial(streams_of, s, beams, power_w, rates),
        facts,
        score,
        counts=(math.nan, math.nan),
        on_truth=True,
        asleep=asleep,
        stop_reason=stop_reason,
        awake_antennas=awake,
    )
