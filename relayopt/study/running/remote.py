"""What is sent to a scheduler or a worker that may lack relayopt."""

from __future__ import annotations

from collections.abc import Callable

from relayopt.support.version import __version__


def remote_functions() -> tuple[Callable[..., bytes | str], Callable[[], str | None]]:
    """A task, and a check of the version. They travel by value, so they run without relayopt."""
    wanted = __version__

    def problem() -> str | None:
        import sys

        try:
            relayopt = __import__("relayopt")
        except ImportError as error:
            return f"relayopt is not installed for {sys.executable} ({error})"
        found = getattr(relayopt, "__version__", "of an unknown version")
        return (
            None
            if found == wanted
            else f"it has relayopt {found}, not the sweep's version {wanted}"
        )

    def task(payload: bytes, arguments: bytes) -> bytes | str:
        import pickle

        if message := problem():
            return f"{message}. Install the same version there, and restart the workers"
        from relayopt.study.running.shipping import run_packed
        from relayopt.support.errors import RelayoptError

        try:
            return pickle.dumps(run_packed(payload, *pickle.loads(arguments)))
        except RelayoptError as error:
            return str(error)

    return task, problem
