"""Refusing an equation whose waves grow the faster the shorter they are. Its solution would be the grid's own."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.operators import linear_terms, nonlocal_parts
from hpc_coarsen.formulas.tree import Formula, Operator, Tree, apply, rewritten
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.stiffness.linear_stability import eigenvalues
from hpc_coarsen.models.summary import Summary

SHORT = (30.0, 100.0)  # two wavenumbers, over the grid's largest
WIDTHS = (4.0, 64.0)  # in spacings, over which a field is taken to cross its range
INSIDE = 0.9  # of the way from a field's mean to each end of its range
NO_SIZE = 1e-30  # of a field that starts at 0. Its gradient has a direction, and is slight in any units


def check_well_posed(equation: Equation, start: Summary, place: Mapping[str, float], spacing: Sequence[float]) -> None:
    """Linearise the equation about values that the start has, with gradients in many directions. It is refused only if
    it is ill-posed for steep gradients and for gentle ones.
    """
    dimension = len(spacing)
    means = [each.mean for each in start.ranges]
    states = [means]
    for i, each in enumerate(start.ranges):
        states += [[*means[:i], each.mean + INSIDE * (end - each.mean), *means[i + 1 :]] for end in each[1:]]
    sizes = [each.high - each.low or each.size or NO_SIZE for each in start.ranges]
    is_steep = any(nonlocal_parts(slope.coefficient) for row in equation.slopes for slope in row)
    slopes = _directions(dimension, 64 if is_steep else 0)
    waves = _directions(dimension, 32)
    trees = [[_with_gradients(slope.coefficient, equation.names) for slope in row] for row in equation.slopes]
    leaves = (*place, "t", *equation.names, *(f"{name},{a}" for name in equation.names for a in range(dimension)))
    coefficients = Formula(leaves, trees)

    def is_ill_posed(values: Sequence[float], width: float) -> NDArray:
        """By [direction of the gradient, direction of the wave]."""
        given: dict[str, Any] = {**place, "t": 0.0, **dict(zip(equation.names, values, strict=True))}
        for name, size in zip(equation.names, sizes, strict=True):
            given |= {f"{name},{a}": size / (width * min(spacing)) * slopes[:, a, None] for a in range(dimension)}
        matrices = np.zeros((len(SHORT), len(slopes), len(waves), len(means), len(means)), complex)
        k = np.multiply.outer(waves.T, np.multiply(SHORT, math.pi / min(spacing))).swapaxes(1, 2)[:, :, None]
        for i, (row, found) in enumerate(zip(equation.slopes, coefficients(*map(given.get, leaves)), strict=True)):
            for slope, value in zip(row, found, strict=True):
                matrices[..., i, slope.field] += value * slope.operator.symbol((k**2).sum(axis=0), *k)
        rates = eigenvalues(matrices)
        longer, shorter = rates.real.max(axis=-1)
        return (longer > 1e-9 * np.abs(rates[0]).max(axis=-1)) & (shorter > 2 * longer)

    with np.errstate(all="ignore"):
        for values in states if len(states) < 10 else states[:1]:
            if (found := np.logical_and(*(is_ill_posed(values, width) for width in WIDTHS))).any():
                raise _refusal(equation, values, is_anisotropic=not found.any(axis=1).all())


def _with_gradients(tree: Tree, names: Sequence[str]) -> Tree:
    """A tree with the name "phi,0" for ∂φ/∂x, and so on. Higher derivatives are left, and so are evaluated as 0."""

    def rule(part: Any, _: Any) -> Tree | None:
        if isinstance(part, tuple) and isinstance(part[0], Operator):
            match linear_terms(part):
                case [(factor, Operator(orders, ()), name)] if name in names and sum(orders) == 1:
                    return apply("*", factor, f"{name},{orders.index(1)}")
        return None

    return rewritten(tree, rule)


def _directions(dimension: int, count: int) -> NDArray:
    """Rows of three components: the axes, and about `count` other unit vectors that are spread evenly."""
    turns = np.arange(count * (dimension > 1)) + 0.5
    height = 1 - 2 * turns / max(count, 1) if dimension == 3 else 0 * turns
    angle = turns * math.pi * (1 + math.sqrt(5) if dimension == 3 else 2 / max(count, 1))
    radius = np.sqrt(1 - height**2)
    others = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
    return np.vstack([np.eye(3)[:dimension], others])


def _refusal(equation: Equation, values: Sequence[float], is_anisotropic: bool) -> InputError:
    units = equation.units
    state = ", ".join(
        f"{n} = {units.offset + units.field * v:.3g}" for n, v in zip(equation.names, values, strict=True)
    )
    cause = (
        "the gradient energy or the diffusion is negative there. Check the signs, and that a matrix of their "
        "coefficients is positive"
    )
    if is_anisotropic:
        cause = (
            "the anisotropy is too strong, so interfaces at some angles have a negative stiffness. For 1 + ε cos 4θ, ε "
            "must be below 1/15. Weaken it"
        )
    return InputError(
        f"the equation is ill-posed: the shorter a wave is, the faster it grows. This was found near {state}: {cause}, "
        "or add a term of higher order to the energy, such as a multiple of lap(phi)^2"
    )
