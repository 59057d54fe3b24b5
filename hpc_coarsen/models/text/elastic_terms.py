"""What a solid's strain adds to an equation: to its energy, to Λ, to each force, and to the bounds on its stiffness.

With uniform moduli the strain is eliminated. The energy is then h B h / 2, for the functions h of which the misfit is
made, and if those are the fields themselves, B is a term of Λ. Otherwise the trees hold an iterated strain.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.errors import InputError, about
from hpc_coarsen.formulas.calculus import gradient
from hpc_coarsen.formulas.expression import Expression, tree_of
from hpc_coarsen.formulas.linearisation import Slope
from hpc_coarsen.formulas.operators import IDENTITY, total
from hpc_coarsen.formulas.printing import text_of
from hpc_coarsen.formulas.tree import HELD_FIXED, Operator, Tree, apply, evaluate
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.mechanics.elastic_graph import ELASTIC_STRAIN
from hpc_coarsen.models.mechanics.elastic_kernel import kernel, kernel_tree, mean_stiffness
from hpc_coarsen.models.mechanics.elasticity import (
    MODULI_NAMES,
    NORMAL,
    Elasticity,
    Moduli,
    coefficients,
    components,
    factorised,
    raised,
    tensor,
)
from hpc_coarsen.models.stiffness.linear_stability import wave_directions
from hpc_coarsen.models.text.scaling import Scaling


class ElasticTerms(NamedTuple):
    """The terms that a solid adds to an equation, in the user's units. The lists are by field."""

    solid: Elasticity  # with its energy
    forces: list[Tree]
    slopes: list[list[Slope]]  # of each force


class Response(NamedTuple):
    """How a solid answers a change of each field at a fixed total strain, as expressions."""

    forces: list[Any]  # ∂f_el/∂φᵢ
    curvatures: list[list[Any]]  # ∂²f_el/∂φᵢ∂φⱼ
    misfits: list[list[Any]]  # the ∂ε⁰/∂φᵢ that would change the stress as much, if the moduli stayed as they are


def elastic_terms(solid: Elasticity, names: Sequence[str], box: Box) -> ElasticTerms:
    """The terms for some fields in a box."""
    with about("model.elasticity"):
        return _with_strain(solid, names) if solid.is_iterated else _without_strain(solid, names, box)


def response(solid: Elasticity, names: Sequence[str], strain: Sequence[Any]) -> Response:
    """The response of a solid that has this elastic strain."""
    moduli = solid.raised_moduli
    fields = range(len(names))
    (c1, c2) = _derivatives_of_moduli(solid, names)
    (m1, m2) = _derivatives(solid.misfit, names)
    stress = moduli.stress(strain)
    stiffening = [Moduli(*each).stress(strain) for each in c1]
    pushes = [moduli.stress(each) for each in m1]

    def curvature(i: int, j: int) -> Any:
        by_moduli = _dot(strain, Moduli(*c2[i][j]).stress(strain)) / 2 - _dot(stiffening[i], m1[j])
        return _dot(pushes[i], m1[j]) - _dot(stress, m2[i][j]) + by_moduli - _dot(stiffening[j], m1[i])

    compliance = Moduli(*(1 / each for each in moduli))
    return Response(
        [_dot(stiffening[i], strain) / 2 - _dot(stress, m1[i]) for i in fields],
        [[curvature(*sorted((i, j))) for j in fields] for i in fields],
        [list(map(np.subtract, m1[i], compliance.stress(stiffening[i]))) for i in fields],
    )


def scaled_solid(solid: Elasticity, scaling: Scaling) -> Elasticity:
    """A solid in the model's units."""
    energies = {"energy": scaling.density(solid.energy), "work": scaling.density(solid.work)}
    linear = {pair: scaling.density(each, 2) for pair, each in solid.linear.items()}
    return solid.converted(scaling.density, scaling.number, stress_unit=scaling.units.energy, linear=linear, **energies)


