"""What a function's code says: its text, the names that it uses, and what it writes to."""

from __future__ import annotations

import ast
import dis
import linecache
import os
import site
import sysconfig
import warnings
from collections.abc import Iterator
from functools import cache, lru_cache
from types import CodeType
from typing import Any, NamedTuple

MUTATORS = ("append", "appendleft", "extend", "insert", "add", "update", "clear", "setdefault")


class Write(NamedTuple):
    """A change to `root`, or to what constant attributes and keys lead to from there."""

    root: str
    steps: tuple[Any, ...]
    inside: bool
    """Whether the contents change, and not the binding."""


@cache
def _library_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    return tuple(os.path.join(folder, "") for folder in folders)


def is_library_file(path: str) -> bool:
    return path.startswith(_library_folders())


def nested(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of the functions and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def operands(code: CodeType, *operations: str) -> list[str]:
    found = (step for part in nested(code) for step in dis.get_instructions(part))
    return sorted({step.argval for step in found if step.opname in operations})


def _compiled(code: CodeType) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, frozenset):
            return sorted(map(repr, value))
        return None if isinstance(value, CodeType) else value

    parts = nested(code)
    return repr([(p.co_code, p.co_names, p.co_varnames, [*map(plain, p.co_consts)]) for p in parts])


@lru_cache(maxsize=32)
def _parsed(text: str) -> tuple[list[Any], list[CodeType]]:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text)
            module = compile(tree, "", "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return [], []
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef | ast.Lambda)]
    return functions, list(nested(module))


def _source(code: CodeType) -> tuple[list[str], list[Any]]:
    """The lines of the code's file, and the definitions that start where it does."""
    lines = linecache.getlines(code.co_filename)
    return lines, [
        node
        for node in _parsed("".join(lines))[0]
        if [*getattr(node, "decorator_list", ()), node][0].lineno == code.co_firstlineno
    ]


def text_of(code: CodeType) -> str:
    """The source, which is the same under any Python. If the file has changed, the bytecode."""
    (lines, nodes), running = _source(code), _compiled(code)
    twins = [c for c in _parsed("".join(lines))[1] if c.co_firstlineno == code.co_firstlineno]
    if len(nodes) == 1 and running in map(_compiled, twins):
        return "".join(lines[code.co_firstlineno - 1 : nodes[0].end_lineno]).strip()
    return running


def _write_to(node: ast.expr, inside: bool) -> Iterator[Write]:
    steps: list[Any] = []
    while isinstance(node, ast.Attribute | ast.Subscript):
        if isinstance(node, ast.Attribute):
            steps.insert(0, node.attr)
        elif isinstance(node.slice, ast.Constant):
            steps.insert(0, node.slice.value)
        else:
            steps, inside = [], True
        node = node.value
    if isinstance(node, ast.Name):
        yield Write(node.id, tuple(steps), inside)


def writes(code: CodeType) -> Iterator[Write]:
    """Assignments and calls such as `append`. Without the source, only plain assignments."""
    shared = {*operands(code, "STORE_DEREF")} & {*code.co_freevars}
    for name in (*operands(code, "STORE_GLOBAL"), *shared):
        yield Write(name, (), False)
    for node in (node for function in _source(code)[1] for node in ast.walk(function)):
        match node:
            case ast.Attribute(ctx=ast.Store()) | ast.Subscript(ctx=ast.Store()):
                yield from _write_to(node, False)
            case ast.Call(ast.Attribute(target, "setdefault"), [ast.Constant(), *_]):
                pass  # it gives a setting its default
            case ast.Call(ast.Attribute(target, method)) if method in MUTATORS:
                yield from _write_to(target, True)
