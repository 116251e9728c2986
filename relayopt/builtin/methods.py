"""The built-in methods beyond zero-forcing groups. All but `joint` take a batch at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from relayopt.builtin.joint import joint
from relayopt.cell.channels import Complex
from relayopt.precoding.cell import Cell, Cells
from relayopt.precoding.direct import checked_limits
from relayopt.registry.kinds import hookimpl
from relayopt.schedule.precoders import Precoders
from relayopt.support.errors import RelayoptError, unknown, warn

Method = TypeVar("Method", bound=Callable[..., Precoders])
STARTS = ("rzf", "zf", "mrt", "bd", "successive", "random")
"""Where `wmmse` may begin."""
THRONG = 10_000
"""With this many streams in a block, WMMSE's early steps gain so little that it may even stop."""
MOST_STREAM_STEPS = 3 * 10**7
"""Streams times steps that `wmmse` takes on in such a cell: a few seconds of work."""


def _batched(method: Method) -> Method:
    method.batched = True  # type: ignore[attr-defined]
    return method


def _rotated(cell: Cell | Cells, precoders: Complex) -> Precoders:
    """A user with one antenna has one stream, which needs no rotation."""
    return Precoders(cell.rotate(precoders) if cell.scenario.user_antennas > 1 else precoders)


@_batched
def mrt(cell: Cell | Cells) -> Precoders:
    """Maximum ratio transmission to every user antenna; direct links."""
    return _rotated(cell, cell.matched())


@_batched
def zf(cell: Cell | Cells) -> Precoders:
    """Zero-forcing to every user antenna, with equal powers; direct links."""
    s = cell.scenario
    served = s.user_antennas * int(np.count_nonzero(s.user_weights) if s.user_weights else s.users)
    if served > s.bs_antennas:
        warn(
            f"zf cannot null {served} user antennas with {s.bs_antennas} BS antennas. It sends to "
            "all of them along the pseudo-inverse, which leaves interference; bd and successive "
            "choose the users that fit"
        )
    return _rotated(cell, cell.regularised(0))


@_batched
def rzf(cell: Cell | Cells, regularisation: float = 1.0, robust: bool = False) -> Precoders:
    """Regularised zero-forcing to every user antenna; direct links."""
    return _rotated(cell, cell.regularised(regularisation, robust=robust))


@_batched
def bd(cell: Cell | Cells) -> Precoders:
    """Block diagonalisation, with greedy selection and water-filling; direct links."""
    return Precoders(cell.block_diagonal())


@_batched
def successive(cell: Cell | Cells) -> Precoders:
    """Linear successive allocation, with water-filling; direct links."""
    if cell.scenario.max_stream_se is not None:  # a rotation would lift streams past the cap
        return Precoders(cell.successive())
    return _rotated(cell, cell.successive())


@_batched
def wmmse(
    cell: Cell | Cells,
    tolerance: float = 1e-6,
    max_steps: int = 3000,
    start: str | None = None,
    robust: bool = False,
) -> Precoders:
    """WMMSE, by default started from RZF; direct links."""
    first = None if start is None else _start(cell, start, robust)
    if cell.scenario.users * cell.scenario.user_antennas >= THRONG:
        _, steps = checked_limits(tolerance, max_steps)
        _refuse_long_run(cell.matched() if first is None else first, steps)
    return cell.wmmse(first, tolerance, max_steps, robust=robust)


def _refuse_long_run(start: Complex, max_steps: int) -> None:
    streams = int(np.count_nonzero(start.any(axis=-2), axis=(-3, -2, -1)).max())
    if streams >= THRONG and streams * max_steps > MOST_STREAM_STEPS:
        raise RelayoptError(
            f"its start has {streams:,} streams, of which a few can survive, and shedding the rest "
            "takes thousands of long steps. Use wmmse(start='successive'), which chooses users "
            f"first, or max_steps={max(MOST_STREAM_STEPS // streams, 1)} or less"
        )


def _start(cell: Cell | Cells, name: Any, robust: bool) -> Complex:
    match name.lower() if isinstance(name, str) else None:
        case "rzf":
            return cell.regularised(robust=robust)
        case "zf":
            return cell.regularised(0)
        case "mrt":
            return cell.matched()
        case "bd":
            return cell.block_diagonal()
        case "successive":
            return cell.successive()
        case "random":
            return _random(cell) if isinstance(cell, Cell) else np.array([*map(_random, cell)])
    raise unknown("start", name, STARTS)


def _random(cell: Cell) -> Complex:
    """Independent complex Gaussian entries, with a stream for each user antenna."""
    s = cell.scenario
    shape = (s.blocks, s.users, s.bs_antennas, s.user_antennas)
    real, imaginary = cell.rng.standard_normal((2, *shape))
    return real + 1j * imaginary


@hookimpl
def relayopt_methods() -> dict[str, Callable[..., Precoders]]:
    return {
        "mrt": mrt,
        "zf": zf,
        "rzf": rzf,
        "bd": bd,
        "successive": successive,
        "wmmse": wmmse,
        "joint": joint,
    }
