"""First derivatives D, which act on the modes, as in −∇·(M ∇μ) = Σ Dᵀ M D μ.

Along any axis D multiplies each mode by its k and then moves it, in a way that keeps lengths:

- Fourier modes are multiplied by i.
- A cosine's derivative is a sine, and sin kx at point j is (−1)ʲ times the cosine of mode n − k. So the modes k and
  n − k change places. The transform leaves out the (−1)ʲ, which `signs` gives.
- Hartley's modes k and n − k change places too.
- On a last axis with walls, those two are the parts of one complex number.

D can't hold a periodic axis's Nyquist mode. What it misses of k² is the *remainder*.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.formulas.expression import Expression, where
from hpc_coarsen.grid.axes import Axis
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.grid.regions import Region

MOST_SAMPLES = 64  # of another axis's wavenumbers, in a mean over them


def is_reversed(axis: Axis) -> bool:
    """Whether D makes the modes k and n − k change places. If not, it exchanges the two parts of each mode."""
    return not axis.is_last and axis.angles() is not None


def signs(axis: Axis) -> NDArray | float:
    """What the values at the points must be multiplied by, after the transform of a derivative."""
    if not axis.has_walls:
        return -1.0 if is_reversed(axis) else 1.0
    return (-1.0) ** np.arange(axis.n) * (1 if axis.is_last else -1)


def signs_in(grid: Grid, region: Region, axis: int) -> NDArray:
    """The `signs` of one axis, shaped to multiply the values in a region."""
    own = np.broadcast_to(signs(grid.axes[axis]), grid.shape[axis])[region[axis]]
    return own.reshape(-1, *[1] * (grid.dimension - 1 - axis))


def nyquist_limit(axis: Axis) -> float:
    """A wavenumber above every |k| that D keeps, and below that of a periodic axis's Nyquist mode."""
    return math.pi / axis.spacing * (2.0 if axis.has_walls else 1 - 0.5 / axis.n)


def multipliers(grid: Grid, k2: Expression, k: list[Expression]) -> tuple[list, list, Any]:
    """The multipliers of D and of −∂² along each axis, and the remainder. They make up the chosen Laplacian's k², so
    that a uniform M gives the run of a constant one.
    """
    share = 1.0 if grid.laplacian == "spectral" else where(k2 > 0, k2 / sum(each * each for each in k), 1.0)
    held = [where(abs(each) < nyquist_limit(axis), each, 0.0) for each, axis in zip(k, grid.axes, strict=True)]
    remainder = share * sum((a - b) ** 2 for a, b in zip(k, held, strict=True))
    return [np.sqrt(share) * each for each in held], [share * each**2 for each in k], remainder


def diagonal(grid: Grid, along: int | None, symbol: Callable[..., NDArray]) -> NDArray | float:
    """The matrix elements from each point to itself of D V, along an axis with walls, or with no axis, of V.

    V is diagonal in k, and `symbol` gives it from k², kx, ky and kz. The mirror images in other walls are left out.
    """
    waves = [replace(axis, is_last=False).wavenumbers()[0] for axis in grid.axes]
    for i, (k, axis) in enumerate(zip(waves, grid.axes, strict=True)):
        if i != along and len(k) > MOST_SAMPLES:
            waves[i] = (np.arange(MOST_SAMPLES) + 0.5) * np.pi / (MOST_SAMPLES * axis.spacing)
    waves = list(np.meshgrid(*waves, indexing="ij", sparse=True))
    k2 = grid.k2([grid.second_derivative_of(k, i) for i, k in enumerate(waves)])
    values = symbol(k2, *[*waves, 0.0][:3]) + 0 * k2
    if along is None:
        return float(values.mean())
    values = values * waves[along] * np.sqrt(k2 / np.maximum(sum(k**2 for k in waves), 1e-300))
    by_mode = values.mean(axis=tuple(i for i in range(grid.dimension) if i != along))
    n = grid.shape[along]
    sines = np.fft.ifft(by_mode * np.exp(1j * np.pi * np.arange(n) / n)).imag  # Σ 2 sin kx cos kx / n
    return sines * (-1.0) ** np.arange(n) * (-1 if grid.axes[along].is_last else 1)
