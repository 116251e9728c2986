"""An earlier import path of what `relayopt.schedule.precoders` holds."""

from relayopt.schedule.precoders import Precoders, Relayed

__all__ = ["Precoders", "Relayed"]
