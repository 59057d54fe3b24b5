"""Domains of any shape at default settings, against what is known apart from our code."""

import numpy as np
import pytest
from helpers import ROOT
from scipy.optimize import least_squares
from scipy.special import j1, spherical_jn

import hpc_coarsen as hc

R = 20
RADIUS = {2: "hypot(x - 28.2, y - 27.9)", 3: "sqrt((x - 28.2)^2 + (y - 27.9)^2 + (z - 28)^2)"}


def ball(dimension, source="lap(phi)", **model):
    return hc.Case(
        model={"energy": "0", "kappa": 0, "mobility": 0, "source": source, **model},
        grid={"shape": [56] * dimension, "domain": f"{R} - {RADIUS[dimension]}"},
        initial={"mean": 0, "amplitude": 0},
    )


@pytest.mark.parametrize(
    ("dimension", "source"),
    [
        (2, "lap(phi)"),
        (2, "div(grad(phi))"),
        (2, "dx(dx(phi)) + dy(dy(phi))"),
        pytest.param(3, "lap(phi)", marks=pytest.mark.long),
    ],
)
def test_the_slowest_mode_of_a_disc_and_of_a_ball(dimension, source):
    """Its wavenumber is the first zero of the slope of Bessel's function, over the radius."""
    k = {2: 1.841184, 3: 2.081576}[dimension] / R

    def mode(x, *others):
        r = np.sqrt((x - 28.2) ** 2 + sum((each - at) ** 2 for each, at in zip(others, (27.9, 28), strict=False)))
        return (j1(k * r) if dimension == 2 else spherical_jn(1, k * r)) * (x - 28.2) / r

    with hc.Simulation(ball(dimension, source), start=mode) as simulation:
        early, late = (simulation.advance_to(time).average("phi*(x - 28.2)") for time in (20, 120))
    assert np.log(early / late) / 100 == pytest.approx(k**2, rel=0.01)


@pytest.mark.long
def test_uptake_by_a_flux_through_the_edge_of_a_ball():
    """The mean rises at 3 J / R, and the profile settles to the parabola J r² / 2R."""
    with hc.Simulation(ball(3, flux=0.1)) as simulation:
        state = simulation.advance_to(100)
        assert state.mean == pytest.approx(3 * 0.1 / R * 100, rel=0.02)
        assert state.mean - state.minimum == pytest.approx(0.3 * 0.1 * R, rel=0.02)


@pytest.mark.long
@pytest.mark.parametrize("model", [{}, {"name": "allen-cahn", "source": "0", "kappa": 0.5, "mobility": 2}])
def test_uptake_from_a_value_that_the_edge_of_a_ball_holds(model):
    """The exact solution is a series of the ball's modes. Earlier than this, the layer that has
    taken anything up is hardly wider than the edge.
    """
    n = np.arange(1, 50)
    with hc.Simulation(ball(3, value=1, **model)) as simulation:
        for time in (25, 60):
            exact = 1 - 6 / np.pi**2 * np.sum(np.exp(-((n * np.pi / R) ** 2) * time) / n**2)
            assert simulation.advance_to(time).mean == pytest.approx(exact, rel=0.02)


@pytest.mark.long
@pytest.mark.parametrize("angle", [45, 90, 135])
def test_a_drop_on_a_round_particle_takes_its_contact_angle(angle):
    """At rest its surface is a circle, which crosses the particle's at that angle."""
    apart = float(np.sqrt(20**2 + 18**2 - 2 * 20 * 18 * np.cos(np.radians(angle - 10))))
    case = hc.Case(
        model={"contact_angle": angle},
        grid={"shape": [96, 64], "domain": "hypot(x - 30, y - 32) - 20"},
        initial={"expression": f"tanh((18 - hypot(x - 30 - {apart}, y - 32))/sqrt(2)) + 0.025"},
    )
    with hc.Simulation(case) as simulation:
        field = simulation.advance_to(60000).local_field()
    i, j = np.nonzero(field[:-1] * field[1:] < 0)
    x, y = i + field[i, j] / (field[i, j] - field[i + 1, j]) - 30, j - 32.0
    is_free = np.hypot(x, y) > 24
    centre, radius = least_squares(lambda p: (np.hypot(x - p[0], y) - p[1])[is_free], [apart, 18]).x
    assert np.degrees(np.arccos((20**2 + radius**2 - centre**2) / (2 * 20 * radius))) == pytest.approx(angle, abs=2)


def test_pfhub_1c_has_the_published_energies():
    """Those of MOOSE's upload. The T has an area of 4000."""
    with hc.Simulation(hc.read_case(ROOT / "examples/pfhub-1c.toml")) as simulation:
        energies = [4000 * simulation.advance_to(time).energy for time in (20, 50)]
    assert energies == pytest.approx([21.39, 18.01], rel=0.02)


def test_a_drift_against_the_edge_settles_to_boltzmanns_profile():
    with hc.Simulation(ball(2, "div(grad(phi) - [0.05*phi, 0])"), start=lambda x, y: 1 + 0 * x) as simulation:
        state = simulation.advance_to(2000)
        assert state.mean == pytest.approx(1, abs=1e-10)
        inner = state.local_field()[12:45, 28]
    assert np.diff(np.log(inner)) == pytest.approx(0.05, rel=0.01)
