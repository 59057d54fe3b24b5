"""White noise, drawn as modes. It depends on a key and the step, and not on the ranks."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpc_coarsen.compiled.arguments import Ints, Packed, Real, pack
from hpc_coarsen.compiled.normals import Draws, draw_for_step, room_for
from hpc_coarsen.compiled.workshop import Workshop
from hpc_coarsen.spectral.modes import Lines
from hpc_coarsen.spectral.round_trip import RoundTrip
from hpc_coarsen.spectral.stages import SpectralBlock


class Names(NamedTuple):
    """The lines of a half spectrum that are their own mirror images, or each other's, must be those of a real field."""

    n: int  # the numbers in a line
    lines: Ints  # by line: its name, its mirror image's or −1, and whether the real field lies along 1 − i
    mirrors: Ints  # of each mode of a line


class Order(NamedTuple):
    array: int
    key: int
    step: int
    size: Real


class WhiteNoise:
    """(ξₙ + ξₙ₊₁) / 2, where each ξ has the variance 1 / (cell volume) at each point."""

    def __init__(self, trip: RoundTrip, workshop: Workshop) -> None:
        pencils, self._real = trip.pencils, trip.real_dtype
        axes, last = pencils.grid.axes, pencils.grid.dimension - 1
        mirrors = [np.arange(axis.modes) * (-1 if axis.angles() is None else 1) % axis.modes for axis in axes]
        index = pencils.across_lines(last, np.arange(axes[last].modes)[None])[0]
        names = images = index
        if last == 2:
            own, image = pencils.across_lines(1, np.stack([np.arange(axes[1].n), mirrors[1]]))
            names, images = index * axes[1].n + own, index * axes[1].n + image
        is_slanted = axes[last].has_walls & (index > 0)
        lines = np.stack([names, np.where(pencils.line_weights() == 1, images, -1), is_slanted], axis=1)
        self._names = pack(Names(2 * axes[0].n, lines.astype(np.int64), mirrors[0].astype(np.int64)), self._real)
        self._draws = pack(room_for(2 * axes[0].n, lines=2), self._real)
        self._size = 0.5 / math.sqrt(2 * math.prod(pencils.grid.lengths[: pencils.dimension]))
        self._kernel = workshop.order(_fill)

    def order(self, array: int, key: int, step: int, size: float) -> Packed:
        return pack(Order(array, key, step, size * self._size), self._real)

    def fill(self, block: SpectralBlock, order: Packed) -> None:
        self._kernel.call(block.packed, self._names, self._draws, order)


def _fill(block: Lines, names: Names, draws: Draws, order: Order) -> None:
    values, drawn, n, size = block.values, draws.values, names.n, order.size
    for line in range(block.first, block.stop):
        start, has_image = order.array * block.array_size + (line - block.first) * n, names.lines[3 * line + 1] >= 0
        for which in range(1 + has_image):
            draw_for_step(draws, which * (n + 4), n, order.key, names.lines[3 * line + which], order.step)
        for i in range(n):
            values[start + i] = size * drawn[i]
        for mode in range(n // 2 * has_image):
            image = n + 4 + 2 * names.mirrors[mode]
            x, y = drawn[image], -drawn[image + 1]
            if names.lines[3 * line + 2]:
                x, y = y, -x
            values[start + 2 * mode] = size * math.sqrt(0.5) * (drawn[2 * mode] + x)
            values[start + 2 * mode + 1] = size * math.sqrt(0.5) * (drawn[2 * mode + 1] + y)
