"""What a study is: methods, a scenario, the fields to sweep, and the samples."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from relayopt.cell.advice import warn_of_idle_settings
from relayopt.cell.drawing import DRAW_FIELDS
from relayopt.cell.parameters import RELAY_ONLY_FIELDS, SIZE_FIELDS, validated_field
from relayopt.cell.randomness import LARGEST_SEED
from relayopt.cell.scenario import Scenario
from relayopt.io.text import FilePath, as_path, lower_keys, read_toml
from relayopt.registry.kinds import ALWAYS_STORED
from relayopt.study.defining.cases import Case, cases_of
from relayopt.study.defining.given import GivenChannels, checked_source
from relayopt.study.defining.methods import Method
from relayopt.study.defining.rows import LATER_VARIABLES
from relayopt.support.arrays import as_vector, without_tensors
from relayopt.support.display import html_table
from relayopt.support.errors import RelayoptError, collecting_warnings, unknown, warn
from relayopt.support.slips import warn_of_slips
from relayopt.support.spec import normalise_spec
from relayopt.support.units import checked_count, checked_number

KEYS = (
    "samples",
    "seed",
    "methods",
    "scenario",
    "sweep",
    "slots",
    "plugins",
    "channels",
    "metrics",
    "precision",
)
DEFAULT_SAMPLES = 100
DEFAULT_CAP = 10_000
_FROM_CHANNELS = (*SIZE_FIELDS, "neighbour_cells")
DEMAND_METRICS = ("demand_met", "proved_infeasible")
"""What a study with demands stores without being asked."""


@dataclass(frozen=True, init=False)
class Study:
    """Methods to compare at every combination of some fields, on many samples. Frozen.

    Parameters
    ----------
    samples : int, optional
        By default 100, or all of `channels`. With a `precision` it is the cap, by default 10,000.
    seed : int
        A sample depends on this and its index alone.
    methods : sequence
        Each is a method's name, ``"GROUPING+POWER"`` or ``"capacity"``, with options in brackets
        and ``+pf`` for proportional fairness; or a mapping of ``label``, ``proportional_fair``, and
        ``method`` or ``grouping`` and ``power``. Its ``scenario`` may hold fields for it alone, as
        in ``{"method": "joint", "scenario": {"relays": 0}}``.
    scenario : Scenario or mapping, optional
        The fields that are fixed.
    sweep : mapping, optional
        A list of values for each swept field; 100,000 points at most. None, or in TOML
        ``"none"``, leaves an optional field out.
    slots : int
        Fading slots in a sample. Its results are means over them.
    plugins : sequence of paths
        Plugin files.
    channels : path, array, ChannelBatch, list of Channels or mapping, optional
        In place of drawn channels. A mapping has ``file`` or ``array``, and the options
        of `ChannelFile`.
    metrics : sequence of str
        More to store for each run: ``"seconds"``, or registered metrics with any options.
    precision : float or mapping, optional
        Run until every 95% interval is this narrow. A number is half the width, over the mean SE.
        A mapping has ``relative`` or ``absolute``, and may name a ``metric``, and a ``baseline``
        from which paired differences are taken.

    Examples
    --------
    >>> relayopt.Study(methods=["ocga+sem", "rg+epa"], sweep={"relays": [0, 2]})
    <Study of ['ocga+sem', 'rg+epa'] over ['relays'], 100 samples>
    """

    samples: int
    seed: int
    methods: tuple[Method, ...]
    scenario: Mapping[str, Any]
    sweep: Mapping[str, tuple[Any, ...]]
    slots: int
    plugins: tuple[str, ...]
    channels: Mapping[str, Any] | None
    metrics: tuple[str, ...]
    precision: Mapping[str, Any] | None

    def __init__(
        self,
        *,
        samples: int | None = None,
        seed: int = 0,
        methods: Sequence[Any] = ("ocga+esem",),
        scenario: Scenario | Mapping[str, Any] | None = None,
        sweep: Mapping[str, Iterable[Any]] | None = None,
        slots: int = 1,
        plugins: Sequence[FilePath] = (),
        channels: Any = None,
        metrics: Sequence[str] = (),
        precision: float | Mapping[str, Any] | None = None,
        **others: Any,
    ) -> None:
        for key in others:
            if key in Scenario.model_fields:
                raise RelayoptError(f"{key} belongs under [scenario] or [sweep]")
            raise unknown("study key", key, KEYS)
        typed = not isinstance(scenario, Scenario)
        if isinstance(scenario, Scenario):
            scenario = scenario.model_dump(exclude_unset=True)
        fields = lower_keys({} if scenario is None else scenario, "scenario")
        axes = {
            k: _swept(k, v) for k, v in lower_keys({} if sweep is None else sweep, "sweep").items()
        }
        for key, values in [*axes.items(), *((k, [v]) for k, v in fields.items() if typed)]:
            warn_of_slips(key, *values)
        slots = checked_count("slots", slots, 1)
        if samples is not None:
            samples = checked_count("samples", samples, 1)
        source = None if channels is None else _plain(checked_source(channels))
        parsed = _methods(methods, slots)
        if source is not None:
            sizes, samples = _inspect(source, axes, samples, slots)
            _check_against_channels(sizes, fields, parsed)
            fields |= sizes
        vars(self).update(
            samples=samples or (DEFAULT_SAMPLES if precision is None else DEFAULT_CAP),
            seed=checked_count("seed", seed, most=LARGEST_SEED),
            methods=parsed,
            scenario=MappingProxyType({k: validated_field(k, v) for k, v in fields.items()}),
            sweep=MappingProxyType({key: _axis(key, values) for key, values in axes.items()}),
            slots=slots,
            plugins=tuple(str(as_path(path).resolve()) for path in _listed(plugins)),
            channels=None if source is None else MappingProxyType(source),
            metrics=tuple(dict.fromkeys(map(_metric, _listed(metrics)))),
        )
        for name in self.sweep.keys() & self.metrics:
            raise RelayoptError(f"the metric {name!r} cannot name a variable of the results")
        vars(self)["precision"] = None if precision is None else _precision(precision, self)
        cases = cases_of(self.methods, self.scenario, self.sweep)
        warn_of_idle_settings([case.scenario for case in cases], source is not None, stacklevel=2)
        _warn_of_flat_axes(cases, self.sweep)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, for JSON and for `Study(**values)`."""
        given = {k: v for k, v in vars(self).items() if v or k not in ("metrics", "precision")}
        return _plain(given | {"methods": [method.to_dict() for method in self.methods]})

    def replace(self, **changes: Any) -> Study:
        """Return a validated copy in which the arguments named in `changes` take new values."""
        values = self.to_dict()
        if self.channels is not None and changes.get("channels") is not None:
            values["scenario"] = {k: v for k, v in self.scenario.items() if k not in _FROM_CHANNELS}
        if changes.keys() & {"scenario", "sweep", "channels"}:
            return Study(**(values | changes))
        return rebuilt(values | changes)

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuilt, (self.to_dict(),)

    def _repr_html_(self) -> str:
        rows = self.to_dict() | {"methods": [method.label for method in self.methods]}
        return html_table(
            "Study", {key: value for key, value in rows.items() if value or value == 0}
        )

    def __repr__(self) -> str:
        labels, axes = [method.label for method in self.methods], list(self.sweep)
        return f"<Study of {labels} over {axes}, {self.samples} samples>"


