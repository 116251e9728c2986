"""The joint optimisation from several starts, and from the best parts of them all."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayopt import _core
from relayopt.cell.channels import Channels, Real
from relayopt.cell.scenario import Scenario
from relayopt.precoding.beams import beams_of
from relayopt.precoding.direct import BITS_PER_NAT
from relayopt.precoding.estimation import ErrorVariance
from relayopt.precoding.joint_starts import direct_starts
from relayopt.precoding.joint_units import ScaledCell, are_alike, phases_of
from relayopt.precoding.scaling import unit_weights
from relayopt.schedule.beams import FIRST, Beams, precoders_of, route_arrays
from relayopt.schedule.demands import demands_of
from relayopt.schedule.energy import RELAYED, fixed_power_w, sleepers, time_shares, within_budgets
from relayopt.schedule.precoders import Precoders
from relayopt.schedule.proofs import checked_aim, is_lower_bound
from relayopt.schedule.scoring import NO_USER, gap_of, is_pooled, most_snr
from relayopt.support.errors import RelayoptError
from relayopt.support.units import checked_count

logger = logging.getLogger(__name__)

TIED_VALUES = 1e-10
"""Optima whose values agree to this share are ranked by their power. Under a cap, many do."""
HEADROOM = 1e9
"""On the way to a convex least power, iterates may send far more. They get this many budgets."""
QUIET_SNR = 1e-3
"""Where no receiver hears more than this over the noise, interference plays no part."""


class Climbed(NamedTuple):
    """A local optimum, with the objective's value in the user's units."""

    found: _core.LocalOptimum
    value: float
    history: Real

    @property
    def beams(self) -> Beams:
        return Beams(self.found.streams, self.found.x, self.found.combiners)


def require_demands(s: Scenario, objective: str) -> None:
    if is_lower_bound(checked_aim(objective)) and demands_of(s) is None:
        raise RelayoptError(
            f"the objective {objective!r} is the least power that meets the users' demands, but "
            "the scenario has none, so the answer would be to send nothing; set min_rates"
        )


class Refiner:
    """Takes starts to local optima of one objective on one sample. It is behind `Cell.refine`."""

    def __init__(
        self, s: Scenario, channels: Channels, objective: str, errors: ErrorVariance | None
    ) -> None:
        require_demands(s, objective)
        self.scenario, self.objective = s, objective
        self.least_power = is_lower_bound(objective)
        self.pays_fixed_power = objective in ("ese", "dissipated")
        self.cell = ScaledCell(s, channels, errors)
        self.weights, self.top_weight = unit_weights(s)
        if self.least_power:
            self.weights = np.zeros(s.users)
        self.demands = [rate / BITS_PER_NAT for rate in demands_of(s) or (0.0,) * s.users]
        self.budget_watts = self.cell.budgets_w * (
            s.amplifier_factors if self.pays_fixed_power else 1
        )
        """What each whole budget adds to the power that counts, while its phase lasts."""
        self.unit_w = float(self.budget_watts.max()) if self.least_power else 1.0
        """The least power is found with a price of at most 1 on a whole budget."""

    def _asleep(self, streams: NDArray[np.intc]) -> tuple[int, ...]:
        return sleepers(self.scenario, streams[:, 2]) if self.pays_fixed_power else ()

    def _fixed_w(self, streams: NDArray[np.intc]) -> float:
        return fixed_power_w(self.scenario, self._asleep(streams)) if self.pays_fixed_power else 0.0

    def _tally(self, durations: Real, fixed_w: float) -> _core.Tally:
        s = self.scenario
        return _core.Tally(
            weights=self.weights.tolist(),
            demands=self.demands,
            watts=(durations * self.budget_watts / self.unit_w).tolist(),
            durations=durations.tolist(),
            fixed_w=fixed_w,
            gap=gap_of(s),
            most_snr=most_snr(s),
            per_watt=self.objective == "ese",
            least_power=self.least_power,
            pooled=is_pooled(s) and s.relays > 0,
        )

    def _climb(self, start: Beams, tolerance: float, steps: int) -> Climbed:
        """Where it pays to let relays sleep, it keeps to those that the start has woken."""
        s, cell, asleep = self.scenario, self.cell, self._asleep(start.streams)
        if cell.mirrored:
            kinds, durations = [0], np.ones(RELAYED)
        else:
            kinds = [0, 1, *(RELAYED + relay for relay in range(s.relays) if relay not in asleep)]
            durations = time_shares(s)
        tally = self._tally(durations, self._fixed_w(start.streams))
        found = _core.climb(cell.links, cell.leakage, start, kinds, tally, tolerance, steps)
        fixed_w, bits = self._fixed_w(found.streams), self.top_weight * BITS_PER_NAT
        if self.least_power:
            value = fixed_w + self.unit_w * found.power
            history = self._fixed_w(start.streams) + self.unit_w / found.history
        else:
            value = bits * found.rate / (fixed_w + found.power if self.objective == "ese" else 1)
            history = bits * found.history
        history[-1] = value  # a relay may have fallen asleep on the way
        logger.info(
            "joint: a start reached %s %.8g in %d steps, with %.6g of the demands met",
            *(self.objective, value, len(history), found.met),
        )
        return Climbed(found, value, history)

    def _best(self, optima: Sequence[Climbed]) -> Climbed:
        """The one that meets most of the demands, then has the best value, then sends least."""
        if len(optima) == 1:
            return optima[0]
        met = max(one.found.met for one in optima)
        optima = [one for one in optima if one.found.met == met]
        value = (min if self.least_power else max)(one.value for one in optima)
        tied = [one for one in optima if math.isclose(one.value, value, rel_tol=TIED_VALUES)]
        return min(tied or optima, key=lambda one: one.found.power)

    def _parts(self, beams: Beams) -> NDArray[np.intc]:
        """Each stream's block and phase as one number. Paired relays tie a block's phases."""
        block, user, kind = beams.streams.T
        if self.scenario.relays and not is_pooled(self.scenario):
            return 2 * block
        return 2 * block + ((kind > 0) & (user != NO_USER))

    def _mixed(self, optima: Sequence[Climbed], leader: Climbed) -> Beams | None:
        """Each part from the optimum in which its Lagrangian value is highest, at the leader's
        prices. None if all parts are from one optimum."""
        s, prices = self.scenario, leader.found
        weights, values = self.weights + prices.multipliers, []
        for one in optima:
            _, user, kind = one.found.streams.T
            flow = prices.flow_prices[kind]
            earned = one.found.rates * np.where(user == NO_USER, flow, weights[user] - flow)
            first, second = one.beams.power_w.T
            earned -= prices.budget_prices[0] * first + prices.budget_prices[kind] * second
            values.append(np.bincount(self._parts(one.beams), earned, 2 * s.blocks))
        winners = np.argmax(values, axis=0)
        parts = [x.beams.take(winners[self._parts(x.beams)] == i) for i, x in enumerate(optima)]
        if sum(len(part.streams) > 0 for part in parts) < 2:
            return None
        mixed = Beams.joined(parts)
        return mixed.scaled(s, 1 / np.maximum(mixed.spent_w(s), 1))

    def _direct_starts(self, count: int) -> list[Beams]:
        channels = self.cell.links[0] / math.sqrt(gap_of(self.scenario))
        weights = np.sign(self.demands) if self.least_power else self.weights
        starts = direct_starts(self.scenario, channels, weights, count)
        return [self.cell.in_both_phases(start) for start in starts]

    def _given_starts(self, starts: Sequence[Precoders]) -> list[Beams]:
        s, scaled = self.scenario, []
        for start in starts if isinstance(starts, Iterable) else [starts]:
            beams = beams_of(s, start)
            within_budgets(s, beams.spent_w(s))
            scaled += self.cell.inward(beams)
        return scaled

    def _from_silence(self, start: Beams, tolerance: float, steps: int) -> list[Beams]:
        """If a start is the same in both phases: the least power that keeps it so, from below.

        For single-antenna users on one block that problem is convex, and prices that begin near
        zero rise straight to its optimum, as long as no budget stands in the way. Left free from
        the outset, users may swing between the phases and never settle.
        """
        s, cell, (first, second) = self.scenario, self.cell, phases_of(start)
        if len(start.streams) != 2 * len(first.streams) or not are_alike(first, second):
            return []
        headroom = HEADROOM if s.blocks == s.user_antennas == 1 else 1.0
        links = [link * math.sqrt(headroom) for link in cell.links]
        leakage = None if cell.leakage is None else cell.leakage * headroom
        quiet = first.scaled(s, QUIET_SNR / max(float(np.sum(np.abs(links[0]) ** 2)), 1.0))
        tally = self._tally(np.ones(RELAYED + s.relays), 0.0)
        found = _core.climb(links, leakage, quiet, [0], tally, tolerance, steps)
        beams = Beams(found.streams, found.x, found.combiners)
        factor = 1 / max(beams.spent_w(s)[0], 1 / headroom)
        return [cell.in_both_phases(beams.scaled(s, factor))]

    def refine(
        self, starts: Sequence[Precoders], more_starts: int, tolerance: float, steps: int
    ) -> Precoders:
        s = self.scenario
        beams = self._given_starts(starts)
        if self.least_power:
            beams += [x for start in beams for x in self._from_silence(start, tolerance, steps)]
        beams += self._direct_starts(checked_count("more_starts", more_starts))
        if not beams:
            raise RelayoptError("refine needs a start")
        optima = [self._climb(start, tolerance, steps) for start in beams]
        best = self._best(optima)
        if len(optima) > 1 and (s.blocks > 1 or not self.cell.mirrored):
            mixed = self._mixed(optima, best)
            if mixed is not None:
                best = self._best([best, self._climb(mixed, tolerance, steps)])
        return self._precoders(best)

    def _precoders(self, best: Climbed) -> Precoders:
        """The combiners go with it only if they allow for leakage, which MMSE ones would not."""
        s, beams = self.scenario, self.cell.outward(best.beams)
        robust = self.cell.leakage is not None
        reason = "converged" if best.found.converged else "max_steps"
        logger.info("joint: %s %.8g, %s", self.objective, best.value, reason)
        if not self.cell.mirrored:
            return precoders_of(
                s, beams, robust, history=best.history, objective=self.objective, stop_reason=reason
            )
        direct, combiners = route_arrays(s, beams, FIRST)
        return Precoders(
            direct,
            combiners=combiners if robust else None,
            history=best.history,
            objective=self.objective,
            stop_reason=reason,
        )
