"""Finding what each solved field stands for, so that the stepped fields' terms can be written without its name."""

from __future__ import annotations

import math
import operator
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from hpc_coarsen.errors import InputError, about
from hpc_coarsen.formulas.operators import IDENTITY, has_derivatives, is_uniform, linear_terms, nonlocal_parts, total
from hpc_coarsen.formulas.splines import splines_in
from hpc_coarsen.formulas.tree import HELD_FIXED, Operator, Tree, apply, evaluate, names_in, rewritten, substitute
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.conditions import Balance
from hpc_coarsen.models.domain.arrays import EDGE
from hpc_coarsen.models.solved.block import SolvedBlock
from hpc_coarsen.models.solved.direct import direct_solution
from hpc_coarsen.models.solved.estimates import trees_of_unknowns
from hpc_coarsen.models.stiffness.linear_stability import sample_waves
from hpc_coarsen.models.text.terms import WrittenField
from hpc_coarsen.models.text.valid_range import needed_range
from hpc_coarsen.models.text.wall_stencils import SIDES

MOST_TOGETHER = 8  # unknowns in a block, as Cramer's rule takes 2ⁿ minors


class SolvedFields:
    """The solved `fields` of an equation, from the residual of each: whole, and in the `interior` of the box."""

    def __init__(
        self,
        fields: Sequence[WrittenField],
        residuals: Mapping[str, Tree],
        interior: Mapping[str, Tree],
        stepped: Sequence[str],
        box: Box,
    ) -> None:
        self._fields = {field.name: field for field in fields}
        self._box = box
        self.meanings: dict[str, Tree] = {}
        self.blocks: list[SolvedBlock] = []
        self.balances: list[Balance] = []
        self.has_direct = False
        """Whether any of them is a Fourier multiplier of its source."""
        for names in _in_order(residuals):
            whole = [self.written_out(residuals[name]) for name in names]
            for name in (name for name in names if name not in names_in(*whole)):
                raise InputError(f"model.fields.{name}.solve does not depend on {name}, and so can't fix it")
            if len(names) > MOST_TOGETHER:
                raise InputError(
                    f"model.fields: {len(names)} solved fields are coupled, and the limit is {MOST_TOGETHER}"
                )
            if direct := not box.has_domain and direct_solution(names, whole, box, sample_waves(box, 4)[1:]):
                self.has_direct = True
                self.meanings |= zip(names, direct.meanings, strict=True)
                self._add_balances([" and ".join(names)] * len(direct.balanced), direct.balanced)
                continue
            with about(f"model.fields.{names[0]}.solve"):
                block = self._block(names, whole, [self.written_out(interior[name]) for name in names])
                self.meanings |= trees_of_unknowns(block, stepped)
            self.blocks.append(block)
            floating = [j for j, floats in enumerate(block.floats) if floats]
            self._add_balances([names[j] for j in floating], [self.written_out(whole[j]) for j in floating])

    def written_out(self, tree: Tree) -> Tree:
        """A tree with the meaning of each solved field in place of its name, and with its operators joined."""
        if not names_in(tree).intersection(self.meanings):
            return tree

        def joined(part: Any, visit: Any) -> Tree | None:
            match part:
                case (Operator() as linear, operand):
                    return total(each.tree for each in linear_terms((linear, visit(operand)), self._box.walls))
                case ("mean", operand):
                    return apply("mean", with_the_same_mean(visit(operand), self._box))
            return None

        tree = substitute(tree, self.meanings)
        return rewritten(tree, joined) if self.has_direct else tree

    def _block(self, names: tuple[str, ...], whole: list[Tree], interior: list[Tree]) -> SolvedBlock:
        if not names_in(*nonlocal_parts(*whole)).intersection(names):
            whole = interior = [_without_common_factors(each, names) for each in whole]
        fields = [self._fields[name] for name in names]
        held = tuple(frozenset(map(SIDES.index, set(field.values) - {EDGE})) for field in fields)
        guesses = tuple(_guess(field.name, whole) if field.guess is None else field.guess for field in fields)
        return SolvedBlock(names, tuple(whole), tuple(interior), guesses, held, self._box)

    def _add_balances(self, names: Sequence[str], sources: Sequence[Tree]) -> None:
        for name, source in zip(names, sources, strict=True):
            if terms := _terms_of_mean(source, self._box):
                self.balances.append(Balance(name, terms))


def _in_order(residuals: Mapping[str, Tree]) -> list[tuple[str, ...]]:
    """The groups of unknowns that depend on each other, each after those that it needs.

    An equation that lacks its own unknown, as a constraint lacks its multiplier, needs those that hold it.
    """
    needs = {name: {name} | (names_in(tree) & residuals.keys()) for name, tree in residuals.items()}
    for name in (name for name, tree in residuals.items() if name not in names_in(tree)):
        needs[name] |= {other for other, tree in residuals.items() if name in names_in(tree)}
    for _ in residuals:
        needs = {name: set().union(*(needs[each] for each in own)) for name, own in needs.items()}
    groups = [tuple(other for other in residuals if needs[other] == needs[name]) for name in residuals]
    return sorted(dict.fromkeys(groups), key=lambda group: len(needs[group[0]]))


