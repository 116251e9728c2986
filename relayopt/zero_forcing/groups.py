"""The grouping stage: run a strategy, check what it returns, and prune it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from relayopt import _core
from relayopt.cell.channels import arrays_of
from relayopt.cell.neighbours import neighbour_load
from relayopt.cell.parameters import SIZE_FIELDS, require_memory
from relayopt.cell.randomness import Purpose
from relayopt.cell.sample import Sample, observe
from relayopt.cell.scenario import Scenario
from relayopt.registry.binding import Binding
from relayopt.schedule.demands import demands_of
from relayopt.schedule.scoring import is_pooled
from relayopt.schedule.traits import require_pooling
from relayopt.support.errors import RelayoptError, require_type
from relayopt.zero_forcing.smcs import OnDemand, Proposal, Query, SMCs
from relayopt.zero_forcing.table import BY_USER, Grouper, Table, mask_of

GROUP_FIELDS = (
    *SIZE_FIELDS,
    "alpha",
    "orthogonality",
    "csi_error",
    "neighbour_cells",
    "forwarding",
)
FEW_GROUPS = 50_000
"""A cell with fewer pairs of full sets of rows, over all blocks, could have them all listed."""


def beamform(
    scenario: Scenario, sample: Sample, wider: _core.CombinedCell | None = None
) -> _core.CombinedCell:
    """The receive matrices. A `wider` cell, whose first blocks are these, lends its own."""
    s = scenario
    combiners = s.blocks * 2 ** (s.relays + 1) * s.users * s.user_antennas**2
    require_memory(s, 16 * combiners, "the receive matrices")
    bs_ue, bs_relay, relay_ue = arrays_of(sample.known)
    return _core.CombinedCell(bs_ue, bs_relay, relay_ue, s.relay_antennas, wider)


def _pruning(scenario: Scenario, asked: int) -> int:
    return BY_USER if asked and demands_of(scenario) else int(asked)


class Grouping:
    """A strategy's checked groups for one sample. With `wider`, they are its first blocks'."""

    def __init__(
        self,
        scenario: Scenario,
        sample: Sample,
        cell: _core.CombinedCell,
        strategy: Binding,
        prune: int,
        wider: Table | None = None,
    ) -> None:
        require_pooling(scenario, strategy)
        self.sample, self.strategy, prune = sample, strategy, _pruning(scenario, prune)
        self.grouper = Grouper(scenario, cell, sample.key(Purpose.GROUPING), prune)
        self.propose: Callable[[Query], Proposal] | None = None
        if wider is None:
            returned = strategy(SMCs(self.grouper))
        else:
            returned = wider.first_blocks(self.grouper.identity, cell.blocks)
        if isinstance(returned, OnDemand):
            self.propose, returned = returned.propose, returned.start
        self.table = self.checked(returned)

    def suited_to(self, scenario: Scenario, prune: int) -> Grouping:
        """These groups, or new ones if the scenario or the policy needs some that were dropped."""
        require_type("scenario", scenario, Scenario)
        own, prune = self.grouper.scenario, self.grouper.prune and _pruning(scenario, prune)
        if scenario is own and prune == self.grouper.prune:
            return self
        for name in GROUP_FIELDS:
            made, wanted = getattr(own, name), getattr(scenario, name)
            if made != wanted and (scenario.relays or name != "relay_antennas"):
                raise RelayoptError(
                    f"the groups were made with {name} = {made!r}, but this scenario has "
                    f"{wanted!r}; call group() again"
                )
        if neighbour_load(scenario) != neighbour_load(own):  # the whitened channels differ
            sample = observe(scenario, self.sample.channels, self.sample.seed)
            return Grouping(scenario, sample, beamform(scenario, sample), self.strategy, prune)
        # Pruning is exact only for the weights that it saw.
        weighed_alike = scenario.user_weights == own.user_weights
        if weighed_alike and prune == self.grouper.prune and self.serves(scenario):
            return self
        return Grouping(scenario, self.sample, self.grouper.cell, self.strategy, prune)

    def serves(self, scenario: Scenario) -> bool:
        """False if the strategy read the scenario and this is another one, or if demands need
        groups that were dropped."""
        if _pruning(scenario, self.grouper.prune) != self.grouper.prune:
            return False
        return not self.grouper.scenario_was_read or scenario == self.grouper.scenario

    def most_streams(self) -> int:
        """That end at users, in any schedule: the rows of both phases of every block."""
        s = self.grouper.scenario
        second = (
            max(s.bs_antennas, s.relay_antennas) if is_pooled(s) and s.relays else s.bs_antennas
        )
        return s.blocks * (s.bs_antennas + second)

    def is_small(self) -> bool:
        """Whether the cell has so few sets of rows that a proof is in reach under any goal."""
        s = self.grouper.scenario
        rows = s.users * s.user_antennas
        first, second = (
            math.comb(count, min(s.bs_antennas, count // 2))
            for count in (rows + s.relays * s.relay_antennas, rows * (s.relays + 1))
        )
        return s.blocks * first * second < FEW_GROUPS

    def checked(self, returned: object) -> Table:
        grouper, strategy, scenario = self.grouper, self.strategy, self.grouper.scenario
        if isinstance(returned, Table):
            if returned.owner is not grouper.identity:
                raise strategy.fault("a table must come from the SMCs of this call")
            return returned
        if not isinstance(returned, Iterable):
            raise strategy.fault(f"it must return or yield groups, not {type(returned).__name__}")
        rules, limit = grouper.rules(1.0, capped=False), scenario.max_memory_mb * 2**20
        blocks, masks, starts, packed = [], [], [0], bytearray()
        for members in _guarded(returned, strategy):
            rule, streams = grouper.check(members, rules)
            if rule:
                raise strategy.fault(f"{rule}. The group: {_shorten(members)}")
            if members:
                blocks.append(members[0].block)
                masks.append(mask_of(members[0].active))
                starts.append(starts[-1] + len(members))
                packed += streams.tobytes()
            if 2 * len(packed) > limit:
                require_memory(scenario, 2 * len(packed), f"the groups of {strategy.name!r}")
        return grouper.pruned(blocks, starts, masks, np.frombuffer(packed, _core.STREAM_DTYPE))


def _guarded(groups: Iterable[Any], strategy: Binding) -> Iterable[list[Any]]:
    """A generator's body runs as it is read, so its exceptions surface here."""
    try:
        for members in groups:
            yield list(members) if isinstance(members, Iterable) else [members]
    except (Exception, SystemExit) as error:
        raise strategy.blame(error) from error


def _shorten(members: list[Any]) -> str:
    return ", ".join(map(repr, members[:8])) + (", ..." if len(members) > 8 else "")
