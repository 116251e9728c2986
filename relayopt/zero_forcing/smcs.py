"""The spatial multiplexing components (SMCs) of a sample, as a grouping strategy sees them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relayopt import _core
from relayopt.cell.channels import Complex, Real
from relayopt.cell.scenario import Scenario, for_plugin
from relayopt.support.arrays import as_array
from relayopt.support.errors import PluginError
from relayopt.support.records import with_field_help
from relayopt.support.units import checked_count
from relayopt.zero_forcing.settings import ENDLESS
from relayopt.zero_forcing.table import (
    BY_GAIN,
    BY_USER,
    ActiveSet,
    Candidate,
    Group,
    Grouper,
    GroupTable,
    Rules,
    StreamPrices,
    Table,
    TooManyGroupsError,
    mask_of,
)

SLEEPING_COST = 1e100
"""What a `Query` shows as the cost of a watt at a relay that must sleep, so that a strategy which
never reads `Query.asleep` still leaves that relay out."""


@with_field_help
@dataclass(frozen=True)
class Query:
    """A request for the groups whose value at given prices is above a floor.

    A stream's value is the most of its weight times its rate, less the cost of its power. A group's
    value is the sum over its streams. All values are in bit/s/Hz.
    """

    cost_per_w: Real
    """What a watt costs on each budget, (relays + 2,); 1e100 for a relay in `asleep`."""
    noise_w: float
    """Noise times the SNR gap, in watts: a hop's SNR is its gain times its power, over this."""
    floors: Real
    """The value that a group must exceed, (blocks,)."""
    everything: bool
    """Whether every such group is wanted, or just each block's best."""
    weights: Real | None = None
    """Under demands or max-min, what each user's rate is worth, (users,). None for the scenario's
    weights."""
    quick: bool = False
    """Whether good groups are enough this time, with no ceilings."""
    _: KW_ONLY
    asleep: tuple[int, ...] = ()
    """The relays that must carry nothing."""
    max_snr: float = math.inf
    """The SNR at which a stream reaches `max_stream_se`. Ceilings that ignore it still hold."""
    phase_floors: Real | None = None
    """With pooled forwarding, the floor of each phase, (blocks, 2); `floors` holds their sums."""
    flow_prices: Real | None = None
    """With pooled forwarding, the weight of a stream into each relay, (relays,). A stream from the
    relay has its user's weight less this."""
    phase_split: float = 0.5
    """The share of time in phase 1."""
    most_groups: int | None = None
    """With `everything`, a block's answer may stop incomplete at this many groups."""


@with_field_help
@dataclass(frozen=True)
class Proposal:
    """The answer to a `Query`."""

    groups: Iterable[Group] | GroupTable
    """Groups that beat their block's floor."""
    ceilings: ArrayLike | None = None
    """A value that no group exceeds, (blocks,), in bit/s/Hz. With these, the bound covers all
    groups. With pooled forwarding they count only if each phase has its own, (blocks, 2)."""
    complete: bool = False
    """Whether `groups` holds all that was asked for, up to pruning."""
    weighted: bool = False
    """Whether it followed the query's `weights`. If not, its ceilings are ignored under those."""
    _: KW_ONLY
    stop_reason: str = "max_branches"
    """If it is not complete, the limit that it met, for `Result.stop_reason`."""


@with_field_help
@dataclass(frozen=True)
class OnDemand:
    """What a strategy returns to be asked for more groups once power prices are known."""

    start: Iterable[Group] | GroupTable
    """The groups from which the first prices are found."""
    propose: Callable[[Query], Proposal]
    """Called until no better group comes."""


