"""An earlier import path of what `demands` and `energy` hold."""

from relayopt.schedule.demands import DEMAND_TOLERANCE, demands_of, share_met
from relayopt.schedule.energy import fixed_power_w, sleepers

__all__ = ["DEMAND_TOLERANCE", "demands_of", "fixed_power_w", "share_met", "sleepers"]
