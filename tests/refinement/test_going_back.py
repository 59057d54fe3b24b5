"""What a run keeps, shows and stores when it goes back to refine its grid."""

import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import (
    FLUID,
    OPEN,
    SOLID,
    WALL,
    assert_same_run,
    case_file,
    coarsen,
    contents,
    execute,
    newest_checkpoint,
    record,
    small,
    the_message,
)

import hpc_coarsen as hc
from hpc_coarsen.case.file import override
from hpc_coarsen.planning import limits
from hpc_coarsen.simulation.refinement import shelf
from hpc_coarsen.simulation.refinement.refiner import Refiner

OUTPUT = {
    "series": {"every": 7, "steps": 5},
    "structure": {"every": 50},
    "fields": {"every": 50},
    "frames": {"every": 50},
    "profiles": {"every": 50},
    "spectrum": {"every": 50},
    "domains": {"every": 9, "track": True},
    "autocorrelation": {"every": 20, "waiting": [2, 80]},
    "checkpoint": {"steps": 25},
    "picture": False,
}
# It is cooled, so its interface sharpens, and its grid changes in the middle of the run.
RIPPLE = small(
    (32, 24),
    model={"energy": "(0.25 + t/500)*(phi^2 - 1)^2/4"},
    grid__boundary=[OPEN, WALL],
    initial={"expression": "tanh((y - 12 - 3*cos(2*pi*x/32))/sqrt(8))"},
    stop__time=600,
    output=OUTPUT,
)


@pytest.fixture
def unbroken():
    run = hc.run(RIPPLE, "unbroken", quiet=True)
    assert len(run.info["grids"]) > 1 and run.info["grids"][-1]["time"] > 80
    return run


def test_a_run_says_so_and_keeps_nothing_that_it_took_back():
    said = coarsen(case_file(RIPPLE), "-o", "run").stdout
    run = hc.open_run("run")
    assert said.count("Going back to") >= len(run.info["grids"]) - 1 > 0
    assert "working on 32x24 points; it may refine as far as" in said
    found = contents("run")
    for name in ("series time", "series step", "structure time", "domains time", "profiles time"):
        assert (np.diff(found[name]) >= 0).all() and (name == "series step" or (np.diff(found[name]) > 0).all()), name
    assert found["structure time"].tolist() == list(range(0, 601, 50)) == run.snapshots
    assert set(found["domains id"]) == {0} and run.field().shape == (32, 24) and run.info["warnings"] == []
    assert np.ptp(found["series mean"]) < 1e-15
    assert newest_checkpoint("run") == run.info["steps"]


def test_records_are_those_of_a_simulation_whatever_the_output(unbroken):
    with hc.Simulation(RIPPLE) as simulation:
        state = simulation.advance_to(600)
        assert simulation.grids == unbroken.info["grids"]
        np.testing.assert_array_equal(state.local_field(), unbroken.field().values)


def test_what_is_shown_is_on_the_cases_own_points(unbroken):
    """A run that works on thrice the points has every third at those places."""
    fine = hc.run(override(RIPPLE, {"grid.shape": [96, 72], "grid.spacing": 1 / 3}), "fine", quiet=True)
    np.testing.assert_allclose(unbroken.field().values, fine.field().values[::3, 1::3], atol=5e-3)
    power = np.sum(unbroken.structure.S[-1] * unbroken.structure.modes) / (32 * 24)
    assert power == pytest.approx(unbroken.field().values.var(), rel=1e-9)


@pytest.mark.parametrize("share", [0.3, 0.6, 0.95])
def test_a_resume_gives_the_same_bits(share, unbroken, monkeypatch):
    """It is stopped in a stretch that is later taken back, or just after one."""
    steps = iter(range(10**6))
    step = Refiner.step

    def step_or_stop(refiner):
        if next(steps) == int(share * unbroken.info["steps"]):
            Path("run/STOP").touch()
        return step(refiner)

    with monkeypatch.context() as patched:
        patched.setattr(Refiner, "step", step_or_stop)
        patched.setattr("hpc_coarsen.runner.interrupts.POLL_SECONDS", 0.0)
        assert hc.run(RIPPLE, "run", quiet=True).status == "stopped"
    Path("run/STOP").unlink()
    assert hc.resume("run", quiet=True).info["grids"] == unbroken.info["grids"]
    assert_same_run("unbroken", "run")


