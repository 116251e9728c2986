"""One sample or a batch of them, as a method sees it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from relayopt.cell.batch import ChannelBatch
from relayopt.cell.channels import Channels, Complex, Real, arrays_of, copied
from relayopt.cell.randomness import Purpose
from relayopt.cell.sample import Sample, Samples, samples_of
from relayopt.cell.scenario import Scenario, for_plugin
from relayopt.precoding.beams import LARGEST_ENTRY, beams_of_streams, direct_array, precoders_of
from relayopt.precoding.direct import DirectLinks, Iterated, checked_limits
from relayopt.precoding.estimation import ErrorVariance, error_variances
from relayopt.precoding.joint import Refiner
from relayopt.registry.binding import Binding
from relayopt.registry.lookup import bind
from relayopt.schedule.demands import demands_of
from relayopt.schedule.precoders import Precoders
from relayopt.schedule.scoring import is_pooled
from relayopt.schedule.stacking import unstacked
from relayopt.schedule.streams import Stream
from relayopt.support.errors import RelayoptError
from relayopt.support.spec import split_method
from relayopt.support.units import checked_count, checked_number

ZeroForcing = Callable[[Scenario, Sample, Any, Any], tuple[Stream, ...]]
"""Runs a grouping and a power policy. It is passed in, because they belong to another layer."""
Observed = TypeVar("Observed", Sample, Samples)

_STOP_REASONS = np.array(["max_steps", "converged"], object)
"""Of an iteration, by whether it converged."""


def is_batched(method: Binding) -> bool:
    """Whether the method takes `Cells` in place of a `Cell`."""
    return bool(method.trait("batched", False))


def is_built_in(binding: Binding) -> bool:
    """Whether relayopt wrote the function, and every function among its options."""
    # A wrapper may have copied `__module__`, but not the namespace that it was defined in.
    module = getattr(binding.function, "__globals__", {}).get("__name__", "")
    return module.startswith("relayopt.builtin.") and not any(
        map(callable, binding.options.values())
    )


class _Helpers(Generic[Observed]):
    """What `Cell` and `Cells` share. It works on a batch; `Cell` makes that a batch of one.

    The helpers compute from the originals. A plugin sees only copies of them, so nothing that it
    does can change a score or a later method. A `trusted` method is spared the copies.
    """

    def __init__(
        self, scenario: Scenario, sample: Observed, zero_forcing: ZeroForcing, trusted: bool = False
    ) -> None:
        self._scenario, self._zero_forcing, self._trusted = scenario, zero_forcing, trusted
        self._sample: Observed = sample

    @cached_property
    def scenario(self) -> Scenario:
        """The cell's sizes, budgets, weights and other settings."""
        return self._scenario if self._trusted else for_plugin(self._scenario)

    @property
    def noise_w(self) -> float:
        """The noise power at one antenna in one block, without the scenario's SNR gap."""
        return self._scenario.noise_w

    @property
    def error_variance(self) -> ErrorVariance:
        """The variance of the error in one entry of `channels`; zero without `csi_error`.

        It has an array for each link: ``bs_ue`` is (blocks, users), ``bs_relay`` is (blocks,
        relays) and ``relay_ue`` is (blocks, relays, users).
        """
        return error_variances(self._scenario, self._sample)

    @cached_property
    def _links(self) -> DirectLinks:
        return DirectLinks(self._scenario, self._as_batch(self._sample.known.bs_ue))

    def _as_batch(self, array: Any) -> Any:
        """An array of this object's shape, with a first axis of samples."""
        raise NotImplementedError

    def _given_back(self, precoders: Complex) -> Complex:
        """The precoders of a batch, in this object's shape."""
        raise NotImplementedError

    def _checked(self, name: str, precoders: ArrayLike) -> Complex:
        """A method's precoders as those of a batch, with at least one stream for each user."""
        raise NotImplementedError

    def _iterated(self, found: Iterated) -> Precoders:
        raise NotImplementedError

    def _errors(self, robust: bool) -> Real | None:
        if robust not in (True, False):
            raise RelayoptError(f"robust = {robust!r}: must be True or False")
        if not (robust and self._scenario.csi_error):
            return None
        return self._as_batch(self.error_variance.bs_ue)

    def rotate(self, precoders: ArrayLike) -> Complex:
        r"""Turn each user's streams so that MMSE combiners reach its log-det rate.

        That rate is :math:`\log_2 \det(I + V^H H^H N^{-1} H V)`, with :math:`N` the noise and
        the other users' signals. What each user is sent keeps its covariance, but for streams
        that it cannot hear, which are dropped.

        Parameters
        ----------
        precoders : array, (blocks, users, BS antennas, streams)
            Direct streams, in square roots of watts.

        Returns
        -------
        array, (blocks, users, BS antennas, streams)
        """
        return self._given_back(self._links.rotated(self._checked("precoders", precoders)))

    def regularised(self, regularisation: float = 1.0, *, robust: bool = False) -> Complex:
        r"""Regularised zero-forcing, :math:`H^H (H H^H + a I)^{-1}`, to every user antenna.

        Parameters
        ----------
        regularisation : float
            :math:`a` over the MMSE value, which is the noise over one stream's power. With 0 it
            is the pseudo-inverse of :math:`H`.
        robust : bool
            Add to each user's noise what leaks through the error of `csi_error`.

        Returns
        -------
        array, (blocks, users, BS antennas, user antennas)
            In square roots of watts, not rotated. Power goes by the users' weights.
        """
        regularisation = checked_number("regularisation", regularisation, 0)
        return self._given_back(self._links.regularised(regularisation, self._errors(robust)))

    def matched(self) -> Complex:
        """Maximum ratio transmission, :math:`H^H`, in the form that `regularised` returns."""
        return self._given_back(self._links.matched())

    def block_diagonal(self) -> Complex:
        """Block diagonalisation with water-filling, in the form that `successive` returns."""
        return self._given_back(self._links.block_diagonal())

    def successive(self, passed: int = 0) -> Complex:
        """Linear successive allocation, with water-filling over all blocks.

        Parameters
        ----------
        passed : int
            How many of the best users a block's first stream passes over.

        Returns
        -------
        array, (blocks, users, BS antennas, streams)
            In square roots of watts, not rotated.
        """
        passed = checked_count("passed", passed, most=10**6)
        return self._given_back(self._links.successive(passed))

    def wmmse(
        self,
        start: ArrayLike | None = None,
        tolerance: float = 1e-6,
        max_steps: int = 3000,
        *,
        robust: bool = False,
    ) -> Precoders:
        """WMMSE on the direct links, for the weighted SE with the scenario's SNR gap.

        Parameters
        ----------
        start : array, (blocks, users, BS antennas, streams), optional
            The first precoders, at any scale; by default `regularised`. With an SNR gap the default
            is the better of that start and a second one, which keeps more streams alive.
        tolerance : float
            It ends when a step gains less than this share of the rate.
        max_steps : int
            It ends here at the latest.
        robust : bool
            Add to each user's noise what leaks through the error of `csi_error`.

        Returns
        -------
        Precoders
            Its history begins with the rate of the start.
        """
        rules = (*checked_limits(tolerance, max_steps), self._errors(robust))
        if start is None:
            return self._iterated(self._links.wmmse_from_rzf(*rules))
        return self._iterated(self._links.wmmse(self._checked("start", start), *rules))

    def with_channels(self, channels: Any) -> Self:
        """The same cell, with other channels in place of the known ones.

        Its helpers and its `run` then work on these, which may be a prediction or a denoised
        estimate. What the method returns is still scored on the true channels.

        Parameters
        ----------
        channels : Channels, ChannelBatch or array
            Of the type and the sizes of `channels`. An array takes the place of ``bs_ue`` alone.

        Returns
        -------
        Cell or Cells
        """
        known: Any = self._sample.known
        if not isinstance(channels, Channels | ChannelBatch):
            channels = type(known)(channels, *arrays_of(known)[1:])
        for wanted, given in zip(arrays_of(known), arrays_of(channels), strict=True):
            if wanted.shape != given.shape and (wanted.size or given.size):
                raise RelayoptError(
                    f"with_channels needs the cell's own shapes, but got {given.shape} for "
                    f"{wanted.shape}; for a cell of other sizes call relayopt.solve"
                )
        sample: Any = self._sample
        if isinstance(sample, Sample):
            sample = sample._replace(known=copied(channels))
        else:
            sample = replace(sample, known=copied(channels))
        return type(self)(self._scenario, sample, self._zero_forcing, self._trusted)


