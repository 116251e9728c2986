"""Errors, units and the parsing of NAME(options)."""
