"""What a program is: a graph of array operations, cut into stages on the modes and on the grid.

`builders/` makes programs, and `backends/` runs them. Nothing here knows an equation, or how arrays lie in memory.
"""