def rebuilt(values: dict[str, Any]) -> Study:
    with collecting_warnings():  # they were given when the study was first made
        return Study(**values)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(inner) for key, inner in value.items()}
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, slice):
        return ":".join("" if n is None else str(n) for n in (value.start, value.stop, value.step))
    return [_plain(inner) for inner in value] if isinstance(value, list | tuple | range) else value


def _listed(value: Any) -> list[Any]:
    alone = isinstance(value, str | os.PathLike | Mapping) or not np.iterable(value)
    return [value] if alone else list(value)


def _swept(key: str, given: Any) -> list[Any]:
    """An array may be a row or a column, unless each value is itself a vector."""
    given = without_tensors(given)
    if isinstance(given, np.ndarray) and key not in ("user_weights", "min_rates"):
        try:
            return _listed(as_vector(given) if given.ndim else given.item())
        except ValueError as error:
            raise RelayoptError(f"sweep.{key} needs a list of values: {error}") from None
    return _listed(given)


def _repeated(values: Sequence[Any]) -> list[Any]:
    seen: set[Any] = set()
    return [value for value in values if value in seen or seen.add(value)]  # type: ignore[func-returns-value]


def _methods(given: Any, slots: int) -> tuple[Method, ...]:
    methods = tuple(map(Method.parse, _listed(given)))
    if not methods:
        raise RelayoptError("methods is empty; list at least one, as in 'ocga+sem'")
    for label in _repeated([method.label for method in methods]):
        raise RelayoptError(f"methods lists {label!r} twice")
    if slots == 1 and any(method.proportional_fair for method in methods):
        raise RelayoptError("proportional fairness works over time: set slots, to 100 or so")
    return methods


def _metric(given: Any) -> str:
    spec = normalise_spec(given)
    if "/" in spec:
        raise RelayoptError(f"the metric {spec!r} cannot name a variable of the results")
    return spec


def makes_demands(study: Study) -> bool:
    tables = [study.scenario, *(dict(method.scenario) for method in study.methods)]
    return "min_rates" in study.sweep or any(t.get("min_rates") is not None for t in tables)


