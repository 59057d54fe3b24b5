"""Redistribution between two pencils, through buffers laid out so that every message is contiguous.

The data is an array [s, a, b]. Before the exchange a rank holds whole *inner* lines along b for its share of a; after
it, whole *outer* lines along a for its share of b. The part that passes between two ranks is a *tile*, stored as
[s][panel][a][b in the panel], where a panel is as many outer lines as a sweep takes at once. Both sweeps then stream
through memory, MPI packs nothing, and the tile that a rank keeps for itself is never copied.

The second exchange in 3D works on a few planes, which are in cache, and stores its tiles by lines: [s][b][a]. With no
peers, its buffer then is the outer lines, and the FFT reads and writes it directly.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from time import perf_counter

import numpy as np
from mpi4py_fft.pencil import Pencil
from numpy.typing import NDArray

from hpc_coarsen.parallel import tiles
from hpc_coarsen.parallel.kernels import Kernel, load_kernel
from hpc_coarsen.parallel.line_fft import LineFFT, aligned_zeros
from hpc_coarsen.parallel.pencils import Pencils

ACROSS_LINES = 8  # how many lines are read side by side; more would crowd one set of the L1 cache

Rectangle = tuple[int, int, int, int]  # the lines s0 ≤ s < s1, i0 ≤ i < i1


class Exchange:
    """The buffers and messages between the pencils aligned with `axis` (a) and with the next axis (b)."""

    def __init__(self, pencils: Pencils, axis: int, depth: int, fft: LineFFT) -> None:
        outer: Pencil = pencils.aligned[axis]
        inner: Pencil = pencils.aligned[axis + 1]
        self.comm = inner.subcomm[axis]
        self.depth = depth
        self.own_a, self.own_b = inner.subshape[axis], outer.subshape[axis + 1]
        # Panels of even size: a half spectrum's 2ⁿ + 1 lines would leave one for a panel of its own.
        most_lines = -(-outer.shape[axis + 1] // self.comm.size)
        self.width = fft.even_block(outer.shape[axis], most_lines)
        self.seconds = 0.0
        self.bytes_sent = self.messages_sent = 0

        shares = np.array(
            self.comm.allgather((inner.substart[axis], self.own_a, outer.substart[axis + 1], self.own_b)), np.int64
        )
        by_lines = axis == 1
        padded = np.asarray if by_lines else tiles.padded
        remote = np.arange(self.comm.size) != self.comm.rank
        outer_sizes = padded(shares[:, 1]) * self.own_b
        inner_sizes = shares[:, 3] * padded(self.own_a) * remote
        outer_offsets = depth * (np.cumsum(outer_sizes) - outer_sizes)
        inner_offsets = depth * (np.cumsum(inner_sizes) - inner_sizes)
        split = depth * int(outer_sizes.sum())
        self._buffer = aligned_zeros(split + depth * int(inner_sizes.sum()), fft.dtype)
        self._outer = (self._buffer[:split], outer_sizes * remote, outer_offsets)
        self._inner = (self._buffer[split:], inner_sizes, inner_offsets)

        outer_table = np.column_stack([outer_offsets, shares[:, :2]])
        inner_table = np.column_stack([np.where(remote, split + inner_offsets, outer_offsets), shares[:, 2:]])

        def bound(kernel: Kernel, table: NDArray, own: int) -> Kernel:
            compiled = load_kernel(kernel, np.finfo(fft.dtype).dtype, pencils.comm)
            return partial(compiled, self._buffer, table, self.comm.size, own, ACROSS_LINES if by_lines else self.width)

        is_last = axis + 2 == pencils.grid.dimension
        outer_copy = tiles.line_copy if by_lines else tiles.outer_copy
        inner_copy = partial(tiles.paired_copy, by_lines=by_lines) if is_last else tiles.inner_copy
        self.gather_outer = bound(outer_copy(True), outer_table, self.own_b)
        self.scatter_outer = bound(outer_copy(False), outer_table, self.own_b)
        self.gather_inner = bound(inner_copy(True), inner_table, self.own_a)
        self.scatter_inner = bound(inner_copy(False), inner_table, self.own_a)

        self.outer_lines = self._buffer.reshape(-1, outer.shape[axis]) if by_lines and self.comm.size == 1 else None

    def to_outer(self, depth: int) -> None:
        self._send(self._inner, self._outer, depth)

    def to_inner(self, depth: int) -> None:
        self._send(self._outer, self._inner, depth)

    def _send(self, source: tuple, target: tuple, depth: int) -> None:
        if self.comm.size == 1:
            return
        started = perf_counter()
        messages = [[buffer, (depth * sizes, offsets)] for buffer, sizes, offsets in (source, target)]
        self.comm.Alltoallv(*messages)
        self.seconds += perf_counter() - started
        self.bytes_sent += depth * int(source[1].sum()) * self._buffer.itemsize
        self.messages_sent += self.comm.size - 1


def rectangles(depth: int, count: int, most: int) -> Iterator[Rectangle]:
    """Cut depth × count lines into consecutive blocks of at most `most`."""
    layers = max(1, most // count)
    for s in range(0, depth, layers):
        for i in range(0, count, most):
            yield s, min(s + layers, depth), i, min(i + most, count)
