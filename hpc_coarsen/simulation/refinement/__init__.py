"""The grid that chooses itself. docs/method.md explains it, under "The grid".

Now and then a few steps are rehearsed on the working grid and on a finer one. If the two motions differ, the run goes
back to the last state that passed, and on from there on the finer grid. Start with `refiner.py`.
"""
