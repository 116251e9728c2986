"""The public face of a cell: its parameters, and channels drawn from them."""

from __future__ import annotations

import inspect
from typing import Any

from relayopt.cell.channels import Channels
from relayopt.cell.drawing import draw
from relayopt.cell.parameters import SIZE_FIELDS, Parameters, check_power_model, unwarned
from relayopt.registry.kinds import KINDS
from relayopt.support.display import html_table
from relayopt.support.units import warn_if_linear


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

    def __init__(self, /, **fields: Any) -> None:
        super().__init__(**fields)
        if "power_model" in fields:
            check_power_model(self)
        for name, value in fields.items():
            warn_if_linear(name, value)

    def _repr_html_(self) -> str:
        shown = {*SIZE_FIELDS, "bs_power_dbm", *self.model_dump(exclude_defaults=True)}
        return html_table(
            "Scenario; other fields are at their defaults", self.model_dump(include=shown)
        )

    def replace(self, **fields: Any) -> Scenario:
        """Return a validated copy in which `fields` take new values."""
        copy = unwarned(Scenario, self.model_dump(exclude_unset=True) | fields)
        if "power_model" in fields:
            check_power_model(copy)
        for name, value in fields.items():
            warn_if_linear(name, value)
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
        return draw(self, seed, sample, slot)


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