class Cell(_Helpers[Sample]):
    """What a method gets: ``cell.scenario``, ``cell.channels``, and compiled helpers.

    The channels are those that the scheduler knows. With `csi_error` they are its estimate. With
    neighbouring cells they are whitened, so that all noise is still white at `noise_w`.
    """

    @cached_property
    def channels(self) -> Channels:
        """The method's own copy of the channels that the scheduler knows."""
        return self._sample.known if self._trusted else copied(self._sample.known)

    @cached_property
    def rng(self) -> np.random.Generator:
        """The only randomness to use. It depends on the seed and the sample alone."""
        return np.random.default_rng(self._sample.key(Purpose.METHOD))

    def _as_batch(self, array: Any) -> Any:
        return array[None]

    def _given_back(self, precoders: Complex) -> Complex:
        return precoders[0]

    def _checked(self, name: str, precoders: ArrayLike) -> Complex:
        return _with_a_stream(direct_array(self._scenario, name, precoders)[None])

    def _iterated(self, found: Iterated) -> Precoders:
        reason = _STOP_REASONS[int(found.converged[0])]
        return Precoders(found.precoders[0], history=found.histories[0], stop_reason=reason)

    def run(self, method: Any, **options: Any) -> Precoders:
        """What another method returns for this cell.

        Parameters
        ----------
        method : str or function
            As for `relayopt.solve`, such as ``"wmmse(robust=True)"`` or ``"exact+sem"``.
        **options
            More options for a named method.

        Returns
        -------
        Precoders
        """
        if pair := _pair_of(method, options):
            return self.zero_forcing(*pair)
        binding = bind("method", method, options)
        s, trusted = self._scenario, is_built_in(binding)
        if not is_batched(binding):
            return binding(Cell(s, self._sample, self._zero_forcing, trusted))
        cells = Cells(s, samples_of(self._sample), self._zero_forcing, trusted)
        return unstacked(binding(cells), 1)[0]

    def zero_forcing(self, grouping: Any = "exact", power: Any = "sem") -> Precoders:
        """One of the paper's schedules, with MMSE combiners in place of its own.

        With pooled forwarding and demands it keeps its own, since a stream from a relay that gains
        would take data from the relay's other users.

        Parameters
        ----------
        grouping, power : str or function
            As for `relayopt.solve`.

        Returns
        -------
        Precoders
        """
        s = self._scenario
        streams = self._zero_forcing(s, self._sample, grouping, power)
        own = is_pooled(s) and demands_of(s) is not None
        return precoders_of(s, beams_of_streams(s, streams, own), own)

    def refine(
        self,
        starts: Sequence[Precoders],
        objective: str = "se",
        tolerance: float = 1e-6,
        max_steps: int = 1000,
        *,
        more_starts: int = 0,
        robust: bool = False,
    ) -> Precoders:
        """Optimise precoders, combiners and powers together, with relays and under any demands.

        Parameters
        ----------
        starts : sequence of Precoders
            Each is taken to a local optimum, and so is a mix of their best blocks.
        objective : str
            "se" or "ese", weighted if the scenario has weights; or the least "power" sent, or
            "dissipated", that meets the scenario's `min_rates`.
        tolerance : float
            It ends when steps gain less than this share of the objective.
        max_steps : int
            The most steps from one start.
        more_starts : int
            Also start from up to this many runs of `successive`, which pass over 0, 1, ... users.
            For a few single-antenna users on one block, the best sets of users take their place.
        robust : bool
            Add to each receiver's noise what leaks through the error of `csi_error`.

        Returns
        -------
        Precoders
            The best that was found, and no worse than any start.
        """
        errors = None if self._errors(robust) is None else self.error_variance
        refiner = Refiner(self._scenario, self._sample.known, objective, errors)
        return refiner.refine(starts, more_starts, *checked_limits(tolerance, max_steps))


