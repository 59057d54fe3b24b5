"""A GPU on the CPU, for tests. It compiles the same CUDA source with a C++ compiler, and `emulator.h` runs its threads.

It is as strict as it can be: it refuses what a GPU would, and does no work until the host waits. The compiler is $CXX
or g++, and it is given any $CXXFLAGS, such as -fsanitize=address.
"""

from __future__ import annotations

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from hpc_coarsen.backends.cuda.devices.device import WARP, Buffer, Device, DeviceFault, Kernel
from hpc_coarsen.backends.kind import Card
from hpc_coarsen.cache import cached, keep
from hpc_coarsen.errors import InputError

CARD = Card("an emulated H100", "0", 80 * 2**30, 80 * 2**30, 227 * 2**10)
MOST_THREADS = 1024
MOST_BLOCKS = 2**31 - 1
MOST_ARGUMENT_BYTES = 32_764
_FLAGS = ("-std=c++20", "-O1", "-ffp-contract=off", "-fno-strict-aliasing", "-fvisibility=hidden", "-fPIC", "-shared")


class Emulator(Device):
    """A device whose memory is the host's, and whose queue is run by `wait`."""

    def __init__(self) -> None:
        super().__init__(find_card())
        self._queue: list[Callable[[], object]] = []

    def copy(self, target: Buffer, source: Buffer) -> None:
        if target.is_pinned == source.is_pinned or target.nbytes != source.nbytes:
            raise DeviceFault("a copy must join a pinned buffer to one of the same size on the device")
        self._queue.append(lambda: ctypes.memmove(target.address, source.address, source.nbytes))

    def compile(self, kernel: Kernel) -> Callable[[int, Sequence[Any]], None]:
        if kernel.threads > MOST_THREADS or kernel.threads % WARP or kernel.shared_bytes > self.card.shared_bytes:
            raise DeviceFault(f"no block can have {kernel.threads} threads and {kernel.shared_bytes} shared bytes")
        function = _compiled(kernel.source)

        def run(blocks: int, packed: bytes, values: Sequence[Any]) -> None:
            """Holding the values keeps their buffers until the kernel has run, as a GPU's driver does."""
            if fault := function(blocks, kernel.shared_bytes, packed, len(packed)):
                raise DeviceFault(f"the emulated GPU failed: {fault.decode()}")

        def launch(blocks: int, values: Sequence[Any]) -> None:
            packed = kernel.packed(values)
            if not 0 < blocks <= MOST_BLOCKS or len(packed) > MOST_ARGUMENT_BYTES:
                raise DeviceFault(f"no kernel can have {blocks} blocks and {len(packed)} bytes of arguments")
            self._queue.append(lambda: run(blocks, packed, values))

        return launch

    def wait(self) -> None:
        for work in self._queue:  # after a fault the queue stays, so every later wait fails too, as on a GPU
            work()
        self._queue = []

    def close(self) -> None:
        self._queue = []
        super().close()

    def _reserve(self, nbytes: int, is_pinned: bool) -> tuple[int, Any]:
        memory = np.zeros(nbytes, np.uint8)
        return memory.ctypes.data, memory


def find_card() -> Card:
    """The GPU that is emulated, if there is a compiler for that."""
    if not shutil.which(compiler := _command()[0]):
        raise InputError(f"the cuda-emulator back end needs a C++20 compiler, and {compiler} is not on the PATH")
    return CARD


def _command() -> list[str]:
    return [*shlex.split(os.environ.get("CXX") or "g++"), *_FLAGS, *shlex.split(os.environ.get("CXXFLAGS", ""))]


@cache
def _compiled(source: str) -> Any:
    program = Path(__file__).with_name("emulator.h").read_text(encoding="utf-8").replace("#include KERNEL", source)
    key = hashlib.sha256(repr((program, _command(), platform.platform())).encode()).hexdigest()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.so")
        if machine_code := cached(key):
            path.write_bytes(machine_code)
        else:
            command = [*_command(), "-xc++", "-", "-o", str(path)]
            result = subprocess.run(command, input=program.encode(), capture_output=True, check=False)
            if result.returncode:
                raise DeviceFault(f"the emulator could not compile a kernel:\n{result.stderr.decode()}")
            keep(key, path.read_bytes())
        function = ctypes.CDLL(str(path)).launch
    function.argtypes = [ctypes.c_uint, ctypes.c_size_t, ctypes.c_char_p, ctypes.c_size_t]
    function.restype = ctypes.c_char_p
    return function
