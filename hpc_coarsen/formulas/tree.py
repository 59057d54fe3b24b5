"""Expressions as trees, and their evaluation with NumPy.

A tree is a number, a name, a `Variable`, or a tuple of an operation and its operands: φ² − 1 is
("-", ("^", "phi", 2.0), 1.0). Trees may share parts, and then form a graph.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from typing import Any, TypeAlias

import numpy as np


@dataclass(frozen=True)
class Variable:
    """A value that the program supplies. Unlike a name, it can't clash with anything that a user writes."""

    name: str
    index: int = 0  # tells apart variables of one name, and is most often the number of a field


@dataclass(frozen=True, eq=False)
class Opaque:
    """An operation that calls a Python function of one number, such as the force of a `Model`."""

    function: Callable[[float], float] = field(repr=False)
    scale: float = 1.0  # roughly the size of its operand
    name: str = "function"  # in messages

    def __call__(self, points: Any) -> Any:
        """The function at each of an array's points, with NaN where it fails."""

        def guarded(point: float) -> float:
            try:
                return float(self.function(point))
            except Exception:
                return math.nan

        with np.errstate(all="ignore"):
            return np.reshape([guarded(point) for point in np.ravel(points).astype(float).tolist()], np.shape(points))

    @cached_property
    def derivative(self) -> Opaque:
        """The function's slope, by a central difference."""
        step = 1e-6 * self.scale
        return Opaque(lambda point: (self.function(point + step) - self.function(point - step)) / (2 * step))

    @cached_property
    def call(self) -> Callable[[float], float]:
        """The function as a plain one, which a kernel can call whatever kind of callable it is."""
        function = self.function
        return lambda point: function(point)


class Tabulated(ABC):
    """An operation that is a function of one number, which a table gives. `splines.py` has the only kind."""

    @abstractmethod
    def __call__(self, argument: Any) -> Any:
        """The function at each of an array's points."""

    @property
    @abstractmethod
    def derivative(self) -> Tabulated:
        """The function's slope."""


Tree: TypeAlias = float | str | Variable | tuple


@dataclass(frozen=True)
class Operator:
    """An operation that is linear, and acts on each wave alone: so many derivatives along x, y and z, and then a
    product with some real functions of k², kx, ky and kz. Between walls it takes its operand for a sine series along
    the axes in `sines`, and for a cosine series along the others.

    In a domain, the derivatives of one that `is_closed` are those of a flux, which the edge does not pass.
    """

    orders: tuple[int, ...] = (0, 0, 0)
    factors: tuple[Tree, ...] = ()
    sines: tuple[int, ...] = ()
    is_closed: bool = False

    def __call__(self, uniform: Any) -> Any:
        """Apply the operator to a constant: multiply it by the symbol at k = 0."""
        return uniform * float(self.symbol(0.0, 0.0, 0.0, 0.0).real)

    def symbol(self, k2: Any, *k: Any) -> Any:
        """The number by which it multiplies the wave exp(ik·x)."""
        factors = [evaluate(each, dict(zip(WAVE, (k2, *k), strict=True))) for each in self.factors]
        return math.prod([*factors, *((1j * each) ** order for each, order in zip(k, self.orders, strict=True))])

    def acts_along(self, axis: int) -> bool:
        """Whether it mixes the values at different points of an axis."""
        return bool(self.orders[axis] or self.factors)

    def gives_sines(self, axis: int) -> bool:
        """Whether its result is a sine series along an axis with walls."""
        return (axis in self.sines) != (self.orders[axis] % 2 == 1)


@dataclass(frozen=True)
class Solved:
    """An operation whose value follows from all the fields by a linear solve, as a velocity or a stress does. It is in
    the user's units, and is held fixed when a tree is differentiated by the fields. Its operand is its value on
    uniform fields, or 0, and serves only for estimates.
    """

    name: str
    sines: tuple[int, ...] = ()  # the axes along which it is a sine series, if they have walls

    def __call__(self, operand: Any) -> Any:
        """The solved value on uniform fields, which is the operand."""
        return operand

    @property
    def tree(self) -> tuple:
        """The tree of the solved value, which is 0 on uniform fields."""
        return (self, 0.0)


