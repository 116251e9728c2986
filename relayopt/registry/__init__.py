"""Hooks, and look-up by name. `kinds` is the one table of the kinds of plugin."""

from relayopt.registry.lookup import register

__all__ = ["register"]
