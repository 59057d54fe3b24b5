"""Memory that the ranks of one node can all read and write."""

from __future__ import annotations

import ctypes
import errno
import mmap
import os
import sys
import time
import weakref
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.errors import InputError
from hpc_coarsen.ranks.collective import is_failing_alone

SWITCH = "HPC_COARSEN_SHARED_MEMORY"
BACKING_FOLDER = "OMPI_MCA_osc_sm_backing_directory"
CACHE_LINE = 64
SPARE_BYTES = 2**22  # of shared memory, left for MPI's own use
PATIENCE_SECONDS = 20.0
MADV_REMOVE, MADV_POPULATE_WRITE = 9, 23  # Linux's


def aligned_zeros(size: int, dtype: np.dtype) -> NDArray:
    """An array of zeros that begins at a cache line."""
    raw = np.zeros(size * dtype.itemsize + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size * dtype.itemsize].view(dtype)


class Window:
    """One array of zero bytes on each rank. `arrays` has those within this rank's reach, by rank.

    That is its own alone if sharing is switched off, or if the node lacks the room, as containers often do. `size`
    gives the length of its own, from the ranks that will be within reach.
    """

    def __init__(self, comm: MPI.Intracomm, size: Callable[[list[int]], int]) -> None:
        self._node = _node_of(comm)
        self.spans_nodes = self._node.size < comm.size
        self._window: MPI.Win | None = None
        ranks = self._node.allgather(comm.rank)
        if shared := self._share(size(ranks)) if self._all(_is_wanted()) and len(ranks) > 1 else []:
            self.arrays = dict(zip(ranks, shared, strict=True))
        else:
            self.arrays = {comm.rank: aligned_zeros(size([comm.rank]), np.dtype(np.uint8))}

    def synchronise(self) -> None:
        """Wait for the node's other ranks, and see what they have written."""
        if self._window is not None:
            self._window.Sync()
            self._node.Barrier()
            self._window.Sync()

    def close(self) -> None:
        """Free the memory. Collective, unless this rank is failing by itself."""
        if self._window and not is_failing_alone():
            self._release.detach()
            self._window.Unlock_all()
            self._window.Free()
        if self._node:
            self._node.Free()

    def _all(self, mine: bool) -> bool:
        return self._node.allreduce(mine, MPI.LAND)

    def _share(self, length: int) -> list[NDArray]:
        lengths = self._node.allgather(length)
        if not self._all(can_share(sum(lengths))):
            return []
        info = MPI.Info.Create({"alloc_shared_noncontig": "true"})  # so that each part is near its own rank's core
        try:
            window = MPI.Win.Allocate_shared(length + CACHE_LINE, 1, info, self._node)
        except MPI.Exception:  # this MPI was built or set up without them
            self._confirm_failure()
            return []
        finally:
            info.Free()
        wholes = [np.frombuffer(window.Shared_query(rank)[0], np.uint8) for rank in range(self._node.size)]  # type: ignore[call-overload]
        parts = [whole[-whole.ctypes.data % CACHE_LINE :][:n] for whole, n in zip(wholes, lengths, strict=True)]
        own = parts[self._node.rank]
        # Another job may have taken the room since. A write would then kill this rank, where this only fails.
        if not self._all(_advise(own.ctypes.data, length, MADV_POPULATE_WRITE) in (0, errno.EINVAL)):
            window.Free()
            return []
        own[:] = 0
        window.Lock_all(MPI.MODE_NOCHECK)
        self._window = window
        # Only all ranks together can free a window. One that is dropped unclosed at least gives back its pages.
        self._release = weakref.finalize(self, _advise, own.ctypes.data, length, MADV_REMOVE)
        self._release.atexit = False
        return parts

    def _confirm_failure(self) -> None:
        """If the call failed on this rank alone, the others are still inside it, and can only be ended."""
        barrier = self._node.Ibarrier()
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not barrier.Test():
            if time.monotonic() > deadline:
                raise OSError(
                    f"MPI could not make shared memory on some ranks of a node; check its settings, or set {SWITCH}=0"
                )
            time.sleep(0.002)


def _node_of(comm: MPI.Intracomm) -> MPI.Intracomm:
    return MPI.Intracomm(comm.Split_type(MPI.COMM_TYPE_SHARED))


def _is_wanted() -> bool:
    return os.environ.get(SWITCH) != "0"


def can_share(length: int) -> bool:
    """Whether the ranks of this node may share so many bytes, and it has the room."""
    return _is_wanted() and 1.1 * length + SPARE_BYTES < _room()


def check_switch() -> None:
    """Refuse a value of HPC_COARSEN_SHARED_MEMORY that means nothing."""
    if os.environ.get(SWITCH, "") not in ("", "0", "1"):
        raise InputError(f"{SWITCH} should be 0 or 1, not {os.environ[SWITCH]!r}")


def _room() -> float:
    folder = os.environ.get(BACKING_FOLDER) or "/dev/shm"
    with suppress(OSError):
        disk = os.statvfs(folder)
        return disk.f_bavail * disk.f_frsize * os.access(folder, os.W_OK | os.X_OK)
    return 0.0


def _advise(start: int, length: int, advice: int) -> int:
    """On the whole pages of a range. Return the error's number, or 0."""
    first = -(-start // mmap.PAGESIZE) * mmap.PAGESIZE
    stop = (start + length) // mmap.PAGESIZE * mmap.PAGESIZE
    if sys.platform != "linux" or stop <= first:
        return 0
    failed = ctypes.CDLL(None, use_errno=True).madvise(ctypes.c_void_p(first), ctypes.c_size_t(stop - first), advice)
    return failed and ctypes.get_errno()
