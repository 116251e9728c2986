"""The errors and warnings that users see."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from relayopt.support.hints import differ_in_unit, meant


class RelayoptError(Exception):
    """Bad input, a size limit, or a plugin's fault. The message names the cause."""


class PluginError(RelayoptError):
    """A plugin raised an exception or returned something invalid."""


class RelayoptWarning(UserWarning):
    """The input works, but is probably not what was meant."""


_collected: ContextVar[dict[str, None] | None] = ContextVar("warnings", default=None)


def warn(message: str, stacklevel: int = 1) -> None:
    collected = _collected.get()
    if collected is None:
        warnings.warn(message, RelayoptWarning, stacklevel=stacklevel + 1)
    else:
        collected[message] = None


def is_collecting() -> bool:
    return _collected.get() is not None


@contextmanager
def collecting_warnings() -> Iterator[dict[str, None]]:
    """Gather this thread's warnings as keys, so that a sweep shows each once for all workers."""
    collected: dict[str, None] = {}
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def unknown(what: str, name: object, known: Iterable[str]) -> RelayoptError:
    """The error for a name that does not exist, with the nearest one or the whole list."""
    names = sorted(known)
    close = meant(str(name), names)
    if close:
        hint = f"did you mean {' or '.join(map(repr, close))}?"
        if differ_in_unit(str(name), close[0]):
            hint += " Mind that a bare number is then in another unit"
        return RelayoptError(f"unknown {what} {name!r}; {hint}")
    choice = f"choose from: {', '.join(names)}" if names else "there is none to choose from"
    return RelayoptError(f"unknown {what} {name!r}; {choice}")


def require_type(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise RelayoptError(f"{name} must be a {kind.__name__}, got {type(value).__name__}")
