"""The spatial multiplexing components (SMCs) of a sample, as a grouping strategy sees them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relayopt import _core
from relayopt.channels import Complex, Real
from relayopt.errors import PluginError, RelayoptError
from relayopt.scenario import Scenario
from relayopt.units import checked_count, checked_number

T = TypeVar("T")
ActiveSet = tuple[int, ...]


class Candidate(NamedTuple):
    """A stream that a group may hold: direct in phase 1, direct in phase 2, or relayed."""

    block: int
    active: ActiveSet
    """The transmitters of phase 2: 0 is the BS, 1 + m is relay m."""
    user: int
    relay: int | None
    row1: int | None
    """Its row in phase 1, if it has one."""
    row2: int | None
    gain: float
    """The power gain of its weaker hop, before zero-forcing."""


Group = Sequence[Candidate]


class GroupTable:
    """Checked groups in flat arrays. Only the compiled core makes one."""

    def __init__(self, owner: SMCs, table: _core.Table) -> None:
        self._owner = owner._identity
        self._block_start, self._group_start, self._active, self._streams, self._found_by = table
        self._found = self._found_by.item(-1)

    def _first_blocks(self, owner: SMCs) -> GroupTable:
        """The groups of as many blocks as `owner` has."""
        blocks = len(owner)
        groups = self._block_start[blocks]
        starts = self._block_start[: blocks + 1], self._group_start[: groups + 1]
        streams = self._streams[: self._group_start[groups]]
        return GroupTable(owner, (*starts, self._active[:groups], streams, self._found_by[:blocks]))

    def __len__(self) -> int:
        return len(self._active)


@dataclass(frozen=True)
class Query:
    """A request for the groups that are worth more than a floor at given power prices."""

    cost_per_w: Real
    """What a watt costs on each budget, in bit/s/Hz."""
    noise_w: float
    """Noise times the SNR gap: a hop's SNR is its gain times its power, over this."""
    floors: Real
    """For each block, the value that a group must exceed."""
    everything: bool
    """Whether every such group is wanted, or just each block's best."""


@dataclass(frozen=True)
class Proposal:
    """The answer to a `Query`."""

    groups: Iterable[Group] | GroupTable
    ceilings: ArrayLike | None = None
    """For each block, a value that no group exceeds. With these, the bound covers all groups."""
    complete: bool = False
    """Whether `groups` holds all that was asked for, up to pruning."""


@dataclass(frozen=True)
class OnDemand:
    """What a strategy returns to be asked for more groups once power prices are known."""

    start: Iterable[Group] | GroupTable
    propose: Callable[[Query], Proposal]


def mask_of(active: Iterable[int]) -> int:
    return sum(1 << transmitter for transmitter in set(active))


class Block:
    """One subcarrier block's SMCs."""

    def __init__(self, smcs: SMCs, index: int) -> None:
        self._smcs, self.index = smcs, index
        self._rows: dict[tuple[int, int], Complex] = {}

    @property
    def active_sets(self) -> list[ActiveSet]:
        """Every non-empty set of transmitters of phase 2. The first is (0,), the BS alone."""
        senders = range(self._smcs._cell.relays + 1)
        return [tuple(t for t in senders if m >> t & 1) for m in range(1, 1 << len(senders))]

    def rows(self, active: ActiveSet | None = None, transmitter: int = 0) -> Complex:
        """The SMCs r H that a transmitter sees, one a row; those of phase 1 without `active`."""
        key = (0 if active is None else mask_of(active), transmitter)
        if key not in self._rows:
            self._rows[key] = self._smcs._cell.smcs(self.index, *key)
            self._rows[key].setflags(write=False)
        return self._rows[key]

    def _gains(self, active: ActiveSet | None, transmitter: int) -> dict[int, float]:
        gains = np.sum(np.abs(self.rows(active, transmitter)) ** 2, axis=1)
        return {row: gain for row, gain in enumerate(gains.tolist()) if gain > 0}

    def candidates(self, active: ActiveSet) -> list[Candidate]:
        """Every stream that a group of this active set may hold."""
        cell, active = self._smcs._cell, tuple(sorted(active))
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
        """The SMC check, at the scenario's alpha unless one is given.

        With alpha 1 and without the paper's cap on phase 2, it checks physics alone.
        """
        return self._smcs._check(group, self._smcs._rules(alpha, capped))[0] is None

    def gains(self, group: Group) -> Real:
        """Zero-forcing power gains, (members, 2 phases); 0 where a member skips a phase."""
        rule, streams = self._smcs._check(group, self._smcs._rules(1.0, capped=False))
        if rule:
            raise PluginError(f"the group has no gains: {rule}")
        return np.stack([streams["gain1"], streams["gain2"]], axis=1)


