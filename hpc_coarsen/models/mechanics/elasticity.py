"""The terms of a solid whose lattice depends on the fields.

    f_el = (ε − ε⁰) : C : (ε − ε⁰) / 2,    ∇·σ = 0

A strain is a list in Voigt's notation: xx, yy and zz, and then twice each shear that the grid has. Its product with the
list of a stress is then their contraction. In two dimensions the strain zz is 0, which is plane strain.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.formulas.expression import Expression, tree_of, where
from hpc_coarsen.formulas.matrices import solve
from hpc_coarsen.formulas.operators import linear_terms, total
from hpc_coarsen.formulas.tree import Solved, Tree, apply
from hpc_coarsen.models.mechanics.linear_system import LEAST_STIFFNESS, SystemTerms

COMPONENTS = ("xx", "yy", "zz", "xy", "xz", "yz")
NORMAL = 3  # of the components


def components(dimension: int) -> tuple[str, ...]:
    """The names of the entries of a strain or a stress."""
    return COMPONENTS[: 2 * dimension]


def tensor(name: str, dimension: int) -> list[Solved]:
    """The components of a tensor that a solve gives, such as stress_xx. A shear is a sine series between walls."""
    return [
        Solved(f"{name}_{each}", tuple(map("xyz".index, each)) if place >= NORMAL else ())
        for place, each in enumerate(components(dimension))
    ]


class Moduli(NamedTuple):
    """The eigenvalues of a cubic C, so each must be positive. They may be numbers, trees or expressions."""

    volume: Any  # C11 + 2 C12
    stretch: Any  # C11 − C12
    shear: Any  # C44

    @property
    def c12(self) -> Any:
        return (self.volume - self.stretch) * (1 / 3)

    def stress(self, strain: Sequence[Any]) -> list[Any]:
        """C : ε."""
        pressure = self.c12 * sum(strain[:NORMAL])
        return [*(pressure + self.stretch * e for e in strain[:NORMAL]), *(self.shear * e for e in strain[NORMAL:])]

    def matrix(self, size: int) -> list[list[Any]]:
        """The rows of C, for strains with so many entries."""
        return [self.stress(row) for row in np.eye(size).tolist()]


MODULI_NAMES = Moduli("C11 + 2 C12", "C11 − C12", "C44")


@dataclass(frozen=True, kw_only=True)
class Elasticity(SystemTerms):
    """A solid's moduli and misfit, as trees in the fields, x, y, z and t, and its load, as trees in t."""

    mean_has_length = False  # the mode k = 0 of the displacement holds the mean strain

    moduli: Moduli
    misfit: tuple[Tree, ...]
    stress: tuple[Tree, ...]  # the mean of the components that are `free`
    strain: tuple[Tree, ...]  # and of the others
    free: tuple[int, ...]
    is_iterated: bool  # if not, the strain can be eliminated, as in `elastic_kernel.py`
    typical: Moduli  # roughly their sizes
    stress_unit: float = 1.0  # that of these trees, in the user's units

    # What an equation's energy holds of it: the elastic energy is `energy` + φ `linear` φ / 2.
    energy: Tree = 0.0
    linear: Mapping[tuple[int, int], Tree] = field(default_factory=dict)
    work: Tree = 0.0  # of the mean stress

    @property
    def dimension(self) -> int:
        return len(self.misfit) // 2

    @property
    def stored(self) -> tuple[str, ...]:
        return tuple(f"displacement {axis}" for axis in "xyz"[: self.dimension]) if self.is_iterated else ()

    @property
    def trees(self) -> list[Tree]:
        return [*self.moduli, *self.misfit, *self.stress, *self.strain]

    @property
    def imposed(self) -> list[Tree]:
        """The elastic strain that there would be if nothing gave way."""
        return [apply("+", a, apply("*", -1.0, b)) for a, b in zip(self.strain, self.misfit, strict=True)]

    @cached_property
    def relative_moduli(self) -> Moduli:
        """Each modulus over its typical size. Those that vary in proportion then have the same tree."""
        found = factorised([apply("*", 1 / size, each) for each, size in zip(self.moduli, self.typical, strict=True)])
        found = found._replace(constants=found.constants.round(13))
        return Moduli(*map(tree_of, found.joined(list(map(Expression, found.functions)))))

    @cached_property
    def raised_moduli(self) -> Moduli:
        """As expressions that stay above 0."""
        pairs = zip(self.typical, self.relative_moduli, strict=True)
        return Moduli(*(size * raised(Expression(each))[0] for size, each in pairs))

    def quadratic_energy(self, field: int) -> Mapping[int, Tree]:
        return {j: tree for (i, j), tree in self.linear.items() if i == field}

    def converted(self, stress: Callable[[Tree], Tree], strain: Callable[[Tree], Tree], **others: Any) -> Elasticity:
        """This solid with other trees, which one function gives for its stresses and one for its strains."""
        stresses = {"moduli": Moduli(*map(stress, self.moduli)), "stress": tuple(map(stress, self.stress))}
        strains = {"misfit": tuple(map(strain, self.misfit)), "strain": tuple(map(strain, self.strain))}
        return replace(self, **{**stresses, **strains, "typical": Moduli(*map(stress, self.typical)), **others})

    def uniform_strain(self) -> list[Tree]:
        """The elastic strain of a box in which the fields are uniform."""
        moduli = self.raised_moduli
        imposed = list(map(Expression, self.imposed))
        held = [Expression(0.0) if c in self.free else each for c, each in enumerate(imposed)]
        matrix = moduli.matrix(len(held))
        resisted = moduli.stress(held)
        right = [Expression(self.stress[c]) - resisted[c] for c in self.free]
        found = dict(zip(self.free, solve([[matrix[a][b] for b in self.free] for a in self.free], right), strict=True))
        return [tree_of(found.get(c, each)) for c, each in enumerate(held)]


