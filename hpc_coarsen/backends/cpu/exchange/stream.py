"""The messages of one direction of an exchange, sent while the sweep that makes them goes on."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from itertools import chain

from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.ranks.delivery import GROUPS_AT_ONCE

Position = tuple[int, int]  # the ends of the major and the minor range of the lines that a sweep has just finished

under_way: set[Stream] = set()  # MPI writes to their memory, which must outlive an exception in a sweep


class Stream:
    """The persistent sends and receives of one direction. Every message has its own place and tag, so the order of
    arrival can't matter.
    """

    def __init__(self, arrays: int, ends: list[Position], gate: Callable[[], None] | None, memory: object) -> None:
        """`ends` says when each group is finished. If it holds other ranks' work too, `gate` waits for them."""
        self.bytes_sent = self.messages_sent = 0
        self._ends = ends
        self._gate = gate
        self._memory = memory
        self._receives: list[list[MPI.Prequest]] = [[] for _ in range(arrays)]
        self._sends: list[list[list[MPI.Prequest]]] = [[[] for _ in ends] for _ in range(arrays)]
        self._sizes = [0] * arrays
        self._arrays: Sequence[int] = ()
        self._finished = self._started = 0  # groups
        self._arriving: list[MPI.Prequest] = []
        self._leaving: deque[list[MPI.Prequest]] = deque()

    def add_send(self, comm: MPI.Intracomm, peer: int, array: int, group: int, content: NDArray) -> None:
        """Add the message that sends one group of an array to a peer, from contiguous bytes."""
        self._sizes[array] += content.size
        self._sends[array][group].append(comm.Send_init([content, MPI.BYTE], peer, self._tag(array, group)))

    def add_receive(self, comm: MPI.Intracomm, peer: int, array: int, group: int, content: NDArray) -> None:
        """Add the message that brings one group of an array from a peer, into contiguous bytes."""
        self._receives[array].append(comm.Recv_init([content, MPI.BYTE], peer, self._tag(array, group)))

    def open(self, arrays: Sequence[int]) -> None:
        """Call this before a sweep that will write these arrays, in this order within each block."""
        if self._ends and arrays:
            self._arrays = arrays
            self._finished = 0
            self._started = 0
            self.bytes_sent += sum(self._sizes[array] for array in arrays)
            if len(self._ends) > 1:  # a single group can't leave early, so the sweep need not call MPI
                self._listen()

    def reached(self, array: int, position: Position) -> None:
        """Note that the sweep has written an array up to a position, which may finish some groups."""
        while array == self._arrays[-1] and self._finished < len(self._ends) and self._ends[self._finished] <= position:
            if self._gate:
                self._gate()
            self._finished += 1

    def poll(self) -> None:
        """Let MPI move data, and start the finished groups for which there is room."""
        while not self._leaving and self._arriving and self._arriving[-1].Test():
            self._arriving.pop()
        while self._leaving and MPI.Request.Testall(self._leaving[0]):
            self._leaving.popleft()
        while self._started < self._finished and len(self._leaving) < GROUPS_AT_ONCE:
            requests = [request for array in self._arrays for request in self._sends[array][self._started]]
            MPI.Prequest.Startall(requests)
            self._leaving.append(requests)
            self._started += 1
            self.messages_sent += len(requests)

    def flush(self) -> None:
        """Start all the groups that are left."""
        if self._arrays:
            self._listen()
            self.reached(self._arrays[-1], self._ends[-1])
            while self._started < self._finished:
                self.poll()

    def wait(self) -> None:
        """Wait for every message that has been started."""
        if self._arrays:
            MPI.Request.Waitall([*self._arriving, *chain(*self._leaving)])
            self._leaving.clear()
            self._arrays = ()
            under_way.discard(self)

    def close(self) -> None:
        """Free the requests, unless they are still under way."""
        if self not in under_way:
            for requests in chain(self._receives, *self._sends):
                while requests:
                    requests.pop().Free()

    def _listen(self) -> None:
        if self not in under_way:
            under_way.add(self)
            self._arriving = [request for array in self._arrays for request in self._receives[array]]
            MPI.Prequest.Startall(self._arriving)

    def _tag(self, array: int, group: int) -> int:
        return group * len(self._receives) + array
