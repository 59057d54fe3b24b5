"""The fields' values at a few fixed points, read as a step passes them. That costs no transform."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.spectral.round_trip import RoundTrip
from hpc_coarsen.spectral.stages import RealBlock

COUNT = 64
# Multiples of these, modulo 1, fill a line, a square and a cube evenly (Roberts' sequence).
STEPS = {1: [0.6180339887], 2: [0.7548776662, 0.5698402910], 3: [0.8191725134, 0.6710436067, 0.5497004779]}


class Probes:
    """`points` holds indices by [neighbour, probe, axis]: each probe, and then the next point along each axis."""

    def __init__(self, trip: RoundTrip, fields: int) -> None:
        pencils, shape = trip.pencils, np.array(trip.pencils.grid.shape)
        centres = (np.outer(np.arange(COUNT) + 0.5, STEPS[len(shape)]) % 1 * (shape - 1)).astype(int)
        offsets = np.eye(len(shape) + 1, len(shape), -1, dtype=int)[: pencils.dimension + 1]
        self.points = np.minimum(centres + offsets[:, None], shape - 1)
        self._comm, self._values = pencils.comm, np.zeros((fields, *self.points.shape[:2]))
        self._inside: dict[bytes, tuple[NDArray, NDArray]] = {}
        for block in trip.real_blocks():
            starts, stops = np.array([(part.start, part.stop) for part in block.region]).T
            if (inside := ((self.points >= starts) & (self.points < stops)).all(axis=-1)).any():
                self._inside[block.packed] = inside, block.places(self.points[inside] - starts)

    def __call__(self, block: RealBlock) -> None:
        if block.packed in self._inside:
            inside, places = self._inside[block.packed]
            self._values[:, inside] = block.scratch.view(block.scratch.real.dtype)[: len(self._values), places]

    def gathered(self) -> NDArray:
        """By [field, neighbour, probe]. Collective."""
        values = self._values.copy()
        self._comm.Allreduce(MPI.IN_PLACE, values)
        return values