def check_moduli(solid: Elasticity, values: dict[str, float], where: str = "") -> None:
    """Refuse moduli that are not positive definite for these values of all that they depend on."""
    for name, modulus in zip(MODULI_NAMES, solid.moduli, strict=True):
        if (isinstance(modulus, float) or values) and not (value := float(evaluate(modulus, values))) > 0:
            raise InputError(
                f"model.elasticity: the moduli are not positive definite{where}, as {name} is "
                f"{value * solid.stress_unit:.4g}. A stable solid has C11 > C12 > −C11/2 and C44 > 0, or young > 0 and "
                "−1 < poisson < 1/2"
            )


def elastic_lines(solid: Elasticity) -> list[str]:
    """A solid's equation as text."""

    def entries(symbol: str, trees: Sequence[Tree], shear: float) -> str:
        scaled = [apply("*", 1.0 if c < NORMAL else shear, each) for c, each in enumerate(trees)]
        named = zip(components(solid.dimension), scaled, strict=True)
        return ", ".join(f"{symbol}_{name} = {text_of(each)}" for name, each in named if each != 0) or f"{symbol} = 0"

    moduli = ", ".join(f"{name} = {text_of(each)}" for name, each in zip(MODULI_NAMES, solid.moduli, strict=True))
    load = entries("stress", solid.stress, 1.0) if solid.free else entries("strain", solid.strain, 0.5)
    energy = "f_el = (strain - misfit):stress/2, ∇·stress = 0"
    return [energy, moduli, entries("misfit", solid.misfit, 0.5), f"on average, {load}"]


def _with_strain(solid: Elasticity, names: Sequence[str]) -> ElasticTerms:
    """Letting the strain follow the fields takes away between none and all of the energy of a `Response`'s misfits."""
    leaves = zip(tensor(ELASTIC_STRAIN, solid.dimension), solid.uniform_strain(), strict=True)
    strain = list(map(Expression, leaves))
    moduli = solid.raised_moduli
    forces, curvatures, misfits = response(solid, names, strain)
    relief = [
        [_dot(moduli.stress(misfits[min(i, j)]), misfits[max(i, j)]) for j in range(len(names))]
        for i in range(len(names))
    ]
    work = _dot(list(map(Expression, solid.stress)), list(map(np.add, strain, map(Expression, solid.misfit))))
    solid = replace(solid, energy=tree_of(_dot(strain, moduli.stress(strain)) / 2), work=tree_of(work))
    held = [each.tree and (HELD_FIXED, each.tree) for each in forces]
    return ElasticTerms(solid, held, list(map(_between, curvatures, relief)))


