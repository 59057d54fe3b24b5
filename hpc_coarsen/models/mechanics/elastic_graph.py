"""The graph of a solid's displacement, and of the strain and the stress that follow from it.

The mean strain is unknown too, where the box is free. It is kept in the displacement's mode k = 0, which has no other
use: each stretch in a real part, and each shear in an imaginary one.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from hpc_coarsen.formulas.expression import Expression, double, rounded, tree_of, where
from hpc_coarsen.formulas.matrices import solve
from hpc_coarsen.formulas.tree import Tree
from hpc_coarsen.models.mechanics.elasticity import MODULI_NAMES, NORMAL, Elasticity, Moduli, factorised, tensor
from hpc_coarsen.models.mechanics.linear_system import IMPROVEMENT, SOFTNESS, Difference, LinearSystem, Setting, stored
from hpc_coarsen.models.mechanics.vector_modes import Strain, Vector, VectorModes, dot
from hpc_coarsen.models.nodes import unit_near
from hpc_coarsen.models.summary import ELASTIC_ENERGY, WORK_OF_LOAD
from hpc_coarsen.program import graph
from hpc_coarsen.program.graph import Average, GridValues, mean, sum_over_modes

ELASTIC_STRAIN = "elastic strain"  # the name of ε − ε⁰, which an equation's own trees hold
MEAN_MODULI = Moduli(*map(Average, MODULI_NAMES))


class ElasticGraph(LinearSystem):
    """In the graph, stresses are over a typical modulus, which keeps them in the range of single precision."""

    name = "the strain"
    accuracy = 1.0
    reduction = IMPROVEMENT

    def __init__(self, solid: Elasticity, setting: Setting) -> None:
        super().__init__(solid, setting)
        nodes = setting.nodes
        box = setting.box
        self._solid = solid
        self._nodes = nodes
        self._modes = VectorModes(box)
        self.is_iterated = solid.is_iterated
        self._unit = unit_near(solid.typical.stretch)
        self._moduli = factorised([tree_of(each / self._unit) for each in solid.raised_moduli])
        self._imposed = factorised(solid.imposed)

        real = Expression(graph.UNIFORM)
        imaginary = rounded(nodes.of_wave("k2") <= 0) - real
        self._slopes = [(a in solid.free) * real - k for a, k in enumerate(self._modes.k)]
        self._shears = [(NORMAL + a in solid.free) * imaginary for a in self._modes.axes]
        normal = [Strain(each.name, {a: self._slopes[a]}) for a, each in enumerate(self._modes.normal)]
        self._strains = dict(enumerate(normal)) | dict(enumerate(self._modes.shear, NORMAL))
        loads = [rounded(nodes.values(each) / self._unit) for each in solid.stress] + [0.0]
        self._load = [real * loads[a] + self._shears[a] * loads[NORMAL + a] for a in self._modes.axes]

        kinds = {ELASTIC_STRAIN: self._elastic_strain, "strain": self._total_strain, "stress": self._stress}
        for name, values in kinds.items():
            nodes.solved |= {each.name: partial(values, c) for c, each in enumerate(tensor(name, box.dimension))}
        nodes.solved[ELASTIC_ENERGY] = self._energy_density

    def means(self) -> dict[str, Tree]:
        trees = {ELASTIC_ENERGY: self._solid.energy, WORK_OF_LOAD: self._solid.work}
        return {name: self._nodes.on_grid(each) for name, each in trees.items()}

    def maxima(self) -> dict[str, Tree]:
        named = zip(self._solid.relative_moduli, MODULI_NAMES, strict=True)
        varying = {each: name for each, name in named if not isinstance(each, float)}
        names = {each: f"the modulus {name}" if len(varying) > 1 else "a modulus" for each, name in varying.items()}
        return {SOFTNESS + name: (-self._nodes.values(each)).tree for each, name in names.items()}

    def residual(self, difference: Difference) -> Vector:
        x = difference.prediction
        imposed = self._imposed.joined(self._kept(self._imposed.functions, "misfit"))
        stress = list(map(np.add, self._excess_moduli.stress(self._strain_of(x)), self._kept_moduli.stress(imposed)))
        return list(map(np.subtract, self._unbalanced(stress), self._with_mean_moduli(x)))

    def applied(self, x: Vector, difference: Difference) -> tuple[Vector, Expression]:
        stress = self._excess_moduli.stress(strain := self._strain_of(x))
        local = self._with_mean_moduli(x)
        energy = mean(sum(map(np.multiply, strain, stress))) + sum_over_modes(dot(x, local))
        return list(map(np.add, self._forces(stress), local)), energy

    def preconditioned(self, residual: Vector, difference: Any = None) -> Vector:
        matrix = self._acoustic_tensor
        for_all = [[where(e > 0, e, 1.0) if a == b else e for b, e in enumerate(row)] for a, row in enumerate(matrix)]
        return solve(for_all, residual, rounded)

    def size(self, x: Vector, difference: Difference) -> Expression:
        return dot(self._with_mean_moduli(x), x)

    @cached_property
    def _acoustic_tensor(self) -> list[Vector]:
        """k·C·k with the mean moduli, and for k = 0, C itself."""
        moduli = self._mean_moduli
        k = self._modes.k
        g = self._slopes
        axes = self._modes.axes

        def entry(a: int, b: int) -> Expression:
            if a != b:
                return (moduli.c12 * g[max(a, b)]) * g[min(a, b)] + (moduli.shear * k[max(a, b)]) * k[min(a, b)]
            across = sum(k[other] * k[other] for other in axes if other != a) + self._shears[a]
            return (moduli.c12 + moduli.stretch) * g[a] * g[a] + moduli.shear * across

        return [[entry(a, b) for b in axes] for a in axes]

    @cached_property
    def _mean_moduli(self) -> Moduli:
        given = MEAN_MODULI if self.is_iterated else self._moduli.constants.tolist()
        return Moduli(*(rounded(Expression(each)) for each in given))

    @cached_property
    def _excess_moduli(self) -> Moduli:
        return Moduli(*map(np.subtract, self._kept_moduli, self._mean_moduli))

    @cached_property
    def _kept_moduli(self) -> Moduli:
        return Moduli(*self._moduli.joined(self._kept(self._moduli.functions, "modulus")))

    @cached_property
    def _local_moduli(self) -> Moduli:
        return Moduli(*self._moduli.joined(list(map(self._nodes.values, self._moduli.functions))))

    @cached_property
    def _strain(self) -> Vector:
        """The strain of the displacement, on the grid."""
        if not self.is_iterated:
            stress = self._local_moduli.stress(list(map(self._nodes.values, self._solid.imposed)))
            return self._strain_of(self.preconditioned(self._unbalanced(stress)))
        if not self._solves:
            return self._strain_of(self._state())
        inputs = [mean(each, result) for each, result in zip(self._local_moduli, MEAN_MODULI, strict=True)]
        for name, trees in (("modulus", self._moduli.functions), ("misfit", self._imposed.functions)):
            inputs += [stored(self._nodes.values(each), GridValues(name, i)) for i, each in enumerate(trees)]
        return self._strain_of(self._solution(inputs))

    def _elastic_strain(self, c: int) -> Expression:
        return double(self._strain[c]) + self._nodes.values(self._solid.imposed[c])

    def _total_strain(self, c: int) -> Expression:
        return (double(self._strain[c]) + self._nodes.values(self._solid.strain[c])) * (1.0 if c < NORMAL else 0.5)

    def _stress(self, c: int) -> Expression:
        strain = list(map(self._elastic_strain, range(len(self._strain))))
        return self._unit * self._solid.stress_unit * self._local_moduli.stress(strain)[c]

    def _energy_density(self) -> Any:
        return sum(self._stress(c) * self._elastic_strain(c) for c in range(len(self._strain))) / 2

    def _strain_of(self, x: Vector) -> Vector:
        found = [self._strains[c].of(x) if c in self._strains else 0.0 for c in range(len(self._solid.misfit))]
        for a, part in enumerate(self._shears):
            if tree_of(part):
                found[NORMAL + a] = found[NORMAL + a] + rounded(sum_over_modes(part * x[a]))
        return found

    def _forces(self, stress: Vector) -> Vector:
        """The transpose of `_strain_of`. Waves that have no first derivative on the grid get no displacement."""
        found = self._modes.forces(list(self._strains.values()), [stress[c] for c in self._strains])
        for a, part in enumerate(self._shears):
            if tree_of(part) and tree_of(stress[NORMAL + a]):
                found[a] = found[a] + part * rounded(mean(stress[NORMAL + a]))
        has_gap = [abs(g) > 0 if a in self._modes.box.walls else 1.0 for a, g in enumerate(self._slopes)]
        return [(Expression(graph.REMAINDER) <= 0) * gap * each for gap, each in zip(has_gap, found, strict=True)]

    def _with_mean_moduli(self, x: Vector) -> Vector:
        return [sum(map(np.multiply, row, x)) for row in self._acoustic_tensor]

    def _unbalanced(self, stress: Vector) -> Vector:
        return list(map(np.subtract, self._load, self._forces(stress)))

    @staticmethod
    def _kept(functions: Sequence[Tree], name: str) -> Vector:
        return [rounded(Expression(GridValues(name, i))) for i in range(len(functions))]
