"""The fields' values at a few fixed points, read as a step passes them. That costs no transform."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.blocks import RealBlock
from hpc_coarsen.backends.cpu.round_trip import RoundTrip

FEWEST = 64
MOST = 2560  # a part of the box that has none of so many is too small to put the field 2% off
POINTS_APART = 16  # along an axis. A part in which rounding errors have time to grow is wider than that
# Multiples of these, modulo 1, fill a line, a square and a cube evenly (Roberts' sequence).
STEPS = {1: [0.6180339887], 2: [0.7548776662, 0.5698402910], 3: [0.8191725134, 0.6710436067, 0.5497004779]}


class Probes:
    """Some points, spread evenly over the box. `points` holds indices by [neighbour, probe, axis]: each probe, then
    the next point along each axis, and likewise the second and the third.

    It is an `Observer` of a step.
    """

    def __init__(self, trip: RoundTrip, fields: int) -> None:
        pencils, shape = trip.pencils, np.array(trip.pencils.grid.shape)
        # The work on each probe's linear stability goes as the square of the fields.
        self.count = max(FEWEST, int(min(np.prod(np.maximum(shape / POINTS_APART, 1)), MOST)) // fields**2)
        centres = (np.outer(np.arange(self.count) + 0.5, STEPS[len(shape)]) % 1 * (shape - 1)).astype(int)
        along = np.eye(len(shape), dtype=int)[: pencils.dimension]
        offsets = np.vstack([0 * along[:1], along, 2 * along, 3 * along])
        self.points = np.minimum(centres + offsets[:, None], shape - 1)
        self._shape = (fields, *self.points.shape[:2])
        self.set_other_sums([])
        self._inside: dict[bytes, tuple[tuple, tuple]] = {}
        points = self.points.reshape(-1, len(shape))
        by_x = points[:, 0].argsort()
        xs = points[by_x, 0]
        for block in trip.real_blocks():
            starts, stops = np.array([(part.start, part.stop) for part in block.region]).T
            near = by_x[xs.searchsorted(starts[0]) : xs.searchsorted(stops[0])]
            inside = near[((points[near] >= starts) & (points[near] < stops)).all(axis=-1)]
            if len(inside):
                among_probes = (slice(None), *np.divmod(inside, self.count))
                self._inside[block.packed] = among_probes, (slice(fields), *block.index_of(points[inside] - starts))

    def set_other_sums(self, others: list[NDArray]) -> None:
        """Name arrays of this rank's that are to be added over the ranks together with the values at the probes."""
        self._parts = [np.zeros(self._shape), *others]

    def begin(self) -> None:
        """Clear the sums, before an attempt at a step."""
        self.sums = np.concatenate([part.ravel() for part in self._parts])

    def __call__(self, block: RealBlock) -> None:
        if block.packed in self._inside:
            among_probes, in_block = self._inside[block.packed]
            self.totals()[0][among_probes] = block.values[in_block]

    def totals(self) -> list[NDArray]:
        """What the step's reduction gave: the values by [field, neighbour, probe], and then the other sums."""
        start, found = 0, []
        for part in self._parts:
            found.append(self.sums[start : (start := start + part.size)].reshape(part.shape))
        return found
