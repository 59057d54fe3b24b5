"""Studies: sets of ordinary runs, and what they say about error."""
