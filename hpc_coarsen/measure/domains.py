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

from hpc_coarsen.backends.cpu.codegen.arguments import Ints, Words, pack
from hpc_coarsen.backends.cpu.codegen.kernel_cache import KernelCache
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.grid.regions import Region, region_shape, within
from hpc_coarsen.measure.cells import cells_of, sum_cells
from hpc_coarsen.measure.joining import Pieces, join
from hpc_coarsen.ranks.collective import agree

HeightsSweep = Callable[[Callable[[Region, NDArray], None]], None]
MembersSweep = Callable[[Callable[[Region, list[NDArray]], None]], None]
NO_GRAIN = 255  # as the kind of a point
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
    """The labeller of a field's domains. Making one is collective, as is each call. `grid` is in the user's units."""

    def __init__(self, pencils: Pencils, grid: Grid) -> None:
        self._pencils = pencils
        self._grid = grid
        self._own = pencils.own
        kernels = KernelCache(np.dtype(float), pencils.comm)
        self._sum_cells = kernels.request(sum_cells)
        self._sum_labels = kernels.request(_sum_labels)
        kernels.load()

    def domains(self, sweep: HeightsSweep, labelled: bool) -> Found:
        """`sweep` shows each block of heights above the threshold."""
        heights = [self._zeros_with_halo(np.float32)]
        sweep(lambda region, values: _narrow(values, heights[0][within(region, self._own)]))
        with self._ranks() as ranks:
            _fill_halo(ranks, heights[0])
            return self._find(ranks, (heights.pop() for _ in range(1)), None, labelled)

    def grains(self, sweep: MembersSweep, count: int, threshold: float, is_signed: bool, labelled: bool) -> Found:
        """`sweep` shows each block of `count` fields. A point at which their sum is not over the threshold is in no
        grain. With `is_signed`, their sizes count, and each sign is a kind of grain of its own.

        A grain's height is its lead over the next member, or over being no grain.
        """
        kinds = self._zeros_with_halo(np.uint8)  # a kind is a member and a sign
        leads = self._zeros_with_halo(np.float32)

        def take(region: Region, fields: list[NDArray]) -> None:
            first = np.full_like(fields[0], -np.inf)
            second = np.full_like(fields[0], -np.inf)
            kind = kinds[within(region, self._own)]
            total = np.zeros_like(fields[0])
            for index, values in enumerate(fields):
                sizes = np.abs(values) if is_signed else values
                is_largest = sizes > first
                kind[is_largest] = index
                if is_signed:
                    kind[is_largest & (values < 0)] = count + index
                first, second = np.maximum(first, sizes), np.maximum(second, np.minimum(first, sizes))
                total += sizes
            excess = 2 * (total - threshold)
            kind[excess <= 0] = NO_GRAIN
            lead = np.where(excess > 0, np.minimum(first - second, excess), -excess)
            leads[within(region, self._own)] = np.clip(lead, TINY, 1 / TINY)

        def heights(kind: int) -> NDArray:
            return np.where(kinds == kind, leads, -leads)

        sweep(take)
        comm = self._pencils.comm
        with self._ranks() as ranks:
            _fill_halo(ranks, kinds)
            _fill_halo(ranks, leads)
            has_negative = comm.allreduce(bool(((kinds >= count) & (kinds != NO_GRAIN)).any()), MPI.LOR)
            record, labels = self._find(ranks, map(heights, range(count * (1 + has_negative))), kinds, labelled)
        # Each boundary has been counted from the grains on its two sides, and so must one that has a grain on one only.
        open_area = comm.allreduce(self._sums_over_cells(heights(NO_GRAIN))[1] if (kinds == NO_GRAIN).any() else 0.0)
        if record:
            record["negative"], record["member"] = np.divmod(record["member"], count)
            record["interface"] = (record["interface"] + open_area) / 2
        return Found(record, labels)

    def _find(
        self, ranks: MPI.Cartcomm, each_heights: Iterator[NDArray], members: NDArray | None, labelled: bool
    ) -> Found:
        comm = self._pencils.comm
        own = tuple(map(slice, region_shape(self._own)))
        with agree(comm):
            labels, counts, sums = self._label(each_heights, own)
        of_label = np.repeat(np.arange(-1, len(counts), dtype=np.int8), [1, *counts])
        pieces = self._pieces(labels, of_label, ranks, has_contacts=members is not None)
        euler, area = comm.allreduce(sums)
        everyone = pkl5.Intracomm(comm).gather(pieces)  # pkl5 has no limit of 2 GB
        record = dict[str, Any]()
        shares = None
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

        labels = np.empty(0)
        counts = list[int]()
        sums = np.zeros(2)
        for heights in each_heights:
            sums = sums + self._sums_over_cells(heights)
            inside = heights[own] > 0
            del heights
            found, count = ndimage.label(inside, output=np.int32)
            labels = np.add(found, sum(counts), out=labels, where=inside) if counts else found
            counts.append(count)
        return labels, counts, sums

    def _sums_over_cells(self, heights: NDArray) -> NDArray:
        """This rank's share of the Euler characteristic of the points above 0, and of the area of their interface."""
        cells = cells_of(heights, self._grid, self._own)
        self._sum_cells.call(pack(cells))
        return cells.sums

    def _zeros_with_halo(self, dtype: type) -> NDArray:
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
        count = len(members) - 1
        contacts = [np.empty((0, 2), np.int64)]
        grid = self._grid
        corner = np.array([part.start for part in self._own])
        sums = np.zeros((count + 1, 4), np.int64)
        first = np.zeros(count + 1, np.int64)
        self._sum_labels.call(pack(Labelled(labels, np.array((1, 1, *labels.shape)[-3:]), sums, first)))
        sums = sums[1:, [0, *range(4 - grid.dimension, 4)]]
        sums[:, 1:] += sums[:, :1] * corner
        places = np.add(np.unravel_index(first[1:], labels.shape), corner[:, None])

        before = ranks.exscan(count) or 0
        walls = np.zeros(count + 1, np.uint8)
        links = []
        for axis, part in enumerate(self._own):
            low, high = (np.atleast_1d(labels.take(end, axis)).astype(np.int64) for end in (0, -1))
            theirs = _from_next(ranks, axis, np.where(low > 0, low + before, 0))
            is_last = part.stop == grid.shape[axis]
            has_walls = axis in grid.walls
            if has_walls and part.start == 0:
                walls[low] |= 1 << 2 * axis
            if has_walls and is_last:
                walls[high] |= 2 << 2 * axis
            meet = (high > 0) & (theirs > 0) & (not (has_walls and is_last))
            if has_contacts:
                is_alike = members[high] == _from_next(ranks, axis, members[low])
                lines = labels.swapaxes(0, axis)
                contacts.append(_pairs(high + before, theirs, meet & ~is_alike))
                differ = (lines[:-1] != lines[1:]) & (lines[:-1] > 0) & (lines[1:] > 0)
                contacts.append(_pairs(lines[:-1], lines[1:], differ) + before)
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


