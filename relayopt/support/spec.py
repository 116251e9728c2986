"""A plugin's name with its options, written like a call: `log-distance(exponent=3.5)`."""

import ast
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from relayopt.support.arrays import without_tensors
from relayopt.support.errors import RelayoptError
from relayopt.support.units import Units, as_typed, quantity, units_of

NAME = re.compile(r"[a-z0-9][a-z0-9._-]*")
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|.""", re.DOTALL)
_WORDS: dict[str, Any] = {"true": True, "false": False, "none": None, "inf": float("inf")}
# Quoted text, or what stands between two of the signs that give options their structure.
_ATOM = re.compile(r"""'[^']*'|"[^"]*"|(?P<bare>[^'",:=()\[\]{}]+)(?P<key>=?)""")
_WORDS_OR_QUANTITY = re.compile(r"[+-]?[\w.]+([ /+-]+[\w.]+)*")
_UNREADABLE = (SyntaxError, ValueError, TypeError, RecursionError, MemoryError)


def parse_spec(spec: object) -> tuple[str, dict[str, Any]]:
    """The lower-case name and the options of a call, or of a table with a `name` key."""
    name, options = written_spec(spec)
    return name, in_own_units(options)


def written_spec(spec: object) -> tuple[str, dict[str, Any]]:
    """The same, with each value still in the unit that it was written in."""
    if isinstance(spec, Mapping):
        options = {_key(str(key)): value for key, value in spec.items()}
        if "name" not in options:
            raise RelayoptError(f"the plugin table {dict(spec)} needs a 'name' key")
        name, inline = written_spec(options.pop("name"))
        return name, inline | options
    if not isinstance(spec, str):
        raise RelayoptError(f"expected a plugin's name, got {spec!r}")
    name, bracket, rest = spec.partition("(")
    name = as_typed(name).lower()
    if not bracket:
        return name, {}
    with suppress(*_UNREADABLE):
        return name, _keywords(rest)
    with suppress(*_UNREADABLE):
        return name, _keywords(_ATOM.sub(_as_python, as_typed(rest)))
    raise RelayoptError(f"cannot read the options in {spec!r}; write {name}(key=value, key=value)")


def _key(text: str) -> str:
    return re.sub("[ -]", "_", as_typed(text).lower())


def _keywords(rest: str) -> dict[str, Any]:
    """The options in what follows the opening bracket."""
    call = ast.parse(f"f({rest.strip()}", mode="eval").body
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)) or call.args:
        raise ValueError
    options = {word.arg.lower(): _literal(word.value) for word in call.keywords if word.arg}
    if len(options) != len(call.keywords):
        raise ValueError
    return options


def _as_python(atom: re.Match[str]) -> str:
    """Put `medium-a` and `30 ns` in quotes, and spell the key `k-db` as `k_db`."""
    text = (atom["bare"] or "").strip()
    if not text:
        return atom[0]
    if atom["key"]:
        return f"{_key(text)}="
    with suppress(*_UNREADABLE):
        _literal(ast.parse(text, mode="eval").body)
        return text
    has_word = re.search(r"(?<![\d.])[eE]|[^\W\deE_]", text)
    return repr(text) if has_word and _WORDS_OR_QUANTITY.fullmatch(text) else text


def in_own_units(options: Mapping[str, Any]) -> dict[str, Any]:
    """Options whose names end in a unit, with text such as "0.1 us" turned into that unit."""
    return {key: _converted(value, units_of(str(key))) for key, value in options.items()}


def _converted(value: Any, units: Units | None) -> Any:
    if units is None:
        return value
    if type(value) is dict:
        return {key: _converted(inner, units) for key, inner in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_converted(inner, units) for inner in value)
    if isinstance(value, str) and as_typed(value)[-1:].isalpha():
        with suppress(ValueError):  # other text is for the plugin to read or to refuse
            number = quantity(value, units)
            return int(number) if number.is_integer() else number
    return value


class _Words(ast.NodeTransformer):
    """Bare words are text, but for those in `_WORDS`."""

    def visit_Name(self, node: ast.Name) -> ast.Constant:
        return ast.Constant(_WORDS.get(node.id.lower(), node.id))


def _literal(node: ast.expr) -> Any:
    return ast.literal_eval(_Words().visit(node))


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    value = without_tensors(value)
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def normalise_spec(spec: object) -> str:
    """The one spelling of a spec, so that equal specs compare equal."""
    name, options = parse_spec(spec)
    if not options:
        return name
    plain = _plain(dict(sorted(options.items())))
    text = f"{name}({', '.join(f'{key}={value!r}' for key, value in plain.items())})"
    if repr(parse_spec(text)[1]) != repr(plain):
        raise RelayoptError(f"the options of {name} must be numbers, text, lists or tables")
    return text


def split_method(text: str) -> list[str]:
    """The parts between the plus signs that lie outside brackets and quotes."""
    parts, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token == "(") - (token == ")")
        if token == "+" and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return parts
