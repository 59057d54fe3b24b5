"""The parts of some trees through which the time can do something sudden.

Sums and products of t change slowly. Every pulse, wave or jump comes from a function, such as exp, sin or a comparison,
and shows as a change of that function's argument. An argument has no unit, or is measured against its own size, so
following it needs no knowledge of the equation.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

from hpc_coarsen.formulas.calculus import gradient
from hpc_coarsen.formulas.operators import is_map, is_nonlocal, nonlocal_parts, operations_in
from hpc_coarsen.formulas.splines import Spline, splines_in
from hpc_coarsen.formulas.tree import COMPARISONS, Operator, Tree, apply, by_identity, evaluate, names_in, rewritten

STEEP_POWER = 8  # a higher one can make a narrow pulse of a broad wave, as sin(t)^100 does


class Kind(Enum):
    """What counts as a change of an argument u."""

    PHASE = auto()  # that of u itself, as in sin u
    SATURATING = auto()  # that of asinh u: tanh u and exp(−u) have little left to do once u is large
    DIVISOR = auto()  # that of log |u|
    SIGN = auto()  # passing 0, at which the function has a jump or a kink
    WHOLE = auto()  # passing any whole number, likewise


class TimedPart(NamedTuple):
    """A function whose argument holds t. The trees have no derivatives or means."""

    kind: Kind
    argument: Tree
    value: Tree
    envelope: Tree  # the product of the functions of t that multiply it. It does nothing while that is 0


def timed_parts(trees: Sequence[Tree]) -> list[TimedPart]:
    """Find them in some trees, as a user wrote those."""
    holds_time = by_identity(lambda part: part == "t" or (isinstance(part, tuple) and any(map(holds_time, part[1:]))))

    def is_given(part: Tree) -> bool:
        return holds_time(part) and names_in(part) <= set("xyzt") and not nonlocal_parts(part)

    def search(part: Any, envelope: Tree) -> Iterator[TimedPart]:
        if not (isinstance(part, tuple) and holds_time(part)):
            return
        for kind, argument in _arguments(part):
            if holds_time(argument):
                yield TimedPart(kind, _on_uniform_fields(argument), _on_uniform_fields(part), envelope)
        for operand, factors in _with_cofactors(part):
            yield from search(operand, apply("*", envelope, *filter(is_given, factors)))

    return list(dict.fromkeys(found for tree in trees for found in search(tree, 1.0)))


def corners(trees: Sequence[Tree]) -> list[tuple[float, float]]:
    """The times at which some trees' tables have corners, in order. With each comes the change of its table's rate
    there, as a share of the table's spread. A table whose argument is more than a clock has a `TimedPart` instead.
    """
    found: dict[float, float] = {}
    for spline, argument in splines_in(*trees):
        if spline.is_straight and (clock := as_clock(argument)):
            start, rate = clock
            for place, bend in zip(*(each.tolist() for each in spline.corners()), strict=True):
                time = (place - start) / rate
                found[time] = max(found.get(time, 0.0), abs(bend * rate) / spline.spread)
    return sorted(found.items())


def as_clock(tree: Tree) -> tuple[float, float] | None:
    """The value at t = 0 and the rate of a tree that changes steadily in time alone. None for any other tree."""
    if names_in(tree) != {"t"} or not operations_in(tree) <= {"+", "-", "*", "/", "negative"}:
        return None
    (rate,) = gradient(tree, ["t"])
    return (float(evaluate(tree, {"t": 0.0})), rate) if isinstance(rate, float) and rate else None


def _arguments(part: Any) -> list[tuple[Kind, Tree]]:
    match part:
        case (Spline() as spline, u) if spline.spread:
            found = [(Kind.PHASE, apply("/", part, spline.spread))]
            if spline.is_straight and not as_clock(u):
                found.append((Kind.WHOLE, apply(spline.row_numbers(), u)))
            return found
        case ("sin" | "cos" | "tan", u):
            return [(Kind.PHASE, u)]
        case ("exp" | "erf" | "tanh" | "sinh" | "cosh" | "atan" | "asinh", u):
            return [(Kind.SATURATING, u)]
        case ("atan2", y, _):
            return [(Kind.PHASE, part), (Kind.SIGN, y)]
        case ("/", _, u) | ("log" | "log10", u):
            return [(Kind.DIVISOR, u)]
        case ("^", u, float(power)) if power < 0:
            return [(Kind.DIVISOR, u)]
        case ("^", u, float(power)):
            if power > STEEP_POWER:  # as exp(power log |u|), down to where that is lost in rounding
                size = apply("max", apply("abs", u), sys.float_info.epsilon ** (1 / power))
                return [(Kind.SATURATING, apply("*", power, apply("log", size)))]
        case ("^", base, power):
            return [(Kind.SATURATING, apply("*", power, apply("log", base)))]
        case ("abs" | "sign", u):
            return [(Kind.SIGN, u)]
        case (name, a, b) if name in ("min", "max", *COMPARISONS):
            return [(Kind.SIGN, apply("-", a, b))]
        case ("floor" | "ceil", u):
            return [(Kind.WHOLE, u)]
        case ("%", a, b):
            return [(Kind.WHOLE, apply("/", a, b))]
    return []


def _with_cofactors(part: Any) -> list[tuple[Tree, list[Tree]]]:
    """Each operand, with the trees that multiply it."""
    match part:
        case ("*", *_):
            factors = _factors(part)
            return [(each, factors[:place] + factors[place + 1 :]) for place, each in enumerate(factors)]
        case ("where", test, one, other):
            return [(test, []), (one, [apply("where", test, 1.0, 0.0)]), (other, [apply("where", test, 0.0, 1.0)])]
    return [(operand, []) for operand in part[1:]]


def _factors(tree: Tree) -> list[Tree]:
    if isinstance(tree, tuple) and tree[0] in ("*", "negative"):
        return [each for operand in tree[1:] for each in _factors(operand)]
    return [tree]


def _on_uniform_fields(tree: Tree) -> Tree:
    def rule(part: Any, visit: Any) -> Tree | None:
        if not is_nonlocal(part) or is_map(part):
            return None
        if isinstance(part[0], Operator):
            return apply("*", part[0](1.0), visit(part[1]))
        return visit(part[1]) if part[0] == "mean" else 0.0

    return rewritten(tree, rule)
