"""Candidates, tables of groups, and the calls into the core that check and make them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from relayopt import _core
from relayopt.cell.scenario import Scenario
from relayopt.support.errors import RelayoptError
from relayopt.support.units import checked_number

T = TypeVar("T")
ActiveSet = tuple[int, ...]
BY_GAIN = 1
BY_USER = 2
"""How groups are pruned: against any others, or only against those that serve the same users."""


class Candidate(NamedTuple):
    """A stream that a group may hold: direct in phase 1, direct in phase 2, or relayed."""

    block: int
    """The block's number."""
    active: ActiveSet
    """The transmitters of phase 2: 0 is the BS, 1 + m is relay m."""
    user: int
    """Who gets the data."""
    relay: int | None
    """None for a direct stream."""
    row1: int | None
    """Its row in phase 1, if it has one."""
    row2: int | None
    """Its row in phase 2, if it has one."""
    gain: float
    """The power gain of its weaker hop, before zero-forcing."""


Group = Sequence[Candidate]


class GroupTable:
    """Checked groups, as the compiled helpers of `SMCs` return them.

    A strategy can return one as it is. ``len`` gives the number of groups.
    """

    def __len__(self) -> int:
        raise NotImplementedError


@dataclass(eq=False)
class Table(GroupTable):
    owner: object
    block_start: NDArray[np.int64]
    group_start: NDArray[np.int64]
    active: NDArray[np.intc]
    streams: NDArray[Any]
    found_by: NDArray[np.int64]
    """The groups before pruning, up to each block."""

    @property
    def found(self) -> int:
        return self.found_by.item(-1)

    def first_blocks(self, owner: object, blocks: int) -> Table:
        groups = self.block_start[blocks]
        starts = self.block_start[: blocks + 1], self.group_start[: groups + 1]
        streams = self.streams[: self.group_start[groups]]
        return Table(owner, *starts, self.active[:groups], streams, self.found_by[:blocks])

    def __len__(self) -> int:
        return len(self.active)

    def reached(self, users: int) -> NDArray[np.float64]:
        """1 for each user that some stream serves, and 0 for the others."""
        return np.minimum(np.bincount(self.streams["user"], minlength=users), 1.0)

    @cached_property
    def blocks(self) -> NDArray[np.intp]:
        return np.repeat(np.arange(len(self.found_by)), np.diff(self.block_start))

    @cached_property
    def keys(self) -> NDArray[np.uint64]:
        """Equal for copies of one group."""
        rows = (self.streams["row1"].astype(np.int64) << 32) + self.streams["row2"]
        sums = np.add.reduceat(_scrambled(rows + 2**33), self.group_start[:-1])
        return sums + _scrambled((self.blocks << 32) + self.active)

    def extended(self, other: Table) -> Table:
        """With the groups that are new at the end of each block, so that the others keep their
        places within it. Nothing is pruned."""
        new = np.flatnonzero(~np.isin(other.keys, self.keys, kind="sort"))
        blocks = np.concatenate([self.blocks, other.blocks[new]])
        order = np.argsort(blocks, kind="stable")

        def joined(own: NDArray[Any], theirs: NDArray[Any]) -> NDArray[Any]:
            return np.concatenate([own, theirs[new]])[order]

        sizes = joined(np.diff(self.group_start), np.diff(other.group_start))
        sources = joined(self.group_start[:-1], other.group_start[:-1] + len(self.streams))
        starts = np.concatenate([[0], np.cumsum(sizes)])
        places = np.repeat(sources - starts[:-1], sizes) + np.arange(starts[-1])
        raw = _joined_streams([self, other])
        table = Table(
            self.owner,
            np.searchsorted(blocks[order], np.arange(len(self.block_start))).astype(np.int64),
            starts,
            joined(self.active, other.active),
            raw.take(places).view(self.streams.dtype),
            self.found_by + other.found_by,
        )
        vars(table)["keys"] = joined(self.keys, other.keys)
        return table


def _joined_streams(tables: Sequence[Table]) -> NDArray[np.void]:
    """As plain bytes: NumPy would copy records field by field."""
    return np.concatenate([t.streams.view(f"V{t.streams.itemsize}") for t in tables])


def _scrambled(numbers: NDArray[Any]) -> NDArray[np.uint64]:
    mixed = numbers.astype(np.uint64)
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 0x9E3779B97F4A7C15):
        mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(factor)
    return mixed


def mask_of(active: Iterable[int]) -> int:
    return sum(1 << transmitter for transmitter in set(active))


class Grouper:
    """The core's groupings and its SMC check, on one sample under one scenario."""

    def __init__(self, scenario: Scenario, cell: _core.CombinedCell, key: int, prune: int) -> None:
        self.scenario, self.cell, self.key, self.prune = scenario, cell, key, prune
        self.identity = object()
        self.scenario_was_read = False
        self.weights = np.array(scenario.user_weights or (1.0,) * scenario.users)

    def table(self, kernel: Callable[..., _core.Table], *arguments: Any) -> Table:
        return Table(self.identity, *self.run(kernel, *arguments))

    def rules(self, alpha: float | None, capped: bool = True, prune: int = 0) -> _core.Rules:
        s = self.scenario
        alpha = s.alpha if alpha is None else checked_number("alpha", alpha, 0, 1)
        modulus, memory = s.orthogonality == "modulus", s.max_memory_mb * 2.0**20
        return self.cell, alpha, modulus, prune or self.prune, capped, self.weights, memory

    def run(self, kernel: Callable[..., T], *arguments: Any) -> T:
        try:
            return kernel(*arguments)
        except _core.LimitError as error:
            limit = error.args[0]
            raise RelayoptError(
                f"the groups pass the limit {limit} = {getattr(self.scenario, limit):,}. Lower "
                "alpha, or use fewer users, relays, antennas or blocks; take the grouping 'ocga' "
                f"or 'exact' in place of 'esga'; or raise {limit}"
            ) from None

    def check(self, group: Group, rules: _core.Rules) -> tuple[str | None, NDArray[Any]]:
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

    def pruned(self, blocks: Any, starts: Any, masks: Any, streams: Any, known: int = 0) -> Table:
        arrays = np.asarray(blocks, int), np.asarray(starts, np.int64), np.asarray(masks, np.intc)
        rules = self.rules(1.0, capped=False)
        return self.table(_core.merge_groups, rules, *arrays, streams, known)

    def merged(self, tables: Sequence[Table]) -> Table:
        sizes = np.concatenate([[0], *(np.diff(table.group_start) for table in tables)])
        merged = self.pruned(
            np.concatenate([table.blocks for table in tables]),
            np.cumsum(sizes),
            np.concatenate([table.active for table in tables]),
            _joined_streams(tables).view(_core.STREAM_DTYPE),
            len(tables[0]),
        )
        merged.found_by = np.sum([table.found_by for table in tables], axis=0)
        return merged
