"""What the estimates of an equation's stiffness are told of its solved fields: their values on uniform fields, and
how they follow a change of the stepped ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.formulas.linearisation import Slope, linearised
from hpc_coarsen.formulas.matrices import inverse
from hpc_coarsen.formulas.operators import IDENTITY, composed, safe_where_flat, total
from hpc_coarsen.formulas.tree import WAVE, Formula, Operator, SolvedField, Tree, apply, evaluate, names_in, substitute
from hpc_coarsen.models.solved.block import SolvedBlock, regular

MOST_PASSES = 200
CLOSE = 1e-6  # of an unknown. Only estimates use these values
MOST_CONTRAST = 1e6  # between a coefficient's typical value and its least, as far as the bounds follow it


def trees_of_unknowns(block: SolvedBlock, stepped: Sequence[str]) -> dict[str, Tree]:
    """The tree that stands for each unknown of a block, in the equations of the `stepped` fields."""
    operands = sorted(names_in(*block.residuals, *block.guesses) - set(block.names))
    on_uniform_fields = _UniformSolution(block, operands)
    bare = [SolvedField(name, partial(on_uniform_fields, j)) for j, name in enumerate(block.names)]
    meanings = {each.name: (each, 0.0, *operands) for each in bare}
    found: dict[str, Tree] = {}
    for operation, slopes in zip(bare, _slopes(block, stepped), strict=True):
        coefficients = substitute([each.coefficient for each in slopes], meanings)
        by_name = tuple(
            (stepped[each.field], coefficient, each.operator, each.is_indirect)
            for each, coefficient in zip(slopes, coefficients, strict=True)
        )
        found[operation.name] = (replace(operation, slopes=by_name), 0.0, *operands)
    return found


def _slopes(block: SolvedBlock, stepped: Sequence[str]) -> list[list[Slope]]:
    """By the implicit function theorem: minus the inverse of the Jacobian, times each residual's own slopes."""
    sources = [linearised(each, stepped) for each in block.interior]
    if block.is_pointwise:
        answers = [[(each, IDENTITY) for each in row] for row in inverse(regular(block.jacobian))]
    else:
        answers = _answers_to_waves(block)
    found = []
    for row in answers:
        terms: dict[tuple[int, Operator, bool], list[Tree]] = {}
        for (factor, outer), slopes in zip(row, sources, strict=True):
            for each in slopes if factor != 0 else ():
                key = each.field, composed(outer, each.operator) or IDENTITY, each.is_indirect
                terms.setdefault(key, []).append(apply("*", -1.0, factor, safe_where_flat(each.coefficient)))
        found.append([Slope(field, total(each), *rest) for (field, *rest), each in terms.items()])  # type: ignore[arg-type]
    return found


def _answers_to_waves(block: SolvedBlock) -> list[list[tuple[Tree, Operator]]]:
    """The inverse of the Jacobian, with each entry as a coefficient on the grid and a positive function of k.

    The function is that of typical coefficients. The coefficient makes up for where an equation is softer than that.
    """
    box = block.box
    waves = [_wave(block, k2) for k2 in (box.k2[0], box.grid_wave()[0])]
    local = block.symbol(lambda slope: slope.coefficient)

    def softness(i: int) -> Tree:
        if not all(typical := [float(evaluate(block.typical_symbol[i][i], wave)) for wave in waves]):
            return 1.0
        ratios = [apply("abs", apply("/", a, substitute(local[i][i], b))) for a, b in zip(typical, waves, strict=True)]
        return apply("min", reduce(partial(apply, "max"), ratios), MOST_CONTRAST)

    def answer(entry: Tree, i: int, j: int) -> tuple[Tree, Operator]:
        sign = float(np.sign(np.nan_to_num(evaluate(entry, waves[0]))))
        shape = apply("*", sign, entry)
        if block.floats[i] or block.floats[j]:
            shape = apply("where", "k2", shape, 0.0)
        return apply("*", sign, softness(i)), Operator(factors=(shape,))

    rows = inverse(regular(block.typical_symbol))
    return [[answer(entry, i, j) for i, entry in enumerate(row)] for j, row in enumerate(rows)]


def _wave(block: SolvedBlock, k2: float) -> dict[str, float]:
    """The wave along the diagonal that has this k²."""
    dimension = block.box.dimension
    return dict(zip(WAVE, (k2, *((k2 / dimension) ** 0.5 * (axis < dimension) for axis in range(3))), strict=True))


class _UniformSolution:
    """The unknowns on uniform fields, by Newton's method with NumPy. They keep their guesses if nothing fixes them."""

    def __init__(self, block: SolvedBlock, operands: Sequence[str]) -> None:
        self._guesses = Formula(tuple(operands), list(block.guesses))
        self._is_fixed = all(any(row) for row in block.jacobian)
        trees = [block.newton_steps, block.remainders, block.jacobian] if self._is_fixed else []
        self._newton = Formula((block.names, *operands), trees)
        self._latest: tuple[list[NDArray], NDArray] | None = None

    def __call__(self, unknown: int, _: Any, *operands: Any) -> NDArray:
        latest = self._latest
        if latest is None or not all(map(np.array_equal, latest[0], operands)):
            self._latest = latest = list(map(np.array, operands)), self._solve(operands)
        return latest[1][unknown]

    def _solve(self, operands: Sequence[Any]) -> NDArray:
        shape = np.broadcast_shapes(*map(np.shape, operands))

        def table(values: Sequence[Any]) -> NDArray:
            return np.array([np.broadcast_to(each, shape) for each in values], float)

        best = table(self._guesses(*operands))
        if not self._is_fixed:
            return best
        steps, residuals, jacobian = self._newton(best, *operands)
        weights = 1 / table([np.abs(table(row)).max(axis=0) + 1e-150 for row in jacobian])
        least = np.abs(weights * table(residuals)).sum(axis=0)
        step = table(steps)
        for _ in range(MOST_PASSES):
            if not (np.abs(step) > CLOSE * np.abs(best)).any():
                break
            steps, residuals, _ = self._newton(best - step, *operands)
            merit = np.abs(weights * table(residuals)).sum(axis=0)
            is_better = merit < least
            best = np.where(is_better, best - step, best)
            step = np.where(is_better, table(steps), step / 2)
            least = np.where(is_better, merit, least)
        return best
