"""How a tree answers a small change of the fields: Σ coefficient(x) × operator(change of a field).

The coefficients are *frozen*: a derivative acts on the change alone. That is exact on a uniform state, and elsewhere it
is right for the short waves, which decide how stiff an equation is and whether it is well posed.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from hpc_coarsen.formulas.operators import IDENTITY, composed, is_uniform, partial_derivatives, total
from hpc_coarsen.formulas.tree import Opaque, Operator, SolvedField, Tree, apply, names_in


class Slope(NamedTuple):
    """One term of that sum."""

    field: int
    coefficient: Tree
    operator: Operator = IDENTITY
    is_indirect: bool = False  # as through a mean. Only the coefficient's size then counts, as a bound


def linearised(tree: Tree, fields: Sequence[str]) -> list[Slope]:
    """The terms for a tree in some fields. Any mu(…) or rate(…) in it is held fixed."""
    found = []
    for by, outer in partial_derivatives(tree, fields).items():
        match by:
            case str(name):
                found.append(Slope(fields.index(name), outer))
            case (Operator() as operator, operand):
                for each in linearised(operand, fields):
                    both = composed(operator, each.operator) or IDENTITY
                    found.append(each._replace(coefficient=apply("*", outer, each.coefficient), operator=both))
            case (Opaque() as function, operand):
                slope = apply(function.derivative, operand)
                for each in linearised(operand, fields):
                    found.append(each._replace(coefficient=apply("*", outer, slope, each.coefficient)))
            case (SolvedField() as solved, *_):
                for name, inner, operator, is_indirect in solved.slopes:
                    if name in fields:
                        found.append(Slope(fields.index(name), apply("*", outer, inner), operator, is_indirect))
            case ("mean", operand):
                for each in linearised(operand, fields):
                    inner = each.coefficient
                    if not (is_uniform(outer) or is_uniform(inner)):  # the two may be large in different places
                        inner = apply("mean", apply("abs", inner))
                    found.append(each._replace(coefficient=apply("*", outer, inner), is_indirect=True))
    return found


def variation(tree: Tree, changes: Mapping[str, str]) -> Tree:
    """The exact change of a tree, to first order, with nothing frozen. `changes` name the change of each field."""
    terms = []
    for by, outer in partial_derivatives(tree, list(changes)).items():
        if isinstance(by, str):
            terms.append(apply("*", outer, changes[by]))
        elif isinstance(by, tuple) and names_in(by) & changes.keys() and (inner := variation(by[1], changes)):
            terms.append(apply("*", outer, apply(by[0], inner)))
    return total(terms)
