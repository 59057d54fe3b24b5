"""Drawing a line of each `Noise` of a loop. The numbers depend on a key, the step and the place, and not on the ranks
or the lanes: each lane is drawn by itself, in the natural order, and then spread over the line's elements.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.codegen.arguments import Ints, Singles, Words, pack
from hpc_coarsen.backends.cpu.codegen.kernel_cache import KernelCache
from hpc_coarsen.backends.cpu.codegen.vector_code import Code
from hpc_coarsen.backends.cpu.mode_storage import ModeStorage
from hpc_coarsen.backends.normals import counter_of, normal_pair, philox

GAP = 16  # after a lane. `_draw` needs some, and it keeps the lanes in different cache sets


class NoiseLines(NamedTuple):
    """What the kernels below need to draw a loop's noises."""

    noises: int
    n: int  # the numbers in a lane
    lanes: int
    keys: Ints
    steps: Ints  # the first to draw, and the last
    lines: Singles  # the result, a line for each noise
    places: Words  # in a line, of the numbers of its first lane
    bits: Words  # room for `_draw`
    values: Singles
    by_lane: Singles  # one noise's line, by [lane, number]
    # The rest is for modes alone.
    previous: Singles  # the last ξ, by [line, lane, noise, number]. Keeping it only saves drawing it again
    # By [line, lane]: its number or −1 if it is spare, that of its mirror image or −1, and whether a real field lies
    # along 1 − i.
    names: Ints
    mirrors: Ints  # of each kx


class Drawer(NamedTuple):
    """What a loop's kernel knows of its noises."""

    kernel: Ints  # the address of that which draws them, or 0 if there are none
    lines: int  # the address of its `NoiseLines`


def draw(code: Code, drawer: Drawer, line: Any, last: Any) -> None:
    """Write the call that draws the noises of a line. The drawing is compiled once, for all loops."""
    kernel = drawer.kernel[0]
    with code.builder.if_then(code.builder.icmp_signed("!=", kernel.ir, code.whole(0).ir)):
        code.call(kernel, drawer.lines, line, last)


class NoiseSource:
    """The room that a loop's noises need. `lines` holds them after a kernel has called `draw`."""

    def __init__(
        self, kernel: Callable, kernels: KernelCache, keys: list[int], places: NDArray, lanes: int, *names: NDArray
    ) -> None:
        n = len(places) * bool(keys)
        none = np.zeros(1, np.int64)
        self.lines = np.zeros((len(keys), n * lanes), np.float32)
        self._steps = np.full(2, -1, np.int64)
        room = (
            places.astype(np.int32),
            np.zeros(n + 4, np.int32),
            *(np.zeros(k * (n + GAP) + 1, np.float32) for k in (2, lanes)),
        )
        previous = np.zeros(1 + (len(names[0]) * self.lines.size if names else 0), np.float32)
        arrays = (np.array([*keys, 0], np.int64), self._steps, self.lines if keys else previous, *room, previous)
        self._lines = pack(NoiseLines(len(keys), n, lanes, *arrays, *(names or (none, none))))
        drawer = Drawer(np.zeros(1, np.int64), self._lines.address)
        if keys:
            self._kernel = kernels.request(kernel)  # which keeps its code alive
            self._kernel.listings.append(drawer.kernel)
        self.packed = pack(drawer)

    def begin(self, step: int) -> None:
        """Call this before each sweep, which must visit every line once."""
        self._steps[:] = step + (self._steps[1] == step), step + 1


def on_points(n: int, lanes: int, keys: list[int], kernels: KernelCache) -> NoiseSource:
    """The source for a loop over rows of n points. Each part of each lane is a row, and is counted as a lane here."""
    return NoiseSource(_draw_rows, kernels, keys, 2 * lanes * np.arange(n), 2 * lanes)


