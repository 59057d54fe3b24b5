"""Turning the dx, dy, dz and lap that a user writes into `Operator`s, which act on series of waves.

A series gives the derivative of a field, and of anything else that continues smoothly past the sides of the box: by
repeating, or past a wall as its mirror image, with or without a change of sign. Any other expression, such as x φ, is
differentiated by the chain rule, until only such derivatives are left.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.calculus import LARGEST_DERIVATIVE
from hpc_coarsen.formulas.operators import (
    Term,
    has_derivatives,
    is_map,
    is_nonlocal,
    linear_terms,
    nonlocal_parts,
    operations_in,
    partial_derivatives,
    replaced,
    total,
)
from hpc_coarsen.formulas.tree import (
    DERIVATIVES,
    FLUX,
    Operator,
    Solved,
    Tree,
    apply,
    distinct_parts,
    evaluate,
    names_in,
    rewritten,
)

HIGHEST_ORDER = 8
SAMPLES = 512  # at which an expression is compared with its mirror image


class Differentiator:
    """The translator of written derivatives into `Operator`s, for some fields in a box whose axes in `walls` have
    walls.

    With `only_of_fields`, the chain rule is used for all but the fields themselves, as a variational derivative needs.
    """

    def __init__(
        self, fields: Sequence[str], dimension: int, walls: Sequence[int] = (), only_of_fields: bool = False
    ) -> None:
        self._fields = fields
        self._axes = range(dimension)
        self._walls = walls
        self._only_of_fields = only_of_fields

    def __call__(self, tree: Tree) -> Tree:
        """The tree with an `Operator` for each derivative."""

        def rule(part: Any, visit: Any) -> Tree | None:
            if isinstance(part, tuple) and part[0] == FLUX:
                return visit(part[1])
            if not _is_derivative(part):
                return None
            # The chain rule leaves terms such as x ∂φ/∂x, which must not then be taken for a flux.
            inside = [each for each in distinct_parts(part[1]) if _is_derivative(each)]
            by = self._by_chain_rule() if any(map(self._needs_chain_rule, inside)) else self
            return by.derivative(part[0], visit(part[1]))

        return rewritten(tree, rule) if operations_in(tree) & {FLUX, *DERIVATIVES} else tree

    def derivative(self, name: str, operand: Tree) -> Tree:
        """One of DERIVATIVES, of a tree that already has its operators."""
        return self._laplacian(operand) if name == "lap" else self._along(DERIVATIVES.index(name), operand)

    def _by_chain_rule(self) -> Differentiator:
        return Differentiator(self._fields, len(self._axes), self._walls, only_of_fields=True)

    def _needs_chain_rule(self, part: Any) -> bool:
        """Whether a derivative is of a function of the fields and of a coordinate along which it is taken."""
        names = names_in(replaced(part[1], dict.fromkeys(nonlocal_parts(part[1]), "$")))
        along = "xyz" if part[0] == "lap" else part[0][1]
        return bool(names.intersection(along) and names.intersection(self._fields))

    def _along(self, axis: int, tree: Tree) -> Tree:
        found = []
        size = 0
        for term in linear_terms(tree, self._walls):
            found.append(self._of_term(axis, term))
            if not nonlocal_parts(found[-1]):  # it was written out by the chain rule, which multiplies the terms
                size += len(distinct_parts(found[-1]))
            if size > LARGEST_DERIVATIVE:
                raise InputError(f"this derivative is too intricate; the limit is {LARGEST_DERIVATIVE:,} operations")
        return self._joined(total(found))

    def _of_term(self, axis: int, term: Term) -> Tree:
        operator = term.operator
        operand = term.operand
        name = "xyz"[axis]
        orders = tuple(int(each == axis) for each in range(3))
        if operator.acts_along(axis):
            sines: Any = (axis,) if axis in self._walls and operator.gives_sines(axis) else ()
            return apply(Operator(orders, sines=sines), term.tree)
        if (sines := self._series(operand, [axis])) is not None:
            return term._replace(operand=apply(Operator(orders, sines=sines), operand)).tree
        slopes = partial_derivatives(operand, [*self._fields, name]).items()
        chain = (slope if by == name else apply("*", slope, self._along(axis, by)) for by, slope in slopes)
        return term._replace(operand=total(chain)).tree

    def _laplacian(self, tree: Tree) -> Tree:
        found = []
        for term in linear_terms(tree, self._walls):
            if self._is_series(term.operand):
                sines: Any = tuple(filter(term.operator.gives_sines, self._walls))
            else:
                sines = self._series(term._replace(coefficient=1.0).tree, self._axes)
            if sines is not None:
                found.append(apply("negative", apply(Operator(factors=("k2",), sines=sines), term.tree)))
            else:
                by = self._by_chain_rule()
                found += [
                    by.derivative(name, by.derivative(name, term.tree)) for name in DERIVATIVES[: len(self._axes)]
                ]
        return self._joined(total(found))

    def _joined(self, tree: Tree) -> Tree:
        terms = linear_terms(tree, self._walls)
        if any(sum(each.operator.orders) + 2 * len(each.operator.factors) > HIGHEST_ORDER for each in terms):
            raise InputError(f"a derivative can be of order {HIGHEST_ORDER} at most")
        return total(each.tree for each in terms)

    def _is_series(self, tree: Tree) -> bool:
        """Whether it is a field, its μ, its rate or a map, all of which are cosine series between walls."""
        return tree in self._fields or is_map(tree) or (isinstance(tree, tuple) and tree[0] in ("mu", "rate"))

    def _series(self, tree: Tree, axes: Sequence[int]) -> tuple[int, ...] | None:
        """The axes, among some, along which a tree is a sine series. None if it is left to the chain rule."""
        if self._is_series(tree):
            return ()
        if isinstance(tree, tuple) and isinstance(tree[0], Solved):
            return tuple(axis for axis in tree[0].sines if axis in self._walls and axis in axes)
        if self._only_of_fields or not names_in(tree).intersection(self._fields):
            return None
        signs = {axis: self.mirror_sign(tree, axis) if axis in self._walls else 1 for axis in axes}
        for axis, sign in signs.items():
            # A flux is continuous even if its coefficient is not, and between walls one that is odd vanishes at them.
            is_flux = sign < 0 if axis in self._walls else has_derivatives(tree)
            if not sign or ("xyz"[axis] in names_in(replaced(tree, _hidden_coordinates(tree))) and not is_flux):
                return None
        return tuple(axis for axis, sign in signs.items() if sign < 0)

    def mirror_sign(self, tree: Tree, axis: int) -> int:
        """1 if a tree stays the same when the fields are mirrored along an axis, −1 if it changes sign, and else 0.

        It is tried on random values of many sizes, as the symmetry of cos(4 atan2(y, x)) does not show in its form.
        """
        generator = np.random.default_rng(0)
        is_scaled = np.arange(SAMPLES) % 2

        def random() -> Any:
            return generator.uniform(-1, 1, SAMPLES) * 10 ** (generator.uniform(-12, 12, SAMPLES) * is_scaled)

        size = np.abs(random())
        values = {name: random() for name in sorted(names_in(tree))}

        def stand_in(part: Any, visit: Any) -> Tree | None:
            if not is_nonlocal(part):
                return None
            values[name := f"${len(values)}"] = size * generator.uniform(-1, 1, SAMPLES)
            if not isinstance(part[0], Operator):
                return apply("*", name, "$sign") if axis in getattr(part[0], "sines", ()) else name
            if part[0].acts_along(axis):
                return apply("*", name, "$sign") if part[0].gives_sines(axis) else name
            return name if self._is_series(part[1]) else apply("*", name, visit(part[1]))

        local = rewritten(tree, stand_in)
        one, other = (evaluate(local, {**values, "$sign": sign}) for sign in (1.0, -1.0))
        same = [sign for sign in (1, -1) if np.allclose(one, sign * other, rtol=1e-6, atol=0, equal_nan=True)]
        return same[0] if len(same) == 1 else 0


def _is_derivative(part: Tree) -> bool:
    return isinstance(part, tuple) and part[0] in DERIVATIVES


def _hidden_coordinates(tree: Tree) -> dict[Tree, Tree]:
    """Stand-ins for the parts that continue past the sides of the box, although they may name a coordinate."""
    return {part: "$hidden" for part in nonlocal_parts(tree) if part[0] == "mean" or is_map(part)}
