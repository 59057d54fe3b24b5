"""An energy density that holds derivatives of the fields: its variational derivative, and its quadratic part."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from hpc_coarsen.formulas.operators import (
    IDENTITY,
    composed,
    is_uniform,
    linear_terms,
    nonlocal_parts,
    partial_derivatives,
    replaced,
    total,
)
from hpc_coarsen.formulas.tree import DERIVATIVES, Operator, Tree, apply, distinct_parts, names_in
from hpc_coarsen.models.box import Box

MINUS_LAPLACIAN = Operator(factors=("k2",))


class QuadraticPart(NamedTuple):
    """f = rest + Σ φᵢ Λᵢⱼ φⱼ / 2, but for a divergence. Λᵢⱼ is kappa k² + linear."""

    rest: Tree
    entries: dict[tuple[int, int], tuple[float, Tree]]  # kappa and linear


def variational_derivatives(energy: Tree, names: Sequence[str], box: Box, weight: Tree = 1.0) -> list[Tree]:
    """δ/δφ of ∫ weight × energy with the weight held, for each field: the sum of Dᵀ ∂f/∂(Dφ) over the operators D of
    the field that it holds, and the like for what is inside each mean or each kernel.

    Dᵀ is the transpose on the grid itself. So the result is the exact gradient of the sum over the points, and at a
    wall it has the boundary condition that the energy implies.
    """
    if energy in names:
        return [weight if name == energy else 0.0 for name in names]
    terms = []
    for by, slope in partial_derivatives(energy, names).items():
        if weight != 1.0:
            slope = apply("*", weight, slope)
        match by:
            case str():
                terms.append(variational_derivatives(by, names, box, slope))
            case ("mean", inner):
                factor = slope if is_uniform(slope) else apply("mean", slope)
                terms.append([apply("*", factor, each) for each in variational_derivatives(inner, names, box)])
            case (Operator(orders, factors) as operator, inner):
                transposed = Operator(orders, factors, tuple(filter(operator.gives_sines, box.walls)), box.has_domain)
                pulled_back = apply("*", (-1.0) ** sum(orders), apply(transposed, slope))
                terms.append(variational_derivatives(inner, names, box, pulled_back))
    return [total(each[i] for each in terms) for i in range(len(names))]


def quadratic_part(
    energy: Tree, names: Sequence[str], box: Box, is_wanted: Callable[[int, int], bool]
) -> QuadraticPart:
    """Take from an energy its products of two derivatives, or of a field and one, that have constant coefficients and
    are diagonal in Fourier space. `is_wanted` says for which pairs of fields.
    """
    if not nonlocal_parts(energy):
        return QuadraticPart(energy, {})
    rest = []
    found = defaultdict[tuple[int, int], dict[Operator, float]](lambda: defaultdict(float))
    for term in (each.tree for each in linear_terms(energy, box.walls)):
        parts = nonlocal_parts(term)
        is_of_fields = all(isinstance(each[0], Operator) and each[1] in names for each in parts)
        slopes = partial_derivatives(term, names) if parts and is_of_fields else {}
        hessian: dict[Any, Any] = {(a, b): h for a in slopes for b, h in partial_derivatives(slopes[a], names).items()}
        if not hessian or not all(isinstance(each, float) for each in hessian.values()):
            rest.append(term)
            continue
        # Taylor's series in the derivatives ends here.
        flat: dict[Tree, Tree] = dict.fromkeys(nonlocal_parts(term), 0.0)
        nothing: dict[Tree, Tree] = dict.fromkeys([*flat, *names], 0.0)
        rest.append(replaced(term, flat))
        rest += [apply("*", replaced(slopes[a], nothing), a) for a in slopes if a in flat]
        for (a, b), second in (each for each in hessian.items() if flat.keys() & set(each[0])):
            (one, i), (other, j) = ((each[0], names.index(each[1])) for each in map(_operator_and_field, (a, b)))
            if (both := composed(one, other)) and box.is_diagonal(both) and is_wanted(i, j):
                found[i, j][both] += (-1) ** sum(one.orders) * second
            else:
                rest.append(apply("*", second / 2, a, b))
    return QuadraticPart(total(rest), {pair: _kappa_and_linear(terms, box) for pair, terms in found.items()})


def fields_under_derivatives(energy: Tree) -> set[str]:
    """The fields that some derivative in a tree acts on."""
    derivatives = [part for part in distinct_parts(energy) if isinstance(part, tuple) and part[0] in DERIVATIVES]
    return names_in(*derivatives) - set("xyzt")


def _operator_and_field(leaf: Any) -> tuple[Operator, str]:
    return (IDENTITY, leaf) if isinstance(leaf, str) else leaf


def _kappa_and_linear(terms: dict[Operator, float], box: Box) -> tuple[float, Tree]:
    """Second derivatives that are alike along every axis make a Laplacian."""
    seconds = [Operator(tuple(2 * (each == axis) for each in range(3))) for axis in range(box.dimension)]
    kappa = terms.pop(MINUS_LAPLACIAN, 0.0)
    shared = terms[seconds[0]]
    if all(math.isclose(terms[each], shared, rel_tol=1e-14) for each in seconds):
        kappa = kappa - shared
        terms = {operator: each for operator, each in terms.items() if operator not in seconds}
    return kappa, total(apply("*", each, box.multiplier(operator)) for operator, each in terms.items())
