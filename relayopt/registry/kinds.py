"""The kinds of plugin. Loading, listing, study identity, the scaffold and the conformance suite
all follow from `KINDS`.

Each hook returns a mapping from lower-case names to functions. A function's first argument comes
from relayopt. Its other arguments are the plugin's options, which users set as in
`name(option=value)`. Its docstring's first line is its description.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pluggy

Functions = Mapping[str, Callable[..., Any]]
hookspec = pluggy.HookspecMarker("relayopt")
hookimpl = pluggy.HookimplMarker("relayopt")


@dataclass(frozen=True)
class Kind:
    """A kind of plugin, such as a grouping or a power model."""

    name: str
    """As messages and `check_plugin` spell it."""
    plural: str
    """The keyword of `register`, and the end of the hook's name."""
    chosen_by: str
    """The `Scenario` field or the argument of `solve` that names one. With hyphens, it also names
    the kind and its template in `plugins new`."""
    built_in: str
    """The module that holds the shipped ones, loaded like an entry point."""
    contract: str
    randomness: str = "the argument's rng"
    partners: tuple[Mapping[str, str], ...] = ({},)
    """The other arguments of `solve` with which the conformance suite tries it."""
    reserved: tuple[str, ...] = ()
    """Names that mean something else where this kind is chosen."""

    @property
    def hook(self) -> str:
        return f"relayopt_{self.plural}"

    @property
    def template(self) -> str:
        return self.chosen_by.replace("_", "-")


ALWAYS_STORED = (
    *("se", "ese", "weighted_se", "power_w", "groups", "groups_before_pruning", "gap", "status"),
    *("user_rates", "user_rate_p5", "jain_index", "min_rate", "outage", "method", "sample", "user"),
)
"""The names that a study's results have by themselves."""
_TABLE = (
    Kind(
        "grouping",
        "groupings",
        chosen_by="grouping",
        built_in="relayopt.builtin.groupings",
        contract="From `SMCs` to groups of candidates, a `GroupTable` or `OnDemand`.",
        partners=({"power": "sem"}, {"power": "epa"}),
    ),
    Kind(
        "power policy",
        "power_policies",
        chosen_by="power",
        built_in="relayopt.builtin.power_policies",
        contract="From a `PowerProblem` to an `Allocation`.",
        partners=({"grouping": "ocga"}, {"grouping": "rg"}),
    ),
    Kind(
        "method",
        "methods",
        chosen_by="method",
        built_in="relayopt.builtin.methods",
        contract="From a `Cell` to `Precoders`.",
        reserved=("capacity",),
    ),
    Kind(
        "path loss",
        "path_loss_models",
        chosen_by="path_loss",
        built_in="relayopt.builtin.path_loss",
        contract="From a `Link` to losses in dB, in the shape of `link.distance_m`.",
        randomness="link.normal()",
    ),
    Kind(
        "fading",
        "fading_models",
        chosen_by="fading",
        built_in="relayopt.builtin.fading",
        contract="From a `FadingLink` to amplitudes of mean power 1, in the shape `link.shape`.",
        randomness="link.rayleigh()",
    ),
    Kind(
        "placement",
        "placements",
        chosen_by="placement",
        built_in="relayopt.builtin.placements",
        contract="From an `Area` to the users' positions, or to `Positions`.",
        randomness="area.ring()",
    ),
    Kind(
        "power model",
        "power_models",
        chosen_by="power_model",
        built_in="relayopt.builtin.power_models",
        contract="From a `Site` to a `SitePower`: fixed power, amplifier factor and sleep power.",
        randomness="nothing",
    ),
    Kind(
        "metric",
        "metrics",
        chosen_by="metric",
        built_in="relayopt.builtin.metrics",
        contract="From a `Result` to a number, for a study's `metrics`.",
        randomness="nothing",
        reserved=ALWAYS_STORED,
    ),
)
KINDS = {kind.name: kind for kind in _TABLE}


def _specification(kind: Kind) -> Callable[[], Functions]:
    def hook() -> Functions:
        raise NotImplementedError

    hook.__name__, hook.__doc__ = kind.hook, kind.contract
    return hookspec(hook)


HOOKSPECS = type("Hooks", (), {kind.hook: _specification(kind) for kind in _TABLE})
