"""Joining the pieces that each rank has labelled into whole domains. Nothing here needs MPI."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.grid.grid import Grid


class Pieces(NamedTuple):
    """Sets of points, each joined without crossing a periodic edge. They are numbered through all ranks."""

    sums: NDArray  # by piece: the number of its points, and the sum of their indices along each axis
    first: NDArray  # by piece: the least flat index of its points
    walls: NDArray  # by piece: bit 2 × axis if it touches the low wall, and the next bit for the high one
    members: NDArray  # by piece: which member of a counted field is the largest in it
    links: NDArray  # rows of two pieces of a domain that touch, and the axis whose periodic edge is between them, or −1
    contacts: NDArray  # rows of two pieces of different grains that touch


def join(pieces: Pieces, grid: Grid) -> tuple[dict[str, NDArray], NDArray]:
    """The columns of the domains, in the order of their first points; and the domain of each piece."""
    inner = pieces.links[:, 2] < 0
    parts = _components(len(pieces.first), pieces.links[inner])
    pieces = _merged(pieces, parts, pieces.links[~inner])
    shifts, winds = _unwrapped(len(pieces.first), np.unique(pieces.links, axis=0), grid.dimension)
    pieces.sums[:, 1:] += shifts * pieces.sums[:, :1] * grid.shape
    owners = _components(len(pieces.first), pieces.links)
    domains = _merged(pieces, owners, pieces.links[:0])

    points = domains.sums[:, 0]
    winding = np.zeros((len(domains.first), grid.dimension), bool)
    for piece, axes in winds:
        winding[owners[piece]] |= axes
    spans = np.asarray(winding.any(axis=1))
    for axis in grid.walls:
        spans |= (domains.walls >> 2 * axis) & 3 == 3
    indices = domains.sums[:, 1:] % (points[:, None] * grid.shape) / points[:, None]
    centres = (indices + [0.5 * axis.has_walls for axis in grid.axes]) * grid.spacing
    centres[winding] = np.nan
    order = np.argsort(domains.first)
    sides = np.bincount(np.unique(np.sort(domains.contacts), axis=0).ravel(), minlength=len(order)).astype(np.int32)
    columns = {"volume": points * np.prod(grid.spacing), "spans": spans, "centre": centres}
    columns |= {"member": domains.members, "sides": sides}
    numbers = np.empty_like(order)
    numbers[order] = np.arange(len(order))
    return {name: each[order] for name, each in columns.items()}, numbers[owners][parts]


def _components(count: int, links: NDArray) -> NDArray:
    from scipy import sparse  # slow to load
    from scipy.sparse import csgraph

    graph = sparse.coo_array((np.ones(len(links), bool), (links[:, 0], links[:, 1])), shape=(count, count))
    return csgraph.connected_components(graph, directed=False)[1]


def _merged(pieces: Pieces, owners: NDArray, links: NDArray) -> Pieces:
    count = owners.max(initial=-1) + 1
    sums = np.zeros((pieces.sums.shape[1], count), np.int64)
    walls = np.zeros(count, np.uint8)
    first = np.full(count, np.iinfo(np.int64).max)
    for total, column in zip(sums, pieces.sums.T, strict=True):
        np.add.at(total, owners, column)
    np.minimum.at(first, owners, pieces.first)
    touching = np.flatnonzero(pieces.walls)
    np.bitwise_or.at(walls, owners[touching], pieces.walls[touching])
    members = np.zeros(count, pieces.members.dtype)
    links = np.column_stack([owners[links[:, :2]], links[:, 2]])
    members[owners] = pieces.members
    return Pieces(sums.T, first, walls, members, links, owners[pieces.contacts])


def _unwrapped(count: int, links: NDArray, dimension: int) -> tuple[NDArray, list[tuple[int, NDArray]]]:
    """By how many boxes to move each piece so that it meets its neighbours; and those for which two ways disagree,
    with the axes that they wind round.
    """
    neighbours = defaultdict(list)
    for high_side, low_side, axis in links.tolist():
        neighbours[high_side].append((low_side, axis, 1))
        neighbours[low_side].append((high_side, axis, -1))
    placed: dict[int, list[int]] = {}
    winds = []
    for root in neighbours:
        queue = [] if root in placed else [root]
        placed.setdefault(root, [0] * dimension)
        for piece in queue:
            for other, axis, step in neighbours[piece]:
                shift = placed[piece].copy()
                shift[axis] += step
                if other not in placed:
                    placed[other] = shift
                    queue.append(other)
                elif placed[other] != shift:
                    winds.append((root, np.not_equal(placed[other], shift)))
    shifts = np.zeros((count, dimension), np.int64)
    shifts[list(placed)] = np.reshape(list(placed.values()), (-1, dimension))
    return shifts, winds
