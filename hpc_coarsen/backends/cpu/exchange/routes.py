"""Which rank sends what to which, in an exchange between nodes. `tiles.py` has the terms.

A reader's tiles travel between it and a *courier* on their owners' node. That is the owner itself or, if messages are
combined, one rank that serves this reader for the whole node, and into whose memory the other owners write.

Each direction stores the cells in the order in which its stage writes them. So every message is contiguous, MPI need
not pack it, and a network card can take it from where it is. The price is a third buffer: each rank has one that it
sends from, in both directions, and one for each direction to receive in.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.exchange.stream import Stream
from hpc_coarsen.backends.cpu.exchange.tiles import Layout, Tile, pitch
from hpc_coarsen.ranks.delivery import Delivery, Group, cut
from hpc_coarsen.ranks.window import aligned_zeros

Tiles = dict[tuple[bool, bool], dict[int, Tile]]  # by whether the stage is the outer one and is writing, and by peer


class Share(NamedTuple):
    """One rank's share of each of the two axes, in cells, and its node."""

    rows: int
    columns: int
    node: int  # the first of the ranks that share memory with this one


class Parcel:
    """The tiles that travel together between a reader and a courier. `columns` are those of each owner.

    Inward, from the owners, it is stored as [array][s][column][owner][row]. Only the first owners may have a last
    column, so that leaves no gaps. Outward it is [array][s][row][owner][column], or `by_rows`, with the row before s.
    """

    def __init__(self, layout: Layout, rows: int, columns: list[int]) -> None:
        self._layout = layout
        self._rows = rows
        self._columns = columns
        self._per_s = {True: sum(columns) * pitch(rows), False: rows * pitch(sum(columns))}

    def size(self, is_inward: bool) -> int:
        """The bytes that it takes up."""
        return self._layout.arrays * self._layout.depth * self._per_s[is_inward] * self._layout.cell_bytes

    def tile(self, address: int, owner: int, is_inward: bool) -> Tile:
        """The tile of the owner that has this place among the parcel's, if the parcel is at an address."""
        layout = self._layout
        by_s = self._per_s[is_inward]
        by_array = layout.depth * by_s
        run = pitch(self._rows if is_inward else sum(self._columns))
        if is_inward:
            return Tile(address + owner * run * layout.cell_bytes, by_array, by_s, 1, len(self._columns) * run)
        address += sum(self._columns[:owner]) * layout.cell_bytes
        return Tile(address, by_array, *((run, layout.depth * run) if layout.by_rows else (by_s, run)), 1)

    def groups(self, count: int, is_inward: bool) -> list[Group]:
        """The lines of the stage that writes it, cut into about so many groups."""
        extents = (self._layout.depth, self._columns[0] if is_inward else self._rows)
        return cut(*(extents[::-1] if self._layout.by_rows and not is_inward else extents), count)

    def messages(self, memory: NDArray, count: int, is_inward: bool) -> Iterator[tuple[int, int, NDArray]]:
        """The array, the group and the bytes of each message, if the parcel is at the start of some memory."""
        groups = self.groups(count, is_inward)
        by_major = memory[: self.size(is_inward)].reshape(self._layout.arrays, groups[-1].major.stop, -1)
        cells = len(self._columns) * pitch(self._rows) if is_inward else pitch(sum(self._columns))
        by_minor = cells * self._layout.cell_bytes
        for index, (major, minor) in enumerate(groups):
            for array, content in enumerate(by_major[:, major.start : major.stop] if minor else ()):
                yield array, index, content[:, minor.start * by_minor : minor.stop * by_minor].reshape(-1)


