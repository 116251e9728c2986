"""Sends a job to a worker, which checks that it would compute what the sender would."""

from __future__ import annotations

import inspect
import pickle
import sys
import threading
import uuid
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
from pluggy import HookimplMarker

from relayopt import _core
from relayopt.registry.libraries import own_modules
from relayopt.registry.lookup import Entry, Registry, installed
from relayopt.registry.sources import FileSource, ObjectSource, digest
from relayopt.study.defining.definition import Study
from relayopt.study.defining.given import HeldChannels
from relayopt.study.running.job import Job, Order, Report
from relayopt.support.errors import RelayoptError, collecting_warnings
from relayopt.support.version import __version__

LARGEST_SETTING_BYTES = 2**20
_idle: list[tuple[bytes, Job]] = []
_lock = threading.Lock()


@cache
def package_digest() -> str:
    """Two checkouts may differ under one version number. Two honest builds of the core differ in
    their bytes, so it carries the digest of its source."""
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    python = b"".join(file.read_bytes() for file in files).replace(b"\r\n", b"\n")
    return digest(python + _core.SOURCE_DIGEST.encode())


def _settings(entry: Entry) -> dict[tuple[str, str], bytes]:
    """The variables of a plugin's modules, which a script may have changed since they were loaded.

    One that cannot be sent is left out. The sweep then notices if the workers' numbers differ.
    """
    found = {}
    for module_name, module in entry.source.modules(entry.function).items():
        for name, value in vars(module).copy().items():
            if name.startswith("__") or callable(value) or isinstance(value, ModuleType):
                continue
            with suppress(Exception):
                if len(data := pickle.dumps(value)) <= LARGEST_SETTING_BYTES:
                    found[module_name, name] = data
    return found


def travels_whole(entry: Entry) -> bool:
    """Whether all that a script can have changed in a plugin's modules is among its `_settings`."""
    modules, sent = entry.source.modules(entry.function), _settings(entry)
    left_behind = {"__main__", *own_modules()} - modules.keys()

    def is_stateless(value: Any) -> bool:
        if isinstance(value, ModuleType):
            return value.__name__ not in left_behind
        home = getattr(value, "__module__", None)
        if isinstance(value, FunctionType) and home in modules:
            return not (value.__closure__ or vars(value).keys() - {"relayopt_impl"})
        is_code = inspect.isroutine(value) or isinstance(value, type | np.ufunc | HookimplMarker)
        return is_code and home not in modules and home not in left_behind

    variables = [
        value
        for module_name, module in modules.items()
        for name, value in vars(module).items()
        if not name.startswith("__") and (module_name, name) not in sent
    ]
    return all(map(is_stateless, [entry.function, *variables]))


def packed(job: Job) -> bytes:
    files = [e.source for e in job.plugins if isinstance(e.source, FileSource)]
    loose = [e for e in job.plugins if isinstance(e.source, ObjectSource)]
    loaded = [e for e in job.plugins if e not in loose]
    keys = job.study.to_dict()
    if job.file is not None and job.file.held:
        keys["channels"]["file"] = job.file.held.part(())
    checks = job.versions(loaded), {(e.kind, e.name): _settings(e) for e in loaded}
    functions = [replace(entry, source=ObjectSource(None)) for entry in loose]
    # A worker on another machine may be unable to import the user's own modules.
    names = set(own_modules() if loose else ())
    with ExitStack() as stack:
        for name in names - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        try:
            contents = cloudpickle.dumps((keys, job.file_digest, files, functions, *checks))
        except (TypeError, pickle.PicklingError) as error:
            raise RelayoptError(
                f"cannot send the registered plugins {[e.name for e in loose]} to the workers "
                f"({error}); put them in a plugin file, or run with jobs=1"
            ) from None
    return pickle.dumps((uuid.uuid4().bytes, package_digest(), contents))


def _unpacked(payload: bytes) -> Job:
    """The payload comes from `packed` in the process that runs the sweep, never from a file."""
    _, code, contents = pickle.loads(payload)
    if code != package_digest():
        raise RelayoptError(
            f"it has another build of relayopt {__version__}, in {Path(__file__).parents[2]}; "
            "install the same version everywhere, and restart the workers"
        )
    try:
        keys, file_digest, files, loose, versions, settings = pickle.loads(contents)
    except (ImportError, AttributeError) as error:
        raise RelayoptError(f"it lacks something that a plugin needs: {error}") from None
    with collecting_warnings():
        registry, study = installed(), Study(**keys)
    for source in files:
        registry = registry.extended(source, replace=True)
    taken = {(entry.kind, entry.name) for entry in loose}
    kept = [entry for entry in registry.entries if (entry.kind, entry.name) not in taken]
    job = Job(study, Registry(kept + loose, registry.broken))
    if job.file_digest != file_digest:
        raise RelayoptError(f"it sees other contents in {keys['channels']['file']} than the sweep")
    for entry in job.plugins:
        _align(
            entry,
            versions.get(f"{entry.kind} {entry.name}"),
            settings.get((entry.kind, entry.name)),
        )
    return job


def _align(entry: Entry, wanted: str | None, settings: Any) -> None:
    """Require the sweep's source, and give its variables the sweep's values."""
    if wanted is None:
        return
    if (found := entry.source.version(entry.function)) != wanted:
        raise RelayoptError(
            f"its {entry.kind} {entry.name!r} ({found}) is not the sweep's ({wanted}). Install the "
            "same version there and restart the workers, or run with jobs=1"
        )
    modules, own = entry.source.modules(entry.function), _settings(entry)
    for (module, name), data in settings.items():
        if own.get((module, name)) != data:
            with suppress(Exception):  # the comparison of a run shows whether it mattered
                _assign(modules[module], name, pickle.loads(data))


def _assign(module: ModuleType, name: str, value: Any) -> None:
    """A table changes in place, since closures and defaults may hold it too."""
    held = getattr(module, name, None)
    if type(held) is dict and type(value) is dict:
        held.clear()
        held.update(value)
    elif type(held) is list and type(value) is list:
        held[:] = value
    else:
        setattr(module, name, value)


def run_packed(payload: bytes, order: Order, held: HeldChannels | None) -> Report:
    """Jobs of earlier sweeps are closed first: HDF5 would share their view of a rewritten file."""
    with _lock:
        for _, stale in (pair for pair in _idle if pair[0] != payload):
            stale.close()
        _idle[:] = [pair for pair in _idle if pair[0] == payload]
        job = _idle.pop()[1] if _idle else _unpacked(payload)
    try:
        if job.file is not None:
            job.file.held = held
        return job.run(order)
    finally:
        with _lock:
            _idle.append((payload, job))


def arguments(job: Job, order: Order) -> bytes:
    held, slots = None if job.file is None else job.file.held, job.study.slots
    entries = range(order.span.start * slots, order.span.stop * slots)
    return pickle.dumps((order, held and held.part(entries)))
