"""The quantities of Cheng's error analysis, for any run, and the forms that the paper predicts for them.

Functions of runs return the user's units. Those of plain numbers work in the scaled form, as a1, a2, A and B do.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpc_coarsen.analysis.run import Run
from hpc_coarsen.builders.measurements import SHELL_ROUNDING
from hpc_coarsen.errors import InputError
from hpc_coarsen.grid.grid import Grid

__all__ = [
    "analytic_step",
    "effective_step",
    "exact_infinite_step",
    "field_error",
    "paper_field_error",
    "paper_infinite_step",
    "scaled_structure",
    "scaling_functions",
    "time_derivative_correlation",
]


def effective_step(k: ArrayLike, dt: float, a1: float = 3.0, a2: float = 0.0, conserved: bool = True) -> NDArray:
    """dt_eff(k, dt): the Euler step that would move mode k as far as an eyre step does."""
    k2 = np.square(k)
    with np.errstate(divide="ignore"):
        return 1 / (1 / dt + (k2 if conserved else 1) * (a1 - 1 + (1 - a2) * k2))


def exact_infinite_step(a1: float = 3.0, a2: float = 0.0) -> float:
    """The time that an Allen-Cahn step with dt = ∞ is worth, 1 / [(a1 − 1) + 0.4 (1 − a2)]. It comes from projecting
    the update on a tanh interface.
    """
    return 1 / (a1 - 1 + 0.4 * (1 - a2))


def paper_infinite_step(a1: float = 3.0, a2: float = 0.0, xi: float = 0.92) -> float:
    """The paper's form for the time that such a step is worth, without its correction in √τ."""
    return float(xi * np.arctan(np.sqrt((1 - a2) / (a1 - 1)) / xi) / np.sqrt((a1 - 1) * (1 - a2)))


def paper_field_error(k: ArrayLike, prefactor: float, tau: ArrayLike, since: float | None = None) -> NDArray:
    """The paper's |Δφ_k| for Cahn-Hilliard with dt = A τ^(2/3), up to a constant: that of one step at `tau`, or that
    gathered between `since` and `tau`.
    """
    tau = np.asarray(tau, float)
    growth = prefactor * tau ** (-1 / 6) if since is None else 6 * (tau ** (1 / 6) - since ** (1 / 6))
    return np.sqrt(prefactor / np.asarray(k)) * growth


def analytic_step(run: Run) -> tuple[NDArray, NDArray]:
    """τ, and the mean Δτ of a step, between each row of the series and the next.

    Rows are counted in whole steps, so use a series scheduled by `steps`.
    """
    series = run.reader.series
    if "tau" not in series:
        raise InputError(f"{run.path} has no series with an analytic time")
    steps, rows = np.unique(series["step"][::-1], return_index=True)
    tau = series["tau"][::-1][rows]
    return (tau[1:] + tau[:-1]) / 2, np.diff(tau) / np.diff(steps)


def scaled_structure(run: Run, record: int = -1) -> tuple[NDArray, NDArray]:
    """y = k/E and E^d S(yE). The paper has d = 2."""
    factor = run.reader.structure_factor(record)
    energy = run.reader.structure["energy"][record]
    return factor.k / energy, factor.S * energy**run.reader.grid.dimension


def scaling_functions(run: Run, record: int = -1) -> tuple[NDArray, NDArray, NDArray]:
    """x = kL, g = S / L^d and h = x² g, with L = σ/E. The paper's tails are g ∼ x⁻³ and h ∼ x⁻¹."""
    if "length_energy" not in run.reader.structure:
        raise InputError(f"{run.path} has no structure factor with a domain length")
    factor = run.reader.structure_factor(record)
    length = run.reader.structure["length_energy"][record]
    x = factor.k * length
    g = factor.S / length**run.reader.grid.dimension
    return x, g, x**2 * g


def field_error(run: Run, index: int, reference: Run, reference_index: int) -> tuple[NDArray, NDArray]:
    """k, and the rms |Δφ_k| in each shell between two snapshots, normalised as √S is. Both are read whole.

    With snapshots at equal energy this is the paper's multi-step error, or after one step its single-step error.
    """
    if run.reader.grid.shape != reference.reader.grid.shape:
        raise InputError(f"{run.path} and {reference.path} have different grids")
    k, power = shell_power(
        run.reader.read_field(index)[0] - reference.reader.read_field(reference_index)[0], run.reader.grid
    )
    return k, np.sqrt(power)


def time_derivative_correlation(run: Run, first: int = -2, second: int = -1) -> tuple[NDArray, NDArray]:
    """k, and T(k) = ⟨|∂φ_k/∂t|²⟩ from two snapshots of a converged run. Interfaces must move less than their width."""
    (before, then) = run.reader.read_field(first)
    (after, now) = run.reader.read_field(second)
    if not 0 < abs(now["time"] - then["time"]) < np.inf:
        raise InputError("T(k) needs two snapshots at different, finite times")
    return shell_power((after - before) / (now["time"] - then["time"]), run.reader.grid)


def shell_power(field: NDArray, grid: Grid) -> tuple[NDArray, NDArray]:
    """S(k) of an array in memory."""
    from scipy import fft  # slow to load

    periodic = [axis for axis in range(grid.dimension) if axis not in grid.walls]
    spectrum = fft.fftn(fft.dctn(field, axes=grid.walls, norm="ortho"), axes=periodic, norm="ortho")
    wavenumbers = [replace(axis, is_last=False).wavenumbers()[0] for axis in grid.axes]
    k = np.sqrt(sum(np.meshgrid(*(each**2 for each in wavenumbers), indexing="ij")))
    power = np.abs(spectrum) ** 2 * grid.volume / grid.points
    shell = np.floor(np.ravel(k) / grid.shell_width() + SHELL_ROUNDING).astype(int)
    modes, radii, sums = (np.bincount(shell, np.ravel(each))[1:] for each in (np.ones(k.size), k, power))
    return radii[modes > 0] / modes[modes > 0], sums[modes > 0] / modes[modes > 0]
