"""One sample as a method meets it: the true channels, and what it knows of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relayopt import _core
from relayopt.cell.channels import (
    Channels,
    arrays_of,
    link_gains,
    origin_of,
    trusted,
)
from relayopt.cell.neighbours import Whiteners, neighbour_load, whitened, whiteners
from relayopt.cell.randomness import LARGEST_SEED, Purpose, key_for
from relayopt.cell.scenario import Scenario
from relayopt.support.errors import RelayoptError, require_type, warn
from relayopt.support.units import checked_count

NORMALISED_GAIN_DB = -25.0
THERMAL_NOISE_LIMIT_DBM_PER_HZ = -140.0


class Sample(NamedTuple):
    channels: Channels
    known: Channels
    """The estimate, or without `csi_error` the channels themselves; whitened like `true`."""
    seed: int | None
    true: Channels
    """The channels after `whiteners`, if there are any."""
    whiteners: Whiteners | None = None

    def key(self, purpose: Purpose) -> int:
        return key_for(origin_of(self.channels), purpose, self.seed)


def observe(scenario: Scenario, channels: Channels, seed: int | None) -> Sample:
    check_fit(scenario, channels)
    if seed is not None:
        seed = checked_count("seed", seed, most=LARGEST_SEED)
    if channels.user_positions_m is None:
        _warn_if_normalised(scenario, channels)
    known = estimate(channels, scenario.csi_error, seed) if scenario.csi_error else channels
    if not neighbour_load(scenario):
        return Sample(channels, known, seed, channels)
    by = whiteners(scenario, channels)
    true = whitened(channels, by)
    return Sample(channels, true if known is channels else whitened(known, by), seed, true, by)


def check_fit(scenario: Scenario, channels: Channels) -> None:
    require_type("scenario", scenario, Scenario)
    require_type("channels", channels, Channels)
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


def _warn_if_normalised(scenario: Scenario, channels: Channels) -> None:
    density = scenario.noise_dbm_per_hz
    if density is None or density > THERMAL_NOISE_LIMIT_DBM_PER_HZ:
        return
    gains = link_gains(channels.bs_ue)
    if gains.any() and np.mean(np.log10(gains[gains > 0])) > NORMALISED_GAIN_DB / 10:
        warn(
            "the channels look normalised: their gain is near 0 dB, where path loss gives -60 to "
            "-160 dB, so the SNR is absurdly high. Export them with path loss (in Sionna, "
            "normalize=False), load them with gain_db=-100 or so, or raise noise_dbm_per_hz",
            stacklevel=4,
        )


def estimate(channels: Channels, error: float, seed: int | None) -> Channels:
    """An MMSE estimate whose error has `error` times each link's mean power gain."""
    key = key_for(origin_of(channels), Purpose.ESTIMATE, seed)
    arrays = []
    for number, array in enumerate(arrays_of(channels)):
        if array.size:
            spread = np.atleast_2d(np.sqrt(error * (1 - error) * link_gains(array)))
            blocks, *_, receive, send = array.shape
            noise = _core.fading(_core.derive_key(key, number), spread, blocks, receive, send)
            array = (1 - error) * array + noise.reshape(array.shape)
        arrays.append(array)
    return trusted(tuple(arrays), origin_of(channels))