class Routes:
    """The parcels that one rank has to do with, as a reader, as an owner and as a courier."""

    def __init__(self, rank: int, layout: Layout, shares: list[Share], delivery: Delivery) -> None:
        self._rank = rank
        self._layout = layout
        self._shares = shares
        self._delivery = delivery
        nodes: dict[int, list[int]] = defaultdict(list)  # each one's ranks, or if nothing is combined, each rank alone
        self._turns = []  # in which the couriers of a node take the readers
        for each, share in enumerate(shares):
            node = nodes[share.node if delivery.combined else each]
            self._turns.append(share.node + len(node))
            node.append(each)
        self._owners = nodes[shares[rank].node if delivery.combined else rank]
        self._far_owners = [owners for owners in nodes.values() if shares[owners[0]].node != shares[rank].node]
        self._readers: dict[int, list[int]] = {courier: [] for courier in self._owners}
        for reader in (each for owners in self._far_owners for each in owners):
            self._readers[self._courier(reader, self._owners)].append(reader)

    def courier_bytes(self, courier: int) -> int:
        """The memory in which a rank of this node keeps its parcels: first those that it sends, in either direction,
        and then those that it receives as a courier.
        """
        return self._outgoing_bytes(courier) + sum(parcel.size(False) for _, parcel in self._carried(courier))

    def connect(
        self, comm: MPI.Intracomm, couriers: Mapping[int, NDArray] | None, gate: Callable[[], None]
    ) -> tuple[Stream, Stream, Tiles]:
        """The inward stream, the outward one, and the tiles that are not on this node.

        If messages are combined, `couriers` is the memory of each on this node, and `gate` waits for all of them.
        """
        me = self._rank
        layout = self._layout
        count = self._delivery.groups
        bytes_ = np.dtype(np.uint8)
        owners = self._owners
        couriers = couriers or {me: aligned_zeros(self.courier_bytes(me), bytes_)}
        incoming = aligned_zeros(sum(parcel.size(True) for _, _, parcel in self._read(me)), bytes_)
        own = self._parcel(me, owners)
        memory = (couriers, incoming)
        ends = [[(a.stop, b.stop) for a, b in own.groups(count, way) if self._far_owners] for way in (True, False)]
        ends[0] = [(s, min(column, layout.columns)) for s, column in ends[0]]  # another owner may have one more
        inward = Stream(layout.arrays, ends[0], gate if self._delivery.combined else None, memory)
        outward = Stream(layout.arrays, ends[1], None, memory)
        tiles: Tiles = {(is_outer, is_writing): {} for is_outer in (True, False) for is_writing in (True, False)}

        if self._far_owners:
            for courier in owners:
                for is_inward, add in ((True, inward.add_send), (False, outward.add_receive)):
                    rest = couriers[courier][0 if is_inward else self._outgoing_bytes(courier) :]
                    for reader, parcel in self._carried(courier):
                        tiles[True, is_inward][reader] = parcel.tile(rest.ctypes.data, owners.index(me), is_inward)
                        if courier == me:
                            for message in parcel.messages(rest, count, is_inward):
                                add(comm, reader, *message)
                        rest = rest[parcel.size(is_inward) :]
        for is_inward, add, rest in ((True, inward.add_receive, incoming), (False, outward.add_send, couriers[me])):
            for courier, served, parcel in self._read(me):
                for place, owner in enumerate(served):
                    tiles[False, not is_inward][owner] = parcel.tile(rest.ctypes.data, place, is_inward)
                for message in parcel.messages(rest, count, is_inward):
                    add(comm, courier, *message)
                rest = rest[parcel.size(is_inward) :]
        return inward, outward, tiles

    def _courier(self, reader: int, owners: list[int]) -> int:
        return owners[self._turns[reader] % len(owners)]

    def _parcel(self, reader: int, owners: list[int]) -> Parcel:
        return Parcel(self._layout, self._shares[reader].rows, [self._shares[owner].columns for owner in owners])

    def _carried(self, courier: int) -> list[tuple[int, Parcel]]:
        """The readers that a courier of this node serves, each with its parcel. Every rank begins with its next
        neighbour, so that they don't all send to the same one at once.
        """
        readers = sorted(self._readers[courier], key=lambda reader: (reader - courier) % len(self._shares))
        return [(reader, self._parcel(reader, self._owners)) for reader in readers]

    def _read(self, reader: int) -> list[tuple[int, list[int], Parcel]]:
        """The couriers that serve a reader on this node, each with the owners and the parcel, in the same order."""
        in_turn = sorted(self._far_owners, key=lambda owners: (owners[0] - reader) % len(self._shares))
        return [(self._courier(reader, owners), owners, self._parcel(reader, owners)) for owners in in_turn]

    def _outgoing_bytes(self, rank: int) -> int:
        inward = sum(parcel.size(True) for _, parcel in self._carried(rank))
        return max(inward, sum(parcel.size(False) for _, _, parcel in self._read(rank)))
