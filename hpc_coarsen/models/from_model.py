"""A `Model` as an `Equation`."""

from __future__ import annotations

from contextlib import suppress
from itertools import islice

import numpy as np

from hpc_coarsen.formulas.expression import Expression, tree_of
from hpc_coarsen.formulas.tree import Formula, Opaque, Operator, Tree, apply, parts, substitute
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.field import Field, Mobility
from hpc_coarsen.models.model import Function, Model, values_of
from hpc_coarsen.models.stiffness.potential import PotentialStiffness
from hpc_coarsen.models.thermodynamics import double_well

NAME = "phi"
MOST_PARTS = 100  # of a traced function. A loop can make a far larger tree, which could not be differentiated
TRIED = np.array([-2.3, -0.7, -0.13, 0.017, 0.31, 0.83, 1.9, 11.0])  # times a function's scale


def equation_of(model: Model, name: str = NAME) -> Equation:
    """The equation of one field with this name."""
    mobility = _tree_of(model, "mobility", "k2")
    linear = _tree_of(model, "linear", "k2")
    force = _tree_of(model, "force", name, model.amplitude)
    mu = apply("+", (Operator(factors=(linear,)), name), force)
    return Equation(
        potentials=(mu,),
        rates=(apply("negative", (Operator(factors=(mobility,)), mu)),),
        fields=(Field(name, Mobility(mobility), linear, force, amplitude=model.amplitude),),
        energy=_tree_of(model, "potential", name, model.amplitude),
        estimator=lambda _, start, k2: PotentialStiffness(model, start.ranges[0][1:], k2),
        units=model.units,
        tension=model.tension,
        tau_power=model.tau_power,
        wells=double_well.wells(model.units) if model.potential is double_well.POTENTIAL else None,
        model=model,
    )


def _tree_of(model: Model, member: str, name: str, scale: float = 1.0) -> Tree:
    """The tree of one of a model's functions, in a name whose values are of about this scale.

    Most Python functions give their tree when they are called with an expression. One that doesn't, as it holds an `if`
    or looks up a table, becomes an `Opaque` node.
    """
    function = getattr(model, member)
    if isinstance(function, Formula):
        return substitute(function.result, {function.arguments[0]: name})
    with suppress(Exception):  # the user's function may raise anything
        traced = tree_of(function(Expression(name)))
        is_small = len(list(islice(parts(traced), MOST_PARTS + 1))) <= MOST_PARTS
        if is_small and _agree(function, Formula((name,), traced), scale):
            return traced
    return (Opaque(function, scale, member), ("rounded", name))


def _agree(function: Function, traced: Formula, scale: float) -> bool:
    """Whether a tree has a function's values. It may not, if the function has caught an error or asked for a type."""
    points = scale * TRIED
    return bool(np.allclose(values_of(traced, points), values_of(function, points), rtol=1e-12, atol=0, equal_nan=True))
