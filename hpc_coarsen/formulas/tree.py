"""An expression is a tree: a number, a name, or a tuple of an operation and its operands."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, TypeAlias

import numpy as np

Tree: TypeAlias = float | str | tuple

_UNARY = "sin cos tan sinh cosh tanh exp log log10 sqrt abs sign floor ceil"
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, getattr(np, name)) for name in _UNARY.split()},
    **{name: (1, getattr(np, "arc" + name[1:])) for name in ("asin", "acos", "atan", "asinh", "atanh")},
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


def by_identity(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Remember a function of trees. A derivative uses each part of a tree many times, and is walked in a time that
    grows with its distinct parts only if each is visited once. Even hashing a tuple would visit them all.
    """
    known: dict[int, tuple[Any, Any]] = {}

    def remembered(tree: Any) -> Any:
        if id(tree) not in known:
            known[id(tree)] = tree, function(tree)  # holding the tree keeps its id from being used again
        return known[id(tree)][1]

    return remembered


def evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    """On numbers or arrays. It is for the caller to see where the result is not finite."""
    return Formula(tuple(values), tree)(*values.values())


def apply(operation: str, *operands: Tree) -> Tree:
    """With arithmetic on numbers done at once, and without adding 0 or multiplying by 0 or 1."""
    if all(isinstance(each, float) for each in operands):
        with np.errstate(all="ignore"):
            return float(OPERATIONS[operation](*operands))
    if (operation == "*" and 0.0 in operands) or (operation == "/" and operands[0] == 0.0):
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

        steps, places = self._program
        found: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for place, (step, finished) in enumerate(steps):
                if isinstance(step, tuple):
                    found[place] = np.asarray(OPERATIONS[step[0]](*[found[each] for each in step[1:]]), float)
                else:
                    found[place] = values[step] if isinstance(step, str) else step
                for each in finished:
                    del found[each]

        def result(shape: int | list) -> Any:
            return tuple(map(result, shape)) if isinstance(shape, list) else found[shape]

        return result(places)

    @cached_property
    def _program(self) -> tuple[list[tuple[Tree, list[int]]], int | list]:
        """Each distinct part once, with the places of its operands and of the values that are then no longer needed;
        and the places of the results. A derivative repeats its parts many times over.
        """
        steps: dict[Tree, int] = {}

        @by_identity
        def place_of(tree: Tree) -> int:
            step = (tree[0], *map(place_of, tree[1:])) if isinstance(tree, tuple) else tree
            return steps.setdefault(step, len(steps))

        def places_of(shape: Tree | list) -> int | list:
            if isinstance(shape, list):
                return list(map(places_of, shape))
            results.add(place := place_of(shape))
            return place

        results: set[int] = set()
        places = places_of(self.result)
        last_uses = {each: place for step, place in steps.items() if isinstance(step, tuple) for each in step[1:]}
        finished: list[list[int]] = [[] for _ in steps]
        for each in last_uses.keys() - results:
            finished[last_uses[each]].append(each)
        return list(zip(steps, finished, strict=True)), places
