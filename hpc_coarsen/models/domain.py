"""Where an equation with logarithms or roots is defined, in words."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hpc_coarsen.formulas.printing import text_of
from hpc_coarsen.formulas.tree import Tree, evaluate, names_in, parts


def needed_range(trees: Sequence[Tree], fields: Sequence[str]) -> str:
    """Such as "0 < phi < 1"."""
    bounds, others = {name: [-math.inf, math.inf] for name in fields}, []
    for argument in dict.fromkeys(part[1] for tree in trees for part in parts(tree) if _needs_positive(part)):  # type: ignore[index]
        names = names_in(argument)
        if len(names) == 1 and (name := names.pop()) in bounds:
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
    return " and ".join([*simple, *others])


def _needs_positive(tree: Tree) -> bool:
    match tree:
        case ("log" | "log10" | "sqrt", _):
            return True
        case ("^", _, power):
            return not (isinstance(power, float) and power.is_integer())
    return False
