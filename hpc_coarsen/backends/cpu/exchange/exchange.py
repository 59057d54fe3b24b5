"""Redistribution between two pencils. `tiles.py` has the terms.

If its owner and its reader are on one node, a tile stays in the owner's memory, and both stages read and write it
there, so nothing is sent. Otherwise each stage writes it into an outgoing message, and reads it from an incoming one.
Those leave a group of lines at a time, while the stage goes on.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from time import perf_counter

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.exchange.routes import Routes, Share
from hpc_coarsen.backends.cpu.exchange.stream import under_way
from hpc_coarsen.backends.cpu.exchange.tiles import Layout, Tile, pitch
from hpc_coarsen.ranks.collective import is_failing_alone
from hpc_coarsen.ranks.delivery import choose_delivery
from hpc_coarsen.ranks.window import Window


class Exchange:
    """The memory and the messages of one redistribution."""

    def __init__(self, comm: MPI.Intracomm, layout: Layout) -> None:
        self.layout = layout
        self._comm = comm
        self._is_alone = comm.size == 1
        self.seconds = 0.0
        self.layouts: list[Layout] = comm.allgather(layout)  # of all the ranks

        def run(readers: list[int]) -> int:
            """An owner's tiles are stored together, as [array][s][column][the rows of each reader]."""
            return pitch(sum(self.layouts[reader].rows for reader in readers))

        layers = layout.arrays * layout.depth
        self._windows = [Window(comm, lambda node: layers * layout.columns * run(node) * layout.cell_bytes)]
        memory = self._windows[0].arrays
        node = list(memory)
        cells = run(list(memory))

        def near(owner: int, reader: int) -> Tile:
            first = sum(self.layouts[each].rows for each in node[: node.index(reader)])
            by_s = self.layouts[owner].columns * cells
            return Tile(memory[owner].ctypes.data + first * layout.cell_bytes, layout.depth * by_s, by_s, 1, cells)

        shares = comm.allgather(Share(layout.rows, layout.columns, node[0]))
        pair_bytes = layout.depth * shares[0].rows * shares[0].columns * layout.cell_bytes  # the first are largest
        sharing = max(Counter(share.node for share in shares).values())
        delivery = choose_delivery(pair_bytes, sharing, self._windows[0].spans_nodes)
        routes = Routes(comm.rank, layout, shares, delivery)
        if delivery.combined and len(node) < comm.size:
            self._windows.append(Window(comm, lambda _: routes.courier_bytes(comm.rank)))
            if not comm.allreduce(set(node) <= set(self._windows[1].arrays), MPI.LAND):  # there was no room
                self._windows.pop().close()
                delivery = choose_delivery(pair_bytes, 1, self._windows[0].spans_nodes)
                routes = Routes(comm.rank, layout, shares, delivery)
        self.delivery = delivery if len(node) < comm.size else None
        couriers = self._windows[1].arrays if self._windows[1:] else None
        self.inward, self.outward, self._tiles = routes.connect(comm, couriers, self._windows[-1].synchronise)
        for (is_outer, _), tiles in self._tiles.items():
            tiles |= {peer: near(comm.rank, peer) if is_outer else near(peer, comm.rank) for peer in node}

    @property
    def neighbours(self) -> int:
        """How many other ranks are reached through shared memory."""
        return len(self._windows[0].arrays) - 1

    def locate(self, indices: NDArray, is_outer: bool, is_writing: bool) -> tuple[NDArray, NDArray]:
        """Where a stage finds some values of a, if it is the outer one, or else of b, on its own first line.

        The second result has three rows: by how many cells each of them moves with the array, with s, and with the
        line's own column or row.
        """
        layout = self.layout
        tiles = self._tiles[is_outer, is_writing]
        starts = np.array([(each.a if is_outer else each.b).start for each in self.layouts])
        peers = np.searchsorted(starts, indices, "right") - 1
        address, by_array, by_s, by_row, by_column = np.array([tiles[peer] for peer in range(len(starts))])[peers].T
        if is_outer:
            row, inside = np.divmod(indices - starts[peers], layout.height)
            elements = (row * by_row * layout.height + inside) * layout.width
            across = by_column
        else:
            column, inside = np.divmod((indices - starts[peers]) // layout.lanes, layout.width)
            elements = column * by_column * layout.height * layout.width + inside
            across = by_row
        return address + elements * layout.element_bytes, np.stack([by_array, by_s, across])

    def cell_starts(self, is_outer: bool) -> NDArray:
        """The value of a, or else of b, at which each cell of a whole line begins."""
        step = self.layout.height if is_outer else self.layout.width * self.layout.lanes
        shares = (each.a if is_outer else each.b for each in self.layouts)
        return np.concatenate([np.arange(share.start, share.stop, step) for share in shares])

    def to_outer(self, writing: Sequence[int]) -> None:
        """Call this before the outer stage uses the tiles, with the arrays that it will write."""
        self._change_stage()
        self.inward.open(writing)

    def to_inner(self, writing: Sequence[int]) -> None:
        """Call this before the inner stage uses the tiles, with the arrays that it will write."""
        self._change_stage()
        self.outward.open(writing)

    def written(self, array: int, s: int, cell: int, by_outer: bool) -> None:
        """A stage has written its lines up to these ends. Most MPIs move a message only while they are called, so this
        also serves the other exchange.
        """
        started = perf_counter()
        stream = self.inward if by_outer else self.outward
        if stream in under_way:
            stream.reached(array, (cell, s) if self.layout.by_rows and not by_outer else (s, cell))
        for each in under_way:
            each.poll()
        self.seconds += perf_counter() - started

    def finish(self, meanwhile: Callable[[], None] = lambda: None) -> None:
        """Wait for the messages that are under way."""
        started = perf_counter()
        streams = (self.inward, self.outward) if self.delivery else ()
        for stream in streams:
            stream.flush()
        meanwhile()
        for stream in streams:
            stream.wait()
        self.seconds += 0.0 if self._is_alone else perf_counter() - started

    def close(self) -> None:
        """Wait for the messages, and free them and the shared memory."""
        if not is_failing_alone():
            self.finish()
        self.inward.close()
        self.outward.close()
        for window in self._windows:
            window.close()

    def _change_stage(self) -> None:
        if not self._is_alone:
            if not self._comm:
                raise RuntimeError("the simulation has been closed")
            if self.delivery:
                self.finish()
            started = perf_counter()
            for window in self._windows:
                window.synchronise()
            self.seconds += perf_counter() - started
