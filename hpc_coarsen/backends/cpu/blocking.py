"""Cutting the two sweeps of a round trip into blocks that fit in the cache, and the exchanges into cells."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from hpc_coarsen.backends.cpu.blocks import RealBlock, Rectangle, SpectralBlock
from hpc_coarsen.backends.cpu.codegen.arguments import Packed, pack
from hpc_coarsen.backends.cpu.exchange.tiles import Layout
from hpc_coarsen.backends.cpu.mode_storage import ModeStorage
from hpc_coarsen.backends.cpu.transforms.last_axis import SPARE_ELEMENTS
from hpc_coarsen.backends.cpu.transforms.lookahead import Next
from hpc_coarsen.ranks.forecast import BATCH_MODES
from hpc_coarsen.ranks.window import CACHE_LINE, aligned_zeros

BLOCK_BYTES = 256 * 1024  # a block, its cells and those of the next stay in a core's L2 cache


class Batch(NamedTuple):
    """The planes of x that the real sweep takes together. In 2D it is one block, and there is no middle axis."""

    middle: list[Packed]
    last: list[RealBlock]
    following: Packed | None  # the `Next` batch


class Blocking:
    """The layout of each exchange, the blocks of the sweeps, and `scratch`: room for a block of each array."""

    def __init__(self, storage: ModeStorage, arrays: int) -> None:
        self._storage = storage
        self._pencils = storage.pencils
        self._axes = storage.pencils.grid.axes
        self._element = 2 * storage.lanes * storage.real.itemsize
        self.layouts = [self._layout(axis, arrays) for axis in range(len(self._axes) - 1)]
        lines = [self._per_block(self._axes[0].n), 1, self._per_block(self._axes[-1].n)]
        lengths = [self._axes[0].n, self._axes[-2].n, self._axes[-1].n + SPARE_ELEMENTS]
        size = max(map(math.prod, zip(lines, lengths, strict=True))) * self._element
        size = (-(-size // CACHE_LINE) | 1) * CACHE_LINE  # an odd number keeps the arrays in different cache sets
        self.scratch = aligned_zeros(arrays * size // storage.real.itemsize, storage.real).reshape(arrays, -1)

    def spectral_blocks(self, work: int) -> list[tuple[SpectralBlock, Packed | None]]:
        """The blocks of the spectral sweep, each with the `Next`, given the FFT's work on a line."""
        layout = self.layouts[0]
        shape = self._storage.shape[1:]
        blocks = []
        for block in rectangles(layout.depth, layout.elements, self._per_block(shape[0]), layout.width):
            first = block.s0 * layout.elements + block.i0
            count = _lines(block)
            modes = self.scratch[:, : count * math.prod(shape)].reshape(-1, count, *shape)
            blocks.append(SpectralBlock(slice(first, first + count), modes, pack(block)))
        size = shape[0] * self._element
        following = []
        for lines, _, packed in blocks[1:]:
            stored = (lines.start * size, lines.stop * size)
            following.append(pack(Next(Rectangle(*packed.source), work * (lines.stop - lines.start), *stored)))
        return list(zip(blocks, [*following, None], strict=True))

    def batches(self, works: list[int]) -> list[Batch]:
        """The batches of the real sweep, given the FFT's work on a line of each axis after x."""
        first = self.layouts[0]
        last = self.layouts[-1]
        parts: list[tuple[list[Packed], list[RealBlock]]]
        if len(self.layouts) == 1:
            parts = [([], [block]) for block in self._real_blocks(range(1))]
            reads = [Rectangle(*blocks[0].packed.source) for _, blocks in parts]
        else:
            planes = range(first.rows)
            most = self._per_block(self._axes[1].n)
            batches = [planes[start : start + last.depth] for start in planes[:: last.depth]]
            parts = []
            for batch in batches:
                middle = [
                    pack(each._replace(first_plane=batch[0])) for each in rectangles(len(batch), first.depth, most)
                ]
                parts.append((middle, self._real_blocks(batch)))
            reads = [Rectangle(0, first.depth, batch.start, batch.stop) for batch in batches]

        def work(middle: list[Packed], blocks: list[RealBlock]) -> int:
            lines = [sum(_lines(each.source) for each in side) for side in (middle, [each.packed for each in blocks])]
            return lines[0] * works[0] + lines[1] * works[-1]

        following = [pack(Next(read, work(*part))) for part, read in zip(parts, reads[1:], strict=False)]
        return [Batch(*part, each) for part, each in zip(parts, [*following, None], strict=True)]

    def _per_block(self, n: int) -> int:
        return max(1, BLOCK_BYTES // (n * self._element))

    def _layout(self, axis: int, arrays: int) -> Layout:
        """All but the shares are the same on the ranks that exchange."""
        (comm, a, b) = self._pencils.shares(axis)
        lanes = self._storage.lanes
        n = self._axes[axis].n
        lines = -(-self._axes[axis + 1].modes // comm.size)
        if axis + 2 < len(self._axes):  # the lanes are along s, and a cell is a run of the widest that wastes little
            widths = range(min(lines, self._per_block(n)), 0, -1)
            width = next(each for each in widths if -lines % each <= lines // 32)
            return Layout(arrays, self._storage.groups, 1, width, 1, self._element, a, b, by_rows=True)
        depth = 1
        if axis:  # with no one to send to, a batch stays in cache
            planes = self._pencils.real_region[0].stop - self._pencils.real_region[0].start
            most = max(1, (BATCH_MODES if comm.size > 1 else n * lanes * self._per_block(n)) // (n * lines))
            depth = -(-planes // -(-planes // most))
        return Layout(arrays, depth, 2 * lanes, 1, lanes, self._element, a, b, by_rows=False)

    def _real_blocks(self, batch: range) -> list[RealBlock]:
        """The blocks of some of this rank's planes. A grid with fewer than three axes has one plane."""
        own = self._pencils.real_region
        layout = self.layouts[-1]
        axis = self._axes[-1]
        (planes, rows, points) = (slice(0, 1), *own)[-3:]
        blocks = []
        slots = axis.slots() if axis.has_walls else slice(None)
        for block in rectangles(len(batch), layout.rows, self._per_block(axis.n)):
            s0, s1, i0, i1, _ = block
            plane = planes.start + batch.start
            row = rows.start + i0 * layout.height
            region = (
                slice(plane + s0, plane + s1),
                slice(row, min(row + (i1 - i0) * layout.height, rows.stop)),
                points,
            )
            shape = (s1 - s0, i1 - i0, axis.n + SPARE_ELEMENTS, layout.height)
            values = self.scratch[:, : math.prod(shape)].reshape(-1, *shape)[..., : axis.n, :]
            blocks.append(RealBlock(region[-len(own) :], values, slots, pack(block._replace(first_plane=batch.start))))
        return blocks


def rectangles(depth: int, count: int, most: int, unit: int = 1) -> Iterator[Rectangle]:
    """Cut depth × count lines into consecutive blocks of about `most`: whole layers, or whole units of one layer."""
    units = -(-count // unit)
    layers = max(1, most // count)
    width = unit * -(-units // -(-units // max(1, most // unit)))
    for s in range(0, depth, layers):
        for i in range(0, count, count if count <= most else width):
            yield Rectangle(s, min(s + layers, depth), i, count if count <= most else min(i + width, count))


def _lines(block: tuple) -> int:
    s0, s1, i0, i1, _ = block
    return int((s1 - s0) * (i1 - i0))
