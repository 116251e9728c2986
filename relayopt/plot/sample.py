"""Figures of one sample's result."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from relayopt.cell.channels import Channels
from relayopt.cell.sample import check_fit
from relayopt.cell.scenario import Scenario
from relayopt.plot.style import COLOURS, UNLISTED, finish, line_style, literal, styled, subplots
from relayopt.schedule.result import Result, aim_of
from relayopt.study.reporting.quantities import axis_label
from relayopt.support.errors import RelayoptError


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
    check_fit(scenario, channels)
    if channels.user_positions_m is None or channels.relay_positions_m is None:
        raise RelayoptError("only drawn channels have positions to plot")
    users, relays = channels.user_positions_m / 1000, channels.relay_positions_m / 1000
    ax = ax or subplots()[0]
    ax.add_patch(
        Circle((0, 0), scenario.radius_km, fill=False, color="0.6", linewidth=0.6, label=UNLISTED)
    )
    rates: dict[tuple[int | None, int], float] = {}
    for stream in result.streams:
        rates[stream.relay, stream.user] = rates.get((stream.relay, stream.user), 0) + stream.rate
    styles: list[dict[str, Any]] = [line_style(number) | {"marker": ""} for number in (0, 1)]
    for (relay, user), rate in rates.items():
        path = np.array([0, users[user]] if relay is None else [0, relays[relay], users[user]])
        style = styles[relay is not None]
        ax.plot(
            path.real,
            path.imag,
            linewidth=0.5 + 2 * rate / max(rates.values()),
            label=UNLISTED,
            **style,
        )
    for style, name in zip(styles, ("Direct", "Relayed"), strict=True):
        ax.plot([], [], label=name, **style)
    served = result.user_rates > 0
    for points, name, marker, face in (
        (np.zeros(1, complex), "BS", "^", "black"),
        (relays, "Relay", "s", COLOURS[1]),
        (users[served], "Served user", "o", "black"),
        (users[~served], "Idle user", "o", "white"),
    ):
        if len(points):
            ax.plot(points.real, points.imag, marker, color="k", markerfacecolor=face, label=name)
    for number, place in enumerate(users):
        ax.annotate(str(number), (place.real, place.imag), (3, 2), textcoords="offset points")
    ax.set_aspect("equal")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, handlelength=1.8)
    return finish(ax, "x (km)", "y (km)", legend=False)


@styled
def convergence(result: Result, *, ax: Axes | None = None) -> Axes:
    """The objective after each iteration, and the bound where the method has one.

    Parameters
    ----------
    result : Result
        Its `history` is drawn.
    ax : Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    Axes
    """
    if not result.iterations:
        raise RelayoptError(f"the method {result.method!r} records no iterations")
    ax = ax or subplots()[0]
    steps = np.arange(1, result.iterations + 1)
    for values, name in zip(result.history.T, ("", ", bound"), strict=True):
        if np.isfinite(values).any():
            style = line_style(len(ax.lines))
            every = 1 + len(steps) // 15
            ax.plot(
                steps,
                values,
                label=literal((result.power_policy or result.method) + name),
                markevery=every,
                **style,
            )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    low, high = ax.get_ylim()
    if high - low < 1e-4 * high:  # a proof at the first node would fill the axis with digits
        ax.set_ylim(low * (1 - 1e-4), high * (1 + 1e-4))
    ax.ticklabel_format(axis="y", useOffset=False)
    return finish(ax, "Iteration", axis_label(aim_of(result)))
