"""A plugin's name with its options, written like a call: `log-distance(exponent=3.5)`."""

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from relayopt.support.errors import RelayoptError

NAME = re.compile(r"[a-z0-9][a-z0-9._-]*")
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|.""", re.DOTALL)
_WORDS: dict[str, Any] = {"true": True, "false": False, "none": None, "inf": float("inf")}


def parse_spec(spec: object) -> tuple[str, dict[str, Any]]:
    """The lower-case name and the options of a call, or of a table with a `name` key."""
    if isinstance(spec, Mapping):
        options = {str(key).strip().lower(): value for key, value in spec.items()}
        if "name" not in options:
            raise RelayoptError(f"the plugin table {dict(spec)} needs a 'name' key")
        name, inline = parse_spec(options.pop("name"))
        return name, inline | options
    if not isinstance(spec, str):
        raise RelayoptError(f"expected a plugin's name, got {spec!r}")
    name, bracket, rest = spec.partition("(")
    name = name.strip().lower()
    if not bracket:
        return name, {}
    try:
        call = ast.parse(f"f({rest.strip()}", mode="eval").body
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and not call.args:
            options = {word.arg.lower(): _literal(word.value) for word in call.keywords if word.arg}
            if len(options) == len(call.keywords):
                return name, options
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        pass
    raise RelayoptError(f"cannot read the options in {spec!r}; write {name}(key=value, key=value)")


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
