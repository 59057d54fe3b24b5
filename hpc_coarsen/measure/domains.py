"""Domains: the sets of points on one side of a threshold that are joined by faces.

Each rank labels its own points, and sees one more layer of its neighbours'. Rank 0 gets a few numbers for each piece.
"""

from __future__ import annotations

from collections.abc import Callable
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
TINY = np.finfo(np.float32).tiny


class Labelled(NamedTuple):
    """One rank's labels, and room for the sums and the first point of each labelled piece. It is for a kernel."""

    labels: Words  # 0 outside, and from 1 in the order of their first points
    shape: Ints  # of three axes
    sums: Ints  # by label: its points, and the sums of their three indices
    first: Ints  # by label: the flat index of its first point


class DomainFinder:
    """It finds the domains of a field. Making one is collective, as is calling it. `grid` is in the user's units."""

    def __init__(self, pencils: Pencils, grid: Grid, kernels: KernelCache) -> None:
        self._pencils, self._grid, self._own, self._real = pencils, grid, pencils.own, kernels.real
        self._sum_cells, self._sum_labels = kernels.request(sum_cells), kernels.request(_sum_labels)
        kernels.load()

    def __call__(self, sweep: Sweep) -> dict[str, Any]:
        """`sweep` shows each block of heights above the threshold. The result is rank 0's alone."""
        from scipy import ndimage  # slow to load

        comm, shape = self._pencils.comm, region_shape(self._own)
        heights = self._heights(sweep)
        ranks = comm.Create_cart([*self._pencils.process_grid, 1], [True] * len(self._pencils.aligned), reorder=False)
        try:
            for axis in range(len(shape)):  # in turn, so that the corners come too
                heights.swapaxes(0, axis)[-1] = _from_next(ranks, axis, heights.swapaxes(0, axis)[0])
            with agree(comm):
                cells = cells_of(heights, self._grid, self._own)
                self._sum_cells.call(pack(cells))
                sums, inside = cells.sums, heights[tuple(map(slice, shape))] > 0
                del heights, cells
                labels, count = ndimage.label(inside, output=np.int32)
            pieces = self._pieces(labels, count, ranks)
        finally:
            ranks.Free()
        euler, area = comm.allreduce(sums)
        everyone = pkl5.Intracomm(comm).gather(pieces)  # which has no limit of 2 GB
        with agree(comm):
            if everyone is None:
                return {}
            domains = join(Pieces(*map(np.concatenate, zip(*everyone, strict=True))), self._grid)
        return {"count": len(domains["volume"]), "interface": float(area), "euler": round(euler), **domains}

    def _heights(self, sweep: Sweep) -> NDArray:
        """This rank's heights, with room for one more layer on the high side of each axis."""
        with agree(self._pencils.comm):
            heights = np.zeros([n + 1 for n in region_shape(self._own)], np.float32)
        sweep(lambda region, values: _narrow(values, heights[within(region, self._own)]))
        return heights

    def _pieces(self, labels: NDArray, count: int, ranks: MPI.Cartcomm) -> Pieces:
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
            pairs = np.column_stack([high[meet] + before, theirs[meet]]) - 1
            pairs = np.unique(pairs[np.diff(pairs, axis=0, prepend=-1).any(axis=1)], axis=0)  # most repeat the last
            links.append(np.column_stack([pairs, np.full(len(pairs), axis if is_last else -1)]))
        return Pieces(sums, np.ravel_multi_index(tuple(places), grid.shape), walls[1:], np.concatenate(links))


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
