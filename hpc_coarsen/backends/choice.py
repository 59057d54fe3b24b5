"""The back ends that there are, and choosing one. A back end's own modules are loaded only when one is made."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_coarsen.backends.cpu import memory as cpu_memory
from hpc_coarsen.backends.kind import BackendKind
from hpc_coarsen.backends.numpy import memory as numpy_memory
from hpc_coarsen.errors import InputError, suggestion

if TYPE_CHECKING:
    from hpc_coarsen.backends.interface import Backend
    from hpc_coarsen.grid.pencils import Pencils

SWITCH = "HPC_COARSEN_BACKEND"


def _make_cpu(pencils: Pencils, real: np.dtype, arrays: int, earlier: Mapping[str, Any]) -> Backend:
    from hpc_coarsen.backends.cpu.backend import CpuBackend

    return CpuBackend(pencils, real, arrays, earlier)


def _make_numpy(pencils: Pencils, real: np.dtype, arrays: int, earlier: Mapping[str, Any]) -> Backend:
    from hpc_coarsen.backends.numpy.backend import NumpyBackend

    return NumpyBackend(pencils, real)


CPU = BackendKind("cpu", _make_cpu, cpu_memory.bytes_per_rank)
NUMPY = BackendKind("numpy", _make_numpy, numpy_memory.bytes_per_rank, is_distributed=False)
_ON_HOST = {each.name: each for each in (CPU, NUMPY)}
_ON_DEVICE = ("cuda", "cuda-emulator")


def choose_backend(asked: str | None) -> BackendKind:
    """The back end that was asked for by name, or else that which HPC_COARSEN_BACKEND names, or else the CPU's."""
    given = asked if asked is not None else os.environ.get(SWITCH) or CPU.name
    name = str(given).strip().lower()
    if name in _ON_HOST:
        return _ON_HOST[name]
    if name in _ON_DEVICE:
        from hpc_coarsen.backends.cuda.kinds import KINDS

        return KINDS[name]
    origin = f"{SWITCH}: " if asked is None else ""
    raise InputError(f"{origin}there is no back end called {given!r}; {suggestion(name, [*_ON_HOST, *_ON_DEVICE])}")
