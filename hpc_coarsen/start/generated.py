"""Starts that are drawn from a seed: Voronoi grains, and droplets. Every rank draws the same centres."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import Delaunay, KDTree

from hpc_coarsen.case.tables.initial_table import Droplets
from hpc_coarsen.errors import InputError
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.grid.regions import Region, region_shape

NEAREST = 4  # the centres that shape the field at a point
MOST_ROUNDS = 2000  # of placing again the droplets that touch another


class Grains:
    """The Voronoi cells of `count` random centres, shared out among `members` fields, which add up to 1 everywhere."""

    def __init__(self, count: int, members: int, width: float, seed: int, grid: Grid) -> None:
        self._grid = grid
        self._width = width
        self._centres = centres_tree(np.random.default_rng(seed).random((count, grid.dimension)) * grid.lengths, grid)
        self._members = shared_out(self._centres, members, _neighbours(self._centres.data, grid), range(count))
        self._known: dict[tuple[int, ...], tuple[NDArray, NDArray]] = {}  # one search serves every member

    def values(self, member: int, region: Region) -> NDArray:
        """One member's field."""
        if (key := tuple(end for part in region for end in (part.start, part.stop))) not in self._known:
            distances, nearest = _nearest(self._centres, self._grid, region)
            weights = np.exp(2 * (distances[..., :1] - distances) / self._width)
            self._known[key] = self._members[nearest], (weights / weights.sum(axis=-1, keepdims=True)).astype("f4")
        members, weights = self._known[key]
        return (weights * (members == member)).sum(axis=-1, dtype=float)


def shared_out(centres: KDTree, members: int, neighbours: Sequence[Any], order: Iterable[int]) -> NDArray:
    """Give each grain a member. In some order, each gets a member that none of its neighbours has, if there is one. Of
    those it gets the one whose nearest grain is farthest from it, and among equals the rarest.
    """
    reach = min(centres.n, 3 * members + 1)
    found = np.full(centres.n + 1, members, np.uint8)
    uses = np.zeros(members)
    for grain in order:
        others = found[centres.query(centres.data[grain], range(1, reach + 1))[1]]
        ranks = np.full(members + 1, reach)
        touching = np.bincount(found[neighbours[grain]], minlength=members + 1)
        np.minimum.at(ranks, others, np.arange(reach))
        found[grain] = member = np.lexsort((uses, -ranks[:members], touching[:members]))[0]
        uses[member] += 1
    return found[:-1]


def _neighbours(centres: NDArray, grid: Grid) -> list[NDArray]:
    """The cells that touch each Voronoi cell, from Delaunay's triangulation of the centres and their nearer periodic
    images. It also has the corners of a far larger box, which get the number after the last.
    """
    count = len(centres)
    lengths = np.array(grid.lengths)
    shifts = np.array(list(itertools.product((0, -1, 1), repeat=grid.dimension))) * _periods(grid)
    images = (shifts[:, None] + centres).reshape(-1, grid.dimension)
    margin = 4 * (grid.volume / count) ** (1 / grid.dimension)
    (kept,) = np.nonzero((np.abs(images - lengths / 2) <= lengths / 2 + margin).all(axis=1))
    points = np.pad(images[kept], ((0, 0), (0, int(grid.dimension == 1))))  # a line can't be triangulated
    corners = 10 * lengths.max() * np.array(list(itertools.product((-1, 1), repeat=points.shape[1])))
    starts, others = Delaunay(np.vstack([points, corners]) / lengths.max()).vertex_neighbor_vertices
    numbers = np.append(kept % count, [count] * len(corners))
    return np.split(numbers[others[: starts[count]]], starts[1:count])


