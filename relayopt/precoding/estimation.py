"""How far the channels that a method knows may lie from the true ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relayopt.cell.channels import Complex, Real, arrays_of, link_gains
from relayopt.cell.sample import Sample, Samples
from relayopt.cell.scenario import Scenario
from relayopt.support.records import with_field_help


@with_field_help
class ErrorVariance(NamedTuple):
    """The variance of the error in one entry of each known channel matrix, as a power gain.

    A receive antenna hears about this times the watts that the transmitter sends on the block. For
    a batch, each array has a first axis of samples.
    """

    bs_ue: Real
    """(blocks, users)."""
    bs_relay: Real
    """(blocks, relays)."""
    relay_ue: Real
    """(blocks, relays, users)."""


def error_variances(s: Scenario, sample: Sample | Samples) -> ErrorVariance:
    """`csi_error` times each link's mean gain, and times what whitening leaves of it."""
    batched = isinstance(sample, Samples)
    variances = []
    for link in arrays_of(sample.channels):
        variance = np.zeros(link.shape[:-2])
        if link.size and s.csi_error:
            blocks_axis = 1 if batched else 0
            variance += s.csi_error * np.expand_dims(link_gains(link, batched), blocks_axis)
        variances.append(variance)
    bs_ue, bs_relay, relay_ue = variances
    if sample.whiteners is not None:
        at_users = _mean_gain(sample.whiteners[0])
        bs_ue *= at_users
        if s.relays:
            bs_relay *= _mean_gain(sample.whiteners[1])
            relay_ue *= at_users[..., None, :]
    return ErrorVariance(bs_ue, bs_relay, relay_ue)


def _mean_gain(whiteners: Complex) -> Real:
    """What a whitener does to the power of white noise."""
    return np.sum(np.abs(whiteners) ** 2, axis=(-2, -1)) / whiteners.shape[-1]