class Block:
    """One subcarrier block's SMCs. ``block.index`` is its number.

    An SMC is the row ``r @ H`` that a link becomes through the combiner ``r``.
    """

    def __init__(self, grouper: Grouper, index: int) -> None:
        self._grouper, self.index = grouper, index
        self._rows: dict[tuple[int, int], Complex] = {}

    @property
    def active_sets(self) -> list[ActiveSet]:
        """Every non-empty set of transmitters of phase 2. The first is (0,), the BS alone."""
        senders = range(self._grouper.cell.relays + 1)
        return [tuple(t for t in senders if m >> t & 1) for m in range(1, 1 << len(senders))]

    def rows(self, active: ActiveSet | None = None, transmitter: int = 0) -> Complex:
        """The SMCs that a transmitter sees.

        Parameters
        ----------
        active : tuple of int, optional
            An active set of phase 2; without it, phase 1.
        transmitter : int
            0 is the BS, and 1 + m is relay m.

        Returns
        -------
        array, (rows, the transmitter's antennas)
            Complex amplitudes. A candidate's ``row1`` and ``row2`` index them.
        """
        key = (0 if active is None else mask_of(active), transmitter)
        if key not in self._rows:
            self._rows[key] = self._grouper.cell.smcs(self.index, *key)
            self._rows[key].setflags(write=False)
        return self._rows[key]

    def _gains(self, active: ActiveSet | None, transmitter: int) -> dict[int, float]:
        gains = np.sum(np.abs(self.rows(active, transmitter)) ** 2, axis=1)
        return {row: gain for row, gain in enumerate(gains.tolist()) if gain > 0}

    def candidates(self, active: ActiveSet) -> list[Candidate]:
        """Every stream that a group may hold.

        Parameters
        ----------
        active : tuple of int
            One of `active_sets`.

        Returns
        -------
        list of Candidate
        """
        cell, active = self._grouper.cell, tuple(sorted(active))
        found, first_hops = [], []
        for row1, gain in self._gains(None, 0).items():
            user = row1 // cell.user_antennas
            if user < cell.users:
                found.append(Candidate(self.index, active, user, None, row1, None, gain))
            else:
                relay = (row1 - cell.users * cell.user_antennas) // cell.relay_antennas
                first_hops.append((relay, row1, gain))
        for transmitter in active:
            for row2, gain in self._gains(active, transmitter).items():
                user = row2 // cell.user_antennas
                if transmitter == 0:
                    found.append(Candidate(self.index, active, user, None, None, row2, gain))
                found += [
                    Candidate(self.index, active, user, relay, row1, row2, min(gain, first))
                    for relay, row1, first in first_hops
                    if relay == transmitter - 1
                ]
        return found

    def admissible(self, group: Group, alpha: float | None = None, capped: bool = True) -> bool:
        """The compiled SMC check: the paper's Algorithm 1.

        Parameters
        ----------
        group : sequence of Candidate
            Of this block and one active set.
        alpha : float, optional
            The most overlap; the scenario's by default.
        capped : bool
            Keep the paper's cap on the rows of phase 2. Without it, and with `alpha` 1, only
            physics is checked.

        Returns
        -------
        bool
        """
        return self._grouper.check(group, self._grouper.rules(alpha, capped))[0] is None

    def gains(self, group: Group) -> Real:
        """Zero-forcing power gains: :math:`1 / [(V V^H)^{-1}]_{ii}` for the stacked rows :math:`V`.

        Parameters
        ----------
        group : sequence of Candidate
            Of this block and one active set.

        Returns
        -------
        array, (members, 2 phases)
            0 where a member skips a phase.
        """
        rule, streams = self._grouper.check(group, self._grouper.rules(1.0, capped=False))
        if rule:
            raise PluginError(f"the group has no gains: {rule}")
        return np.stack([streams["gain1"], streams["gain2"]], axis=1)


