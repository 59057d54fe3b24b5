"""Problems in 2D whose equation must be solved as it was written. They run on one rank, and on two."""

import sys

import numpy as np
import pytest
from helpers import CUBIC, OPEN, WALL, execute, on_ranks, small
from mpi4py import MPI

import hpc_coarsen as hc

pytestmark = pytest.mark.long


def interface(distance):
    return f"tanh(({distance})/sqrt(2))"


def layers(axis, *places):
    return " ".join(f"{'+-'[n % 2]} {interface(f'{axis} - {place}')}" for n, place in enumerate(places)) + " - 1"


def whole(simulation, values):
    """An array of the whole grid, from each rank's part."""
    found = np.zeros(simulation.grid.shape)
    found[simulation.region] = values
    return MPI.COMM_WORLD.allreduce(found)


def run(shape, spacing, start, model, time, quantity="phi", **others):
    """A quantity at the start and at a time, and the steps. There must be no warning."""
    with hc.Simulation(small(shape, model=model, grid__spacing=spacing, initial__expression=start, **others)) as case:
        before = whole(case, case.state.quantity(quantity))
        after = whole(case, case.advance_to(time).quantity(quantity))
        assert case.warnings == []
        return before, after, case.state.step


def shift(before, after, length):
    """Along x."""
    one, other = (np.fft.fft(each.sum(axis=1))[1] for each in (before, after))
    return np.angle(one / other) * length / (2 * np.pi)


def test_a_pulse_of_force_moves_layers():
    flow = {"friction": 1, "force": ["0.1*(t > 1500)*(t < 1530)", "0"]}
    assert shift(*run((40, 8), 0.6, layers("x", 6, 18), {"flow": flow}, 2000)[:2], 24) == pytest.approx(3, rel=1e-3)


def test_a_pulse_of_the_walls_moves_a_drop():
    flow = {"wall_velocity": {side: ["0.1*(t > 5000)*(t < 5030)", 0] for side in ("y_low", "y_high")}}
    drop = interface("7 - hypot(x - 12, y - 12)")
    before, after, _ = run((32, 32), 0.75, drop, {"flow": flow}, 6000, grid__boundary=[OPEN, WALL])
    assert shift(before, after, 24) == pytest.approx(3, rel=1e-3)


@pytest.mark.parametrize(
    ("source", "amount"),
    [
        ("0.01*(t > 1500)*(t < 1530)*(hypot(x - 72, y - 72) < 6)", 0.001996),
        ("0.01*exp(-((x - 72)^2 + (y - 70)^2)/4 - ((t - 1500)/0.1)^2)", 0.004 * np.pi**1.5 / 128**2),
    ],
)
def test_a_local_pulse_adds_its_amount(source, amount):
    """The disc's amount is that of the points in it. Its sharp edge would make the run refine fifteenfold."""
    found = run((128, 128), 1, "-1", {"source": source}, 2000, grid__refine=False)[1]
    assert found.mean() + 1 == pytest.approx(amount, rel=0.01)


@pytest.mark.parametrize("precision", ["double", "single"])
def test_inertia_changes_nothing_where_the_force_is_a_gradient(precision):
    (_, still, steps), (_, found, more) = (
        run((32, 8), 0.75, "0.1*cos(2*pi*x/Lx)", model, 100, grid__precision=precision)
        for model in ({}, {"flow": {"density": 1}})
    )
    assert found == pytest.approx(still, abs=2e-3) and more < 1.2 * steps


def test_a_force_that_the_pressure_balances_costs_no_steps():
    flow = {"density": 1, "force": ["cos(2*pi*x/Lx)", "0"]}
    _, speeds, steps = run((15, 9), 0.75, "0", {"flow": flow}, 100, "hypot(ux, uy)")
    assert speeds.max() < 1e-10 and steps < 100


def test_slow_layers_are_followed_in_a_fluid():
    (start, still, _), (_, found, _) = (
        run((64, 4), 0.75, layers("x", 3, 13, 26, 38), model, 6e5) for model in ({}, {"flow": {}})
    )
    assert np.linalg.norm(found - still) < 0.01 * np.linalg.norm(still - start)


def test_a_viscosity_that_spans_four_decades_is_used_as_written():
    """The stress is known, and its integral over the viscosity is the velocity."""
    flow = {"viscosity": "10^(2*phi)", "force": ["1e-4*cos(2*pi*y/Ly)", "0"]}
    y = np.arange(0, 48, 1e-3)
    phi = np.tanh((y - 12) / 2**0.5) - np.tanh((y - 36) / 2**0.5) - 1
    right = np.ptp(np.cumsum(1e-4 * 48 / (2 * np.pi) * np.sin(2 * np.pi * y / 48) / 10 ** (2 * phi)) * 1e-3)
    first, last, _ = run((4, 96), 0.5, layers("y", 12, 36), {"flow": flow}, 50, "ux")
    assert [np.ptp(first), np.ptp(last), right] == pytest.approx([0.442] * 3, rel=2e-3)


