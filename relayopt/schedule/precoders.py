"""What a method returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from numpy.typing import ArrayLike

from relayopt.support.records import with_field_help


@with_field_help
@dataclass(frozen=True, eq=False)
class Relayed:
    """One stream through a relay: from the BS in phase 1, and on to the user in phase 2."""

    block: int
    """Its block's number."""
    user: int
    """Who gets the data."""
    relay: int
    """Who forwards it, counted from 0."""
    first: ArrayLike
    """The BS's precoder, (BS antennas,), in square roots of watts."""
    second: ArrayLike
    """The relay's precoder, (relay antennas,), in square roots of watts."""
    first_combiner: ArrayLike | None = None
    """The relay's combiner, (relay antennas,); by default the MMSE one."""
    second_combiner: ArrayLike | None = None
    """The user's combiner, (user antennas,); by default the MMSE one."""


@with_field_help
@dataclass(frozen=True, eq=False)
class Precoders:
    """A schedule in physical terms: what a method returns.

    A precoder's squared norm is its power in watts, and a zero one is no stream. A hop's amplitude
    is ``combiner @ H @ precoder``, with no conjugate. Each stream is decoded by itself, with all
    others as noise; `Cell.rotate` turns precoders so that this loses nothing.

    Examples
    --------
    >>> def mrt(cell):
    ...     V = cell.channels.bs_ue.conj().swapaxes(-1, -2)
    ...     V *= cell.scenario.budgets_w[0] ** 0.5 / np.linalg.norm(V)
    ...     return relayopt.plugin.Precoders(V)
    >>> scenario = relayopt.Scenario(relays=0)
    >>> relayopt.solve(scenario, scenario.draw(), method=mrt).budget_use.round(6).tolist()
    [1.0, 1.0]
    """

    direct: ArrayLike | None = None
    """The BS's precoders, (blocks, users, BS antennas, streams); the last axis may be left out for
    one stream a user. They are sent in both phases, unless `second` is given."""
    second: ArrayLike | None = None
    """The BS's precoders in phase 2, where the phases differ."""
    _: KW_ONLY
    relayed: Sequence[Relayed] = ()
    """The streams that go through relays, each a `Relayed`. With pooled forwarding, each counts as
    one stream into its relay and one out of it."""
    to_relays: ArrayLike | None = None
    """With pooled forwarding, the BS's precoders for the relays in phase 1, (blocks, relays, BS
    antennas, streams)."""
    from_relays: ArrayLike | None = None
    """With pooled forwarding, the relays' precoders in phase 2, (blocks, relays, users, relay
    antennas, streams). A relay delivers no more than it receives, whatever it sends."""
    combiners: ArrayLike | None = None
    """For `direct`, (blocks, users, streams, user antennas). Where they are left out or zero, a
    stream gets its MMSE combiner."""
    second_combiners: ArrayLike | None = None
    """The same for `second`."""
    to_relay_combiners: ArrayLike | None = None
    """The same for `to_relays`, (blocks, relays, streams, relay antennas)."""
    from_relay_combiners: ArrayLike | None = None
    """The same for `from_relays`, (blocks, relays, users, streams, user antennas)."""
    raw_combiners: bool = False
    """With neighbouring cells, whether the combiners are for the raw channels, as those of
    `Result.precoders` are. By default they are for the whitened channels that a method sees."""
    history: ArrayLike | None = None
    """The objective after each iteration, for `relayopt.plot.convergence`."""
    objective: str = "se"
    """What `history` records, "se", "ese", "power" (watts sent) or "dissipated"."""
    stop_reason: str | None = None
    """Why the iteration ended, such as "converged" or "max_steps"; see `Result.stop_reason`."""
