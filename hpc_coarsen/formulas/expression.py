"""Building trees with Python's operators and NumPy's functions, so that a formula in the code reads as it does on
paper.

`np.sqrt(1 + x * x)` gives a tree if x is an `Expression`, and numbers if x is an array. Zeros and ones fold away as the
tree is built, so a term that an equation does not have costs nothing.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from hpc_coarsen.formulas.tree import OPERATIONS, Tree, apply

_NAMES: dict[Any, str] = {np.add: "+", np.multiply: "*", **{function: name for name, function in OPERATIONS.items()}}


class Expression(NDArrayOperatorsMixin):
    """A tree with arithmetic."""

    def __init__(self, tree: Tree) -> None:
        self.tree = tree

    def __array__(self) -> NDArray:
        raise TypeError("an expression has no values")

    def __bool__(self) -> bool:
        raise TypeError("an expression is neither true nor false")

    def __array_ufunc__(self, function: Any, method: str, *operands: Any) -> Expression:
        return operation(_NAMES[function], *operands)


def tree_of(value: Any) -> Tree:
    """The tree of an expression or of a number."""
    return value.tree if isinstance(value, Expression) else float(value)


def operation(name: Any, *operands: Any) -> Expression:
    """Any operation of a tree, applied to expressions and numbers."""
    return Expression(apply(name, *map(tree_of, operands)))


def where(condition: Any, one: Any, other: Any) -> Expression:
    """`one` where the condition holds, and `other` elsewhere."""
    if isinstance(known := tree_of(condition), float):
        return Expression(tree_of(one if known else other))
    return operation("where", condition, one, other)


def rounded(value: Any) -> Expression:
    """A value in the run's precision. Arithmetic with it is then done in that precision."""
    return operation("rounded", value)


def double(value: Any) -> Expression:
    """A value in double precision. Arithmetic with it is then done in that precision."""
    return operation("double", value)
