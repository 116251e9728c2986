"""Samples as a method meets them: the true channels, and what it knows of them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, overload

import numpy as np

from relayopt import _core
from relayopt.cell.advice import advise
from relayopt.cell.batch import ChannelBatch, Selection, batch_of
from relayopt.cell.channels import (
    Channels,
    LinkArrays,
    arrays_of,
    link_gains,
    named_arrays,
    origin_of,
    with_arrays,
)
from relayopt.cell.neighbours import Whiteners, neighbour_load, whitened, whiteners
from relayopt.cell.parameters import require_batch_memory
from relayopt.cell.randomness import LARGEST_SEED, Keys, Purpose, derived, key_for, keys_for
from relayopt.cell.scenario import Scenario
from relayopt.support.errors import RelayoptError, require_type
from relayopt.support.units import checked_count

_USERS_CALL = 3
"""How far up the stack the user's line lies from here: past `observe`, and past `solve`."""


class Sample(NamedTuple):
    """One sample, observed."""

    channels: Channels
    known: Channels
    """The estimate, or without `csi_error` the channels themselves; whitened like `true`."""
    seed: int | None
    true: Channels
    """The channels after `whiteners`, if there are any."""
    whiteners: Whiteners | None = None

    def key(self, purpose: Purpose) -> int:
        return key_for(origin_of(self.channels), purpose, self.seed)


@dataclass(frozen=True)
class Samples:
    """A batch, observed: the fields of `Sample`, with the samples first."""

    channels: ChannelBatch
    known: ChannelBatch
    seed: int | None
    true: ChannelBatch
    whiteners: Whiteners | None = None

    def keys(self, purpose: Purpose) -> Keys:
        return keys_for(origin_of(self.channels).indices, purpose, self.seed)

    def __len__(self) -> int:
        return len(self.channels)

    @overload
    def __getitem__(self, index: int) -> Sample: ...

    @overload
    def __getitem__(self, index: Selection) -> Samples: ...

    def __getitem__(self, index: Any) -> Any:
        """Fields that are one object stay one object."""
        channels = self.channels[index]
        true = channels if self.true is self.channels else self.true[index]
        known = true if self.known is self.true else self.known[index]
        by = self.whiteners and (self.whiteners[0][index], self.whiteners[1][index])
        kind: Any = Sample if isinstance(channels, Channels) else Samples
        return kind(channels, known, self.seed, true, by)


def samples_of(sample: Sample) -> Samples:
    """A batch of one, without a copy."""
    channels = batch_of(sample.channels)
    true = channels if sample.true is sample.channels else batch_of(sample.true)
    known = true if sample.known is sample.true else batch_of(sample.known)
    by = sample.whiteners and (sample.whiteners[0][None], sample.whiteners[1][None])
    return Samples(channels, known, sample.seed, true, by)


def observe(scenario: Scenario, channels: Channels, seed: int | None) -> Sample:
    check_fit(scenario, channels)
    seed = _checked_seed(seed)
    advise(scenario, channels.bs_ue[None], channels.user_positions_m is not None, _USERS_CALL)
    if not (scenario.csi_error or neighbour_load(scenario)):
        return Sample(channels, channels, seed, channels)
    seen = _observed(scenario, batch_of(channels), seed)

    def alone(batch: ChannelBatch) -> Channels:
        return with_arrays(channels, [array[0] for array in named_arrays(batch).values()])

    true = channels if seen.true is seen.channels else alone(seen.true)
    known = true if seen.known is seen.true else alone(seen.known)
    by = seen.whiteners and (seen.whiteners[0][0], seen.whiteners[1][0])
    return Sample(channels, known, seed, true, by)


def observe_batch(scenario: Scenario, batch: ChannelBatch, seed: int | None) -> Samples:
    require_type("scenario", scenario, Scenario)
    require_type("channels", batch, ChannelBatch)
    if not len(batch):
        raise RelayoptError("the batch has no samples")
    _check_sizes(scenario, batch)
    size_bytes = sum(array.nbytes for array in named_arrays(batch).values())
    require_batch_memory(scenario.max_memory_mb, len(batch), size_bytes // len(batch))
    advise(scenario, batch.bs_ue, batch.user_positions_m is not None, _USERS_CALL)
    return _observed(scenario, batch, _checked_seed(seed))


def _checked_seed(seed: int | None) -> int | None:
    return None if seed is None else checked_count("seed", seed, most=LARGEST_SEED)


def _observed(scenario: Scenario, batch: ChannelBatch, seed: int | None) -> Samples:
    known = _estimates(batch, scenario.csi_error, seed) if scenario.csi_error else batch
    if not neighbour_load(scenario):
        return Samples(batch, known, seed, batch)
    by = whiteners(scenario, batch)
    true = whitened(batch, by)
    return Samples(batch, true if known is batch else whitened(known, by), seed, true, by)


def check_fit(scenario: Scenario, channels: Channels) -> None:
    require_type("scenario", scenario, Scenario)
    if isinstance(channels, ChannelBatch):
        raise RelayoptError(
            "channels must be one sample, got a ChannelBatch; give batch[i], or call solve_batch"
        )
    require_type("channels", channels, Channels)
    _check_sizes(scenario, channels)


def _check_sizes(scenario: Scenario, channels: LinkArrays[Any]) -> None:
    if scenario.neighbour_cells and channels.neighbour_ue is None:
        raise RelayoptError(
            f"the scenario has neighbour_cells = {scenario.neighbour_cells}, but these channels "
            "have no neighbours; draw them from this scenario, or give Channels a neighbour_ue"
        )
    for name, size in channels.sizes.items():
        if getattr(scenario, name) != size:
            raise RelayoptError(
                f"the channels' shapes give {name} = {size}, but the scenario has "
                f"{getattr(scenario, name)}; scenario.replace(**channels.sizes) makes them agree"
            )


def estimate(channels: Channels, error: float, seed: int | None) -> Channels:
    """An MMSE estimate whose error has `error` times each link's mean power gain."""
    return _estimates(batch_of(channels), error, seed)[0]


def _estimates(batch: ChannelBatch, error: float, seed: int | None) -> ChannelBatch:
    keys = keys_for(origin_of(batch).indices, Purpose.ESTIMATE, seed)
    arrays = []
    for link, array in enumerate(arrays_of(batch)):
        if array.size:
            samples, blocks, *_, receivers, receive, send = array.shape
            spread = np.sqrt(error * (1 - error) * link_gains(array, batched=True))
            spread = spread.reshape(samples, -1, receivers)
            noise = _core.draw_fading(derived(keys, link), spread, blocks, receive, send)
            array = (1 - error) * array + noise.reshape(array.shape)
        arrays.append(array)
    return with_arrays(batch, arrays)
