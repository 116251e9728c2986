"""Finds plugins and calls them by name."""

from __future__ import annotations

import inspect
import os
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, partial, reduce
from importlib import import_module, metadata
from types import SimpleNamespace
from typing import Any

import pluggy

from relayopt import hookspecs
from relayopt._version import __version__
from relayopt.errors import PluginError, RelayoptError, unknown, warn
from relayopt.sources import FileSource, InstalledSource, ObjectSource, Source
from relayopt.spec import NAME, parse_spec

HOOKS = {
    "grouping": "relayopt_groupings",
    "power policy": "relayopt_power_policies",
    "path loss": "relayopt_path_loss_models",
}
BUILT_IN = ("groupings", "power_policies", "path_loss")
Functions = Mapping[str, Callable[..., Any]]


@dataclass(frozen=True)
class Entry:
    kind: str
    name: str
    function: Callable[..., Any]
    source: Source

    @property
    def summary(self) -> str:
        return (inspect.getdoc(self.function) or "").partition("\n")[0]


@dataclass(frozen=True)
class Binding:
    """A plugin's function with its options. What it raises comes out as a PluginError."""

    kind: str
    name: str
    function: Callable[..., Any]
    options: dict[str, Any]

    def __call__(self, argument: Any) -> Any:
        try:
            return self.function(argument, **self.options)
        except (Exception, SystemExit) as error:
            raise self.blame(error) from error

    def trait(self, name: str, default: Any) -> Any:
        """What the author declared on the function, also if `functools.partial` wraps it."""
        function = self.function
        while isinstance(function, partial) and not hasattr(function, name):
            function = function.func
        return getattr(function, name, default)

    def fault(self, rule: str) -> PluginError:
        return PluginError(f"{self.kind} {self.name!r} broke a rule: {rule}")

    def blame(self, error: BaseException) -> RelayoptError:
        if isinstance(error, RelayoptError):
            return type(error)(f"{self.kind} {self.name!r}: {error}")
        return PluginError(f"{self.kind} {self.name!r} raised {_explain(error)}")


def _explain(error: BaseException) -> str:
    """An exception, with the innermost line that is not relayopt's or a library's."""
    frames = traceback.extract_tb(error.__traceback__)
    package = os.path.dirname(__file__) + os.sep
    outside = [f for f in frames if not f.filename.startswith((package, "<frozen", "relayopt"))]
    own = [frame for frame in outside if "site-packages" not in frame.filename] or outside
    place = f" ({own[-1].filename}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{place}"


def entries_of(source: Source) -> list[Entry]:
    """Load one plugin and ask its hooks what it offers."""
    manager = pluggy.PluginManager("relayopt")
    manager.add_hookspecs(hookspecs)
    try:
        manager.register(source.load(), source.label)
        manager.check_pending()
        offers = [
            (k, offer) for k, hook in HOOKS.items() for offer in getattr(manager.hook, hook)()
        ]
    except (Exception, SystemExit) as error:
        raise PluginError(f"cannot load the plugin {source.label}: {_explain(error)}") from error
    entries = []
    for kind, offer in offers:
        if not isinstance(offer, Mapping):
            raise PluginError(f"{source.label}: {HOOKS[kind]} must return {{name: function}}")
        for name, function in offer.items():
            if not (isinstance(name, str) and NAME.fullmatch(name.lower()) and callable(function)):
                raise PluginError(
                    f"{source.label}: the {kind} {name!r} needs a function, and a name of "
                    "letters, digits, '.', '_' and '-'"
                )
            entries.append(Entry(kind, name.lower(), function, source))
    if not entries:
        raise PluginError(
            f"{source.label} offers nothing: mark one of {', '.join(HOOKS.values())} "
            "with @relayopt.hookimpl"
        )
    return entries


def _clash(first: Entry, second: Entry) -> str:
    return (
        f"the {first.kind} {first.name!r} is offered by both {first.source.label} "
        f"and {second.source.label}"
    )


