"""Whole runs on the device that --device names: checkpoints, ensembles, refusals and faults."""

import shutil
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from agreeing import small_example
from helpers import (
    FLUID,
    NOISY,
    OPEN,
    PROGRAM,
    SOLID,
    WALL,
    assert_same_run,
    case_file,
    coarsen,
    execute,
    newest_checkpoint,
    on_ranks,
    record,
    small,
    the_message,
)

import hpc_coarsen as hc
from benchmarks.small_examples import EXAMPLES
from hpc_coarsen.backends.cuda import kinds
from hpc_coarsen.backends.cuda.devices import emulator
from hpc_coarsen.backends.cuda.kernels import lines
from hpc_coarsen.case.file import override

EMULATOR = "cuda-emulator"
EVERY = {"output.series": {"steps": 1}, "output.structure": {"steps": 10}, "output.fields": {"steps": 10}}
CASES = {
    "plain": small(stop__steps=20),
    "noisy": small((6, 9, 8), **NOISY, grid__boundary=[OPEN, WALL, WALL], stop__steps=20),
    "fluid": override(small((16, 12), stop__steps=20), FLUID),
    "solid": override(small((16, 12), stop__steps=20, output__spectrum={"steps": 10}), SOLID),
}
SOME_CASES = ["plain", *(pytest.param(name, marks=pytest.mark.cuda) for name in list(CASES)[1:])]


@pytest.mark.parametrize("name", SOME_CASES)
def test_checkpoints_pass_both_ways_and_a_resume_gives_the_same_bits(name, device):
    case = override(CASES[name], EVERY)
    hc.run(case, "unbroken", backend=device, quiet=True)
    for first, second in ((device, device), (device, "cpu"), ("cpu", device)):
        folder = f"{first} then {second}"
        hc.run(override(case, {"stop.steps": 10}), folder, backend=first, quiet=True)
        hc.resume(folder, {"stop.steps": 20}, backend=second, quiet=True)
        assert_same_run("unbroken", folder, 0 if first == second else 1e-10)


def test_looking_at_a_state_changes_no_bit(device):
    """A look takes the kernels that are not fused, and overwrites the arrays in transit."""
    with hc.Simulation(small(), backend=device) as quiet, hc.Simulation(small(), backend=device) as watched:
        for _ in range(12):
            state = watched.step()
            state.local_field()
            state.structure_factor()
        unwatched = quiet.step(12)
        assert (state.time, state.energy) == (unwatched.time, unwatched.energy)
        np.testing.assert_array_equal(state.local_field(), unwatched.local_field())


@pytest.mark.long
def test_the_members_of_an_ensemble_get_a_rank_each(device):
    case = case_file(small(stop__steps=5))
    result = coarsen(case, "-o", "run", "--backend", device, "--set", "ensemble.members=3", ranks=2)
    assert "2 at a time on 1 rank each" in result.stdout
    coarsen(case, "-o", "alone")
    assert_same_run("run/members/000", "alone", 1e-12)


def branching_force(phi):
    return phi**3 - phi if phi > -9 else 0.0


@pytest.mark.parametrize(
    ("shape", "force", "message"),
    [
        ((34, 8), None, "no prime factor above 13, and 34 has one; use 33 or 35 points, or --backend cpu"),
        ((8, 2**17), None, "at most 65,536 points, not 131,072"),
        ((8, 8), branching_force, "the model's force is Python that can't be traced.*where.*--backend cpu"),
    ],
)
def test_what_a_gpu_cannot_run_is_refused_with_what_would_work(shape, force, message, device):
    model = force and hc.Model(mobility=abs, linear=abs, potential=lambda phi: (phi**2 - 1) ** 2 / 4, force=force)
    with pytest.raises(hc.InputError, match=message):
        hc.run(small(shape), "run", model=model, backend=device, quiet=True)
    assert not Path("run").exists()


def test_a_python_model_that_can_be_traced_runs(device):
    model = hc.Model(mobility=abs, linear=abs, potential=lambda p: (p**2 - 1) ** 2 / 4, force=lambda p: p**3 - p)
    energies = []
    for backend in (device, "numpy"):
        with hc.Simulation(small(), model=model, backend=backend) as simulation:
            energies.append(simulation.step(5).energy)
    assert energies[0] == pytest.approx(energies[1], rel=1e-12)


def test_a_dry_run_and_doctor_know_the_device(device):
    plan = coarsen("--dry-run", "--backend", device, "--set", "grid={shape=[512,512,512], refine=false}").stdout
    assert "5.69 GB per rank; here" in plan and "free of" in plan
    huge = coarsen("--dry-run", "--backend", device, "--set", "grid.shape=[2048,2048,2048]").stdout
    assert "which is too little" in huge
    report = coarsen("doctor", "--backend", device, ranks=2).stdout
    assert " for 2 ranks; " in report and f"grows at the exact rate, on {device}" in report


@pytest.mark.emulator
def test_too_little_memory_is_refused_before_any_work(monkeypatch):
    monkeypatch.setattr(emulator, "CARD", emulator.CARD._replace(free=10**6))
    with pytest.raises(hc.InputError, match=r"needs 2\.\d+ MB of a GPU's memory, and an emulated H100 has 1 MB free"):
        hc.run(small((256, 256)), "run", backend=EMULATOR, quiet=True)
    assert not Path("run").exists()