def raised(share: Expression) -> list[Expression]:
    """A relative modulus that levels off below LEAST_STIFFNESS, and its first two derivatives by the given one. It does
    so smoothly, as a kink would be a jump in the force.
    """
    least = LEAST_STIFFNESS
    fading = 1 / (3 - 2 / least * share)
    below = least / 2 * (1 + fading), fading**2, 4 / least * fading**3
    return [where(share > least, *pair) for pair in zip((share, 1.0, 0.0), below, strict=True)]


class Factorised(NamedTuple):
    """Some trees, as `constants` + `matrix` × `functions`, with as few functions as can be."""

    constants: NDArray
    matrix: NDArray
    functions: list[Tree]

    def joined(self, values: Sequence[Any]) -> list[Any]:
        """The values of the trees, from those of the functions."""
        rows = zip(self.constants.tolist(), self.matrix.tolist(), strict=True)
        return [sum((a * b for a, b in zip(row, values, strict=True)), constant) for constant, row in rows]


def coefficients(trees: Sequence[Tree]) -> tuple[NDArray, NDArray, list[Tree]]:
    """The constant term of each tree, its factor of each of some other terms, and those terms."""
    columns: dict[Tree, NDArray] = {1.0: np.zeros(len(trees))}
    for row, tree in enumerate(trees):
        for term in linear_terms(tree):
            factor, operand = (
                (term.coefficient, term.operand) if isinstance(term.coefficient, float) else (1, term.tree)
            )
            columns.setdefault(operand, np.zeros(len(trees)))[row] += factor
    constants = columns.pop(1.0)
    others = {operand: each for operand, each in columns.items() if each.any()}
    return constants, np.reshape(list(others.values()), (len(others), len(trees))).T, list(others)


def factorised(trees: Sequence[Tree]) -> Factorised:
    """Factorise some trees. Each function is one of them less its constant, so it has their size in any units."""
    constants, factors, operands = coefficients(trees)
    scaled = factors / np.abs(factors).max(axis=0)
    chosen = list[int]()
    if operands:
        for row in np.argsort(-np.abs(scaled).max(axis=1, initial=0), kind="stable").tolist():
            if np.linalg.matrix_rank(scaled[[*chosen, row]], tol=1e-12) > len(chosen):
                chosen.append(row)
    matrix = np.linalg.lstsq(scaled[chosen].T, scaled.T)[0].T.round(13) if chosen else factors
    functions = [total(map(lambda a, b: apply("*", a, b), factors[row].tolist(), operands)) for row in chosen]
    return Factorised(constants, matrix, functions)
