"""Some solved fields that depend on each other, and so are found together by Newton's method."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from hpc_coarsen.formulas.linearisation import Slope, linearised, variation
from hpc_coarsen.formulas.matrices import inverse
from hpc_coarsen.formulas.operators import IDENTITY, linear_terms, nonlocal_parts, safe_where_flat, total
from hpc_coarsen.formulas.tree import WAVE, Tree, apply, evaluate, names_in, substitute
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.mechanics.linear_system import SystemTerms

CANCELLED = 16 * sys.float_info.epsilon  # of the size of its terms, below which a residual is only their rounding
Matrix = list[list[Tree]]


@dataclass(frozen=True, eq=False)
class SolvedBlock(SystemTerms):
    """The unknowns with some `names`, and the `residuals` that they make 0. Those are trees in the unknowns and the
    stepped fields, in the user's units. `interior` are the same away from the walls.
    """

    is_vector = False

    names: tuple[str, ...]
    residuals: tuple[Tree, ...]
    interior: tuple[Tree, ...]
    guesses: tuple[Tree, ...]
    held_sides: tuple[frozenset[int], ...]  # the walls that hold each unknown at a value: 2 × axis, and 1 more if high
    box: Box

    @property
    def stored(self) -> tuple[str, ...]:
        """None, if a formula gives the answer at each point."""
        return () if self.is_pointwise and self.is_linear else self.names

    @property
    def trees(self) -> list[Tree]:
        return list(self.residuals)

    @cached_property
    def is_pointwise(self) -> bool:
        """Whether the unknowns at one point do not affect those at another."""
        return not names_in(*nonlocal_parts(*self.residuals)).intersection(self.names)

    @cached_property
    def is_linear(self) -> bool:
        """Whether one step of Newton's method is enough."""
        return not names_in(*self.variations).intersection(self.names)

    @cached_property
    def changes(self) -> tuple[str, ...]:
        """The name of a small change of each unknown."""
        return tuple(f"δ {name}" for name in self.names)

    @cached_property
    def variations(self) -> list[Tree]:
        """What those changes add to each residual.

        A term that the residual takes on the modes must stay there, and not join one on the grid: rounding makes modes
        that belong to no real field, and only the first kind of term acts on those.
        """
        changes = dict(zip(self.names, self.changes, strict=True))
        by_residual = [linear_terms(each, self.box.walls) for each in self.residuals]
        return [total(variation(term.tree, changes) for term in terms) for terms in by_residual]

    @cached_property
    def slopes(self) -> list[list[Slope]]:
        """Each residual away from the walls, linearised in the unknowns."""
        found = [[each for each in linearised(tree, self.names) if not each.is_indirect] for tree in self.interior]
        return [[each._replace(coefficient=safe_where_flat(each.coefficient)) for each in row] for row in found]

    @cached_property
    def floats(self) -> tuple[bool, ...]:
        """For each unknown, whether only its gradient is fixed. Its mean is then taken as 0."""
        slopes = [each for tree in self.residuals for each in linearised(tree, self.names)]
        fixed = {each.field for each in slopes if each.operator(1.0)}
        return tuple(j not in fixed for j in range(len(self.names)))

    @cached_property
    def jacobian(self) -> Matrix:
        """The derivative of each residual by each unknown, for a change that is the same everywhere."""
        return self._matrix(lambda slope: apply("*", slope.coefficient, slope.operator(1.0)))

    @cached_property
    def term_sizes(self) -> list[Tree]:
        """For each residual, the sum of the sizes of its terms that are worked out at a point."""
        by_residual = [linear_terms(each, self.box.walls) for each in self.residuals]
        return [total(apply("abs", each.tree) for each in row if each.operator == IDENTITY) for row in by_residual]

    @cached_property
    def remainders(self) -> list[Tree]:
        """The residuals away from the walls, with 0 in place of what is only rounding."""
        return [
            apply("where", apply("<", apply("abs", each), apply("*", CANCELLED, size)), 0.0, each)
            for each, size in zip(map(safe_where_flat, self.interior), self.term_sizes, strict=True)
        ]

    @cached_property
    def newton_steps(self) -> list[Tree]:
        """What Newton's method takes from each unknown, at one point."""
        return times(inverse(regular(self.jacobian)), self.remainders)

    def closed_form(self) -> list[Tree]:
        """The unknowns of a block that is pointwise and linear. They are not finite where there is no solution."""
        right = substitute(list(map(safe_where_flat, self.residuals)), dict.fromkeys(self.names, 0.0))
        matrix = regular(self.jacobian, [apply("where", each, 0.0, 1.0) for each in right])
        return [apply("negative", each) for each in times(inverse(matrix), right)]

    def symbol(self, coefficient: Callable[[Slope], Tree], sine_axes: Sequence[int] = ()) -> Matrix:
        """The residuals' answer to a wave of each unknown, as functions of k, with these uniform coefficients.

        A held wall bends the longest wave as a quarter of a wave would. Along `sine_axes` the waves are sines, which
        are 0 at the walls, and the place of k = 0 holds the shortest.
        """
        box = self.box._replace(has_domain=False)  # it is only a guide there

        def entry(slope: Slope) -> Tree:
            if not box.is_diagonal(slope.operator):
                return 0.0
            shifts: dict[str, Tree] = {}
            for axis in self._anchoring_axes(slope.field):
                k = WAVE[1 + axis]
                shifts[k] = (math.pi / box.lengths[axis] / 2) ** 2
                if axis in sine_axes:
                    shifts[k] = apply("where", k, 0.0, (math.pi / box.spacing[axis]) ** 2)
            waves = {k: apply("sqrt", apply("+", apply("^", k, 2.0), shift)) for k, shift in shifts.items()}
            multiplier = substitute(box.multiplier(slope.operator), {**waves, "k2": total(["k2", *shifts.values()])})
            return apply("*", coefficient(slope), multiplier)

        matrix = self._matrix(entry)
        for i, j in ((i, j) for i in range(len(matrix)) for j in range(len(matrix))):
            if self.floats[i] or self.floats[j]:
                matrix[i][j] = apply("where", "k2", matrix[i][j], float(i == j))
        return matrix

    def typical(self, coefficient: Tree) -> float:
        """Roughly a coefficient's value. The fields are not known, so every name is tried at 1/2, at 1 and at 0."""
        guessed = substitute(coefficient, dict(zip(self.names, self.guesses, strict=True)))
        for tree in (guessed, coefficient):
            for value in (0.5, 1.0, 0.0):
                found = float(evaluate(tree, dict.fromkeys(names_in(tree), value)))
                if 0 < abs(found) < math.inf:
                    return found
        return 0.0

    @cached_property
    def typical_symbol(self) -> Matrix:
        """The `symbol` with `typical` coefficients."""
        return self.symbol(lambda slope: self.typical(slope.coefficient))

    def _matrix(self, term: Callable[[Slope], Tree]) -> Matrix:
        unknowns = range(len(self.names))
        return [[total(term(each) for each in row if each.field == j) for j in unknowns] for row in self.slopes]

    def _anchoring_axes(self, j: int) -> Sequence[int]:
        """The axes whose walls fix an unknown's level: by a value, or if nothing else does, by a flux or an energy."""
        held = sorted({side // 2 for side in self.held_sides[j]})
        if held or self.floats[j] or any(row[j] != 0 for row in self.jacobian):
            return held
        return self.box.walls


def regular(matrix: Matrix, diagonal: Sequence[Tree] = ()) -> Matrix:
    """A matrix with 1 on its diagonal, or else an entry of `diagonal`, wherever a whole row is 0."""
    found = [list(row) for row in matrix]
    for i, row in enumerate(matrix):
        if not any(isinstance(each, float) and each for each in row):
            size = total(apply("abs", each) for each in row)
            found[i][i] = apply("where", size, row[i], diagonal[i] if diagonal else 1.0)
    return found


def times(matrix: Matrix, vector: Sequence[Tree]) -> list[Tree]:
    """The product of a matrix and a vector of trees."""
    return [total(apply("*", a, b) for a, b in zip(row, vector, strict=True)) for row in matrix]
