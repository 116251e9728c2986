"""Column generation: asks an on-demand strategy for the groups that an optimum may need.

At any prices, a schedule scores at most the dual value less its groups' losses against their
resources' ceilings. So first the best groups are added until the prices settle, which bounds all
schedules. Then all groups whose loss lies within a window are gathered. A schedule that holds any
other group scores at most the dual value less that window.

The prices and the best schedule carry over from each search to the next.
"""

from __future__ import annotations

import logging
import math
import sys
from typing import NamedTuple

import numpy as np

from relayopt import _core
from relayopt.cell.channels import Real, blocks_are_alike
from relayopt.zero_forcing.proposer import Proposer
from relayopt.zero_forcing.search import CONVERGED, Goal, Solution, search
from relayopt.zero_forcing.settings import ENDLESS, MAX_NODES, WORK_OF_A_NODE, Settings

logger = logging.getLogger(__name__)

MAX_ROUNDS = 60
"""Of pricing, in one stage. Ten or so are usual."""
BOUND_OVER_TOLERANCE = 0.1
"""The prices have settled when new groups could raise the bound by this share of the tolerance."""
FINEST_PRECISION = 1e-9
"""Past this share of the bound, rounding decides which group is best."""
BOUND_OVER_GAP = 0.15
"""Under rate constraints, this share of the gap that the best schedule leaves will do too."""
QUICK_PRECISION = 2e-3
"""Quick rounds end when their groups raise the bound by less than this share."""
NEARLY_BEST = 0.01
"""Quick rounds also take groups that fall this share short of their resource's best."""
AMPLE = 1.5
"""Where a value is enough, a schedule is looked for once time sharing gives this multiple of it."""
OWN_PRICE_ROUNDS = 2
"""In which groups are grown at the prices of the best schedule, for as long as that improves it."""
SEARCH_SHARE = 0.1
"""Of the limit on work, for each search: several are made."""
USED_TOLERANCE = 0.9
"""The rest of the tolerance is left for the rounding of the final score."""
WINDOWS = (1 / 16, 1 / 4, 1.0)
"""Shares of the gap. A narrow window is cheap, and often gives a schedule that narrows the next."""
NARROW_GAP = 3e-3
"""Among tied blocks a gap under this is gathered at once, since each search is dear."""
NARROW_POOLED_GAP = 0.02
"""The same with pooling, where a phase has few groups and a search costs more than gathering."""
MOST_GATHERED = 20_000
"""Groups in a window under rate constraints. No search could prove much among more."""
GATHERED_FOR_A_SCHEDULE = range(500, 3000)
"""Where a proof is out of reach, a window serves only to improve the schedule. Fewer groups than
these are not worth a search, and more only slow it down."""
CEILING_ROUNDING = 1e-6
"""The share of the dual value by which a group may pass its ceiling."""


class DualBound(NamedTuple):
    """Prices with the strategy's ceilings, and the bound that they give on all schedules."""

    bound: float
    prices: _core.Prices
    ceilings: Real


class Cover(NamedTuple):
    """What is known, for one goal, of the schedules that hold groups which are not listed."""

    dual: DualBound | None = None
    """None if the strategy gave no ceilings."""
    outside_bound: float = math.inf
    limit: str = CONVERGED
    """What kept that bound from being lower."""


