"""The starting velocity of a fluid with inertia. `models/mechanics/vector_modes.py` says how a state stores it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.interface import Backend, Source, StateModes
from hpc_coarsen.grid.derivatives import nyquist_limit, signs_in
from hpc_coarsen.grid.regions import Region
from hpc_coarsen.start.sources import finite_values


def set_velocity(sources: Sequence[Source], unit: float, backend: Backend, velocity: StateModes) -> None:
    """Fill the modes of a velocity, which are 0, from a source for each component. The divergence is then taken away.

    `unit` is the speed that the state stores as 1. Collective.
    """

    def stored(axis: int, region: Region) -> NDArray:
        values = finite_values(sources[axis], region, " of its velocity")
        return signs_in(backend.pencils.grid, region, axis) * values / unit

    for axis, modes in enumerate(velocity):
        backend.add_transform(modes, partial(stored, axis), axes=(axis,))
    _project(backend, velocity)


def _project(backend: Backend, velocity: StateModes) -> None:
    """Remove the gradient from each mode, and the waves that have no derivative on the grid."""
    grid = backend.pencils.grid
    for piece in backend.pieces():
        modes = np.array([backend.read(each, piece) for each in velocity])
        parts = modes[..., None].view(backend.real)  # between walls, a mode's two parts have different wavenumbers
        k = grid.wavenumbers_in(piece)
        is_kept = math.prod(np.abs(each) < nyquist_limit(axis) for each, axis in zip(k, grid.axes, strict=True))
        k2 = sum(each**2 for each in k)
        pressure = sum(a * b for a, b in zip(k, parts, strict=True)) / np.where(k2 > 0, k2, 1.0)
        for index, axis in enumerate(grid.axes):
            parts[index] = is_kept * (parts[index] - k[index] * pressure)
            if axis.has_walls:
                parts[index] *= k[index] != 0
            backend.write(velocity[index], piece, modes[index])
