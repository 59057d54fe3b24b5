"""Moving a running solver to a finer grid, or to another back end. test_on_ranks.py runs this on three ranks too."""

from contextlib import closing

import numpy as np
import pytest
from helpers import CUBIC, EVERYTHING, NOISY, OPEN, WALL, small
from mpi4py import MPI

import hpc_coarsen as hc
from hpc_coarsen.backends.choice import choose_backend
from hpc_coarsen.case.file import override
from hpc_coarsen.start.refit import interpolated

WORLD = MPI.COMM_WORLD
WAVES = "0.6*cos(2*pi*x/Lx)*cos(2*pi*y/Ly) + 0.3*cos(4*pi*x/Lx) - 0.2*cos(4*pi*y/Ly)"
RESOLVED = {
    "plain": {},
    "walls": {"grid.boundary": WALL},
    "flow": {"model.flow": {"viscosity": 1}},
    "inertia between walls": {"model.flow": {"viscosity": "exp(phi)", "density": 0.5}, "grid.boundary": [WALL, OPEN]},
    "strain": {"model.elasticity": {**CUBIC, "misfit": "0.02*phi"}},
    "strain that is solved for": {
        "model.elasticity": {
            **{key: f"{value}*exp(phi/3)" for key, value in CUBIC.items()},
            "misfit": "0.02*phi",
            "stress": {"yy": 1, "xy": 0.5},
        }
    },
}


def whole_field(solver, state=None):
    """On the working grid, in the model's units."""
    values = np.zeros(solver.shape)
    (state or solver.now)._sweep(lambda region, values_of: values.__setitem__(region, values_of(0)))
    return WORLD.allreduce(values)


def field_at(solver, time):
    while solver.now.time < time:
        solver.step()
    return whole_field(solver, solver.state_at("time", time))


def on_finer_grid(values, grid):
    for axis, n in enumerate(grid.shape):
        values = interpolated(values, n, axis, axis in grid.walls)
    return values


@pytest.mark.parametrize(
    ("shape", "finer", "boundary"),
    [
        ((12, 10), (24, 15), OPEN),
        ((9, 11), (9, 16), OPEN),
        ((12, 10), (15, 12), WALL),
        ((10, 9), (16, 20), [OPEN, WALL]),
        ((6, 8, 6), (9, 10, 12), [OPEN, WALL, OPEN]),
        ((6, 7, 8), (8, 9, 9), [WALL, OPEN, WALL]),
    ],
)
def test_a_finer_grid_holds_the_same_series(shape, finer, boundary):
    """The start is noise, which has every wave. SciPy interpolates it by its own transforms."""
    with hc.Simulation(small(shape, grid__boundary=boundary)) as simulation:
        solver = simulation._solver
        with closing(solver.restarted(shape=finer)) as moved:
            grid = moved.pencils.grid
            assert grid.shape == finer and grid.lengths == pytest.approx(solver.grid.lengths)
            assert np.abs(whole_field(moved) - on_finer_grid(whole_field(solver), grid)).max() < 1e-14


@pytest.mark.long
@pytest.mark.parametrize("name", RESOLVED)
def test_a_resolved_run_moves_to_a_finer_grid_and_rejects_no_step(name):
    """From there on it stays near a run that had the finer grid from the start."""
    changes = {**RESOLVED[name], "initial.expression": WAVES, "grid.refine": False}
    cases = [override(small((n, n), grid__spacing=24 / n), changes) for n in (48, 96)]
    with hc.Simulation(cases[0]) as coarse, hc.Simulation(cases[1]) as fine:
        start, solver = coarse.advance_to(6), coarse._solver
        with closing(solver.restarted(shape=(96, 96))) as moved:
            assert (moved.now.step, moved.now.time) == (solver.now.step, solver.now.time)
            assert moved.now.energy == pytest.approx(solver.now.energy, rel=1e-5)
            before, ours, theirs = whole_field(moved), field_at(moved, 12), field_at(fine._solver, 12)
            assert moved.stepper.rejected == solver.stepper.rejected
            assert moved.now.step - start.step <= 1.1 * (coarse.advance_to(12).step - start.step) + 1
            assert np.abs(ours - theirs).max() < 0.005 * np.abs(theirs - before).max()
            assert moved.monitor.warnings == solver.monitor.warnings


@pytest.mark.parametrize("changes", [EVERYTHING, NOISY])
@pytest.mark.parametrize(
    ("first", "second", "tolerance"), [("cpu", "cpu", 0), ("cpu", "numpy", 1e-12), ("numpy", "cpu", 1e-12)]
)
def test_another_back_end_goes_on_with_the_same_run(changes, first, second, tolerance):
    with hc.Simulation(override(small((16, 12)), changes), backend=first, comm=MPI.COMM_SELF) as simulation:
        simulation.step(40)
        with closing(simulation._solver.restarted(choose_backend(second))) as moved:
            for _ in range(10):
                moved.step()
            simulation.step(10)
            np.testing.assert_allclose(moved.now.local_fields(), simulation._solver.now.local_fields(), 0, tolerance)


def test_a_coarser_grid_is_refused():
    with hc.Simulation(small()) as simulation, pytest.raises(hc.InputError, match="only to a finer grid"):
        simulation._solver.restarted(shape=(16, 64))
