"""The random streams of a sample."""

from __future__ import annotations

from enum import IntEnum

from relayopt import _core
from relayopt.cell.channels import Origin

LARGEST_SEED = 2**64 - 1


class Purpose(IntEnum):
    """Separates the random streams of one sample. Stored results depend on these numbers."""

    POSITIONS = 0
    PATH_LOSS = 1
    FADING = 2
    ESTIMATE = 3
    GROUPING = 4
    POWER = 5
    METHOD = 6
    STEADY_FADING = 7


def key_for(origin: Origin, purpose: Purpose, seed: int | None = None) -> int:
    seed = origin.seed if seed is None else seed
    return _core.derive_key(seed, origin.sample, origin.slot, purpose)
