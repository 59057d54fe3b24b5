"""The numbers of a `Noise`. Each line of the grid, or of the modes, has its own stream for each key and step."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.normals import counter_of, normal_pair, philox
from hpc_coarsen.grid.grid import Grid


def on_points(grid: Grid, key: int, step: int) -> NDArray:
    """A standard normal number at each point. A row along the last axis is drawn in the order of its `slots`."""
    rows = _normals(math.prod(grid.shape[:-1]), grid.shape[-1], key, step)
    return rows[:, grid.axes[-1].slots()].reshape(grid.shape)


def on_modes(grid: Grid, key: int, step: int) -> NDArray:
    """A standard normal number for each part of each mode, with the symmetry that the modes of a real field have."""
    shape = grid.spectral_shape
    lines = _normals(math.prod(shape[1:]), 2 * shape[0], key, step)  # along kx, in natural order
    modes = lines.view(np.complex64).reshape(shape[::-1]).T

    # Where the last axis's k is 0 or n/2, the mirror image of each mode is stored too, and the two are averaged.
    last = grid.axes[-1]
    images = modes[np.ix_(*(axis.mirror_images() for axis in grid.axes[:-1]))].conj()
    if last.has_walls:  # the two parts of the mode n/2 are opposite
        images[..., 1:] *= -1j
    averaged = (modes + images).astype(complex) * math.sqrt(0.5)
    modes = np.where(grid.multiplicity() == 1, averaged.astype(np.complex64), modes)
    return np.stack([modes.real, modes.imag], axis=-1)


def _normals(lines: int, count: int, key: int, step: int) -> NDArray:
    """So many normal numbers for each of the first so many lines, in single precision."""
    places = np.arange(math.ceil(count / 4), dtype=np.uint64)
    words = philox(places, *counter_of(np.arange(lines)[:, None], step), np.uint64(key))
    first, second = np.split(np.hstack(words).astype(np.int32), 2, axis=1)
    return np.ascontiguousarray(np.hstack(normal_pair(first, second))[:, :count])
