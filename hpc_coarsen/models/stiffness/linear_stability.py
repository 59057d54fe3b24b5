"""How small waves grow on a uniform state: the eigenvalues of the equation, linearised about it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpc_coarsen.formulas.tree import WAVE, Formula, Tree
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.stiffness_estimate import Stiffness

Where = tuple[Any, Any, Any, float]  # x, y and z, as numbers or by state, and t


def middle_of(box: Box) -> Where:
    """The middle of the box, at t = 0."""
    x, y, z = [*(length / 2 for length in box.lengths), 0.0, 0.0][:3]
    return x, y, z, 0.0


def wave_directions(dimension: int) -> NDArray:
    """Unit vectors along the axes, the diagonals and some lines between."""
    directions = np.array([each for each in itertools.product((0, 1, -1, 2), repeat=dimension) if any(each)], float)
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def sample_waves(box: Box, count: int) -> NDArray:
    """Rows of kx, ky and kz: the uniform wave, and `count` lengths along each axis and diagonal."""
    directions = [each for each in wave_directions(len(box.lengths)) if np.ptp(each[each != 0]) == 0 < each.sum()]
    waves = np.concatenate([np.outer(np.sqrt(np.geomspace(*box.k2, count)), each) for each in directions])
    return np.pad(waves, ((1, 0), (0, 3 - len(box.lengths))))


def symbols_at(equation: Equation, waves: NDArray, stiffnesses: Sequence[Stiffness] = ()) -> NDArray:
    """M and Λ of waves that are given as rows of kx, ky and kz, by [M or Λ, wave, field]. With each field's stiffness,
    Λ is the largest that all its terms with derivatives amount to.
    """
    wave = ((waves**2).sum(axis=1), *waves.T)
    tables = []
    for i, field in enumerate(equation.fields):
        symbols = field.bounded_symbols(stiffnesses[i], *wave)[:2] if stiffnesses else field.symbols(*wave)
        tables.append(np.broadcast_arrays(*symbols, wave[0])[:2])
    return np.array(tables).transpose(1, 2, 0)


def matrix_at(entries: Mapping[tuple[int, int], Tree], count: int, waves: NDArray) -> NDArray:
    """A matrix of functions of k for some waves, by [wave, i, j]."""
    matrices = np.zeros((len(waves), count, count))
    values = Formula(WAVE, list(entries.values()))
    for (i, j), each in zip(entries, values((waves**2).sum(axis=1), *waves.T), strict=True):
        matrices[:, i, j] = each
    return matrices


def growth_matrices(equation: Equation, values: ArrayLike, where: Where, waves: NDArray) -> NDArray:
    """∂(∂φᵢ/∂t)/∂φⱼ by [state, wave, i, j], on uniform fields with the values [field, state]. It has NaN where the
    equation is not defined.
    """
    count = len(equation.fields)
    values = np.reshape(values, (count, -1))
    matrices = np.zeros((count, count, values.shape[1], len(waves)), complex)
    symbol = cache(lambda operator: operator.symbol((waves**2).sum(axis=1), *waves.T))
    with np.errstate(all="ignore"):
        for i, (slopes, row) in enumerate(zip(equation.slopes, equation.slope_values(values, *where), strict=True)):
            for slope, value in zip(slopes, row, strict=True):
                matrices[i, slope.field] += np.reshape(value, (-1, 1)) * symbol(slope.operator)
    matrices = matrices.transpose(2, 3, 0, 1)
    return matrices if matrices.imag.any() else matrices.real  # real eigenproblems are several times cheaper


def uniform_rates(equation: Equation, values: NDArray, where: Where) -> NDArray:
    """∂φ/∂t of uniform fields."""
    return np.array(equation.rate_values(values, *where))


def eigenvalues(matrices: NDArray) -> NDArray:
    """The eigenvalues of each matrix, with NaN for one that is not finite."""
    is_finite = np.isfinite(matrices).all(axis=(-2, -1), keepdims=True)
    found = matrices[..., 0] if matrices.shape[-1] == 1 else np.linalg.eigvals(np.where(is_finite, matrices, 0))
    return np.where(is_finite[..., 0], found, math.nan)


def fastest_wave(equation: Equation, means: Sequence[float], box: Box) -> tuple[float, float] | None:
    """The wavelength and growth rate of the least stable small wave, on uniform fields in the middle of the box at
    t = 0. `means` and `box` are in the model's units. The wavelength is infinite if the longest grows fastest.
    """
    directions = np.pad(wave_directions(len(box.lengths)), ((0, 0), (0, 3 - len(box.lengths))))
    lowest, highest = np.sqrt(box.k2) * [0.01, 1]
    k = np.geomspace(lowest, highest, 200)
    for _ in range(4):
        matrices = growth_matrices(equation, means, middle_of(box), (k[:, None, None] * directions).reshape(-1, 3))
        rates = eigenvalues(matrices).real.reshape(len(k), -1).max(axis=1)
        if np.isnan(rates).any():
            return None
        best = int(rates.argmax())
        peak = k[best]
        k = np.linspace(k[max(best - 1, 0)], k[min(best + 1, len(k) - 1)], 41)
    wavelength = 2 * math.pi / peak if peak > 10 * lowest else math.inf
    return wavelength * equation.units.length, float(rates.max()) / equation.units.time
