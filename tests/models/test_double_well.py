"""Exact solutions of Cahn-Hilliard and Allen-Cahn."""

import math

import numpy as np
import pytest
import reference
from helpers import small

import hpc_coarsen as hc

UNITS = {"wells": [0.3, 0.7], "height": 5.0, "kappa": 2.0, "mobility": 3.0}


@pytest.mark.parametrize("model", ["cahn-hilliard", "allen-cahn"])
@pytest.mark.parametrize("shape", [(32, 6), (32, 4, 5)])
@pytest.mark.parametrize("waves", [2, 4, 7])
def test_linear_growth_rate(model, shape, waves):
    k, mean = 2 * np.pi * waves / 32, 0.3 * (model == "cahn-hilliard")
    rate = (k**2 if model == "cahn-hilliard" else 1) * (1 - 3 * mean**2 - k**2)
    case = small(shape, model__name=model, scheme__tolerance=1e-5)
    with hc.Simulation(case, start=lambda x, *_: mean + 1e-7 * np.cos(k * x)) as simulation:
        assert math.log((simulation.advance_to(1).maximum - mean) / 1e-7) == pytest.approx(rate, rel=1e-3)


def test_a_flat_wall_is_a_tanh_with_the_known_tension():
    case = small((160, 4), grid__spacing=0.5, model__name="allen-cahn", initial__expression="sign(20 - abs(x - 40))")
    with hc.Simulation(case) as simulation:
        state = simulation.advance_to(100)
        x = np.arange(160) * 0.5
        assert state.local_field()[:, 0] == pytest.approx(np.tanh((20 - abs(x - 40)) / np.sqrt(2)), abs=1e-6)
        assert state.energy * 80 / 2 == pytest.approx(2 * np.sqrt(2) / 3, rel=1e-8)
        assert state.length == pytest.approx(40, rel=1e-8)


@pytest.mark.parametrize(("shape", "radius"), [((96, 96), 30), ((48, 48, 48), 16)])
def test_a_disc_or_a_sphere_shrinks_by_its_curvature(shape, radius):
    def ball(*axes):
        return np.tanh((radius - np.sqrt(sum((x - shape[0] / 2) ** 2 for x in axes))) / np.sqrt(2))

    def squared_radius(state):
        volume = math.prod(shape) * (1 + state.mean) / 2
        return volume / np.pi if len(shape) == 2 else (3 * volume / (4 * np.pi)) ** (2 / 3)

    with hc.Simulation(small(shape, model__name="allen-cahn"), start=ball) as simulation:
        before, after = (squared_radius(simulation.advance_to(time)) for time in (5, 25))
    assert (before - after) / 20 == pytest.approx(2 * (len(shape) - 1), rel=0.005)


@pytest.mark.parametrize("model", ["cahn-hilliard", "allen-cahn"])
def test_users_units_solve_the_unscaled_equation(model):
    k2 = reference.laplacian_symbol((16, 16), 1.5)
    start = reference.noise((16, 16), 0, 0.05, 0.45)

    def rate(c):
        mu = 10 * (c - 0.3) * (c - 0.7) * (2 * c - 1) + 2 * reference.apply(k2, c)
        return -3 * (reference.apply(k2, mu) if model == "cahn-hilliard" else mu)

    expected = reference.runge_kutta(start, rate, 2, 2000)
    energy = np.mean(5 * (expected - 0.3) ** 2 * (expected - 0.7) ** 2 + expected * reference.apply(k2, expected))
    initial = {"mean": 0.45, "amplitude": 0.05}
    case = small(
        (16, 16),
        model={"name": model, **UNITS},
        grid__spacing=1.5,
        grid__refine=False,
        initial=initial,
        scheme__tolerance=1e-5,
    )
    with hc.Simulation(case) as simulation:
        state = simulation.advance_to(2)
        assert state.local_field() == pytest.approx(expected, abs=2e-5)
        assert state.energy == pytest.approx(energy, rel=1e-4)


def test_si_units_take_the_same_steps_as_scaled_ones():
    model = {"wells": [0, 1], "height": 4e8, "kappa": 1e-10, "mobility": 1e-26}
    length, time = 0.5e-9, 0.25 * 0.25e-18 / (1e-26 * 1e8)
    si = small(model=model, grid__spacing=length, initial__amplitude=0.05)
    with hc.Simulation(si) as ours, hc.Simulation(small()) as scaled:
        state, expected = ours.advance_to(100 * time), scaled.advance_to(100)
        assert state.step == expected.step
        assert 2 * state.local_field() - 1 == pytest.approx(expected.local_field(), abs=1e-9)
        assert (state.tau / time, state.length / length) == pytest.approx((expected.tau, expected.length))
