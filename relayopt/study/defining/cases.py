"""A study laid out as its cases: each method at each point."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from relayopt.cell.parameters import unwarned
from relayopt.cell.scenario import Scenario, scenario_plugins
from relayopt.study.defining.methods import Method
from relayopt.support.errors import RelayoptError
from relayopt.support.spec import parse_spec

MOST_POINTS = 100_000


@lru_cache(maxsize=1024)
def _name_in(spec: str) -> str:
    return parse_spec(spec)[0]


class Case(NamedTuple):
    """One method at one point."""

    method: Method
    point: dict[str, Any]
    """The swept values."""
    scenario: Scenario
    """The fixed fields, the point's and the method's own."""

    def plugins(self) -> list[tuple[str, str]]:
        """The kind and the name of each plugin that decides its schedules."""
        specs = self.method.plugins() + scenario_plugins(self.scenario)
        return sorted((kind, _name_in(spec)) for kind, spec in specs)


def cases_of(
    methods: Iterable[Method], fixed: Mapping[str, Any], axes: Mapping[str, Sequence[Any]]
) -> list[Case]:
    """In the order of the result arrays: by method, and the last axis changes fastest."""
    if math.prod(map(len, axes.values())) > MOST_POINTS:
        raise RelayoptError(f"the sweep is past the limit of {MOST_POINTS:,} points")
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    scenarios: dict[Any, list[Scenario]] = {}
    cases = []
    for method in methods:
        own = method.scenario
        if own not in scenarios:
            try:
                scenarios[own] = [unwarned(Scenario, {**fixed, **p, **dict(own)}) for p in points]
            except RelayoptError as error:
                whose = f"for the method {method.label!r}, " if own else ""
                raise RelayoptError(f"{whose}{error}") from None
        cases += [Case(method, *pair) for pair in zip(points, scenarios[own], strict=True)]
    return cases
