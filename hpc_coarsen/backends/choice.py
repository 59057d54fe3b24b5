"""The back ends that there are, and choosing one. A back end's own modules are loaded only when one is made."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hpc_coarsen.backends.cpu import memory as cpu_memory
from hpc_coarsen.backends.needs import ArrayNeeds
from hpc_coarsen.backends.numpy import memory as numpy_memory
from hpc_coarsen.errors import InputError, suggestion

if TYPE_CHECKING:
    from hpc_coarsen.backends.interface import Backend
    from hpc_coarsen.grid.pencils import Pencils

SWITCH = "HPC_COARSEN_BACKEND"


class BackendKind(NamedTuple):
    """What is known of a back end before one is made, and without MPI."""

    name: str
    make: Callable[[Pencils, np.dtype, int, Mapping[str, Any]], Backend]
    """From the pencils, the precision, the number of arrays that the step has in transit, and what `describe` gave in
    the job before, so that the run can go on to the same bits. Collective.
    """
    memory: Callable[[ArrayNeeds, tuple[int, ...], int], int]
    """The bytes on the busiest rank, from the needs, the process grid, and the number of ranks that share memory."""
    is_distributed: bool = True

    def check_ranks(self, ranks: int) -> None:
        """Refuse a run on more ranks than the back end can use."""
        if ranks > 1 and not self.is_distributed:
            raise InputError(
                f"the {self.name} back end takes one rank, not {ranks}; only the members of an ensemble can use more"
            )


def _make_cpu(pencils: Pencils, real: np.dtype, arrays: int, earlier: Mapping[str, Any]) -> Backend:
    from hpc_coarsen.backends.cpu.backend import CpuBackend

    return CpuBackend(pencils, real, arrays, earlier)


def _make_numpy(pencils: Pencils, real: np.dtype, arrays: int, earlier: Mapping[str, Any]) -> Backend:
    from hpc_coarsen.backends.numpy.backend import NumpyBackend

    return NumpyBackend(pencils, real)


CPU = BackendKind("cpu", _make_cpu, cpu_memory.bytes_per_rank)
NUMPY = BackendKind("numpy", _make_numpy, numpy_memory.bytes_per_rank, is_distributed=False)
BACKENDS = {each.name: each for each in (CPU, NUMPY)}


def choose_backend(asked: str | None) -> BackendKind:
    """The back end that was asked for by name, or else that which HPC_COARSEN_BACKEND names, or else the CPU's."""
    name = asked if asked is not None else os.environ.get(SWITCH) or CPU.name
    if (found := BACKENDS.get(str(name).strip().lower())) is None:
        origin = f"{SWITCH}: " if asked is None else ""
        raise InputError(f"{origin}there is no back end called {name!r}; {suggestion(str(name), BACKENDS)}")
    return found
