"""Import paths of earlier releases, each with the modules that now hold its names."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

OLD_PATHS = {
    "_version": ["support.version"],
    "allocation": ["solving", "zero_forcing.planning", "schedule.outcome"],
    "channels": ["cell.channels"],
    "conformance": ["authoring.conformance"],
    "drawing": ["cell.drawing", "cell.drop", "cell.link", "cell.randomness", "cell.sample"],
    "errors": ["support.errors"],
    "groups": ["solving", "zero_forcing.groups", "cell.sample"],
    "hookspecs": ["registry.kinds"],
    "power": ["zero_forcing.power", "zero_forcing.search", "schedule.outcome"],
    "pricing": ["zero_forcing.column_generation"],
    "registry.code_reading": ["registry.libraries"],
    "registry.fingerprint": ["registry.sources", "registry.libraries"],
    "result": ["schedule.result"],
    "scaffold": ["authoring.scaffold"],
    "scenario": ["cell.scenario", "cell.parameters"],
    "smcs": ["zero_forcing.smcs", "zero_forcing.table"],
    "sources": ["registry.sources"],
    "spec": ["support.spec"],
    "streams": ["schedule.streams", "zero_forcing.beams"],
    "study.checkpoint": ["study.storing.checkpoint"],
    "study.definition": ["study.defining.definition"],
    "study.given": ["study.defining.given"],
    "study.growth": ["study.storing.growth"],
    "study.job": ["study.running.job"],
    "study.latex": ["study.reporting.latex"],
    "study.methods": ["study.defining.methods"],
    "study.migration": ["study.storing.migration"],
    "study.netcdf": ["study.storing.netcdf"],
    "study.outage": ["study.reporting.outage"],
    "study.precision": ["study.reporting.precision"],
    "study.quantities": ["study.reporting.quantities"],
    "study.remote": ["study.running.remote"],
    "study.results": ["study.storing.results"],
    "study.sampler": ["study.running.sampler", "study.defining.rows"],
    "study.selection": ["study.reporting.selection"],
    "study.sharing": ["study.running.sharing"],
    "study.sheets": ["study.storing.sheets"],
    "study.shipping": ["study.running.shipping"],
    "study.statistics": ["study.reporting.statistics"],
    "study.store": ["study.storing.store"],
    "study.tables": ["study.reporting.tables"],
    "study.workers": ["study.running.workers"],
    "units": ["support.units"],
    "verification": ["schedule.verification"],
    "zero_forcing.pool": ["zero_forcing.column_generation"],
    "zero_forcing.pricing": ["zero_forcing.column_generation"],
    "zero_forcing.promised_pricing": ["zero_forcing.column_generation"],
}


class _OldPaths(MetaPathFinder, Loader):
    """Makes a module at each released path, with the names of those that took its place."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, last = name.partition(".")
        return ModuleSpec(name, self) if package == "relayopt" and last in OLD_PATHS else None

    def exec_module(self, module: ModuleType) -> None:
        for new in reversed(OLD_PATHS[module.__name__.partition(".")[2]]):
            names = vars(import_module(f"relayopt.{new}"))
            vars(module).update(
                {k: v for k, v in names.items() if k[:2] != "__" or k == "__version__"}
            )


sys.meta_path.insert(0, _OldPaths())