def _fill_halo(ranks: MPI.Cartcomm, values: NDArray) -> None:
    for axis in range(values.ndim):  # in turn, so that the corners come too
        values.swapaxes(0, axis)[-1] = _from_next(ranks, axis, values.swapaxes(0, axis)[0])


def _narrow(values: NDArray, out: NDArray) -> None:
    """To single precision, in which a positive height stays positive."""
    out[...] = values
    np.maximum(out, (values > 0) * TINY, out=out, where=np.abs(out) < TINY)


def _from_next(ranks: MPI.Cartcomm, axis: int, layer: NDArray) -> NDArray:
    """The same layer of the next rank along an axis, which may be this one."""
    received = np.array(layer, order="C")
    (previous, following) = ranks.Shift(axis, 1)
    ranks.Sendrecv_replace(received, dest=previous, source=following)
    return received


def _sum_labels(block: Labelled) -> None:
    labels = block.labels
    sums = block.sums
    n = block.shape[2]
    start = 0
    for i in range(block.shape[0]):
        for j in range(block.shape[1]):
            k = 0
            while k < n:
                label = labels[start + k]
                begin = k
                while k < n and labels[start + k] == label:
                    k += 1
                if sums[4 * label] == 0:
                    block.first[label] = start + begin
                sums[4 * label] += k - begin
                sums[4 * label + 1] += (k - begin) * i
                sums[4 * label + 2] += (k - begin) * j
                sums[4 * label + 3] += (k - begin) * (begin + k - 1) // 2
            start += n
