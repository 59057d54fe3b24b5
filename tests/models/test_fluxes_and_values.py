"""Walls that let a flux through, or hold a value."""

import numpy as np
import pytest
from helpers import OPEN, WALL, small, solved
from scipy.integrate import quad
from scipy.special import erfc

import hpc_coarsen as hc
from hpc_coarsen.models.text.wall_stencils import SPECTRAL_GAP

HEAT = {
    "kappa": {"name": "allen-cahn", "energy": "0", "kappa": 4, "mobility": 0.5},
    "typed out": {"name": "allen-cahn", "energy": "dot(grad(phi), grad(phi))"},
    "source": {"energy": "0", "mobility": 0, "source": "2*lap(phi)"},
    "source with μ": {"energy": "0", "kappa": 2, "mobility": 0, "source": "-mu(phi)"},
}


def rod(n, model, start="0", **others):
    case = small((n,), model=model, grid__boundary=WALL, grid__spacing=10 / n, initial__expression=start, **others)
    return case, (np.arange(n) + 0.5) * 10 / n


@pytest.mark.parametrize("scheme", [{}, {"name": "eyre", "dt": 0.1}], ids=str)
@pytest.mark.parametrize("boundary", [[WALL, WALL], [OPEN, WALL], [OPEN, WALL, OPEN]], ids="-".join)
def test_a_flux_adds_its_amount_exactly(boundary, scheme):
    shape, model = (12, 10, 6)[: len(boundary)], {"flux": {"y_high": "0.01*(1 + cos(2*pi*x/Lx))", "y_low": -0.002}}
    with hc.Simulation(
        small(shape, model=model, grid__boundary=boundary, grid__spacing=0.8, scheme=scheme)
    ) as simulation:
        assert simulation.advance_to(20).mean == pytest.approx(20 * 0.008 / 8, rel=1e-10)


def test_a_steady_flux_gives_ficks_profile():
    case, x = rod(64, {"energy": "phi^2", "kappa": 0, "flux": {"x_low": 0.3, "x_high": -0.3}})
    assert solved(case, 200)[0][2:-2] == pytest.approx(0.3 / 2 * (5 - x[2:-2]), abs=1e-3)


def test_a_reservoir_fills_the_box_at_the_exact_rate():
    """The slowest wave of diffusion with Robin's condition has k tan kL = the flux's factor over M."""
    case, _ = rod(128, {"energy": "phi^2/2", "kappa": 0, "flux": {"x_high": "0.1*(1 - mu(phi))"}})
    early, late = (1 - solved(case, time)[0].mean() for time in (100, 200))
    assert np.log(early / late) / 100 == pytest.approx((0.860334 / 10) ** 2, rel=0.01)


@pytest.mark.parametrize("laplacian", ["spectral", "standard"])
@pytest.mark.parametrize("form", HEAT)
def test_heat_enters_from_a_held_wall(form, laplacian):
    case, x = rod(100, {**HEAT[form], "value": {"x_low": 1}}, grid__laplacian=laplacian)
    assert solved(case, 1)[0][1:] == pytest.approx(erfc(x / np.sqrt(8))[1:], abs=2e-3)


def test_a_held_value_has_order_2_away_from_the_wall():
    def error(n):
        model = {"name": "allen-cahn", "energy": "phi^2/2", "value": {"x_low": 1, "x_high": -2}}
        case, x = rod(n, model, grid__refine=False)
        exact = (np.sinh(10 - x) - 2 * np.sinh(x)) / np.sinh(10)
        return np.abs(solved(case, 30)[0] - exact)[(x > 1) & (x < 9)].max()

    assert np.log2(error(40) / error(80)) == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize(
    "model",
    [
        {"energy": "0", "mobility": 0, "source": "div((1 + phi)^2*grad(phi))"},
        {"name": "allen-cahn", "energy": "(1 + phi)^4*dot(grad(phi), grad(phi))/2"},
    ],
    ids=["source", "energy"],
)
def test_a_held_value_with_a_coefficient_that_varies(model):
    """In both, (1 + φ)³ ends up linear in x."""
    case, x = rod(64, {**model, "value": {"x_low": 0, "x_high": 1}}, start="x/10")
    assert solved(case, 100)[0] == pytest.approx((1 + 0.7 * x) ** (1 / 3) - 1, abs=5e-3)


def test_a_held_value_may_change_along_the_wall():
    model = {**HEAT["kappa"], "value": {"y_low": "cos(2*pi*x/Lx)"}}
    case = small((16, 40), model=model, grid__boundary=[OPEN, WALL], grid__spacing=[1, 0.2], initial__expression="0")
    k, (x, y) = 2 * np.pi / 16, case.grid.build().coordinates([slice(0, 16), slice(0, 40)])
    assert solved(case, 30)[0] == pytest.approx(np.cos(k * x) * np.cosh(k * (8 - y)) / np.cosh(8 * k), abs=0.01)


def test_the_gap_is_its_integral():
    def integrand(theta):
        difference = 4 * np.sin(theta / 2) ** 2
        return np.cos(theta / 2) ** 2 * (theta**2 / difference - 1) / difference

    assert pytest.approx(1 / 2 - 2 / np.pi * quad(integrand, 0, np.pi)[0], rel=1e-10) == SPECTRAL_GAP
