"""The template of every loop over modes, which lie as `ModeStorage` says.

The real and imaginary parts of a mode are treated as two modes, each with its own wavenumbers, as between walls they
are.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.blocks import Rectangle
from hpc_coarsen.backends.cpu.codegen.arguments import Doubles, Ints
from hpc_coarsen.backends.cpu.codegen.generated import Generated
from hpc_coarsen.backends.cpu.codegen.kernel_cache import KernelCache
from hpc_coarsen.backends.cpu.codegen.line_loop import ACROSS, ALONG, BY_LANE, EVERYWHERE, NOWHERE, LineLoop
from hpc_coarsen.backends.cpu.codegen.lowering import Linking
from hpc_coarsen.backends.cpu.codegen.vector_code import WHOLE, Code, Value
from hpc_coarsen.backends.cpu.loops import ANY_LINE, IN_BLOCK, IN_WHOLE, Loop, Loops
from hpc_coarsen.backends.cpu.mode_storage import ModeStorage
from hpc_coarsen.backends.cpu.wall_sums import WallAdder
from hpc_coarsen.backends.cpu.white_noise import Drawer, NoiseSource, draw, on_modes
from hpc_coarsen.backends.symbols import REAL_PART, mode_symbols
from hpc_coarsen.formulas.expression import Expression
from hpc_coarsen.formulas.tree import Variable
from hpc_coarsen.grid import derivatives
from hpc_coarsen.program.graph import AxisValues, InTransit, Noise, NyquistModes, Spectrum, WallSums
from hpc_coarsen.ranks.window import aligned_zeros

BY_GROUP, BY_ROW, AT_NYQUIST, IN_SUMS = 3, 4, 5, 6  # in the offsets

# A loop that assigns to the first two adds each amount to its bin of the array HISTOGRAM in its memory.
BIN = Variable("bin")
AMOUNT = Variable("amount")
HISTOGRAM = Variable("histogram")


class ModeLayout(NamedTuple):
    """What the template knows of a loop's arrays. `table` holds their addresses."""

    table: Ints
    n: int
    per_s: int  # how many lines there are for each s of a block
    rows: int  # and for each group
    nyquist_offsets: Ints
    sum_offsets: Ints
    bins: Doubles
    amounts: Doubles
    histogram: Doubles


