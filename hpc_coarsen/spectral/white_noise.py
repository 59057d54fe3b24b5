"""Drawing a line of each `Noise` of a loop. The numbers depend on a key, the step and the place, and not on the
ranks.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.compiled.arguments import Ints, Singles, Words, pack
from hpc_coarsen.compiled.normals import draw
from hpc_coarsen.spectral.pencils import Pencils


class NoiseLines(NamedTuple):
    """What the kernels below need to draw a loop's noises."""

    noises: int
    n: int  # the numbers in a line
    keys: Ints
    steps: Ints  # the first to draw, and the last
    lines: Singles  # the result, by [noise, number]
    bits: Words  # room for `draw`
    values: Singles
    # The rest is for modes alone.
    previous: Singles  # the last ξ, by [line, noise, number]. Keeping it only saves drawing it again
    names: Ints  # by line: its number, that of its mirror image or −1, and whether a real field lies along 1 − i
    mirrors: Ints  # of each mode of a line


class NoiseSource:
    """The room that a loop's noises need. `lines` holds them after a kernel has called `draw`."""

    def __init__(self, draw: Callable, keys: list[int], n: int, kept_lines: int = 0, *names: NDArray) -> None:
        self.lines, self._steps = np.zeros((len(keys), n), np.float32), np.full(2, -1, np.int64)
        self.draw = draw if keys else _draw_nothing
        room = (np.zeros(n + 4, np.int32), np.zeros(2 * n + 16, np.float32))
        previous, none = np.zeros(1 + kept_lines * self.lines.size, np.float32), np.zeros(1, np.int64)
        arrays = (np.array([*keys, 0], np.int64), self._steps, self.lines if keys else previous, *room, previous)
        self.packed = pack(NoiseLines(len(keys), n, *arrays, *(names or (none, none))))

    def begin(self, step: int) -> None:
        """Call this before each sweep, which must visit every line once."""
        self._steps[:] = step + (self._steps[1] == step), step + 1


def on_points(pencils: Pencils, keys: list[int]) -> NoiseSource:
    """The source for a loop over points."""
    return NoiseSource(_draw_rows, keys, 2 * pencils.grid.shape[-1])


def on_modes(pencils: Pencils, keys: list[int]) -> NoiseSource:
    """The source for a loop over modes. Lines that are their own mirror images, or each other's, must be those of a
    real field.
    """
    axes, last = pencils.grid.axes, pencils.grid.dimension - 1
    if not keys:
        return NoiseSource(_draw_modes, keys, 0)
    mirrors = [np.arange(axis.modes) * (-1 if axis.angles() is None else 1) % axis.modes for axis in axes]
    numbers = images = index = pencils.across_lines(last, np.arange(axes[last].modes)[None])[0]
    if last == 2:
        own, image = pencils.across_lines(1, np.stack([np.arange(axes[1].n), mirrors[1]]))
        numbers, images = index * axes[1].n + own, index * axes[1].n + image
    is_slanted = axes[last].has_walls & (index > 0)
    names = np.stack([numbers, np.where(pencils.line_weights() == 1, images, -1), is_slanted], axis=1)
    return NoiseSource(
        _draw_modes, keys, 2 * axes[0].n, len(index), names.astype(np.int64), mirrors[0].astype(np.int64)
    )


def _draw_nothing(noise: NoiseLines, line: int, partner: int = 0) -> None:
    pass


def _draw_modes(noise: NoiseLines, line: int) -> None:
    """Fill `noise.lines` for one of this rank's lines of modes."""
    drawn, names, n, has_image = noise.values, noise.names, noise.n, noise.names[3 * line + 1] >= 0
    for index in range(noise.noises):
        for step in range(noise.steps[0], noise.steps[1] + 1):
            for which in range(1 + has_image):
                draw(noise, which * (n + 4), n, noise.keys[index], names[3 * line + which], step)
            for mode in range(n // 2 * has_image):
                image = n + 4 + 2 * noise.mirrors[mode]
                x, y = drawn[image], -drawn[image + 1]
                if names[3 * line + 2]:
                    x, y = y, -x
                drawn[2 * mode] = math.sqrt(0.5) * (drawn[2 * mode] + x)
                drawn[2 * mode + 1] = math.sqrt(0.5) * (drawn[2 * mode + 1] + y)
            kept = (line * noise.noises + index) * n
            for i in range(n):
                noise.lines[index * n + i] = noise.previous[kept + i] + drawn[i]
                noise.previous[kept + i] = drawn[i]


def _draw_rows(noise: NoiseLines, row: int, partner: int) -> None:
    """Fill `noise.lines` for a pair of rows, given by their numbers in the whole grid."""
    drawn, points = noise.values, noise.n // 2
    pitch = points + 4
    for index in range(noise.noises):
        for which in range(4):  # for this step and the next, on each row
            step = noise.steps[1] - 1 + which % 2
            draw(noise, which * pitch, points, noise.keys[index], partner if which > 1 else row, step)
        for point in range(points):
            noise.lines[index * noise.n + 2 * point] = drawn[point] + drawn[pitch + point]
            noise.lines[index * noise.n + 2 * point + 1] = drawn[2 * pitch + point] + drawn[3 * pitch + point]
