"""Solved fields whose equations are linear, with constant coefficients. Each is then a Fourier multiplier of its
source, and needs no solver and no memory.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.matrices import inverse
from hpc_coarsen.formulas.operators import linear_terms, total
from hpc_coarsen.formulas.tree import WAVE, Operator, Tree, apply, evaluate, names_in
from hpc_coarsen.models.box import Box

SINGULAR = 1e-12  # a singular value of a matrix whose rows and columns have been scaled to 1


class Direct(NamedTuple):
    """The tree of each unknown, and the sums of sources whose means must be 0 for there to be a solution."""

    meanings: list[Tree]
    balanced: list[Tree]


def direct_solution(names: Sequence[str], residuals: Sequence[Tree], box: Box, waves: NDArray) -> Direct | None:
    """The unknowns that make some residuals 0, or None if those are not of this kind. They are checked for some
    `waves`, which are rows of kx, ky and kz.
    """
    count = len(names)
    matrix: list[list[Tree]] = [[0.0] * count for _ in names]
    sources: list[Tree] = [0.0] * count
    for i, residual in enumerate(residuals):
        for term in linear_terms(residual, box.walls):
            coefficient, operator, operand = term
            if not names_in(term.tree).intersection(names):
                sources[i] = apply("+", sources[i], term.tree)
            elif isinstance(coefficient, float) and operand in names and box.is_diagonal(operator):
                j = names.index(operand)
                matrix[i][j] = apply("+", matrix[i][j], apply("*", coefficient, box.multiplier(operator)))
            else:
                return None

    answers = inverse(matrix)
    _check_waves(names, answers, waves)
    of_means, unreachable = _for_means(np.array([[_at_zero(each) for each in row] for row in matrix]))

    def contribution(j: int, i: int) -> Tree:
        answer = answers[j][i]
        if isinstance(answer, float):
            return apply("*", -answer, sources[i])
        if len(unreachable):
            answer = apply("where", apply(">", "k2", 0.0), answer, float(of_means[j, i]))
        return apply("negative", apply(Operator(factors=(answer,)), sources[i]))

    meanings = [total(contribution(j, i) for i in range(count)) for j in range(count)]
    balanced = [total(apply("*", *pair) for pair in zip(row, sources, strict=True)) for row in unreachable.tolist()]
    return Direct(meanings, balanced)


def _at_zero(symbol: Tree) -> float:
    return float(evaluate(symbol, dict.fromkeys(WAVE, 0.0)))


def _check_waves(names: Sequence[str], answers: list[list[Tree]], waves: NDArray) -> None:
    values = dict(zip(WAVE, ((waves**2).sum(axis=1), *waves.T), strict=True))
    for name, row in zip(names, answers, strict=True):
        if not all(np.isfinite(evaluate(each, values)).all() for each in row):
            raise InputError(f"model.fields.{name}.solve does not fix {name}: some of its waves leave it unchanged")


def _for_means(matrix: NDArray) -> tuple[NDArray, NDArray]:
    """For k = 0: the matrix's pseudo-inverse, and as rows, the combinations of the equations that no unknown enters."""
    rows = np.abs(matrix).max(axis=1, keepdims=True)
    rows[rows == 0] = 1.0
    columns = np.abs(matrix / rows).max(axis=0, keepdims=True)
    columns[columns == 0] = 1.0
    scaled = matrix / rows / columns
    left, values, _ = np.linalg.svd(scaled)
    unreachable = np.round(left.T[values <= SINGULAR], 14) / rows.T
    largest = np.take_along_axis(unreachable, np.abs(unreachable).argmax(axis=1, keepdims=True), axis=1)
    return np.linalg.pinv(scaled, SINGULAR) / columns.T / rows.T, unreachable / largest