class Registry:
    """A fixed set of plugins. Adding one makes a new registry."""

    def __init__(self, entries: Sequence[Entry], broken: Sequence[str] = ()) -> None:
        self.entries, self.broken = tuple(entries), tuple(broken)
        self._bindings: dict[tuple[str, str], Binding] = {}

    def extended(self, source: Source, replace: bool = False) -> Registry:
        if any(entry.source == source for entry in self.entries):
            return self
        kept = [entry for entry in self.entries if not source.supersedes(entry.source)]
        for new in entries_of(source):
            for old in [e for e in kept if (e.kind, e.name) == (new.kind, new.name)]:
                if not replace or isinstance(old.source, InstalledSource):
                    hint = (
                        "" if isinstance(old.source, InstalledSource) else ", or use replace=True"
                    )
                    raise PluginError(f"{_clash(old, new)}; rename one{hint}")
                kept.remove(old)
            kept.append(new)
        return Registry(kept, self.broken)

    def with_files(self, paths: Iterable[str | os.PathLike[str]]) -> Registry:
        return reduce(Registry.extended, map(FileSource.read, paths), self)

    def find(self, kind: str, name: str) -> Entry:
        found = [entry for entry in self.entries if (entry.kind, entry.name) == (kind, name)]
        if not found:
            error = unknown(kind, name, (e.name for e in self.entries if e.kind == kind))
            raise RelayoptError("\n".join([str(error), *self.broken]))
        if len(found) > 1:
            raise PluginError(f"{_clash(*found[:2])}; uninstall one")
        return found[0]

    def bind(self, kind: str, spec: Any, options: Mapping[str, Any] | None = None) -> Binding:
        cached = isinstance(spec, str) and not options
        if cached and (kind, spec) in self._bindings:
            return self._bindings[kind, spec]
        if options is not None and not isinstance(options, Mapping):
            raise RelayoptError(f"the options of a {kind} must be a mapping, got {options!r}")
        inline: dict[str, Any] = {}
        if callable(spec):
            name, function = getattr(spec, "__name__", type(spec).__name__), spec
        else:
            name, inline = parse_spec(spec)
            function = self.find(kind, name).function
        binding = Binding(kind, name, function, inline | dict(options or {}))
        _check_options(binding)
        if cached:
            self._bindings[kind, spec] = binding
        return binding


def _check_options(binding: Binding) -> None:
    signature = inspect.signature(binding.function)
    parameters = list(signature.parameters.values())[1:]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        names = {parameter.name.lower(): parameter.name for parameter in parameters}
        for option in list(binding.options):
            if str(option).lower() not in names:
                raise unknown(f"{binding.name} option", option, names.values())
            binding.options[names[option.lower()]] = binding.options.pop(option)
    try:
        signature.bind(None, **binding.options)
    except TypeError as error:
        raise RelayoptError(f"{binding.kind} {binding.name!r}: {error}") from None


@cache
def installed() -> Registry:
    """The built-in plugins, and those in the entry-point group `relayopt`."""
    entries: list[Entry] = []
    for name in BUILT_IN:
        load = import_module(f"relayopt.builtin.{name}")
        entries += entries_of(InstalledSource("relayopt", __version__, load))
    broken = []
    for point in metadata.entry_points(group="relayopt"):
        package = (point.dist.name, point.dist.version) if point.dist else (point.name, "unknown")
        try:
            entries += entries_of(InstalledSource(*package, point))
        except PluginError as error:
            broken.append(str(error))
    first: dict[tuple[str, str], Entry] = {}
    for entry in entries:
        if first.setdefault((entry.kind, entry.name), entry) is not entry:
            broken.append(_clash(first[entry.kind, entry.name], entry))
    for message in broken:
        warn(message, stacklevel=2)
    return Registry(entries, broken)


_scoped: ContextVar[Registry | None] = ContextVar("registry", default=None)
_registered: Registry | None = None


def current() -> Registry:
    return _scoped.get() or _registered or installed()


@contextmanager
def using(registry: Registry) -> Iterator[None]:
    token = _scoped.set(registry)
    try:
        yield
    finally:
        _scoped.reset(token)


def bind(kind: str, spec: Any, options: Mapping[str, Any] | None = None) -> Binding:
    return current().bind(kind, spec, options)


def source_of(plugin: Any) -> Source:
    if isinstance(plugin, str | os.PathLike):
        return FileSource.read(plugin)
    return ObjectSource(plugin() if inspect.isclass(plugin) else plugin)


def register(
    plugin: Any = None,
    *,
    groupings: Functions | None = None,
    power_policies: Functions | None = None,
    path_loss_models: Functions | None = None,
    replace: bool = False,
) -> None:
    """Make plugins available by name, in this process and in the workers of its sweeps.

    `plugin` is the path of a plugin file, or a module or object with hooks. The keywords take
    plain functions by name. `replace` lets a name that was registered before be defined anew.
    """
    global _registered
    sources = [] if plugin is None else [source_of(plugin)]
    offers = zip(HOOKS.values(), (groupings, power_policies, path_loss_models), strict=True)
    for hook, offer in offers:
        if offer is not None and not isinstance(offer, Mapping):
            raise RelayoptError(f"register takes {{name: function}}, got {offer!r}")
        for name, function in (offer or {}).items():
            sources.append(ObjectSource(_one_function(hook, name, function)))
    if not sources:
        raise RelayoptError("register needs a plugin, or functions by name")
    registry = current()
    for source in sources:
        registry = registry.extended(source, replace)
    if _scoped.get():
        _scoped.set(registry)
    else:
        _registered = registry


def _one_function(hook: str, name: str, function: Callable[..., Any]) -> SimpleNamespace:
    label = f"the function {getattr(function, '__qualname__', name)}"
    return SimpleNamespace(__name__=label, **{hook: hookspecs.hookimpl(lambda: {name: function})})
