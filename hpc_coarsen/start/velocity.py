"""The starting velocity of a fluid with inertia. `models/mechanics/vector_modes.py` says how a state stores it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.blocks import RealBlock, SpectralBlock
from hpc_coarsen.backends.cpu.mode_storage import ModeStorage
from hpc_coarsen.backends.cpu.round_trip import RoundTrip
from hpc_coarsen.grid.derivatives import nyquist_limit, signs_in
from hpc_coarsen.ranks.collective import Deferred
from hpc_coarsen.start.sources import Source, finite_values


def set_velocity(sources: Sequence[Source], unit: float, trip: RoundTrip, velocity: NDArray) -> None:
    """Set the modes of a velocity from a source for each component, and take away the part that has a divergence.

    `unit` is the speed that the state stores as 1. Collective.
    """
    for axis, source in enumerate(sources):
        _transform(source, axis, unit, trip, velocity[axis])
    _project(trip.storage, velocity)


def _transform(source: Source, axis: int, unit: float, trip: RoundTrip, modes: NDArray) -> None:
    def write(block: RealBlock) -> None:
        values = finite_values(source, block.region, " of its velocity")
        block.write(0, signs_in(trip.pencils.grid, block.region, axis) * values / unit)

    def keep(block: SpectralBlock) -> None:
        modes[block.lines] = block.modes[0] * trip.normalisation

    deferred = Deferred(write)
    trip.real(deferred, inverse=0, forward={0: (axis,)})
    deferred.settle(trip.pencils.comm)
    trip.spectral(keep, forward={0: (axis,)}, inverse=0)


def _project(storage: ModeStorage, velocity: NDArray) -> None:
    """Remove the gradient from each mode, and the waves that have no derivative on the grid."""
    axes = storage.pencils.grid.axes
    for piece in storage.pieces():
        # By [component, z, y, x, real or imaginary part]. Between walls the two parts have different wavenumbers.
        modes = np.array([storage.read(each, piece) for each in velocity])
        parts, k, is_kept = modes[..., None].view(storage.real), [], np.ones(2, bool)
        for index, (axis, own) in enumerate(zip(axes, reversed(piece), strict=True)):
            k.append(axis.wavenumbers().T[own].reshape(-1, *[1] * index, 2))
            is_kept = is_kept & (np.abs(k[index]) < nyquist_limit(axis))
        k2 = sum(each**2 for each in k)
        pressure = sum(a * b for a, b in zip(k, parts, strict=True)) / np.where(k2 > 0, k2, 1.0)
        for index, axis in enumerate(axes):
            parts[index] = is_kept * (parts[index] - k[index] * pressure) * (k[index] != 0 if axis.has_walls else 1.0)
            storage.write(velocity[index], piece, modes[index])
