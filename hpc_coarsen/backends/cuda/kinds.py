"""The back end's two kinds: on a GPU, and in the emulator. They differ only in their device."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_coarsen.backends.cuda.devices import emulator, gpu
from hpc_coarsen.backends.cuda.devices.device import Device
from hpc_coarsen.backends.cuda.limits import check_case, device_bytes, host_bytes
from hpc_coarsen.backends.kind import BackendKind, DeviceKind
from hpc_coarsen.backends.needs import ArrayNeeds

if TYPE_CHECKING:
    from hpc_coarsen.backends.interface import Backend
    from hpc_coarsen.grid.pencils import Pencils


def _make(
    open_device: Callable[[], Device], pencils: Pencils, real: np.dtype, arrays: int, earlier: Mapping[str, Any]
) -> Backend:
    from hpc_coarsen.backends.cuda.backend import CudaBackend  # which starts MPI

    return CudaBackend(pencils, real, open_device())


def _emulator_bytes(needs: ArrayNeeds, process_grid: tuple[int, ...], sharing: int) -> int:
    return host_bytes(needs, process_grid, sharing) + device_bytes(needs, process_grid, emulator.CARD)


CUDA = BackendKind(
    "cuda", partial(_make, gpu.Gpu), host_bytes, device=DeviceKind(gpu.find_card, check_case, device_bytes)
)
EMULATOR = BackendKind(
    "cuda-emulator",
    partial(_make, emulator.Emulator),
    _emulator_bytes,
    device=DeviceKind(emulator.find_card, check_case, device_bytes, is_checked=False),
)
KINDS = {each.name: each for each in (CUDA, EMULATOR)}
