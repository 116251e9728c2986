"""The public face of a cell: its parameters, and channels drawn from them."""

from __future__ import annotations

import inspect
from typing import Any

from relayopt.cell.advice import has_drawn, mark_drawn, warn_of_absent_neighbours
from relayopt.cell.batch import ChannelBatch
from relayopt.cell.channels import Channels
from relayopt.cell.drawing import draw, draw_batch
from relayopt.cell.parameters import (
    DRAWING_ONLY_FIELDS,
    SIZE_FIELDS,
    Parameters,
    check_power_model,
    pass_on_power_model,
    unwarned,
)
from relayopt.registry.kinds import KINDS
from relayopt.support.display import html_table
from relayopt.support.slips import warn_of_slips
from relayopt.support.units import checked_count


class Scenario(Parameters):
    """A cell's sizes, geometry, budgets and power model. Frozen and validated.

    A bare number is in the unit that ends its field's name. Text may give another, as in "10 W".

    Parameters
    ----------
    {fields}

    Examples
    --------
    >>> relayopt.Scenario(users=4).replace(bs_power_dbm="1 W")
    Scenario(users=4, bs_power_dbm=30.0)
    """

    __slots__ = ("_has_drawn",)

    def __init__(self, /, **fields: Any) -> None:
        super().__init__(**fields)
        if "power_model" in fields:
            check_power_model(self)
        warn_of_absent_neighbours([self], stacklevel=2)
        for name, value in fields.items():
            warn_of_slips(name, value)

    def _repr_html_(self) -> str:
        shown = {*SIZE_FIELDS, "bs_power_dbm", *self.model_dump(exclude_defaults=True)}
        return html_table(
            "Scenario; other fields are at their defaults", self.model_dump(include=shown)
        )

    def replace(self, **fields: Any) -> Scenario:
        """Return a validated copy in which `fields` take new values."""
        copy = unwarned(Scenario, self.model_dump(exclude_unset=True) | fields)
        pass_on_power_model(self, copy)
        if "power_model" in fields:
            check_power_model(copy)
        for name, value in fields.items():
            warn_of_slips(name, value)
        if has_drawn(self) and fields.keys().isdisjoint(DRAWING_ONLY_FIELDS):
            mark_drawn(copy)
        return copy

    def draw(self, seed: int = 0, sample: int = 0, slot: int = 0) -> Channels:
        """Draw positions, path loss and fading.

        Parameters
        ----------
        seed : int
            The seed, as in a study.
        sample : int
            Which of the seed's samples; the same as that sample of a study.
        slot : int
            The slots of a sample share positions and path loss, and differ in fading.

        Returns
        -------
        Channels
        """
        mark_drawn(self)
        return draw(self, seed, sample, slot)

    def draw_batch(
        self, samples: int, seed: int = 0, *, start: int = 0, slot: int = 0
    ) -> ChannelBatch:
        """Draw many samples at once. ``batch[i]`` equals ``draw(seed, start + i, slot)``.

        Parameters
        ----------
        samples : int
            How many. Their channels must fit in `max_memory_mb`.
        seed, slot : int
            As for `draw`.
        start : int
            The number of the first sample, for working through many in parts.

        Returns
        -------
        ChannelBatch

        Examples
        --------
        >>> relayopt.Scenario(snr_db=10, relays=0).draw_batch(100, seed=1).bs_ue.shape
        (100, 6, 10, 2, 4)
        """
        samples = checked_count("samples", samples, 1)
        start = checked_count("start", start, most=2**63 - samples)
        mark_drawn(self)
        return draw_batch(self, seed, range(start, start + samples), slot)


def for_plugin(scenario: Scenario) -> Scenario:
    """A copy for a plugin to have. It may solve channels of its own with it, unwarned."""
    copy = scenario.model_copy()
    mark_drawn(copy)
    return copy


def described_fields() -> list[tuple[str, str, str]]:
    """Each field's name, default and description."""
    fields = Scenario.model_fields.items()
    return [
        (name, repr(info.default), " ".join((info.description or "").split()))
        for name, info in fields
    ]


Scenario.__doc__ = inspect.cleandoc(Scenario.__doc__ or "").replace(
    "{fields}", "\n".join("{} : default {}\n    {}".format(*row) for row in described_fields())
)


def scenario_plugins(scenario: Scenario) -> list[tuple[str, str]]:
    """The kind and the spec of each plugin that a scenario names."""
    kinds = (kind for kind in KINDS.values() if kind.chosen_by in Scenario.model_fields)
    return [(kind.name, getattr(scenario, kind.chosen_by)) for kind in kinds]
