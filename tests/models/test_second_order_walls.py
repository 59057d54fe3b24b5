"""Closed walls pass nothing, and every condition is of second order up to the wall. The right values are exact."""

import math

import numpy as np
import pytest
from helpers import OPEN, WALL, small
from scipy.special import erf

import hpc_coarsen as hc

BY_ENERGY = {"mobility": 1, "kappa": 1, "conserved": False}


def slab(points, fields, starts=(), energy="0", model=(), **others):
    """Of length 1. Only its source moves a field, unless its table says otherwise."""
    tables = {name: {"mobility": 0, "kappa": 0, **table} for name, table in fields.items()}
    initial = {name: {"expression": dict(starts).get(name, "0")} for name in fields}
    model = {"energy": energy, "fields": tables, **dict(model)}
    others = {"grid__refine": False, **others}
    case = small([points], model=model, initial=initial, grid__boundary=WALL, grid__spacing=1 / points, **others)
    return hc.Simulation(case), (np.arange(points) + 0.5) / points


STEADY = {
    "drift in a potential": (
        {"source": "div(grad(c) + c*grad(x^2))"},
        lambda x: np.exp(-(x**2)) / (erf(1) * math.sqrt(math.pi) / 2),
    ),
    "drift by a constant vector": ({"source": "div(grad(c) - c*[2])"}, lambda x: 2 * np.exp(2 * x) / math.expm1(2)),
    "a flux that holds no field": ({"source": "div(grad(c) + [x^2])"}, lambda x: 13 / 12 - x**3 / 3),
    "a divergence written with dx": ({"source": "dx(dx(c) - 2*c)"}, lambda x: 2 * np.exp(2 * x) / math.expm1(2)),
    "a Laplacian that holds x": ({"source": "lap((1 + x)*c)"}, lambda x: 1 / (1 + x) / math.log(2)),
    "drift between held walls": (
        {"source": "div(grad(c) - c*[2])", "value": {"x_low": 0, "x_high": 1}},
        lambda x: np.expm1(2 * x) / math.expm1(2),
    ),
    "advection to a flux": (
        {"source": "lap(c) + 2*dx(c)", "value": {"x_low": 0}, "flux": {"x_high": 1}},
        lambda x: -np.expm1(-2 * x) * math.e**2 / 2,
    ),
    "a diffusivity that varies": (
        {"source": "div(exp(c)*grad(c))", "value": {"x_low": 0, "x_high": 0.5}},
        lambda x: np.log(1 + math.expm1(0.5) * x),
    ),
    "a flux that is cubic in the slope": (
        {"source": "div((1 + dx(c)^2/9)*grad(c)) - 2 - 8*x^2/3", "value": {"x_low": 1}, "flux": {"x_high": 26 / 9}},
        lambda x: 1 + x**2,
    ),
    "a factor in front": (
        {"source": "(1 + x)*(lap(c) - 2)", "value": {"x_low": 0, "x_high": 2}},
        lambda x: x**2 + x,
    ),
    "radiation": (
        {"source": "lap(c) - 2", "value": {"x_low": 0}, "flux": {"x_high": "3 - c^4"}},
        lambda x: x**2,
    ),
    "a gradient energy": (
        {**BY_ENERGY, "source": "-c", "value": {"x_low": 1, "x_high": -2}},
        lambda x: (np.sinh(1 - x) - 2 * np.sinh(x)) / math.sinh(1),
    ),
}


@pytest.mark.parametrize(
    ("name", "laplacian"),
    [
        *((name, "spectral") for name in STEADY),
        ("drift in a potential", "standard"),
        ("advection to a flux", "standard"),
    ],
)
def test_a_steady_profile_is_of_second_order_in_every_cell(name, laplacian):
    (table, right), errors = STEADY[name], []
    for points in (16, 32):
        simulation, x = slab(points, {"c": table}, {"c": "1"}, grid__laplacian=laplacian)
        with simulation:
            state = simulation.advance_to(20)
            errors.append(np.abs(state.local_field() - right(x)).max() / np.ptp(right(x)))
            assert "value" in table or state.mean == pytest.approx(1, abs=1e-12)
    assert errors[1] < 1e-3 and errors[0] > 3.3 * errors[1]


@pytest.mark.parametrize(
    ("table", "right"),
    [
        ({"value": {"x_low": 0}, "flux": {"x_high": "5*(1 - c)"}}, lambda x: 5 * x / 6),
        ({"flux": {"x_low": "1", "x_high": "-10*c"}}, lambda x: 1.1 - x),
    ],
)
def test_robins_condition_gives_a_straight_line_exactly(table, right):
    simulation, x = slab(16, {"c": {"source": "lap(c)", **table}})
    with simulation:
        assert simulation.advance_to(10).local_field() == pytest.approx(right(x), abs=1e-5)
        assert simulation.warnings == []


@pytest.mark.parametrize("source", ["lap(c^2)/2", "div(c*grad(c))"])
@pytest.mark.parametrize("refines", [False, True])
def test_a_held_wall_feeds_a_medium_that_does_not_conduct_when_dry(source, refines):
    """The similarity solution has taken up 0.8875 √t."""
    with slab(32, {"c": {"source": source, "value": {"x_low": 1}}}, grid__refine=refines)[0] as simulation:
        assert simulation.advance_to(0.1).mean == pytest.approx(0.2806, abs=1e-3)


