import signal

import numpy as np
import pytest
import reference
from helpers import small
from mpi4py import MPI
from mpi4py_fft import PFFT

import hpc_coarsen as hc
from hpc_coarsen.backends.cpu import blocking, loops
from hpc_coarsen.backends.natural_order import own_modes
from hpc_coarsen.ranks.process_grid import candidates
from hpc_coarsen.stepping.stepper import Stepper

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD
GRIDS = [
    ((32, 32), 1.0, "spectral"),
    ((17, 19), (1.0, 0.8), "isotropic"),
    ((21, 16), 1.2, "standard"),
    ((17, 19, 23), 1.0, "spectral"),
    ((16, 8, 12), (1.0, 1.1, 0.9), "isotropic"),
    ((9, 16, 7), 1.0, "standard"),
]
SCHEMES = {
    "eyre": ({"name": "eyre", "dt": 2.0, "a1": 2.5, "a2": -1.0}, lambda *a: reference.eyre(*a, 2.0, 20, 2.5, -1.0)),
    "euler": ({"name": "euler", "dt": 0.001}, lambda *a: reference.eyre(*a, 0.001, 20, 1.0, 1.0)),
    "bdf2": ({"name": "bdf2", "dt": 0.01}, lambda *a: reference.bdf2(*a, 0.01, 20)),
}


def assert_close(ours, theirs, tolerance=1e-10):
    """On every rank or on none, so that a failure does not leave the others waiting."""
    assert WORLD.allreduce(float(np.nan_to_num(np.abs(ours - theirs), nan=np.inf).max()), MPI.MAX) < tolerance


@pytest.mark.parametrize(("shape", "spacing", "laplacian"), GRIDS)
@pytest.mark.parametrize("model", ["cahn-hilliard", "allen-cahn"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_agrees_with_the_independent_solver_on_every_process_grid(shape, spacing, laplacian, model, scheme):
    table, solve = SCHEMES[scheme]
    k2 = reference.laplacian_symbol(shape, spacing, laplacian)
    expected = solve(reference.noise(shape, 3, 0.5, 0.1), k2, model == "cahn-hilliard")
    initial = {"seed": 3, "amplitude": 0.5, "mean": 0.1}
    case = small(
        shape, model__name=model, grid__spacing=spacing, grid__laplacian=laplacian, scheme=table, initial=initial
    )
    process_grids = candidates(shape, WORLD.size)
    assert (2, 2) in process_grids or (WORLD.size, len(shape)) != (4, 3)
    for process_grid in process_grids:
        with hc.Simulation(case, process_grid=process_grid) as simulation:
            state = simulation.step(20)
            assert_close(state.local_field(), expected[simulation.region])
            measured = [state.energy, state.mean, state.minimum, state.maximum]
            assert_close(
                np.array(measured), [reference.energy(expected, k2), expected.mean(), expected.min(), expected.max()]
            )


@pytest.mark.parametrize("shape", [(70, 90), (64, 64), (20, 37, 34), (32, 32, 32)])
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-10), ("single", 1e-5)])
def test_many_blocks_and_batches_change_nothing(shape, precision, tolerance, monkeypatch):
    monkeypatch.setattr(blocking, "BLOCK_BYTES", 1)
    monkeypatch.setattr(blocking, "BATCH_MODES", 1000)
    monkeypatch.setattr(loops, "CACHED_BYTES", 0)  # so the states are streamed, as on a large grid
    expected = reference.eyre(reference.noise(shape), reference.laplacian_symbol(shape), True, 1.0, 3)
    case = small(shape, scheme={"name": "eyre", "dt": 1}, grid__precision=precision)
    for process_grid in candidates(shape, WORLD.size):
        with hc.Simulation(case, process_grid=process_grid) as simulation:
            assert_close(simulation.step(3).local_field(), expected[simulation.region], tolerance)


@pytest.mark.parametrize("shape", [(18, 15), (10, 12, 14)])
def test_the_layout_and_the_modes_are_those_of_mpi4py_fft(shape):
    with hc.Simulation(small(shape)) as simulation:
        pencils = simulation._solver.pencils
        fft = PFFT(WORLD, shape, grid=pencils.process_grid)
        modes = fft.forward(simulation.state.local_field())
        stored = simulation._solver.stepper.history.states[0][0]
        assert_close(own_modes(simulation._solver.backend, stored).T, modes, 1e-15)
        fft.destroy()


def test_natural_steps_follow_the_analytic_time():
    shape = (24, 24)
    k2 = reference.laplacian_symbol(shape)
    expected = reference.eyre(reference.noise(shape), k2, True, lambda e: 0.05 * (0.286 / e**3) ** (2 / 3), 200)
    with hc.Simulation(small(shape, scheme={"name": "eyre", "A": 0.05})) as simulation:
        state = simulation.step(200)
        assert_close(state.local_field(), expected[simulation.region])
        assert state.tau == pytest.approx(0.286 / reference.energy(expected, k2) ** 3, rel=1e-9)


@pytest.mark.parametrize("shape", [(33, 40), (12, 13, 14)])
def test_error_control_and_structure_do_not_depend_on_the_ranks(shape):
    with hc.Simulation(small(shape)) as ours, hc.Simulation(small(shape), comm=MPI.COMM_SELF) as alone:
        state, expected = ours.advance_to(30), alone.advance_to(30)
        assert (state.step, state.dt) == (expected.step, expected.dt)
        assert_close(state.local_field(), expected.local_field()[ours.region])
        assert_close(state.structure_factor().S, expected.structure_factor().S, 1e-9)
        assert_close(state.average(np.square), np.mean(expected.local_field() ** 2))


def test_a_start_may_be_given_rank_by_rank():
    whole = reference.noise((12, 10, 8))
    with hc.Simulation(small(whole.shape)) as layout:
        own = whole[layout.region]
    with hc.Simulation(small(whole.shape), start=own) as simulation:
        assert_close(simulation.state.local_field(), own, 1e-15)


def test_a_failure_on_the_last_rank_is_raised_on_all():
    def start(x, y, z):
        return np.where((x == 7) & (y == 7), np.nan, 0 * z)

    with pytest.raises(hc.InputError, match=r"nan at the point with index \[7, 7, 0\]"):
        hc.Simulation(small((8, 8, 8)), start=start, process_grid=(1, WORLD.size))


def test_an_interrupt_of_one_rank_stops_all_after_the_same_step(monkeypatch):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with hc.Simulation(small()) as simulation:
        advance = Stepper.advance

        def interrupted(stepper, *arguments, **options):
            if stepper.steps == 5 and WORLD.rank == WORLD.size - 1:
                signal.raise_signal(signal.SIGINT)
            return advance(stepper, *arguments, **options)

        monkeypatch.setattr(Stepper, "advance", interrupted)
        with pytest.raises(KeyboardInterrupt):
            simulation.step(20)
        assert simulation.state.step == 6
    signal.signal(signal.SIGINT, before)
