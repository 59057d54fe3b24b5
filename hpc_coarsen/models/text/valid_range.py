"""Where an equation with logarithms or roots is defined, in words."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hpc_coarsen.formulas.operators import nonlocal_parts
from hpc_coarsen.formulas.printing import text_of
from hpc_coarsen.formulas.tree import Tree, evaluate, names_in, parts


def needed_range(trees: Sequence[Tree], fields: Sequence[str]) -> tuple[str, list[tuple[float, float]]]:
    """The range in which some trees are defined: in words, such as "0 < phi < 1", and as the bounds of each field."""
    bounds, others = {name: [-math.inf, math.inf] for name in fields}, []
    for argument in dict.fromkeys(part[1] for tree in trees for part in parts(tree) if _needs_positive(part)):  # type: ignore[index]
        names = names_in(argument)
        if len(names) == 1 and not nonlocal_parts(argument) and (name := names.pop()) in bounds:
            values = evaluate(argument, {name: np.array([0.0, 1.0, -2.5, 1000.0])})
            if (slope := values[1] - values[0]) and np.allclose(values[2:] - values[0], [-2.5 * slope, 1000 * slope]):
                edge, (low, high) = 0.0 - values[0] / slope, bounds[name]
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
