"""Stored work in one form, whether it comes from a result, a checkpoint or a shelf.

A run is known by what it computes, never by its label or its place in a study. That is what lets
a study grow.
"""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from relayopt.cell.channels import Real
from relayopt.study.defining.cases import cases_of
from relayopt.study.defining.methods import Method
from relayopt.study.defining.rows import COLUMNS, NOT_RUN, STATUS
from relayopt.support.errors import collecting_warnings
from relayopt.support.spec import parse_spec

UNCOMPARED = ", uncompared"
"""Ends a plugin's version in shelved runs, if newer runs of it were made with none to compare."""


def _pairs(lists: list[list[str]]) -> tuple[tuple[str, str], ...]:
    return tuple((name, version) for name, version in lists)


class Run(NamedTuple):
    """One method at one point, and how its rows are laid out: COLUMNS, user rates, metrics."""

    method: str
    point: str
    plugins: tuple[tuple[str, str], ...]
    """The name and version of each that it uses."""
    rules: int
    """Those under which it was computed, as in `job.RULES`."""
    users: int
    metrics: tuple[tuple[str, str], ...]
    """The spec and version of each."""

    @classmethod
    def from_json(cls, values: list[Any]) -> Run:
        method, point, plugins, rules, users, metrics = values
        if isinstance(rules, bool):  # format 2 said only whether they were those of format 1
            rules = 1 if rules else 2
        return cls(method, point, _pairs(plugins), rules, users, _pairs(metrics))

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
        self.rules, versions = identity.get("rules", 1), identity["plugins"]
        with collecting_warnings():  # they were given when the study was made
            methods = [Method.parse(method) for method in identity["methods"]]
        self.cases = cases_of(methods, identity["scenario"], dict(identity["sweep"]))
        users = max(case.scenario.users for case in self.cases)
        metrics = tuple(
            (spec, versions.get(f"metric {parse_spec(spec)[0]}", ""))
            for spec in identity.get("metrics", ())
        )
        self.runs: list[Run] = []
        for case in self.cases:
            used = [f"{kind} {name}" for kind, name in case.plugins()]
            plugins = tuple((name, versions[name]) for name in sorted(used) if name in versions)
            fields = case.scenario.model_dump(mode="json", exclude_defaults=True)
            keys = method_key(case.method), json.dumps(fields, sort_keys=True)
            self.runs.append(Run(*keys, plugins, self.rules, users, metrics))
        self.rows = {
            (case.method.label, json.dumps(case.point)): row for row, case in enumerate(self.cases)
        }

    def sheet(self, start: int, rows: Real, failures: Iterable[dict[str, Any]]) -> Sheet:
        by_row = defaultdict(list)
        for failure in failures:
            if start <= failure["sample"] < start + len(rows):
                by_row[self.rows[failure["method"], json.dumps(failure["point"])]].append(failure)
        return Sheet(self.runs, start, rows, by_row)


def rows_from(arrays: Mapping[str, Any], metrics: Iterable[Real]) -> Real:
    """From result arrays, each (runs, samples), to rows."""
    columns = [arrays[name][..., None] for name in COLUMNS]
    unserved = np.where(np.isnan(arrays["user_rates"]).all(axis=2, keepdims=True), np.nan, 0.0)
    columns.append(np.where(np.isnan(arrays["user_rates"]), unserved, arrays["user_rates"]))
    columns += [values[..., None] for values in metrics]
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

    def mark_uncompared(self, plugins: Container[str]) -> None:
        """The runs of these plugins are to be computed again when they come back into use."""

        def marked(name: str, version: str) -> str:
            return version.removesuffix(UNCOMPARED) + UNCOMPARED if name in plugins else version

        unmarked, self.pieces = self.pieces, defaultdict(list)
        for run, pieces in unmarked.items():
            used = [(name, marked(name, version)) for name, version in run.plugins]
            metrics = [
                (spec, version and marked(f"metric {parse_spec(spec)[0]}", version))
                for spec, version in run.metrics
            ]
            self.pieces[run._replace(plugins=tuple(used), metrics=tuple(metrics))] += pieces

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
