"""White noise, drawn as modes. It depends on a key and the step, and not on the ranks."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpc_coarsen.compiled.arguments import Ints, Real, Singles, pack
from hpc_coarsen.compiled.normals import Draws, draw, room_for
from hpc_coarsen.compiled.workshop import Workshop
from hpc_coarsen.spectral.modes import Lines
from hpc_coarsen.spectral.round_trip import RoundTrip, SpectralVisitor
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
    kept: Singles  # the numbers of the step before


class WhiteNoise:
    """(ξₙ + ξₙ₊₁) / 2, where each ξ has the variance 1 / (cell volume) at each point. The last ξ is kept, which
    only saves drawing it again.
    """

    def __init__(self, trip: RoundTrip, fields: int, workshop: Workshop) -> None:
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
        self._kept = np.zeros((fields, 2 * math.prod(pencils.lines_shape)), np.float32)
        self._kept_steps = [-1] * fields

    def filler(self, field: int, array: int, key: int, step: int, size: float) -> SpectralVisitor:
        """It must be shown every block, once."""
        kept = self._kept[field]
        steps = [step + 1] if self._kept_steps[field] == step else [step, step + 1]
        orders = [pack(Order(array, key, each, size * self._size, kept), self._real) for each in steps]
        self._kept_steps[field] = step + 1

        def fill(block: SpectralBlock) -> None:
            for order in orders:
                self._kernel.call(block.packed, self._names, self._draws, order)

        return fill


def _fill(block: Lines, names: Names, draws: Draws, order: Order) -> None:
    values, drawn, kept, n, size = block.values, draws.values, order.kept, names.n, order.size
    for line in range(block.first, block.stop):
        start, has_image = order.array * block.array_size + (line - block.first) * n, names.lines[3 * line + 1] >= 0
        for which in range(1 + has_image):
            draw(draws, which * (n + 4), n, order.key, names.lines[3 * line + which], order.step)
        for mode in range(n // 2 * has_image):
            image = n + 4 + 2 * names.mirrors[mode]
            x, y = drawn[image], -drawn[image + 1]
            if names.lines[3 * line + 2]:
                x, y = y, -x
            drawn[2 * mode] = math.sqrt(0.5) * (drawn[2 * mode] + x)
            drawn[2 * mode + 1] = math.sqrt(0.5) * (drawn[2 * mode + 1] + y)
        for i in range(n):
            values[start + i] = size * (kept[line * n + i] + drawn[i])
            kept[line * n + i] = drawn[i]