class ColumnGeneration:
    """The rounds for one goal. Selections here are places within their resources, which stay valid
    as the table grows."""

    def __init__(
        self, proposer: Proposer, goal: Goal, settings: Settings, start: Solution | None
    ) -> None:
        self.proposer, self.goal, self.settings = proposer, goal, settings
        self.has_rate_constraints = goal.limits_users or proposer.model.pooled
        self.places = None if start is None else start.selection
        self.prices: _core.Prices | None = None
        self.best: Solution
        """From the latest search that looked for a schedule, or before that from any."""
        self.value = -math.inf
        """Of the best schedule."""
        self.dual: DualBound | None = None
        self.limit = CONVERGED
        self._searched_groups = -1
        self._problem = proposer.table, _core.Problem(proposer.table, proposer.model, goal)

    @property
    def problem(self) -> _core.Problem:
        table = self.proposer.table
        if self._problem[0] is not table:
            self._problem = table, _core.Problem(table, self.proposer.model, self.goal)
        return self._problem[1]

    def search(self, settings: Settings) -> Solution:
        """Search the table from the latest prices and the best schedule, and keep both."""
        table = self.proposer.table
        start = None if self.places is None else table.selection_at(self.places)
        found = search(self.problem, self.goal, settings, self.prices, start)
        found = found._replace(selection=table.places_of(found.selection))
        if found.root_prices is not None and math.isfinite(found.time_sharing_bound):
            self.prices = found.root_prices
        if found.own_prices is not None:
            self.places = found.selection
        if settings.max_nodes:
            self.best, self.value = found, found.value
        elif self.value == -math.inf:
            self.best = found
        return found

    def run(self) -> Cover:
        """Grow the table until `best` is proved, is enough, or a limit is met."""
        goal, wants_schedule = self.goal, bool(self.settings.max_nodes)
        if goal.limits_users:
            if (cover := self._user_without_a_stream()) is not None:
                self.search(self.settings)
                return cover
            # Prices for users take many rounds to settle, so most rounds are quick ones.
            for ample in dict.fromkeys((AMPLE * goal.enough, math.inf)):
                self._price(quick=True, ample=ample)
                if wants_schedule and self._find_schedule() >= goal.enough:
                    return Cover(outside_bound=-math.inf)
        self._price(quick=False)
        outside = math.inf if self.dual is None else self.dual.bound
        if wants_schedule:
            if self.dual is not None and not self._is_done(outside):
                outside = self._gather(self.dual)
            self._search_new_groups()
            if self._deserves_a_long_search(outside):
                self.search(self.settings)
        if self.dual is not None:
            self._require_true(self.dual)
        return Cover(self.dual, outside, self.limit)

    def _gap_to(self, bound: float) -> float:
        """How far a bound lies above the best schedule, as a share of the bound."""
        value = max(self.value, self.goal.to_beat)
        if bound <= value:
            return 0.0
        return (bound - value) / abs(bound) if bound and math.isfinite(bound) else math.inf

    def _is_done(self, bound: float) -> bool:
        if bound == -math.inf or self.value >= self.goal.enough:
            return True
        value = max(self.value, self.goal.to_beat)
        return bound <= value + USED_TOLERANCE * self.settings.tolerance * abs(value)

    def _user_without_a_stream(self) -> Cover | None:
        """If the users in need outnumber the streams, or no group has a stream for one of them."""
        goal, in_need = self.goal, self.goal.users_in_need()
        if in_need.sum() > self.proposer.groups.most_streams():
            return Cover(
                outside_bound=-math.inf if self.proposer.gives_ceilings(goal) else math.inf
            )
        is_proved = self.proposer.reach(goal, in_need)
        if (in_need & ~self.proposer.table.reached(len(in_need), goal.asleep)).any():
            return Cover(outside_bound=-math.inf if is_proved else math.inf)
        return None

    def _price(self, quick: bool, ample: float = math.inf) -> None:
        """Add each resource's best groups until the prices settle. Quick rounds ask for good groups
        alone, and end early once time sharing is `ample`. The others also give the bound."""
        precision = self._precision(quick, math.inf)
        for number in range(1, MAX_ROUNDS + 1):
            settings = self.settings.bound_only(precision)
            if self.settings.max_nodes and self.proposer.model.pooled and self.places is None:
                settings = settings.root_only()  # a first schedule shows how fine a bound is needed
            found = self.search(settings)
            relaxed = found.time_sharing_bound
            if relaxed > ample:
                return
            prices = found.root_prices or _core.plain_prices(self.problem)
            precision, known = self._precision(quick, relaxed), prices.best_values(self.problem)
            room = precision * _dual_size(prices, relaxed, known)
            floors = known * (1 - NEARLY_BEST) if quick else known + 0.5 * room / len(known)
            answer = self.proposer.at_prices(self.goal, prices, floors, quick=quick)
            logger.info("round %d of pricing: %d new groups", number, answer.added)
            gain = (prices.best_values(self.problem) - known).sum() if answer.added else 0.0
            has_ceilings = answer.ceilings is not None
            if answer.ceilings is not None:
                self._take(prices, answer.ceilings)
            if self.dual is not None and self._is_done(self.dual.bound):
                return
            # A strategy that met its own limit would only meet it again, round after round.
            is_limited = answer.limit == "max_memory_mb" or has_ceilings
            if answer.limit and is_limited and (self.has_rate_constraints or gain <= room):
                self.limit = answer.limit
                return
            if not gain or (gain <= room and (quick or has_ceilings)):
                return
        if not quick:
            self.limit = "max_rounds"

    def _precision(self, quick: bool, relaxed: float) -> float:
        """The share by which the bound may stay above the optimum with time sharing."""
        finest = max(BOUND_OVER_TOLERANCE * self.settings.tolerance, FINEST_PRECISION)
        if quick or not self.settings.max_nodes:
            return max(finest, QUICK_PRECISION)
        if not self.has_rate_constraints:
            return finest
        return max(finest, min(BOUND_OVER_GAP * self._gap_to(relaxed), QUICK_PRECISION))

    def _take(self, prices: _core.Prices, ceilings: Real) -> DualBound:
        dual = DualBound(prices.objective_bound(ceilings.sum()), prices, ceilings)
        self._require_true(dual)
        if self.dual is None or dual.bound <= self.dual.bound:
            self.dual = dual
        return dual

    def _require_true(self, dual: DualBound) -> None:
        known = dual.prices.best_values(self.problem)
        size = known + dual.prices.cost_per_w @ self.proposer.model.budgets_w
        if not np.all(dual.ceilings >= known - CEILING_ROUNDING * size):
            raise self.proposer.groups.strategy.fault(
                "each block needs a ceiling, no lower than its groups' values"
            )

    def _find_schedule(self) -> float:
        """A good schedule, from groups that suit the prices of the best one so far."""
        found = self.search(self.settings.root_only())
        if found.own_prices is None:
            self.places = self.proposer.cover(self.goal)
            found = self.search(self.settings.root_only())
        for _ in range(OWN_PRICE_ROUNDS):
            if found.own_prices is None or self._is_done(found.time_sharing_bound):
                break
            floors = found.own_prices.best_values(self.problem) * (1 - NEARLY_BEST)
            self.proposer.at_prices(self.goal, found.own_prices, floors, quick=True)
            before, found = found.value, self.search(self.settings.root_only())
            if found.value <= before:
                break
        return self.value

    def _search_new_groups(self) -> None:
        if len(self.proposer.table) > self._searched_groups:
            self._searched_groups = len(self.proposer.table)
            self.search(self.settings.part(SEARCH_SHARE))

    def _is_out_of_reach(self) -> bool:
        """Whether a proof is, as it is for a large cell once a search meets its limit."""
        is_large = self.has_rate_constraints and not self.proposer.groups.is_small()
        return is_large and self.best.stop_reason != CONVERGED

    def _deserves_a_long_search(self, outside: float) -> bool:
        """If the listed groups alone stand before a proof, or later goals hang on the answer."""
        if not self.has_rate_constraints or self.best.stop_reason != "max_nodes":
            return False
        in_doubt = self.value < self.goal.enough < self.best.bound
        return in_doubt or (outside < self.best.bound and not self._is_out_of_reach())

    def _gather(self, dual: DualBound) -> float:
        """Returns a bound on the schedules that hold a group which is still not listed."""
        outside, listed, priced_ratio = dual.bound, len(self.proposer.table), 0.0
        if not (self.goal.limits_users and self._is_out_of_reach()):
            self._search_new_groups()
        for share in self._windows(outside):
            if self._is_done(outside) or self.limit != CONVERGED:
                break
            if self.goal.objective == "ese" and self.value > priced_ratio:
                dual, priced_ratio = self._at_best_ratio(dual), self.value
            window = share * self._whole_window(dual)
            answer = self.proposer.at_prices(
                self.goal, dual.prices, dual.ceilings - window, most_groups=self._most_gathered()
            )
            logger.info("a window of %.3g of the gap: %d new groups", share, answer.added)
            if answer.limit:
                self.limit = answer.limit
            elif window > dual.ceilings.max():  # every group is listed
                outside = -math.inf
            else:
                outside = min(outside, dual.prices.objective_bound(dual.ceilings.sum() - window))
            gathered = len(self.proposer.table) - listed
            if self._is_out_of_reach() and gathered < GATHERED_FOR_A_SCHEDULE.start:
                continue
            self._search_new_groups()
            if self._is_out_of_reach() and self._gap_to(outside) < self.settings.wide_gap:
                break
        return outside

    def _most_gathered(self) -> int:
        """In each resource. A `max_nodes` above the default raises it in proportion."""
        if not self.has_rate_constraints:
            return ENDLESS
        most = GATHERED_FOR_A_SCHEDULE.stop if self._is_out_of_reach() else MOST_GATHERED
        more_work = max(self.settings.max_work / (MAX_NODES * WORK_OF_A_NODE), 1.0)
        return math.ceil(more_work * most / self.proposer.table.resources)

    def _at_best_ratio(self, dual: DualBound) -> DualBound:
        """A ratio's bound never falls under the price of a watt, so that becomes the best ratio."""
        prices = dual.prices.with_power_price(self.value)
        answer = self.proposer.at_prices(self.goal, prices, prices.best_values(self.problem))
        return dual if answer.ceilings is None else self._take(prices, answer.ceilings)

    def _whole_window(self, dual: DualBound) -> float:
        """The loss past which a group cannot be in a better schedule than the best so far."""
        total = dual.ceilings.sum()
        everything = 2 * total + sys.float_info.min
        value = max(self.value, self.goal.to_beat)
        if value == -math.inf:
            return everything
        aim = value + 0.5 * self.settings.tolerance * abs(value)
        return min(total - dual.prices.values_to_reach(aim), everything)

    def _windows(self, bound: float) -> tuple[float, ...]:
        gap = self._gap_to(bound)
        if self.goal.limits_users:
            return WINDOWS
        if self.proposer.model.pooled:
            return WINDOWS[-1:] if gap <= NARROW_POOLED_GAP else WINDOWS
        tied = gap <= NARROW_GAP and blocks_are_alike(self.proposer.groups.sample.known)
        return WINDOWS[-1:] if tied else WINDOWS


def _dual_size(prices: _core.Prices, relaxed: float, known: Real) -> float:
    """The bound, in the units of the groups' values."""
    if not math.isfinite(relaxed):
        return float(known.sum())
    return abs(prices.values_to_reach(relaxed) - prices.values_to_reach(0))
