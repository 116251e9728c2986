"""The methods on direct links, which send the same in both phases."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from relayopt import _core
from relayopt.cell.channels import Channels, Complex, Real
from relayopt.cell.scenario import Scenario
from relayopt.precoding.beams import columns_of
from relayopt.precoding.scaling import hermitian, row_space, unit_weights
from relayopt.schedule.streams import gap_of
from relayopt.support.units import checked_count, checked_number

BITS = 1 / math.log(2)


def checked_limits(tolerance: float, max_steps: int) -> tuple[float, int]:
    """The two rules that stop an iteration."""
    return (
        checked_number("tolerance", tolerance, 0, 1),
        checked_count("max_steps", max_steps, 1, 10**7),
    )


class DirectLinks:
    """Takes and gives precoders of shape (blocks, users, BS antennas, streams), in sqrt(W)."""

    def __init__(self, s: Scenario, channels: Channels) -> None:
        self.scenario, self.amplitude = s, math.sqrt(s.budgets_w[0])
        self.weights, self.top_weight = unit_weights(s)
        self.channels = channels.bs_ue * (self.amplitude / math.sqrt(s.noise_w * gap_of(s)))

    @cached_property
    def reduced(self) -> tuple[Complex, Complex | None]:
        blocks, _, _, send = self.channels.shape
        basis = row_space(self.channels.reshape(blocks, -1, send))
        return self.channels if basis is None else self.channels @ hermitian(basis)[:, None], basis

    def shared_equally(self, directions: Complex) -> Complex:
        """Each stream gets power in proportion to its user's weight."""
        lengths = np.linalg.norm(directions, axis=2, keepdims=True)
        shares = (lengths > 1e-150) * self.weights[:, None, None]
        return directions * (
            self.amplitude * np.sqrt(shares / (shares.sum() or 1)) / np.maximum(lengths, 1e-150)
        )

    def matched(self) -> Complex:
        return self.shared_equally(hermitian(self.channels))

    def regularised(self, regularisation: float) -> Complex:
        blocks, users, receive, send = self.channels.shape
        served = self.channels * (self.weights > 0)[:, None, None]
        left, values, right = np.linalg.svd(served.reshape(blocks, -1, send), full_matrices=False)
        load = regularisation * blocks * np.count_nonzero(self.weights) * receive
        values[values < 1e-15 * values[:, :1]] = 0
        factors = values / np.maximum(values**2 + load, 1e-300)
        rows = ((left * factors[:, None]) @ right).reshape(blocks, users, receive, send)
        return self.shared_equally(hermitian(rows * served.any(axis=3, keepdims=True)))

    def successive(self, passed: int = 0) -> Complex:
        channels, basis = self.reduced
        return self._unpacked(*_core.successive_beams(channels, self.weights, passed), basis)

    def block_diagonal(self) -> Complex:
        channels, basis = self.reduced
        return self._unpacked(*_core.block_diagonal_beams(channels, self.weights), basis)

    def wmmse(self, start: Complex, tolerance: float, steps: int) -> tuple[Complex, Real]:
        """The precoders, rotated, and the weighted SE at each step."""
        channels, basis = self.reduced if steps else (self.channels, None)
        blocks, users, send, depth = start.shape
        rows = hermitian(start).reshape(blocks, users * depth, send) / self.amplitude
        live = np.count_nonzero(rows, axis=2) > 0
        order = np.argsort(~live, axis=1, kind="stable")[:, : max(live.sum(axis=1).max(), 1)]
        index = np.arange(blocks)[:, None], order
        served = np.where(live[index], order // depth, -1).astype(np.intc)
        x = rows[index] if basis is None else rows[index] @ hermitian(basis)
        rates = _core.wmmse(channels, self.weights, served, x, depth, tolerance, steps)
        return self._unpacked(served, x, basis), rates * (BITS * self.top_weight)

    def _unpacked(self, served: NDArray[np.intc], x: Complex, basis: Complex | None) -> Complex:
        s, (block, place) = self.scenario, np.nonzero(served >= 0)
        user = served[block, place]
        column = columns_of(block, user, s.users)
        array = np.zeros((s.blocks, s.users, s.bs_antennas, column.max(initial=0) + 1), complex)
        rows = (x if basis is None else x @ basis)[block, place]
        array[block, user, :, column] = rows.conj() * self.amplitude
        return array