def stored_metrics(study: Study) -> tuple[str, ...]:
    """Those that get a column of their own."""
    usual = DEMAND_METRICS if makes_demands(study) else ()
    return tuple(m for m in dict.fromkeys((*usual, *study.metrics)) if m not in ALWAYS_STORED)


def _precision(given: Any, study: Study) -> Mapping[str, Any]:
    table = lower_keys(given, "precision") if isinstance(given, Mapping) else {"relative": given}
    for key in table.keys() - {"metric", "baseline", "relative", "absolute"}:
        raise unknown("precision key", key, ("metric", "baseline", "relative", "absolute"))
    widths = table.keys() & {"relative", "absolute"}
    if len(widths) != 1:
        raise RelayoptError("precision needs one of the keys relative and absolute")
    table |= {key: checked_number(f"precision.{key}", table[key], 1e-12) for key in widths}
    metric = table["metric"] = normalise_spec(table.get("metric", "se"))
    known = {*ALWAYS_STORED, *LATER_VARIABLES, *stored_metrics(study)} - {
        "status",
        "user_rates",
        "method",
        "sample",
        "user",
    }
    if metric not in known - ({"user_rate_p5"} if "baseline" in table else set()):
        raise unknown("metric for the precision", metric, known - {metric})
    labels = [method.label for method in study.methods]
    if table.get("baseline", labels[0]) not in labels:
        raise unknown("baseline", table["baseline"], labels)
    return MappingProxyType(table)


def _axis(key: str, given: Any) -> tuple[Any, ...]:
    values = tuple(validated_field(key, value) for value in _listed(given))
    if not values:
        raise RelayoptError(f"sweep.{key} needs a list of values")
    for value in _repeated(values):
        raise RelayoptError(f"sweep.{key} lists {value!r} twice")
    return values


def _warn_of_flat_axes(cases: Sequence[Case], axes: Mapping[str, Sequence[Any]]) -> None:
    """Name the swept fields along which no method's results can change."""
    for key in (key for key, values in axes.items() if len(values) > 1):
        swept = [case for case in cases if key not in dict(case.method.scenario)]
        if not swept:
            warn(f"sweeping {key} has no effect: every method sets it in its own scenario", 3)
        elif key in RELAY_ONLY_FIELDS and not any(case.scenario.relays for case in swept):
            warn(f"sweeping {key} has no effect while relays is 0", 3)


def _check_against_channels(
    sizes: Mapping[str, int], fields: Mapping[str, Any], methods: Sequence[Method]
) -> None:
    """Given channels fix the cell's sizes. A method may leave their relays out."""
    for key in sorted(fields.keys() & set(_FROM_CHANNELS)):
        value = validated_field(key, fields[key])
        if key == "neighbour_cells" and value and key not in sizes:
            raise RelayoptError("neighbour_cells is set, but the given channels have no neighbours")
        if value != sizes.get(key, value):
            warn(f"{key} = {value} has no effect: the given channels have {sizes[key]}", 3)
    for method in methods:
        for key, value in method.scenario:
            if key in DRAW_FIELDS and value != sizes.get(key) and (key, value) != ("relays", 0):
                raise RelayoptError(
                    f"the method {method.label!r} cannot set {key} = {value!r}: the given channels "
                    "fix it" + ". It may set relays = 0" * (key == "relays")
                )


def _inspect(
    source: dict[str, Any], axes: Iterable[str], samples: int | None, slots: int
) -> tuple[dict[str, int], int]:
    for key in set(axes).intersection(DRAW_FIELDS):
        raise RelayoptError(f"cannot sweep {key}: the given channels fix it")
    with closing(GivenChannels(source)) as file:
        samples = samples or max(len(file) // slots, 1)
        if samples * slots > len(file):
            raise RelayoptError(
                f"the study needs {samples * slots} samples (samples times slots), but "
                f"{source['file']} holds {len(file)}"
            )
        return file.sizes, samples


def study_keys(path: FilePath) -> dict[str, Any]:
    """A study file's keys, with its paths made relative to its own folder."""
    table, folder = read_toml(path), as_path(path).parent

    def beside(name: Any) -> Path:
        if isinstance(name, str) and not (folder / name).exists():
            name = name.replace("\\", "/")
        return folder / as_path(name)

    if "plugins" in table:
        table["plugins"] = [beside(name) for name in _listed(table["plugins"])]
    if "channels" in table:
        source = table["channels"]
        source = lower_keys(source, "channels") if isinstance(source, dict) else {"file": source}
        table["channels"] = {k: beside(v) if k == "file" else v for k, v in source.items()}
    return table


def load_study(path: FilePath) -> Study:
    """Read a study from a TOML file.

    Parameters
    ----------
    path : path
        Its keys are the arguments of `Study`. Paths in it count from the file's own
        folder.

    Returns
    -------
    Study
    """
    return Study(**study_keys(path))