@dataclass(frozen=True)
class Map:
    """An operation that is a parameter with a value at each point. Its operands are the coordinates.

    A program reads the whole array. NumPy evaluates it from a `sample`, which serves only for estimates.
    """

    name: str
    sample: Any = field(compare=False, repr=False)  # the values at some points that are spread evenly over the box
    lengths: tuple[float, ...] = field(compare=False)  # of the box
    span: tuple[float, float] = field(compare=False)  # the least and the largest of all its values

    def __call__(self, *position: Any) -> Any:
        shares = [np.divide(x, length) + 1e-9 for x, length in zip(position, self.lengths, strict=True)]
        places = [np.clip(share * n, 0, n - 1).astype(int) for share, n in zip(shares, self.sample.shape, strict=True)]
        return self.sample[*places]


@dataclass(frozen=True)
class SolvedField:
    """An operation whose value is a field that is solved for. Its operands are the names that it depends on.

    NumPy evaluates it as for uniform fields. Its `slopes` say how it follows the stepped fields, each as that field's
    name, a coefficient, an `Operator`, and whether only the size counts.
    """

    name: str
    on_uniform_fields: Callable[..., Any] = field(compare=False, repr=False)
    slopes: tuple[tuple[str, Tree, Operator, bool], ...] = field(default=(), compare=False, repr=False)

    def __call__(self, *operands: Any) -> Any:
        return self.on_uniform_fields(*operands)


HELD_FIXED = Solved("")  # its value is its operand's. It keeps differentiation out of a tree whose slopes are known
WAVE = ("k2", "kx", "ky", "kz")
DERIVATIVES = ("dx", "dy", "dz", "lap")
FLUX = "flux"  # the operation that marks a component of what is inside a div, which a closed wall does not pass
CONVOLVE = "convolve"  # as it is parsed. With its kernel written out, it becomes an `Operator`
NOT_POINTWISE = (*DERIVATIVES, "mean", "mu", "rate")  # as a user writes them. A derivative then becomes an `Operator`


def _error_function(values: Any) -> Any:
    from scipy import special  # slow to load

    return special.erf(values)


