"""What can be known of the Cahn-Hilliard step on a GPU without one: its traffic, its memory and its registers.

.venv-cuda/bin/python -m benchmarks.gpu_counts [2048x2048 512x512x512]

The step is queued on a device that only takes notes, and NVRTC compiles its kernels. Nothing is timed.
"""

import argparse
import math
import re
from contextlib import closing
from functools import cache
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

import hpc_coarsen as hc
from hpc_coarsen.backends.cuda.backend import CudaBackend
from hpc_coarsen.backends.cuda.devices.device import NVRTC_OPTIONS, Buffer, Device
from hpc_coarsen.backends.cuda.devices.emulator import CARD
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.measure.shells import Shells
from hpc_coarsen.planning.defaults import complete
from hpc_coarsen.planning.initial_estimates import expected_stiffness
from hpc_coarsen.planning.program import program_of
from hpc_coarsen.stepping.blend import Blend
from hpc_coarsen.stepping.evaluator import Evaluator, Step

ARCHITECTURES = {"sm_80": 163 * 2**10, "sm_90": 227 * 2**10}  # with the shared bytes of a block


class Notebook(Device):
    """A device that has no memory and runs nothing. It notes what it is asked for."""

    def __init__(self, shared_bytes):
        super().__init__(CARD._replace(shared_bytes=shared_bytes))
        self.allocated = 0
        self.launches = []

    def copy(self, target, source):
        pass

    def compile(self, kernel):
        return lambda blocks, values: self.launches.append((kernel, values))

    def wait(self):
        pass

    def _reserve(self, nbytes, is_pinned):
        self.allocated += 0 if is_pinned else nbytes
        memory = np.zeros(nbytes if is_pinned else 1, np.uint8)
        return memory.ctypes.data, memory


class Counts(NamedTuple):
    kernels: list
    arrays: int  # that its kernels are given, once to read and once to write
    traffic: int  # the bytes of those with their padding, and of the tables and the sums
    memory: int  # with that of S(k)


def count_step(shape, precision="double", architecture="sm_90"):
    """One step of the default scheme."""
    case, equation = complete(hc.Case(grid={"shape": shape, "precision": precision}))
    program = program_of(case, equation)
    device = Notebook(ARCHITECTURES[architecture])
    with closing(CudaBackend(Pencils(case.grid.build(), MPI.COMM_SELF), np.dtype(precision), device)) as backend:
        evaluator = Evaluator(program, backend, [0], 0.0)
        states = [backend.zeros(1) for _ in range(program.scheme.order + 1)]
        Shells(backend).mean_power(Blend(states[0]))
        device.launches.clear()
        evaluator.step(states, Step(0, 1.0, 1.0, 1.0, expected_stiffness(case, equation).stiffnesses()))
    sizes = [each.nbytes for _, values in device.launches for each in values if isinstance(each, Buffer)]
    arrays = sum(size >= math.prod(shape) * backend.real.itemsize for size in sizes)
    return Counts([kernel for kernel, _ in device.launches], arrays, sum(sizes), device.allocated)


@cache
def compiled(source, architecture):
    """Compile a kernel with NVRTC, and return its registers and the bytes that each thread spills."""
    from cuda.bindings import nvrtc

    _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernel.cu", 0, [], [])
    # CuPy adds -ftz=true. With its cache, NVRTC would not say what ptxas found.
    given = [*NVRTC_OPTIONS, "-ftz=true", f"-arch={architecture}", "--ptxas-options=-v", "--no-cache"]
    (status,) = nvrtc.nvrtcCompileProgram(program, len(given), [each.encode() for each in given])
    log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
    nvrtc.nvrtcGetProgramLog(program, log)
    nvrtc.nvrtcDestroyProgram(program)
    text = log.decode()
    if int(status):
        raise RuntimeError(text)
    spills = re.findall(r"(\d+) bytes (?:stack frame|spill stores)", text)
    return int(re.search(r"Used (\d+) registers", text)[1]), max(map(int, spills))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("shapes", nargs="*", default=["2048x2048", "512x512x512"])
    parser.add_argument("--precision", default="double")
    options = parser.parse_args()
    for text in options.shapes:
        shape = [int(n) for n in text.split("x")]
        for architecture in ARCHITECTURES:
            counts = count_step(shape, options.precision, architecture)
            points = math.prod(shape)
            in_all = counts.traffic / points / np.dtype(options.precision).itemsize
            print(f"{text} on {architecture}: it holds {counts.memory / points:.1f} bytes a point")
            print(
                f"    a step moves {counts.arrays} arrays, or {in_all:.2f} with their padding, the tables and the sums"
            )
            for kernel in counts.kernels:
                registers, spilled = compiled(kernel.source, architecture)
                block = f"{kernel.threads} threads and {kernel.shared_bytes} shared bytes"
                print(f"    {block}: {registers} registers, {spilled} bytes spilled")
