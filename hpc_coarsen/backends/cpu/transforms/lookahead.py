"""Telling the FFT what a sweep will need next, so that it can prefetch that while it works."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpc_coarsen.backends.cpu.blocks import Rectangle
from hpc_coarsen.backends.cpu.codegen.arguments import Ints, Packed, pack
from hpc_coarsen.backends.cpu.codegen.generated import Generated
from hpc_coarsen.backends.cpu.codegen.kernel_cache import KernelCache
from hpc_coarsen.backends.cpu.codegen.vector_code import WHOLE, Code
from hpc_coarsen.backends.cpu.exchange.exchange import Exchange
from hpc_coarsen.backends.cpu.transforms.addresses import Addresses, addresses
from hpc_coarsen.backends.cpu.transforms.fft.prefetching import (
    LENGTH,
    ONE,
    PACE,
    POSITION,
    Queue,
    entry_bytes,
)

MOST_ENTRIES = 2**15  # more would push one another out of the cache


class Next(NamedTuple):
    """The lines that a sweep will read next, and the FFT's work on each array, each way, until it has them."""

    block: Rectangle
    work: int
    stored_start: int = 0  # the bytes that those lines take up in an array of modes
    stored_stop: int = 0


class Sweep(NamedTuple):
    """What a sweep reads."""

    cells: Addresses
    transforms: int  # of each line
    in_transit: int  # how many arrays of each kind it reads
    stored: int
    arrays: Ints  # the numbers of the first kind, and then where the address of each of the second is kept
    queue: Queue


def enqueue(code: Code, following: Next, sweep: Sweep) -> None:
    """The kernel that puts what is read next in the queue, in place of what was there."""
    block = following.block
    cells = sweep.cells
    (state, entries) = sweep.queue
    length = code.variable(code.whole(0))
    per_cell = cells.lines_per_cell
    step = entry_bytes(code)

    def add(start: Any, size: Any) -> None:
        first = length[0]
        count = code.smaller((size + step - 1) // step, MOST_ENTRIES - first)
        for i in code.range(0, count, unroll=True):
            entries[first + i] = start + i * step
        length[0] += count

    for listed in code.range(0, sweep.in_transit):
        for s in code.range(block.s0, block.s1):
            for cell in code.range(block.i0 // per_cell, (block.i1 + per_cell - 1) // per_cell):
                cells.find(code, sweep.arrays[listed], s, cell)
                for i in code.range(0, cells.length):
                    add(cells.table[i], cells.cell_bytes)
    for listed in code.range(sweep.in_transit, sweep.in_transit + sweep.stored):
        start = code.array(sweep.arrays[listed], WHOLE)[0]
        add(start + following.stored_start, following.stored_stop - following.stored_start)
    entries[length[0]] = code.address(state)
    state[POSITION] = code.whole(0)
    state[LENGTH] = length[0]
    state[PACE] = length[0] * ONE // (following.work * sweep.transforms + 1)


class Lookahead:
    """The `kernel` that fills a queue for the sweeps over an exchange, given a `Next` and a `Sweep`."""

    def __init__(self, exchange: Exchange, queue: Queue, lanes: int, kernels: KernelCache) -> None:
        self._queue = queue
        self.kernel = kernels.request(Generated(enqueue, lanes))
        self._cells = {is_outer: addresses(exchange, is_outer, is_writing=False) for is_outer in (False, True)}
        self._sweeps: dict[tuple, Packed] = {}

    def sweep(self, is_outer: bool, read: Sequence[int], written: Sequence[int], stored: Sequence[int] = ()) -> Packed:
        """A sweep that reads and writes some arrays in transit, and whose loops read some `stored` ones."""
        counts = (len(read) + len(written), len(read), len(stored))
        arrays = np.array([*read, *stored, 0], np.int64)
        sweep = pack(Sweep(self._cells[is_outer], *counts, arrays, self._queue))
        return self._sweeps.setdefault((is_outer, *counts, *read, *stored), sweep)  # which keeps it alive
