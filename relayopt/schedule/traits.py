"""What a method, a grouping or a policy declares about itself, as attributes of its function."""

from __future__ import annotations

from relayopt.cell.scenario import Scenario
from relayopt.registry.binding import Binding
from relayopt.schedule.proofs import OBJECTIVES
from relayopt.schedule.scoring import is_pooled
from relayopt.support.errors import RelayoptError


def aim_of(plugin: Binding) -> str:
    """Its option `objective`, or else its trait of that name, which may be a function of its
    options."""
    declared = plugin.trait("objective", "se")
    if callable(declared):
        return declared(plugin.options)
    option = plugin.options.get("objective")
    return option if isinstance(option, str) and option in OBJECTIVES else declared


def require_pooling(s: Scenario, plugin: Binding) -> None:
    if is_pooled(s) and not plugin.trait("pooled", True):
        raise RelayoptError(
            f"the {plugin.kind} {plugin.name!r} cannot work with forwarding = 'pooled', as it "
            f"declares with pooled = False; set forwarding = 'paired', or choose another"
        )
