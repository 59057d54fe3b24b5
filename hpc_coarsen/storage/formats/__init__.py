"""The format of each kind of file in a run directory."""
