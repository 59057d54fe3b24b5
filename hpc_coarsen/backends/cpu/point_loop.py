"""The template of every loop over points, which lie as `RealBlock` says."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.blocks import Rectangle
from hpc_coarsen.backends.cpu.codegen.arguments import Ints
from hpc_coarsen.backends.cpu.codegen.generated import Generated
from hpc_coarsen.backends.cpu.codegen.kernel_cache import KernelCache
from hpc_coarsen.backends.cpu.codegen.line_loop import ACROSS, ALONG, EVERYWHERE, NOWHERE, LineLoop
from hpc_coarsen.backends.cpu.codegen.lowering import Linking
from hpc_coarsen.backends.cpu.codegen.vector_code import Code
from hpc_coarsen.backends.cpu.loops import ANY_LINE, IN_BLOCK, IN_WHOLE, Loop, Loops
from hpc_coarsen.backends.cpu.mode_storage import ModeStorage
from hpc_coarsen.backends.cpu.transforms.last_axis import SPARE_ELEMENTS
from hpc_coarsen.backends.cpu.white_noise import Drawer, NoiseSource, draw, on_points
from hpc_coarsen.backends.symbols import point_symbols
from hpc_coarsen.formulas.tree import Variable
from hpc_coarsen.grid.regions import region_shape
from hpc_coarsen.program.graph import AxisValues, GridValues, InTransit, Noise
from hpc_coarsen.ranks.window import aligned_zeros

BY_ROW, BY_PLANE = 3, 4  # in the offsets


class PointLayout(NamedTuple):
    """What the template knows of a loop's arrays. `table` holds their addresses."""

    table: Ints
    n: int
    lines: int  # in one of this rank's planes
    own_rows: int
    first_row: int  # the number of this rank's first in the whole grid
    rows: int  # in a plane of the whole grid


class PointLoops(Loops):
    """The layout of the points. A grid with fewer than three axes has one plane."""

    def __init__(self, storage: ModeStorage, scratch: NDArray, kernels: KernelCache) -> None:
        super().__init__(storage, scratch, kernels)
        grid = self.pencils.grid
        (planes, self._rows, n) = (1, *region_shape(self.pencils.real_region))[-3:]
        self._lines = -(-self._rows // (2 * self.lanes))
        self._last = grid.dimension - 1
        self._sizes: dict[type, int] = {GridValues: planes * self._lines * 2 * self.lanes * n}
        self.weight = AxisValues("weight", axis=self._last - 1)
        self.memory[self.weight] = 1.0 * (np.arange(self._lines * 2 * self.lanes) < self._rows)
        self.definitions, tables = point_symbols(grid, self.real)
        self.memory |= {each: self.axis_values(each.axis, table) for each, table in tables.items()}

    def axis_values(self, axis: int, values: NDArray | float) -> NDArray:
        """Lay out an `AxisValues`, from its values along the whole axis."""
        along = self.pencils.grid.axes[axis]
        own = np.broadcast_to(values, along.n)[self.pencils.real_region[axis]].astype(self.real)
        if axis == self._last - 1:
            return np.pad(own, (0, -len(own) % (2 * self.lanes)), "edge")
        return own[along.slots().argsort()] if axis == self._last else own

    def allocate(self, variable: Variable) -> NDArray:
        if isinstance(variable, AxisValues):
            return self.axis_values(variable.axis, 0.0)
        return aligned_zeros(self._sizes[type(variable)], self.real)

    def access(self, variable: Variable) -> tuple[int, str] | None:
        if isinstance(variable, AxisValues):
            return ((ANY_LINE, ALONG), (BY_ROW, ACROSS), (BY_PLANE, NOWHERE))[self._last - variable.axis]
        offset = {InTransit: IN_BLOCK, GridValues: IN_WHOLE, Noise: ANY_LINE}.get(type(variable))
        return None if offset is None else (offset, EVERYWHERE)

    def noise_source(self, keys: list[int]) -> NoiseSource:
        return on_points(self.pencils.grid.shape[-1], self.lanes, keys, self.kernels)

    def template(self, along_line: LineLoop, table: NDArray, loop: Loop) -> tuple[Generated, tuple]:
        (planes, rows, _) = (slice(0, 1), *self.pencils.real_region)[-3:]
        (in_plane, n) = self.pencils.grid.shape[-2:]
        first_row = planes.start * in_plane + rows.start
        kernel = Generated(over_points, self.lanes, along_line=along_line)
        return kernel, PointLayout(table, n, self._lines, self._rows, first_row, in_plane)


def over_points(
    code: Code, block: Rectangle, layout: PointLayout, noise: Drawer, *, along_line: LineLoop, linking: Linking
) -> None:
    """The kernel that takes a loop over each line of a block."""
    height = 2 * code.lanes
    n = layout.n
    in_block = code.variable(code.whole(0))
    for plane in code.range(block.first_plane + block.s0, block.first_plane + block.s1):
        for line in code.range(block.i0, block.i1):
            row = line * height
            first = layout.first_row + plane * layout.rows
            draw(code, noise, first + row, first + layout.own_rows - 1)
            offsets = (0, in_block[0], (plane * layout.lines + line) * n * height, row, plane)
            along_line.write(code, linking, layout.table, offsets, n)
            in_block[0] += (n + SPARE_ELEMENTS) * height
