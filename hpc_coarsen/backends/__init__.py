"""The back ends, which hold the arrays and run programs on them. `interface.py` is all that other code sees."""