class PlacedDroplets:
    """Droplets at random places, at least two widths from each other and one from a wall. `table` has its defaults."""

    def __init__(self, table: Droplets, width: float, seed: int, grid: Grid) -> None:
        self._table = table
        self._width = width
        self._grid = grid
        generator = np.random.default_rng(seed)
        lengths = np.array(grid.lengths)
        deviations = np.clip(generator.standard_normal(table.count), -3, 3)
        self._radii = np.sort(table.radius * (1 + (table.spread or 0.0) * deviations))[::-1]
        reaches = self._radii + width
        has_walls = np.isin(range(grid.dimension), grid.walls)
        periods = _periods(grid)
        centres = np.empty((table.count, grid.dimension))
        volume = (2, np.pi, 4 / 3 * np.pi)[grid.dimension - 1] * np.sum(reaches**grid.dimension)
        fits = volume <= grid.volume and 2 * reaches[0] <= lengths.min()
        is_waiting = np.ones(table.count, bool)
        waiting = [table.count]
        # Only the loose droplets are searched anew in each round. They are those that were waiting a while ago.
        loose = np.arange(table.count)
        settled = np.arange(0)
        settled_tree = centres_tree(centres[settled], grid)
        while fits and len(waiting) <= MOST_ROUNDS and not _is_jammed(waiting):
            margins = reaches[is_waiting, None] * has_walls
            centres[is_waiting] = margins + generator.random(margins.shape) * (lengths - 2 * margins)
            if waiting[-1] < 0.8 * len(loose):
                loose = np.flatnonzero(is_waiting)
                settled = np.flatnonzero(~is_waiting)
                settled_tree = centres_tree(centres[settled], grid)
            tree = centres_tree(centres[loose], grid)
            near = tree.sparse_distance_matrix(settled_tree, 2 * reaches[0], output_type="ndarray")
            among_loose = loose[tree.query_pairs(2 * reaches[0], output_type="ndarray")]
            a, b = np.vstack([among_loose, np.column_stack([loose[near["i"]], settled[near["j"]]])]).T
            apart = np.linalg.norm((centres[a] - centres[b] + periods / 2) % periods - periods / 2, axis=1)
            # Of two that touch, the one that has just been placed gives way, or else the smaller.
            giving_way = np.where(is_waiting[b], b, a)[apart < reaches[a] + reaches[b]]
            if not len(giving_way):
                self._centres = centres_tree(centres, grid)
                return
            is_waiting = np.bincount(giving_way, minlength=table.count) > 0
            waiting.append(is_waiting.sum())
        raise InputError(
            f"initial.droplets: {table.count:,} droplets of radius {table.radius:g} can't be placed apart in this box; "
            f"with their interfaces they would fill {volume / grid.volume:.0%} of it. Use fewer or smaller ones"
        )

    def values(self, region: Region) -> NDArray:
        """The field."""
        distances, nearest = _nearest(self._centres, self._grid, region)
        share = (1 + np.tanh(2 * (self._radii[nearest] - distances).max(axis=-1) / self._width)) / 2
        return share * self._table.inside + (1 - share) * self._table.outside


def _is_jammed(waiting: list[int]) -> bool:
    """Whether droplets are sure to be left over, given how many were waiting after each round so far.

    Each doubling of the rounds places fewer than the one before, as the free room shrinks.
    """
    doublings_left = np.log2(MOST_ROUNDS / len(waiting))
    placed = waiting[len(waiting) // 2 - 1] - waiting[-1]
    return len(waiting) > 16 and waiting[-1] > 100 + placed * doublings_left


def _periods(grid: Grid) -> NDArray:
    """Between walls, a period so long that no image is ever the nearest."""
    return np.array([length * (3 if axis in grid.walls else 1) for axis, length in enumerate(grid.lengths)])


def centres_tree(centres: NDArray, grid: Grid) -> KDTree:
    """A tree that finds the nearest of some centres, across periodic edges too."""
    return KDTree(centres % _periods(grid), boxsize=_periods(grid))


def _nearest(centres: KDTree, grid: Grid, region: Region) -> tuple[NDArray, NDArray]:
    """The distances of the nearest centres from each point, and their numbers, along a last axis."""
    points = np.stack([np.broadcast_to(each, region_shape(region)) for each in grid.coordinates(region)], axis=-1)
    return centres.query(points, range(1, min(NEAREST, centres.n) + 1))
