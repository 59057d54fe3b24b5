"""Redistribution between two pencils.

The data is an array [s, a, b]. In the *outer* stage a rank works on whole lines along a, for its share of b. In the
*inner* stage it works on whole lines along b, for its share of a. Between stages the data waits with the owner of b,
stored as [array][s][panel][a][b in the panel], where a *panel* is as many outer lines as are transformed at once.

The outer stage works on its own panels. The inner stage reads and writes its rows of every panel where they are, if
their owner is on this node, so nothing is sent. For any other owner it uses a *tile*, a local copy of just those rows,
which messages carry to and from the panels, a group of lines at a time, while the stage goes on.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from time import perf_counter

import numpy as np
from mpi4py import MPI

from hpc_coarsen.ranks.collective import is_failing_alone
from hpc_coarsen.ranks.delivery import choose_delivery
from hpc_coarsen.ranks.routes import Layout, Panels, Routes, Share, rows_in_tile
from hpc_coarsen.ranks.stream import under_way
from hpc_coarsen.ranks.window import Window, aligned_zeros


def padded(rows: int) -> int:
    """The rows that a panel takes up: even, to keep it aligned, and such that panels fall in different cache sets."""
    return rows + rows % 2 + 2 * (rows > 32 and (rows + rows % 2) % 4 == 0)


class Exchange:
    """The memory and the messages of one redistribution. `peers` has a row for each rank: where its panels or its tile
    begin, counted from `buffer`; its first b; how many b it has; the rows that a panel takes up there; and where `rows`
    lists the row of each of this rank's a.
    """

    def __init__(self, comm: MPI.Intracomm, layout: Layout, dtype: np.dtype) -> None:
        self.layout, self.rank, self._comm = layout, comm.rank, comm
        self.seconds = 0.0
        a, b = (range(part.start, part.stop) for part in (layout.a, layout.b))
        self._window = Window(comm, layout.arrays * layout.depth * len(b) * padded(len(layout.slots)), dtype)
        self.buffer = self._window.arrays[comm.rank]

        self.rows = np.concatenate([layout.slots[layout.a], rows_in_tile(layout.slots[layout.a])]).astype(np.int64)
        shares, table, places = comm.allgather(Share(a, b, min(self._window.arrays))), [], {}
        for peer, share in enumerate(shares):
            place, rows, listed = self._window.arrays.get(peer), padded(len(layout.slots)), 0
            if place is None:
                rows, listed = padded(len(a)), len(a)
                place = aligned_zeros(layout.arrays * layout.depth * len(share.b) * rows, dtype)
            places[peer] = Panels(place, rows)
            origin = (place.ctypes.data - self.buffer.ctypes.data) // dtype.itemsize
            table.append((origin, share.b.start, len(share.b), rows, listed))
        self.peers = np.array(table, np.int64)

        pair_bytes = layout.depth * len(shares[0].a) * len(shares[0].b) * dtype.itemsize  # the first shares are largest
        sharing = max(Counter(share.node for share in shares).values())
        delivery = choose_delivery(pair_bytes, sharing, self._window.spans_nodes)
        self.delivery = delivery if self.neighbours < comm.size - 1 else None
        self.inward, self.outward = Routes(comm, layout, shares, places, delivery).connect(self._window.synchronise)

    @property
    def neighbours(self) -> int:
        """How many other ranks are reached through shared memory."""
        return len(self._window.arrays) - 1

    def to_outer(self, writing: Sequence[int]) -> None:
        """Call this before the outer stage uses the panels, with the arrays that it will write."""
        self._change_stage()
        self.inward.open(writing)

    def to_inner(self, writing: Sequence[int]) -> None:
        """Call this before the inner stage uses the panels, with the arrays that it will write."""
        self._change_stage()
        self.outward.open(writing)

    def written(self, array: int, s: int, line: int, by_outer: bool) -> None:
        """A stage has written its lines up to these ends. Most MPIs move a message only while they are called, so this
        also serves the other exchange.
        """
        started, stream = perf_counter(), self.inward if by_outer else self.outward
        if stream in under_way:
            stream.reached(array, (line, s) if self.layout.by_rows and not by_outer else (s, line))
        for each in under_way:
            each.poll()
        self.seconds += perf_counter() - started

    def finish(self, meanwhile: Callable[[], None] = lambda: None) -> None:
        """Wait for the messages that are under way."""
        if len(self.peers) == 1:
            return meanwhile()
        started = perf_counter()
        self.inward.flush()
        self.outward.flush()
        meanwhile()
        self.inward.wait()
        self.outward.wait()
        self.seconds += perf_counter() - started

    def close(self) -> None:
        """Wait for the messages, and free them and the shared memory."""
        if not is_failing_alone():
            self.finish()
        self.inward.close()
        self.outward.close()
        self._window.close()

    def _change_stage(self) -> None:
        if len(self.peers) > 1:
            if not self._comm:
                raise RuntimeError("the simulation has been closed")
            self.finish()
            started = perf_counter()
            self._window.synchronise()
            self.seconds += perf_counter() - started
