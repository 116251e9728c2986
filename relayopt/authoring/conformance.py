"""The conformance suite: runs a plugin on ordinary and on degenerate cells."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from relayopt.cell.channels import Channels, arrays_of, link_gains, named_arrays
from relayopt.cell.drawing import blocks_nest
from relayopt.cell.scenario import Scenario
from relayopt.registry.kinds import KINDS, Kind
from relayopt.registry.lookup import bind, current, using
from relayopt.registry.sources import FileSource
from relayopt.schedule.result import measure
from relayopt.schedule.verification import verify
from relayopt.solving import solve, solve_batch
from relayopt.support.errors import PluginError, RelayoptError, collecting_warnings, unknown
from relayopt.support.spec import parse_spec

SMALL = Scenario(blocks=2, users=3, relays=1, alpha=0.3, radius_km=1.0)
ORDINARY = "an ordinary cell"
SCENARIOS: dict[str, dict[str, Any]] = {
    ORDINARY: {},
    "no relays": {"relays": 0},
    "two relays": {"relays": 2, "users": 2},
    "one user and one block": {"users": 1, "blocks": 1},
    "single antennas": {"bs_antennas": 1, "relay_antennas": 1, "user_antennas": 1},
    "more user than BS antennas": {"bs_antennas": 2, "relay_antennas": 3, "user_antennas": 4},
    "relays with fewer antennas than the BS": {"relay_antennas": 2},
    "alpha 0": {"alpha": 0},
    "alpha 1": {"alpha": 1, "users": 2, "relay_antennas": 2},
    "budgets of 0 dBm": {"bs_power_dbm": 0, "relay_power_dbm": 0},
    "budgets of 60 dBm": {"bs_power_dbm": 60, "relay_power_dbm": 60},
    "relays that carry the traffic": {"path_loss": "3gpp-36.814(los={'relay_ue': True})"},
    "user weights": {"user_weights": (1, 0, 5)},
    "neighbouring cells": {"neighbour_cells": 6},
    "demands and sleeping relays": {"min_rates": 1, "relay_sleep_power_w": 1},
    "an SNR gap and an estimation error": {"snr_gap_db": 3, "csi_error": 0.01},
    "the textbook cell": {"snr_db": 10, "relays": 0, "user_antennas": 1},
    "a cap on the rate": {"max_stream_se": 2},
    "muted antennas": {"bs_antenna_sleep_power_w": 1, "bs_antennas": 2},
}
_POOLED = SCENARIOS["relays that carry the traffic"] | {"forwarding": "pooled"}
POOLED_SCENARIOS: dict[str, dict[str, Any]] = {
    "relays that pool": _POOLED,
    "unequal phases with a cap": _POOLED | {"phase_split": 0.3, "max_stream_se": 6},
    "the best split": _POOLED | {"phase_split": "best", "blocks": 1},
}
BATCH_SAMPLES = 3
SINGLE_PRECISION = 1e-3
"""A model in single precision may round differently in batches of different sizes."""


def _degenerate(channels: Channels) -> Iterator[tuple[str, Channels]]:
    bs_ue, bs_relay, relay_ue = arrays_of(channels)

    def with_users(order: list[int], factors: list[complex]) -> Channels:
        scale = np.array(factors)[:, None, None]
        return Channels(bs_ue[:, order] * scale, bs_relay, relay_ue[:, :, order] * scale)

    yield "a blocked user", with_users([0, 1, 2], [0, 1, 1])
    yield "a blocked relay", Channels(bs_ue, 0 * bs_relay, relay_ue)
    yield "no direct links", Channels(0 * bs_ue, bs_relay, relay_ue)
    yield "two identical users", with_users([0, 0, 2], [1, 1, 1])
    yield "one user j times another", with_users([0, 0, 2], [1, 1j, 1])
    yield "links 120 dB apart", with_users([0, 1, 2], [1e3, 1e-3, 1])
    rank_one = (h[..., :1, :] * np.arange(1, h.shape[-2] + 1)[:, None] for h in arrays_of(channels))
    yield "rank-one channels", Channels(*rank_one)
    yield "an all-zero cell", Channels(0 * bs_ue, 0 * bs_relay, 0 * relay_ue)


def _schedule(kind: Kind, spec: Any, scenario: Scenario, channels: Channels) -> list[Any]:
    results = []
    for partner in kind.partners:
        choices: dict[str, Any] = {kind.chosen_by: spec, **partner}
        result = solve(scenario, channels, seed=1, **choices)
        verify(scenario, channels, result)
        results += [result.se, result.groups, *result.user_rates, *result.budget_use]
    return results


def _measure(spec: Any, scenario: Scenario, channels: Channels) -> list[Any]:
    results = (solve(scenario, channels, method=method) for method in ("ocga+esem", "rzf"))
    return [1, *(repr(measure(bind("metric", spec), replace(r, seconds=1.0))) for r in results)]


def _draw(kind: Kind, spec: str, scenario: Scenario) -> list[Any]:
    channels = scenario.replace(**{kind.chosen_by: spec}).draw(1)
    return [np.abs(array).sum() for array in named_arrays(channels).values()]


def _drawn_in_a_batch(kind: Kind, spec: str) -> list[Any]:
    s = SMALL.replace(neighbour_cells=6, **{kind.chosen_by: spec})
    batch = s.draw_batch(BATCH_SAMPLES, 1)
    for sample in range(BATCH_SAMPLES):
        for name, alone in named_arrays(s.draw(1, sample)).items():
            if not np.allclose(getattr(batch, name)[sample], alone, SINGLE_PRECISION, 0):
                raise RelayoptError("it gives a sample other values in a batch than alone")
    return [np.abs(batch.bs_ue).sum()]


def _solved_in_a_batch(spec: Any) -> list[Any]:
    batch = SMALL.draw_batch(BATCH_SAMPLES, 1)
    results = solve_batch(SMALL, batch, method=spec)
    for sample, channels in enumerate(batch):
        result, alone = results[sample], solve(SMALL, channels, method=spec)
        verify(SMALL, channels, result)
        if not np.allclose(result.user_rates, alone.user_rates, 0, SINGLE_PRECISION * alone.se):
            raise RelayoptError(
                "it gives a sample other rates in a batch than alone; scale each sample by itself"
            )
    return results.se.tolist()


def _powers(spec: str, scenario: Scenario) -> list[Any]:
    modelled = scenario.replace(power_model=spec, relay_sleep_power_w=None)
    return [modelled.fixed_power_w, *modelled.amplifier_factors]


def _fading_rules(spec: str) -> list[Any]:
    """Against the same samples with Rayleigh fading, whose path loss is the same."""
    s = SMALL.replace(users=40, placement="edge(width=0)")
    faded = s.replace(fading=spec)
    for kind in ("bs_ue", "bs_relay", "relay_ue"):
        gains = [[link_gains(getattr(x.draw(1, i), kind)) for i in range(40)] for x in (faded, s)]
        if not 0.75 < (power := np.mean(np.divide(gains[0], gains[1]))) < 1.4:
            raise RelayoptError(f"its mean power must be 1, but is about {power:.2g} for {kind}")
    wider = faded.replace(blocks=5).draw(1).bs_ue
    if blocks_nest(faded) and not np.array_equal(wider[: s.blocks], faded.draw(1).bs_ue):
        raise RelayoptError("it says that it is blockwise, but more blocks change the first ones")
    return [power]


def _cases(kind: Kind, spec: Any) -> dict[str, Callable[[], list[Any]]]:
    """Each case returns numbers; on an ordinary cell the first is above 0."""
    cells = {name: SMALL.replace(**fields) for name, fields in SCENARIOS.items()}
    cases: dict[str, Callable[[], list[Any]]]
    if kind.name == "power model":
        return {name: partial(_powers, spec, scenario) for name, scenario in cells.items()}
    if kind.chosen_by in Scenario.model_fields:
        cells |= {f"a radius of {km} km": SMALL.replace(radius_km=km) for km in (0.05, 30)}
        cases = {name: partial(_draw, kind, spec, scenario) for name, scenario in cells.items()}
        cases["a batch"] = partial(_drawn_in_a_batch, kind, spec)
        if kind.name == "fading":
            cases["many samples"] = partial(_fading_rules, spec)
        return cases
    if bind(kind.name, spec).trait("pooled", True):
        cells |= {name: SMALL.replace(**fields) for name, fields in POOLED_SCENARIOS.items()}
    samples = {name: (s, s.draw(seed)) for seed, (name, s) in enumerate(cells.items())}
    samples |= {name: (SMALL, channels) for name, channels in _degenerate(SMALL.draw(1))}
    trial = _measure if kind.name == "metric" else partial(_schedule, kind)
    cases = {name: partial(trial, spec, *sample) for name, sample in samples.items()}
    if kind.name == "method":
        cases["a batch"] = partial(_solved_in_a_batch, spec)
    return cases


@dataclass(frozen=True)
class Verdict:
    """What the suite found of one plugin."""

    plugin: str
    cases: int
    problems: dict[str, list[str]]
    """Each problem, with the cases that show it."""
    without_pooling: str = ""
    """The error with relays that pool, of a plugin that does not say whether it works with them."""

    def __str__(self) -> str:
        if not self.problems and self.without_pooling:
            return (
                f"{self.plugin}: passes all {self.cases - len(POOLED_SCENARIOS)} cases with the "
                f"paper's relays. With relays that pool: {self.without_pooling}\n"
                "  Mend that, or set pooled = False on the function"
            )
        if not self.problems:
            return f"{self.plugin}: passes all {self.cases} cases"
        lines = [f"{self.plugin}: FAILS"]
        for problem, cases in self.problems.items():
            more = f" and {len(cases) - 2} more cases" if len(cases) > 2 else ""
            lines.append(f"  on {', '.join(cases[:2])}{more}: {problem}")
        return "\n".join(lines)


def _verdict(kind: str, spec: Any) -> Verdict:
    binding, without_pooling = bind(kind, spec), ""
    title, cases = f"{kind} {binding.name!r}", _cases(KINDS[kind], spec)
    problems: dict[str, list[str]] = {}
    first: dict[str, Any] = {}
    # The second pass runs backwards, which also shows state that is kept between samples.
    for name in [*cases, *reversed(cases)]:
        if any(name in shown for shown in problems.values()):
            continue
        try:
            with collecting_warnings():
                numbers = cases[name]()
        except RelayoptError as error:
            problem = str(error).removeprefix(title).lstrip(": ")
            # A plugin need not know of pooling. It fails here only if it says that it works.
            unclaimed = name in POOLED_SCENARIOS and binding.trait("pooled", None) is None
            if unclaimed and isinstance(error, PluginError):
                without_pooling = problem
                continue
        else:
            if first.setdefault(name, numbers) != numbers:
                source = KINDS[kind].randomness
                problem = f"it is not deterministic under a seed; draw from {source}, keep no state"
            elif name == ORDINARY and not numbers[0] > 0:
                problem = "it serves nobody"
            else:
                continue
        problems.setdefault(problem, []).append(name)
    return Verdict(title, len(cases), problems, without_pooling)


def examine(target: Any, kind: str | None = None) -> list[Verdict]:
    """The verdicts on a name with options, on everything in a plugin file, or on a function."""
    if kind is not None and kind not in KINDS:
        raise unknown("kind of plugin", kind, KINDS)
    registry = current()
    if callable(target):
        direct = [k.name for k in KINDS.values() if k.chosen_by not in Scenario.model_fields]
        if kind is None or kind not in direct:
            raise RelayoptError(f"a function needs a name, or a kind out of {direct}")
        return [_verdict(kind, target)]
    if isinstance(target, os.PathLike) or str(target).lower().endswith(".py"):
        source = FileSource.read(target)
        registry = registry.extended(source)
        found = [(e.kind, e.name) for e in registry.entries if e.source == source]
    else:
        name = parse_spec(target)[0]
        found = [(e.kind, target) for e in registry.entries if e.name == name]
    found = [pair for pair in found if kind in (None, pair[0])]
    if not found:
        names = (entry.name for entry in registry.entries if kind in (None, entry.kind))
        raise RelayoptError(
            "\n".join([str(unknown(kind or "plugin", target, names)), *registry.broken])
        )
    with using(registry):
        return [_verdict(*pair) for pair in found]
