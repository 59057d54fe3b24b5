"""Slow and quiet problems at default settings. benchmarks/slow.py has the whole suite."""

import math

import numpy as np
import pytest
from helpers import small

import hpc_coarsen as hc
from benchmarks import slow


def test_two_nearly_equal_droplets_ripen_at_their_pace():
    problem = slow.PROBLEMS["two droplets"]
    converged, _ = slow.solve(problem, dt=6)
    with hc.Simulation(small(problem.shape), start=problem.start) as simulation:
        assert converged + slow.imbalance(simulation.state.local_field()) == pytest.approx(232.7, abs=0.1)
    (change, steps), (tighter, _) = slow.solve(problem), slow.solve(problem, tolerance=3e-5)
    assert slow.share(change, converged) < 0.02 and steps < 1500
    assert slow.share(tighter, converged) < slow.share(change, converged) / 3


def test_a_nucleus_just_over_its_critical_size_grows_at_its_pace():
    """PFHub's benchmark 8a. The means are converged ones, on which two solvers agree."""
    problem = slow.PROBLEMS["growing nucleus"]
    case = small(problem.shape, grid__spacing=problem.spacing)
    with hc.Simulation(case, start=problem.start, model=problem.model) as simulation:
        means = np.array([simulation.advance_to(time).mean for time in (0, 40, 80, 100)])
    assert means[1:] - means[0] == pytest.approx(np.array([0.009073, 0.011799, 0.015373]) - 0.008528, rel=0.01)


@pytest.mark.parametrize(("amplitude", "precision"), [(0.5, "double"), (0.01, "double"), (0.5, "single")])
def test_a_wavy_wall_flattens_at_the_exact_rate(amplitude, precision):
    def start(x, y):
        return np.tanh((16 - abs(y - 32 - amplitude * np.cos(2 * np.pi * x / 96))) / math.sqrt(2))

    case = small((96, 128), model__name="allen-cahn", grid__spacing=[1, 0.5], grid__precision=precision)
    with hc.Simulation(case, start=start) as simulation:
        before, after = (slow.waviness(simulation.advance_to(t).local_field().astype(float)) for t in (0, 300))
    assert math.log(before / after) / 300 == pytest.approx((2 * np.pi / 96) ** 2, rel=0.01)


def test_a_field_that_decays_to_nothing_takes_large_steps():
    case = small(model={"name": "swift-hohenberg", "r": 0.5}, scheme__tolerance=1e-5)
    with hc.Simulation(case) as simulation:
        while (state := simulation.step()).maximum > 1e-12:
            pass
        assert simulation.advance_to(1e4).step < state.step + 400


@pytest.mark.slow
@pytest.mark.parametrize("name", slow.PROBLEMS)
def test_the_whole_suite(name):
    converged, _ = slow.reference(slow.PROBLEMS[name])
    error, tighter = (slow.share(slow.solve(slow.PROBLEMS[name], tolerance=t)[0], converged) for t in (3e-4, 3e-5))
    assert error < 0.02 and tighter < max(error / 3, 0.001)
