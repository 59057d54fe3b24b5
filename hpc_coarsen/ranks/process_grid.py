"""Choosing how ranks are arranged. This is arithmetic alone, so a login node can plan a run."""

from __future__ import annotations

import math

from hpc_coarsen.errors import InputError
from hpc_coarsen.ranks.forecast import Machine, step_seconds

Shape = tuple[int, ...]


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


def largest_share(shape: Shape, process_grid: Shape) -> int:
    """The number of modes on the busiest rank, at the stage of the transform where it has most."""
    spectral, shares = half_spectrum(shape), []
    for whole_axis in range(len(spectral)):
        split = spectral[:whole_axis] + spectral[whole_axis + 1 :]
        shares.append(spectral[whole_axis] * math.prod(-(-n // p) for n, p in zip(split, process_grid, strict=True)))
    return max(shares)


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
    return step_seconds(
        largest_share(shape, process_grid), process_grid, Machine(min(ranks_per_node, math.prod(process_grid)))
    )


def times(shape: Shape) -> str:
    """A shape as text, such as 64x64."""
    return "x".join(map(str, shape))
