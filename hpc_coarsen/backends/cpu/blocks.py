"""The cache-sized blocks of lines that a round trip shows to its visitors, with NumPy views of their values."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.codegen.arguments import Packed
from hpc_coarsen.grid.regions import Region, region_shape


class Rectangle(NamedTuple):
    """A block for kernels: the lines s0 ≤ s < s1, i0 ≤ i < i1 of a stage of an exchange. In the outer stage i is b, and
    in the inner one a row of cells. In 3D, s = 0 of the second exchange is this rank's plane `first_plane`.
    """

    s0: int
    s1: int
    i0: int
    i1: int
    first_plane: int = 0


class SpectralBlock(NamedTuple):
    """Some lines of the modes of each array, stored as `ModeStorage` says."""

    lines: slice  # among this rank's
    modes: NDArray  # by [array, line, kx, part, lane]
    packed: Packed  # its `Rectangle`


class RealBlock(NamedTuple):
    """Some rows of each array, on the grid. A row runs along the last axis, and a line holds several neighbouring ones:
    one in each lane of each part of its elements. A rank's last row is repeated to fill its line.
    """

    region: Region
    values: NDArray  # by [array, plane, line, slot, row of the line]
    slots: NDArray | slice  # where each point of a row is
    packed: Packed  # its `Rectangle`

    def read(self, array: int) -> NDArray:
        """A copy of one array's values, in the shape of the region."""
        shape = region_shape(self.region)
        lines = self.values[array]
        rows = np.array(lines[:, :, self.slots].swapaxes(2, 3), order="C").reshape(len(lines), -1, shape[-1])
        return np.ascontiguousarray(rows[:, : shape[-2]]).reshape(shape)

    def index_of(self, points: NDArray) -> tuple[NDArray, ...]:
        """Where some points are in an array's values. Each is a row of indices in the region."""
        plane, row, column = np.pad(points, ((0, 0), (3 - points.shape[1], 0))).T
        slots, rows = self.values.shape[-2:]
        return plane, row // rows, np.arange(slots)[self.slots][column], row % rows

    def write(self, array: int, values: NDArray) -> None:
        """Set one array's values, which are given in the shape of the region."""
        planes, lines, n, per_line = self.values.shape[1:]
        rows = values.reshape(planes, -1, n)
        filled = rows.take(np.arange(lines * per_line), axis=1, mode="clip").reshape(planes, lines, per_line, n)
        self.values[array][:, :, self.slots] = filled.swapaxes(2, 3)
