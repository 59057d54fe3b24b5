import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import PROGRAM, ROOT, assert_same_run, case_file, coarsen, execute, on_nodes, on_ranks, record, small


def pytest_on(ranks, *arguments, status=0, **environment):
    command = [sys.executable, "-m", "pytest", "--with-mpi", "-x", "-q", "-p", "no:cacheprovider", *arguments]
    return execute(on_ranks(ranks, *command), status=status, timeout=900, **environment)


@pytest.mark.long
@pytest.mark.parametrize(
    ("ranks", "engine"),
    [(2, "fftw"), (4, "builtin"), *(pytest.param(ranks, "builtin", marks=pytest.mark.slow) for ranks in (1, 3))],
)
def test_the_mpi_tests_pass(ranks, engine):
    assert pytest_on(ranks, ROOT / "tests/ranks", HPC_COARSEN_FFT=engine).stdout.count(" passed") == ranks


@pytest.mark.long
def test_a_solver_moves_to_a_finer_grid_on_three_ranks():
    path = ROOT / "tests/backends/test_restart_in_memory.py"
    assert pytest_on(3, path, "-k", "finer_grid").stdout.count(" passed") == 3


def test_an_mpi_test_that_cannot_run_fails(tmp_path):
    (tmp_path / "conftest.py").write_text((ROOT / "tests/conftest.py").read_text())
    (tmp_path / "test_big.py").write_text("import pytest\n@pytest.mark.mpi(min_size=9)\ndef test_big(): pass\n")
    assert "skipped: " in pytest_on(1, tmp_path, status=1).stdout


@pytest.mark.parametrize(("given", "used"), [({}, "^ucx"), ({"OMPI_MCA_osc": "sm"}, "sm")])
def test_ucx_is_not_asked_for_shared_memory_unless_the_user_says(given, used):
    """Open MPI 5.0 would print a false alarm. A stand-in for mpi4py shows what the library would find."""
    Path("mpi4py").mkdir()
    Path("mpi4py/__init__.py").write_text("class rc: thread_level = 'multiple'")
    Path("mpi4py/MPI.py").write_text("import os; print(os.environ['OMPI_MCA_osc'])")
    script = "from hpc_coarsen.ranks.startup import start_mpi; start_mpi()"
    assert execute([sys.executable, "-c", script], **given).stdout == f"{used}\n"


# Open MPI's settings, which MPICH passes over. The first are those of Omni-Path and EFA, here over TCP.
TRANSPORTS = {
    "pml/cm": {
        "HPC_COARSEN_SHARED_MEMORY": "0",
        "FI_TCP_IFACE": "lo",
        "FI_PROVIDER": "tcp;ofi_rxm",
        "OMPI_MCA_pml": "cm",
        "OMPI_MCA_mtl": "ofi",
        "OMPI_MCA_mtl_ofi_provider_include": "tcp;ofi_rxm",
    },
    "no folder for shared memory": {"OMPI_MCA_osc_sm_backing_directory": "missing"},
}


@pytest.mark.parametrize("transport", TRANSPORTS)
@pytest.mark.parametrize("shape", [(8, 6), (64, 48), (12, 10, 8)])
def test_other_transports_give_the_result_of_one_rank(transport, shape):
    case = case_file(small(shape, stop__steps=10))
    coarsen(case, "-o", "one")
    coarsen(case, "-o", "two", ranks=2, timeout=90, **TRANSPORTS[transport])
    assert_same_run("one", "two", 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "options"), [((512, 512), []), ((32, 32, 32), ["--process-grid", "8x8"])])
def test_64_ranks_give_the_result_of_one(shape, options):
    case = case_file(small(shape, stop__time=20))
    coarsen(case, "-o", "one")
    coarsen(case, "-o", "many", *options, ranks=64, timeout=1500)
    assert record("many")["process_grid"] == ([8, 8] if options else [64])
    assert_same_run("one", "many", 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "options"), [((512, 512), []), ((64, 64, 64), ["--process-grid", "4x8"])])
def test_four_uneven_nodes_give_the_result_of_one(shape, options):
    case = case_file(small(shape, stop__steps=10, grid__boundary="no-flux"))
    coarsen(case, "-o", "one")
    execute(on_nodes("11,9,7,5", *PROGRAM, case, "-o", "many", *options), timeout=1500)
    assert_same_run("one", "many", 1e-10)


@pytest.mark.slow
def test_exchanges_and_files_past_four_gigabytes():
    """A wave grows at its exact rate across a checkpoint. Each rank's buffer passes 2³¹ bytes, and each file 2³².

    It needs 20 GB of memory and 25 GB of disk.
    """
    k, dt, shape = 2 * np.pi / 16, 1e-3, (16384, 32832)
    case = small(
        shape,
        initial={"expression": f"1e-6 * cos({k} * x) * sin({k} * y)"},
        scheme={"name": "euler", "dt": dt},
        output={"series": False, "structure": False, "fields": {"steps": 2}, "picture": False},
        stop={"steps": 1},
    )
    options = {"ranks": 2, "timeout": 1500, "HPC_COARSEN_SHARED_MEMORY": "0"}
    coarsen(case_file(case), "-o", "run", **options)
    for path in Path("run/fields").iterdir():
        path.unlink()
    coarsen("resume", "run", "--set", "stop.steps=2", **options)
    (path,) = Path("run/fields").iterdir()
    assert path.stat().st_size > 2**32
    with h5py.File(path) as file:
        for x in (0, 8191, 8192, 12001, 16383):
            wave = (1 + dt * 2 * k**2 * (1 - 2 * k**2)) ** 2 * np.cos(k * x) * np.sin(k * np.arange(shape[1]))
            np.testing.assert_allclose(file["phi"][x], 1e-6 * wave, rtol=0, atol=1e-16)
    shutil.rmtree("run")