_UNARY = "sin cos tan sinh cosh tanh exp log log10 sqrt abs sign floor ceil"
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, getattr(np, name)) for name in _UNARY.split()},
    **{name: (1, getattr(np, "arc" + name[1:])) for name in ("asin", "acos", "atan", "asinh", "atanh")},
    "erf": (1, _error_function),
    "atan2": (2, np.arctan2),
    "hypot": (2, np.hypot),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "where": (3, np.where),
}
COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
CASTS = ("single", "rounded", "double")  # `program/precision.py` says what they do in a program
OPERATIONS: dict[Any, Callable[..., Any]] = {
    "+": lambda *terms: reduce(np.add, terms),
    "*": lambda *factors: reduce(np.multiply, factors),
    "-": np.subtract,
    "/": np.divide,
    "^": np.power,
    "%": np.mod,
    "negative": np.negative,
    **COMPARISONS,
    **dict.fromkeys(CASTS, np.asarray),
    # NumPy evaluates a tree as for uniform fields.
    **dict.fromkeys(DERIVATIVES, partial(np.multiply, 0.0)),
    "mean": np.asarray,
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


def evaluate(tree: Tree, values: Mapping[Any, Any]) -> Any:
    """The value of a tree, given a number or an array for each of its leaves. It may not be finite."""
    return Formula(tuple(values), tree)(*values.values())


def apply(operation: Any, *operands: Tree) -> Tree:
    """The tree of an operation. Arithmetic on numbers is done at once, and adding 0 or multiplying by 0 or 1 is too."""
    if all(isinstance(each, float) for each in operands) and _keeps_constants(operation):
        with np.errstate(all="ignore"):
            return float(OPERATIONS.get(operation, operation)(*operands))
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


def _keeps_constants(operation: Any) -> bool:
    """Whether an operation on numbers gives a number. A sine series of a constant has steps at the walls, and a
    constant flux has them at a domain's edge.
    """
    if isinstance(operation, Operator):
        return not (operation.sines or (operation.is_closed and any(operation.orders)))
    return operation in OPERATIONS or isinstance(operation, Opaque | Tabulated)


def _is_scaled(tree: Tree) -> bool:
    return isinstance(tree, tuple) and tree[0] == "*" and isinstance(tree[1], float)


def substitute(tree: Any, meanings: Mapping[Any, Tree]) -> Any:
    """A tree with some of its leaves replaced by other trees. The trees of a list go on sharing their parts."""

    @by_identity
    def rebuilt(part: tuple) -> Tree:
        return apply(part[0], *map(replaced, part[1:]))

    def replaced(part: Tree) -> Tree:
        return rebuilt(part) if isinstance(part, tuple) else meanings.get(part, part)

    return list(map(replaced, tree)) if isinstance(tree, list) else replaced(tree)


def rewritten(tree: Tree, rule: Callable[[Any, Callable[[Tree], Tree]], Tree | None]) -> Tree:
    """A tree in which `rule` has replaced some parts, from the outside in. It is given a part, and a function that
    rewrites any tree in the same way. Where it returns None, the part's operands are rewritten.
    """

    @by_identity
    def visit(part: Tree) -> Tree:
        if (found := rule(part, visit)) is not None:
            return found
        return apply(part[0], *map(visit, part[1:])) if isinstance(part, tuple) else part

    return visit(tree)


def parts(tree: Tree) -> Iterator[Tree]:
    """The tree and every tree inside it. One that is shared comes once for each use."""
    waiting = [tree]
    while waiting:
        yield (part := waiting.pop())
        if isinstance(part, tuple):
            waiting += part[:0:-1]


def distinct_parts(*trees: Tree, is_leaf: Callable[[Tree], bool] = lambda _: False) -> list[Tree]:
    """Every part of some trees, from left to right, except those inside a leaf. An operation that is shared comes
    once.
    """
    found: list[Tree] = []
    seen = set()
    waiting = list(trees[::-1])
    while waiting:
        if not isinstance(part := waiting.pop(), tuple):
            found.append(part)
        elif id(part) not in seen:
            seen.add(id(part))
            found.append(part)
            waiting += () if is_leaf(part) else part[:0:-1]
    return found


def names_in(*trees: Tree) -> set[str]:
    """The names that some trees use."""
    return {part for part in distinct_parts(*trees) if isinstance(part, str)}


def variables_in(*trees: Tree) -> list[Variable]:
    """The variables that some trees use, in the order of their first use."""
    return list(dict.fromkeys(part for part in distinct_parts(*trees) if isinstance(part, Variable)))


@dataclass(frozen=True)
class Formula:
    """A function given by trees. Python can call it, on arrays too, and so can a compiled kernel.

    An argument is a leaf, or a tuple of them. The result is a tree, or a list of results, which is returned as a tuple.
    """

    arguments: tuple[Any, ...]
    result: Tree | list

    def __call__(self, *given: Any) -> Any:
        values: dict[Any, Any] = {}
        for names, value in zip(self.arguments, given, strict=True):
            values.update(zip(names, value, strict=True) if isinstance(names, tuple) else {names: value})

        steps, places = self.instructions
        found: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for place, (step, finished) in enumerate(steps):
                if isinstance(step, tuple):
                    operation = OPERATIONS.get(step[0], step[0])
                    found[place] = np.asarray(operation(*[found[each] for each in step[1:]]), float)
                else:
                    found[place] = values[step] if isinstance(step, str | Variable) else step
                for each in finished:
                    del found[each]

        def result(shape: int | list) -> Any:
            return tuple(map(result, shape)) if isinstance(shape, list) else found[shape]

        return result(places)

    @cached_property
    def instructions(self) -> tuple[list[tuple[Tree, list[int]]], int | list]:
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
