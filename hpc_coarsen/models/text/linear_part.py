"""Λ, the linear operator: the part of an energy that is diagonal in Fourier space."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.tree import Tree, apply, evaluate
from hpc_coarsen.models.equation import WAVE, Box
from hpc_coarsen.models.stiffness.linear_stability import wave_directions


def checked_linear(kappa: float, linear: Tree, box: Box) -> tuple[Tree, float]:
    """kappa k² + `linear`, and the constant that must be added to keep it from being negative."""
    total, dimension = apply("+", apply("*", kappa, "k2"), _finite_at_zero(linear)), len(box.lengths)
    directions = wave_directions(dimension)
    k = np.sqrt(np.concatenate([[0.0], np.geomspace(*box.k2, 400)]))

    def along(directions: NDArray) -> NDArray:
        components = [*(np.outer(each, k) for each in directions.T), 0.0, 0.0]
        return evaluate(total, dict(zip(WAVE, [k**2, *components], strict=False))) + np.zeros((len(directions), len(k)))

    values = along(directions)
    if not np.isfinite(values).all():
        raise InputError("it is not finite for every wave of the grid")
    mirrors = 1 - 2 * np.eye(dimension) if box.walls else [-1.0]
    if not all(np.allclose(along(directions * each), values, rtol=1e-9, atol=0) for each in mirrors):
        what = "any one of kx, ky and kz changes sign, as the box has walls" if box.walls else "k changes sign"
        raise InputError(f"it must stay the same when {what}")
    if values.min() < 0 and values[:, -1].min() == values.min() < values[:, 0].min():
        raise InputError("the shortest waves lower the energy most, so the equation has no solution")
    return total, max(0.0, -1.01 * float(values.min()))


def _finite_at_zero(tree: Tree) -> Tree:
    """A tree with each term that is not finite at k = 0 taken as 0 there, and the others left as they are."""

    def is_finite(part: Tree) -> bool:
        return bool(np.isfinite(evaluate(part, dict.fromkeys(WAVE, 0.0))))

    if not isinstance(tree, tuple) or is_finite(tree):
        return tree
    if tree[0] in ("+", "-", "negative", "*") or (tree[0] == "/" and isinstance(tree[2], float)):
        return apply(tree[0], *map(_finite_at_zero, tree[1:]))
    return apply("where", apply(">", "k2", 0.0), tree, 0.0)
