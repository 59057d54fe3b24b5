"""A start for a counted field from a map of grain numbers. Every rank knows each grain's centre and neighbours."""

from __future__ import annotations

import heapq
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.case.tables.initial_table import MOST_CENTRES
from hpc_coarsen.errors import InputError
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.grid.regions import Region
from hpc_coarsen.planning.limits import SLAB_POINTS
from hpc_coarsen.ranks.collective import agree
from hpc_coarsen.start.files import opened_field
from hpc_coarsen.start.generated import centres_tree, shared_out
from hpc_coarsen.start.stored import Stored, Wanted


class GrainMap(NamedTuple):
    """The numbers of a map's grains in order, and the member that each is given."""

    numbers: NDArray
    members: NDArray
    clashes: int  # pairs of grains that touch, and have the same member

    def share(self, member: int, numbers: NDArray) -> NDArray:
        """One member's field, from a part of the map. A negative number belongs to no grain."""
        return ((numbers >= 0) & (self.members[self.numbers.searchsorted(numbers)] == member)).astype(float)


class _Census(NamedTuple):
    """What a part of a map holds."""

    numbers: NDArray
    phases: NDArray  # by [number, axis]: the sum of exp(iθ) over its points, where θ goes round as the axis repeats
    pairs: NDArray  # rows of two numbers that touch


def read_grain_map(path: Path, wanted: Wanted, members: int, grid: Grid, comm: MPI.Intracomm) -> GrainMap | None:
    """Share out the grains of a map among so many members. It is None if the file's numbers are not all whole.

    Collective.
    """
    with agree(comm), opened_field(path, wanted, grid.shape) as stored:
        shape = stored.shape_like(grid.shape) if wanted.any_shape else grid.shape
        axis, slabs = stored.slabs(shape, (comm.rank, comm.size), SLAB_POINTS)
        parts = [_census(stored, shape, slab, axis, grid) for slab in slabs if slab[axis].start < slab[axis].stop]
    parts = [part for each in comm.allgather(parts) for part in each]
    if any(part is None for part in parts):
        return None
    all_numbers, all_phases, all_pairs = map(np.concatenate, zip(*parts, strict=True))
    numbers, places = np.unique(all_numbers, return_inverse=True)
    if not 0 < len(numbers) <= MOST_CENTRES:
        raise InputError(f"initial.file: {path} has {len(numbers):,} grains, and there may be 1 to {MOST_CENTRES:,}")

    phases = np.zeros((len(numbers), grid.dimension), complex)
    np.add.at(phases, places, all_phases)
    # Rounded, as the last digits of the sums depend on the ranks.
    centres = np.round(np.angle(np.round(phases, 6)) / _turns(grid), 6) % 1 * grid.lengths
    pairs = numbers.searchsorted(np.unique(all_pairs, axis=0))
    neighbours: list[list[int]] = [[] for _ in numbers]
    for one, other in pairs.tolist():
        neighbours[one].append(other)
        neighbours[other].append(one)
    given = shared_out(centres_tree(centres, grid), members, neighbours, _hardest_first(neighbours))
    return GrainMap(numbers, given, int((given[pairs[:, 0]] == given[pairs[:, 1]]).sum()))


def _turns(grid: Grid) -> NDArray:
    """The angle that stands for each side of the box. Between walls the box repeats only with its mirror image."""
    return np.array([np.pi if axis in grid.walls else 2 * np.pi for axis in range(grid.dimension)])


def _census(stored: Stored, shape: tuple[int, ...], slab: Region, cut: int, grid: Grid) -> _Census | None:
    """The census of a slab which is cut across one axis, or None if it holds a number that is not whole."""
    values = stored.field(shape, slab).astype(float)
    if not (np.isfinite(values).all() and (values == np.rint(values)).all()):
        return None
    numbers, places = np.unique(values, return_inverse=True)
    places = places.reshape(values.shape)
    phases = np.zeros((len(numbers), len(shape)), complex)
    pairs = []
    for axis, (part, turn) in enumerate(zip(slab, _turns(grid), strict=True)):
        lines = np.moveaxis(values, axis, -1)
        angles = np.exp(1j * turn * (np.arange(part.start, part.stop) + 0.5) / shape[axis])
        np.add.at(phases[:, axis], np.moveaxis(places, axis, -1), np.broadcast_to(angles, lines.shape))
        if part.stop < shape[axis] or axis not in grid.walls:  # the points have neighbours beyond the slab's end
            beyond = values.take([0], axis)
            if axis == cut:
                following = part.stop % shape[axis]
                beyond = stored.field(shape, (*slab[:cut], slice(following, following + 1), *slab[cut + 1 :]))
            lines = np.concatenate([lines, np.moveaxis(beyond, axis, -1)], axis=-1)
        low = np.minimum(lines[..., :-1], lines[..., 1:])
        high = np.maximum(lines[..., :-1], lines[..., 1:])
        touch = (low >= 0) & (low < high)
        pairs.append(np.column_stack([low[touch], high[touch]]))
    return _Census(numbers[numbers >= 0], phases[numbers >= 0], np.unique(np.concatenate(pairs), axis=0))


def _hardest_first(neighbours: list[list[int]]) -> list[int]:
    """Matula and Beck's smallest-last order. In it no grain of a plane map comes after more than six of its
    neighbours, so seven members are always enough.
    """
    degrees = list(map(len, neighbours))
    order = dict[int, None]()
    waiting = sorted((degree, grain) for grain, degree in enumerate(degrees))
    while waiting:
        if (grain := heapq.heappop(waiting)[1]) in order:
            continue
        order[grain] = None
        for other in (each for each in neighbours[grain] if each not in order):
            degrees[other] -= 1
            heapq.heappush(waiting, (degrees[other], other))
    return list(reversed(order))
