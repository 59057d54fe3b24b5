"""Reaching one result, or one failure, on all ranks."""

from __future__ import annotations

import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.errors import CoarsenError, RunError

T = TypeVar("T")


@contextmanager
def agree(comm: MPI.Intracomm) -> Iterator[None]:
    """Run a block that may fail on some ranks only. If it does, every rank raises the first failing rank's error.

    The block must not communicate: a rank that failed would leave the others waiting.
    """
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    first = np.array([comm.size if failure is None else comm.rank])
    comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
    if first[0] < comm.size:
        mine = None if failure is None else explain(failure, comm.rank)
        raise comm.bcast(mine, root=int(first[0])) from failure


def on_root(comm: MPI.Intracomm, action: Callable[[], T]) -> T:
    """Do something on rank 0 alone, and give every rank its result or its failure."""
    result = None
    with agree(comm):
        if comm.rank == 0:
            result = action()
    return comm.bcast(result)


def explain(error: BaseException, rank: int) -> CoarsenError:
    """The error to show the user for any exception on a rank."""
    if isinstance(error, CoarsenError):
        return error
    if isinstance(error, OSError):
        where = f": {error.filename}" if error.filename else ""
        return RunError(f"{error.strerror or error}{where}")
    if isinstance(error, MemoryError):
        return RunError(f"rank {rank} ran out of memory; --dry-run says how much a rank needs")
    return RunError(f"rank {rank} failed:\n{''.join(traceback.format_exception(error)).rstrip()}")


def is_failing_alone() -> bool:
    """Whether this rank is cleaning up after a failure that the others know nothing of. It must not then wait for
    them.
    """
    return not isinstance(sys.exception(), CoarsenError | None)


def reduce_sums_and_maxima(comm: MPI.Intracomm, table: NDArray) -> None:
    """Sum column 0 of an n × 2 table over the ranks and take the maximum of column 1, in a single collective."""
    if comm.size > 1:
        # Sent as complex numbers, so that an MPI which splits the message can't part a row.
        comm.Allreduce(MPI.IN_PLACE, table.view(np.complex128), _sum_and_maximum())


@cache
def _sum_and_maximum() -> MPI.Op:
    def combine(incoming: Any, result: Any, _datatype: MPI.Datatype) -> None:
        theirs = memoryview(incoming).cast("d")
        ours = memoryview(result).cast("d")
        if len(ours) > 200:  # below that, a loop is faster than making arrays
            a = np.asarray(theirs)
            b = np.asarray(ours)
            b[0::2], b[1::2] = a[0::2] + b[0::2], np.maximum(a[1::2], b[1::2])
            return
        for i in range(0, len(ours), 2):
            ours[i] += theirs[i]
            if theirs[i + 1] > ours[i + 1]:
                ours[i + 1] = theirs[i + 1]

    return MPI.Op.Create(combine, commute=True)


class Deferred:
    """Holds back a function's first failure, so that this rank keeps up with the exchanges of a sweep."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._failure: Exception | None = None

    def __call__(self, *arguments: Any) -> None:
        if self._failure is None:
            try:
                self._function(*arguments)
            except Exception as error:
                self._failure = error

    def settle(self, comm: MPI.Intracomm) -> None:
        """Raise on every rank the failure that any has held back. Collective."""
        with agree(comm):
            if self._failure is not None:
                raise self._failure


def count_nodes(comm: MPI.Intracomm) -> int:
    """How many nodes the ranks are on. Collective."""
    return round(comm.allreduce(1 / ranks_on_node(comm)))


def ranks_on_node(comm: MPI.Intracomm) -> int:
    """How many ranks are on this rank's node. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    count = node.size
    node.Free()
    return count
