"""Where an equation with logarithms or roots is defined."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpc_coarsen.formulas.operators import nonlocal_parts, operations_in
from hpc_coarsen.formulas.printing import text_of
from hpc_coarsen.formulas.tree import COMPARISONS, Tree, apply, evaluate, names_in, parts, rewritten

NEAR_THE_EDGE = 2e-6  # a guard may begin this far from 0, as in where(c > 1e-6, …)


def needed_range(trees: Sequence[Tree], fields: Sequence[str]) -> tuple[str, list[tuple[float, float]]]:
    """The range in which some trees are defined: in words, such as "0 < phi < 1", and as the bounds of each field."""
    bounds = {name: [-math.inf, math.inf] for name in fields}
    others = []
    for argument in dict.fromkeys(part[1] for tree in trees for part in parts(tree) if _needs_positive(part)):  # type: ignore[index]
        names = names_in(argument)
        if len(names) == 1 and not nonlocal_parts(argument) and (name := names.pop()) in bounds:
            values = evaluate(argument, {name: np.array([0.0, 1.0, -2.5, 1000.0])})
            if (slope := values[1] - values[0]) and np.allclose(values[2:] - values[0], [-2.5 * slope, 1000 * slope]):
                edge = 0.0 - values[0] / slope
                (low, high) = bounds[name]
                bounds[name] = [max(low, edge), high] if slope > 0 else [low, min(high, edge)]
                continue
        if names_in(argument).intersection(fields):
            others.append(f"{text_of(argument):.80} > 0")
    simple = [
        f"{low:.6g} < " * math.isfinite(low) + name + f" < {high:.6g}" * math.isfinite(high)
        for name, (low, high) in bounds.items()
        if math.isfinite(low) or math.isfinite(high)
    ]
    return " and ".join([*simple, *others]), [(float(low), float(high)) for low, high in bounds.values()]


def without_guards(energy: Tree) -> Tree:
    """Take away each `where` that only hides a logarithm's edge behind a constant, as where(c > 0, c*log(c), 0) does.

    The logarithm is what keeps a field in its range. The constant would let a field that reaches the edge out for good.
    """

    def rule(part: Any, visit: Any) -> Tree | None:
        match part:
            case ("where", test, branch, float()) if _is_guard(test, branch, holds_inside=True):
                return visit(branch)
            case ("where", test, float(), branch) if _is_guard(test, branch, holds_inside=False):
                return visit(branch)
        return None

    return rewritten(energy, rule) if {"where", "log"} <= operations_in(energy) else energy


def _is_guard(test: Any, branch: Tree, holds_inside: bool) -> bool:
    """Whether each comparison in a test sets the argument of one of a branch's logarithms against about 0."""
    if nonlocal_parts(test, branch) or names_in(test) <= set("xyzt"):
        return False
    generator = np.random.default_rng(0)
    values = {name: generator.uniform(0.1, 0.9, 8) for name in sorted(names_in(test, branch))}
    arguments = [evaluate(part[1], values) for part in parts(branch) if isinstance(part, tuple) and part[0] == "log"]

    def is_edge(name: str, a: Tree, b: Tree) -> bool:
        inside = evaluate(apply("-", a, b) if name.startswith(">") == holds_inside else apply("-", b, a), values)
        return any(np.allclose(inside, each, rtol=0, atol=NEAR_THE_EDGE) for each in arguments)

    comparisons = [part for part in parts(test) if isinstance(part, tuple) and part[0] in COMPARISONS]
    of_fields = [each for each in comparisons if not operations_in(*each[1:]) & COMPARISONS.keys()]
    return bool(of_fields) and all(is_edge(*each) for each in of_fields)


def _needs_positive(tree: Tree) -> bool:
    match tree:
        case ("log" | "log10", _):
            return True
        case ("sqrt", base):
            return not _is_never_negative(base)
        case ("^", base, power):
            return not ((isinstance(power, float) and power.is_integer()) or _is_never_negative(base))
    return False


def _is_never_negative(tree: Tree) -> bool:
    match tree:
        case ("abs" | "hypot" | "exp" | "sqrt", *_):
            return True
        case ("^", _, float(power)):
            return power % 2 == 0
        case ("max", *operands):
            return any(map(_is_never_negative, operands))
        case ("+" | "*", *operands):
            return all(map(_is_never_negative, operands))
    return isinstance(tree, float) and tree >= 0
