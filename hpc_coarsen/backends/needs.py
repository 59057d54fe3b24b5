"""What a run will ask a back end to hold."""

from __future__ import annotations

from typing import NamedTuple


class ArrayNeeds(NamedTuple):
    """How many arrays of each kind a run needs, on a grid of this `shape` whose numbers have `itemsize` bytes."""

    shape: tuple[int, ...]
    itemsize: int
    on_modes: int  # the states' arrays, and those that programs keep
    on_grid: int
    in_transit: tuple[int, ...]  # in the step, and then in each other program
    noises_on_modes: int
