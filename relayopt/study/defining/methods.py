"""A method of a study: what schedules a sample, and whether it is proportionally fair."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from relayopt.cell.parameters import validated_field
from relayopt.cell.scenario import Scenario
from relayopt.io.text import lower_keys
from relayopt.registry.kinds import KINDS
from relayopt.solving import CAPACITY, is_capacity
from relayopt.support.errors import RelayoptError, unknown
from relayopt.support.slips import warn_of_slips
from relayopt.support.spec import normalise_spec, parse_spec, split_method

KEYS = ("label", "grouping", "power", "proportional_fair", "method", "scenario")


@dataclass(frozen=True)
class Method:
    """It has a grouping and a power policy, or else a `method`."""

    label: str
    grouping: str
    power: str
    proportional_fair: bool
    method: str = ""
    scenario: tuple[tuple[str, Any], ...] = ()
    """Fields of its own, which win over the study's fixed and swept ones."""

    @property
    def is_limit(self) -> bool:
        return is_capacity(self.method)

    def plugins(self) -> list[tuple[str, str]]:
        """The kind and the spec of each plugin that it names, or of the capacity."""
        specs = ((kind.name, getattr(self, kind.chosen_by, None)) for kind in KINDS.values())
        return [(kind, spec) for kind, spec in specs if spec]

    def to_dict(self) -> dict[str, Any]:
        values = asdict(self) | {"scenario": dict(self.scenario)}
        return {key: value for key, value in values.items() if value not in ("", {})}

    @classmethod
    def parse(cls, given: Any) -> Method:
        """From "wmmse" or "ocga(alpha=0.3)+sem+pf", or from a table with the keys above."""
        if isinstance(given, Method):
            return given
        table = lower_keys(given, "a method") if isinstance(given, Mapping) else {"method": given}
        for key in table.keys() - set(KEYS):
            if key in Scenario.model_fields:
                raise RelayoptError(f"a method's {key} belongs in its scenario = {{{key} = ...}}")
            raise unknown("method key", key, KEYS)
        if "method" in table:
            if table.keys() & {"grouping", "power"}:
                raise RelayoptError("give a method, or a grouping and a power policy, not both")
            table |= _parts(table.pop("method"))
        if "method" in table:
            parts = ["", "", normalise_spec(table["method"])]
        else:
            defaults = {"grouping": "ocga", "power": "esem"}
            parts = [*(normalise_spec(table.get(k, v)) for k, v in defaults.items()), ""]
        fair = str(table.get("proportional_fair", False)).lower()
        if fair not in ("true", "false"):
            raise RelayoptError(f"proportional_fair = {fair!r}: must be true or false")
        fields = _own_fields(table.get("scenario"))
        name = "+".join(filter(None, parts)) + "+pf" * (fair == "true")
        label = table.get("label", ", ".join([name, *(f"{k}={v}" for k, v in fields)]))
        if not isinstance(label, str) or not label.strip() or "\0" in label:
            raise RelayoptError(f"label = {label!r}: must be text")
        method = cls(label, parts[0], parts[1], fair == "true", parts[2], fields)
        if parse_spec(method.method)[0] == CAPACITY:
            method.refuse_fair_capacity()
        return method

    def refuse_fair_capacity(self) -> None:
        if self.proportional_fair:
            raise RelayoptError("the capacity serves nobody, so it cannot be proportionally fair")


def _own_fields(given: Any) -> tuple[tuple[str, Any], ...]:
    if isinstance(given, Scenario):
        given = given.model_dump(exclude_unset=True)
    elif given is not None:
        given = lower_keys(given, "a method's scenario")
        for key, value in given.items():
            warn_of_slips(key, value)
    return tuple((key, validated_field(key, given[key])) for key in sorted(given or ()))


def _parts(text: Any) -> dict[str, Any]:
    if isinstance(text, Mapping):
        return {"method": text}
    parts = split_method(text if isinstance(text, str) else "")
    table: dict[str, Any] = {}
    if len(parts) > 1 and parts[-1].strip().lower() == "pf":
        table["proportional_fair"] = bool(parts.pop())
    if len(parts) > 2 or not all(map(str.strip, parts)):
        raise RelayoptError(
            f"the method {text!r} must be a registered name, as in 'wmmse', or GROUPING+POWER, "
            "as in 'ocga+sem'; either may end in +pf"
        )
    return table | dict(
        zip(("grouping", "power") if parts[1:] else ("method",), parts, strict=True)
    )
