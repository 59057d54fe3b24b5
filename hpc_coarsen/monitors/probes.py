"""The fields' values at a few fixed points, read as a step passes them. That costs no transform."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.spectral.blocks import RealBlock
from hpc_coarsen.spectral.round_trip import RoundTrip

COUNT = 64
# Multiples of these, modulo 1, fill a line, a square and a cube evenly (Roberts' sequence).
STEPS = {1: [0.6180339887], 2: [0.7548776662, 0.5698402910], 3: [0.8191725134, 0.6710436067, 0.5497004779]}


class Probes:
    """Some points, spread evenly over the box. `points` holds indices by [neighbour, probe, axis]: each probe, and then
    the next point along each axis.

    It is an `Observer` of a step.
    """

    def __init__(self, trip: RoundTrip, fields: int) -> None:
        pencils, shape = trip.pencils, np.array(trip.pencils.grid.shape)
        centres = (np.outer(np.arange(COUNT) + 0.5, STEPS[len(shape)]) % 1 * (shape - 1)).astype(int)
        offsets = np.eye(len(shape) + 1, len(shape), -1, dtype=int)[: pencils.dimension + 1]
        self.points = np.minimum(centres + offsets[:, None], shape - 1)
        self._shape = (fields, *self.points.shape[:2])
        self.set_other_sums([])
        self._inside: dict[bytes, tuple[NDArray, tuple]] = {}
        for block in trip.real_blocks():
            starts, stops = np.array([(part.start, part.stop) for part in block.region]).T
            if (inside := ((self.points >= starts) & (self.points < stops)).all(axis=-1)).any():
                self._inside[block.packed] = inside, (slice(fields), *block.index_of(self.points[inside] - starts))

    def set_other_sums(self, others: list[NDArray]) -> None:
        """Name arrays of this rank's that are to be added over the ranks together with the values at the probes."""
        self._parts = [np.zeros(self._shape), *others]

    def begin(self) -> None:
        """Clear the sums, before an attempt at a step."""
        self.sums = np.concatenate([part.ravel() for part in self._parts])

    def __call__(self, block: RealBlock) -> None:
        if block.packed in self._inside:
            inside, index = self._inside[block.packed]
            self.totals()[0][:, inside] = block.values[index]

    def totals(self) -> list[NDArray]:
        """What the step's reduction gave: the values by [field, neighbour, probe], and then the other sums."""
        start, found = 0, []
        for part in self._parts:
            found.append(self.sums[start : (start := start + part.size)].reshape(part.shape))
        return found
