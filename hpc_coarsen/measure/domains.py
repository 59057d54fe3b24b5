"""Domains: the sets of points on one side of a threshold that are joined by faces. Grains are those at which the same
member of a counted field is the largest.

Each rank labels its own points, and sees one more layer of its neighbours'. Rank 0 gets a few numbers for each piece.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from numpy.typing import NDArray

from hpc_coarsen.compiled.arguments import Ints, Words, pack
from hpc_coarsen.compiled.kernel_cache import KernelCache
from hpc_coarsen.measure.cells import cells_of, sum_cells
from hpc_coarsen.measure.joining import Pieces, join
from hpc_coarsen.ranks.collective import agree
from hpc_coarsen.spectral.grid import Grid, Region, region_shape, within
from hpc_coarsen.spectral.pencils import Pencils

Sweep = Callable[[Callable[[Region, NDArray], None]], None]
POINTS_AT_ONCE = 2**18
TINY = np.finfo(np.float32).tiny


class Labelled(NamedTuple):
    """One rank's labels, and room for the sums and the first point of each labelled piece. It is for a kernel."""

    labels: Words  # 0 outside, and from 1 in the order of their first points
    shape: Ints  # of three axes
    sums: Ints  # by label: its points, and the sums of their three indices
    first: Ints  # by label: the flat index of its first point


class Found(NamedTuple):
    """The columns of a record, which only rank 0 gets, and if they were asked for, the labels of this rank's points."""

    record: dict[str, Any]
    labels: NDArray | None  # a domain's number plus 1, or 0


