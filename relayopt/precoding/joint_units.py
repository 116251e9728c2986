"""A cell in the units of the joint optimisation, and the way into them and back."""

from __future__ import annotations

import numpy as np

from relayopt.cell.channels import Channels, Real
from relayopt.cell.scenario import Scenario
from relayopt.precoding.beams import repeated_in_phase_2
from relayopt.precoding.estimation import ErrorVariance
from relayopt.precoding.scaling import hermitian, row_space, scaled_links
from relayopt.schedule.beams import Beams
from relayopt.schedule.demands import demands_of
from relayopt.schedule.energy import RELAYED

LEAST_REDUCED_ANTENNAS = 12
"""With fewer BS antennas, a change of basis takes longer than the steps that it shortens."""
SAME_BEAMS = 1e-9
"""Two phases whose precoders agree to this share are one start."""


def phases_of(beams: Beams) -> tuple[Beams, Beams]:
    """The direct streams of each phase, both written as streams of phase 1."""
    first, second = (beams.take(beams.streams[:, 2] == phase) for phase in (0, 1))
    second.streams[:, 2] = 0
    x, combiners = (np.ascontiguousarray(rows[:, ::-1]) for rows in second[1:])
    return first, Beams(second.streams, x, combiners)


def are_alike(first: Beams, second: Beams) -> bool:
    if not np.array_equal(first.streams, second.streams):
        return False
    return bool(np.linalg.norm(first.x - second.x) <= SAME_BEAMS * np.linalg.norm(first.x))


class ScaledCell:
    """The noise and every budget are 1, and a large BS array is cut to the span of its rows."""

    def __init__(self, s: Scenario, channels: Channels, errors: ErrorVariance | None) -> None:
        self.scenario, self.budgets_w = s, np.array(s.budgets_w)
        self.links = scaled_links(s, channels, s.noise_w)
        self.leakage = None if errors is None else self._leakage(errors)
        self.mirrored = not s.relays and demands_of(s) is None
        """Whether both phases are one problem. It is then solved once, as a phase 1 that lasts."""
        self.basis = None
        if s.bs_antennas >= LEAST_REDUCED_ANTENNAS:
            from_bs = self.links[: 2 if s.relays else 1]
            rows = [link.reshape(s.blocks, -1, s.bs_antennas) for link in from_bs]
            self.basis = row_space(np.concatenate(rows, axis=1))
        if self.basis is not None:
            self.links[:2] = (link @ hermitian(self.basis)[:, None] for link in self.links[:2])

    def _leakage(self, errors: ErrorVariance) -> Real:
        """(blocks, transmitters, receivers), with the BS first and the relays last."""
        s = self.scenario
        variances = np.zeros((s.blocks, 1 + s.relays, s.users + s.relays))
        variances[:, 0, : s.users] = errors.bs_ue
        if s.relays:
            variances[:, 0, s.users :] = errors.bs_relay
            variances[:, 1:, : s.users] = errors.relay_ue
        return variances * (self.budgets_w[1:, None] / s.noise_w)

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

    def inward(self, start: Beams) -> list[Beams]:
        """The start in these units. If the phases are one problem, each is a start of its own."""
        start = self._changed_basis(start.scaled(self.scenario, 1 / self.budgets_w), True)
        if not self.mirrored:
            return [start]
        first, second = phases_of(start)
        return [first] if are_alike(first, second) else [first, second]

    def outward(self, beams: Beams) -> Beams:
        """In watts, on the whole array. If the phases are one problem, it is phase 1 alone."""
        watts = float(self.budgets_w[0]) if self.mirrored else self.budgets_w
        return self._changed_basis(beams, False).scaled(self.scenario, watts)

    def in_both_phases(self, first: Beams) -> Beams:
        """A start that sends these direct streams all the time."""
        return first if self.mirrored else Beams.joined([first, repeated_in_phase_2(first)])
