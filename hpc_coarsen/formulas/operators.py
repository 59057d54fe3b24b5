"""Trees that hold derivatives and means: splitting them into linear terms, and differentiating them by their parts.

A *non-local part* is an `Operator`, a `Solved`, a `SolvedField`, a `Map` or one of `NOT_POINTWISE`, with its
operands. Around those parts a tree is pointwise.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpc_coarsen.formulas.calculus import gradient
from hpc_coarsen.formulas.expression import Expression, tree_of, where
from hpc_coarsen.formulas.tree import (
    NOT_POINTWISE,
    WAVE,
    Map,
    Opaque,
    Operator,
    Solved,
    SolvedField,
    Tree,
    apply,
    distinct_parts,
    evaluate,
    names_in,
    rewritten,
    substitute,
)

IDENTITY = Operator()
LEAST_DIVISOR = 1e-290  # its reciprocal is finite
MOST_TURNS = 16  # the largest n for which cos nθ is multiplied out


class Term(NamedTuple):
    """coefficient × operator(operand). The coefficient is the same at every point."""

    coefficient: Tree
    operator: Operator
    operand: Tree

    @property
    def tree(self) -> Tree:
        """The whole term."""
        inner = self.operand if self.operator == IDENTITY else apply(self.operator, self.operand)
        return apply("*", self.coefficient, inner)


def total(trees: Iterable[Tree]) -> Tree:
    """The sum of some trees."""
    return apply("+", 0.0, *trees)


def is_nonlocal(part: Tree) -> bool:
    """Whether a tree's outermost operation needs more than the values at one point."""
    if not isinstance(part, tuple):
        return False
    return isinstance(part[0], Operator | Solved | SolvedField | Map) or part[0] in NOT_POINTWISE


def nonlocal_parts(*trees: Tree) -> list[tuple]:
    """The distinct non-local parts of some trees, other than those inside one."""
    found: list[Any] = distinct_parts(*trees, is_leaf=is_nonlocal)
    return list(dict.fromkeys(filter(is_nonlocal, found)))


def operations_in(*trees: Tree) -> set[Any]:
    """Every operation of some trees."""
    return {part[0] for part in distinct_parts(*trees) if isinstance(part, tuple)}


def has_derivatives(*trees: Tree) -> bool:
    """Whether some trees hold an `Operator`."""
    return any(isinstance(each, Operator) for each in operations_in(*trees))


def solved_in(*trees: Tree) -> set[str]:
    """The names of the `Solved` values that some trees use."""
    return {each.name for each in operations_in(*trees) if isinstance(each, Solved)}


def is_map(part: Tree) -> bool:
    """Whether a tree is just a `Map`."""
    return isinstance(part, tuple) and isinstance(part[0], Map)


def is_uniform(tree: Tree) -> bool:
    """Whether a tree has one value over the whole box, as it depends on the time and on means alone."""
    found = distinct_parts(tree, is_leaf=is_nonlocal)
    return all(part[0] == "mean" for part in nonlocal_parts(tree)) and all(
        part == "t" for part in found if isinstance(part, str)
    )


def replaced(tree: Tree, meanings: dict[Tree, Tree]) -> Tree:
    """A tree with some of its names and non-local parts replaced. Nothing changes inside a non-local part."""

    def rule(part: Tree, _: Any) -> Tree | None:
        return meanings.get(part, part) if is_nonlocal(part) or isinstance(part, str) else None

    return rewritten(tree, rule)


def partial_derivatives(tree: Tree, names: Sequence[str]) -> dict[Tree, Tree]:
    """The derivatives that are not 0 by each of some names, non-local parts and `Opaque` parts, with the others held
    fixed.
    """
    held = dict.fromkeys(filter(_is_held, distinct_parts(tree, is_leaf=_is_held)))
    stand_ins: dict[Tree, Any] = {part: f"${place}" for place, part in enumerate(held)}
    if stand_ins:
        tree = rewritten(tree, lambda part, _: stand_ins[part] if _is_held(part) else None)
    slopes = gradient(tree, [*names, *stand_ins.values()])
    if stand_ins:
        slopes = substitute(slopes, {name: part for part, name in stand_ins.items()})
    return {by: slope for by, slope in zip([*names, *stand_ins], slopes, strict=True) if slope != 0}


def _is_held(part: Tree) -> bool:
    """Whether a tree's outermost operation is one that SymPy can't differentiate."""
    return is_nonlocal(part) or (isinstance(part, tuple) and isinstance(part[0], Opaque))


def composed(outer: Operator, inner: Operator, walls: Collection[int] = ()) -> Operator | None:
    """One operator that does both, or None if `outer` does not take the kind of series that `inner` gives."""
    if any(outer.acts_along(a) and inner.acts_along(a) and inner.gives_sines(a) != (a in outer.sines) for a in walls):
        return None
    sines = tuple(axis for axis in walls if axis in (inner if inner.acts_along(axis) else outer).sines)
    orders = tuple(a + b for a, b in zip(outer.orders, inner.orders, strict=True))
    return Operator(orders, (*outer.factors, *inner.factors), sines)