class DomainFinder:
    """It finds the domains of a field. Making one is collective, as is each call. `grid` is in the user's units."""

    def __init__(self, pencils: Pencils, grid: Grid, kernels: KernelCache) -> None:
        self._pencils, self._grid, self._own, self._real = pencils, grid, pencils.own, kernels.real
        self._sum_cells, self._sum_labels = kernels.request(sum_cells), kernels.request(_sum_labels)
        kernels.load()

    def domains(self, sweep: Sweep, labelled: bool) -> Found:
        """`sweep` shows each block of heights above the threshold."""
        heights = [self._with_room(np.float32)]
        sweep(lambda region, values: _narrow(values, heights[0][within(region, self._own)]))
        with self._ranks() as ranks:
            _fill_room(ranks, heights[0])
            return self._find(ranks, (heights.pop() for _ in range(1)), None, labelled)

    def grains(
        self, sweep: Callable[[Callable[[Region, list[NDArray]], None]], None], count: int, labelled: bool
    ) -> Found:
        """`sweep` shows each block of `count` fields. A grain's height is its member's lead over the next."""
        members, leads = self._with_room(np.uint8), self._with_room(np.float32)

        def take(region: Region, fields: list[NDArray]) -> None:
            first, second, member = fields[0], np.full_like(fields[0], -np.inf), members[within(region, self._own)]
            for index, values in enumerate(fields[1:], 1):
                member[values > first] = index
                first, second = np.maximum(first, values), np.maximum(second, np.minimum(first, values))
            leads[within(region, self._own)] = np.clip(first - second, TINY, 1 / TINY)

        sweep(take)
        with self._ranks() as ranks:
            _fill_room(ranks, members)
            _fill_room(ranks, leads)
            return self._find(ranks, (np.where(members == i, leads, -leads) for i in range(count)), members, labelled)

    def _find(
        self, ranks: MPI.Cartcomm, each_heights: Iterator[NDArray], members: NDArray | None, labelled: bool
    ) -> Found:
        comm, own = self._pencils.comm, tuple(map(slice, region_shape(self._own)))
        with agree(comm):
            labels, counts, sums = self._label(each_heights, own)
        of_label = np.repeat(np.arange(-1, len(counts), dtype=np.int8), [1, *counts])
        pieces = self._pieces(labels, of_label, ranks, has_contacts=members is not None)
        euler, area = comm.allreduce(sums) / (1, 1 if members is None else 2)  # a boundary has a grain on each side
        everyone = pkl5.Intracomm(comm).gather(pieces)  # pkl5 has no limit of 2 GB
        record, shares = dict[str, Any](), None
        with agree(comm):
            if everyone is not None:
                record, owners = join(Pieces(*map(np.concatenate, zip(*everyone, strict=True))), self._grid)
                shares = np.split(owners, np.cumsum([len(each.first) for each in everyone[:-1]], dtype=int))
                record = {
                    name: each
                    for name, each in record.items()
                    if members is not None or name not in ("member", "sides")
                }
                record = {"count": len(record["volume"]), "interface": float(area), "euler": round(euler), **record}
        if not labelled:
            return Found(record, None)
        table = np.append(0, pkl5.Intracomm(comm).scatter(shares) + 1).astype(np.int32)
        for part in np.array_split(labels.reshape(-1), -(-labels.size // POINTS_AT_ONCE)):
            table.take(part, out=part, mode="clip")
        return Found(record, labels)

    def _label(self, each_heights: Iterator[NDArray], own: Region) -> tuple[NDArray, list[int], NDArray]:
        """The labels of the pieces where any of some heights is above 0, the number of each one's pieces, and the sums
        over their cells.
        """
        from scipy import ndimage  # slow to load

        labels, counts, sums = np.empty(0), list[int](), np.zeros(2)
        for heights in each_heights:
            cells = cells_of(heights, self._grid, self._own)
            self._sum_cells.call(pack(cells))
            sums, inside = sums + cells.sums, heights[own] > 0
            del heights, cells
            found, count = ndimage.label(inside, output=np.int32)
            labels = np.add(found, sum(counts), out=labels, where=inside) if counts else found
            counts.append(count)
        return labels, counts, sums

    def _with_room(self, dtype: type) -> NDArray:
        """Zeros for this rank's points, with room for one more layer on the high side of each axis."""
        with agree(self._pencils.comm):
            return np.zeros([n + 1 for n in region_shape(self._own)], dtype)

    @contextmanager
    def _ranks(self) -> Iterator[MPI.Cartcomm]:
        pencils = self._pencils
        ranks = pencils.comm.Create_cart([*pencils.process_grid, 1], [True] * len(pencils.aligned), reorder=False)
        try:
            yield ranks
        finally:
            ranks.Free()

    def _pieces(self, labels: NDArray, members: NDArray, ranks: MPI.Cartcomm, has_contacts: bool) -> Pieces:
        """`members` are by label."""
        count, contacts = len(members) - 1, [np.empty((0, 2), np.int64)]
        grid, corner = self._grid, np.array([part.start for part in self._own])
        sums, first = np.zeros((count + 1, 4), np.int64), np.zeros(count + 1, np.int64)
        self._sum_labels.call(pack(Labelled(labels, np.array((1, 1, *labels.shape)[-3:]), sums, first)))
        sums = sums[1:, [0, *range(4 - grid.dimension, 4)]]
        sums[:, 1:] += sums[:, :1] * corner
        places = np.add(np.unravel_index(first[1:], labels.shape), corner[:, None])

        before, walls, links = ranks.exscan(count) or 0, np.zeros(count + 1, np.uint8), []
        for axis, part in enumerate(self._own):
            low, high = (np.atleast_1d(labels.take(end, axis)).astype(np.int64) for end in (0, -1))
            theirs = _from_next(ranks, axis, np.where(low > 0, low + before, 0))
            is_last, has_walls = part.stop == grid.shape[axis], axis in grid.walls
            if has_walls and part.start == 0:
                walls[low] |= 1 << 2 * axis
            if has_walls and is_last:
                walls[high] |= 2 << 2 * axis
            meet = (high > 0) & (theirs > 0) & (not (has_walls and is_last))
            if has_contacts:
                is_alike, lines = members[high] == _from_next(ranks, axis, members[low]), labels.swapaxes(0, axis)
                contacts.append(_pairs(high + before, theirs, meet & ~is_alike))
                contacts.append(_pairs(lines[:-1], lines[1:], lines[:-1] != lines[1:]) + before)
                meet &= is_alike
            pairs = _pairs(high + before, theirs, meet)
            links.append(np.column_stack([pairs, np.full(len(pairs), axis if is_last else -1)]))
        first = np.ravel_multi_index(tuple(places), grid.shape)
        return Pieces(sums, first, walls[1:], members[1:], np.concatenate(links), np.concatenate(contacts))


def _pairs(one: NDArray, other: NDArray, where: NDArray) -> NDArray:
    """The distinct pairs of pieces that two arrays of labels have at some places."""
    keys = one[where].astype(np.int64) << 32 | other[where]
    keys = np.unique(keys[np.diff(keys, prepend=-1) != 0])  # most repeat the last
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF]) - 1


def _fill_room(ranks: MPI.Cartcomm, values: NDArray) -> None:
    for axis in range(values.ndim):  # in turn, so that the corners come too
        values.swapaxes(0, axis)[-1] = _from_next(ranks, axis, values.swapaxes(0, axis)[0])


def _narrow(values: NDArray, out: NDArray) -> None:
    """To single precision, in which a positive height stays positive."""
    out[...] = values
    np.maximum(out, (values > 0) * TINY, out=out, where=np.abs(out) < TINY)


def _from_next(ranks: MPI.Cartcomm, axis: int, layer: NDArray) -> NDArray:
    """The same layer of the next rank along an axis, which may be this one."""
    received, (previous, following) = np.array(layer, order="C"), ranks.Shift(axis, 1)
    ranks.Sendrecv_replace(received, dest=previous, source=following)
    return received


def _sum_labels(block: Labelled) -> None:
    labels, sums, n, start = block.labels, block.sums, block.shape[2], 0
    for i in range(block.shape[0]):
        for j in range(block.shape[1]):
            k = 0
            while k < n:
                label, begin = labels[start + k], k
                while k < n and labels[start + k] == label:
                    k += 1
                if sums[4 * label] == 0:
                    block.first[label] = start + begin
                sums[4 * label] += k - begin
                sums[4 * label + 1] += (k - begin) * i
                sums[4 * label + 2] += (k - begin) * j
                sums[4 * label + 3] += (k - begin) * (begin + k - 1) // 2
            start += n