def _guess(name: str, residuals: Sequence[Tree]) -> float:
    """A value well inside the range that an unknown's logarithms and tables allow, and 0 if any will do."""
    _, ((low, high),) = needed_range(residuals, [name])
    for spline, _ in (each for each in splines_in(*residuals) if each[1] == name):
        low = max(low, spline.allowed[0])
        high = min(high, spline.allowed[1])
    if math.isfinite(low) and math.isfinite(high):
        return (low + high) / 2
    if low < 0 < high:
        others = dict.fromkeys(names_in(*residuals), 0.5)
        values = (0.0, 0.5, 1.0)
        return next((v for v in values if all(np.isfinite(evaluate(r, others | {name: v})) for r in residuals)), 0.0)
    return low + (abs(low) or 1.0) if math.isfinite(low) else high - (abs(high) or 1.0)


def with_the_same_mean(tree: Tree, box: Box) -> Tree:
    """A tree with the same mean over the box, in which products with operators are multiplied out, and no term is just
    an operator's result. Its terms then need fewer transforms, or none.
    """
    terms = []
    for term in linear_terms(tree, box.walls):
        factors = term.operand[1:] if isinstance(term.operand, tuple) and term.operand[0] == "*" else ()
        if term.operator == IDENTITY and len(factors) == 2 and has_derivatives(term.operand):
            pairs = product(*(linear_terms(each, box.walls) for each in factors))
            terms += [apply("*", term.coefficient, a.tree, b.tree) for a, b in pairs]
        else:
            terms.append(term.tree)
    return total(_terms_of_mean(total(terms), box))


def _terms_of_mean(source: Tree, box: Box) -> list[Tree]:
    """The terms of a sum that has a source's mean, with no operator around any. What is known to cancel is left out."""
    factors: dict[Tree, Tree] = {}

    def add(factor: Tree, tree: Tree) -> None:
        for coefficient, linear, operand in linear_terms(tree, box.walls):
            coefficient = apply("*", factor, coefficient)
            is_open = box.has_domain and any(linear.orders) and not linear.is_closed
            if is_open or any(map(linear.gives_sines, box.walls)):  # it has a mean of its own
                factors[linear, operand] = apply("+", factors.get((linear, operand), 0.0), coefficient)
            elif linear != IDENTITY:
                add(apply("*", coefficient, linear(1.0)), operand)
            elif isinstance(operand, tuple) and operand[0] == HELD_FIXED:
                add(coefficient, operand[1])
            elif (number_and_inner := _as_multiple_of_mean(coefficient)) and operand == 1.0:
                add(*number_and_inner)
            else:
                factors[operand] = apply("+", factors.get(operand, 0.0), coefficient)

    add(1.0, source)
    return [term for operand, factor in factors.items() if (term := apply("*", factor, operand)) != 0]


def _as_multiple_of_mean(tree: Tree) -> tuple[float, Tree] | None:
    match tree:
        case ("mean", inner) if not is_uniform(inner):
            return 1.0, inner
        case ("*", float(number), ("mean", inner)) if not is_uniform(inner):
            return number, inner
    return None


def _without_common_factors(residual: Tree, unknowns: Sequence[str]) -> Tree:
    """A residual without the factors that all its terms share, if those hold no unknown.

    In a KKS model, μ of a phase's composition has that phase's share as a factor. With it, the composition would be
    left undefined wherever the phase is absent.
    """

    def factors(tree: Tree) -> Counter[Tree]:
        if not names_in(tree).intersection(unknowns) and not _is_product(tree):
            return Counter() if isinstance(tree, float) else Counter([tree])
        match tree:
            case ("+" | "-", *terms):
                return reduce(operator.and_, map(factors, terms))
            case ("*" | "negative", *operands):
                return reduce(operator.add, map(factors, operands))
            case ("/", above, _):
                return factors(above)
        return Counter()

    def divided(tree: Any, factor: Tree) -> Tree:
        if tree == factor:
            return 1.0
        operation, *operands = tree
        if operation in ("+", "-"):
            return apply(operation, *(divided(each, factor) for each in operands))
        place = next(n for n, each in enumerate(operands) if factor in factors(each))
        operands[place] = divided(operands[place], factor)
        return apply(operation, *operands)

    for factor in factors(residual).elements():
        residual = divided(residual, factor)
    return residual


def _is_product(tree: Tree) -> bool:
    return isinstance(tree, tuple) and tree[0] in ("*", "negative", "/")
