"""Run directories in each format. They are never regenerated: every later version must read them."""

import shutil

import numpy as np
import pytest
from helpers import ROOT, assert_same_run, coarsen, record

import hpc_coarsen as hc


def test_it_opens_and_extends():
    shutil.copytree(ROOT / "tests/storage/format-1", "run")
    stored = hc.open_run("run")
    assert (stored.status, stored.snapshots, stored.structure.S.shape[0]) == ("finished", [0, 0.5], 2)
    noise = np.random.default_rng(0).uniform(-0.1, 0.1, (8, 6))
    assert stored.field(0).values == pytest.approx(noise - noise.mean(), abs=1e-15)

    extended = hc.resume("run", {"stop.time": 5})
    fresh = hc.run(hc.read_case("run/case.toml"), "fresh")
    assert (stored.info["format_version"], extended.info["format_version"]) == (1, 3)
    assert extended.info["jobs"] == 2 and extended.snapshots == [0, 0.5, 1, 5]
    assert extended.field().values == pytest.approx(fresh.field().values, abs=1e-9)


def test_a_checkpoint_of_format_1_is_a_start():
    file = max((ROOT / "tests/storage/format-1/checkpoints").iterdir())
    with hc.Simulation(hc.Case(grid={"shape": [8, 6]}, initial={"file": file})) as simulation:
        last = hc.open_run(ROOT / "tests/storage/format-1").field().values
        assert simulation.state.local_field() == pytest.approx(last, abs=1e-3)  # the run ended inside that step


@pytest.mark.parametrize("ranks", [1, 2])
def test_format_2_opens_and_extends(ranks):
    """Two fields, with walls."""
    shutil.copytree(ROOT / "tests/storage/format-2", "run")
    assert record("run")["format_version"] == 2 and hc.open_run("run").field(0).eta.shape == (6, 4)
    coarsen("resume", "run", "--set", "stop.time=2", ranks=ranks)
    hc.run(hc.read_case("run/case.toml"), "fresh")
    assert record("run")["jobs"] == 2 and hc.open_run("run").case.grid.refine is False
    assert_same_run("run", "fresh", 1e-9)


STOPPED = ROOT / "tests/storage/stopped-by-0.1.0"  # each with finished.npy, that version's own result


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_stopped_fixed_step_resumes_to_that_versions_result(ranks):
    shutil.copytree(STOPPED / "fixed", "run")
    coarsen("resume", "run", ranks=ranks)
    assert hc.open_run("run").field().values == pytest.approx(np.load("run/finished.npy"), abs=1e-11)


def test_the_command_that_began_a_run_continues_it_and_adds_no_noise(capsys):
    shutil.copytree(STOPPED / "expression", "run")
    initial = {"expression": "0.3 * cos(pi * x / 6)", "amplitude": 0.05, "seed": 3}
    case = hc.read_case("run/case.toml", {"initial": initial})
    for _ in range(2):
        run = hc.run(case, "run")
        assert "ignored initial.amplitude and initial.seed" in capsys.readouterr().err
    assert run.field().values == pytest.approx(np.load("run/finished.npy"), abs=1e-4)
    assert np.ptp(hc.run(hc.read_case("run/case.toml"), "again").field(0).values, axis=1).max() < 1e-14


@pytest.mark.parametrize("command", ["resume", "run"])
@pytest.mark.parametrize(("name", "allowed"), [("noisy", 5e-9), ("coupled", 2e-3)])
def test_a_run_that_0_2_0_stopped_reaches_that_versions_result(name, allowed, command):
    """given.toml is the case as it was written. With noise, today's default step for it would be another.

    Noise is drawn in single precision, and its last bit in 0.2.0 depends on the processor. One step's is about 0.05.
    """
    shutil.copytree(STOPPED.with_name("stopped-by-0.2.0") / name, "run")
    case = hc.read_case("run/given.toml")
    run = hc.resume("run") if command == "resume" else hc.run(case, "run")
    assert run.field(name=run.fields[0]).values == pytest.approx(np.load("run/finished.npy"), abs=allowed)
    assert name != "noisy" or run.case.scheme.dt == 2 > hc.run(case, "afresh").case.scheme.dt


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("name", ["held", "fluid"])
def test_a_run_that_0_3_0_stopped_goes_on_though_its_case_would_now_be_refused(name, ranks):
    """One has an undefined E and walls that are now solved otherwise, and the other a force that nothing resists."""
    shutil.copytree(STOPPED.with_name("stopped-by-0.3.0") / name, "run")
    with pytest.raises(hc.InputError, match=r"E is not defined|nothing resists"):
        hc.run(hc.read_case("run/case.toml"), "afresh")
    earlier = hc.open_run("run").info["warnings"]
    coarsen("resume", "run", ranks=ranks)
    run = hc.open_run("run")
    assert run.status == "finished" and run.info["warnings"] == earlier and run.info["rejected_steps"] < 20
    assert run.field().values == pytest.approx(np.load("run/finished.npy"), abs=0.02 if name == "held" else 1e-3)
