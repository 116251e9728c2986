"""Stored work in one form, whether it comes from a result, a checkpoint or a shelf.

A run is known by what it computes, never by its label or its place in a study. That is what lets
a study grow.
"""

from __future__ import annotations

import itertools
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from relayopt.cell.channels import Real
from relayopt.cell.parameters import unwarned
from relayopt.cell.scenario import Scenario, scenario_plugins
from relayopt.study.defining.methods import Method
from relayopt.study.defining.rows import COLUMNS, NOT_RUN, STATUS
from relayopt.support.spec import parse_spec


class Run(NamedTuple):
    """One method at one point, and how its rows are laid out: COLUMNS, user rates, metrics."""

    method: str
    point: str
    plugins: tuple[tuple[str, str], ...]
    """The name and version of each that it uses."""
    old: bool
    """Whether it was computed under the rules of format 1."""
    users: int
    metrics: tuple[tuple[str, str], ...]
    """The spec and version of each."""

    @classmethod
    def from_json(cls, values: list[Any]) -> Run:
        return cls(*(tuple(map(tuple, v)) if isinstance(v, list) else v for v in values))  # type: ignore[arg-type]

    @property
    def width(self) -> int:
        return len(COLUMNS) + self.users + len(self.metrics)


class Sheet(NamedTuple):
    """Consecutive samples of some runs, which are laid out alike."""

    runs: Sequence[Run]
    start: int
    rows: Real  # (samples, runs, width)
    failures: Mapping[int, list[dict[str, Any]]]
    """By the run's place here."""


def method_key(method: Method) -> str:
    return json.dumps([method.grouping, method.power, method.method, method.proportional_fair])


class Layout:
    """The runs of a study, from its identity, in the order of its rows."""

    def __init__(self, identity: Mapping[str, Any]) -> None:
        axes, versions = dict(identity["sweep"]), identity["plugins"]
        places = [dict(zip(axes, v, strict=True)) for v in itertools.product(*axes.values())]
        points = [unwarned(Scenario, identity["scenario"] | place) for place in places]
        dumps = [p.model_dump(mode="json", exclude_defaults=True) for p in points]
        users = max(point.users for point in points)
        metrics = tuple(
            (spec, versions.get(f"metric {parse_spec(spec)[0]}", ""))
            for spec in identity.get("metrics", ())
        )
        self.runs: list[Run] = []
        self.names: list[tuple[str, dict[str, Any]]] = []
        """Each run's label and swept values."""
        for method in map(Method.parse, identity["methods"]):
            for place, point, dump in zip(places, points, dumps, strict=True):
                used = {
                    f"{k} {parse_spec(s)[0]}" for k, s in method.plugins() + scenario_plugins(point)
                }
                plugins = tuple((name, versions[name]) for name in sorted(used & versions.keys()))
                keys = method_key(method), json.dumps(dump, sort_keys=True)
                self.runs.append(Run(*keys, plugins, "rules" not in identity, users, metrics))
                self.names.append((method.label, place))
        self.rows = {
            (label, json.dumps(place)): row for row, (label, place) in enumerate(self.names)
        }

    def sheet(self, start: int, rows: Real, failures: Iterable[dict[str, Any]]) -> Sheet:
        by_row = defaultdict(list)
        for failure in failures:
            if start <= failure["sample"] < start + len(rows):
                by_row[self.rows[failure["method"], json.dumps(failure["point"])]].append(failure)
        return Sheet(self.runs, start, rows, by_row)


def rows_from(arrays: Mapping[str, Any], metrics: Iterable[str]) -> Real:
    """From result arrays, each (runs, samples), to rows."""
    columns = [arrays[name][..., None] for name in COLUMNS]
    unserved = np.where(np.isnan(arrays["user_rates"]).all(axis=2, keepdims=True), np.nan, 0.0)
    columns.append(np.where(np.isnan(arrays["user_rates"]), unserved, arrays["user_rates"]))
    columns += [arrays[name][..., None] for name in metrics]
    return np.concatenate(columns, axis=2, dtype=float).transpose(1, 0, 2)


class Shelf:
    """Work that the study does not ask for at present."""

    def __init__(self) -> None:
        self.pieces: dict[Run, list[Sheet]] = defaultdict(list)

    def keep(self, sheet: Sheet, place: int, skipped: int = 0) -> bool:
        """One run of a sheet, less its first samples. Returns whether there was any work."""
        rows, start = sheet.rows[skipped:, place : place + 1], sheet.start + skipped
        if not np.any(rows[..., STATUS] != NOT_RUN):
            return False
        failures = [f for f in sheet.failures.get(place, ()) if f["sample"] >= start]
        run = sheet.runs[place]
        self.pieces[run].append(Sheet([run], start, rows.copy(), {0: failures}))
        return True

    def sheets(self) -> Iterator[Sheet]:
        """One for each run, in which later pieces win."""
        for run, pieces in self.pieces.items():
            start = min(piece.start for piece in pieces)
            stop = max(piece.start + len(piece.rows) for piece in pieces)
            rows = np.full((stop - start, 1, run.width), float(NOT_RUN))
            for piece in pieces:
                target = rows[piece.start - start :][: len(piece.rows)]
                np.copyto(target, piece.rows, where=piece.rows[..., STATUS, None] != NOT_RUN)
            yield Sheet([run], start, rows, {0: [f for p in pieces for f in p.failures[0]]})
