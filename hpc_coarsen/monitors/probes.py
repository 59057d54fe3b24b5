"""The fields' values at a few fixed points, read as a step passes them. That costs no transform."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.interface import Samples
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.stepping.stepper import Observer, Stepper

FEWEST = 64
MOST = 2560  # a part of the box that has none of so many is too small to put the field 2% off
POINTS_APART = 16  # along an axis. A part in which rounding errors have time to grow is wider than that
# Multiples of these, modulo 1, fill a line, a square and a cube evenly (Roberts' sequence).
STEPS = {1: [0.6180339887], 2: [0.7548776662, 0.5698402910], 3: [0.8191725134, 0.6710436067, 0.5497004779]}


class Probes:
    """Some points, spread evenly over the box.

    `points` holds indices by [neighbour, probe, axis]: each probe, then the next point along each axis, and then the
    second and the third points along each.
    """

    def __init__(self, pencils: Pencils, fields: int) -> None:
        shape = np.array(pencils.grid.shape)
        # The work on each probe's linear stability goes as the square of the fields.
        self.count = max(FEWEST, int(min(np.prod(np.maximum(shape / POINTS_APART, 1)), MOST)) // fields**2)
        centres = (np.outer(np.arange(self.count) + 0.5, STEPS[len(shape)]) % 1 * (shape - 1)).astype(int)
        along = np.eye(len(shape), dtype=int)[: pencils.dimension]
        offsets = np.vstack([0 * along[:1], along, 2 * along, 3 * along])
        self.points = np.minimum(centres + offsets[:, None], shape - 1)
        self._shape = (fields, *self.points.shape[:2])
        self._samples = Samples(self.points.reshape(-1, len(shape)), fields)
        self._pencils = pencils
        self._divisors: NDArray | float = 1.0

    def divide_by(self, values: NDArray) -> None:
        """Divide all later samples by an array, of which these are this rank's values. Collective."""
        own = self._pencils.own
        local = self.points[..., : len(own)] - [each.start for each in own]
        is_own = ((local >= 0) & (local < values.shape)).all(axis=-1)
        found = np.zeros(is_own.shape)
        found[is_own] = values[*local[is_own].T]
        self._divisors = self._pencils.comm.allreduce(found)

    def observe_step(self, stepper: Stepper, shares: Sequence[NDArray]) -> list[NDArray]:
        """Take a step. Return the new fields by [field, neighbour, probe], and the sum over the ranks of each share."""
        parts = [np.zeros(self._shape), *shares]
        own = np.concatenate([part.ravel() for part in parts])
        sums = np.empty_like(own)
        pieces = np.split(sums, np.cumsum([part.size for part in parts[:-1]], dtype=int))
        self._samples.values = pieces[0].reshape(self._samples.values.shape)
        stepper.advance(Observer(self._samples, sums, reset=lambda: np.copyto(sums, own)))
        values, *totals = (piece.reshape(part.shape) for piece, part in zip(pieces, parts, strict=True))
        return [values / self._divisors, *totals]
