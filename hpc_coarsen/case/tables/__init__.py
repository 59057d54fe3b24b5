"""The tables of a case file, and the values that their keys take."""
