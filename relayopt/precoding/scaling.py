"""Channels in the units of the core, where the noise and every budget are 1."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from relayopt import _core
from relayopt.cell.channels import Channels, Complex, Real
from relayopt.cell.scenario import Scenario
from relayopt.precoding.blas import BLAS_LIMIT

MOST_ROWS_PER_ANTENNA = 0.75
"""With more rows than this, a change of basis costs more than the smaller matrices save."""
MANY_ROWS = 512
"""From about this many user antennas, BLAS starts threads even for a small array at the BS."""


def scaled_links(s: Scenario, channels: Channels, noise_w: float) -> list[Complex]:
    bs, relay = (math.sqrt(watts / noise_w) for watts in (s.budgets_w[0], s.budgets_w[-1]))
    return [channels.bs_ue * bs, channels.bs_relay * bs, channels.relay_ue * relay]


def unit_weights(s: Scenario) -> tuple[Real, float]:
    """The users' weights over the largest, and that one."""
    weights = np.array(s.user_weights or (1.0,) * s.users)
    return weights / weights.max(), float(weights.max())


def row_space(rows: Complex) -> Complex | None:
    """(..., rows, antennas): an orthonormal basis that holds each matrix's rows, if that is
    smaller. No good precoder sends outside it."""
    if rows.shape[-2] > MOST_ROWS_PER_ANTENNA * rows.shape[-1]:
        return None
    return hermitian(np.linalg.qr(hermitian(rows))[0])


def hermitian(matrices: Complex) -> Complex:
    return matrices.conj().swapaxes(-1, -2)


def one_blas_thread(s: Scenario) -> AbstractContextManager[None]:
    """BLAS's own threads would change the last digits, and slow matrices of this size down."""
    widest = max(s.bs_antennas + s.relays * s.relay_antennas, s.user_antennas)
    large = widest >= _core.BLAS_ANTENNAS or s.users * s.user_antennas >= MANY_ROWS
    return BLAS_LIMIT.held() if large else nullcontext()
