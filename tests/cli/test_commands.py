import os
import sys
from pathlib import Path

import pytest
from helpers import ROOT, case_file, coarsen, execute, record, small, the_message

import hpc_coarsen as hc


def test_a_run_with_the_default_names():
    settings = ["--set", "model.name=allen-cahn", "--set", "grid.shape=[32,32]", "--set", "stop.time=5"]
    result = coarsen(*settings, ranks=2)
    assert result.stdout.count("steps/s") == 1 and "picture: runs/allen-cahn/summary.png" in result.stdout
    assert Path("runs/allen-cahn/summary.png").read_bytes().startswith(b"\x89PNG")
    assert (record("runs/allen-cahn")["ranks"], result.stderr) == (2, "")


@pytest.mark.parametrize(
    ("arguments", "ranks", "message"),
    [
        (["--set", "grid.shap=[8,8]"], 2, "did you mean shape"),
        (["--set", "model.kappa=-1"], 2, "model.kappa: should be greater than 0"),
        (["absent.toml"], 2, "absent.toml: No such file"),
        (["--set", "initial.file=absent.npy"], 2, "absent.npy: No such file"),
        (["--set", "grid.shape=[8,8]"], 6, "5 would work"),
        (["--bogus"], 2, "unrecognized arguments: --bogus"),
        (["resmue", "x"], None, "did you mean resume"),
        (["resume", "nowhere"], None, "nowhere is not a run directory"),
        (["status", "."], None, "is not a run directory"),
        (["--set", "stop.time"], None, "takes KEY=VALUE"),
    ],
)
def test_bad_input_gives_one_message_and_changes_nothing(arguments, ranks, message):
    result = coarsen(*arguments, ranks=ranks, status=2)
    assert message in the_message(result) and "Traceback" not in result.stderr
    assert not list(Path().iterdir())


def test_unstable_settings_get_a_warning():
    case = case_file(small(scheme={"name": "eyre", "a1": 1, "dt": 0.1}, stop__steps=2))
    assert coarsen(case).stderr.count("warning: eyre is unconditionally stable only") == 1


def test_a_dry_run_plans_for_a_cluster():
    result = coarsen("--dry-run", "--ranks", "4096", "--set", "grid.shape=[2048,2048,2048]")
    assert "4096 ranks" in result.stdout and "68.7 GB per snapshot" in result.stdout
    assert not list(Path().iterdir())


@pytest.mark.long
def test_reading_never_starts_mpi():
    hc.run(small(stop__time=2), "run")
    script = """
import sys
sys.modules["mpi4py"] = None
import hpc_coarsen
from hpc_coarsen.cli import main
assert hpc_coarsen.open_run("run").field().shape == (32, 32)
for command in ("status run", "report run", "compare run run", "--dry-run"):
    assert main(command.split()) == 0
main(["--version"])
"""
    assert execute([sys.executable, "-c", script]).stdout.endswith(f"hpc-coarsen {hc.__version__}\n")


def test_doctor():
    assert coarsen("doctor", ranks=2).stdout.endswith("all is well\n")


def test_a_launcher_from_another_mpi_is_caught():
    """What srun leaves in the environment when it starts tasks without MPI's start-up."""
    result = coarsen("doctor", status=2, SLURM_STEP_NUM_TASKS="4", SLURM_PROCID="0")
    assert "started 4 processes, but each is alone" in the_message(result)


def test_a_command_in_an_interactive_shell_of_srun_runs_alone():
    shell = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "4000", "SLURM_TASK_PID": "1"}
    assert coarsen("doctor", **shell).stdout.endswith("all is well\n")


@pytest.mark.parametrize("start", ["hc.Simulation", "main(['doctor'])"])
def test_mpi_starts_funneled(start):
    script = f"""
import hpc_coarsen as hc
from hpc_coarsen.cli import main
{start}
from mpi4py import MPI
assert MPI.Query_thread() == MPI.THREAD_FUNNELED
"""
    execute([sys.executable, "-c", script])


@pytest.fixture
def another_mpi():
    """A library and a compiler wrapper, as a module would bring them."""
    home = Path("module").absolute()
    home.mkdir()
    (home / "mpi.h").write_text("int MPI_Get_version(int *, int *);")
    (home / "mpi.c").write_text("int MPI_Get_version(int *major, int *minor) { return 0; }")
    execute(["cc", "-shared", "-fPIC", home / "mpi.c", "-o", home / "libmpi.so"])
    (home / "mpicc").write_text(f'#!/bin/sh\nexec cc "$@" -I{home} -L{home} -Wl,-rpath,{home} -lmpi')
    (home / "mpicc").chmod(0o755)
    return home


def test_doctor_finds_a_second_mpi_library(another_mpi):
    script = f"""
import ctypes, sys
from hpc_coarsen.cli import main
from mpi4py import MPI
ctypes.CDLL("{another_mpi}/libmpi.so")
sys.exit(main(["doctor"]))
"""
    assert "two MPI libraries are loaded" in the_message(execute([sys.executable, "-c", script], status=1))


def test_setup_sees_whether_mpi4py_has_the_mpi_of_mpicc(another_mpi):
    check = [ROOT / "scripts/wheel-fits-mpi.sh", sys.executable]
    execute(check)
    assert not execute(check, status=1, PATH=f"{another_mpi}:{os.environ['PATH']}").stderr
