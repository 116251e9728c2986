"""A study with its plugins: what decides its results, and the run of one chunk."""

from __future__ import annotations

import time
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from relayopt.cell.scenario import scenario_plugins
from relayopt.registry.lookup import Entry, Registry, current, using
from relayopt.registry.sources import FileSource
from relayopt.study.defining.definition import Study, points_of, stored_metrics
from relayopt.study.defining.rows import Chunk
from relayopt.study.running.sampler import Sampler
from relayopt.support.errors import collecting_warnings
from relayopt.support.spec import parse_spec

RULES = 2
"""Raised when a corrected rule changes some results. `migration` says which."""


class Order(NamedTuple):
    """The runs to do on consecutive samples."""

    start: int
    wanted: NDArray[np.bool_]  # (samples, methods x points)

    @property
    def span(self) -> range:
        return range(self.start, self.start + len(self.wanted))


class Report(NamedTuple):
    chunk: Chunk
    warnings: list[str]
    seconds: float


class Job:
    def __init__(self, study: Study, registry: Registry) -> None:
        self.registry, self.threads = registry, ThreadpoolController()
        specs = [spec for method in study.methods for spec in method.plugins()]
        specs += [spec for point in points_of(study) for spec in scenario_plugins(point)]
        specs += [("metric", spec) for spec in stored_metrics(study)]
        names = sorted({(kind, parse_spec(spec)[0]) for kind, spec in set(specs)})
        self.entries = [registry.find(*name) for name in names]
        self.plugins = [entry for entry in self.entries if entry.source.label != "relayopt"]
        files = {e.source.label: None for e in self.entries if isinstance(e.source, FileSource)}
        paths = tuple(dict.fromkeys(study.plugins) | files)
        self.study = study if paths == study.plugins else study.replace(plugins=paths)
        with using(registry), collecting_warnings():
            self.sampler = Sampler(self.study)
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
        identity["metrics"] = list(stored_metrics(self.study))
        first = points_of(self.study)[0].model_dump(mode="json", exclude_defaults=True)
        identity["scenario"] = {k: v for k, v in first.items() if k not in self.study.sweep}
        identity["sweep"] = [list(axis) for axis in identity["sweep"].items()]
        identity["plugins"] = self.plugin_versions
        if self.study.channels is not None:
            identity["channels"]["file"] = self.file_digest
        return identity | {"rules": RULES}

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
