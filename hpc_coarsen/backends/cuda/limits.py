"""What a GPU can't run, and the memory that it needs. This is arithmetic alone, so a login node can plan a run."""

from __future__ import annotations

import math
from collections.abc import Sequence

from hpc_coarsen.backends.cuda.layout import PIECE_BYTES, padded, tiles_along, tiling_along
from hpc_coarsen.backends.cuda.tiling import radices_of
from hpc_coarsen.backends.kind import Card
from hpc_coarsen.backends.needs import ArrayNeeds
from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.tree import Opaque, distinct_parts
from hpc_coarsen.program.stages import Stage
from hpc_coarsen.ranks.process_grid import half_spectrum

LONGEST = 65_536
LEAST_SHARED_BYTES = 64 * 2**10  # of any GPU that CUDA 13 supports
TABLE_BYTES = 200  # for each point along an axis: wavenumbers, twiddles and the Nyquist modes of a plane
TOTALS_SHARE = 0.25  # of one array: the shares of the sums, the histograms, and the Nyquist modes of a box


def check_case(shape: Sequence[int], stages: Sequence[Stage]) -> None:
    """Refuse a grid or a step that no kernel can be written for, and say what would work."""
    for n in shape:
        if n > LONGEST:
            raise InputError(
                f"grid.shape: on a GPU an axis has at most {LONGEST:,} points, not {n:,}; use --backend cpu"
            )
        if radices_of(n) is None:
            below = next(each for each in range(n, 0, -1) if radices_of(each))
            above = next(each for each in range(n, 2 * n) if radices_of(each))
            raise InputError(
                f"grid.shape: on a GPU the length of an axis has no prime factor above 13, and {n} has one; "
                f"use {below} or {above} points, or --backend cpu"
            )
    for part in distinct_parts(*(tree for stage in stages for tree in stage.assignments.values())):
        if isinstance(part, tuple) and isinstance(part[0], Opaque):
            raise InputError(
                f"the model's {part[0].name} is Python that can't be traced, as when it has an if or looks up a table, "
                "so a GPU can't run it; write it with arithmetic and NumPy's functions, write the equation as text, "
                "where there is where(condition, a, b), or use --backend cpu"
            )


def device_bytes(needs: ArrayNeeds, process_grid: tuple[int, ...], card: Card | None) -> int:
    """The bytes on the busiest rank's GPU."""
    shared_bytes = card.shared_bytes if card else LEAST_SHARED_BYTES
    mode_bytes = 2 * needs.itemsize
    shapes = _largest_pencils(needs.shape, process_grid)
    lengths = (*needs.shape, 1)
    stored = math.prod(shapes[0])
    on_grid = math.ceil(math.prod(shapes[-1][:-1]) / 2) * lengths[len(shapes) - 1]
    modes = (
        (needs.on_modes + TOTALS_SHARE) * stored + needs.on_grid * on_grid + max(needs.in_transit) * _in_transit(shapes)
    )

    workspace = 0
    for axis, shape in enumerate(shapes):
        tiling = tiling_along(axis, shape, lengths[axis], 1, needs.itemsize, shared_bytes)
        if not tiling.is_on_chip:
            workspace = max(workspace, tiles_along(axis, shape, tiling) * tiling.nbytes)
    return int(modes * mode_bytes) + workspace + TABLE_BYTES * sum(needs.shape)


def host_bytes(needs: ArrayNeeds, process_grid: tuple[int, ...], sharing: int) -> int:
    """The bytes in the busiest rank's own memory: some pieces, and two arrays if it exchanges with other ranks."""
    exchanged = 2 if math.prod(process_grid) > 1 else 0
    return 8 * PIECE_BYTES + exchanged * _in_transit(_largest_pencils(needs.shape, process_grid)) * 2 * needs.itemsize


def _largest_pencils(shape: tuple[int, ...], process_grid: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The shape of the busiest rank's modes, when it has whole lines along each axis in turn."""
    spectral = half_spectrum(shape)
    pencils = []
    for axis in range(len(spectral)):
        ranks = (*process_grid[:axis], 1, *process_grid[axis:])
        pencils.append(tuple(math.ceil(n / count) for n, count in zip(spectral, ranks, strict=True)))
    return pencils


def _in_transit(shapes: list[tuple[int, ...]]) -> int:
    return max(math.prod(padded(shape)) for shape in shapes)
