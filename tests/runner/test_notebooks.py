"""What a notebook does to a run: it starts MPI in a kernel, runs shell commands afterwards, and edits its cells."""

import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same_run, case_file, execute, on_ranks, small

import hpc_coarsen as hc
from hpc_coarsen.case.file import override

A_RUN = "hc.run(hc.Case(grid={'shape': [8, 8]}, stop={'steps': 2}, output={'picture': False}), 'run', quiet=True)"
EVERY_OUTPUT = {
    "domains": {"steps": 1, "track": True},
    "frames": {"steps": 1},
    "profiles": {"steps": 1},
    "spectrum": {"steps": 1},
    "autocorrelation": {"waiting": [1e-5]},
    "picture": False,
}


def files_in(directory):
    return sorted(str(path.relative_to(directory)) for path in Path(directory).rglob("*"))


@pytest.mark.parametrize("tasks", [{}, {"SLURM_STEP_NUM_TASKS": "1", "SLURM_PROCID": "0"}])
def test_a_kernel_in_a_slurm_step_with_no_pmi_is_one_rank(tasks):
    code = f"import os, hpc_coarsen as hc; print({A_RUN}.info['ranks'], os.environ['SLURM_STEP_ID'])"
    step = {"SLURM_NODELIST": "localhost", "SLURM_STEP_ID": "0", "SLURM_JOBID": "7", **tasks}
    assert execute([sys.executable, "-c", code], **step).stdout == "1 0\n"


@pytest.mark.parametrize("first", ["", "from mpi4py import MPI; "])
def test_mpirun_works_after_a_run(first):
    command = shlex.join(on_ranks(2, "echo", "rank"))
    code = f"{first}import os, hpc_coarsen as hc; {A_RUN}; print(os.system({command!r}))"
    assert execute([sys.executable, "-c", code]).stdout.split() == ["rank", "rank", "0"]


@pytest.mark.parametrize("members", [1, 3])
def test_overwrite_replaces_a_run_and_spares_the_users_files(members):
    measurement = hc.Measurement("one", lambda state: 1.0, steps=1)
    hc.run(small(stop__steps=4, output=EVERY_OUTPUT, ensemble__members=members), "run", measurements=[measurement])
    Path("run/notes.txt").write_text("mine")
    edited = small((16, 16), stop__steps=2)
    with pytest.raises(hc.InputError, match="overwrite=True"):
        hc.run(edited, "run")
    for directory in ("run", "fresh"):
        assert hc.run(edited, directory, overwrite=True).info["jobs"] == 1
    assert files_in("run") == sorted([*files_in("fresh"), "notes.txt"])
    assert_same_run("run", "fresh")


@pytest.mark.parametrize("start", [{"file": "run"}, {"file": "absent.npy"}, {"file": "a.npy"}, {"expression": "1/x"}])
def test_overwrite_deletes_nothing_if_the_new_run_cannot_start(start):
    np.save("a.npy", np.zeros((3, 3)))
    case = small(stop__steps=2)
    for directory in ("run", "copy"):
        hc.run(case, directory)
    with pytest.raises(hc.InputError):
        hc.run(override(case, {"initial": start}), "run", overwrite=True)
    assert_same_run("run", "copy")


def test_overwrite_tries_the_start_of_an_ensemble_on_several_ranks_first():
    case = small(stop__steps=2, ensemble__members=2)
    for directory in ("run", "copy"):
        hc.run(case, directory)
    case_file(override(case, {"initial.expression": "1/x"}))
    code = """
import hpc_coarsen as hc
try:
    hc.run(hc.read_case("case.toml"), "run", overwrite=True)
except hc.InputError:
    print("refused")
"""
    assert execute(on_ranks(2, sys.executable, "-c", code)).stdout.count("refused") == 2
    assert_same_run("run/members/001", "copy/members/001")


def test_a_users_own_transforms_leave_our_plans_whole():
    """MALLOC_PERTURB_ makes the use of freed memory a crash."""
    code = (
        "import gc, hpc_coarsen as hc; simulation = hc.Simulation(hc.Case(grid={'shape': [96, 120]})); "
        "from mpi4py_fft import PFFT; PFFT(simulation.comm, (16, 48)); print(simulation.step(2).step); "
        "simulation.close(); del simulation; gc.collect()"
    )
    assert execute([sys.executable, "-c", code], HPC_COARSEN_FFT="fftw", MALLOC_PERTURB_="165").stdout == "2\n"
