"""The transforms between the grid and the modes, one axis at a time. `grid/axes.py` says which each axis takes."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from hpc_coarsen.grid.axes import Axis
from hpc_coarsen.grid.derivatives import is_reversed
from hpc_coarsen.grid.grid import Grid


def forward(values: NDArray, grid: Grid, moved: tuple[int, ...]) -> NDArray:
    """The sum over the points of the values times each wave. The modes are then moved as Dᵀ moves them."""
    *others, last = grid.axes
    if last.has_walls:  # the cosine modes k and n − k share a complex number
        cosines = fft.dct(values) / 2
        real, imaginary = last.mode_numbers()
        modes = cosines[..., real] - 1j * np.where(imaginary > 0, cosines[..., imaginary], 0)
    else:
        modes = fft.rfft(values)
    for index, axis in enumerate(others):
        if axis.has_walls:
            modes = fft.dct(modes, axis=index, norm="ortho") * axis.n**0.5
        elif axis.keeps_parts_apart:
            modes = _with_hartley_signs(_hartley(modes, index), index)
        else:
            modes = fft.fft(modes, axis=index)
    for index in moved:
        modes = _moved(modes, grid.axes[index], index, -1j)
    return np.stack([modes.real, modes.imag], axis=-1)


def inverse(parts: NDArray, grid: Grid, moved: tuple[int, ...]) -> NDArray:
    """The sum over the modes of each times its wave, once they have been moved as the derivative D moves them."""
    *others, last = grid.axes
    modes = parts[..., 0] + 1j * parts[..., 1]
    for index in moved:
        modes = _moved(modes, grid.axes[index], index, 1j)
    for index, axis in enumerate(others):
        if axis.has_walls:
            modes = fft.idct(modes, axis=index, norm="ortho") * axis.n**0.5
        elif axis.keeps_parts_apart:
            modes = _hartley(_with_hartley_signs(modes, index), index)
        else:
            modes = fft.ifft(modes, axis=index, norm="forward")
    if not last.has_walls:
        return fft.irfft(modes, last.n, norm="forward")
    real, imaginary = last.mode_numbers()
    cosines = np.zeros(grid.shape, parts.dtype)
    cosines[..., real] = modes.real
    cosines[..., imaginary[1:]] -= modes.imag[..., 1:]
    if last.n % 2 == 0:  # both parts hold the mode n/2
        cosines[..., last.n // 2] /= 2
    return fft.idct(cosines, norm="forward")


def _moved(modes: NDArray, axis: Axis, index: int, unit: complex) -> NDArray:
    """The move of a derivative along one axis, which `grid/derivatives.py` explains. `unit` is i for D, −i for Dᵀ."""
    if is_reversed(axis):
        return _mirrored(modes, index)
    if axis.has_walls:
        return modes.imag + 1j * modes.real
    return unit * modes


def _mirrored(modes: NDArray, index: int) -> NDArray:
    """The modes with k and n − k exchanged along one axis."""
    return np.roll(np.flip(modes, index), 1, index)


def _hartley(values: NDArray, index: int) -> NDArray:
    """The sum of the values times cos kx + sin kx along one axis. It is its own inverse, but for a factor n."""
    waves = fft.fft(values, axis=index)
    return ((1 + 1j) * waves + (1 - 1j) * _mirrored(waves, index)) / 2


def _with_hartley_signs(modes: NDArray, index: int) -> NDArray:
    """Hartley's modes above n/2 are stored with a minus sign."""
    n = modes.shape[index]
    is_upper = np.expand_dims(2 * np.arange(n) > n, tuple(range(1, modes.ndim - index)))
    return np.where(is_upper, -modes, modes)
