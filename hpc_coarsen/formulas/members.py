"""Writing out the counted fields of an expression. If eta has three members, eta^2 is a list of three trees.

A list in [ ] that meets a counted field has a value for each member, unless it can only be a vector in space.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.operators import total
from hpc_coarsen.formulas.tree import Tree, apply, by_identity
from hpc_coarsen.formulas.vectors import components


def by_member(tree: Tree, counted: Mapping[str, Sequence[str]], dimension: int) -> Tree | list:
    """A tree with no counted field and no `sum`, or if it has a value for each member, a list of such trees."""

    def holds_vectors(value: Any) -> bool:
        return isinstance(value, list) and isinstance(components(value[0], dimension), list)

    @by_identity
    def written_out(part: Tree) -> Any:
        if not isinstance(part, tuple):
            return list(counted[part]) if isinstance(part, str) and part in counted else part
        name = part[0]
        operands = [written_out(each) for each in part[1:]]
        lists = [each for each in operands if isinstance(each, list)]
        if name == "sum":
            return _sum(_needed_list(operands[0], name))
        if name == "dot" and any(map(is_matrix, operands)):
            return _product(*(_needed_list(each, "a product with a matrix") for each in operands))
        if not lists:
            return part if all(a is b for a, b in zip(operands, part[1:], strict=True)) else apply(name, *operands)
        if name == "vector" and len(operands) != dimension:
            raise InputError("a list in [ ] can't hold a counted field; brackets that only group should be round")
        in_space = any(map(holds_vectors, lists))
        if name == "dot" and not in_space:
            return _product(*(_needed_list(each, name) for each in operands))
        if not in_space or name in ("*", "/"):
            entries = list(map(as_list, operands))
            for place, each in enumerate(entries):
                if isinstance(each, list) and (len(each) == len(lists[0]) or len(each) != dimension):
                    operands[place] = each
        return _for_each(name, operands)

    return written_out(tree)


def as_list(value: Any) -> Any:
    """The entries of a list in [ ], or of arithmetic on one, in lists for a matrix. Anything else stays as it is."""
    if not isinstance(value, tuple) or value[0] in ("dot", "div", "grad"):
        return value
    operands = list(map(as_list, value[1:]))
    if value[0] == "vector":
        return operands
    return _for_each(value[0], operands) if any(isinstance(each, list) for each in operands) else value


def is_matrix(value: Any) -> bool:
    """Whether it is a list of lists."""
    rows = as_list(value)
    return isinstance(rows, list) and all(isinstance(row, list) for row in rows)


def _needed_list(value: Any, use: str) -> list:
    if not isinstance(entries := as_list(value), list):
        raise InputError(f"{use} needs a counted field or a list, and was given a single value")
    return entries


def _for_each(name: str, operands: list) -> Any:
    sizes = sorted({len(each) for each in operands if isinstance(each, list)})
    if not sizes:
        return apply(name, *operands)
    if len(sizes) > 1:
        raise InputError(f"a list or a counted field of {sizes[0]} meets one of {sizes[1]}; they must be equally long")
    return [_for_each(name, [each[i] if isinstance(each, list) else each for each in operands]) for i in range(*sizes)]


def _sum(entries: list) -> Tree:
    return total(_sum(each) if isinstance(each, list) else each for each in entries)


def _product(left: list, right: list) -> Any:
    """The product of two vectors, or of a matrix and a vector either way round."""
    if is_matrix(left) and is_matrix(right):
        raise InputError("dot can't multiply two matrices; write dot(A, dot(B, c))")
    if is_matrix(right):
        if len(set(map(len, right))) > 1:
            raise InputError("the rows of a matrix must be equally long")
        left, right = list(map(list, zip(*right, strict=True))), left
    return [_product(row, right) for row in left] if is_matrix(left) else _sum(_for_each("*", [left, right]))
