"""Fetching the next block from memory while this one is transformed in the cache.

Its addresses are put in a queue. Every butterfly then asks for a few of them, at a pace that empties the queue as the
block ends, so that memory and arithmetic are busy at the same time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from hpc_coarsen.compiled.arguments import Ints
from hpc_coarsen.compiled.vector_code import Code
from hpc_coarsen.ranks.window import CACHE_LINE

ENTRY_BYTES = 2 * CACHE_LINE  # that each address in the queue stands for
FRACTION_BITS = 16
FEWEST_PASSES = 4  # over a block; with fewer, some of the next is left out
SPARE_ENTRIES = 64  # that may be read beyond the end
# The places of a queue's state. The position and the pace, in entries for each element, have FRACTION_BITS.
POSITION, PACE, LENGTH = range(3)


class Queue(NamedTuple):
    """The addresses that are wanted soon."""

    state: Ints
    entries: Ints


def empty_queue(cells: int = 0, cell_bytes: int = 0) -> Queue:
    """A queue with room for the addresses of so many cells."""
    state = np.zeros(3, np.int64)
    return Queue(state, np.full(cells * -(-cell_bytes // ENTRY_BYTES) + SPARE_ENTRIES, state.ctypes.data, np.int64))


@contextmanager
def prefetching(code: Code, queue: Queue) -> Iterator[Callable[[int], None]]:
    """Yield a function that writes the prefetches which go with the work on so many elements."""
    position, pace, length = code.variable(queue.state[POSITION]), queue.state[PACE], queue.state[LENGTH]

    def prefetch(elements: int) -> None:
        first = code.smaller(position[0] >> FRACTION_BITS, length)
        for entry in range(-(-elements * code.element_bytes // (FEWEST_PASSES * ENTRY_BYTES))):
            for line in range(0, ENTRY_BYTES, CACHE_LINE):
                code.prefetch(queue.entries[first + entry] + line)
        position[0] += pace * elements

    yield prefetch
    queue.state[POSITION] = position[0]
