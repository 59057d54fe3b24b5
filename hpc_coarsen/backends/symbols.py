"""The symbols of the grid that a program may read, such as k² and x, as trees in arrays that vary along one axis.

So no back end needs a table the size of the grid.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.formulas.expression import Expression, double, rounded, tree_of, where
from hpc_coarsen.grid import derivatives
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.program import graph
from hpc_coarsen.program.graph import Assignments, AxisValues

REAL_PART = "real part"  # the name of the array that is 1 for the real parts of modes and 0 for the imaginary ones
DOUBLE = np.dtype(float)


class Symbols(NamedTuple):
    """The tree of each symbol, and the values along a whole axis of each array that those trees read."""

    definitions: Assignments
    tables: dict[AxisValues, NDArray]


def point_symbols(grid: Grid, real: np.dtype) -> Symbols:
    """The symbols on the grid, in the precision `real`."""
    symbols = Symbols(dict.fromkeys(graph.POSITION, 0.0), {})
    for index, axis in enumerate(grid.axes):
        position = AxisValues("position", axis=index)
        symbols.tables[position] = axis.positions(slice(0, axis.n)).astype(real)
        symbols.definitions[graph.POSITION[index]] = position

        signs = derivatives.signs(axis)
        if isinstance(signs, float):
            symbols.definitions[graph.SIGN[index]] = signs
        else:
            sign = AxisValues("sign", axis=index)
            symbols.tables[sign] = signs.astype(real)
            symbols.definitions[graph.SIGN[index]] = sign
    return symbols


def mode_symbols(grid: Grid, real: np.dtype) -> Symbols:
    """The symbols on the modes. Each table has a row for the modes' real parts and one for their imaginary parts."""
    tables: dict[AxisValues, NDArray] = {}
    axes = range(grid.dimension)

    def table(name: str, axis: int, values: NDArray, dtype: np.dtype = real) -> Expression:
        variable = AxisValues(name, axis=axis)
        tables[variable] = values.astype(dtype)
        return Expression(variable)

    # k² is an offset plus a slope times a function of kx, so a kernel works out the first two once for a line along kx.
    along = rounded(table("second derivative", 0, grid.second_derivative(0)))
    across = {axis: double(table("second derivative", axis, grid.second_derivative(axis), DOUBLE)) for axis in axes[1:]}
    offset = sum(across.values())
    if grid.dimension == 3:
        offset = offset - grid.coupling(1, 2) * across[1] * across[2]
    if grid.coupling(0, 1):
        along = rounded(1.0 - sum(grid.coupling(0, axis) * each for axis, each in across.items())) * along
    k2 = rounded(offset) + along

    k = [rounded(table("k", axis, grid.wavenumbers(axis))) for axis in axes]
    multipliers, _, remainder = derivatives.multipliers(grid, k2, k)
    is_real = table(REAL_PART, axes[-1], np.outer([1.0, 0.0], np.ones(grid.spectral_shape[-1])))
    meanings = {
        graph.UNIFORM: where(k2 > 0, 0.0, is_real),
        graph.REMAINDER: remainder,
        **dict(zip(graph.WAVEVECTOR, [k2, *k, 0.0], strict=False)),
        **dict(zip(graph.DERIVATIVE, multipliers, strict=False)),
        **{graph.K_IN_DOUBLE[axis]: table("k in double", axis, grid.wavenumbers(axis), DOUBLE) for axis in axes},
    }
    for index in grid.walls:
        axis = grid.axes[index]
        # Moving the mode k = 0 of a periodic axis changes its sign, and with no walls on the last axis, its part too.
        if axis.is_last:
            parts = Expression(1.0)
        elif axis.keeps_parts_apart:
            parts = is_real
        else:
            parts = 1.0 - is_real
        is_level = sum(abs(k[other]) for other in axes if other != index) <= 0
        meanings[graph.SLIDING[index]] = where(is_level, -1.0 * parts, 0.0)
        meanings[graph.SHEET[index]] = table("sheet", index, axis.sheet())
        meanings[graph.PARITY[index]] = table("parity", index, (-1.0) ** axis.mode_numbers())
    return Symbols({symbol: tree_of(each) for symbol, each in meanings.items()}, tables)
