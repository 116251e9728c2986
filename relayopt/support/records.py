"""Shows the fields of a record in `help()`.

Python drops the string that follows a field, so `help()` never sees it. `with_field_help` reads
those strings from the source and adds them to the class's docstring, from which the site's
reference is built too.
"""

from __future__ import annotations

import ast
import inspect
import textwrap
from itertools import pairwise
from typing import TypeVar

Record = TypeVar("Record", bound=type)


def with_field_help(record: Record) -> Record:
    """A class decorator. Put it above ``@dataclass``, or on a ``NamedTuple``."""
    record.__doc__ = _Docstring(record.__doc__ or "")  # type: ignore[assignment]
    return record


def field_descriptions(record: type) -> dict[str, str]:
    """The string after each public field of the class and of its bases, in the source's order."""
    descriptions = {}
    for base in reversed(record.__mro__):
        try:
            source = textwrap.dedent(inspect.getsource(base))
        except (OSError, TypeError):  # a built-in class, or an install without sources
            continue
        definition = ast.parse(source).body[0]
        for field, after in pairwise(getattr(definition, "body", ())):
            match field, after:
                case (
                    ast.AnnAssign(target=ast.Name(id=name)),
                    ast.Expr(value=ast.Constant(value=str(text))),
                ) if not name.startswith("_"):
                    descriptions[name] = inspect.cleandoc(text)
    return descriptions


class _Docstring:
    """A class's ``__doc__``, built when it is asked for: parsing sources would slow each import."""

    def __init__(self, written: str) -> None:
        self.written = written

    def __get__(self, instance: object, record: type) -> str:
        text = inspect.cleandoc(self.written)
        fields = [
            f"{name}\n{textwrap.indent(description, '    ')}"
            for name, description in field_descriptions(record).items()
        ]
        if not fields:
            return text
        introduction, heading, examples = text.partition("\n\nExamples\n")
        section = "\n".join(["Attributes", "----------", *fields])
        return f"{introduction}\n\n{section}{heading}{examples}"
