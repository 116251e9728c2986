"""The random streams of a sample."""

from __future__ import annotations

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from relayopt import _core
from relayopt.cell.channels import Origin

Keys = NDArray[np.uint64]
"""One random key for each sample."""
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
    ASSOCIATION = 8


def key_for(origin: Origin, purpose: Purpose, seed: int | None = None) -> int:
    seed = origin.seed if seed is None else seed
    return _core.derive_key(seed, origin.sample, origin.slot, purpose)


def keys_for(indices: NDArray[np.uint64], purpose: Purpose, seed: int | None = None) -> Keys:
    """`key_for` each row of (seed, sample, slot)."""
    indices = np.array(indices, order="C")
    if seed is not None:
        indices[:, 0] = seed
    return _core.derive_keys(indices, purpose)


def as_keys(key: int | Keys) -> Keys:
    return np.asarray(key, np.uint64).reshape(-1)


def derived(key: int | Keys, *indices: int) -> Keys:
    """Other keys, which depend on one key or on each of many, and on `indices`."""
    return _core.derive_keys(as_keys(key)[:, None], *indices)
