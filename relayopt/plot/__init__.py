"""Figures for an IEEE column. Each function draws on `ax`, or on new axes, and returns them."""

from relayopt.plot.progress import convergence
from relayopt.plot.sample import cell
from relayopt.plot.studies import curves, heatmap, rate_cdf, surface, tradeoff
from relayopt.plot.style import save, subplots

__all__ = [
    "cell",
    "convergence",
    "curves",
    "heatmap",
    "rate_cdf",
    "save",
    "subplots",
    "surface",
    "tradeoff",
]
