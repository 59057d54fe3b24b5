"""An NVIDIA GPU, through CuPy. Nothing else imports CuPy, and nothing imports this until a GPU is asked for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from hpc_coarsen.backends.cuda.devices.device import ENTRY, NVRTC_OPTIONS, Buffer, Device, DeviceFault, Kernel
from hpc_coarsen.backends.kind import Card
from hpc_coarsen.errors import InputError
from hpc_coarsen.ranks.launcher import rank_on_node


class Gpu(Device):
    """This rank's GPU, with a stream of its own."""

    def __init__(self) -> None:
        super().__init__(find_card())
        cupy = _cupy()
        self._cupy = cupy
        self._runtime = cupy.cuda.runtime
        self._stream = self._call(cupy.cuda.Stream, non_blocking=True)

    def copy(self, target: Buffer, source: Buffer) -> None:
        runtime = self._runtime
        direction = runtime.memcpyDeviceToHost if target.is_pinned else runtime.memcpyHostToDevice
        self._call(runtime.memcpyAsync, target.address, source.address, source.nbytes, direction, self._stream.ptr)

    def compile(self, kernel: Kernel) -> Callable[[int, Sequence[Any]], None]:
        function = self._call(_compiled, kernel)

        def launch(blocks: int, values: Sequence[Any]) -> None:
            packed = kernel.packed(values)
            by_value = np.frombuffer(packed, f"V{len(packed)}")  # CuPy passes an array of one element as that element
            shape = (blocks,), (kernel.threads,)
            self._call(function, *shape, (by_value,), shared_mem=kernel.shared_bytes, stream=self._stream)

        return launch

    def wait(self) -> None:
        self._call(self._stream.synchronize)

    def _reserve(self, nbytes: int, is_pinned: bool) -> tuple[int, Any]:
        # These bypass CuPy's pools, which would keep what a closed simulation has freed.
        if is_pinned:
            memory = self._call(self._cupy.cuda.PinnedMemory, nbytes)
        else:
            memory = self._call(self._cupy.cuda.Memory, nbytes)
            self._call(self._runtime.memsetAsync, memory.ptr, 0, nbytes, self._stream.ptr)
        return memory.ptr, memory

    def _call(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        try:
            return function(*arguments, **options)
        except (RuntimeError, self._cupy.cuda.compiler.CompileException) as error:
            raise DeviceFault(f"the GPU ({self.card.name} at {self.card.address}) failed: {error}") from error


def find_card() -> Card:
    """Choose this rank's GPU by its place on the node, and describe it. If there are too few, ranks share them."""
    runtime = _cupy().cuda.runtime
    try:
        index = rank_on_node() % runtime.getDeviceCount()
        runtime.setDevice(index)
        free, total = runtime.memGetInfo()
        properties = runtime.getDeviceProperties(index)
        address = runtime.deviceGetPCIBusId(index)
    except RuntimeError as error:
        raise InputError(
            f"the cuda back end found no GPU that it can use ({error}); it needs an NVIDIA GPU and a driver for "
            "CuPy's version of CUDA, which nvidia-smi shows. Under SLURM, ask for one with --gpus-per-task=1"
        ) from None
    return Card(properties["name"].decode(), address, total, free, properties["sharedMemPerBlockOptin"])


def _cupy() -> Any:
    try:
        import cupy
    except ImportError as error:
        cause = " ".join(str(error).split())
        raise InputError(f"the cuda back end needs CuPy ({cause}); run pip install 'hpc-coarsen[cuda]'") from None
    return cupy


@cache
def _compiled(kernel: Kernel) -> Any:
    """CuPy keeps the machine code in the user's cache, in ~/.cupy."""
    function = _cupy().RawKernel(kernel.source, ENTRY, options=NVRTC_OPTIONS)
    function.max_dynamic_shared_size_bytes = kernel.shared_bytes  # which compiles it; over 48 kB must be asked for
    return function
