"""Finds a variable by its name, or by a path as MATLAB writes it: `data{1}.user{:}.channel`."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from relayopt.io.arrays import Array, CellArray, Node, Struct

_STEP = re.compile(r"\s*(?:[./]\s*([^./{}()]+)|\{([^{}()]*)\}|\(([^{}()]*)\))")
MOST_NAMES = 100_000


def _names(
    struct: Struct, prefix: str = "", path: Sequence[str] = ()
) -> Iterator[tuple[str, list[str]]]:
    """Each variable's full name and the fields that lead to it, also within structs and groups."""
    for name, field in struct.fields.items():
        yield prefix + name, [*path, name]
        if name in struct.structs and isinstance(inner := field(), Struct):
            yield from _names(inner, prefix + name + inner.separator, [*path, name])


def names_in(root: Struct) -> dict[str, list[str]]:
    return dict(itertools.islice(_names(root), MOST_NAMES))


def listing(root: Struct) -> str:
    paths = names_in(root)
    parents = {tuple(path[:-1]) for path in paths.values()}
    names = [name for name, path in paths.items() if tuple(path) not in parents]
    return ", ".join(names[:40] + ["..."] * (len(names) > 40)) or "nothing"


def matches(root: Struct, wanted: str) -> list[list[str]]:
    """The steps to each variable that a name or path may mean. Subscripts keep their brace."""
    wanted = wanted.strip().strip("/")
    if wanted in root.fields:
        return [[wanted]]
    head = re.split(r"[{(]", wanted)[0]
    names = names_in(root)
    # The longest start that names a variable wins; the rest are fields of an array of structs.
    for end in [len(head), *[cut.start() for cut in re.finditer("[./]", head)][::-1]]:
        start = head[:end].strip()
        loose = re.sub(r"\\\.|/", "[./]", re.escape(start))
        pattern = re.compile(rf"(.*[./])?{loose}", re.IGNORECASE)
        found = [start] if start in names else list(filter(pattern.fullmatch, names))
        if found:
            return [[*names[name], *_steps(wanted[end:])] for name in found]
    return []


def _steps(text: str) -> list[str]:
    steps, place = [], 0
    while place < len(text):
        if not (step := _STEP.match(text, place)):
            raise ValueError(f"{text[place:]!r} is no path; write it as in data{{1}}.user{{:}}.H")
        steps.append(step[1].strip() if step[1] else "{" + (step[2] or step[3] or ""))
        place = step.end()
    return steps


def _subscript(text: str, length: int) -> int | range:
    """A number, `:`, `first:last` or `first:step:last`, counted from 1."""
    if text.strip() == ":":
        return range(length)
    words = [word.strip() for word in text.split(":")]
    if len(words) > 3 or not all(word == "end" or word.isdecimal() for word in words):
        raise ValueError(f"the subscript {text!r} must be a number, a colon or a range")
    numbers = [length if word == "end" else int(word) for word in words]
    first, last = numbers[0], numbers[-1]
    if not 1 <= first <= last <= length or 0 in numbers:
        raise ValueError(f"the subscript {text!r} must lie from 1 to {length}, as in MATLAB")
    return first - 1 if len(words) == 1 else range(first - 1, last, ([1, *numbers[1:-1]])[-1])


def _indexed(cells: CellArray, text: str, rest: Sequence[str]) -> Node:
    if text.strip() == ":":
        return CellArray(cells.shape, lambda i: follow(cells.item(i), rest))
    words = text.split(",")
    shape = [*cells.shape, *[1] * len(words)]
    shape[len(words) - 1 :] = [math.prod(shape[len(words) - 1 :])]
    chosen = list(map(_subscript, words, shape))
    lengths = tuple(len(kept) for kept in chosen if isinstance(kept, range))

    def item(number: int) -> Node:
        free = iter(np.unravel_index(number, lengths, "F") if lengths else ())
        place = [kept[next(free)] if isinstance(kept, range) else kept for kept in chosen]
        return follow(cells.item(int(np.ravel_multi_index(place, shape, order="F"))), rest)

    return CellArray(lengths, item) if lengths else item(0)


def follow(node: Node, steps: Sequence[str]) -> Node:
    """What the steps lead to. Each colon on the way leaves a level of cells."""
    if not steps:
        return node
    step, *rest = steps
    if isinstance(node, Array):
        if step == "value" or 0 in node.shape:  # Octave's own name for a variable's content
            return follow(node, rest)
        if step.startswith("{"):
            raise ValueError("subscripts go with cells and structs; for an array use pick")
        raise ValueError(f"an array of numbers has no field {step!r}")
    if isinstance(node, CellArray):
        return _indexed(node, *((step[1:], rest) if step.startswith("{") else (":", steps)))
    if step.startswith("{") and step not in node.fields:
        return _indexed(CellArray((1, 1), lambda _: node), step[1:], rest)
    found = [step] if step in node.fields else [f for f in node.fields if f.lower() == step.lower()]
    if len(found) != 1:
        raise ValueError(f"it has no field {step!r}, but {', '.join(node.fields) or 'none'}")
    return follow(node.fields[found[0]](), rest)
