"""A study with its plugins: what decides its results, and the run of one chunk."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from relayopt.cell.scenario import Scenario
from relayopt.registry.lookup import Entry, Registry, current, using
from relayopt.registry.sources import FileSource
from relayopt.solving import is_capacity
from relayopt.study.defining.cases import cases_of
from relayopt.study.defining.definition import Study, stored_metrics
from relayopt.study.defining.rows import LATER_VARIABLES, Chunk
from relayopt.study.running.sampler import Sampler
from relayopt.support.errors import collecting_warnings
from relayopt.support.spec import parse_spec

RULES = 3
"""Raised when a corrected rule changes some results. `storing.corrections` says which."""


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Finding them takes milliseconds, so it is done again only when more modules are loaded."""
    return ThreadpoolController()


class Order(NamedTuple):
    """The runs to do on consecutive samples."""

    start: int
    wanted: NDArray[np.bool_]  # (samples, methods x points)

    @property
    def span(self) -> range:
        return range(self.start, self.start + len(self.wanted))


class Report(NamedTuple):
    """What comes back for an order."""

    chunk: Chunk
    warnings: list[str]
    seconds: float


class Job:
    """A study with the plugins that it names."""

    def __init__(self, study: Study, registry: Registry) -> None:
        self.registry, self.threads = registry, _thread_pools(len(sys.modules))
        self.cases = cases_of(study.methods, study.scenario, study.sweep)
        self.metrics = tuple(
            spec
            for spec in stored_metrics(study)
            if spec not in LATER_VARIABLES or registry.offers("metric", spec)
        )
        """The specs of the metrics that are called for each run."""
        names = {name for case in self.cases for name in case.plugins()}
        names |= {("metric", parse_spec(spec)[0]) for spec in self.metrics}
        with using(registry):
            names = {
                (kind, name) for kind, name in names if kind != "method" or not is_capacity(name)
            }
        self.entries = [registry.find(*name) for name in sorted(names)]
        self.plugins = [entry for entry in self.entries if not entry.built_in]
        files = {e.source.label: None for e in self.entries if isinstance(e.source, FileSource)}
        paths = tuple(dict.fromkeys(study.plugins) | files)
        self.study = study if paths == study.plugins else study.replace(plugins=paths)
        with using(registry), collecting_warnings():
            self.sampler = Sampler(self.study, self.cases, self.metrics)
        self.file = self.sampler.file
        self.file_digest = None if self.file is None else self.file.digest

    @classmethod
    def of(cls, study: Study) -> Job:
        return cls(study, current().with_files(study.plugins))

    def versions(self, entries: Iterable[Entry] | None = None) -> dict[str, str]:
        chosen = self.entries if entries is None else entries
        return {f"{e.kind} {e.name}": e.source.version(e.function) for e in chosen}

    @cached_property
    def plugin_versions(self) -> dict[str, str]:
        return self.versions(self.plugins)

    def identity(self) -> dict[str, Any]:
        """All that decides a sample's results. relayopt's own version is left out, so that a later
        release can finish or extend what an earlier one began."""
        identity = self.study.to_dict()
        del identity["samples"]
        identity.pop("precision", None)
        identity["metrics"] = list(self.metrics)
        fixed = {k: v for k, v in identity["scenario"].items() if k not in self.study.sweep}
        identity["scenario"] = {k: v for k, v in fixed.items() if not self._is_default(k, v)}
        identity["sweep"] = [list(axis) for axis in identity["sweep"].items()]
        identity["plugins"] = self.plugin_versions
        if self.study.channels is not None:
            identity["channels"]["file"] = self.file_digest
        return identity | {"rules": RULES}

    def _is_default(self, name: str, value: Any) -> bool:
        """Under `snr_db` the path loss has another default, so there it always counts."""
        if name == "path_loss" and any(case.scenario.snr_db is not None for case in self.cases):
            return False
        return bool(value == Scenario.model_fields[name].default)

    def plugins_in(self, rows: Iterable[int]) -> list[Entry]:
        """The plugins that are called for any of these cases."""
        names = {name for row in rows for name in self.cases[row].plugins()}
        return [
            e for e in self.plugins if names and (e.kind == "metric" or (e.kind, e.name) in names)
        ]

    def rows_with(self, plugins: Iterable[Entry]) -> list[int]:
        """The cases whose stored numbers depend on any of these plugins."""
        names = {(entry.kind, entry.name) for entry in plugins}
        measured = any(kind == "metric" for kind, _ in names)
        return [r for r, case in enumerate(self.cases) if measured or names & {*case.plugins()}]

    def run(self, order: Order) -> Report:
        began = time.perf_counter()
        with using(self.registry), self.threads.limit(limits=1), collecting_warnings() as warnings:
            chunk = self.sampler.run(*order)
        if self.file is not None:
            self.file.require_unchanged()
        return Report(chunk, list(warnings), time.perf_counter() - began)

    def close(self) -> None:
        if self.file is not None:
            self.file.close()
