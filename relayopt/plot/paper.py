"""The figures of the paper's four experiments."""

from __future__ import annotations

import xarray as xr
from matplotlib.axes import Axes

from relayopt.plot.studies import curves, surface
from relayopt.plot.style import subplots


def draw(name: str, results: xr.Dataset) -> Axes:
    """SE and ESE are shown per block, as in the paper."""
    if name == "grouping":
        left, right = subplots(1, 2)
        curves(results, "se", baseline="esga+sem", ax=left)
        curves(results, "groups", ax=right).set(yscale="log")
        return left
    if name == "budgets":
        axes = subplots(2, 1)
        for ax, metric in zip(axes, ("se", "ese"), strict=True):
            curves(results, metric, at={"relay_power_dbm": 40}, per_block=True, ax=ax)
        axes[0].set_title("Relay budgets of 40 dBm")
        return axes[0]
    axes = subplots(1, 2, three_d=True)
    for ax, metric in zip(axes, ("se", "ese"), strict=True):
        surface(results, metric, per_block=True, ax=ax)
        if name == "relays":
            ax.invert_yaxis()
        if name == "blocks":
            ax.invert_xaxis()
    return axes[0]
