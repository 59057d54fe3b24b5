"""What the emulator can tell of the kernels beyond their results, and that it notices what a GPU would."""

import math
import shlex
import subprocess
import sys

import numpy as np
import pytest
from agreeing import fields_after
from helpers import FLUID, NOISY, OPEN, WALL, assert_same_run, case_file, coarsen, execute, small

import hpc_coarsen as hc
from benchmarks import gpu_counts
from hpc_coarsen.backends.choice import choose_backend
from hpc_coarsen.backends.cuda.devices.device import DeviceFault
from hpc_coarsen.backends.cuda.devices.emulator import CARD, Emulator
from hpc_coarsen.backends.cuda.kernels.source import KernelSource
from hpc_coarsen.case.file import override
from hpc_coarsen.planning.defaults import complete
from hpc_coarsen.planning.limits import array_needs
from hpc_coarsen.planning.program import program_of

pytestmark = pytest.mark.emulator
EMULATOR = "cuda-emulator"


@pytest.mark.parametrize(("shape", "arrays"), [([2048] * 2, 9), ([512] * 3, 13)])
def test_the_traffic_and_the_memory_of_a_step(shape, arrays):
    counts = gpu_counts.count_step(shape)
    points = math.prod(shape)
    assert counts.arrays <= arrays
    assert counts.traffic <= 1.03 * arrays * 8 * points
    case, equation = complete(hc.Case(grid={"shape": shape}))
    needs = array_needs(case, program_of(case, equation))
    planned = choose_backend(EMULATOR).device.memory(needs, (1,) * (len(shape) - 1), CARD)
    assert 40 * points <= counts.memory <= planned <= 44 * points


@pytest.mark.cuda
@pytest.mark.parametrize("architecture", gpu_counts.ARCHITECTURES)
@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("shape", [[2048] * 2, [512] * 3])
def test_a_step_spills_no_register(shape, precision, architecture):
    kernels = gpu_counts.count_step(shape, precision, architecture).kernels
    assert {gpu_counts.compiled(kernel.source, architecture)[1] for kernel in kernels} == {0}


def test_a_step_waits_once_and_copies_only_its_mean(monkeypatch):
    waits, copied = [], []
    wait, copy = Emulator.wait, Emulator.copy
    with hc.Simulation(small(scheme={"dt": 0.01}), backend=EMULATOR) as simulation:
        stepper = simulation._solver.stepper
        stepper.advance()
        monkeypatch.setattr(Emulator, "wait", lambda device: (waits.append(bool(device._queue)), wait(device)))
        monkeypatch.setattr(Emulator, "copy", lambda *given: (copied.append(given[1].nbytes), copy(*given)))
        stepper.advance()
    assert (sum(waits), copied) == (1, [8])


def test_closing_frees_the_devices_memory():
    with hc.Simulation(small(), backend=EMULATOR) as simulation:
        buffers = list(simulation._solver.backend.device._buffers)
    assert len(buffers) > 5 and all(each.owner is None for each in buffers)


@pytest.mark.cuda
@pytest.mark.parametrize("barrier", range(4))
def test_a_missing_barrier_is_noticed(barrier, monkeypatch):
    case = small((96, 96), scheme={"dt": 0.1})
    right = fields_after(case, 2, EMULATOR)
    original = Emulator.compile

    def without_barrier(device, kernel):
        pieces = kernel.source.split("__syncthreads();")
        if "gather<" in pieces[0].split("ENTRY void")[1] and len(pieces) > 4:  # the update on the modes
            pieces[barrier : barrier + 2] = ["".join(pieces[barrier : barrier + 2])]
        return original(device, kernel._replace(source="__syncthreads();".join(pieces)))

    monkeypatch.setattr(Emulator, "compile", without_barrier)
    with pytest.raises((AssertionError, hc.RunError)):
        np.testing.assert_allclose(fields_after(case, 2, EMULATOR), right, atol=1e-6)


def run_kernel(statement, threads=64, blocks=1, shared_bytes=0):
    device = Emulator()
    source = KernelSource(np.dtype(float), threads)
    source.shared_bytes = shared_bytes
    results = device.pinned(8 * threads)
    source.parameter("double*", "results", results)
    source.add(statement)
    source.compile(device, blocks)()
    assert not results.array(float).any()  # nothing runs until the host waits
    device.wait()
    return results.array(float)


def test_a_shuffle_stays_inside_its_warp():
    found = run_kernel(
        "const double other = __shfl_down_sync(~0u, double(thread()), 4);\ngiven.results[thread()] = other;"
    )
    assert found.tolist() == [t + 4 if t % 32 < 28 else t for t in range(64)]


@pytest.mark.parametrize(
    ("statement", "options", "message"),
    [
        ("if (thread() < 32) __syncthreads();", {}, "only some of a block's threads reached a barrier"),
        ("", {"threads": 2048}, "no block can have 2048 threads"),
        ("", {"shared_bytes": 2**18}, "262144 shared bytes"),
        ("", {"blocks": 0}, "no kernel can have 0 blocks"),
    ],
)
def test_what_a_gpu_would_refuse(statement, options, message):
    with pytest.raises(DeviceFault, match=message):
        run_kernel(statement, **options)


@pytest.mark.cuda
@pytest.mark.parametrize(
    "case",
    [
        small((50, 21), grid__precision="single"),
        small((5, 9, 6), **NOISY, grid__boundary=[OPEN, WALL, OPEN]),
        override(small((15, 14)), FLUID),
    ],
    ids=["single", "noisy", "fluid"],
)
def test_no_kernel_reaches_outside_its_arrays(case):
    """AddressSanitizer ends the process at the first such access."""
    asked = subprocess.run(shlex.split("g++ -print-file-name=libasan.so"), capture_output=True, text=True, check=True)
    sanitised = {
        "CXXFLAGS": "-fsanitize=address",
        "LD_PRELOAD": f"{asked.stdout.strip()} libstdc++.so.6",
        "ASAN_OPTIONS": "detect_leaks=0",
    }
    path = case_file(override(case, {"stop": {"steps": 4}}))
    coarsen(path, "-o", "sanitised", "--backend", EMULATOR, **sanitised)
    coarsen(path, "-o", "plain", "--backend", EMULATOR)
    assert_same_run("plain", "sanitised", 0)


WITHOUT_A_DRIVER = """
import types, cupy, numpy as np, pytest
from hpc_coarsen.backends.cuda.devices import emulator, gpu
from hpc_coarsen.backends.cuda.devices.device import Buffer, DeviceFault, Kernel

gpu.find_card = lambda: emulator.CARD
with pytest.raises(DeviceFault, match="cudaError"):
    gpu.Gpu()
cupy.cuda.Stream = lambda non_blocking: types.SimpleNamespace(ptr=0)
device = gpu.Gpu()
verbs = [
    lambda: device.zeros(8),
    lambda: device.pinned(8),
    lambda: device.copy(Buffer(8, 8, True, 1), Buffer(16, 8, False, 1)),
    lambda: device.compile(Kernel('extern "C" __global__ void kernel() {}', "", 32, 0)),
]
for verb in verbs:
    with pytest.raises(DeviceFault, match="the GPU .* failed: cudaError"):
        verb()
"""


@pytest.mark.cuda
def test_cupy_takes_our_calls_as_far_as_the_driver():
    """With no GPU each call ends in the driver's error. A wrong name or argument would give another, sooner."""
    execute([sys.executable, "-c", WITHOUT_A_DRIVER], CUDA_VISIBLE_DEVICES="")
