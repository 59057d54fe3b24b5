"""Khachaturyan's kernel B(n). With uniform moduli, a wave of misfit along n has the energy h B(n) h / 2.

    B(n) = ε⁰ : σ⁰ − n·σ⁰ (n·C·n)⁻¹ σ⁰·n,    σ⁰ = C : ε⁰

Arrays here are numbers: C is a matrix, and each column of `misfits` is one ε⁰, both in Voigt's notation.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.formulas.expression import Expression, where
from hpc_coarsen.formulas.tree import WAVE, Tree
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.mechanics.elasticity import NORMAL


def kernel(stiffness: NDArray, misfits: NDArray, directions: NDArray) -> NDArray:
    """B by [direction, misfit, misfit]."""
    acoustic, tractions, clamped = _parts(stiffness, misfits, directions)
    return clamped - tractions.swapaxes(1, 2) @ np.linalg.solve(acoustic, tractions)


def mean_stiffness(stiffness: NDArray, free: Sequence[int]) -> tuple[NDArray, NDArray]:
    """What is left of C if some components of the strain give way, and their compliance."""
    compliance = np.zeros_like(stiffness)
    block = np.ix_(free, free)
    compliance[block] = np.linalg.inv(stiffness[block])
    rest = stiffness - stiffness @ compliance @ stiffness
    rest[list(free)] = rest[:, list(free)] = 0.0
    return rest, compliance


def kernel_tree(stiffness: NDArray, one: NDArray, other: NDArray, free: Sequence[int], box: Box) -> Tree:
    """B of two misfits, as a function of the wave. It is a ratio of two polynomials, by Schur's formula for a
    determinant, and so takes one division. Their coefficients are found from their values at roots of unity.
    """
    sizes = [np.abs(each).max() for each in (stiffness, one, other)]
    stiffness = stiffness / sizes[0]
    misfits = np.stack([one / sizes[1], other / sizes[2]], axis=1)
    shape = (2 * box.dimension + 1,) * box.dimension
    roots = np.exp(2j * np.pi * np.indices(shape).reshape(box.dimension, -1).T / shape[0])
    acoustic, tractions, clamped = _parts(stiffness, misfits, roots)
    corner = np.full((len(roots), 1, 1), clamped[0, 1])
    bordered = np.block([[acoustic, tractions[:, :, 1:]], [tractions[:, None, :, 0], corner]])
    top, bottom = (np.fft.fftn(np.linalg.det(each).reshape(shape)).real for each in (bordered, acoustic))
    top, bottom = (np.where(np.abs(each) > 1e-13 * bottom.max(), each / bottom.max(), 0.0) for each in (top, bottom))

    k2, *k = map(Expression, WAVE[: 1 + box.dimension])
    scaled = [min(box.spacing) * each for each in k]
    found = _polynomial(top, scaled) / _polynomial(bottom, scaled)
    for axis in range(box.dimension):
        if top.swapaxes(0, axis)[1::2].any():  # the shortest wave is its own mirror image, and has no sign
            found = where(abs(k[axis]) < box.nyquist_limits[axis], found, clamped[0, 1])
    at_zero = misfits[:, 0] @ mean_stiffness(stiffness, free)[0] @ misfits[:, 1]
    return (float(np.prod(sizes)) * where(k2 > 0, found, at_zero)).tree if top.any() or at_zero else 0.0


def _parts(stiffness: NDArray, misfits: NDArray, directions: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """n·C·n and σ⁰·n for each direction, and ε⁰ : σ⁰."""
    axes = range(directions.shape[1])
    strains = np.zeros((len(directions), len(stiffness), len(axes)), directions.dtype)  # of each displacement
    strains[:, axes, axes] = directions
    for row, (a, b) in enumerate(combinations(axes, 2), NORMAL):
        strains[:, row, a] = directions[:, b]
        strains[:, row, b] = directions[:, a]
    forces = strains.swapaxes(1, 2) @ stiffness
    return forces @ strains, forces @ misfits, misfits.T @ stiffness @ misfits


def _polynomial(table: NDArray, k: Sequence[Expression]) -> Any:
    """By Horner's rule, with kx outermost, as only that changes along a kernel's line."""
    if not k:
        return Expression(float(table))
    step = 1 if table[1::2].any() else 2
    found = Expression(0.0)
    for row in table[::step][::-1]:
        found = found * (k[0] if step == 1 else k[0] * k[0]) + _polynomial(row, k[1:])
    return found
