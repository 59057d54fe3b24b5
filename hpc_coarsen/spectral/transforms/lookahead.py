"""Telling the FFT what a sweep will need next, so that it can prefetch that while it works."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpc_coarsen.compiled.arguments import Ints, pack
from hpc_coarsen.compiled.generated import Generated
from hpc_coarsen.compiled.kernel_cache import KernelCache
from hpc_coarsen.compiled.vector_code import Code
from hpc_coarsen.ranks.exchange import Exchange
from hpc_coarsen.spectral.blocks import Rectangle
from hpc_coarsen.spectral.transforms.addresses import Addresses, addresses
from hpc_coarsen.spectral.transforms.fft.prefetching import (
    LENGTH,
    ONE,
    PACE,
    POSITION,
    Queue,
    empty_queue,
    entry_bytes,
)

MOST_ENTRIES = 2**15  # more would push one another out of the cache
EAGER = 1
MOST_LISTED = 64  # arrays of each kind


class Next(NamedTuple):
    """The lines that a sweep will read next, and the FFT's work on each array, each way, until it has them."""

    block: Rectangle
    work: int
    stored_start: int = 0  # the bytes that those lines take up in an array of modes
    stored_stop: int = 0


class Sweep(NamedTuple):
    """What a sweep reads."""

    cells: Addresses
    counts: Ints  # of the arrays in transit that it reads, of the stored ones, and of the transforms of each line
    arrays: Ints  # the numbers of the first
    stored: Ints  # the addresses of the second
    queue: Queue


def enqueue(code: Code, following: Next, sweep: Sweep) -> None:
    """The kernel that puts what is read next in the queue, in place of what was there."""
    block, cells, (state, entries) = following.block, sweep.cells, sweep.queue
    length, per_cell, step = code.variable(code.whole(0)), cells.lines_per_cell, entry_bytes(code)

    def add(start: Any, size: Any) -> None:
        first = length[0]
        count = code.smaller((size + step - 1) // step, MOST_ENTRIES - first)
        for i in code.range(0, count, unroll=True):
            entries[first + i] = start + i * step
        length[0] += count

    for listed in code.range(0, sweep.counts[0]):
        for s in code.range(block.s0, block.s1):
            for cell in code.range(block.i0 // per_cell, (block.i1 + per_cell - 1) // per_cell):
                cells.find(code, sweep.arrays[listed], s, cell)
                for i in code.range(0, cells.length):
                    add(cells.table[i], cells.cell_bytes)
    for listed in code.range(0, sweep.counts[1]):
        add(sweep.stored[listed] + following.stored_start, following.stored_stop - following.stored_start)
    state[POSITION], state[LENGTH] = code.whole(0), length[0]
    state[PACE] = length[0] * ONE * sweep.counts[4] // (following.work * sweep.counts[2] + 1)


class Lookahead:
    """The `queue` of both sweeps over an exchange. Call `begin` before a sweep, and then `expect` for each block."""

    def __init__(self, exchange: Exchange, lanes: int, kernels: KernelCache) -> None:
        self.queue = empty_queue(MOST_ENTRIES)
        self._counts, self._arrays, self._stored = lists = np.zeros((3, MOST_LISTED), np.int64)
        self._sweeps = [pack(Sweep(addresses(exchange, outer, False), *lists, self.queue)) for outer in (False, True)]
        self._counts[4] = EAGER
        self._enqueue = kernels.request(Generated(enqueue, lanes))

    def begin(self, is_outer: bool, read: Sequence[int], transforms: int, stored: Sequence[int] = ()) -> None:
        """Say which arrays in transit a sweep reads, how many transforms it makes of each line, and the addresses of
        the arrays of modes that its visitor reads.
        """
        read, stored, self._sweep = read[:MOST_LISTED], stored[:MOST_LISTED], self._sweeps[is_outer]
        self._counts[:3] = len(read), len(stored), transforms
        self._arrays[: len(read)], self._stored[: len(stored)] = read, stored

    def expect(self, following: bytes) -> None:
        """Say what is read next, as a packed `Next`."""
        self._enqueue.call(following, self._sweep)