def _without_strain(solid: Elasticity, names: Sequence[str], box: Box) -> ElasticTerms:
    stiffness = np.array(solid.moduli.matrix(len(solid.misfit)))
    fields = range(len(names))
    constants, misfits, functions = coefficients(solid.misfit)
    if not (is_linear := set(functions) <= set(names)):
        constants, misfits, functions = factorised(solid.misfit)
    h = list(map(Expression, functions))
    size = 1.0 if is_linear else solid.typical.stretch
    kernels = {
        (p, q): kernel_tree(stiffness / size, misfits[:, min(p, q)], misfits[:, max(p, q)], solid.free, box)
        for p, q in product(range(len(h)), repeat=2)
    }

    # What is left is linear in h. Each free component of the mean strain is at its minimum.
    rest, compliance = mean_stiffness(stiffness, solid.free)
    held = [Expression(each) - constant for each, constant in zip(solid.strain, constants.tolist(), strict=True)]
    stress = list(map(Expression, solid.stress))
    of_load = _times(compliance, stress)
    of_held = _times(rest, held)
    of_work = _times(stiffness @ compliance, stress)
    by_energy = _times(-misfits.T, of_held)
    by_work = _times(misfits.T, of_work)
    energy = (_dot(held, of_held) + _dot(stress, of_load)) / 2 + _dot(by_energy, h)
    work = _dot(stress, of_load) - _dot(of_work, held) + _dot(by_work, h)

    potentials = list(map(np.subtract, by_energy, by_work))
    linear = {}
    share = 0.0
    if is_linear:
        linear = {(names.index(functions[p]), names.index(functions[q])): b for (p, q), b in kernels.items() if b != 0}
    else:
        for p in range(len(h)):
            terms = total((Operator(factors=(b,)), functions[q]) for (row, q), b in kernels.items() if row == p and b)
            answer = size * Expression(apply(IDENTITY, terms))  # under one operator, they share a transform
            energy = energy + h[p] * answer / 2
            potentials[p] = potentials[p] + answer
        share = _largest_share(stiffness, misfits, rest, box.dimension)
    first, second = _derivatives(functions, names)
    pushes = [_times(share * misfits.T @ stiffness @ misfits, each) for each in first]
    most = [[_dot(pushes[min(i, j)], first[max(i, j)]) for j in fields] for i in fields]
    curvatures = [[most[i][j] + _dot(potentials, second[i][j]) for j in fields] for i in fields]
    solid = replace(solid, energy=tree_of(energy), work=tree_of(work), linear=linear)
    forces = [tree_of(_dot(potentials, each)) for each in first]
    return ElasticTerms(solid, forces, list(map(_between, curvatures, most)))


def _largest_share(stiffness: NDArray, misfits: NDArray, rest: NDArray, dimension: int) -> float:
    """The most that any wave keeps of the energy that it would have if nothing gave way."""
    kernels = [*kernel(stiffness, misfits, wave_directions(dimension)), misfits.T @ rest @ misfits]
    return float(f"{np.linalg.eigvals(np.linalg.solve(misfits.T @ stiffness @ misfits, kernels)).real.max():.3g}")


def _between(highest: Sequence[Any], spans: Sequence[Any]) -> list[Slope]:
    """The terms for slopes by each field that lie within some spans below their highest values."""
    middles = [Slope(j, tree_of(top - span / 2)) for j, (top, span) in enumerate(zip(highest, spans, strict=True))]
    radii = [Slope(j, tree_of(span / 2), is_indirect=True) for j, span in enumerate(spans)]
    return [each for each in (*middles, *radii) if each.coefficient != 0]


def _derivatives(trees: Sequence[Tree], names: Sequence[str]) -> tuple[list[list[Any]], list[list[list[Any]]]]:
    """The first by [field, tree], and the second by [field, field, tree]."""
    first = [gradient(each, names) for each in trees]
    fields = range(len(names))
    second = [[gradient(each, names) for each in row] for row in first]
    return (
        [[Expression(row[i]) for row in first] for i in fields],
        [[[Expression(row[i][j]) for row in second] for j in fields] for i in fields],
    )


def _derivatives_of_moduli(solid: Elasticity, names: Sequence[str]) -> tuple[list[list[Any]], list[list[list[Any]]]]:
    """The derivatives of the raised moduli by the fields, from the chain rule."""
    (first, second) = _derivatives(solid.relative_moduli, names)
    fields = range(len(names))
    outer = list(enumerate(raised(Expression(each)) for each in solid.relative_moduli))

    def twice(i: int, j: int) -> list[Any]:
        return [solid.typical[m] * (r[1] * second[i][j][m] + r[2] * first[i][m] * first[j][m]) for m, r in outer]

    once = [[solid.typical[m] * (r[1] * first[i][m]) for m, r in outer] for i in fields]
    return once, [[twice(i, j) for j in fields] for i in fields]


def _dot(one: Sequence[Any], other: Sequence[Any]) -> Any:
    return sum((a * b for a, b in zip(one, other, strict=True)), Expression(0.0))


def _times(matrix: NDArray, vector: Sequence[Any]) -> list[Any]:
    return [_dot(row, vector) for row in matrix.tolist()]
