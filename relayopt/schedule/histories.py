"""The histories of a batch, whose samples take different numbers of steps."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayopt.cell.channels import Real
from relayopt.schedule.outcome import checked_history
from relayopt.support.arrays import as_array
from relayopt.support.errors import PluginError


class Histories:
    """One history for each sample: ``histories[i]`` is what `Precoders.history` takes for one.

    They lie end to end in `values`, where a sample has `counts` rows from its entry of `starts` on.
    A row is an objective, or an objective and a bound.
    """

    def __init__(self, values: Real, starts: NDArray[Any], counts: NDArray[Any]) -> None:
        self.values, self.starts, self.counts = values, starts, counts

    @classmethod
    def of(cls, histories: Sequence[Real]) -> Histories:
        counts = np.array([len(history) for history in histories])
        return cls(np.concatenate(histories), np.cumsum(counts) - counts, counts)

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, sample: int) -> Real:
        start = self.starts[sample]
        return self.values[start : start + self.counts[sample]].copy()

    def __iter__(self) -> Iterator[Real]:
        return (self[sample] for sample in range(len(self)))

    def last(self) -> Real:
        """Each sample's last row, or 0 where it has none."""
        rows = np.zeros((len(self), *self.values.shape[1:]))
        rows[self.counts > 0] = self.values[(self.starts + self.counts - 1)[self.counts > 0]]
        return rows

    def padded(self) -> Real:
        """(samples, most steps, 2): objectives and bounds, and NaN after a sample's last step."""
        table = np.full((len(self), self.counts.max(), 2), math.nan)
        sample, step = np.nonzero(np.arange(table.shape[1]) < self.counts[:, None])
        table[sample, step] = checked_history(self.values)[self.starts[sample] + step]
        return table


def checked_histories(given: Any, samples: int) -> Histories:
    """A copy of what a batched method gave: nothing, a list with a history for each sample, or an
    array with the samples first in which NaN follows a sample's last step."""
    if given is None:
        return Histories(np.zeros(0), np.zeros(samples, int), np.zeros(samples, int))
    if isinstance(given, Histories) and len(given) == samples:
        return Histories(given.values.copy(), given.starts.copy(), given.counts.copy())
    if isinstance(given, list | tuple) and len(given) == samples:
        return Histories.of([checked_history(history) for history in given])
    try:
        table = as_array(given).astype(float)
    except (TypeError, ValueError):
        raise PluginError("history must be an array of numbers") from None
    if table.ndim < 2 or len(table) != samples:
        raise PluginError(
            f"history must have the shape (samples, steps) = ({samples}, any), not {table.shape}"
        )
    steps = table.shape[1]
    values = checked_history(table.reshape(samples * steps, *table.shape[2:]))
    recorded = ~np.isnan(values[:, 0]).reshape(samples, steps)
    counts = np.max(recorded * np.arange(1, steps + 1), axis=1, initial=0)
    return Histories(values, steps * np.arange(samples), counts)
