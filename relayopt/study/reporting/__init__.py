"""Statistics and tables from a study's results."""
