"""Derivatives that are right up to a wall, of fields that have a slope there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from hpc_coarsen.formulas.operators import IDENTITY, has_derivatives, linear_terms, replaced, total
from hpc_coarsen.formulas.tree import Operator, Solved, Tree, apply, rewritten
from hpc_coarsen.models.equation import Kink
from hpc_coarsen.models.text.wall_stencils import WallStencils, first_derivative

MINUS_LAPLACIAN = Operator(factors=("k2",))


def with_wall_slopes(tree: Tree, axes: Sequence[WallStencils], kinks: Sequence[Kink] = ()) -> Tree:
    """Make every derivative along some axes right up to their walls, whatever conditions the fields meet there.

    `kinks` name the values whose series need `WallStencils.resampled` first.
    """

    def resampled(operand: Tree, along: WallStencils) -> Tree:
        meanings: dict[Tree, Tree] = {}
        for leaf, side, is_sheet in kinks:
            if side in along.sides:
                meanings[leaf] = along.resampled(meanings.get(leaf, leaf), side, is_sheet)
        return replaced(operand, meanings)

    def corrected(operator: Operator, operand: Tree) -> Tree:
        # A velocity across a wall is a true sine series, which needs nothing.
        sines = operand[0].sines if isinstance(operand, tuple) and isinstance(operand[0], Solved) else ()
        acting = [each for each in axes if operator.acts_along(each.axis) and each.axis not in sines]
        others = tuple(axis for axis in operator.sines if axis not in [each.axis for each in acting])
        for along in acting:
            operand = resampled(operand, along)
        for _ in range(operator.factors.count("k2")):
            laplacian = apply(replace(MINUS_LAPLACIAN, sines=others), operand)
            operand = apply("-", laplacian, total(along.for_kinks(operand) for along in acting))
        orders = list(operator.orders)
        for along in acting:
            twice = Operator(tuple(2 * order for order in first_derivative(along.axis).orders))
            for _ in range(orders[along.axis] // 2):
                operand = apply("+", apply(twice, operand), along.for_kinks(operand))
            if orders[along.axis] % 2:
                operand = along.derivative(operand)
            orders[along.axis] = 0
        rest = Operator(tuple(orders), tuple(each for each in operator.factors if each != "k2"), others)
        return apply(rest, operand) if any(rest.orders) or rest.factors else operand

    def rule(part: Any, visit: Any) -> Tree | None:
        if not _is_operator(part):
            return None
        if not any(part[0].orders) and "k2" not in part[0].factors:
            return None  # a kernel alone takes no derivative
        return corrected(part[0], visit(part[1]))

    return rewritten(tree, rule) if axes else tree


def with_first_slopes(tree: Tree, axes: Sequence[WallStencils]) -> Tree:
    """Do the same for the innermost first derivatives alone. Higher ones come with conditions of their own."""

    def rule(part: Any, visit: Any) -> Tree | None:
        if not _is_operator(part) or part[0].factors:
            return None
        operator, operand = part
        acting = [each for each in axes if operator.orders[each.axis] == 1 and each.axis not in operator.sines]
        return with_wall_slopes(part, acting) if acting and not has_derivatives(operand) else None

    if not axes:
        return tree
    # Joining the operators tells a first derivative from one half of a second.
    terms = linear_terms(tree, axes[0].box.walls)
    return total(rewritten(each.tree, rule) for each in terms)


def _is_operator(part: Tree) -> bool:
    return isinstance(part, tuple) and isinstance(part[0], Operator) and part[0] != IDENTITY
