"""The figure of one sample's schedule."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from relayopt.cell.channels import Channels
from relayopt.cell.sample import check_fit
from relayopt.cell.scenario import Scenario
from relayopt.plot.arguments import checked
from relayopt.plot.progress import convergence
from relayopt.plot.style import COLOURS, UNLISTED, finish, flat_axes, line_style, styled, subplots
from relayopt.schedule.result import Result
from relayopt.support.errors import RelayoptError, require_type

__all__ = ["cell", "convergence"]

DIRECT, TO_RELAY, FROM_RELAY = "Direct", "To a relay", "From a relay"
_LINE_NUMBERS = {DIRECT: 0, TO_RELAY: 3, FROM_RELAY: 1}


@checked
@styled
def cell(scenario: Scenario, channels: Channels, result: Result, *, ax: Axes | None = None) -> Axes:
    """The cell from above, with who serves whom. Wider lines carry more rate.

    Parameters
    ----------
    scenario, channels
        What was solved. Only drawn channels have positions.
    result : Result
        The schedule.
    ax : Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    Axes
    """
    require_type("scenario", scenario, Scenario)
    require_type("channels", channels, Channels)
    require_type("result", result, Result)
    check_fit(scenario, channels)
    if channels.user_positions_m is None or channels.relay_positions_m is None:
        raise RelayoptError("only drawn channels have positions to plot")
    sizes = len(result.user_rates), len(result.budget_use)
    if sizes != (scenario.users, len(scenario.budgets_w)):
        raise RelayoptError("the result is of another cell: its users or relays are not these")
    users, relays = channels.user_positions_m / 1000, channels.relay_positions_m / 1000
    if ax is None:
        (ax,) = subplots()
        figure: Any = ax.figure
        figure.set_layout_engine("compressed")  # the usual one cuts off the label of square axes
    ax = flat_axes(ax)
    ax.add_patch(
        Circle((0, 0), scenario.radius_km, fill=False, color="0.6", linewidth=0.6, label=UNLISTED)
    )
    rates = _link_rates(result, users, relays)
    highest = max(rates.values(), default=0) or 1
    for kind, number in _LINE_NUMBERS.items():
        style: dict[str, Any] = line_style(number) | {"marker": ""}
        links = {(start, end): rate for (k, start, end), rate in rates.items() if k == kind}
        for ends, rate in links.items():
            width = 0.5 + 2 * rate / highest
            ax.plot(np.real(ends), np.imag(ends), linewidth=width, label=UNLISTED, **style)
        if links:
            ax.plot([], [], label=kind, **style)
    served, asleep = result.user_rates > 0, np.isin(np.arange(len(relays)), result.asleep)
    for points, name, marker, face in (
        (np.zeros(1, complex), "BS", "^", "black"),
        (relays[~asleep], "Relay", "s", COLOURS[1]),
        (relays[asleep], "Relay asleep", "D", "white"),
        (users[served], "Served user", "o", "black"),
        (users[~served], "Idle user", "x", "white"),
    ):
        if len(points):
            ax.plot(points.real, points.imag, marker, color="k", markerfacecolor=face, label=name)
    for number, place in enumerate(users):
        ax.annotate(str(number), (place.real, place.imag), (3, 2), textcoords="offset points")
    ax.set_aspect("equal")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, handlelength=1.8)
    return finish(ax, "x (km)", "y (km)", legend=False)


def _link_rates(
    result: Result, users: Any, relays: Any
) -> dict[tuple[str, complex, complex], float]:
    """The rate on each link, by its kind and its two ends. It goes hop by hop, since with pooled
    forwarding a stream ends or begins at its relay."""
    rates: dict[tuple[str, complex, complex], float] = defaultdict(float)
    for stream in result.streams:
        for hop in stream.hops:
            if stream.user is not None and stream.relay is None:
                link = (DIRECT, 0j, users[stream.user])
            elif stream.user is not None and hop.phase == 2:
                link = (FROM_RELAY, relays[stream.relay], users[stream.user])
            else:
                link = (TO_RELAY, 0j, relays[stream.relay])
            rates[link] += stream.rate
    return rates