class SMCs(Sequence[Block]):
    """What a grouping strategy gets: a sample after receive beamforming, as a sequence of `Block`.

    A strategy returns or yields groups, each a sequence of candidates of one block and one active
    set. It may instead return a table from one of the helpers here, or `OnDemand`. ``smcs.alpha``
    is the scenario's threshold.

    With pooled forwarding, the two phases of each group become separate choices. A strategy for
    which that makes no sense sets ``strategy.pooled = False``.

    If a block's groups depend on that block alone, set ``strategy.blockwise = True``. A sweep over
    the number of blocks then runs the strategy once, for the most blocks.
    """

    def __init__(self, grouper: Grouper) -> None:
        self._grouper = grouper
        self.alpha = grouper.scenario.alpha

    @cached_property
    def scenario(self) -> Scenario:
        """A strategy that reads this is run again for each scenario, and not reused."""
        self._grouper.scenario_was_read = True
        return for_plugin(self._grouper.scenario)

    @cached_property
    def rng(self) -> np.random.Generator:
        """The only randomness to use: it depends on the seed and the sample alone."""
        return np.random.default_rng(self._grouper.key)

    def __len__(self) -> int:
        return self._grouper.cell.blocks

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        return (
            Block(self._grouper, chosen)
            if isinstance(chosen, int)
            else [Block(self._grouper, i) for i in chosen]
        )

    def __iter__(self) -> Iterator[Block]:
        return (Block(self._grouper, index) for index in range(len(self)))

    def exhaustive_groups(self, alpha: float | None = None) -> GroupTable:
        """ESGA: every admissible group.

        Parameters
        ----------
        alpha : float, optional
            The most overlap; the scenario's by default.

        Returns
        -------
        GroupTable
        """
        limit = self._grouper.scenario.max_groups
        return self._grouper.table(_core.exhaustive_groups, self._grouper.rules(alpha), limit)

    def greedy_groups(self, alpha: float | None = None) -> GroupTable:
        """OCGA: a group for each seed and active set, grown by orthogonal components.

        Parameters
        ----------
        alpha : float, optional
            The most overlap; the scenario's by default.

        Returns
        -------
        GroupTable
        """
        return self._grouper.table(_core.greedy_groups, self._grouper.rules(alpha))

    def random_groups(self, alpha: float | None = None) -> GroupTable:
        """RG: one random group for each block.

        Parameters
        ----------
        alpha : float, optional
            The most overlap; the scenario's by default.

        Returns
        -------
        GroupTable
        """
        return self._grouper.table(
            _core.random_groups, self._grouper.rules(alpha), self._grouper.key
        )

    def best_groups(self, query: Query, max_branches: int) -> Proposal:
        """Answer a query over all groups that can be zero-forced, by branch and bound.

        Parameters
        ----------
        query : Query
            As ``propose`` got it.
        max_branches : int
            The most branches that one block's search enters. The ceilings hold regardless.

        Returns
        -------
        Proposal
        """
        branches = checked_count("max_branches", max_branches)
        if query.quick:
            return self.good_groups(query)
        rules, prices = self._prices(query)
        branches = min(branches, ENDLESS)
        most_groups = min(query.most_groups or ENDLESS, ENDLESS) if query.everything else ENDLESS
        table, ceilings, limit = self._grouper.run(
            _core.priced_groups, rules, prices, query.everything, branches, most_groups
        )
        return Proposal(
            Table(self._grouper.identity, *table),
            ceilings.reshape(-1, 2) if rules.pooled else ceilings,
            complete=limit is None,
            weighted=True,
            stop_reason=limit or "converged",
        )

    def good_groups(self, query: Query) -> Proposal:
        """Answer a query greedily, without ceilings.

        Parameters
        ----------
        query : Query
            As ``propose`` got it.

        Returns
        -------
        Proposal
        """
        try:
            groups = self._grouper.table(_core.grown_groups, *self._prices(query))
        except TooManyGroupsError:
            return Proposal([], weighted=True, stop_reason="max_memory_mb")
        return Proposal(groups, weighted=True)

    def _prices(self, query: Query) -> tuple[Rules, StreamPrices]:
        grouper = self._grouper
        rules = grouper.rules(
            1.0, capped=False, prune=BY_GAIN if query.weights is None else BY_USER
        )
        if rules.pooled and (query.phase_floors is None or query.flow_prices is None):
            raise PluginError(
                "with forwarding = 'pooled' a query needs its phase_floors, flow_prices and "
                "phase_split; pass on the one that propose got, or change it with "
                "dataclasses.replace"
            )
        weights = grouper.weights if query.weights is None else query.weights
        flow_prices = (
            np.zeros(grouper.cell.relays) if query.flow_prices is None else query.flow_prices
        )
        floors = query.phase_floors if rules.pooled else query.floors
        cost_per_w, weights, flow_prices, floors = (
            np.ascontiguousarray(as_array(values), float).ravel()
            for values in (query.cost_per_w, weights, flow_prices, floors)
        )
        return rules, StreamPrices(
            cost_per_w * query.noise_w,
            weights,
            flow_prices,
            query.phase_split,
            query.max_snr,
            query.asleep,
            floors,
        )
