"""A run keeps its plans and its engine, so that it resumes to the same bits whatever a later timing would choose."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same_run, case_file, coarsen, record, small, the_message
from mpi4py import MPI

from hpc_coarsen.backends.cpu.transforms.fft import choice

LARGE = {"scheme__dt": 0.1, "stop__steps": 6, "output__series": {"steps": 1}, "output__fields": {"steps": 3}}


def stop_and_resume(case, first=None, later=None):
    coarsen(case, "-o", "whole", ranks=2, **first or {})
    coarsen(case, "-o", "parts", "--set", "stop.steps=3", ranks=2, **first or {})
    assert record("parts")["fft"] == record("whole")["fft"]
    return coarsen("resume", "parts", "--set", "stop.steps=6", ranks=2, **later or {})


@pytest.mark.long
@pytest.mark.parametrize(
    ("shape", "asked", "engine"), [((512, 512), "fftw", "fftw"), ((592, 512), "builtin", "builtin+")]
)
def test_measured_plans_stay_with_the_run(shape, asked, engine):
    """592 has the factor 37, which only a library takes."""
    cache = {"XDG_CACHE_HOME": str(Path("cache").absolute())}
    stop_and_resume(case_file(small(shape, **LARGE, output__structure=False)), {"HPC_COARSEN_FFT": asked}, cache)
    assert record("parts")["fft"]["engine"].startswith(engine)
    assert not list(Path("cache").rglob("plans-*"))
    assert record("parts")["fft"] == record("whole")["fft"]
    assert record("parts")["fft"]["plans"] == "measured" and "codelet" in record("parts")["fft"]["wisdom"]
    assert_same_run("whole", "parts")


@pytest.mark.parametrize("slow", ["builtin", "fftw"])
def test_a_large_grid_takes_the_engine_that_is_timed_faster(slow, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path("cache").absolute()))
    monkeypatch.setattr(choice, "installed", lambda: ["fftw"])
    monkeypatch.setattr(choice, "_measure", lambda engine, *_: (1 + (engine.engine == slow), engine))
    assert {slow, choice.choose((512, 512), 4, np.dtype(float), MPI.COMM_SELF, None).engine} == {"builtin", "fftw"}


def test_engines_agree_and_a_run_says_when_it_must_change_its_own():
    case = case_file(small((20, 18, 14), **LARGE, grid__boundary="no-flux", output__structure=False))
    resumed = stop_and_resume(case, later={"HPC_COARSEN_FFT": "fftw"})
    assert "was begun with builtin" in resumed.stderr
    assert [record(run)["fft"]["engine"] for run in ("whole", "parts")] == ["builtin", "fftw"]
    assert_same_run("whole", "parts", 1e-12)


@pytest.mark.long
@pytest.mark.parametrize("shape", [(96, 200), (24, 20, 38)])
@pytest.mark.parametrize("boundary", ["periodic", "no-flux"])
def test_a_noisy_run_goes_on_with_vectors_of_another_width(shape, boundary):
    """The fields, S(k), the noise and the checkpoint are the same whatever the order of the modes in memory."""
    model = {"temperature": 0.01, "mobility": "1 + phi^2 / 4"}
    case = case_file(small(shape, **LARGE, model=model, grid__boundary=boundary, output__structure={"steps": 3}))
    coarsen(case, "-o", "whole", HPC_COARSEN_VECTOR_BITS="256")
    coarsen(case, "-o", "parts", "--set", "stop.steps=3", ranks=2, HPC_COARSEN_VECTOR_BITS="512")
    coarsen("resume", "parts", "--set", "stop.steps=6", HPC_COARSEN_VECTOR_BITS="128")
    assert_same_run("whole", "parts", 1e-11)


def test_plans_from_another_processor_are_replaced():
    coarsen(case_file(small(**LARGE)), "-o", "run", "--set", "stop.steps=3")
    ours = record("run")["fft"]
    Path("run/run.json").write_text(json.dumps({**record("run"), "fft": {**ours, "key": "theirs", "engine": "mkl"}}))
    coarsen("resume", "run", "--set", "stop.steps=6")
    assert record("run")["fft"] == ours


def test_shared_memory_can_be_switched_off_and_changes_no_bit():
    case = case_file(small((24, 20, 18), **LARGE))
    coarsen(case, "-o", "shared", ranks=2)
    coarsen(case, "-o", "messages", ranks=2, HPC_COARSEN_SHARED_MEMORY="0")
    assert (record("shared")["shared_memory"], record("messages")["shared_memory"]) == (True, False)
    assert_same_run("shared", "messages")


@pytest.mark.parametrize("name", ["HPC_COARSEN_FFT", "HPC_COARSEN_SHARED_MEMORY", "HPC_COARSEN_VECTOR_BITS"])
def test_a_switch_with_a_wrong_value_is_refused(name):
    assert name in the_message(coarsen(case_file(small()), ranks=2, status=2, **{name: "off"}))


@pytest.mark.mkl
@pytest.mark.parametrize(
    ("shape", "precision", "rounding"), [((512, 520), "double", 1e-12), ((17, 20, 22), "single", 1e-4)]
)
def test_mkl_agrees_with_fftw_and_stays_with_the_run(shape, precision, rounding):
    case = case_file(small(shape, **LARGE, output__structure=False, grid__precision=precision))
    stop_and_resume(case, first={"HPC_COARSEN_FFT": "mkl"})
    coarsen(case, "-o", "fftw", HPC_COARSEN_FFT="fftw")
    assert [record(run)["fft"]["engine"] for run in ("parts", "fftw")] == ["mkl", "fftw"]
    assert_same_run("whole", "parts")
    assert_same_run("whole", "fftw", rounding)


@pytest.mark.mkl
def test_a_run_says_when_it_must_change_its_engine_and_doctor_names_both():
    resumed = stop_and_resume(case_file(small(**LARGE)), {"HPC_COARSEN_FFT": "mkl"}, {"HPC_COARSEN_FFT": "fftw"})
    assert "was begun with mkl" in resumed.stderr
    assert "builtin, fftw, mkl, on vectors of" in coarsen("doctor", ranks=2).stdout
