"""Small matrices whose entries are expressions. Entries that are 0 fold away, so a sparse matrix stays cheap."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np

from hpc_coarsen.formulas.expression import Expression, double, rounded, tree_of, where
from hpc_coarsen.formulas.tree import Tree, apply


def solve(matrix: Sequence[Sequence[Any]], right: Sequence[Any], cast: Callable = double) -> list[Expression]:
    """The x for which matrix × x = right, by Gaussian elimination.

    Rows can't be exchanged, as each mode would need its own order. Working in double precision makes up for that: the
    solution is a step's correction, of which a few digits are enough. A matrix that is positive definite needs no
    exchange, and may be `cast` to less.
    """
    if len(right) == 1:
        return [right[0] / matrix[0][0]]
    rows = [[_cast(each, cast) for each in (*row, last)] for row, last in zip(matrix, right, strict=True)]
    for i in range(len(rows)):
        reciprocal = 1 / rows[i][i]
        rows[i] = [each * reciprocal for each in rows[i]]
        for below in range(i + 1, len(rows)):
            rows[below] = [a - rows[below][i] * b for a, b in zip(rows[below], rows[i], strict=True)]
    found: dict[int, Any] = {}
    for i in reversed(range(len(rows))):
        found[i] = rows[i][-1] - sum(rows[i][j] * x for j, x in found.items())
    return [rounded(found[i]) for i in range(len(rows))]


def inverse(matrix: Sequence[Sequence[Tree]]) -> list[list[Tree]]:
    """The inverse of a matrix of trees, by Cramer's rule. Unlike elimination it needs no pivots, so any entry may be 0
    at some points. Its cost grows as 2ⁿ, so the matrix must be small or sparse.
    """
    everyone = tuple(range(len(matrix)))

    @cache
    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> Tree:
        if not rows:
            return 1.0
        terms = [
            apply("*", (-1.0) ** place, entry, minor(rows[1:], without(columns, column)))
            for place, column in enumerate(columns)
            if (entry := matrix[rows[0]][column]) != 0
        ]
        return apply("+", 0.0, *terms)

    def without(indices: tuple[int, ...], index: int) -> tuple[int, ...]:
        return tuple(each for each in indices if each != index)

    reciprocal = apply("/", 1.0, minor(everyone, everyone))
    return [
        [apply("*", (-1.0) ** (i + j), minor(without(everyone, j), without(everyone, i)), reciprocal) for j in everyone]
        for i in everyone
    ]


def cholesky(matrix: Sequence[Sequence[Any]]) -> list[list[Any]]:
    """The rows, up to the diagonal, of the triangular R for which R Rᵀ is a symmetric matrix. That may be singular."""
    if len(matrix) == 1:
        return [[np.sqrt(matrix[0][0])]]
    rows: list[list[Any]] = []
    for i, given in enumerate(matrix):
        row: list[Any] = []
        rows.append(row)
        for j in range(i + 1):
            rest = _cast(given[j], double) - sum(a * b for a, b in zip(row, rows[j], strict=False))
            row.append(np.sqrt(np.maximum(rest, 0.0)) if j == i else where(rows[j][j] > 0, rest / rows[j][j], 0.0))
    return rows


def connected(count: int, pairs: Iterable[tuple[int, int]]) -> list[tuple[int, ...]]:
    """For each row of a matrix with entries at these places, the rows that they join to it, directly or not."""
    groups = [{i} for i in range(count)]
    for i, j in pairs:
        for member in (both := groups[i] | groups[j]):
            groups[member] = both
    return [tuple(sorted(each)) for each in groups]


def _cast(entry: Any, cast: Callable) -> Expression:
    return cast(entry) if isinstance(tree_of(entry), tuple) else Expression(tree_of(entry))