def on_modes(storage: ModeStorage, keys: list[int], kernels: KernelCache) -> NoiseSource:
    """The source for a loop over modes. Lanes that are their own mirror images, or each other's, must be those of a
    real field.
    """
    axes = storage.pencils.grid.axes
    last = storage.pencils.grid.dimension - 1
    if not keys:
        return NoiseSource(_draw_modes, kernels, keys, np.zeros(1), 0)
    mirrors = [axis.mirror_images() for axis in axes[:-1]]
    numbers = images = index = storage.across_lines(last, np.arange(axes[last].modes))
    if last == 2:
        numbers, images = (
            index * axes[1].n + storage.across_lines(1, each) for each in (np.arange(axes[1].n), mirrors[1])
        )
    is_slanted = axes[last].has_walls & (index > 0)
    weights = storage.by_line(storage.weights)
    names = [np.where(weights > 0, numbers, -1), np.where(weights == 1, images, -1), is_slanted]
    places = storage.lanes * (2 * storage.places[:, None] + [0, 1]).ravel()
    tables = (np.stack(names, axis=-1).astype(np.int64), mirrors[0].astype(np.int64))
    return NoiseSource(_draw_modes, kernels, keys, places, storage.lanes, *tables)


def _draw(noise: NoiseLines, start: int, count: int, key: int, line: int, step: int) -> None:
    """Put a line's normal numbers in `noise.values`, from `start` on. That and `noise.bits` need 3 places to spare."""
    bits = noise.bits
    values = noise.values
    quarter = (count + 3) // 4
    b, c, d = counter_of(line, step)
    for i in range(quarter):
        words = philox(np.uint64(i), b, c, d, np.uint64(key))
        bits[i], bits[quarter + i], bits[2 * quarter + i], bits[3 * quarter + i] = words
    for i in range(2 * quarter):
        values[start + i], values[start + 2 * quarter + i] = normal_pair(bits[i], bits[2 * quarter + i])


def _draw_modes(noise: NoiseLines, line: int, last: int) -> None:
    """Fill `noise.lines` for one of this rank's lines of modes."""
    drawn = noise.values
    names = noise.names
    n = noise.n
    for index in range(noise.noises):
        for lane in range(noise.lanes):
            listed = line * noise.lanes + lane
            first = lane * (n + GAP)
            has_image = names[3 * listed + 1] >= 0
            kept = (listed * noise.noises + index) * n
            if names[3 * listed] < 0:
                for i in range(n):
                    noise.by_lane[first + i] = 0
                continue
            for step in range(noise.steps[0], noise.steps[1] + 1):
                for which in range(1 + has_image):
                    _draw(noise, which * (n + GAP), n, noise.keys[index], names[3 * listed + which], step)
                for mode in range(n // 2 * has_image):
                    image = n + GAP + 2 * noise.mirrors[mode]
                    x = drawn[image]
                    y = -drawn[image + 1]
                    if names[3 * listed + 2]:
                        x, y = y, -x
                    drawn[2 * mode] = math.sqrt(0.5) * (drawn[2 * mode] + x)
                    drawn[2 * mode + 1] = math.sqrt(0.5) * (drawn[2 * mode + 1] + y)
                for i in range(n):
                    noise.by_lane[first + i] = noise.previous[kept + i] + drawn[i]
                    noise.previous[kept + i] = drawn[i]
        _spread(noise, index)


def _draw_rows(noise: NoiseLines, row: int, last: int) -> None:
    """Fill `noise.lines` for the rows from one on, which are given by their numbers in the whole grid."""
    drawn = noise.values
    n = noise.n
    for index in range(noise.noises):
        for lane in range(noise.lanes):
            for which in range(2):  # for this step and the next
                _draw(noise, which * (n + GAP), n, noise.keys[index], min(row + lane, last), noise.steps[1] - 1 + which)
            for point in range(n):
                noise.by_lane[lane * (n + GAP) + point] = drawn[point] + drawn[n + GAP + point]
        _spread(noise, index)


def _spread(noise: NoiseLines, index: int) -> None:
    """Move one noise from `by_lane` to its line. Four lanes are taken at a time, to be written as a vector."""
    lines = noise.lines
    by_lane = noise.by_lane
    n = noise.n
    pitch = noise.n + GAP
    whole = noise.lanes // 4 * 4
    for i in range(n):
        place = index * n * noise.lanes + noise.places[i]
        for first in range(0, whole, 4):
            at = first * pitch + i
            a = by_lane[at]
            b = by_lane[at + pitch]
            c = by_lane[at + 2 * pitch]
            d = by_lane[at + 3 * pitch]
            lines[place + first] = a
            lines[place + first + 1] = b
            lines[place + first + 2] = c
            lines[place + first + 3] = d
        for lane in range(whole, noise.lanes):
            lines[place + lane] = by_lane[lane * pitch + i]