@pytest.mark.emulator
def test_without_cupy_there_is_one_message_and_nobody_else_imports_it():
    Path("cupy.py").write_text("raise ImportError('there is none')")  # which comes before any real one
    result = coarsen(case_file(small(stop__steps=1)), "-o", "run", "--backend", "cuda", ranks=2, status=2)
    assert "needs CuPy (there is none); run pip install" in the_message(result)
    assert not Path("run").exists()
    assert "it can't run here: the cuda back end needs CuPy" in coarsen("--dry-run", "--backend", "cuda").stdout
    script = """
import sys, hpc_coarsen as hc
hc.run(hc.Case(grid={"shape": [8, 8]}, stop={"steps": 1}, output={"picture": False}), "plain", quiet=True)
print([name for name in sys.modules if "cuda" in name.split(".")[:3] and "numba" not in name or "cupy" in name])
"""
    assert execute([sys.executable, "-c", script]).stdout == "[]\n"


@pytest.mark.cuda
def test_without_a_gpu_there_is_one_message():
    result = coarsen(case_file(small()), "-o", "run", "--backend", "cuda", ranks=2, status=2, CUDA_VISIBLE_DEVICES="")
    assert "found no GPU that it can use (cudaError" in the_message(result)
    assert not Path("run").exists()


FAILING = """
import shutil
import sys
import sysconfig
from mpi4py import MPI
from hpc_coarsen.backends.cuda.devices.device import DeviceFault
from hpc_coarsen.backends.cuda.devices.emulator import Emulator
from hpc_coarsen.cli import main
from hpc_coarsen.runner import restart
from hpc_coarsen.simulation.solver import Solver

def fail(device):
    raise DeviceFault("the GPU has fallen off the bus")

def breaking(function, is_due):
    def broken(*given):
        if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1 and is_due(*given):
            Emulator.wait = fail
        return function(*given)
    return broken

if sys.argv.pop(1) == "step":
    Solver.step = breaking(Solver.step, lambda solver: solver.stepper.steps == 13)
else:
    restart.write_checkpoint = breaking(restart.write_checkpoint, lambda path, *_: path.stem.endswith("15"))
sys.exit(main())
"""


@pytest.mark.long
@pytest.mark.emulator
@pytest.mark.parametrize(("moment", "ranks"), [("step", 1), ("step", 2), ("checkpoint", 2)])
def test_a_fault_on_the_device_leaves_the_last_checkpoint_good(moment, ranks):
    case = case_file(override(small(stop__steps=20, output__checkpoint={"steps": 5}), EVERY))
    command = [sys.executable, "-c", FAILING, moment, case, "-o", "run", "--backend", EMULATOR]
    assert "fallen off the bus" in the_message(execute(on_ranks(ranks, *command), status=1))
    assert (record("run")["status"], newest_checkpoint("run")) == ("failed", 10)
    coarsen("resume", "run", "--backend", EMULATOR, ranks=ranks)
    coarsen(case, "-o", "unbroken", "--backend", EMULATOR, ranks=ranks)
    assert_same_run("unbroken", "run", 0)


@pytest.fixture
def checked_emulator(monkeypatch):
    """The emulator, with the comparison that a real GPU always gets."""
    checked = kinds.EMULATOR._replace(device=kinds.EMULATOR.device._replace(is_checked=True))
    monkeypatch.setitem(kinds.KINDS, EMULATOR, checked)


@pytest.mark.emulator
@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("shape", [(48, 8), (8, 48)])
def test_a_device_that_is_wrong_along_one_axis_stops_the_run(shape, precision, checked_emulator, monkeypatch):
    """Only a line of 48 points has two passes, and so any twiddles."""
    case = small(shape, grid__precision=precision, stop__steps=5)
    hc.run(case, "begun", backend=EMULATOR, quiet=True)
    right = lines.roots_of_unity
    monkeypatch.setattr(lines, "roots_of_unity", lambda *given: 1.001 * right(*given))
    message = rf"the GPU \(an emulated H100\) and the CPU differ in the fields, on a copy .* {shape[0]}x{shape[1]}"
    with pytest.raises(hc.RunError, match=message):
        hc.run(case, "run", backend=EMULATOR, quiet=True)
    assert newest_checkpoint("run") == -1
    with pytest.raises(hc.RunError, match=message):
        hc.resume("begun", {"stop.steps": 9}, backend=EMULATOR, quiet=True)
    assert newest_checkpoint("begun") == 5


@pytest.mark.slow
@pytest.mark.emulator
@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_a_device_that_is_right_passes_the_comparison(path, precision, checked_emulator):
    with hc.Simulation(override(small_example(path), {"grid.precision": precision}), backend=EMULATOR) as simulation:
        assert simulation.step().step == 1


@pytest.mark.gpu
@pytest.mark.parametrize("tool", ["memcheck", "racecheck"])
@pytest.mark.parametrize("name", ["plain", "noisy", "fluid"])
def test_compute_sanitizer_finds_nothing(name, tool):
    from_pip = Path(sysconfig.get_path("purelib"), "nvidia/cu13/compute-sanitizer/compute-sanitizer")
    sanitizer = [shutil.which("compute-sanitizer") or from_pip, "--tool", tool, "--error-exitcode", "9"]
    case = case_file(override(CASES[name], {"stop.steps": 2}))
    execute([*sanitizer, *PROGRAM, case, "-o", "run", "--backend", "cuda"])
    assert record("run")["status"] == "finished"
