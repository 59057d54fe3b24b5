"""From an equation's trees to nodes of its graph. Each `Operator` becomes a multiplier between two transforms.

Terms with the same operator share a transform. A derivative of a field needs none to the modes, and one that ends a
term of ∂φ/∂t needs none back to the grid.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any

from hpc_coarsen.formulas.expression import Expression, double, rounded, tree_of
from hpc_coarsen.formulas.operators import IDENTITY, Term, linear_terms, nonlocal_parts, total
from hpc_coarsen.formulas.printing import operator_name
from hpc_coarsen.formulas.tree import (
    HELD_FIXED,
    WAVE,
    Map,
    Operator,
    Solved,
    SolvedField,
    Tree,
    apply,
    distinct_parts,
    rewritten,
    substitute,
)
from hpc_coarsen.models.box import Box
from hpc_coarsen.program import graph
from hpc_coarsen.program.graph import Spectrum, field_modes, kept, to_grid, to_modes

OCTAVES = 16  # from one unit to the next, so that an equation in natural units is left as it is


def unit_near(size: float) -> float:
    """A power of two near a size. Dividing by it brings a value into the range of single precision, digit for digit."""
    return 2.0 ** (OCTAVES * round(math.log2(size) / OCTAVES)) if 0 < size < math.inf else 1.0


def waves_under(cutoffs: Sequence[float]) -> Tree:
    """The function of the wave that is 1 if |k| along each axis is under its cutoff, and else 0."""
    passed = (apply("<", apply("abs", k), cutoff) for k, cutoff in zip(WAVE[1:], cutoffs, strict=False))
    return apply("*", 1.0, *passed)


class Nodes:
    """The nodes for trees in some fields. An equation's trees are worked out in double precision.

    `others` are the nodes of any more names. If it `has_stored_fields`, any stage can read the fields' modes.
    """

    def __init__(
        self, names: Sequence[str], box: Box, others: Mapping[str, Tree] = {}, has_stored_fields: bool = False
    ) -> None:
        self._has_stored_fields = has_stored_fields
        self._names = names
        self._box = box
        fields = [double(to_grid(Expression(field_modes(i)), i, name)).tree for i, name in enumerate(names)]
        self._meanings = dict(zip((*"xyzt", *names), (*graph.POSITION, graph.TIME, *fields), strict=True))
        self._meanings |= others
        self._waves = {name: double(Expression(node)).tree for name, node in zip(WAVE, graph.WAVEVECTOR, strict=True)}
        self._operated = cache(self._operate)
        self.solved: dict[str, Callable[[], Any]] = {}
        """What gives the values on the grid of each `Solved` and `SolvedField`, by its name."""
        self.solved_modes: dict[str, Callable[[], Expression]] = {}
        """What gives the modes of each `SolvedField` that is stored."""

    def of_wave(self, tree: Tree) -> Expression:
        """A function of k², kx, ky and kz."""
        return Expression(substitute(tree, self._waves))

    def passband(self, cutoffs: Sequence[float]) -> Expression:
        """1 for the waves whose |k| along each axis is under its cutoff, and 0 for the others."""
        return rounded(self.of_wave(waves_under(cutoffs)))

    def values(self, tree: Tree) -> Expression:
        """`on_grid`, as an expression."""
        return Expression(self.on_grid(tree))

    def on_grid(self, tree: Tree) -> Tree:
        """The values of a tree at the points."""

        def rule(part: Any, visit: Any) -> Tree | None:
            match part:
                case (Operator(), _):
                    return self._operated(part)
                case (Solved(name) as solved, operand):
                    return visit(operand) if solved == HELD_FIXED else tree_of(self.solved[name]())
                case (SolvedField(name), *_):
                    return tree_of(self.solved[name]())
                case (Map(name) as given, *_):
                    unit = unit_near(max(map(abs, given.span)))
                    return (unit * double(rounded(Expression(graph.map_values(name, unit))))).tree
                case ("mean", operand):
                    return graph.mean(Expression(visit(operand))).tree
            return self._meanings[part] if isinstance(part, str) else None

        return rewritten(tree, rule)

    def as_stored(self, tree: Tree) -> Tree:
        """The values of a tree, in the form in which a state holds a field."""
        return self.on_grid(tree)

    def without_mean(self, modes: Expression) -> Expression:
        """Some modes, less those of their mean."""
        return rounded(self.of_wave("k2") > 0) * modes

    def for_mean(self, tree: Tree) -> Tree:
        """The values whose mean over the box is a tree's mean."""
        return self.on_grid(tree)

    def for_range(self, tree: Tree) -> Tree:
        """The values of which the largest is the tree's largest, as users are told it."""
        return self.on_grid(tree)

    def on_modes(self, tree: Tree, field: int, label: str) -> Expression:
        """The modes of a tree, for a field's equation."""
        groups: dict[tuple[Tree, Operator], list[Tree]] = {}
        for term in linear_terms(tree, self._box.walls) if nonlocal_parts(tree) else [Term(1.0, IDENTITY, tree)]:
            if any(map(term.operator.gives_sines, self._box.walls)):  # its cosine series is found from its values
                term = Term(term.coefficient, IDENTITY, (term.operator, term.operand))
            if not nonlocal_parts(term.coefficient):  # a mean is not known until the grid has been passed
                term = Term(1.0, term.operator, apply("*", term.coefficient, term.operand))
            groups.setdefault(term[:2], []).append(term.operand)
        found = Expression(0.0)
        for (coefficient, operator), operands in groups.items():
            factor = Expression(self.on_grid(coefficient))
            size = self._size(operator)
            if coefficient != 1.0 and operands == [1.0] and operator == IDENTITY:
                found = found + rounded(factor) * Expression(graph.UNIFORM)
                continue
            axes = self._axes(operator, is_operand=True, periodic=True)
            name = label if operator == IDENTITY else f"{operator_name(operator)} in {label}"
            modes = self._transformed(apply("*", size, total(operands)), field, name, axes)
            found = found + rounded(factor * self._multiplier(operator, axes) / size) * modes
        return found

    def _operate(self, part: tuple) -> Tree:
        """The values of an operator's result. Its terms share a transform if they are the same kind of series."""
        groups: dict[tuple[Tree, tuple[int, ...]], list[Term]] = {}
        for term in linear_terms(part, self._box.walls):
            varying = 1.0 if isinstance(term.coefficient, float) else term.coefficient
            axes = self._axes(term.operator, is_operand=False, periodic=True)
            groups.setdefault((varying, axes), []).append(term if varying == 1.0 else term._replace(coefficient=1.0))
        return total(apply("*", self.on_grid(key[0]), self._values(terms, key[1])) for key, terms in groups.items())

    def _values(self, terms: list[Any], axes: tuple[int, ...]) -> Tree:
        by_operator: dict[Operator, list[Any]] = {}
        for term in terms:
            by_operator.setdefault(term.operator, []).append(term)
        size = max((term.coefficient * self._size(term.operator) for term in terms), key=abs)
        field = next((self._names.index(each) for each in distinct_parts(terms[0].operand) if each in self._names), 0)
        is_direct = all(self._is_field(term) for term in terms)
        modes = Expression(0.0)
        for operator, own in by_operator.items():
            scale = self._size(operator)
            given = self._axes(operator, is_operand=True, periodic=False)
            if all(map(self._is_field, own)):
                operand = sum(each.coefficient * scale / size * self._state(each.operand, is_direct) for each in own)
            elif all(map(self._is_solved_field, own)):
                operand = sum(
                    each.coefficient * scale / size * self.solved_modes[each.operand[0].name]() for each in own
                )
            else:
                tree = total(apply("*", each.coefficient * scale / size, each.operand) for each in own)
                operand = self._transformed(tree, field, f"what {operator_name(operator)} acts on", given)
            modes = modes + rounded(self._multiplier(operator, given) / scale) * operand
        label = operator_name(terms[0].operator, terms[0].operand if len(terms) == 1 and is_direct else "…")
        return (size * self._signs(axes) * double(to_grid(modes, field, label, axes))).tree

    def _is_field(self, term: Term) -> bool:
        return term.operand in self._names and not term.operator.sines

    def _is_solved_field(self, term: Term) -> bool:
        match term.operand:
            case (SolvedField(name), *_):
                return name in self.solved_modes and not term.operator.sines
        return False

    def _state(self, name: str, is_direct: bool) -> Expression:
        """A field's modes. They must be stored if they are to be added to those of something from the grid."""
        modes = Expression(field_modes(i := self._names.index(name)))
        return modes if is_direct or self._has_stored_fields else kept(modes, Spectrum("state", i))

    def _transformed(self, tree: Tree, field: int, label: str, axes: tuple[int, ...]) -> Expression:
        return to_modes(self._signs(axes) * Expression(self.on_grid(tree)), field, label, axes)

    def _axes(self, operator: Operator, is_operand: bool, periodic: bool) -> tuple[int, ...]:
        """The axes along which the transform of an operator's operand, or else of its result, moves the modes.

        Along a periodic axis either transform can make the move of an odd derivative, and this one does if `periodic`
        is true.
        """

        def is_moved(axis: int) -> bool:
            if axis not in self._box.walls:
                return periodic and operator.orders[axis] % 2 == 1
            return axis in operator.sines if is_operand else operator.gives_sines(axis)

        return tuple(filter(is_moved, range(self._box.dimension)))

    def _multiplier(self, operator: Operator, moved: Iterable[int]) -> Expression:
        """An operator's multiplier, if its operand's transform has `moved` some axes. Along those it is D = −Dᵀ."""
        sign = (-1) ** sum(operator.orders[axis] % 2 for axis in moved)
        return sign * self.of_wave(self._box.multiplier(operator, with_phase=False))

    def _size(self, operator: Operator) -> float:
        """Roughly its size. A kernel may all but vanish at the grid's scale, so long waves count too."""
        k2, *k = self._box.grid_wave()
        share = self._box.k2[0] / k2
        longest = operator.symbol(share * k2, *(math.sqrt(share) * each for each in k))
        return unit_near(max(abs(operator.symbol(k2, *k)), abs(longest)))

    @staticmethod
    def _signs(axes: Iterable[int]) -> Any:
        return math.prod(Expression(graph.SIGN[axis]) for axis in axes)
