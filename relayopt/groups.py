"""The grouping stage: run a strategy, check what it returns, and prune it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from relayopt import _core
from relayopt.channels import Channels, link_gains
from relayopt.drawing import LARGEST_SEED, Purpose, estimate, key_for
from relayopt.errors import RelayoptError, warn
from relayopt.registry import Binding, bind
from relayopt.scenario import SIZE_FIELDS, Scenario, require_memory, require_type
from relayopt.smcs import GroupTable, OnDemand, Proposal, Query, SMCs, mask_of
from relayopt.units import checked_count

GROUP_FIELDS = (*SIZE_FIELDS, "alpha", "orthogonality", "csi_error")
NORMALISED_GAIN_DB = -25.0
THERMAL_NOISE_LIMIT_DBM_PER_HZ = -140.0


@dataclass(frozen=True)
class Sample:
    """Channels, and the receive beamforming on what the scheduler knows of them."""

    channels: Channels
    cell: _core.Cell
    seed: int | None

    def key(self, purpose: Purpose) -> int:
        return key_for(self.channels._origin, purpose, self.seed)


def prepare(
    scenario: Scenario, channels: Channels, seed: int | None, wider: _core.Cell | None = None
) -> Sample:
    check_fit(scenario, channels)
    if seed is not None:
        seed = checked_count("seed", seed, most=LARGEST_SEED)
    s = scenario
    combiners = s.blocks * 2 ** (s.relays + 1) * s.users * s.user_antennas**2
    require_memory(s, 16 * combiners, "the receive matrices")
    if channels.user_positions_m is None:
        _warn_if_normalised(s, channels)
    known = estimate(channels, s.csi_error, seed) if s.csi_error else channels
    return Sample(
        channels,
        _core.Cell(known.bs_ue, known.bs_relay, known.relay_ue, s.relay_antennas, wider),
        seed,
    )


def check_fit(scenario: Scenario, channels: Channels) -> None:
    require_type("scenario", scenario, Scenario)
    require_type("channels", channels, Channels)
    for name, size in channels.sizes.items():
        if getattr(scenario, name) != size:
            raise RelayoptError(
                f"the channels' shapes give {name} = {size}, but the scenario has "
                f"{getattr(scenario, name)}; scenario.replace(**channels.sizes) makes them agree"
            )


def _warn_if_normalised(scenario: Scenario, channels: Channels) -> None:
    if scenario.noise_dbm_per_hz > THERMAL_NOISE_LIMIT_DBM_PER_HZ:
        return
    gains = link_gains(channels.bs_ue)
    if gains.any() and np.mean(np.log10(gains[gains > 0])) > NORMALISED_GAIN_DB / 10:
        warn(
            "the channels look normalised: their gain is near 0 dB, where path loss gives -60 to "
            "-160 dB, so the SNR is absurdly high. Export them with path loss (in Sionna, "
            "normalize=False), load them with gain_db=-100 or so, or raise noise_dbm_per_hz",
            stacklevel=4,
        )


class Groups:
    """A strategy's pruned groups for one sample. They serve any power budget."""

    def __init__(self, scenario: Scenario, sample: Sample, strategy: Binding, prune: bool) -> None:
        self._scenario, self._sample, self._strategy = scenario, sample, strategy
        self._smcs = SMCs(scenario, sample.cell, sample.key(Purpose.GROUPING), prune)
        returned: Any = strategy(self._smcs)
        self._propose: Callable[[Query], Proposal] | None = None
        if isinstance(returned, OnDemand):
            self._propose, returned = returned.propose, returned.start
        self._table = self._checked(returned)

    @property
    def count(self) -> int:
        """Groups after pruning, over all blocks."""
        return len(self._table)

    @property
    def count_before_pruning(self) -> int:
        return self._table._found

    def __len__(self) -> int:
        return self.count

    def __repr__(self) -> str:
        before = self.count_before_pruning
        return f"<Groups {self._strategy.name}: {self.count} of {before} left after pruning>"

    def _suited_to(self, scenario: Scenario, prune: bool) -> Groups:
        """These groups, or new ones if the scenario or the policy needs some that were dropped."""
        prune = prune and self._smcs._prune
        if scenario is self._scenario and prune == self._smcs._prune:
            return self
        require_type("scenario", scenario, Scenario)
        for name in GROUP_FIELDS:
            made, wanted = getattr(self._scenario, name), getattr(scenario, name)
            if made != wanted and (scenario.relays or name != "relay_antennas"):
                raise RelayoptError(
                    f"the groups were made with {name} = {made!r}, but this scenario has "
                    f"{wanted!r}; call group() again"
                )
        # Pruning is exact only for the weights that it saw.
        weighed_alike = scenario.user_weights == self._scenario.user_weights
        if weighed_alike and prune == self._smcs._prune and self._serves(scenario):
            return self
        return Groups(scenario, self._sample, self._strategy, prune)

    def _serves(self, scenario: Scenario) -> bool:
        """False if the strategy read the scenario, and this is another one."""
        return not self._smcs._scenario_was_read or scenario == self._scenario

    def _checked(self, returned: object) -> GroupTable:
        smcs, strategy = self._smcs, self._strategy
        if isinstance(returned, GroupTable):
            if returned._owner is not smcs._identity:
                raise strategy.fault("a table must come from the SMCs of this call")
            return returned
        if not isinstance(returned, Iterable):
            raise strategy.fault(f"it must return or yield groups, not {type(returned).__name__}")
        rules, limit = smcs._rules(1.0, capped=False), self._scenario.max_memory_mb * 2**20
        blocks, masks, starts, packed = [], [], [0], bytearray()
        for members in _guarded(returned, strategy):
            rule, streams = smcs._check(members, rules)
            if rule:
                raise strategy.fault(f"{rule}. The group: {_shorten(members)}")
            if members:
                blocks.append(members[0].block)
                masks.append(mask_of(members[0].active))
                starts.append(starts[-1] + len(members))
                packed += streams.tobytes()
            if 2 * len(packed) > limit:
                require_memory(self._scenario, 2 * len(packed), f"the groups of {strategy.name!r}")
        streams = np.frombuffer(packed, _core.STREAM_DTYPE)
        return self._pruned(blocks, starts, masks, streams)

    def _pruned(self, blocks: Any, starts: Any, masks: Any, streams: Any) -> GroupTable:
        smcs = self._smcs
        arrays = np.asarray(blocks, int), np.asarray(starts, np.int64), np.asarray(masks, np.intc)
        return GroupTable(
            smcs, smcs._run(_core.merge_groups, smcs._rules(1.0, capped=False), *arrays, streams)
        )

    def _merged(self, tables: Sequence[GroupTable]) -> GroupTable:
        numbers = np.arange(len(self._smcs))
        sizes = np.concatenate([[0], *(np.diff(table._group_start) for table in tables)])
        merged = self._pruned(
            np.concatenate([np.repeat(numbers, np.diff(table._block_start)) for table in tables]),
            np.cumsum(sizes),
            np.concatenate([table._active for table in tables]),
            np.concatenate([table._streams for table in tables]),
        )
        merged._found = sum(table._found for table in tables)
        return merged


def _guarded(groups: Iterable[Any], strategy: Binding) -> Iterable[list[Any]]:
    """A generator's body runs as it is read, so its exceptions surface here."""
    try:
        for members in groups:
            yield list(members) if isinstance(members, Iterable) else [members]
    except (Exception, SystemExit) as error:
        raise strategy.blame(error) from error


def _shorten(members: list[Any]) -> str:
    return ", ".join(map(repr, members[:8])) + (", ..." if len(members) > 8 else "")


def group(
    scenario: Scenario,
    channels: Channels,
    grouping: str | Callable[..., Any] = "ocga",
    *,
    options: Mapping[str, Any] | None = None,
    seed: int | None = None,
    prune: bool = True,
) -> Groups:
    """Beamform, run a grouping strategy and prune its groups.

    `seed` drives random strategies and the estimation error; by default it is the channels' own.
    """
    strategy = bind("grouping", grouping, options)
    return Groups(scenario, prepare(scenario, channels, seed), strategy, prune)