def with_paired_forwarding(cell: Cell) -> Cell:
    """The same sample under the paper's protocol. The split must be 0.5."""
    paired = cell._scenario.model_copy(update={"forwarding": "paired"})  # noqa: SLF001
    return Cell(paired, cell._sample, cell._zero_forcing, cell._trusted)  # noqa: SLF001


class Cells(_Helpers[Samples]):
    """What a method with ``batched = True`` gets: a `Cell` whose arrays have the samples first.

    That holds for ``cells.channels``, and for all that the helpers take and give. ``cells[i]`` is
    one sample's `Cell`, with its own ``rng``, ``zero_forcing`` and ``refine``. The method returns
    one `Precoders` whose arrays have the samples first, or a list with one for each sample.

    Examples
    --------
    >>> def mrt(cells):
    ...     V = cells.channels.bs_ue.conj().swapaxes(-1, -2)
    ...     power = np.sum(abs(V) ** 2, axis=(1, 2, 3, 4), keepdims=True)
    ...     return relayopt.plugin.Precoders(V * np.sqrt(cells.scenario.budgets_w[0] / power))
    >>> mrt.batched = True
    >>> scenario = relayopt.Scenario(relays=0)
    >>> relayopt.solve_batch(scenario, scenario.draw_batch(3), method=mrt).se.shape
    (3,)
    """

    @cached_property
    def channels(self) -> ChannelBatch:
        """The method's own copy of the channels that the scheduler knows."""
        return self._sample.known if self._trusted else copied(self._sample.known)

    @property
    def rng(self) -> np.random.Generator:
        """A batch has none, since a sample's numbers would depend on the others."""
        raise RelayoptError(
            "a batch has no rng, because a sample's result must not depend on its batch; use "
            "cells[i].rng for sample i"
        )

    def __len__(self) -> int:
        return len(self._sample)

    def __getitem__(self, index: int) -> Cell:
        if index not in self._cells:
            sample = self._sample[index]
            if not isinstance(sample, Sample):
                raise RelayoptError(f"cells are indexed by a sample's number, not {index!r}")
            self._cells[index] = Cell(self._scenario, sample, self._zero_forcing, self._trusted)
        return self._cells[index]

    def __iter__(self) -> Iterator[Cell]:
        return (self[index] for index in range(len(self)))

    @cached_property
    def _cells(self) -> dict[int, Cell]:
        """They are kept, so that ``cells[i].rng`` goes on where it stopped."""
        return {}

    def _as_batch(self, array: Any) -> Any:
        return array

    def _given_back(self, precoders: Complex) -> Complex:
        return precoders

    def _checked(self, name: str, precoders: ArrayLike) -> Complex:
        array = direct_array(self._scenario, name, precoders, len(self))
        if not (self._trusted or np.all(np.abs(array) < LARGEST_ENTRY)):
            raise RelayoptError(f"{name} holds NaN, infinity or an absurd value")
        return _with_a_stream(array)

    def _iterated(self, found: Iterated) -> Precoders:
        told: dict[str, Any] = {
            "history": found.histories,
            "stop_reason": _STOP_REASONS[found.converged.astype(int)],
        }
        return Precoders(found.precoders, **told)

    def run(self, method: Any, **options: Any) -> Precoders | list[Precoders]:
        """What another method returns for these cells.

        Parameters
        ----------
        method, **options
            As for `Cell.run`.

        Returns
        -------
        Precoders or list of Precoders
            A batched method, such as `rzf` or `wmmse`, gives arrays with the samples first. Any
            other gives a list with one entry for each sample.
        """
        if not _pair_of(method, options) and is_batched(binding := bind("method", method, options)):
            trusted = is_built_in(binding)
            return binding(Cells(self._scenario, self._sample, self._zero_forcing, trusted))
        return [cell.run(method, **options) for cell in self]


def _with_a_stream(precoders: Complex) -> Complex:
    return precoders if precoders.size else np.zeros((*precoders.shape[:-1], 1), complex)


def _pair_of(method: Any, options: Mapping[str, Any]) -> list[str]:
    """The grouping and the power policy that `method` names, or nothing."""
    parts = split_method(method) if isinstance(method, str) else []
    if len(parts) != 2:
        return []
    if options:
        raise RelayoptError("give the options of GROUPING+POWER in its text, as in 'ocga(alpha=1)'")
    return parts
