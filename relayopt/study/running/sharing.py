"""The channels, beamforming and groups that the tasks of one sample have in common."""

from __future__ import annotations

import time
from collections.abc import Callable

from relayopt import _core
from relayopt.cell.channels import Channels, named_arrays, origin_of, trusted
from relayopt.cell.sample import Sample, observe
from relayopt.cell.scenario import Scenario
from relayopt.registry.binding import Binding
from relayopt.zero_forcing.groups import Grouping, beamform
from relayopt.zero_forcing.table import Table


class SharedWork:
    """For scenarios whose channels differ only in the number of blocks, met widest first.

    A narrower cell is the first blocks of a wider one, so it borrows the wider one's work.
    """

    def __init__(self, load: Callable[[Scenario], Channels], narrowest: float) -> None:
        self.load, self.narrowest = load, narrowest
        self.channels: Channels | None = None
        self.widest: _core.CombinedCell | None = None
        self.cell: _core.CombinedCell | None = None
        self.cell_seconds = self.grouping_seconds = 0.0
        """What the latest beamforming took, and that with the latest groups."""
        self.tables: dict[int, Table] = {}
        self.prepared: tuple[tuple[int, float], Sample] | None = None
        self.grouped: tuple[tuple[int, int], Grouping] | None = None

    def groups(self, scenario: Scenario, strategy: Binding, grouping: int, prune: int) -> Grouping:
        key = scenario.blocks, grouping
        if self.grouped and self.grouped[0] == key and self.grouped[1].serves(scenario):
            return self.grouped[1]
        sample = self.sample(scenario)
        began = time.perf_counter()
        if self.cell is None:
            # An estimate depends on each link's mean gain over all blocks, so it is not borrowed.
            self.cell = beamform(scenario, sample, None if scenario.csi_error else self.widest)
            if self.widest is None and not scenario.csi_error:
                self.widest = self.cell
            self.cell_seconds, began = time.perf_counter() - began, time.perf_counter()
        groups = Grouping(scenario, sample, self.cell, strategy, prune, self.tables.get(grouping))
        if (
            scenario.blocks > self.narrowest
            and strategy.trait("blockwise", False)
            and not (scenario.csi_error or groups.propose or groups.grouper.scenario_was_read)
        ):
            self.tables[grouping] = groups.table
        self.grouped = key, groups
        self.grouping_seconds = self.cell_seconds + time.perf_counter() - began
        return groups

    def sample(self, scenario: Scenario) -> Sample:
        key = scenario.blocks, scenario.csi_error
        if self.prepared is None or self.prepared[0] != key:
            channels = self.channels = self.channels or self.load(scenario)
            if len(channels.bs_ue) > scenario.blocks:
                arrays = tuple(
                    array[: scenario.blocks] for array in named_arrays(channels).values()
                )
                channels = trusted(arrays, origin_of(channels))
            self.prepared, self.cell = (key, observe(scenario, channels, None)), None
        return self.prepared[1]