class ModeLoops(Loops):
    """The layout of the modes."""

    def __init__(self, storage: ModeStorage, scratch: NDArray, kernels: KernelCache) -> None:
        super().__init__(storage, scratch, kernels)
        self._storage = storage
        self.wall_adder = cache(partial(WallAdder, storage))
        """The `WallAdder` of an axis, which is made when it is first asked for."""
        grid = storage.pencils.grid
        others = range(1, grid.dimension)
        line = math.prod(storage.shape[1:])
        self.weight = AxisValues("weight", axis=grid.dimension - 1)
        self.definitions, tables = mode_symbols(grid, self.real)
        self.memory |= {each: self.axis_values(each.axis, table) for each, table in tables.items()}
        self.memory |= {each: aligned_zeros(line, np.dtype(float)) for each in (BIN, AMOUNT)}
        self.memory |= {HISTOGRAM: np.zeros(1), self.weight: np.stack([storage.weights] * 2, axis=1)}

        # Most lines have one element of Nyquist modes, so in an array of those they overlap but for that place.
        is_whole = np.zeros(storage.shape[0], bool)
        for axis in others:
            limit = derivatives.nyquist_limit(grid.axes[axis])
            is_whole |= (np.abs(storage.across_lines(axis, grid.wavenumbers(axis)[0])) >= limit).any(axis=1)
        places = 2 * self.lanes * np.arange(len(is_whole))
        self._nyquist_offsets = np.where(is_whole, places[-1] + line * is_whole.cumsum(), places).astype(np.int64)

    def histogram_loop(self, histogram: Variable, binned: Any, memory: Mapping[Variable, Any]) -> Loop:
        """The loop that adds a `binned` value to a histogram, whose totals are in `memory`."""
        _, index, amount = binned
        weighted = Expression(self.weight) * Expression(amount)
        return Loop(self, {BIN: index, AMOUNT: weighted.tree}, {**memory, HISTOGRAM: memory[histogram]})

    def axis_values(self, axis: int, values: NDArray) -> NDArray:
        """Lay out an `AxisValues`, from a row for the real parts and one for the imaginary parts.

        The rows differ only along the last axis.
        """
        if axis == self.pencils.grid.dimension - 1:
            return np.stack([self._storage.by_group(row) for row in values], axis=1)
        return np.array(values[0][self.pencils.spectral_region[1] if axis else self._storage.order])

    def allocate(self, variable: Variable) -> NDArray:
        if isinstance(variable, WallSums):
            return aligned_zeros(self.wall_adder(variable.axis).size, self.real)
        shape = self._storage.shape
        sizes = {Spectrum: math.prod(shape), NyquistModes: self._nyquist_offsets.max() + math.prod(shape[1:])}
        return aligned_zeros(sizes[type(variable)], self.real)

    def access(self, variable: Variable) -> tuple[int, str] | None:
        if isinstance(variable, AxisValues) and variable.axis == self.pencils.grid.dimension - 1:
            has_walls = self.pencils.grid.axes[-1].has_walls
            parts_differ = variable.name == REAL_PART or (has_walls and variable != self.weight)
            return BY_GROUP, ACROSS if parts_differ else BY_LANE
        if isinstance(variable, AxisValues):
            return (BY_ROW, NOWHERE) if variable.axis else (ANY_LINE, ALONG)
        if variable in (BIN, AMOUNT):
            return ANY_LINE, EVERYWHERE
        kinds = {InTransit: IN_BLOCK, WallSums: IN_SUMS, Spectrum: IN_WHOLE, NyquistModes: AT_NYQUIST, Noise: ANY_LINE}
        return next(((offset, EVERYWHERE) for kind, offset in kinds.items() if isinstance(variable, kind)), None)

    def noise_source(self, keys: list[int]) -> NoiseSource:
        return on_modes(self._storage, keys, self.kernels)

    def template(self, along_line: LineLoop, table: NDArray, loop: Loop) -> tuple[Generated, tuple]:
        (lines, n, _, _) = self._storage.shape
        histogram = (loop.arrays[each] for each in (BIN, AMOUNT, HISTOGRAM))
        per_s = self._storage.rows if self.pencils.grid.dimension == 3 else lines
        kernel = Generated(over_modes, self.lanes, along_line=along_line, has_histogram=BIN in loop.targets)
        axes = {each.axis for each in loop.variables if isinstance(each, WallSums)}
        assert len(axes) <= 1, "a fluid sticks to the walls of one axis only"
        sum_offsets = self.wall_adder(*axes).offsets if axes else self._nyquist_offsets  # which then go unread
        return kernel, ModeLayout(table, n, per_s, self._storage.rows, self._nyquist_offsets, sum_offsets, *histogram)


def over_modes(
    code: Code,
    block: Rectangle,
    layout: ModeLayout,
    noise: Drawer,
    *,
    along_line: LineLoop,
    has_histogram: bool,
    linking: Linking,
) -> None:
    """The kernel that takes a loop over each line of a block."""
    size = 2 * code.lanes * layout.n
    first = block.s0 * layout.per_s + block.i0
    for line in code.range(first, first + (block.s1 - block.s0) * (block.i1 - block.i0)):
        draw(code, noise, line, 0)
        by_group = 2 * code.lanes * (line // layout.rows)
        listed = (layout.nyquist_offsets[line], layout.sum_offsets[line])
        offsets = (0, (line - first) * size, line * size, by_group, line % layout.rows, *listed)
        along_line.write(code, linking, layout.table, offsets, layout.n)
        if has_histogram:
            _add_to_histogram(code, layout, size)


def _add_to_histogram(code: Code, layout: Any, size: Any) -> None:
    """The two parts of a mode most often share a bin. They are then added first, so that one need not wait."""
    builder = code.builder
    for element in code.range(0, size, 2 * code.lanes):
        for i in code.range(element, element + code.lanes, unroll=True):
            places = (i, i + code.lanes)
            one, other = (Value(builder, builder.fptosi(layout.bins[each].ir, WHOLE)) for each in places)
            real, imaginary = (layout.amounts[each] for each in places)
            with builder.if_else(builder.icmp_signed("==", one.ir, other.ir)) as (if_alike, if_not):
                with if_alike:
                    layout.histogram[one] += real + imaginary
                with if_not:
                    layout.histogram[one] += real
                    layout.histogram[other] += imaginary
