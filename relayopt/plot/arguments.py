"""Checks the arguments of every figure. One name has one rule, whichever function takes it."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from numbers import Integral
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from relayopt.support.errors import RelayoptError, unknown

P = ParamSpec("P")
T = TypeVar("T")
MOST_PANELS = 20
"""Along either side of a grid. More would not fit on any page."""


class CallError(RelayoptError, TypeError):
    """An argument is missing, or the function has none of that name."""


class Rule(NamedTuple):
    """What an argument must be, as a test and in words."""

    holds: Callable[[Any], bool]
    wanted: str


def _is_text(value: Any) -> bool:
    return isinstance(value, str)


def _is_names(value: Any) -> bool:
    return isinstance(value, Iterable) and all(map(_is_text, value))


def _is_table(value: Any) -> bool:
    return isinstance(value, Mapping) and all(map(_is_text, value))


def _is_styles(value: Any) -> bool:
    return _is_table(value) and all(map(_is_table, value.values()))


def _is_flag(value: Any) -> bool:
    return isinstance(value, Integral | np.bool_) and value in (0, 1)


def _is_panel_count(value: Any) -> bool:
    return isinstance(value, Integral) and 1 <= int(value) <= MOST_PANELS


def _is_study(value: Any) -> bool:
    return isinstance(value, xr.Dataset) and "status" in value and value["status"].size > 0


_NAME = Rule(_is_text, "one name")
_FLAG = Rule(_is_flag, "True or False")
_PANELS = Rule(_is_panel_count, f"a whole number from 1 to {MOST_PANELS}")
RULES = {
    "results": Rule(_is_study, "the Dataset that sweep() or load_results() returns, and not empty"),
    "metric": _NAME,
    "x": _NAME,
    "y": _NAME,
    "method": _NAME,
    "baseline": _NAME,
    "infeasible": _NAME,
    "methods": Rule(_is_names, "a method's label, or a list of them"),
    "labels": Rule(_is_table, "a dictionary from methods to texts, as in {'wmmse': 'WMMSE'}"),
    "styles": Rule(_is_styles, "a dictionary of dictionaries, as in {'wmmse': {'color': 'red'}}"),
    "at": Rule(_is_table, "a dictionary from swept keys to values, as in {'relays': 2}"),
    "per_block": _FLAG,
    "dbm": _FLAG,
    "three_d": _FLAG,
    "rows": _PANELS,
    "columns": _PANELS,
    "ax": Rule(lambda value: isinstance(value, Axes), "one Axes, as in plot.subplots()[0]"),
    "drawing": Rule(lambda value: isinstance(value, Axes | FigureBase), "one Axes or a Figure"),
}


def checked(function: Callable[P, T]) -> Callable[P, T]:
    """Makes a function refuse a wrong argument with a RelayoptError, before it draws anything."""
    signature, title = inspect.signature(function), f"plot.{function.__name__}"

    @wraps(function)
    def wrapper(*arguments: P.args, **keywords: P.kwargs) -> T:
        for name in keywords.keys() - signature.parameters.keys():
            raise CallError(str(unknown(f"{title} argument", name, signature.parameters)))
        try:
            call = signature.bind(*arguments, **keywords)
        except TypeError as error:
            raise CallError(f"{title}: {error}") from None
        for name, value in call.arguments.items():
            left_out = value is None and signature.parameters[name].default is None
            if name not in RULES or left_out:
                continue
            if name == "methods":
                value = call.arguments[name] = _listed(value)
            if not RULES[name].holds(value):
                raise RelayoptError(
                    f"{title}: {name} must be {RULES[name].wanted}; got {_described(value)}"
                )
        return function(*call.args, **call.kwargs)

    return wrapper


def _listed(methods: Any) -> Any:
    """Labels may come as an array, such as ``results.method``, or from a generator."""
    if isinstance(methods, xr.DataArray | np.ndarray):
        methods = np.ravel(methods).tolist()
    if isinstance(methods, Iterable) and not isinstance(methods, str):
        return list(methods)
    return methods


def _described(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 40 and "\n" not in text else f"a {type(value).__name__}"
