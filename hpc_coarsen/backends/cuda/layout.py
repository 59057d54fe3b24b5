"""How a rank's arrays lie in the device's memory. This is arithmetic alone, so a login node can plan a run.

Stored modes are in natural order, by [kz, ky, kx]. An array in transit is complex, by [x, y, z], and is transformed in
place, an axis at a time. Its rows along the last axis are padded, so that the columns of a tile are aligned.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from hpc_coarsen.backends.cuda.tiling import Tiling, choose_tiling

MOST_COLUMNS = 8  # in a tile, which then reads 128 bytes together in double precision
ROW_TILE_POINTS = 2048  # that a tile of rows should have, to keep its block busy
MOST_ROW_LANES = 128
PIECE_BYTES = 2**22  # that go to or from the host at a time


def padded(shape: Sequence[int]) -> tuple[int, ...]:
    """The shape in memory of an array in transit."""
    *others, last = shape
    return (*others, last + -last % _columns(last))


def tiling_along(axis: int, shape: Sequence[int], n: int, arrays: int, itemsize: int, shared_bytes: int) -> Tiling:
    """The tiling of some arrays in transit, which have this shape and whole lines along an axis of n points."""
    if axis == len(shape) - 1:
        most_lanes = min(MOST_ROW_LANES, 1 << (max(1, ROW_TILE_POINTS // n).bit_length() - 1))
    else:
        most_lanes = _columns(shape[-1])
    return choose_tiling(n, most_lanes, arrays, itemsize, shared_bytes)


def tiles_along(axis: int, shape: Sequence[int], tiling: Tiling) -> int:
    """How many tiles cover those arrays."""
    if axis == len(shape) - 1:
        return math.ceil(math.prod(shape[:-1]) / (2 * tiling.lanes))
    return math.prod(padded(shape)) // (shape[axis] * tiling.lanes)


def _columns(modes: int) -> int:
    return min(MOST_COLUMNS, 1 << (modes - 1).bit_length())
