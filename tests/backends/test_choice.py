"""Choosing a back end."""

import sys
from pathlib import Path

import pytest
from helpers import assert_same_run, case_file, coarsen, execute, record, small, the_message

import hpc_coarsen as hc


def test_the_option_comes_before_the_environment():
    case = case_file(small(stop__steps=5))
    coarsen(case, "-o", "run", HPC_COARSEN_BACKEND="numpy")
    assert record("run")["backend"] == "numpy"
    coarsen("resume", "run", "--set", "stop.steps=8", "--backend", "cpu", HPC_COARSEN_BACKEND="numpy")
    assert (record("run")["backend"], record("run")["warnings"]) == ("cpu", [])


def test_an_unknown_name_is_refused_before_any_work():
    with pytest.raises(hc.InputError, match="no back end called 'nunpy'; did you mean numpy"):
        hc.run(small(), "run", backend="nunpy")
    assert not Path("run").exists()


def test_numpy_takes_one_rank_for_each_member():
    case = case_file(small(stop__steps=5))
    assert "takes one rank" in the_message(coarsen(case, "-o", "run", "--backend", "numpy", ranks=2, status=2))
    assert "takes one rank" in the_message(coarsen(case, "--dry-run", "--ranks", 2, "--backend", "numpy", status=2))
    assert not Path("run").exists()
    coarsen(case, "-o", "run", "--backend", "numpy", "--set", "ensemble.members=3", ranks=2)
    hc.run(small(stop__steps=5), "alone", quiet=True)
    assert_same_run("run/members/000", "alone", 1e-12)


def test_numpy_compiles_nothing():
    script = """
import sys, hpc_coarsen as hc
hc.Simulation(hc.Case(grid={"shape": [8, 8]}), backend="numpy").step(40).structure_factor()
print("numba" in sys.modules)
"""
    assert execute([sys.executable, "-c", script], XDG_CACHE_HOME=str(Path("cache").absolute())).stdout == "False\n"