def linear_terms(tree: Tree, walls: Collection[int] = ()) -> list[Term]:
    """A tree as a sum of terms, with uniform factors taken out of them, and operators joined where they can be."""

    def scaled(factor: Tree, inner: Tree) -> list[Term]:
        return [each._replace(coefficient=apply("*", factor, each.coefficient)) for each in linear_terms(inner, walls)]

    def under(operator: Operator, term: Term) -> Term:
        if operator.is_closed and term.operator == IDENTITY:
            return term._replace(operator=operator)
        both = composed(operator, term.operator, walls)
        if both is None or operator.is_closed or term.operator.is_closed:
            return Term(term.coefficient, operator, (term.operator, term.operand))
        return term._replace(operator=both)

    if is_uniform(tree):
        return [Term(tree, IDENTITY, 1.0)] if tree != 0 else []
    match tree:
        case ("+", *terms):
            return [each for term in terms for each in linear_terms(term, walls)]
        case ("-", a, b):
            return [*linear_terms(a, walls), *scaled(-1.0, b)]
        case ("negative", a):
            return scaled(-1.0, a)
        case ("/", a, b) if is_uniform(b):
            return scaled(apply("/", 1.0, b), a)
        case ("*", *factors) if any(map(is_uniform, factors)):
            varying = apply("*", 1.0, *(each for each in factors if not is_uniform(each)))
            return scaled(apply("*", 1.0, *filter(is_uniform, factors)), varying)
        case (Operator() as operator, operand):
            found = [under(operator, term) for term in linear_terms(operand, walls)]
            return [term for term in found if term.tree != 0]
    return [Term(1.0, IDENTITY, tree)]


def safe_where_flat(tree: Tree) -> Tree:
    """A tree that can be evaluated where a gradient vanishes, and so has no direction.

    A quotient is 0 where its divisor holds a derivative and is 0. The sine or cosine of a whole multiple of a
    gradient's angle is multiplied out, which is also many times faster than the C library's functions.
    """

    def rule(part: Any, visit: Any) -> Tree | None:
        match part:
            case ("/", a, b) if has_derivatives(b):
                return _quotient(Expression(visit(a)), Expression(visit(b))).tree
            case ("^", a, float(power)) if power < 0 and has_derivatives(a):
                return _quotient(1.0, Expression(visit(a)) ** -power).tree
            case ("cos" | "sin" as name, angle) if has_derivatives(angle):
                found = _cosine_and_sine(linear_terms(angle), visit)
                return found and tree_of(found[name == "sin"])
        return None

    return rewritten(tree, rule) if has_derivatives(tree) else tree


def finite_at_zero(tree: Tree) -> Tree:
    """A function of the wave, with each term that is not finite at k = 0 taken as 0 there."""

    def is_finite(part: Tree) -> bool:
        return bool(np.isfinite(evaluate(part, dict.fromkeys(WAVE, 0.0))))

    if not isinstance(tree, tuple) or is_finite(tree):
        return tree
    if tree[0] in ("+", "-", "negative", "*") or (tree[0] == "/" and isinstance(tree[2], float)):
        finite = apply(tree[0], *map(finite_at_zero, tree[1:]))
        if is_finite(finite):
            return finite
    return apply("where", apply(">", "k2", 0.0), tree, 0.0)


def typical_size(terms: Sequence[tuple[Tree, complex]]) -> float:
    """Roughly the size of a sum of trees, each times a number, or 0 if that can't be told.

    The sizes of the fields are not known, so every name is tried at 0, then at 1/2 and then at 1.
    """
    trees = [safe_where_flat(tree) for tree, _ in terms]
    for value in (0.0, 0.5, 1.0):
        values = dict.fromkeys(names_in(*trees), value)
        size = abs(sum(evaluate(tree, values) * factor for tree, (_, factor) in zip(trees, terms, strict=True)))
        if 0 < size < math.inf:
            return float(size)
    return 0.0


def _quotient(a: Any, b: Expression) -> Expression:
    return where(abs(b) > LEAST_DIVISOR, a / b, 0.0)


def _cosine_and_sine(angle: list[Term], visit: Any) -> tuple[Any, Any] | None:
    """The cosine and the sine of n atan2(y, x) + rest, as the parts of exp(i rest) (x + iy)ⁿ / rⁿ.

    None for any other angle.
    """
    for term in angle:
        match term:
            case Term(float(n), operator, ("atan2", a, b)) if operator == IDENTITY and abs(n) in range(MOST_TURNS + 1):
                y = float(np.sign(n)) * Expression(visit(a))
                x = Expression(visit(b))
                square = x * x + y * y
                turns = int(abs(n))
                if turns % 2:
                    step = x, y, np.sqrt(square)
                else:  # twice the angle needs no root
                    step = (x * x - y * y, 2 * x * y, square)
                    turns = turns // 2
                real = where(step[2] > LEAST_DIVISOR, step[0] / step[2], 1.0)
                imaginary = _quotient(step[1], step[2])
                rest = Expression(total(visit(each.tree) for each in angle if each is not term))
                cosine = np.cos(rest)
                sine = np.sin(rest)
                for _ in range(turns):
                    cosine, sine = cosine * real - sine * imaginary, cosine * imaginary + sine * real
                return cosine, sine
    return None
