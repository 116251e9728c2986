"""A plugin's function with its options, and who is to blame when it fails."""

from __future__ import annotations

import inspect
import os
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from relayopt.support.errors import PluginError, RelayoptError, unknown


def _copied(option: Any) -> Any:
    """Containers and arrays are copied. Any other object, such as a network, is the user's own."""
    if type(option) is dict:
        return {key: _copied(value) for key, value in option.items()}
    if type(option) in (list, tuple, set):
        return type(option)(map(_copied, option))
    return option.copy() if isinstance(option, np.ndarray) else option


@dataclass(frozen=True)
class Binding:
    """A plugin's function with its options. What it raises comes out as a PluginError."""

    kind: str
    name: str
    function: Callable[..., Any]
    options: dict[str, Any]

    def __call__(self, argument: Any) -> Any:
        """The function gets copies of its options, so that no call can change a later one."""
        try:
            return self.function(argument, **(self.options and _copied(self.options)))
        except (Exception, SystemExit) as error:
            raise self.blame(error) from error

    def trait(self, name: str, default: Any) -> Any:
        """What the author declared on the function, also if `functools.partial` wraps it."""
        function = self.function
        while isinstance(function, partial) and not hasattr(function, name):
            function = function.func
        return getattr(function, name, default)

    def fault(self, rule: str) -> PluginError:
        return PluginError(f"{self.kind} {self.name!r} broke a rule: {rule}")

    def blame(self, error: BaseException) -> RelayoptError:
        if isinstance(error, RelayoptError):
            return type(error)(f"{self.kind} {self.name!r}: {error}")
        return PluginError(f"{self.kind} {self.name!r} raised {explain(error)}")


def explain(error: BaseException) -> str:
    """An exception, with the innermost line that is not relayopt's or a library's."""
    frames = traceback.extract_tb(error.__traceback__)
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    outside = [f for f in frames if not f.filename.startswith((package, "<frozen", "relayopt"))]
    own = [frame for frame in outside if "site-packages" not in frame.filename] or outside
    place = f" ({own[-1].filename}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{place}"


def check_options(binding: Binding) -> None:
    signature = inspect.signature(binding.function)
    parameters = list(signature.parameters.values())[1:]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        names = {parameter.name.lower(): parameter.name for parameter in parameters}
        for option in list(binding.options):
            if str(option).lower() not in names:
                raise unknown(f"{binding.name} option", option, names.values())
            binding.options[names[option.lower()]] = binding.options.pop(option)
    try:
        signature.bind(None, **binding.options)
    except TypeError as error:
        raise RelayoptError(f"{binding.kind} {binding.name!r}: {error}") from None
