"""The links of one kind, as a path-loss model sees them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relayopt import _core
from relayopt.cell.channels import SIZES, Complex, Real
from relayopt.cell.randomness import Keys, derived
from relayopt.support.arrays import as_array, largest, smallest
from relayopt.support.errors import RelayoptError, is_collecting, unknown, warn
from relayopt.support.records import with_field_help
from relayopt.support.units import checked_number

_warned: set[tuple[str, str, float]] = set()


@with_field_help
@dataclass(frozen=True)
class Link:
    """All links of one kind, as a path-loss model sees them.

    A model gets one for each of the three kinds, and returns the loss in dB in the shape of
    `distance_m`. A loss of ``inf`` blocks a link. With neighbouring cells, it gets two more, whose
    transmitters are the neighbours' BSs.

    A model that works entry by entry may set ``model.batched = True``. It then gets many samples
    in one call, and `distance_m` has a first axis of samples.
    """

    kind: str
    """One of "bs_ue", "bs_relay" and "relay_ue"."""
    distance_m: Real
    """Distances on the ground in metres, of shape (transmitters, receivers)."""
    _key: int | Keys = field(default=0, repr=False)
    _context: tuple[str, float] = field(default=("", 0.0), repr=False)

    def _complex_normal(self, stream: int) -> Complex:
        keys = derived(self._key, stream)
        ones = np.ones((len(keys), *np.atleast_2d(self.distance_m).shape[-2:]))
        values = _core.draw_fading(keys, ones, 1, 1, 1)
        return values.reshape(np.shape(self.distance_m))

    def normal(self, stream: int = 0) -> Real:
        """A standard normal number for each link, fixed by the sample and by `stream`."""
        return math.sqrt(2) * self._complex_normal(2 * stream).real

    def uniform(self, stream: int = 0) -> Real:
        """A number between 0 and 1 for each link, fixed by the sample and by `stream`."""
        return np.exp(-(np.abs(self._complex_normal(2 * stream + 1)) ** 2))

    def option(self, name: str, option: Any) -> Any:
        """This kind's value of the option called `name`, or None if a mapping leaves it out.

        `option` is what the user gave: one value, or a mapping from kinds of link to values.
        """
        if not isinstance(option, Mapping):
            return option
        by_kind = {str(kind).lower().replace("-", "_"): value for kind, value in option.items()}
        for kind in by_kind.keys() - SIZES.keys():
            raise unknown(f"link in {name}", kind, SIZES)
        return by_kind.get(self.kind)

    def number(
        self,
        name: str,
        option: Any,
        default: float,
        least: float = -math.inf,
        most: float = math.inf,
    ) -> float:
        """This kind's value of a numeric option.

        Parameters
        ----------
        name : str
            The option's name, for errors.
        option
            What the user gave: one value, or a mapping from kinds of link to values.
        default
            For None, and for a kind that the mapping leaves out.
        least, most : float
            The range outside which it is refused.

        Returns
        -------
        float
        """
        value = self.option(name, option)
        return default if value is None else checked_number(name, value, least, most)

    def flag(self, name: str, option: Any, default: bool) -> bool:
        """This kind's value of an option that is true or false.

        Parameters
        ----------
        name : str
            The option's name, for errors.
        option
            What the user gave: one value, or a mapping from kinds of link to values.
        default
            For None, and for a kind that the mapping leaves out.

        Returns
        -------
        bool
        """
        value = self.option(name, option)
        if value is None:
            return default
        if str(value).lower() not in ("true", "false"):
            raise RelayoptError(f"{name} = {value!r}: must be true or false")
        return str(value).lower() == "true"

    def warn_outside(self, what: str, values: ArrayLike, least: float, most: float) -> None:
        """Warn, once for a model and a cell radius, if values leave the model's valid range.

        Parameters
        ----------
        what : str
            The quantity and its unit, as in "distances in metres".
        values : array
            Its values.
        least, most : float
            The valid range.
        """
        array = as_array(values)
        if array.size and not least <= smallest(array) <= largest(array) <= most:
            message = (
                f"the model {self._context[0].partition('(')[0]!r} holds for {what} "
                f"from {least:g} to {most:g}, and is used outside that range"
            )
            if is_collecting():
                warn(message)
            elif (message, *self._context) not in _warned:
                _warned.add((message, *self._context))
                warn(message, stacklevel=2)
