"""Orders of convergence, and what the default tolerance promises."""

import itertools
import math

import numpy as np
import pytest
import reference
from helpers import small

import hpc_coarsen as hc
from hpc_coarsen.stepping.control import Control, Stride

SHAPE = (24, 24)
K2 = reference.laplacian_symbol(SHAPE, 1.5)
START = reference.apply(np.exp(-4 * K2), reference.noise(SHAPE, 1, 4.0))


def exact(model, time):
    mobility = K2 if model == "cahn-hilliard" else 1
    return reference.runge_kutta(
        START, lambda phi: -reference.apply(mobility, phi**3 - phi + reference.apply(K2, phi)), time, 1000
    )


class Uneven(Control):
    def __init__(self, dt):
        self._sizes = itertools.cycle(dt * np.array([1.0, 0.6, 0.9, 1.5]))

    def next_stride(self, time, energy):
        dt = float(next(self._sizes))
        return Stride(dt, time + dt)


@pytest.mark.parametrize("model", ["cahn-hilliard", "allen-cahn"])
@pytest.mark.parametrize(
    ("name", "uneven", "order"), [("bdf2", False, 2), ("bdf2", True, 2), ("eyre", False, 1), ("euler", False, 1)]
)
def test_order_of_convergence_to_an_independent_solution(model, name, uneven, order):
    end = 2.0137  # inside a step, so that interpolation is tested too
    errors, solution = [], exact(model, end)
    for dt in (0.01, 0.005, 0.0025):
        case = small(SHAPE, model__name=model, grid__spacing=1.5, scheme={"name": name, "dt": dt})
        with hc.Simulation(case, start=START) as simulation:
            if uneven:
                simulation._solver.stepper.control = Uneven(dt)
            errors.append(np.abs(simulation.advance_to(end).local_field() - solution).max())
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([order, order], abs=0.1)


def energies(case, times):
    with hc.Simulation(case) as simulation:
        return np.array([simulation.advance_to(time).energy for time in times])


@pytest.mark.parametrize(
    ("model", "mean", "amplitude", "end"),
    [("cahn-hilliard", 0, 0.1, 3000), ("cahn-hilliard", 0.4, 1e-5, 1000), ("allen-cahn", 0, 0.1, 50)],
)
def test_the_default_tolerance_holds_the_energy_from_the_quench(model, mean, amplitude, end):
    times, keys = np.geomspace(1e-3, end, 60), {"model__name": model, "initial": {"mean": mean, "amplitude": amplitude}}
    converged = energies(small((64, 64), scheme__tolerance=2e-5, **keys), times)
    assert energies(small((64, 64), **keys), times) == pytest.approx(converged, rel=0.005)


def test_a_small_droplet_beside_large_ones_vanishes_on_time():
    def droplets(x, y):
        discs = [(24, 24, 16), (72, 30, 14), (30, 72, 15), (72, 74, 6)]
        return 3 + sum(np.tanh((r - np.hypot(x - a, y - b)) / np.sqrt(2)) for a, b, r in discs)

    def vanishing_time(**scheme):
        with hc.Simulation(small((96, 96), scheme=scheme), start=droplets) as simulation:
            while (state := simulation.step(2)).local_field()[72, 74] > 0:
                pass
            return state.time

    assert vanishing_time() == pytest.approx(vanishing_time(tolerance=1e-5), rel=0.01)


def test_the_step_count_does_not_grow_with_the_grid():
    counts = []
    for side in (96, 256):
        with hc.Simulation(small((side, side))) as simulation:
            counts.append(simulation.advance_to(300).step)
    assert counts[1] < 1.1 * counts[0]


@pytest.mark.long
@pytest.mark.parametrize("model", ["cahn-hilliard", "allen-cahn"])
@pytest.mark.parametrize("mean", [0.0, 0.5, 0.9, 10.0])
@pytest.mark.parametrize("precision", ["double", "single"])
def test_error_control_reaches_late_times_untuned_and_the_energy_never_rises(model, mean, precision):
    rounding = 1e-13 if precision == "double" else 2e-5
    case = small((16, 16), model__name=model, initial__mean=mean, grid__precision=precision, grid__refine=False)
    with hc.Simulation(case) as simulation:
        state = simulation.state
        while state.time < 1e7 and state.step < 20_000:
            before, state = state.energy, simulation.step()
            assert state.energy <= before * (1 + rounding) + rounding**2
    assert state.time >= 1e7


@pytest.mark.parametrize("mean", [3.0, 10.0])
def test_rounding_noise_does_not_hold_the_step_back(mean):
    for seed in range(5):
        with hc.Simulation(small((16, 16), initial={"mean": mean, "seed": seed}, grid__precision="single")) as run:
            assert run.step(700).time > 1e7


def test_a_uniform_field_rolls_into_its_well_at_the_exact_rate():
    with hc.Simulation(small((8, 8), model__name="allen-cahn", initial={"mean": 1e-3, "amplitude": 0})) as simulation:
        assert simulation.advance_to(7).mean == pytest.approx((1 + (1e6 - 1) * math.exp(-14)) ** -0.5, rel=2e-3)


def test_a_step_that_is_too_large_is_redone():
    with hc.Simulation(small()) as careful, hc.Simulation(small()) as pushed:
        pushed.advance_to(20)
        pushed._solver.stepper.control._rung += 160
        error = pushed.advance_to(30).local_field() - careful.advance_to(30).local_field()
        assert pushed._solver.stepper.rejected > careful._solver.stepper.rejected
    assert np.abs(error).max() < 1e-3
