"""What a solid's strain does to small waves and to particles, for `--dry-run`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.formulas.expression import Expression, tree_of
from hpc_coarsen.formulas.operators import partial_derivatives
from hpc_coarsen.formulas.tree import WAVE, Formula, Tree, apply, evaluate
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.mechanics.elastic_kernel import kernel
from hpc_coarsen.models.mechanics.elasticity import NORMAL, Elasticity, Moduli
from hpc_coarsen.models.text.elastic_terms import response
from hpc_coarsen.models.text.terms import Written

HIGHEST_INDEX = {2: 12, 3: 5}  # of the directions that are tried, by the number of axes
MOST_NAMED = 6  # of the soft directions


class Tangent(NamedTuple):
    """The uniform moduli, the linear misfit and the local energy that act on small waves as a solid does."""

    moduli: NDArray
    misfits: NDArray  # by [component, field]
    curvatures: NDArray  # of that energy

    def energies(self, directions: NDArray) -> NDArray:
        """What the strain adds to f″ by [direction, field, field]."""
        return (
            kernel(np.array(Moduli(*self.moduli).matrix(len(self.misfits))), self.misfits, directions) + self.curvatures
        )


def tangents(solid: Elasticity, names: Sequence[str], values: Mapping[str, Any]) -> list[Tangent]:
    """The tangent of each of some uniform states. `values` has the fields, x, y, z and t, as numbers or by state."""
    _, curvatures, misfits = response(solid, names, list(map(Expression, solid.uniform_strain())))
    trees = [[list(map(tree_of, row)) for row in table] for table in ([solid.raised_moduli], misfits, curvatures)]
    zeros = 0 * np.atleast_1d(sum(values.values()))
    found = []
    tables = [
        [[each + zeros for each in row] for row in table] for table in Formula(tuple(values), trees)(*values.values())
    ]
    for (moduli,), rows, curvature in zip(*(np.moveaxis(np.array(each), -1, 0) for each in tables), strict=True):
        found.append(Tangent(moduli, rows.T, curvature - rows @ Moduli(*moduli).matrix(rows.shape[1]) @ rows.T))
    return found


def linearised_solid(written: Written, values: Mapping[str, float]) -> Written:
    """An equation whose solid needs no solve, and on these uniform fields has the same small waves."""
    assert written.elasticity is not None
    (tangent,) = tangents(written.elasticity, written.names, values)
    fields = written.names
    shifts = [Expression(name) - values[name] for name in fields]
    zeros = (0.0,) * len(tangent.misfits)

    def times(row: NDArray) -> Any:
        return sum(each * factor for each, factor in zip(shifts, row.tolist(), strict=True))

    energy = sum(each * times(row) / 2 for each, row in zip(shifts, tangent.curvatures, strict=True))
    moduli = Moduli(*tangent.moduli.tolist())
    misfit = tuple(tree_of(times(row)) for row in tangent.misfits)
    solid = replace(written.elasticity, moduli=moduli, misfit=misfit, stress=zeros, strain=zeros, is_iterated=False)
    return written._replace(energy=apply("+", written.energy, tree_of(energy)), elasticity=solid)


def coherency_rows(written: Written, equation: Equation, values: Mapping[str, float]) -> dict[str, str]:
    """The rows for each field that has a misfit, with the others at some `values`. A field's phases are taken to be 0
    and 1, unless they are known.
    """
    solid = written.elasticity
    wells = equation.wells
    rows = dict[str, list[str]]()
    assert solid is not None
    directions = _directions(solid.dimension)
    for i, name in enumerate(written.names):
        ends = {**values, name: np.array(wells.phases if wells else (0.0, 1.0))}
        jump = np.array([np.diff(evaluate(each, ends) + np.zeros(2))[0] for each in solid.misfit])
        if not (jump.any() and np.isfinite(jump).all()):
            continue
        moduli = Moduli(*tangents(solid, written.names, values)[0].moduli)
        label = f"{name}: " if len(written.names) > 1 else ""
        density = moduli.shear * np.abs([*jump[:NORMAL], *jump[NORMAL:] / 2]).max() ** 2
        length = f"{wells.tension / density:.4g}, which is the tension" if wells else "the tension"
        energies = kernel(np.array(moduli.matrix(len(jump))), jump[:, None], directions).ravel()
        found = {
            "elastic length": f"{length} over C44 misfit² = {density:.4g}",
            "soft directions": _softest(directions, energies),
            "spinodal": _spinodal(written, equation, i, values) if written.fields[i].is_conserved else "",
        }
        for heading in filter(found.get, found):
            rows.setdefault(heading, []).append(label + found[heading])
    return {heading: "\n".join(lines) for heading, lines in rows.items()}


def _directions(dimension: int) -> NDArray:
    """Miller's indices, from the lowest up, with one of each two that are opposite."""
    indices = range(HIGHEST_INDEX[dimension], -HIGHEST_INDEX[dimension] - 1, -1)
    found = [each for each in product(indices, repeat=dimension) if math.gcd(*each) == 1 and each > (0,) * dimension]
    return np.array(sorted(found, key=lambda each: sum(map(abs, each))), float)


def _softest(directions: NDArray, energies: NDArray) -> str:
    if np.ptp(energies) < 1e-9 * energies.max():
        return "none, as all are alike"
    softest = directions[energies - energies.min() < 1e-9 * energies.max()]
    named = ", ".join(f"({' '.join(f'{index:g}' for index in each)})" for each in softest[:MOST_NAMED])
    share = f"{energies.min() / energies.max():.0%}".lstrip("-")
    if len(softest) > MOST_NAMED:
        named += " and others"
    return f"{named}; a plate with that normal has {share} of the most energy"


def _spinodal(written: Written, equation: Equation, i: int, values: Mapping[str, float]) -> str:
    """Where long waves of one field grow, with the strain and without, or "" if they never do."""
    assert written.elasticity is not None
    name = written.names[i]
    reach = max(1.0, abs(values[written.names[i]]))
    low, high = equation.wells.phases if equation.wells else (values[name] - reach, values[name] + reach)
    states = {**values, name: (field := np.linspace(low, high, 801))}
    chemical = _curvature(written.energy, name, states) + evaluate(written.fields[i].linear, dict.fromkeys(WAVE, 0.0))
    directions = _directions(written.elasticity.dimension)
    is_defined = np.isfinite(chemical := chemical + 0 * field)
    found = tangents(written.elasticity, written.names, {**values, name: field[is_defined]})
    elastic = np.array([each.energies(directions)[:, i, i].min() for each in found])

    def span(curvature: NDArray) -> str:
        inside = np.flatnonzero(curvature < 0)
        at = field[is_defined]
        if not len(inside):
            return "nowhere"
        pairs = ([inside[0], max(inside[0] - 1, 0)], [inside[-1], min(inside[-1] + 1, len(at) - 1)])
        ends = [np.interp(0, curvature[pair], at[pair]) for pair in pairs]
        return f"from {ends[0]:.4g} to {ends[1]:.4g}"

    if not (chemical[is_defined] + np.minimum(elastic, 0) < 0).any():
        return ""
    return f"coherent {span(chemical[is_defined] + elastic)}; without the strain, {span(chemical[is_defined])}"


def _curvature(energy: Tree, name: str, values: Mapping[str, Any]) -> Any:
    """f″ on uniform fields."""
    for _ in range(2):
        energy = partial_derivatives(energy, [name]).get(name, 0.0)
    return evaluate(energy, values)
