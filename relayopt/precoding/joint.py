"""The joint optimisation from several starts, and from the best blocks of them all."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from relayopt import _core
from relayopt.cell.channels import Channels, Real
from relayopt.cell.sample import Sample
from relayopt.cell.scenario import Scenario
from relayopt.precoding.beams import RELAYED, Beams, beams_of, precoders_of
from relayopt.precoding.direct import BITS, checked_limits
from relayopt.precoding.precoders import Precoders
from relayopt.precoding.scaling import hermitian, row_space, scaled_links, unit_weights
from relayopt.schedule.outcome import is_ratio
from relayopt.schedule.service import demands_of, fixed_power_w, share_met, sleepers
from relayopt.schedule.streams import gap_of, within_budgets
from relayopt.support.errors import RelayoptError

MOST_IDLE_ROWS = 64
"""Idle streams that a block may try, of each kind."""


class Found(NamedTuple):
    """A local optimum. Those that meet more of the demands rank first."""

    met: float
    value: float
    beams: Beams
    rates: Real
    """Of each stream, weighted, in nats."""
    costs: Real
    """Of each whole budget, in nats."""
    history: Real


class Refiner:
    def __init__(
        self, s: Scenario, channels: Channels, ratio: bool, tolerance: float, steps: int
    ) -> None:
        self.scenario, self.ratio, self.tolerance, self.steps = s, ratio, tolerance, steps
        self.links = scaled_links(s, channels, s.noise_w)
        self.weights, self.top_weight = unit_weights(s)
        self.budgets_w = np.array(s.budgets_w)
        self.demands = np.array(demands_of(s) or (0.0,) * s.users) * (2 / BITS)
        self.mirrored = not s.relays and not self.demands.any()
        """Whether both phases are one problem, which is then solved once."""
        rows = [
            link.reshape(s.blocks, -1, s.bs_antennas) for link in self.links[: 1 + bool(s.relays)]
        ]
        self.basis = row_space(np.concatenate(rows, axis=1))
        if self.basis is not None:
            self.links[:2] = (link @ hermitian(self.basis)[:, None] for link in self.links[:2])

    def _idle(self, relays: Sequence[int]) -> Beams:
        """A stream without power for each block, kind and user, aimed at its strongest row."""
        s, (bs_ue, bs_relay, relay_ue) = self.scenario, self.links
        parts = []
        for kind in (0, *(() if self.mirrored else (1,)), *(RELAYED + m for m in relays)):
            last = bs_ue if kind < RELAYED else relay_ue[:, kind - RELAYED]
            gains = np.linalg.norm(last, axis=(2, 3)) * (self.weights + (self.demands > 0))
            ranks = np.argsort(np.argsort(-gains, axis=1, kind="stable"), axis=1)
            block, user = np.nonzero((gains > 0) & (ranks < MOST_IDLE_ROWS))
            part = Beams.blank(s, np.stack([block, user, np.full_like(block, kind)], axis=1))
            hops = {min(kind, 1): last[block, user]}
            if kind >= RELAYED:
                hops[0] = bs_relay[block, kind - RELAYED]
            for phase, links in hops.items():
                lengths = np.linalg.norm(links, axis=2)
                rows = links[np.arange(len(links)), lengths.argmax(axis=1)]
                scale = _core.IDLE_AMPLITUDE / np.maximum(lengths.max(axis=1), 1e-150)
                part.x[:, phase, : rows.shape[1]] = rows * scale[:, None]
            parts.append(part)
        return Beams.joined(parts)

    def _amplitudes(self, beams: Beams) -> Real:
        budgets = np.stack([np.zeros_like(beams.streams[:, 2]), beams.streams[:, 2]], axis=1)
        return np.sqrt(self.budgets_w)[budgets][..., None]

    def _changed_basis(self, beams: Beams, inwards: bool) -> Beams:
        if self.basis is None:
            return beams
        x, turns = beams.x.copy(), hermitian(self.basis) if inwards else self.basis
        before, after = turns.shape[1:]
        for block, turn in enumerate(turns):
            here = beams.streams[:, 0] == block
            for phase, sent in enumerate((here, here & (beams.streams[:, 2] < RELAYED))):
                x[sent, phase] = 0
                x[sent, phase, :after] = beams.x[sent, phase, :before] @ turn
        return beams._replace(x=x)

    def _inward(self, start: Beams) -> Beams:
        start = start._replace(x=start.x / self._amplitudes(start))
        if self.mirrored:
            start = start.take(start.streams[:, 2] == 0)
        return self._changed_basis(start, True)

    def _outward(self, beams: Beams) -> Beams:
        beams = self._changed_basis(beams, False)
        if self.mirrored:
            later = Beams(
                beams.streams + np.array([0, 0, 1], np.intc), beams.x[:, ::-1], beams.combiners
            )
            beams = Beams.joined([beams, later])
        return beams._replace(x=beams.x * self._amplitudes(beams))

    def _climb(self, start: Beams) -> Found:
        """Where relays sleep, ESE keeps to those that the start has woken."""
        s, relays = self.scenario, range(self.scenario.relays)
        asleep = sleepers(s, start.streams[:, 2]) if self.ratio else ()
        beams = Beams.joined([start, self._idle([m for m in relays if m not in asleep])])
        copies = 2 if self.mirrored else 1
        dissipation_w = self.budgets_w * s.amplifier_factors / 2
        fixed_w = fixed_power_w(s, asleep) / copies
        if not len(beams.streams):
            return Found(0, 0, beams, np.zeros(0), np.zeros(s.relays + 2), np.zeros(0))
        levels = _core.Levels(self.weights, self.demands, dissipation_w, fixed_w, self.ratio)
        sinr, power, costs, history = _core.refine(
            self.links, *beams, levels, gap_of(s), self.tolerance, self.steps
        )
        beams = beams._replace(x=beams.x * np.sqrt(power)[..., None]).take(sinr > 0)
        rates, user = np.log1p(sinr[sinr > 0] / gap_of(s)), beams.streams[:, 1]
        met = share_met(np.bincount(user, rates, s.users), self.demands)
        history *= self.top_weight * BITS / 2 * (1 if self.ratio else copies)
        return Found(min(met, 1), history[-1], beams, rates * self.weights[user], costs, history)

    def _best_blocks(self, found: Sequence[Found]) -> Beams | None:
        """Each block from the optimum in which it earns most at the prices of the first."""
        s, costs = self.scenario, found[0].costs
        earned = []
        for one in found:
            block, _, kind = one.beams.streams.T
            first, second = one.beams.power_w.T
            net = one.rates - costs[0] * first - costs[kind] * second
            earned.append(np.bincount(block, net, s.blocks))
        winners = np.argmax(earned, axis=0)
        if not winners.any():
            return None
        mixed = Beams.joined(
            [f.beams.take(winners[f.beams.streams[:, 0]] == i) for i, f in enumerate(found)]
        )
        excess = np.sqrt(np.maximum(mixed.spent_w(s), 1))
        mixed.x[:, 0] /= excess[0]
        mixed.x[:, 1] /= excess[mixed.streams[:, 2], None]
        return mixed

    def best(self, starts: Sequence[Beams]) -> tuple[Beams, Real]:
        found = [self._climb(self._inward(start)) for start in starts]
        found.sort(key=lambda one: one[:2], reverse=True)
        if (mixed := self._best_blocks(found)) is not None:
            found.append(self._climb(mixed))
        best = max(found, key=lambda one: one[:2])
        return self._outward(best.beams), best.history


def refine(
    s: Scenario,
    sample: Sample,
    starts: Sequence[Precoders],
    objective: str,
    tolerance: float,
    max_steps: int,
) -> Precoders:
    """The work of `Cell.refine`."""
    beams = [beams_of(s, x) for x in (starts if isinstance(starts, Iterable) else [starts])]
    if not beams:
        raise RelayoptError("refine needs a start")
    for start in beams:
        within_budgets(s, start.spent_w(s))
    refiner = Refiner(s, sample.known, is_ratio(objective), *checked_limits(tolerance, max_steps))
    best, history = refiner.best(beams)
    return precoders_of(s, best, history=history, objective=objective)
