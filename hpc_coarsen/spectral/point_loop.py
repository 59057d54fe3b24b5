"""The template of every loop over points.

Two real rows are transformed as one complex line, so they lie interleaved, with their points in the order that the
transform along the last axis takes them. A rank's last row is there twice if it has no partner.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.compiled.arguments import Ints, Kernel
from hpc_coarsen.compiled.kernel_cache import KernelCache
from hpc_coarsen.formulas.tree import Variable
from hpc_coarsen.program.graph import POSITION, GridValues, InTransit, Noise, Profile
from hpc_coarsen.ranks.window import aligned_zeros
from hpc_coarsen.spectral.blocks import Points
from hpc_coarsen.spectral.grid import region_shape
from hpc_coarsen.spectral.loops import ANY_LINE, IN_BLOCK, IN_WHOLE, Loop, Loops
from hpc_coarsen.spectral.pencils import Pencils
from hpc_coarsen.spectral.white_noise import NoiseLines, NoiseSource, on_points

BY_ROW, BY_PLANE = 3, 4  # in the offsets


class PointLayout(NamedTuple):
    """What the template knows of a loop's arrays. `table` holds their addresses."""

    table: Ints
    n: int
    pairs: int  # of rows in one of this rank's planes
    first_row: int  # the number of this rank's first in the whole grid
    rows: int  # in a plane of the whole grid


class PointLoops(Loops):
    """The layout of the points. A grid with fewer than three axes has one plane."""

    def __init__(self, pencils: Pencils, scratch: NDArray, kernels: KernelCache) -> None:
        super().__init__(pencils, scratch, kernels)
        grid, (planes, rows, points) = pencils.grid, (1, *region_shape(pencils.real_region))[-3:]
        self.n, self._pairs, self.line_axis = 2 * points, (rows + 1) // 2, grid.dimension - 1
        self._sizes: dict[type, int] = {GridValues: planes * self._pairs * self.n}
        self.definitions = dict.fromkeys(POSITION, 0.0)
        for axis, each in enumerate(grid.axes):
            self.definitions[POSITION[axis]] = variable = Profile("position", axis=axis)
            self.memory[variable] = self.profile(axis, each.positions(slice(0, each.n)))

    def profile(self, axis: int, values: NDArray | float) -> NDArray:
        """The array of a `Profile`, from its values along the whole axis."""
        along = self.pencils.grid.axes[axis]
        own = np.broadcast_to(values, along.n)[self.pencils.real_region[axis]].astype(self.real)
        if axis == self.line_axis - 1:
            return np.append(own, own[-1])
        return (own[along.slots().argsort()] if axis == self.line_axis else own).repeat(2)

    def allocate(self, variable: Variable) -> NDArray:
        return aligned_zeros(self._sizes[type(variable)], self.real)

    def offset_of(self, variable: Variable) -> int | None:
        if isinstance(variable, Profile):
            return (ANY_LINE, BY_ROW, BY_PLANE)[self.line_axis - variable.axis]
        return {InTransit: IN_BLOCK, GridValues: IN_WHOLE, Noise: ANY_LINE}.get(type(variable))

    def noise_source(self, keys: list[int]) -> NoiseSource:
        return on_points(self.pencils, keys)

    def template(self, along_line: Callable[..., None], table: NDArray, loop: Loop) -> tuple[Kernel, tuple]:
        draw = loop.noise.draw

        def over_points(block: Points, layout: PointLayout, noise: NoiseLines) -> None:
            n, in_block = layout.n, 0
            for plane in range(block.plane0, block.plane1):
                for row in range(block.row0, block.row1, 2):
                    partner, first = min(row + 1, block.row1 - 1), layout.first_row + plane * layout.rows
                    draw(noise, first + row, first + partner)
                    offsets = (0, in_block, (plane * layout.pairs + row // 2) * n, row, 2 * plane)
                    along_line(layout.table, offsets, n, 1.0 if partner > row else 0.5)
                    in_block += n

        (planes, rows, _), in_plane = (slice(0, 1), *self.pencils.real_region)[-3:], self.pencils.grid.shape[-2]
        return over_points, PointLayout(table, self.n, self._pairs, planes.start * in_plane + rows.start, in_plane)
