"""Which rank sends what to which, in an exchange between nodes. `Exchange` describes the layout."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.ranks.delivery import Delivery, Group, cut
from hpc_coarsen.ranks.stream import Stream

Runs = tuple[tuple[int, int], ...]  # the first and the length of each run of consecutive rows


class Layout(NamedTuple):
    """The shape of an exchange's data, and this rank's share of it."""

    arrays: int
    depth: int  # of s
    width: int  # of a panel
    slots: NDArray  # the row of a panel that holds each a
    a: slice  # this rank's shares
    b: slice
    by_rows: bool  # whether the inner stage takes every s for each a, and not every a for each s


class Share(NamedTuple):
    """One rank's share of each of the two axes, and its node."""

    a: range
    b: range
    node: int  # the first of the ranks that share memory with this one


class Panels(NamedTuple):
    """The memory of one owner's panels, or of a tile of them."""

    memory: NDArray
    rows: int  # that a panel takes up


class Part(NamedTuple):
    """The shape of what a message takes from one owner: some rows of `taken` of the `lines` in each layer."""

    layers: int
    taken: int
    runs: Runs
    lines: int
    rows: int


class Routes:
    """A *reader* needs its rows of each *owner's* panels. They travel between its tiles and a *courier* on the owner's
    node: the owner itself, or if messages are combined, one rank that serves this reader for the whole node.
    """

    def __init__(
        self, comm: MPI.Intracomm, layout: Layout, shares: list[Share], places: Mapping[int, Panels], plan: Delivery
    ) -> None:
        self._comm, self._layout, self._shares, self._places, self._plan = comm, layout, shares, places, plan
        self._item = places[comm.rank].memory.itemsize
        self._nodes: dict[int, list[int]] = defaultdict(list)
        for rank, share in enumerate(shares):
            self._nodes[share.node].append(rank)
        self._cut = cache(cut)
        self._parts: dict[Part, MPI.Datatype] = {}
        self._known_runs: dict[tuple[int, range], Runs] = {}

    def connect(self, gate: Callable[[], None]) -> tuple[Stream, Stream]:
        """The inward stream, from panels to tiles, and the outward one."""
        comm, arrays, me = self._comm, self._layout.arrays, self._comm.rank
        # Each rank begins with its next neighbour, so that they don't all send to the same one at once.
        others = [rank % comm.size for rank in range(me, me + comm.size)]
        others = [rank for rank in others if self._shares[rank].node != self._shares[me].node]
        own_groups = (self._inward_groups(me), self._outward_groups(me)) if others else ([], [])
        ends = [[(group.major.stop, group.minor.stop) for group in groups] for groups in own_groups]
        inward = Stream(arrays, ends[0], gate if self._plan.combined else None, self._places)
        outward = Stream(arrays, ends[1], None, self._places)
        for peer in others:
            for reader, courier, add_inward, add_outward in (
                (me, peer, inward.add_receive, outward.add_send),
                (peer, me, inward.add_send, outward.add_receive),
            ):
                if owners := self._served(reader, courier):
                    for add, is_inward in ((add_inward, True), (add_outward, False)):
                        for array, group, content in self._messages(reader, owners, is_inward):
                            add(comm, peer, array, group, content)
        for part in self._parts.values():
            part.Free()
        return inward, outward

    def _served(self, reader: int, courier: int) -> list[int]:
        """The owners whose panels a courier carries for a reader. The ranks of a node take readers in turn."""
        if not self._plan.combined:
            return [courier]
        owners, readers = (self._nodes[self._shares[rank].node] for rank in (courier, reader))
        return owners if owners[(readers[0] + readers.index(reader)) % len(owners)] == courier else []

    def _inward_groups(self, owner: int) -> list[Group]:
        return self._cut(self._layout.depth, len(self._shares[owner].b), self._plan.groups, self._layout.width)

    def _outward_groups(self, reader: int) -> list[Group]:
        extents = (self._layout.depth, len(self._shares[reader].a))
        return self._cut(*(extents[::-1] if self._layout.by_rows else extents), self._plan.groups)

    def _messages(self, reader: int, owners: list[int], is_inward: bool) -> Iterator[tuple[int, int, MPI.Datatype]]:
        """Both ends list the elements by owner, s, panel and slot, and so agree on their order."""
        layout, all_rows = self._layout, range(len(self._shares[reader].a))
        for index, group in enumerate(self._inward_groups(owners[0]) if is_inward else self._outward_groups(reader)):
            parts, starts, strides = [], [], []
            for owner in owners:
                lines, (memory, rows) = len(self._shares[owner].b), self._places[owner]
                if is_inward:
                    (s, b), a = self._inward_groups(owner)[index], all_rows
                else:
                    (s, a), b = group[::-1] if layout.by_rows else group, range(lines)
                if a and b:
                    parts.append(self._datatype(Part(len(s), len(b), self._runs(reader, a), lines, rows)))
                    starts.append(MPI.Get_address(memory) + (s.start * lines + b.start) * rows * self._item)
                    strides.append(layout.depth * lines * rows * self._item)
            for array in range(layout.arrays if parts else 0):
                addresses = [start + array * stride for start, stride in zip(starts, strides, strict=True)]
                yield array, index, MPI.Datatype.Create_struct([1] * len(parts), addresses, parts)

    def _runs(self, reader: int, a: range) -> Runs:
        if (reader, a) not in self._known_runs:
            share = self._shares[reader].a
            slots = self._layout.slots[share.start : share.stop]
            ordered = np.sort((rows_in_tile(slots) if reader == self._comm.rank else slots)[a.start : a.stop])
            runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
            self._known_runs[reader, a] = tuple((int(run[0]), len(run)) for run in runs)
        return self._known_runs[reader, a]

    def _datatype(self, part: Part) -> MPI.Datatype:
        if part in self._parts:
            return self._parts[part]
        (layers, taken, runs, lines, rows), width, item = part, self._layout.width, self._item
        element = MPI.C_DOUBLE_COMPLEX if item == 16 else MPI.C_FLOAT_COMPLEX
        full, rest = divmod(taken, width)
        made, pieces, offsets = [], [], []
        for panels, columns, start in ((full, width, 0), (int(rest > 0), rest, full * width * rows)):
            if panels:
                lengths, firsts = [n * columns for _, n in runs], [first * columns * item for first, _ in runs]
                made.append(element.Create_hindexed(lengths, firsts))
                pieces.append(made[-1].Create_hvector(panels, 1, width * rows * item))
                offsets.append(start * item)
        layer = MPI.Datatype.Create_struct([1] * len(pieces), offsets, pieces)
        self._parts[part] = layer.Create_hvector(layers, 1, lines * rows * item)
        for each in (*made, *pieces, layer):
            each.Free()
        return self._parts[part]


def rows_in_tile(slots: NDArray) -> NDArray:
    """The row of a tile that holds each of a rank's values of a. A tile keeps the order of the slots, and closes the
    gaps.
    """
    return slots.argsort().argsort()
