"""Turning an array in transit from one of mpi4py-fft's pencils to the next. It goes through the host's memory."""

from __future__ import annotations

import math
import time

import numpy as np
from mpi4py import MPI

from hpc_coarsen.backends.cuda.devices.device import Buffer, Device
from hpc_coarsen.backends.cuda.layout import padded
from hpc_coarsen.grid.pencils import Pencils


class HostExchange:
    """The exchanges of one rank, between each axis and the next. Making it is collective."""

    def __init__(self, device: Device, pencils: Pencils, real: np.dtype, nbytes: int) -> None:
        self._device = device
        self._itemsize = 2 * real.itemsize
        self._element = MPI.C_DOUBLE_COMPLEX if real.itemsize == 8 else MPI.C_FLOAT_COMPLEX
        self._shapes = [each.subshape for each in pencils.aligned]
        self.seconds = 0.0
        """The time that it has taken, without that of the kernels which it waited for."""

        # By the axis along which a rank has whole lines and that along which it will have: each partner's part.
        self._parts: dict[tuple[int, int], tuple[MPI.Intracomm, list[MPI.Datatype]]] = {}
        for axis in range(pencils.grid.dimension - 1):
            comm, share, share_of_next = pencils.shares(axis)
            if comm.size > 1:
                self._parts[axis, axis + 1] = comm, self._datatypes(axis, comm.allgather(share))
                self._parts[axis + 1, axis] = comm, self._datatypes(axis + 1, comm.allgather(share_of_next))
        self._host = [device.pinned(nbytes) for _ in range(2 if self._parts else 0)]

    def realign(self, array: Buffer, old: int, new: int) -> None:
        """Turn an array that has whole lines along one axis into one that has them along a neighbour. Collective."""
        if (old, new) not in self._parts:
            return
        comm, sent_parts = self._parts[old, new]
        _, received_parts = self._parts[new, old]
        sent = self._host[0].part(0, self._nbytes(old))
        received = self._host[1].part(0, self._nbytes(new))
        self._device.wait()
        began = time.perf_counter()
        self._device.copy(sent, array.part(0, sent.nbytes))
        self._device.wait()
        one_each = ([1] * comm.size, [0] * comm.size)
        comm.Alltoallw(
            [sent.array(np.uint8), one_each, sent_parts], [received.array(np.uint8), one_each, received_parts]
        )
        self._device.copy(array.part(0, received.nbytes), received)
        self.seconds += time.perf_counter() - began

    def close(self) -> None:
        """Free MPI's types and the pinned memory."""
        for _, datatypes in self._parts.values():
            for each in datatypes:
                each.Free()
        self._parts = {}
        self._host = []

    def _nbytes(self, axis: int) -> int:
        return math.prod(padded(self._shapes[axis])) * self._itemsize

    def _datatypes(self, axis: int, shares: list[slice]) -> list[MPI.Datatype]:
        shape = self._shapes[axis]
        datatypes = []
        for share in shares:
            extents = [share.stop - share.start if i == axis else n for i, n in enumerate(shape)]
            starts = [share.start if i == axis else 0 for i in range(len(shape))]
            datatypes.append(self._element.Create_subarray(padded(shape), extents, starts).Commit())
        return datatypes