KILLED = """
import os, sys
from hpc_coarsen.cli import main
from hpc_coarsen.outputs.recorder import Recorder
from hpc_coarsen.simulation.refinement.refiner import Refiner
from hpc_coarsen.storage.directory import RunDirectory

refine = Refiner.refine
victim = sys.argv.pop(1)

def refine_and_die_soon(refiner):
    result = refine(refiner)
    if refiner.solver.now.step > 0:
        owner = {"prune_checkpoints": RunDirectory, "restore": Recorder, "step": Refiner}[victim]
        setattr(owner, victim, lambda *_: os._exit(9))
    return result

Refiner.refine = refine_and_die_soon
main()
"""


@pytest.mark.long
@pytest.mark.parametrize("moment", ["prune_checkpoints", "restore", "step"])
def test_a_kill_in_the_middle_of_a_change_of_grid_loses_nothing(moment, unbroken):
    execute([sys.executable, "-c", KILLED, moment, case_file(RIPPLE), "-o", "run"], status=9)
    hc.resume("run", quiet=True)
    assert_same_run("unbroken", "run")


def test_a_last_check_that_passes_changes_nothing(unbroken):
    hc.run(override(RIPPLE, {"stop.time": 550}), "run", quiet=True)
    extended = hc.resume("run", {"stop.time": 600}, quiet=True)
    np.testing.assert_array_equal(extended.field().values, unbroken.field().values)


def test_copies_on_disk_give_the_same_bits_and_leave_no_file(unbroken, monkeypatch):
    monkeypatch.setattr(shelf, "MOST_IN_MEMORY", 0)
    hc.run(RIPPLE, "run", quiet=True)
    assert_same_run("unbroken", "run")
    assert {path.name for path in Path("run").iterdir()} == {path.name for path in Path("unbroken").iterdir()}


BALL = {"expression": "tanh((5 - sqrt((x - 8.3)^2 + (y - 7)^2 + (z - 6.1)^2))/sqrt(2))", "amplitude": 0.01}
DROP = {"expression": "tanh((7 - hypot(x - 12.3, 1.2*(y - 10)))/sqrt(2))"}
COARSE_BOX = {"shape": [14, 13, 10], "spacing": 1.15, "boundary": [OPEN, OPEN, WALL]}
ONE_VISCOSITY = {"model.flow.viscosity": 1, "grid.spacing": 1.1}  # so that no solve is iterated, to its own tolerance
FEW = {"series": {"every": 10}, "structure": {"every": 20}, "fields": {"every": 20}, "picture": False}
ON_RANKS = {
    "ripple": (RIPPLE, 3),
    "ball": (small(grid=COARSE_BOX, initial=BALL, stop__time=40, output=FEW), 4),
    "fluid": (override(small((24, 20), initial=DROP, stop__time=20, output=FEW), {**FLUID, **ONE_VISCOSITY}), 2),
    "solid": (override(small((24, 20), initial=DROP, stop__time=20, output=FEW), {**SOLID, "grid.spacing": 1.1}), 2),
}


@pytest.mark.long
@pytest.mark.parametrize("name", ON_RANKS)
def test_any_ranks_refine_alike(name):
    case, ranks = ON_RANKS[name]
    alone = hc.run(case, "alone", quiet=True)
    coarsen(case_file(case), "-o", "many", *(["--process-grid", "2x2"] if ranks == 4 else []), ranks=ranks)
    assert record("many")["grids"] == alone.info["grids"] and alone.info["grids"][-1]["shape"] != case.grid.shape
    assert_same_run("alone", "many", 1e-8)


def test_a_refined_run_is_a_start_on_its_own_grid(unbroken):
    hc.run(override(RIPPLE, {"stop": {"steps": unbroken.info["steps"]}}), "run", quiet=True)
    checkpoint = max(Path("run/checkpoints").iterdir())
    with hc.Simulation(override(RIPPLE, {"initial": {"file": checkpoint}})) as simulation:
        np.testing.assert_allclose(simulation.state.local_field(), hc.open_run("run").field().values, atol=1e-12)


def test_time_never_goes_back_for_a_caller_and_short_calls_stay_cheap(monkeypatch):
    checks = []
    passes = Refiner._passes
    monkeypatch.setattr(Refiner, "_passes", lambda *given: checks.append(1) or passes(*given))
    with hc.Simulation(RIPPLE) as simulation:
        times = [simulation.step().time for _ in range(600)]
        assert len(simulation.grids) > 1 and (np.diff(times) > 0).all()
        assert len(checks) < 45


