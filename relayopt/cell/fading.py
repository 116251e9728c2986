"""The links of one kind, as a fading model sees them."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from relayopt import _core
from relayopt.cell.channels import Complex, Real
from relayopt.cell.link import Link
from relayopt.cell.randomness import as_keys
from relayopt.support.arrays import as_array, as_vector
from relayopt.support.errors import RelayoptError, unknown, warn
from relayopt.support.records import with_field_help
from relayopt.support.units import as_typed, checked_count, checked_number

# 3GPP TS 36.101, Annex B.2.3: between the outer antennas, at the transmitter and at the receiver.
CORRELATIONS = {"low": (0, 0), "medium": (0.3, 0.9), "medium-a": (0.3, 0.3874), "high": (0.9, 0.9)}
CORRELATION_MODELS = ("3gpp", "exponential")
LARGEST_3GPP_ARRAY = 8
"""The standard gives its rule for up to this many antennas."""


@with_field_help
@dataclass(frozen=True, kw_only=True)
class FadingLink(Link):
    """All links of one kind, as a fading model sees them.

    A model returns complex amplitudes of mean power 1 in the shape `shape`, and relayopt applies
    the path loss. If a block's fading does not depend on how many blocks follow it, set
    ``model.blockwise = True``. A sweep over the number of blocks then draws it once.
    """

    shape: tuple[int, int, int, int, int]
    """(blocks, transmitters, receivers, receive antennas, transmit antennas)."""
    azimuth: Real
    """The direction from each transmitter to each receiver, in radians from the x axis, in the
    shape of `distance_m`."""
    frequencies_hz: Real
    """Each block's offset from the first, (blocks,), in Hz."""
    _slot_key: int = field(default=0, repr=False)

    def rayleigh(self, count: int | None = None, stream: int = 0) -> Complex:
        """Independent CN(0, 1) numbers, fixed by the sample, the slot and `stream`.

        They have the links' `shape`, with `count` in place of the blocks if it is given.
        """
        count = self.shape[0] if count is None else checked_count("count", count, most=10**7)
        key = _core.derive_key(self._slot_key, stream) if stream else self._slot_key
        ones = np.ones((1, *self.shape[1:3]))
        return _core.draw_fading(as_keys(key), ones, count, *self.shape[3:])[0]

    def line_of_sight(self) -> Complex:
        """The direct ray, of modulus 1, in the shape of one block.

        Every array lies along the y axis, with antennas half a wavelength apart. A link's common
        phase is random, and the same in all slots of a sample.
        """
        receive, send = (np.arange(count) for count in self.shape[3:])
        turns = np.sin(self.azimuth)[..., None, None] * (send - receive[:, None]) / 2
        return np.exp(2j * np.pi * (turns + self.uniform()[..., None, None]))

    def correlated(self, fading: Complex, correlation: Any, model: Any = None) -> Complex:
        """Give independent fading a Kronecker correlation across antennas.

        Parameters
        ----------
        fading : array, (..., receive antennas, transmit antennas)
            As from `rayleigh`.
        correlation
            "low", "medium", "medium-a" or "high"; a number from 0 to 1; two numbers, for the
            transmitter and the receiver; or a mapping from kinds of link to these.
        model : str or mapping, optional
            How antennas i and j among n correlate, for a correlation r. With "3gpp", the default,
            it is r ** ((i - j) / (n - 1)) ** 2, so r holds between the outer antennas. With
            "exponential" it is r ** abs(i - j), so r holds between neighbours.

        Returns
        -------
        array
            In the shape of `fading`.
        """
        at_sender, at_receiver = _pair(self.option("correlation", correlation))
        chosen = self.option("correlation_model", model)
        rule = "3gpp" if chosen is None else str(chosen).lower()
        if rule not in CORRELATION_MODELS:
            raise unknown("correlation_model", chosen, CORRELATION_MODELS)
        fading, (receive, send) = as_array(fading), self.shape[3:]
        antennas = max(receive if at_receiver else 0, send if at_sender else 0)
        if chosen is None and antennas > LARGEST_3GPP_ARRAY:
            warn(
                f"3GPP's correlation rule is meant for up to {LARGEST_3GPP_ARRAY} antennas, and "
                f"leaves an array of {antennas} only a few dimensions. For large arrays add the "
                "option correlation_model='exponential', or keep the rule with '3gpp'"
            )
        if at_receiver:
            fading = _root(at_receiver, receive, rule) @ fading
        return fading @ _root(at_sender, send, rule) if at_sender else fading


def _pair(given: Any) -> tuple[float, float]:
    if isinstance(given, str) and given.strip()[:1].isalpha():
        name = re.sub("[ _]", "-", as_typed(given).lower())
        if name not in CORRELATIONS:
            raise unknown("correlation", given, CORRELATIONS)
        return CORRELATIONS[name]
    try:
        ends = as_vector(given)
    except ValueError:
        ends = []
    if ends is None:
        ends = [0.0 if given is None else given] * 2
    if len(ends) != 2:
        raise RelayoptError(f"correlation = {given!r}: a list is [transmitter, receiver]")
    first, second = (checked_number("correlation", end, 0, 1) for end in ends)
    return first, second


@lru_cache(maxsize=64)
def _root(correlation: float, antennas: int, rule: str) -> Real:
    """Such a matrix may be nearly singular, so it has no Cholesky factor in floating point."""
    if rule == "exponential":
        exponents = np.abs(np.arange(antennas) - np.arange(antennas)[:, None])
    else:
        places = np.arange(antennas) / max(antennas - 1, 1)
        exponents = (places - places[:, None]) ** 2
    values, vectors = np.linalg.eigh(correlation**exponents)
    return (vectors * np.sqrt(np.where(values > 1e-15 * values[-1], values, 0))) @ vectors.T
