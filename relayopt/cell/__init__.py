"""A cell: its parameters, and its channels as drawn, given or estimated."""
