"""How a kernel sees the spectrum: a block of lines, and the wavenumbers of their modes.

It sees a line as real numbers, and treats the two parts of a mode as it would two modes.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hpc_coarsen.compiled.arguments import Doubles, Packed, Reals, pack
from hpc_coarsen.compiled.intrinsics import take
from hpc_coarsen.spectral.pencils import Pencils

ACROSS = (0,) * 8


class Lines(NamedTuple):
    """This rank's lines first ≤ line < stop, of each array."""

    values: Reals
    array_size: int
    first: int
    stop: int


class Modes(NamedTuple):
    """The Laplacian's symbol needs no table the size of the grid: k² = offset[line] + slope[line] × along[i]."""

    n: int  # the numbers in a line
    along: Reals
    kx: Reals
    across: Reals  # by line: offset, slope, ky and kz, of the real parts and then of the imaginary parts
    weights: Doubles


def modes_of(pencils: Pencils, real: np.dtype) -> Packed:
    grid, others = pencils.grid, range(1, pencils.grid.dimension)
    derivatives = [pencils.across_lines(axis, grid.second_derivative(axis)) for axis in others]
    offset = grid.k2([0.0, *derivatives])
    slope = (grid.k2([1 + offset, *derivatives]) - offset) / (1 + offset)
    wavenumbers = [*(pencils.across_lines(axis, grid.wavenumbers(axis)) for axis in others), 0 * offset][:2]
    across = np.stack([offset, slope, *wavenumbers])
    tables = [np.ascontiguousarray(table.T, real) for table in (grid.second_derivative(0), grid.wavenumbers(0), across)]
    return pack(Modes(tables[0].size, tables[0], tables[1], tables[2], pencils.line_weights()), real)


def across_line(modes: Modes, line: int) -> tuple:
    return take(modes.across, 8 * line, 1, ACROSS)


def wave(modes: Modes, across: tuple, i: int) -> tuple[Any, Any, Any, Any]:
    """k², kx, ky and kz."""
    offset, slope, ky, kz = across[4:] if i & 1 else across[:4]
    return offset + slope * modes.along[i], modes.kx[i], ky, kz
