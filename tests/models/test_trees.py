"""Models become trees where they can, and an equation may hold several linear systems."""

import math

import numpy as np
import pytest
from helpers import CUBIC, small

import hpc_coarsen as hc
from hpc_coarsen.formulas.operators import operations_in
from hpc_coarsen.formulas.tree import Opaque
from hpc_coarsen.models.built_in import BUILT_IN
from hpc_coarsen.models.from_model import equation_of
from hpc_coarsen.models.stiffness.linear_stability import growth_matrices
from hpc_coarsen.planning import equation as planned
from hpc_coarsen.planning.program import program_of


def calls_python(*trees):
    return any(isinstance(each, Opaque) for each in operations_in(*trees))


@pytest.mark.parametrize("model", [*({"name": name} for name in BUILT_IN), {"energy": "(phi^2 - 1)^2"}])
def test_the_program_of_a_built_in_model_holds_no_python(model):
    stages = program_of(small(model=model)).stages
    assert not calls_python(*(tree for stage in stages for tree in stage.assignments.values()))


def by_iteration(phi):
    """Newton's method for asinh(y) = phi. Written out, its tree would have 10¹⁹ parts."""
    y = phi
    for _ in range(40):
        y = y - (np.arcsinh(y) - phi) * np.sqrt(1 + y * y)
    return y


def careless(phi):
    try:
        return math.sinh(phi)
    except TypeError:
        return 0.0


@pytest.mark.parametrize(
    ("force", "is_tree"),
    [
        (lambda phi: np.sinh(phi), True),
        (lambda phi: (np.exp(phi) - np.exp(-phi)) / 2, True),
        (math.sinh, False),
        (lambda phi: np.sinh(phi) if phi < 50 else phi, False),
        (lambda phi: min(np.sinh(phi), 1e9), False),
        (careless, False),
        (by_iteration, False),
    ],
)
def test_a_python_function_gives_its_tree_or_stays_python(force, is_tree):
    model = hc.Model(mobility=lambda k2: k2, linear=lambda k2: 2 * k2, potential=math.cosh, force=force)
    equation = equation_of(model)
    assert calls_python(equation.fields[0].force) != is_tree
    rate = growth_matrices(equation, [0.4], (0, 0, 0, 0), np.array([[0.5, 0, 0]])).item()
    assert rate == pytest.approx(-0.25 * (0.5 + math.cosh(0.4)), rel=1e-8)


def test_a_flow_and_a_strain_are_solved_in_one_step(monkeypatch):
    """No case may ask for both, but the program can hold both. With one of them all but idle, it is the other alone."""
    elasticity_of = planned.elasticity_of
    monkeypatch.setattr(
        planned, "elasticity_of", lambda table, *rest: elasticity_of(table.model_copy(update={"flow": None}), *rest)
    )

    def field(viscosity=None, misfit=None):
        model = {}
        if viscosity:
            model["flow"] = {"viscosity": f"{viscosity}*exp(phi/2)"}
        if misfit:
            model["elasticity"] = {**{key: f"{c}*exp(phi/3)" for key, c in CUBIC.items()}, "misfit": f"{misfit}*phi"}
        start = {"expression": "0.6*cos(2*pi*x/Lx)*cos(2*pi*y/Ly) + 0.3*sin(4*pi*x/Lx)"}
        case = small((16, 16), model=model, initial=start, scheme__dt=0.02)
        with hc.Simulation(case, backend="numpy") as simulation:
            assert len(simulation._solver.stepper.evaluator.solvers) == len(model)
            return simulation.step(100).local_field()

    flow, strain, both = field(viscosity=0.3), field(misfit=0.03), field(0.3, 0.03)
    assert min(np.abs(both - flow).max(), np.abs(both - strain).max()) > 0.02
    assert np.abs(field(0.3, 1e-6) - flow).max() < 1e-4
    assert np.abs(field(1e7, 0.03) - strain).max() < 1e-4
