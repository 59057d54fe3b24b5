"""Numbers from a run's records: fits with their errors, and comparisons."""
