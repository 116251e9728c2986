"""What every method ends in: streams, their rates, and a checked `Result`."""
