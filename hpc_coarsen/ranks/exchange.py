"""Redistribution between two pencils.

The data is an array [s, a, b]. In the *outer* stage a rank works on whole lines along a, for its share of b. In the
*inner* stage it works on whole lines along b, for its share of a. Between stages the data waits with the owner of b,
stored as [array][s][panel][a][b in the panel], where a *panel* is as many outer lines as are transformed at once.

The outer stage works on its own panels. The inner stage reads and writes its rows of every panel where they are, if
their owner is on this node, so nothing is sent. For any other owner it uses a *tile*, a local copy of just those rows,
which messages carry to and from the panels.
"""

from __future__ import annotations

from collections.abc import Sequence
from time import perf_counter
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.ranks.window import Window, aligned_zeros


class Layout(NamedTuple):
    arrays: int
    depth: int  # of s
    width: int  # of a panel
    slots: NDArray  # the row of a panel that holds each a
    a: slice  # this rank's shares
    b: slice


def padded(rows: int) -> int:
    """The rows that a panel takes up: even, to keep it aligned, and such that panels fall in different cache sets."""
    return rows + rows % 2 + 2 * (rows > 32 and (rows + rows % 2) % 4 == 0)


class Exchange:
    """`peers` has a row for each rank: where its panels or its tile begin, counted from `buffer`; its first b; how many
    b it has; the rows that a panel takes up there; and where `rows` lists the row of each of this rank's a.
    """

    def __init__(self, comm: MPI.Intracomm, layout: Layout, dtype: np.dtype) -> None:
        self.layout, self.rank, self._comm = layout, comm.rank, comm
        self.seconds = 0.0
        self.bytes_sent = self.messages_sent = 0
        self._panel_rows = padded(len(layout.slots))
        array_size = layout.depth * _length(layout.b) * self._panel_rows
        self._window = Window(comm, layout.arrays * array_size, dtype)
        self.buffer = self._window.arrays[comm.rank]

        own_slots = layout.slots[layout.a]
        tile_slots = own_slots.argsort().argsort()
        self.rows = np.concatenate([own_slots, tile_slots]).astype(np.int64)
        shares, table = comm.allgather((layout.a, layout.b)), []
        self._tiles: dict[int, NDArray] = {}
        for peer, (_, b) in enumerate(shares):
            place, rows, listed = self._window.arrays.get(peer), self._panel_rows, 0
            if place is None:
                rows = listed = len(own_slots)
                place = self._tiles[peer] = aligned_zeros(
                    layout.arrays * layout.depth * _length(b) * padded(rows), dtype
                )
                rows = padded(rows)
            table.append(
                ((place.ctypes.data - self.buffer.ctypes.data) // dtype.itemsize, b.start, _length(b), rows, listed)
            )
        self.peers = np.array(table, np.int64)

        # By array. Each rank begins with its next neighbour, so that they don't all send to the same one at once.
        self._inward: list[list[MPI.Prequest]] = [[] for _ in range(layout.arrays)]
        self._outward: list[list[MPI.Prequest]] = [[] for _ in range(layout.arrays)]
        self._sizes = {"inward": 0, "outward": 0}
        self._datatypes: list[MPI.Datatype] = []
        for peer in sorted(self._tiles, key=lambda peer: (peer - comm.rank) % comm.size):
            self._connect(peer, *shares[peer])

    @property
    def neighbours(self) -> int:
        """How many other ranks are reached through shared memory."""
        return len(self._window.arrays) - 1

    def to_outer(self, arrays: Sequence[int]) -> None:
        """Call this before the outer stage uses the panels, with the arrays that it will read."""
        self._send([self._outward[array] for array in arrays], self._sizes["outward"])

    def to_inner(self, arrays: Sequence[int]) -> None:
        """Likewise before the inner stage."""
        self._send([self._inward[array] for array in arrays], self._sizes["inward"])

    def close(self) -> None:
        for requests in (*self._inward, *self._outward):
            while requests:
                requests.pop().Free()
        while self._datatypes:
            self._datatypes.pop().Free()
        self._window.close()

    def _send(self, by_array: list[list[MPI.Prequest]], size: int) -> None:
        if len(self.peers) == 1:
            return
        if not self._comm:
            raise RuntimeError("the simulation has been closed")
        started = perf_counter()
        if requests := [request for requests in by_array for request in requests]:
            MPI.Prequest.Startall(requests)
            MPI.Request.Waitall(requests)
            self.bytes_sent += len(by_array) * size
            self.messages_sent += len(requests) // 2
        self._window.synchronise()
        self.seconds += perf_counter() - started

    def _connect(self, peer: int, a: slice, b: slice) -> None:
        """Both ends of a message list its rows in the same runs, so they agree on the order of its elements."""
        layout, comm = self.layout, self._comm
        own_runs = _runs(layout.slots[layout.a])
        lengths = [length for _, length in own_runs]
        tile_runs = [(sum(lengths[:i]), length) for i, length in enumerate(lengths)]
        in_tile = self._datatype(_length(b), padded(sum(lengths)), tile_runs)
        in_panels = self._datatype(_length(layout.b), self._panel_rows, _runs(layout.slots[a]))
        self._sizes["outward"] += in_tile.size
        self._sizes["inward"] += in_panels.size
        tiles, buffers = (each.reshape(layout.arrays, -1) for each in (self._tiles[peer], self.buffer))
        for array in range(layout.arrays):
            tile, panels = [tiles[array], 1, in_tile], [buffers[array], 1, in_panels]
            self._outward[array] += [comm.Recv_init(panels, peer, array), comm.Send_init(tile, peer, array)]
            self._inward[array] += [comm.Recv_init(tile, peer, array), comm.Send_init(panels, peer, array)]

    def _datatype(self, lines: int, rows: int, runs: list[tuple[int, int]]) -> MPI.Datatype:
        """Some runs of rows, in all the panels of one array."""
        width, item = self.layout.width, self.buffer.itemsize
        element = MPI.C_DOUBLE_COMPLEX if item == 16 else MPI.C_FLOAT_COMPLEX
        full, rest = divmod(lines, width)
        parts, offsets = [], []
        for first, length in runs:
            for count, columns, start in ((full, width, 0), (int(rest > 0), rest, full * width * rows)):
                if count:
                    parts.append(element.Create_hvector(count, length * columns, width * rows * item))
                    offsets.append((start + first * columns) * item)
        parts.append(MPI.Datatype.Create_struct([1] * len(parts), offsets, parts))
        self._datatypes.append(parts[-1].Create_hvector(self.layout.depth, 1, lines * rows * item).Commit())
        for part in parts:
            part.Free()
        return self._datatypes[-1]


def _length(part: slice) -> int:
    return part.stop - part.start


def _runs(slots: NDArray) -> list[tuple[int, int]]:
    """The first and the length of each run of consecutive numbers."""
    ordered = np.sort(slots)
    return [(int(run[0]), len(run)) for run in np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)]
