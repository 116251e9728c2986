"""Precoding for the most signal to leakage and noise (Sadek, Tarighat and Sayed, 2007)."""

from collections.abc import Callable

import numpy as np

from relayopt import RelayoptError, hookimpl
from relayopt.plugin import Cell, Precoders


def slnr(cell: Cell, users: int | None = None) -> Precoders:
    """A beam to each of a block's strongest users, for the most signal over leakage and noise."""
    s = cell.scenario
    count = max(s.bs_antennas // s.user_antennas, 1) if users is None else users
    if not isinstance(count, int) or count < 1:
        raise RelayoptError(f"users = {users!r}: must be a whole number above 0")
    count = min(count, s.users)
    gains = np.linalg.norm(cell.channels.bs_ue, axis=(2, 3)) ** 2 * (s.user_weights or 1)
    served = np.arange(s.blocks)[:, None], np.argsort(-gains, axis=1, kind="stable")[:, :count]
    power_w = s.budgets_w[0] / (s.blocks * count)
    channels = cell.channels.bs_ue[served] * np.sqrt(power_w / cell.noise_w)

    # Signal over (leakage + noise) and signal over (all + noise) peak at the same beam.
    stacked = channels.reshape(s.blocks, -1, s.bs_antennas)
    _, values, right = np.linalg.svd(stacked, full_matrices=False)
    whitener = right.conj().swapaxes(1, 2) / np.sqrt(values**2 + s.user_antennas)[:, None]
    best = np.linalg.svd(channels @ whitener[:, None])[2][..., 0, :].conj()
    beams = best @ whitener.swapaxes(1, 2)

    precoders = np.zeros((s.blocks, s.users, s.bs_antennas), complex)
    precoders[served] = beams * np.sqrt(power_w) / np.linalg.norm(beams, axis=2, keepdims=True)
    return Precoders(precoders)


@hookimpl
def relayopt_methods() -> dict[str, Callable[..., Precoders]]:
    return {"slnr": slnr}
