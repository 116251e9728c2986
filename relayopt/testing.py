"""The conformance suite, for a plugin's own tests."""

from typing import Any

from relayopt.authoring.conformance import examine

__all__ = ["check_plugin"]


def check_plugin(plugin: Any, kind: str | None = None) -> None:
    """Run the conformance suite, and raise an AssertionError that lists what is wrong.

    It tries ordinary and degenerate cells, and checks the rules of the kind and that one seed gives
    one result.

    Parameters
    ----------
    plugin : str, path or function
        A registered name with any options, a plugin file, or a function.
    kind : str, optional
        A kind as ``relayopt plugins`` lists it, such as "grouping". A function needs it.
    """
    __tracebackhide__ = True
    failed = [str(verdict) for verdict in examine(plugin, kind) if verdict.problems]
    if failed:
        raise AssertionError("\n".join(failed))