def test_no_check_goes_back_behind_a_field_that_was_set():
    with hc.Simulation(RIPPLE) as simulation:
        before = simulation.advance_to(100).local_field()
        simulation.set_field(0.05 - before)
        assert simulation.state.local_field() == pytest.approx(0.05 - before, abs=1e-12)
        grids = len(simulation.grids)
        assert simulation.advance_to(2000).mean == pytest.approx(0.05 - before.mean(), abs=1e-12)
        assert all(each["time"] >= 100 for each in simulation.grids[grids:])


def test_a_padded_field_stays_inside_a_logarithms_range():
    start = np.where(np.arange(32) < 13, 0.005, 0.995)
    case = small(
        (32,), model={"energy": "phi*log(phi) + (1 - phi)*log(1 - phi) + 4*phi*(1 - phi)"}, grid__boundary=WALL
    )
    with hc.Simulation(case, start=start) as simulation:
        state = simulation.advance_to(50)
        assert simulation.grids[-1]["shape"][0] > 64 and state.mean == pytest.approx(start.mean(), abs=1e-13)
        assert state.minimum == pytest.approx(0.02125, abs=1e-3)  # the binodal


def test_a_grid_that_will_not_fit_stops_the_run_with_a_checkpoint(unbroken, monkeypatch):
    needed = limits.memory_per_rank

    def too_much_if_fine(case, *others, **options):
        return needed(case, *others, **options) + 10**15 * (case.grid.shape >= unbroken.info["grids"][-1]["shape"])

    with monkeypatch.context() as patched:
        patched.setattr(limits, "memory_per_rank", too_much_if_fine)
        for name in ("more", "held"):
            with pytest.raises(hc.RunError, match=r"can't have it: .*more nodes.*grid\.refine = false"):
                hc.run(RIPPLE, name, quiet=True)
            assert newest_checkpoint(name) == record(name)["steps"]
    working = record("held")["grids"]
    assert hc.resume("held", {"grid.refine": False}, quiet=True).info["grids"] == working
    hc.resume("more", quiet=True)
    assert_same_run("unbroken", "more")


def test_checks_that_cannot_fit_are_refused_before_any_work(monkeypatch):
    monkeypatch.setattr(limits, "node_memory", lambda: limits.INTERPRETER_BYTES + 60 * 1024**2)
    with pytest.raises(hc.InputError, match="the checks of its grid do not"):
        hc.run(small((1024, 1024)), "run", quiet=True)
    assert not Path("run").exists()


@pytest.mark.long
@pytest.mark.parametrize(
    ("source", "message"),
    [("lap(phi) + 1/(x - 3.01)^2", "no grid resolves this equation"), ("-phi*dx(phi)", "grows without bound")],
)
def test_an_equation_that_no_grid_resolves_stops(source, message):
    """The first has no finite solution. In the second, a sine steepens into a shock at t = 1."""
    model = {"energy": "0", "kappa": 0, "mobility": 0, "source": source}
    case = hc.Case(model=model, grid={"size": 2 * np.pi}, initial={"expression": "sin(x)"}, stop={"time": 20})
    assert message in the_message(coarsen(case_file(case), "-o", "run", status=1))


@pytest.mark.parametrize(
    "changes",
    [{"grid.refine": False}, {"scheme.dt": 0.5}, {"grid.laplacian": "isotropic"}, {"model.temperature": 0.01}],
)
def test_a_grid_that_is_held_or_is_part_of_the_model_pays_nothing(changes, monkeypatch):
    monkeypatch.setattr(shelf.Shelf, "__init__", None)
    run = hc.run(override(RIPPLE, {**changes, "stop.time": 100}), "run", quiet=True)
    assert run.info["grids"] == [{"shape": [32, 24], "time": 0.0}] and run.case.grid.refine is False
    with h5py.File(max(Path("run/checkpoints").iterdir())) as file:
        assert len(file["phi_hat"]) <= 3


@pytest.mark.long
def test_each_member_of_an_ensemble_refines_by_itself():
    case = override(RIPPLE, {"initial.amplitude": 0.01, "ensemble.members": 2})
    coarsen(case_file(case), "-o", "run", ranks=2)
    assert all(len(record(f"run/members/00{index}")["grids"]) > 1 for index in range(2))
    assert hc.open_run("run").structure.S.shape[0] == 13
