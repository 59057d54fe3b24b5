"""A run keeps its plans and its engine, so that it resumes to the same bits whatever a later timing would choose."""

import json
from pathlib import Path

import pytest
from helpers import assert_same_run, case_file, coarsen, record, small, the_message

LARGE = {"scheme__dt": 0.1, "stop__steps": 6, "output__series": {"steps": 1}, "output__fields": {"steps": 3}}


def stop_and_resume(case, first=None, later=None):
    coarsen(case, "-o", "whole", ranks=2, **first or {})
    coarsen(case, "-o", "parts", "--set", "stop.steps=3", ranks=2, **first or {})
    assert record("parts")["fft"] == record("whole")["fft"]
    return coarsen("resume", "parts", "--set", "stop.steps=6", ranks=2, **later or {})


@pytest.mark.long
def test_measured_plans_stay_with_the_run():
    cache = {"XDG_CACHE_HOME": str(Path("cache").absolute())}
    stop_and_resume(case_file(small((512, 512), **LARGE, output__structure=False)), later=cache)
    assert not list(Path("cache").rglob("plans-*"))
    assert record("parts")["fft"] == record("whole")["fft"]
    assert record("parts")["fft"]["plans"] == "measured" and "codelet" in record("parts")["fft"]["wisdom"]
    assert_same_run("whole", "parts")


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


@pytest.mark.parametrize("name", ["HPC_COARSEN_FFT", "HPC_COARSEN_SHARED_MEMORY"])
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
    assert "fftw and mkl; a large grid takes the faster" in coarsen("doctor", ranks=2).stdout
