"""Choosing how ranks are arranged. This is arithmetic alone, so a login node can plan a run."""

from __future__ import annotations

import math

from hpc_coarsen.errors import InputError
from hpc_coarsen.ranks.forecast import Machine, step_seconds

Shape = tuple[int, ...]

MOST_LANES = 8  # in double precision, on any processor
FEW_MODES = 2**13  # that stay in the cache, so spare lanes among them cost nothing


def half_spectrum(shape: Shape) -> Shape:
    """The shape of a real field's modes. A line of points is transformed as a plane that is one point across."""
    return (*shape[:-1], shape[-1] // 2 + 1) if len(shape) > 1 else (*shape, 1)


def limits(shape: Shape) -> Shape:
    """The most ranks along each axis of the process grid: every rank needs a line before and after each exchange."""
    spectral = half_spectrum(shape)
    return tuple(min(spectral[axis], spectral[axis + 1]) for axis in range(len(spectral) - 1))


def candidates(shape: Shape, ranks: int) -> list[Shape]:
    """Every process grid of so many ranks that gives each of them work."""
    most = limits(shape)
    if len(shape) < 3:
        return [(ranks,)] if ranks <= most[0] else []
    return [(p, ranks // p) for p in range(1, min(ranks, most[0]) + 1) if ranks % p == 0 and ranks // p <= most[1]]


def largest_share(shape: Shape, process_grid: Shape, lanes: int = 1) -> int:
    """The number of modes on the busiest rank, at the stage of the transform where it has most. That includes what
    fills up vectors of so many lanes: spare modes along the last axis, and spare rows along the one before.
    """
    return max(_share(shape, process_grid, axis, lanes) for axis in range(len(process_grid) + 1))


def modes_stored(shape: Shape, process_grid: Shape, lanes: int) -> int:
    """The modes of one array that the busiest rank stores, with the spare ones."""
    return _share(shape, process_grid, 0, lanes)


def _share(shape: Shape, process_grid: Shape, whole_axis: int, lanes: int) -> int:
    ranks = (*process_grid[:whole_axis], 1, *process_grid[whole_axis:])
    *others, rows, modes = (-(-n // p) for n, p in zip(half_spectrum(shape), ranks, strict=True))
    rows += -rows % (2 * lanes) if whole_axis == len(process_grid) and lanes > 1 else 0
    return math.prod(others) * rows * (modes + -modes % lanes)


def choose_lanes(shape: Shape, process_grid: Shape, most: int = MOST_LANES) -> int:
    """How many lines are transformed together: as many as a vector holds, unless the shares are so thin that spare
    lanes would more than double them.
    """
    limit = max(FEW_MODES, 2 * largest_share(shape, process_grid))
    return next(most >> i for i in range(most.bit_length()) if largest_share(shape, process_grid, most >> i) <= limit)


def choose_process_grid(shape: Shape, ranks: int, requested: Shape | None = None, ranks_per_node: int = 0) -> Shape:
    """The process grid that was requested, once checked, or else the fastest by the model. The ranks are taken to be on
    one node, unless `ranks_per_node` is given.
    """
    possible = candidates(shape, ranks)
    if not possible and len(shape) == 1:
        raise InputError(f"a 1D run takes one rank, not {ranks}; only the members of an ensemble can use more")
    if not possible:
        workable = next(n for n in range(min(ranks, math.prod(limits(shape))), 0, -1) if candidates(shape, n))
        raise InputError(
            f"a {times(shape)} grid can't be split over {ranks} ranks (the largest process grid is "
            f"{times(limits(shape))}); {workable} would work"
        )
    if requested is None:
        return min(possible, key=lambda grid: (step_cost(shape, grid, ranks_per_node or ranks), -grid[0]))
    if requested not in possible:
        raise InputError(
            f"the process grid {times(requested)} does not fit {ranks} ranks on a {times(shape)} grid; "
            f"these do: {', '.join(map(times, possible))}"
        )
    return requested


def step_cost(shape: Shape, process_grid: Shape, ranks_per_node: int) -> float:
    """The modelled seconds of a step on a process grid."""
    modes = largest_share(shape, process_grid, choose_lanes(shape, process_grid))
    return step_seconds(modes, process_grid, Machine(min(ranks_per_node, math.prod(process_grid))))


def times(shape: Shape) -> str:
    """A shape as text, such as 64x64."""
    return "x".join(map(str, shape))
