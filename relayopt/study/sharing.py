"""The channels, beamforming and groups that the tasks of one sample have in common."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from relayopt import _core
from relayopt.channels import Channels
from relayopt.groups import Groups, Sample, prepare
from relayopt.registry import Binding
from relayopt.scenario import Scenario
from relayopt.smcs import GroupTable


class SharedWork:
    """For scenarios whose channels differ only in the number of blocks, met widest first.

    A narrower cell is the first blocks of a wider one, so it borrows the wider one's work.
    """

    def __init__(self, load: Callable[[Scenario], Channels], narrowest: int) -> None:
        self.load, self.narrowest = load, narrowest
        self.channels: Channels | None = None
        self.widest: _core.Cell | None = None
        self.tables: dict[int, GroupTable] = {}
        self.prepared: tuple[tuple[int, float], Sample] | None = None
        self.grouped: tuple[tuple[int, int], Groups] | None = None

    def groups(self, scenario: Scenario, strategy: Binding, grouping: int, prune: bool) -> Groups:
        key = scenario.blocks, grouping
        if self.grouped and self.grouped[0] == key and self.grouped[1]._serves(scenario):
            return self.grouped[1]
        if grouping in self.tables:
            strategy = replace(strategy, function=self.tables[grouping]._first_blocks, options={})
        groups = Groups(scenario, self._sample(scenario), strategy, prune)
        if (
            scenario.blocks > self.narrowest
            and strategy.trait("blockwise", False)
            and not (scenario.csi_error or groups._propose or groups._smcs._scenario_was_read)
        ):
            self.tables[grouping] = groups._table
        self.grouped = key, groups
        return groups

    def _sample(self, scenario: Scenario) -> Sample:
        key = scenario.blocks, scenario.csi_error
        if self.prepared is None or self.prepared[0] != key:
            channels = self.channels = self.channels or self.load(scenario)
            if len(channels.bs_ue) > scenario.blocks:
                arrays = tuple(array[: scenario.blocks] for array in channels._arrays)
                channels = Channels._trusted(arrays, channels._origin)
            # An estimate depends on each link's mean gain over all blocks, so it is not borrowed.
            sample = prepare(scenario, channels, None, None if scenario.csi_error else self.widest)
            if self.widest is None and not scenario.csi_error:
                self.widest = sample.cell
            self.prepared = key, sample
        return self.prepared[1]
