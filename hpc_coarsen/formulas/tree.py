"""An expression is a tree: a number, a name, or a tuple of an operation and its operands."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

Tree: TypeAlias = float | str | tuple

_UNARY = "sin cos tan sinh cosh tanh exp log log10 sqrt abs sign floor ceil"
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, getattr(np, name)) for name in _UNARY.split()},
    **{name: (1, getattr(np, "arc" + name[1:])) for name in ("asin", "acos", "atan")},
    "atan2": (2, np.arctan2),
    "hypot": (2, np.hypot),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "where": (3, np.where),
}
COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: reduce(np.add, terms),
    "*": lambda *factors: reduce(np.multiply, factors),
    "-": np.subtract,
    "/": np.divide,
    "^": np.power,
    "%": np.mod,
    "negative": np.negative,
    **COMPARISONS,
    **{name: function for name, (_, function) in FUNCTIONS.items()},
}


def evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    """On numbers or arrays. It is for the caller to see where the result is not finite."""

    def value(part: Tree) -> Any:
        if isinstance(part, tuple):
            return np.asarray(OPERATIONS[part[0]](*map(value, part[1:])), float)
        return values[part] if isinstance(part, str) else part

    with np.errstate(all="ignore"):
        return value(tree)


def apply(operation: str, *operands: Tree) -> Tree:
    """With arithmetic on numbers done at once, and without adding 0 or multiplying by 0 or 1."""
    if all(isinstance(each, float) for each in operands):
        return float(evaluate((operation, *operands), {}))
    if operation == "*" and 0.0 in operands:
        return 0.0
    if operation == "/" and isinstance(operands[1], float) and operands[1] and _is_scaled(operands[0]):
        return apply("*", 1 / operands[1], operands[0])
    if operation == "*":
        factors = [inner for each in operands for inner in (each[1:] if _is_scaled(each) else [each])]  # type: ignore[index]
        number = math.prod(each for each in factors if isinstance(each, float))
        operands = (float(number), *(each for each in factors if not isinstance(each, float)))
    if operation in ("+", "*"):
        operands = tuple(each for each in operands if each != float(operation == "*"))
        return operands[0] if len(operands) == 1 else (operation, *operands)
    if (operation, operands[-1]) in (("-", 0.0), ("/", 1.0), ("^", 1.0)):
        return operands[0]
    return (operation, *operands)


def _is_scaled(tree: Tree) -> bool:
    return isinstance(tree, tuple) and tree[0] == "*" and isinstance(tree[1], float)


def substitute(tree: Tree, meanings: Mapping[str, Tree]) -> Tree:
    if isinstance(tree, tuple):
        return apply(tree[0], *[substitute(each, meanings) for each in tree[1:]])
    return meanings.get(tree, tree) if isinstance(tree, str) else tree


def parts(tree: Tree) -> Iterator[Tree]:
    """The tree and all that is in it."""
    waiting = [tree]
    while waiting:
        yield (part := waiting.pop())
        if isinstance(part, tuple):
            waiting += part[:0:-1]


def names_in(*trees: Tree) -> set[str]:
    return {part for tree in trees for part in parts(tree) if isinstance(part, str)}


@dataclass(frozen=True)
class Formula:
    """A function given by trees. Python can call it, on arrays too, and so can a compiled kernel.

    An argument is a name, or a tuple of them. The result is a tree, or a list of results, which is returned as a tuple.
    """

    arguments: tuple[str | tuple[str, ...], ...]
    result: Tree | list

    def __call__(self, *given: Any) -> Any:
        values: dict[str, Any] = {}
        for names, value in zip(self.arguments, given, strict=True):
            values.update({names: value} if isinstance(names, str) else zip(names, value, strict=True))

        def result(shape: Tree | list) -> Any:
            return tuple(map(result, shape)) if isinstance(shape, list) else evaluate(shape, values)

        return result(self.result)
