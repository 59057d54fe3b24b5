"""A `Model` as an `Equation`."""

from __future__ import annotations

from hpc_coarsen.formulas.tree import Formula, Opaque, Operator, Tree, apply, substitute
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.field import Field, Mobility
from hpc_coarsen.models.model import Function, Model
from hpc_coarsen.models.stiffness.potential import PotentialStiffness
from hpc_coarsen.models.thermodynamics import double_well

NAME = "phi"


def equation_of(model: Model, name: str = NAME) -> Equation:
    """The equation of one field with this name. The model's Python functions are opaque nodes of its graph."""
    terms = Mobility(_call(model.mobility, "k2")), _call(model.linear, "k2"), _call(model.force, name)
    mu = apply("+", (Operator(factors=(terms[1],)), name), terms[2])
    return Equation(
        potentials=(mu,),
        rates=(apply("negative", (Operator(factors=(terms[0].bound,)), mu)),),
        fields=(Field(name, *terms, amplitude=model.amplitude),),
        energy=_call(model.potential, name),
        estimator=lambda _, start, k2: PotentialStiffness(model, start.ranges[0][1:], k2),
        units=model.units,
        tension=model.tension,
        tau_power=model.tau_power,
        wells=double_well.wells(model.units) if model.potential is double_well.potential else None,
        model=model,
    )


def _call(function: Function, name: str) -> Tree:
    if isinstance(function, Formula):
        return substitute(function.result, {function.arguments[0]: name})
    return (Opaque(function), ("rounded", name))
