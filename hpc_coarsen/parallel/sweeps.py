"""The two fused sweeps that make up every transform.

Each takes a cache-sized block of lines through a transform, a visitor's work and the transform back, so a step reads
and writes the grid about twice. Between the sweeps the field waits in the exchange's buffer, half transformed.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.parallel.exchange import Exchange, Rectangle, rectangles
from hpc_coarsen.parallel.grid import Region, region_shape
from hpc_coarsen.parallel.line_fft import Block, LineFFT
from hpc_coarsen.parallel.pencils import Pencils
from hpc_coarsen.parallel.process_grid import BATCH_MODES


class RealBlock(NamedTuple):
    """Some lines of the real field, two to a complex line. A last line with no partner is there twice."""

    region: Region
    lines: int
    pairs: NDArray

    def read(self) -> NDArray:
        unpaired = np.stack([self.pairs.real, self.pairs.imag], axis=1).reshape(-1, self.pairs.shape[1])
        return unpaired[: self.lines].reshape(region_shape(self.region))

    def write(self, values: NDArray) -> None:
        lines = values.reshape(self.lines, -1)
        self.pairs.real = lines[0::2]
        self.pairs.imag[: self.lines // 2] = lines[1::2]
        self.pairs.imag[-1] = lines[-1]


RealVisitor = Callable[[RealBlock], None]
SpectralVisitor = Callable[[slice, NDArray], None]  # which of this rank's lines, and their modes


class Sweeps:
    """The distributed transform. An inverse sums the modes; a forward result must be multiplied by `normalisation`."""

    def __init__(self, pencils: Pencils, real: np.dtype) -> None:
        self.pencils = pencils
        self.real_dtype = real
        self.transforms = 0
        self.normalisation = 0.5 / pencils.grid.points  # the half is left over from pairing the real lines
        self._shape = pencils.grid.shape
        self._fft = LineFFT(self._shape, real)
        self._middle: dict[int, list[tuple[Rectangle, Block]]] = {}
        self.complex_dtype = self._fft.dtype

        modes = pencils.spectral_shape
        self.lines_shape = (int(np.prod(modes[:-1])), modes[-1])
        self.exchanges = [Exchange(pencils, 0, modes[0] if len(modes) == 3 else 1, self._fft)]
        if len(modes) == 3:
            self.exchanges.append(Exchange(pencils, 1, self._planes_per_batch(), self._fft))

    def new_spectrum(self) -> NDArray:
        return np.zeros(self.lines_shape, self.complex_dtype)

    def exchange_seconds(self) -> float:
        return sum(exchange.seconds for exchange in self.exchanges)

    def spectral(self, visit: SpectralVisitor, *, forward: bool, inverse: bool) -> None:
        """Finish a forward transform, visit the modes, and begin an inverse transform of what the visitor leaves."""
        x, n = self.exchanges[0], self._shape[0]
        if forward:
            x.to_outer(x.depth)
        for rectangle in rectangles(x.depth, x.own_b, x.width):
            s0, s1, i0, i1 = rectangle
            first, count = s0 * x.own_b + i0, (s1 - s0) * (i1 - i0)
            block = self._fft.block(count, n, forward_first=True)
            if forward:
                x.gather_outer(*rectangle, block.staged, (i1 - i0) * n, n)
                block.there()
            visit(slice(first, first + count), block.transformed)
            if inverse:
                block.back()
                x.scatter_outer(*rectangle, block.staged, (i1 - i0) * n, n)
        if inverse:
            x.to_inner(x.depth)

    def real(self, visit: RealVisitor, *, inverse: bool, forward: bool) -> None:
        """Finish an inverse transform, visit the points, and begin a forward transform of what the visitor leaves."""
        self.transforms += inverse + forward
        if len(self.exchanges) == 1:
            self._last_axis(visit, 0, 1, inverse, forward)
            return
        x, y = self.exchanges
        for first in range(0, x.own_a, y.depth):
            planes = min(y.depth, x.own_a - first)
            if inverse:
                self._middle_axis(first, planes, forward=False)
                y.to_inner(planes)
            self._last_axis(visit, first, planes, inverse, forward)
            if forward:
                y.to_outer(planes)
                self._middle_axis(first, planes, forward=True)

    def _last_axis(self, visit: RealVisitor, first_plane: int, planes: int, inverse: bool, forward: bool) -> None:
        exchange, n = self.exchanges[-1], self._shape[-1]
        for rectangle in rectangles(planes, exchange.own_a, 2 * self._fft.lines_per_block(n)):
            s0, s1, i0, i1 = rectangle
            lines = (s1 - s0) * (i1 - i0)
            block = self._fft.block((lines + 1) // 2, n, forward_first=False)
            if inverse:
                exchange.gather_inner(*rectangle, block.staged, n)
                block.there()
            visit(RealBlock(self._region(first_plane, rectangle), lines, block.transformed))
            if forward:
                block.back()
                exchange.scatter_inner(*rectangle, block.staged, n)

    def _middle_axis(self, first_plane: int, planes: int, forward: bool) -> None:
        (x, y), n = self.exchanges, self._shape[1]
        for rectangle, block in self._middle_blocks(planes):
            s0, s1, i0, i1 = rectangle
            seen_from_x = (i0, i1, first_plane + s0, first_plane + s1)
            plane = (i1 - i0) * n
            if forward:
                if y.outer_lines is None:
                    y.gather_outer(*rectangle, block.transformed, plane, n)
                block.back()
                x.scatter_inner(*seen_from_x, block.staged, n, plane)
            else:
                x.gather_inner(*seen_from_x, block.staged, n, plane)
                block.there()
                if y.outer_lines is None:
                    y.scatter_outer(*rectangle, block.transformed, plane, n)

    def _middle_blocks(self, planes: int) -> list[tuple[Rectangle, Block]]:
        if planes not in self._middle:
            y, self._middle[planes] = self.exchanges[1], []
            for s0, s1, i0, i1 in rectangles(planes, y.own_b, y.width):
                first, count = s0 * y.own_b + i0, (s1 - s0) * (i1 - i0)
                into = None if y.outer_lines is None else y.outer_lines[first : first + count]
                self._middle[planes].append(((s0, s1, i0, i1), self._fft.block(count, self._shape[1], False, into)))
        return self._middle[planes]

    def _region(self, first_plane: int, rectangle: Rectangle) -> Region:
        s0, s1, i0, i1 = rectangle
        *planes, rows, last = self.pencils.real_region
        parts = [slice(part.start + first_plane + s0, part.start + first_plane + s1) for part in planes]
        return (*parts, slice(rows.start + i0, rows.start + i1), last)

    def _planes_per_batch(self) -> int:
        """The same on all the ranks that share the second exchange. With no one to send to, a batch stays in cache."""
        peers = self.pencils.process_grid[1]
        n = self._shape[1]
        plane_modes = n * -(-self.pencils.grid.spectral_shape[2] // peers)
        wanted = BATCH_MODES if peers > 1 else n * self._fft.lines_per_block(n)
        return max(1, min(wanted // plane_modes, self.exchanges[0].own_a))
