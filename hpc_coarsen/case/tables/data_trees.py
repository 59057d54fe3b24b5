"""The trees of the parameters that are data, and of `convolve`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpc_coarsen.case.data.calphad import TEMPERATURE, fraction_name
from hpc_coarsen.case.tables.data_tables import CalphadTable, Content, DataTable, MapSample
from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.operators import finite_at_zero, nonlocal_parts, operations_in, total
from hpc_coarsen.formulas.parser import parse
from hpc_coarsen.formulas.splines import Spline
from hpc_coarsen.formulas.tree import CONVOLVE, WAVE, Map, Operator, Tree, apply, evaluate, names_in, rewritten
from hpc_coarsen.grid.grid import Grid


def data_tree(
    name: str, table: DataTable, content: Content | None, arguments: Sequence[Tree], is_of_time: bool, grid: Grid
) -> Tree:
    """The tree of a parameter, from those of its arguments. A table `is_of_time` if its argument was written with t.

    With no content the tree only has the right names, which is enough to check a case without its files.
    """
    if isinstance(content, MapSample):
        sample = np.array(content.values, ndmin=grid.dimension)
        return (Map(name, sample, grid.lengths, content.span), *"xyz"[: grid.dimension])
    if content is None:
        return apply("+", 0.5, apply("*", 0.1, apply("tanh", total(arguments))))
    if isinstance(table, CalphadTable):
        return _gibbs_energy(content.decode(), [TEMPERATURE, *map(fraction_name, table.composition)], arguments)
    spline = Spline(name, content, is_straight=is_of_time)
    (argument,) = arguments
    low, high = spline.allowed
    if isinstance(argument, float) and not low <= argument <= high:
        raise InputError(spline.out_of_range(table.arguments[0], argument))
    return apply(spline, argument)


def _gibbs_energy(text: str, names: list[str], arguments: Sequence[Tree]) -> Tree:
    """At a constant temperature, only the pieces that hold there are kept."""
    meanings = dict(zip(names, arguments, strict=True))

    def rule(part: Any, visit: Any) -> Tree | None:
        if isinstance(part, tuple) and part[0] == "where" and isinstance(condition := visit(part[1]), float):
            return visit(part[2] if condition else part[3])
        return meanings[part] if isinstance(part, str) else None

    return rewritten(parse(text, (), names), rule)


def with_kernels(tree: Tree, grid: Grid) -> Tree:
    """A tree with an `Operator` for each `convolve`."""

    def rule(part: Any, visit: Any) -> Tree | None:
        if not (isinstance(part, tuple) and part[0] == CONVOLVE):
            return None
        kernel = part[1]
        _check_kernel(kernel, grid)
        if isinstance(kernel, float):
            return apply("*", kernel, visit(part[2]))
        return apply(Operator(factors=(finite_at_zero(kernel),)), visit(part[2]))

    return rewritten(tree, rule) if CONVOLVE in operations_in(tree) else tree


def _check_kernel(kernel: Tree, grid: Grid) -> None:
    """A real kernel in space has a multiplier that is even in k. Between walls it must not tell left from right."""
    allowed = WAVE[: 1 + grid.dimension]
    if not names_in(kernel) <= set(allowed) or nonlocal_parts(kernel):
        raise InputError(f"the first argument of convolve is its kernel, a function of {', '.join(allowed)} alone")
    largest = np.pi / np.array(grid.spacing)[:, None]
    k = largest * np.random.default_rng(0).uniform(-1, 1, (grid.dimension, 64)) * np.geomspace(1e-3, 1, 64)

    def at(signs: Any) -> Any:
        return evaluate(kernel, dict(zip(allowed, ((k**2).sum(axis=0), *(signs * k)), strict=True)))

    if not np.isfinite(at(1.0)).all():
        raise InputError("the kernel of convolve is not finite for every wave of the grid")
    mirrors = 1 - 2 * np.eye(grid.dimension)[list(grid.walls), :, None]
    if not all(np.allclose(at(signs), at(1.0), rtol=1e-9, atol=0) for signs in (-1.0, *mirrors)):
        raise InputError(
            "the kernel of convolve must stay the same when k changes sign, or its component across a wall does; write "
            "an odd factor as a derivative, as in convolve(…, dx(u))"
        )
