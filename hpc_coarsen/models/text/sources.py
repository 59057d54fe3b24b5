"""The sources: writing out the μ and the rates in them, and finding the terms that a step can treat implicitly."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import numpy as np

from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.linearisation import Slope
from hpc_coarsen.formulas.operators import IDENTITY, linear_terms, nonlocal_parts, operations_in, total
from hpc_coarsen.formulas.tree import Tree, apply, distinct_parts, rewritten
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.stiffness.linear_stability import sample_waves


class SplitSource(NamedTuple):
    """source = rest + Σ diffusion + Σ rates × ∂φⱼ/∂t"""

    rest: Tree
    diffusion: list[Slope]  # constant multiples of derivatives of the fields
    rates: dict[int, float]


def written_out(tree: Tree, operation: str, meanings: dict[str, Tree]) -> Tree:
    """A tree with mu(…) or rate(…) of each field replaced by its meaning."""

    def rule(part: Any, _: Any) -> Tree | None:
        return meanings[part[1]] if isinstance(part, tuple) and part[0] == operation else None

    return rewritten(tree, rule) if operation in operations_in(tree) else tree


def in_order_of_rates(sources: Sequence[Tree], names: Sequence[str]) -> list[int]:
    """The fields, each after those whose rates its source uses."""
    needs = {
        name: [part[1] for part in distinct_parts(source) if isinstance(part, tuple) and part[0] == "rate"]
        for name, source in zip(names, sources, strict=True)
    }
    try:
        return list(map(names.index, TopologicalSorter(needs).static_order()))
    except CycleError as error:
        circle = " → ".join(f"rate({name})" for name in error.args[1])
        raise InputError(f"model: these rates depend on themselves: {circle}; solve for one of them by hand") from None


def without_rates(source: Tree, names: Sequence[str], box: Box) -> tuple[Tree, dict[int, float]]:
    """A source without its constant multiples of other fields' rates, and those factors."""
    if "rate" not in operations_in(source):
        return source, {}
    rest = []
    rates = dict[int, float]()
    for term in linear_terms(source, box.walls):
        match term:
            case (float(factor), operator, ("rate", name)) if operator == IDENTITY:
                rates[names.index(name)] = rates.get(names.index(name), 0.0) + factor
            case _:
                rest.append(term.tree)
    return total(rest), rates


def without_diffusion(
    source: Tree, i: int, names: Sequence[str], box: Box, others: Collection[int]
) -> tuple[Tree, list[Slope]]:
    """A field's source without the terms that are diagonal in Fourier space, and those terms. They may be in
    the field itself, or in some `others`.

    One that makes the field's own waves grow stays. It would also grow the modes that rounding makes, which belong to
    no real field, and which only a pass over the grid removes.
    """
    if not nonlocal_parts(source):
        return source, []
    rest = []
    found = []
    waves = sample_waves(box, 16)
    for term in linear_terms(source, box.walls):
        factor, operator, name = term
        if isinstance(factor, float) and name in names and operator != IDENTITY and box.is_diagonal(operator):
            j = names.index(name)
            rates = factor * np.real(operator.symbol((waves**2).sum(axis=1), *waves.T))
            if np.all(rates <= 0) if j == i else j in others:
                found.append(Slope(j, factor, operator))
                continue
        rest.append(term.tree)
    return total(rest), found


def damping_rates(diffusion: Collection[Slope], box: Box) -> dict[int, Tree]:
    """Minus the multiplier that some such terms apply to each field."""
    terms = [(each.field, apply("*", -1.0, each.coefficient, box.multiplier(each.operator))) for each in diffusion]
    return {j: total(tree for field, tree in terms if field == j) for j, _ in terms}
