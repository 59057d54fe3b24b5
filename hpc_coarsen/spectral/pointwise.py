"""One compiled function, applied at every point in the middle of a round trip."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpc_coarsen.compiled.arguments import Doubles, Kernel, Reals, pack
from hpc_coarsen.compiled.intrinsics import added, larger, put, take
from hpc_coarsen.compiled.workshop import Workshop
from hpc_coarsen.spectral.round_trip import RoundTrip
from hpc_coarsen.spectral.stages import Points, RealBlock

# (values, x, y, z, t) → (new values, numbers to sum, numbers to take the largest of), each a tuple
PointFunction = Callable[[tuple, float, float, float, float], tuple[tuple, tuple, tuple]]


class Counts(NamedTuple):
    inputs: int
    sums: int
    maxima: int


class Setting(NamedTuple):
    n: int  # twice the points of a line
    planes: Reals  # the positions of this rank's
    rows: Reals
    along: Reals  # as a pair of lines is stored
    time: Doubles
    sums: Doubles
    maxima: Doubles


class Pointwise:
    """A visitor of the real sweep. `sums` and `maxima` gather this rank's, since `reset`."""

    def __init__(self, function: PointFunction, counts: Counts, trip: RoundTrip, workshop: Workshop) -> None:
        grid, real = trip.pencils.grid, trip.real_dtype
        self._kernel = workshop.order(_kernel(function, counts, grid.dimension))
        self._time, self.sums, self.maxima = np.zeros(1), np.zeros(counts.sums), np.zeros(counts.maxima)
        positions = [axis.positions(part) for axis, part in zip(grid.axes, trip.pencils.real_region, strict=True)]
        planes, rows, along = (table.astype(real) for table in [np.zeros(1), np.zeros(1), *positions][-3:])
        along = along[grid.axes[-1].slots().argsort()].repeat(2)
        self._setting = pack(Setting(len(along), planes, rows, along, self._time, self.sums, self.maxima), real)

    def reset(self, time: float) -> None:
        self._time[0] = time
        self.sums.fill(0.0)
        self.maxima.fill(np.finfo(float).min)

    def __call__(self, block: RealBlock) -> None:
        self._kernel.call(block.packed, self._setting)


def _kernel(function: PointFunction, counts: Counts, dimension: int) -> Kernel:
    inputs, zeros, bests = ((0.0,) * count for count in counts)
    x, y, z = (3 - dimension, 4 - dimension, 5 - dimension)

    def apply(block: Points, setting: Setting) -> None:
        values, n, time, start = block.values, setting.n, setting.time[0], 0
        sums, maxima = take(setting.sums, 0, 1, zeros), take(setting.maxima, 0, 1, bests)
        for plane in range(block.plane0, block.plane1):
            for row in range(block.row0, block.row1, 2):
                partner = min(row + 1, block.row1 - 1)
                first, even, odd, partial = setting.planes[plane], setting.rows[row], setting.rows[partner], zeros
                for i in range(n):
                    place = (first, odd if i & 1 else even, setting.along[i], first, first)  # unused axes are at 0
                    here = take(values, start + i, block.array_size, inputs)
                    outputs, summands, maximands = function(here, place[x], place[y], place[z], time)
                    put(values, start + i, block.array_size, outputs)
                    partial, maxima = added(partial, summands, 1.0), larger(maxima, maximands)
                sums = added(sums, partial, 1.0 if partner > row else 0.5)
                start += n
        put(setting.sums, 0, 1, sums)
        put(setting.maxima, 0, 1, maxima)

    return apply
