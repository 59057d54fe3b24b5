"""Fetching the next block from memory while this one is transformed in the cache.

Its addresses are put in a queue. Every butterfly then asks for a few of them, at a pace that empties the queue as the
block ends, so that memory and arithmetic are busy at the same time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from hpc_coarsen.backends.cpu.codegen.arguments import Ints
from hpc_coarsen.backends.cpu.codegen.vector_code import Code
from hpc_coarsen.ranks.window import CACHE_LINE

ONE = 2**16  # entry, in the units of the position and the pace
# The places of a queue's state. The pace is how far the position moves for each element of a pass.
POSITION, PACE, LENGTH = range(3)


class Queue(NamedTuple):
    """The addresses that are wanted soon."""

    state: Ints
    entries: Ints


def entry_bytes(code: Code) -> int:
    """How much memory each address in the queue stands for."""
    return max(CACHE_LINE, 2 * code.element_bytes)


def empty_queue(entries: int = 0) -> Queue:
    """A queue with room for so many entries."""
    state = np.zeros(3, np.int64)
    addresses = np.zeros(entries + 1, np.int64)
    addresses[0] = state.ctypes.data  # past its end, a queue has an address that is in the cache
    return Queue(state, addresses)


@contextmanager
def prefetching(code: Code, queue: Queue, turns: Any, elements: int) -> Iterator[Callable[[], None]]:
    """Yield a function that writes the prefetch for one turn of a loop, in which it works on so many elements.

    That is one entry at most. A processor drops prefetches that come faster than memory can serve them.
    """
    position = code.variable(queue.state[POSITION])
    left = queue.state[LENGTH] * ONE - position[0]
    step = code.smaller(code.smaller(queue.state[PACE] * elements, ONE), left // turns)

    def prefetch() -> None:
        entry = queue.entries[position[0] // ONE]
        for line in range(0, entry_bytes(code), CACHE_LINE):
            code.prefetch(entry + line)
        position[0] += step

    yield prefetch
    queue.state[POSITION] = position[0]