def test_a_modulus_that_spans_four_decades_is_used_as_written():
    solid = {"young": "1e-4 + (1 + phi)/2", "poisson": 0, "stress": {"yy": 1e-6}}
    stress = run((4, 96), 0.5, layers("y", 12, 36), {"elasticity": solid}, 1e-3, "strain_yy*(1e-4 + (1 + phi)/2)")[1]
    assert stress == pytest.approx(1e-6, rel=0.01)


@pytest.mark.parametrize("boundary", [OPEN, [OPEN, WALL]], ids=str)
def test_a_uniform_force_accelerates_a_fluid_with_inertia(boundary):
    flow = {"density": 1, "force": ["0.01", "-0.01*phi"], **({} if boundary == OPEN else {"walls": "free-slip"})}
    model = {"flow": flow}
    assert run((16, 16), 0.75, "1", model, 10, "ux", grid__boundary=boundary)[1] == pytest.approx(0.1, rel=1e-9)
    assert run((16, 16), 0.75, "1", model, 10, "uy", grid__boundary=boundary)[1] == pytest.approx(0, abs=1e-12)


def test_poiseuilles_stress_is_right_up_to_the_walls():
    slopes = run((8, 16), 0.75, "1", {"flow": {"force": [0.01, 0]}}, 1, "dy(ux)", grid__boundary=[OPEN, WALL])[1]
    assert slopes[0] == pytest.approx(0.01 * (6 - 0.75 * (np.arange(16) + 0.5)), abs=3e-4)


def test_a_divergence_over_a_weight_is_stable():
    psi = "1e-3 + (1 - tanh((hypot(x - 32, y - 32) - 26)/1.5))/2"
    model = {"energy": "0", "kappa": 0, "mobility": 0, "source": "div(psi*grad(phi))/psi", "parameters": {"psi": psi}}
    assert run((64, 64), 1, "sin(2*pi*x/64)", model, 5)[1].max() == pytest.approx(0.966, abs=1e-3)


def test_such_a_divergence_damps_the_shortest_wave():
    model = {"energy": "0", "kappa": 0, "mobility": 0, "source": "div((2 + cos(pi*y/4))*grad(phi))/(2 + cos(pi*y/4))"}
    assert run((8, 8), 1, "cos(pi*x)", model, 0.1)[1].max() == pytest.approx(np.exp(-0.1 * np.pi**2), rel=5e-3)


def test_drift_stays_in_a_closed_box():
    model = {"energy": "0", "kappa": 0, "mobility": 0, "source": "div(grad(phi) - phi*[0.5, -0.25])"}
    found = run((16, 20), 0.125, "1", model, 15, grid__boundary=WALL)[1]
    x, y = (np.indices((16, 20)) + 0.5) / 8
    right = np.exp(x / 2 - y / 4)
    assert found.mean() == pytest.approx(1, abs=1e-12) and found == pytest.approx(right / right.mean(), rel=1e-3)


MATRIX = {
    "energy": "a^2 + b^2",
    "fields": {"a": {"mobility": {"a": 1, "b": "t/5"}}, "b": {"mobility": {"a": "t/5", "b": 1}}},
}


@pytest.mark.parametrize(
    ("model", "message", "time"),
    [
        ({"mobility": "1 - t/5"}, "mobility of phi is negative", 5),
        ({"mobility": "1 - 2*phi^2"}, "mobility of phi is negative", None),
        ({"energy": "(phi^2 - 1)^2/4 + 1e-6*x*phi", "mobility": "1 - 4*phi^2 - t/50"}, "mobility of phi", None),
        (MATRIX, "its matrix is not positive", 5),
        ({"flow": {"viscosity": "1 + 2*phi"}}, "the viscosity is negative", None),
        ({"elasticity": {**CUBIC, "C44": "100 - 20*t", "misfit": "0.01*phi"}}, "a modulus is negative", 5),
    ],
)
def test_a_coefficient_that_turns_negative_stops_the_run(model, message, time):
    with hc.Simulation(small((16, 16), model=model, grid__spacing=0.75)) as simulation:
        simulation.advance_to(time or 5)
        with pytest.raises(hc.RunError, match=message):
            simulation.advance_to(200)
        assert time is None or simulation.state.time < 1.06 * time


def test_all_of_these_hold_on_two_ranks():
    command = [sys.executable, "-m", "pytest", "-x", "-q", "-p", "no:cacheprovider", "-k", "not two_ranks", __file__]
    assert execute(on_ranks(2, *command), timeout=900).stdout.count(" passed") == 2
