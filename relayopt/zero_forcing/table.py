"""Candidates, tables of groups, and the calls into the core that check and make them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from relayopt import _core
from relayopt.cell.channels import Real
from relayopt.cell.scenario import Scenario
from relayopt.schedule.energy import RELAYED
from relayopt.schedule.scoring import NO_USER, is_pooled
from relayopt.support.errors import RelayoptError
from relayopt.support.records import with_field_help
from relayopt.support.units import checked_number

T = TypeVar("T")
ActiveSet = tuple[int, ...]
BY_GAIN = 1
BY_USER = 2
"""How groups are pruned: against any others, or only against those that serve the same users."""


@with_field_help
class Candidate(NamedTuple):
    """A stream that a group may hold: direct in phase 1, direct in phase 2, or relayed."""

    block: int
    """The block's number."""
    active: ActiveSet
    """The transmitters of phase 2: 0 is the BS, 1 + m is relay m."""
    user: int
    """The number of the user who gets the data."""
    relay: int | None
    """The number of the relay that forwards it; None for a direct stream."""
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
    """Groups in flat arrays, by resource. A resource is a block, or with pooled forwarding one
    phase of a block: phase p of block n is then the resource 2 n + p - 1."""

    owner: object
    resource_start: NDArray[np.int64]
    group_start: NDArray[np.int64]
    active: NDArray[np.intc]
    streams: NDArray[Any]
    found_by: NDArray[np.int64]
    """The groups before pruning, up to each block."""

    def __len__(self) -> int:
        return len(self.active)

    @property
    def found(self) -> int:
        return self.found_by.item(-1)

    @property
    def resources(self) -> int:
        return len(self.resource_start) - 1

    @property
    def resources_per_block(self) -> int:
        return self.resources // len(self.found_by)

    def first_blocks(self, owner: object, blocks: int) -> Table:
        resource_start = self.resource_start[: blocks * self.resources_per_block + 1]
        groups = resource_start[-1]
        group_start, streams = (
            self.group_start[: groups + 1],
            self.streams[: self.group_start[groups]],
        )
        return Table(
            owner,
            resource_start,
            group_start,
            self.active[:groups],
            streams,
            self.found_by[:blocks],
        )

    def extended(self, other: Table) -> Table:
        """With the groups that are new at the end of each resource. Nothing is pruned."""
        return Table(self.owner, *_core.extended_table(self, other))

    def places_of(self, selection: NDArray[np.int64]) -> NDArray[np.int64]:
        """Each group's place within its resource, which `extended` keeps."""
        return np.where(selection < 0, -1, selection - self.resource_start[:-1])

    def selection_at(self, places: NDArray[np.int64]) -> NDArray[np.int64]:
        return np.where(places < 0, -1, places + self.resource_start[:-1])

    def streams_of(self, groups: NDArray[Any]) -> NDArray[np.intp]:
        start = self.group_start
        spans = [range(start[group], start[group + 1]) for group in groups.tolist() if group >= 0]
        return np.array([stream for span in spans for stream in span], dtype=np.intp)

    def _delivers(self, among: Any, asleep: Sequence[int]) -> NDArray[np.bool_]:
        """Which of those streams end at a user, and need no relay that sleeps."""
        delivers = self.streams["user"][among] != NO_USER
        for relay in asleep:
            delivers &= self.streams["kind"][among] != RELAYED + relay
        return delivers

    def reached(
        self, users: int, asleep: Sequence[int] = (), among: Any = slice(None)
    ) -> NDArray[np.bool_]:
        """Whether each user has a stream."""
        served = self.streams["user"][among][self._delivers(among, asleep)]
        return np.bincount(served, minlength=users) > 0

    def users_served(self, resource: int, users: int, asleep: Sequence[int]) -> NDArray[np.bool_]:
        """(the resource's groups, users)."""
        first, stop = self.resource_start[resource : resource + 2]
        starts = self.group_start[first : stop + 1]
        among = slice(starts[0], starts[-1])
        group, delivers = (
            np.repeat(np.arange(stop - first), np.diff(starts)),
            self._delivers(among, asleep),
        )
        served = np.zeros((stop - first, users), bool)
        served[group[delivers], self.streams["user"][among][delivers]] = True
        return served


class Rules(NamedTuple):
    """What the core's groupings keep to."""

    cell: _core.CombinedCell
    alpha: float
    modulus: bool
    prune: int
    """0 for none, `BY_GAIN` or `BY_USER`."""
    capped: bool
    """Whether phase 2 keeps the paper's cap on rows, even where the BS sends alone."""
    pooled: bool
    weights: Real
    most_bytes: float


class StreamPrices(NamedTuple):
    """A `Query`, as the core's searches for groups read it."""

    cost_per_gain: Real
    """What a unit of SNR costs on each budget at a gain of 1, in bit/s/Hz."""
    weights: Real
    flow_prices: Real
    phase_split: float
    max_snr: float
    asleep: tuple[int, ...]
    floors: Real
    """For each resource."""


def mask_of(active: Iterable[int]) -> int:
    return sum(1 << transmitter for transmitter in set(active))


class TooManyGroupsError(RelayoptError):
    """A list of groups passed one of the scenario's limits."""


class Grouper:
    """The core's groupings and its SMC check, on one sample under one scenario."""

    def __init__(self, scenario: Scenario, cell: _core.CombinedCell, key: int, prune: int) -> None:
        self.scenario, self.cell, self.key, self.prune = scenario, cell, key, prune
        self.identity = object()
        self.scenario_was_read = False
        self.weights = np.array(scenario.user_weights or (1.0,) * scenario.users)

    def table(self, kernel: Callable[..., _core.TableArrays], *arguments: Any) -> Table:
        return Table(self.identity, *self.run(kernel, *arguments))

    def rules(self, alpha: float | None, capped: bool = True, prune: int = 0) -> Rules:
        s = self.scenario
        alpha = s.alpha if alpha is None else checked_number("alpha", alpha, 0, 1)
        modulus, memory = s.orthogonality == "modulus", s.max_memory_mb * 2.0**20
        prune = prune or self.prune
        return Rules(self.cell, alpha, modulus, prune, capped, is_pooled(s), self.weights, memory)

    def run(self, kernel: Callable[..., T], *arguments: Any) -> T:
        try:
            return kernel(*arguments)
        except _core.LimitError as error:
            limit = error.args[0]
            raise TooManyGroupsError(
                f"the groups pass the limit {limit} = {getattr(self.scenario, limit):,}. Lower "
                "alpha, or use fewer users, relays, antennas or blocks; take the grouping 'ocga' "
                f"or 'exact' in place of 'esga'; or raise {limit}"
            ) from None

    def check(self, group: Group, rules: Rules) -> tuple[str | None, NDArray[Any]]:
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

    def pruned(self, blocks: Any, starts: Any, masks: Any, streams: Any) -> Table:
        arrays = np.asarray(blocks, int), np.asarray(starts, np.int64), np.asarray(masks, np.intc)
        return self.table(_core.listed_groups, self.rules(1.0, capped=False), *arrays, streams)
