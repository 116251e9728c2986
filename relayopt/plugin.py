"""The types that plugin authors use. docs/plugins.md explains them."""

from relayopt.cell.fading import FadingLink
from relayopt.cell.link import Link
from relayopt.cell.placement import Area, Positions
from relayopt.cell.power_model import Site, SitePower
from relayopt.precoding.cell import Cell, Cells
from relayopt.precoding.precoders import Precoders, Relayed
from relayopt.schedule.outcome import Score
from relayopt.zero_forcing.allocation import Allocation
from relayopt.zero_forcing.power import PowerProblem
from relayopt.zero_forcing.smcs import Block, OnDemand, Proposal, Query, SMCs
from relayopt.zero_forcing.table import Candidate, GroupTable

__all__ = [
    "Allocation",
    "Area",
    "Block",
    "Candidate",
    "Cell",
    "Cells",
    "FadingLink",
    "GroupTable",
    "Link",
    "OnDemand",
    "Positions",
    "PowerProblem",
    "Precoders",
    "Proposal",
    "Query",
    "Relayed",
    "SMCs",
    "Score",
    "Site",
    "SitePower",
]
