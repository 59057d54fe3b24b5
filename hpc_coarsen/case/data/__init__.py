"""Reading the files of the parameters that are data."""