@pytest.mark.parametrize("start", ["0", "x"])
def test_a_held_wall_passes_the_flux_that_another_field_drives(start):
    a, b = {"source": "lap(a) + 0.8*lap(b)", "value": 0}, {"source": "lap(b)", "value": {"x_low": 0, "x_high": 1}}
    with slab(16, {"a": a, "b": b}, {"b": start})[0] as simulation:
        assert simulation.advance_to(2).local_field("a") == pytest.approx(0, abs=1e-5)


def test_a_free_field_takes_the_slope_that_a_crossed_gradient_energy_gives_it():
    fields = {"a": {**BY_ENERGY, "value": {"x_low": 0, "x_high": 1}}, "b": BY_ENERGY}
    simulation, x = slab(16, fields, energy="0.7*dx(a)*dx(b)")
    with simulation:
        found = simulation.advance_to(6).local_field()
    assert found["a"] == pytest.approx(x, abs=1e-5) and found["b"] == pytest.approx(0.7 * (0.5 - x), abs=1e-5)


@pytest.mark.parametrize("points", [15, 16])
def test_the_derivatives_of_a_straight_line_are_right_up_to_the_walls(points):
    with slab(points, {"c": {"source": "lap(c)", "value": {"x_low": 0, "x_high": 1}}}, {"c": "x"})[0] as simulation:
        state = simulation.advance_to(1)
        assert np.array(state.quantity("dx(c)")) == pytest.approx(1, abs=1e-5)
        assert np.array(state.quantity("lap(c)")) == pytest.approx(0, abs=1e-5)


def test_the_slope_at_a_wetted_wall():
    simulation, x = slab(16, {"c": BY_ENERGY}, energy="c^2/2", model={"wall_energy": {"x_low": "-0.3*c"}})
    with simulation:
        slopes = np.array(simulation.advance_to(15).quantity("dx(c)"))
    assert slopes == pytest.approx(0.3 * np.sinh(x - 1) / math.sinh(1), abs=5e-4)


@pytest.mark.parametrize(
    "boundary", [[WALL, WALL], [OPEN, WALL], [WALL, OPEN], [OPEN, WALL, OPEN], [OPEN, OPEN, WALL]], ids="-".join
)
def test_the_derivatives_of_a_quantity_along_any_walls(boundary):
    """The field is a parabola between walls, and a wave along any other axis."""
    shape, axes = (9, 10, 8)[: len(boundary)], "xyz"[: len(boundary)]
    factors = [
        f"({a} + 1)^2" if kind == WALL else f"cos(2*pi*{a}/L{a})" for a, kind in zip(axes, boundary, strict=True)
    ]
    field, model = "*".join(factors), {"energy": "0", "mobility": 0, "source": "lap(phi)", "flux": 1}
    with hc.Simulation(small(shape, model=model, grid__boundary=boundary, initial__expression=field)) as simulation:
        found, right = (
            np.array(simulation.state.quantity(f"lap({u}) + 2*dx(dy({u})) + 3*dx({u}) + 5*d{axes[-1]}({u})"))
            for u in ("phi", field)
        )
    assert found == pytest.approx(right, abs=1e-8)


def test_a_rate_beside_a_divergence_does_not_open_the_walls():
    fields = {"a": {"source": "-a"}, "c": {"source": "div((1 + c^2)*grad(c) - c*[1]) - rate(a)"}}
    with slab(16, fields, {"a": "1"})[0] as simulation:
        assert sum(simulation.advance_to(1).mean.values()) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("boundary", [[WALL, WALL], [WALL, OPEN, WALL]], ids="-".join)
def test_every_kind_of_term_is_of_second_order_in_a_corner(boundary):
    """The source, the fluxes and the values are those of the solution."""
    last = "xyz"[len(boundary) - 1]
    right = f"(1 + exp(x/2 - {last}/3)*cos(x*{last}/2)/2)"
    flux = "(1 + {0}^2)*grad({0}) + {0}*grad(x*{1}) + dot(grad(x), grad({0}))*grad({1})/3"
    terms = f"div({flux}) + dx({{0}})*d{last}({{0}})"
    model = {
        "energy": "0",
        "kappa": 0,
        "mobility": 0,
        "source": f"{terms.format('phi', last)} - abs(x + 1)/(x + 1)*({terms.format(right, last)})",  # a coefficient
        "value": {"x_low": right, f"{last}_high": right},
        "flux": {
            "x_high": f"dot(grad(x), {flux.format(right, last)}) + {right} - phi",
            f"{last}_low": f"-dot(grad({last}), {flux.format(right, last)})",
        },
    }
    errors = []
    for points in (8, 16):
        shape = [points if kind == WALL else 2 for kind in boundary]
        case = small(
            shape,
            model=model,
            grid__boundary=boundary,
            grid__spacing=1 / points,
            grid__refine=False,
            initial__expression=right,
        )
        with hc.Simulation(case) as simulation:
            errors.append(np.abs(simulation.advance_to(1).quantity(f"phi - {right}")).max())
    assert errors[1] < 1e-3 and errors[0] > 3 * errors[1]
