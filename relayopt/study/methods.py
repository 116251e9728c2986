"""A method of a study: a grouping, a power policy, and whether it is proportionally fair."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from relayopt.io.text import lower_keys
from relayopt.registry.kinds import KINDS
from relayopt.support.errors import RelayoptError, unknown
from relayopt.support.spec import _TOKEN, normalise_spec

KEYS = ("label", "grouping", "power", "proportional_fair")


@dataclass(frozen=True)
class Method:
    label: str
    grouping: str
    power: str
    proportional_fair: bool

    def plugins(self) -> list[tuple[str, str]]:
        """The kind and the spec of each plugin that it names."""
        specs = ((kind.name, getattr(self, kind.chosen_by, None)) for kind in KINDS.values())
        return [(kind, spec) for kind, spec in specs if spec]

    @classmethod
    def parse(cls, given: Any) -> Method:
        """From "ocga(alpha=0.3)+sem+pf", or from a table with the keys above."""
        if isinstance(given, Method):
            return given
        table = lower_keys(given, "a method") if isinstance(given, Mapping) else _table(given)
        for key in table.keys() - set(KEYS):
            raise unknown("method key", key, KEYS)
        grouping = normalise_spec(table.get("grouping", "ocga"))
        power = normalise_spec(table.get("power", "esem"))
        fair = str(table.get("proportional_fair", False)).lower()
        if fair not in ("true", "false"):
            raise RelayoptError(f"proportional_fair = {fair!r}: must be true or false")
        label = table.get("label", f"{grouping}+{power}{'+pf' * (fair == 'true')}")
        if not isinstance(label, str) or not label.strip() or "\0" in label:
            raise RelayoptError(f"label = {label!r}: must be text")
        return cls(label, grouping, power, fair == "true")


def _table(text: Any) -> dict[str, Any]:
    parts, depth = [""], 0
    for token in _TOKEN.findall(text if isinstance(text, str) else ""):
        depth += (token == "(") - (token == ")")
        if token == "+" and not depth:
            parts.append("")
        else:
            parts[-1] += token
    if len(parts) < 2 or [part.strip().lower() for part in parts[2:]] not in ([], ["pf"]):
        raise RelayoptError(
            f"the method {text!r} must be GROUPING+POWER, as in 'ocga+sem', or GROUPING+POWER+pf"
        )
    return {"grouping": parts[0], "power": parts[1], "proportional_fair": len(parts) == 3}