class SMCs(Sequence[Block]):
    """A sample after receive beamforming: a sequence of blocks, and the compiled groupings."""

    def __init__(self, scenario: Scenario, cell: _core.Cell, key: int, prune: bool) -> None:
        self._scenario, self._cell, self._key, self._prune = scenario, cell, key, prune
        self._identity = object()
        self._scenario_was_read = False
        self.alpha = scenario.alpha
        weights = scenario.user_weights
        self._weights = np.array(weights or (1.0,) * scenario.users)

    @property
    def scenario(self) -> Scenario:
        """A strategy that reads this is run again for each scenario, and not reused."""
        self._scenario_was_read = True
        return self._scenario

    @cached_property
    def rng(self) -> np.random.Generator:
        """The only randomness to use: it depends on the seed and the sample alone."""
        return np.random.default_rng(self._key)

    def __len__(self) -> int:
        return self._cell.blocks

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        return Block(self, chosen) if isinstance(chosen, int) else [Block(self, i) for i in chosen]

    def __iter__(self) -> Iterator[Block]:
        return (Block(self, index) for index in range(len(self)))

    def exhaustive_groups(self, alpha: float | None = None) -> GroupTable:
        """ESGA: every admissible group."""
        limit = self._scenario.max_groups
        return GroupTable(self, self._run(_core.exhaustive_groups, self._rules(alpha), limit))

    def greedy_groups(self, alpha: float | None = None) -> GroupTable:
        """OCGA: a group for each seed and active set, grown by orthogonal components."""
        return GroupTable(self, self._run(_core.greedy_groups, self._rules(alpha)))

    def random_groups(self, alpha: float | None = None) -> GroupTable:
        """RG: one random group for each block."""
        return GroupTable(self, self._run(_core.random_groups, self._rules(alpha), self._key))

    def best_groups(self, query: Query, max_branches: int) -> Proposal:
        """Answer a query over all groups that can be zero-forced, by branch and bound.

        Each block's search enters at most `max_branches` branches; the ceilings hold regardless.
        """
        table, ceilings, complete = self._run(
            _core.priced_groups,
            self._rules(1.0, capped=False, prune=True),
            query.cost_per_w,
            query.noise_w,
            np.ascontiguousarray(query.floors, dtype=float),
            query.everything,
            checked_count("max_branches", max_branches),
        )
        return Proposal(GroupTable(self, table), ceilings, complete)

    def _rules(self, alpha: float | None, capped: bool = True, prune: bool = False) -> _core.Rules:
        s = self._scenario
        alpha = s.alpha if alpha is None else checked_number("alpha", alpha, 0, 1)
        modulus, memory = s.orthogonality == "modulus", s.max_memory_mb * 2.0**20
        return self._cell, alpha, modulus, prune or self._prune, capped, self._weights, memory

    def _run(self, kernel: Callable[..., T], *arguments: Any) -> T:
        try:
            return kernel(*arguments)
        except _core.LimitError as error:
            limit = error.args[0]
            raise RelayoptError(
                f"the groups pass the limit {limit} = {getattr(self._scenario, limit):,}. Lower "
                "alpha, or use fewer users, relays, antennas or blocks; take the grouping 'ocga' "
                f"or 'exact' in place of 'esga'; or raise {limit}"
            ) from None

    def _check(self, group: Group, rules: _core.Rules) -> tuple[str | None, NDArray[Any]]:
        """The first rule that a group breaks, or None and its streams."""
        nothing = np.empty(0, _core.STREAM_DTYPE)
        if isinstance(group, Candidate) or not all(isinstance(c, Candidate) for c in group):
            return "a group is a sequence of candidates from block.candidates(active)", nothing
        if not group:
            return None, nothing
        block, active = group[0][:2]
        if any(member[:2] != (block, active) for member in group):
            return "a group belongs to one block and one active set", nothing
        try:
            rows = np.array([[-1 if r is None else r for r in c[4:6]] for c in group], np.intc)
            rule, streams = _core.check_group(rules, block, mask_of(active), rows)
        except (IndexError, OverflowError, TypeError, ValueError):
            return "a candidate's block, active set and rows must exist in the cell", nothing
        return rule, nothing if streams is None else streams
