"""One sample, as a method sees it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relayopt.cell.channels import Complex
from relayopt.cell.randomness import Purpose
from relayopt.cell.sample import Sample
from relayopt.cell.scenario import Scenario
from relayopt.precoding.beams import beams_of_streams, direct_array, precoders_of
from relayopt.precoding.direct import DirectLinks, checked_limits
from relayopt.precoding.joint import refine
from relayopt.precoding.precoders import Precoders
from relayopt.schedule.streams import Stream
from relayopt.support.units import checked_count, checked_number

ZeroForcing = Callable[[Any, Any], tuple[Stream, ...]]


class Cell:
    """What a method gets: ``cell.scenario``, ``cell.channels``, and compiled helpers.

    The channels are those that the scheduler knows. With `csi_error` they are its estimate. With
    neighbouring cells they are whitened, so that all noise is still white at `noise_w`.
    """

    def __init__(self, scenario: Scenario, sample: Sample, zero_forcing: ZeroForcing) -> None:
        self.scenario, self.channels = scenario, sample.known
        self._sample, self._zero_forcing = sample, zero_forcing

    @property
    def noise_w(self) -> float:
        """The noise power at one antenna in one block, without the scenario's SNR gap."""
        return self.scenario.noise_w

    @cached_property
    def rng(self) -> np.random.Generator:
        """The only randomness to use. It depends on the seed and the sample alone."""
        return np.random.default_rng(self._sample.key(Purpose.METHOD))

    @cached_property
    def _links(self) -> DirectLinks:
        return DirectLinks(self.scenario, self.channels)

    def _checked(self, name: str, precoders: ArrayLike) -> Complex:
        array = direct_array(self.scenario, name, precoders)
        return array if array.size else np.zeros((*array.shape[:3], 1), complex)

    def rotate(self, precoders: ArrayLike) -> Complex:
        r"""Turn each user's streams so that MMSE combiners reach its log-det rate.

        That rate is :math:`\log_2 \det(I + V^H H^H N^{-1} H V)`, with :math:`N` the noise and
        the other users' signals. What each user is sent keeps its covariance, but for streams
        that it cannot hear, which are dropped.

        Parameters
        ----------
        precoders : array, (blocks, users, BS antennas, streams)
            Direct streams, in square roots of watts.

        Returns
        -------
        array, (blocks, users, BS antennas, streams)
        """
        return self._links.wmmse(self._checked("precoders", precoders), 0, 0)[0]

    def regularised(self, regularisation: float = 1.0) -> Complex:
        r"""Regularised zero-forcing, :math:`H^H (H H^H + a I)^{-1}`, to every user antenna.

        Parameters
        ----------
        regularisation : float
            :math:`a` over the MMSE value, which is the noise over one stream's power.

        Returns
        -------
        array, (blocks, users, BS antennas, user antennas)
            In square roots of watts, not rotated. Power goes by the users' weights.
        """
        return self._links.regularised(checked_number("regularisation", regularisation, 0))

    def matched(self) -> Complex:
        """Maximum ratio transmission, :math:`H^H`, in the form that `regularised` returns."""
        return self._links.matched()

    def block_diagonal(self) -> Complex:
        """Block diagonalisation with water-filling, in the form that `successive` returns."""
        return self._links.block_diagonal()

    def successive(self, passed: int = 0) -> Complex:
        """Linear successive allocation, with water-filling over all blocks.

        Parameters
        ----------
        passed : int
            How many of the best users a block's first stream passes over.

        Returns
        -------
        array, (blocks, users, BS antennas, streams)
            In square roots of watts, not rotated.
        """
        return self._links.successive(checked_count("passed", passed, most=10**6))

    def wmmse(self, start: ArrayLike, tolerance: float = 1e-6, max_steps: int = 3000) -> Precoders:
        """WMMSE on the direct links, for the weighted SE.

        Parameters
        ----------
        start : array, (blocks, users, BS antennas, streams)
            The first precoders, at any scale.
        tolerance : float
            It ends when a step gains less than this share of the rate.
        max_steps : int
            It ends here at the latest.

        Returns
        -------
        Precoders
        """
        precoders, history = self._links.wmmse(
            self._checked("start", start), *checked_limits(tolerance, max_steps)
        )
        return Precoders(precoders, history=history)

    def zero_forcing(self, grouping: Any = "exact", power: Any = "sem") -> Precoders:
        """One of the paper's schedules, with MMSE combiners in place of its own.

        Parameters
        ----------
        grouping, power : str or function
            As for `relayopt.solve`.

        Returns
        -------
        Precoders
        """
        beams = beams_of_streams(self.scenario, self._zero_forcing(grouping, power))
        return precoders_of(self.scenario, beams)

    def refine(
        self,
        starts: Sequence[Precoders],
        objective: str = "se",
        tolerance: float = 1e-6,
        max_steps: int = 1000,
    ) -> Precoders:
        """Optimise precoders, combiners and powers together, with relays and under any demands.

        Parameters
        ----------
        starts : sequence of Precoders
            Each is taken to a local optimum, and so is a mix of their best blocks.
        objective : str
            "se" or "ese", weighted if the scenario has weights.
        tolerance : float
            It ends when steps gain less than this share of the objective.
        max_steps : int
            The most steps from one start.

        Returns
        -------
        Precoders
            The best that was found, and no worse than any start.
        """
        return refine(self.scenario, self._sample, starts, objective, tolerance, max_steps)
