"""The built-in methods beyond zero-forcing."""

from __future__ import annotations

from collections.abc import Callable

from relayopt.builtin.joint import joint
from relayopt.precoding.cell import Cell
from relayopt.precoding.precoders import Precoders
from relayopt.registry.kinds import hookimpl


def mrt(cell: Cell) -> Precoders:
    """Maximum ratio transmission to every user antenna; direct links."""
    return Precoders(cell.rotate(cell.matched()))


def rzf(cell: Cell, regularisation: float = 1.0) -> Precoders:
    """Regularised zero-forcing to every user antenna; direct links."""
    return Precoders(cell.rotate(cell.regularised(regularisation)))


def bd(cell: Cell) -> Precoders:
    """Block diagonalisation, with greedy selection and water-filling; direct links."""
    return Precoders(cell.block_diagonal())


def successive(cell: Cell) -> Precoders:
    """Linear successive allocation, with water-filling; direct links."""
    return Precoders(cell.rotate(cell.successive()))


def wmmse(cell: Cell, tolerance: float = 1e-6, max_steps: int = 3000) -> Precoders:
    """WMMSE, started from RZF; direct links."""
    return cell.wmmse(cell.regularised(), tolerance, max_steps)


@hookimpl
def relayopt_methods() -> dict[str, Callable[..., Precoders]]:
    return {
        "mrt": mrt,
        "rzf": rzf,
        "bd": bd,
        "successive": successive,
        "wmmse": wmmse,
        "joint": joint,
    }
