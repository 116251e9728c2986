"""Finds plugins and calls them by name."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, reduce
from importlib import import_module, metadata
from types import SimpleNamespace
from typing import Any

import pluggy

from relayopt.registry.binding import Binding, check_options, explain
from relayopt.registry.kinds import HOOKSPECS, KINDS, Functions, hookimpl
from relayopt.registry.sources import FileSource, InstalledSource, ObjectSource, Source
from relayopt.support.errors import PluginError, RelayoptError, unknown, warn
from relayopt.support.spec import NAME, in_own_units, parse_spec
from relayopt.support.version import __version__

LATER_BUILT_INS = {("method", "zf"), ("power policy", "min-power"), ("path loss", "none")}
"""Names that were free in an earlier release. A user's plugin of such a name takes its place."""


@dataclass(frozen=True)
class Entry:
    """A plugin's function under its name, and where it came from."""

    kind: str
    name: str
    function: Callable[..., Any]
    source: Source

    @property
    def summary(self) -> str:
        return (inspect.getdoc(self.function) or "").partition("\n")[0]

    @property
    def built_in(self) -> bool:
        return isinstance(self.source, InstalledSource) and self.source.label == "relayopt"

    def yields_to(self, other: Entry) -> bool:
        name = self.kind, self.name
        return self.built_in and name in LATER_BUILT_INS and name == (other.kind, other.name)


def entries_of(source: Source) -> list[Entry]:
    """Load one plugin and ask its hooks what it offers."""
    manager = pluggy.PluginManager("relayopt")
    manager.add_hookspecs(HOOKSPECS)
    try:
        manager.register(source.load(), source.label)
        manager.check_pending()
        offers = [
            (k, offer) for k, kind in KINDS.items() for offer in getattr(manager.hook, kind.hook)()
        ]
    except (Exception, SystemExit) as error:
        raise PluginError(f"cannot load the plugin {source.label}: {explain(error)}") from error
    entries = []
    for kind, offer in offers:
        if not isinstance(offer, Mapping):
            raise PluginError(f"{source.label}: {KINDS[kind].hook} must return {{name: function}}")
        for name, function in offer.items():
            if not (isinstance(name, str) and NAME.fullmatch(name.lower()) and callable(function)):
                raise PluginError(
                    f"{source.label}: the {kind} {name!r} needs a function, and a name of "
                    "letters, digits, '.', '_' and '-'"
                )
            if name.lower() in KINDS[kind].reserved:
                raise PluginError(
                    f"{source.label}: relayopt has its own {name!r}; rename the {kind}"
                )
            entries.append(Entry(kind, name.lower(), function, source))
    if not entries:
        hooks = ", ".join(kind.hook for kind in KINDS.values())
        raise PluginError(
            f"{source.label} offers nothing: mark one of {hooks} with @relayopt.hookimpl"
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
            kept = [entry for entry in kept if not entry.yields_to(new)]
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

    def offers(self, kind: str, name: str) -> bool:
        return any((entry.kind, entry.name) == (kind, name) for entry in self.entries)

    def find(self, kind: str, name: str) -> Entry:
        found = [entry for entry in self.entries if (entry.kind, entry.name) == (kind, name)]
        if not found:
            error = unknown(kind, name, (e.name for e in self.entries if e.kind == kind))
            others = [f"{name!r} is a {e.kind}" for e in self.entries if e.name == name]
            if others and kind == "method":
                others.append("A grouping and a power policy make a method as GROUPING+POWER")
            raise RelayoptError("\n".join([str(error), *others, *self.broken]))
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
        binding = Binding(kind, name, function, inline | in_own_units(options or {}))
        check_options(binding)
        if cached:
            self._bindings[kind, spec] = binding
        return binding


@cache
def installed() -> Registry:
    """The built-in plugins, and those in the entry-point group `relayopt`."""
    entries: list[Entry] = []
    for kind in KINDS.values():
        load = import_module(kind.built_in)
        entries += entries_of(InstalledSource("relayopt", __version__, load))
    broken = []
    for point in metadata.entry_points(group="relayopt"):
        package = (point.dist.name, point.dist.version) if point.dist else (point.name, "unknown")
        try:
            entries += entries_of(InstalledSource(*package, point))
        except PluginError as error:
            broken.append(str(error))
    outside = [entry for entry in entries if not entry.built_in]
    entries = [entry for entry in entries if not any(map(entry.yields_to, outside))]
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


def register(plugin: Any = None, *, replace: bool = False, **functions: Functions | None) -> None:
    """Make plugins available by name, in this process and in the workers of its sweeps.

    Parameters
    ----------
    plugin : path, module or object, optional
        A plugin file, or something that has hooks.
    replace : bool
        Let a name that was registered before be defined anew.
    **functions
        Plain functions by name, under the keyword of their kind:

    {kinds}

    Examples
    --------
    >>> relayopt.register(groupings={"loose": lambda smcs: smcs.greedy_groups(0.8)})
    >>> scenario = relayopt.Scenario()
    >>> relayopt.solve(scenario, scenario.draw(), "loose").grouping
    'loose'
    """
    global _registered
    sources = [] if plugin is None else [source_of(plugin)]
    hooks = {kind.plural: kind.hook for kind in KINDS.values()}
    for keyword, offer in functions.items():
        if keyword not in hooks:
            raise unknown("kind of plugin", keyword, hooks)
        if offer is not None and not isinstance(offer, Mapping):
            raise RelayoptError(f"register takes {{name: function}}, got {offer!r}")
        for name, function in (offer or {}).items():
            sources.append(ObjectSource(_one_function(hooks[keyword], name, function)))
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
    return SimpleNamespace(__name__=label, **{hook: hookimpl(lambda: {name: function})})


def _name_the_keywords() -> None:
    """Show the table's keywords in `help(register)`."""
    plugin, replace, _ = inspect.signature(register).parameters.values()
    keywords = [
        replace.replace(name=kind.plural, default=None, annotation="Functions | None")
        for kind in KINDS.values()
    ]
    vars(register)["__signature__"] = inspect.Signature([plugin, *keywords, replace])
    text = "".join(f"    - ``{kind.plural}``: {kind.contract}\n" for kind in KINDS.values())
    register.__doc__ = inspect.cleandoc(register.__doc__ or "").replace("{kinds}", text)


_name_the_keywords()
