"""The types that plugin authors use. docs/plugins.md explains them."""

from relayopt.cell.link import Link
from relayopt.precoding.cell import Cell
from relayopt.precoding.precoders import Precoders, Relayed
from relayopt.schedule.outcome import Score
from relayopt.zero_forcing.power import Allocation, PowerProblem
from relayopt.zero_forcing.smcs import Block, OnDemand, Proposal, Query, SMCs
from relayopt.zero_forcing.table import Candidate, GroupTable

__all__ = [
    "Allocation",
    "Block",
    "Candidate",
    "Cell",
    "GroupTable",
    "Link",
    "OnDemand",
    "PowerProblem",
    "Precoders",
    "Proposal",
    "Query",
    "Relayed",
    "SMCs",
    "Score",
]
