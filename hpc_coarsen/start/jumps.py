"""Starting from an expression with jumps, so that it means the same on every grid.

At the grid's points alone, a jump is placed only to half a cell, and the mean of a conserved field is off for good. So
a point whose cell holds a jump gets the mean over that cell. Every other point keeps the expression's own value.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.formulas.tree import Formula, Tree
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.grid.regions import Region, region_shape, within

PARTS = 16  # into which a line across a cell is cut, to see whether its change is all in one place
CONCENTRATED = 0.5  # the share of the change that one part then has. No wave that the grid can hold gives it over 0.2
SAMPLES = 144  # in the cell of a jump
STRIDES = (1, 89, 53)  # of those along each axis, which spread them evenly. The first two are a Fibonacci lattice's
POINTS_AT_ONCE = 2**15
CELLS_AT_ONCE = 2**12
FAINT = 1e-9  # of the value, below which a change may be rounding


def with_jumps_averaged(tree: Tree, grid: Grid, region: Region) -> NDArray:
    """The values of an expression in x, y and z in a region. The ends of a periodic axis join, and may make a jump."""
    formula = Formula(tuple("xyz"[: grid.dimension]), tree)
    values = np.empty(region_shape(region))
    along, *others = region
    planes = max(1, POINTS_AT_ONCE // math.prod(values.shape[1:]))  # which bounds the memory of the formula's terms
    for first in range(along.start, along.stop, planes):
        slab = (slice(first, min(first + planes, along.stop)), *others)
        values[within(slab, region)] = _of_slab(formula, grid, slab)
    return values


def _of_slab(formula: Formula, grid: Grid, region: Region) -> NDArray:
    shape = region_shape(region)

    def at(positions: list[NDArray], offsets: NDArray) -> NDArray:
        """The values at some offsets from some points. The offsets are in cells, by [axis, ...]."""
        moved = [x + offset * h for x, offset, h in zip(positions, offsets, grid.spacing, strict=True)]
        for axis, length in enumerate(grid.lengths):
            if axis not in grid.walls:
                moved[axis] = np.where(moved[axis] < 0, moved[axis] + length, moved[axis])
        return np.asarray(formula(*moved), float)

    points = grid.coordinates(region)
    directions = np.eye(grid.dimension)[np.array(grid.shape) > 1]
    values = np.array(np.broadcast_to(formula(*points), shape), float)
    has_jump = np.zeros(shape, bool)
    with np.errstate(invalid="ignore", over="ignore"):
        for direction in directions:
            # A cell whose two halves change alike has no jump along this axis. That spares most a closer look.
            low, high = (at(points, side * direction) - values for side in (-0.5, 0.5))
            change = np.abs(low) + np.abs(high)
            is_suspect = (np.abs(low + high) > CONCENTRATED * change) & (change > FAINT * np.abs(values))
            for cells, centres in _batches(is_suspect, points):
                line = at(centres, np.outer(direction, np.linspace(-0.5, 0.5, PARTS + 1)))
                changes = np.abs(np.diff(np.broadcast_to(line, (len(cells[0]), PARTS + 1))))
                has_jump[cells] |= changes.max(axis=1) > CONCENTRATED * changes.sum(axis=1)

        lattice = (np.outer(STRIDES[: grid.dimension], np.arange(SAMPLES)) % SAMPLES + 0.5) / SAMPLES - 0.5
        for cells, centres in _batches(has_jump, points):
            means = at(centres, lattice * directions.sum(axis=0)[:, None]).mean(axis=-1)
            values[cells] = np.where(np.isfinite(means), means, values[cells])
    return values


def _batches(chosen: NDArray, points: list[NDArray]) -> list[tuple[tuple[NDArray, ...], list[NDArray]]]:
    """The indices of some chosen cells and their coordinates as columns, a few cells at a time."""
    indices = np.nonzero(chosen)
    batches = []
    for first in range(0, len(indices[0]), CELLS_AT_ONCE):
        cells = tuple(each[first : first + CELLS_AT_ONCE] for each in indices)
        batches.append((cells, [x.ravel()[each, None] for x, each in zip(points, cells, strict=True)]))
    return batches
