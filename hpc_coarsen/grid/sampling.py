"""The values that an array on a fine grid has at the points of a coarser grid of the same box."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.grid.axes import Axis
from hpc_coarsen.grid.fetching import fetch
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.grid.regions import region_shape

POINTS_AT_ONCE = 2**16


def sampled(values: NDArray, fine: Pencils, coarse: Pencils, has_slopes: bool) -> NDArray:
    """This rank's region of the coarse grid, from its region of the fine one. Collective.

    The values between points are those of the Fourier or cosine series. An array that `has_slopes` at walls, as a
    velocity or a derivative has, is not a smooth cosine series until a parabola with those slopes is taken from it.
    """
    values = values.reshape(region_shape(fine.real_region))
    last = fine.grid.dimension - 1
    for axis in reversed(range(last + 1)):
        axes = fine.grid.axes[axis], coarse.grid.axes[axis]
        comm = fine.aligned[-1].subcomm[axis]
        if comm.size == 1:
            values = _along(values, axis, *axes, has_slopes)
            continue
        # The ranks that share this axis share out the last one instead, and so get whole lines.
        whole = [slice(0, n) for n in values.shape]
        count = values.shape[last]
        share = slice(comm.rank * count // comm.size, (comm.rank + 1) * count // comm.size)
        lines = [*whole[:axis], slice(0, axes[0].n), *whole[axis + 1 : last], share]
        held = [*whole[:axis], fine.real_region[axis], *whole[axis + 1 :]]
        values = _along(fetch(comm, tuple(held), values, _indices(lines)), axis, *axes, has_slopes)
        lines[axis] = slice(0, axes[1].n)
        held[axis] = coarse.real_region[axis]
        values = fetch(comm, tuple(lines), values, _indices(held))
    return values.reshape(region_shape(coarse.own))


def _indices(region: list[slice]) -> list[NDArray]:
    return [np.arange(part.start, part.stop) for part in region]


def _along(values: NDArray, axis: int, fine: Axis, coarse: Axis, has_slopes: bool) -> NDArray:
    if fine.n == coarse.n:
        return values
    moved = np.moveaxis(values, axis, -1)
    lines = moved.reshape(-1, fine.n)
    result = np.empty((len(lines), coarse.n), values.dtype)
    step = max(1, POINTS_AT_ONCE // fine.n)
    for first in range(0, len(lines), step):
        some = lines[first : first + step].astype(float)
        result[first : first + step] = (
            _between_walls(some, coarse.n, has_slopes) if fine.has_walls else _periodic(some, coarse.n)
        )
    return np.ascontiguousarray(np.moveaxis(result.reshape(*moved.shape[:-1], coarse.n), -1, axis))


def _periodic(lines: NDArray, n: int, shift: float = 0.0) -> NDArray:
    """Some periodic lines at n points, of which the first is `shift` of the period after their own first."""
    numbers = np.arange(lines.shape[1] // 2 + 1)
    modes = np.fft.rfft(lines, norm="forward") * np.where(2 * numbers % lines.shape[1], 2, 1)
    modes *= np.exp(2j * np.pi * numbers * shift)
    # At n points, waves whose numbers differ by n look alike.
    folded = np.pad(modes, ((0, 0), (0, -len(numbers) % n))).reshape(len(lines), -1, n).sum(axis=1)
    return np.fft.ifft(folded, norm="forward").real


def _between_walls(lines: NDArray, n: int, has_slopes: bool) -> NDArray:
    """A line and its mirror image make a periodic one. Points are in the middles of their cells."""
    count = lines.shape[1]
    if has_slopes and count >= 3:
        low, high = (count * (ends[:, :3] @ [-2.0, 3.0, -1.0])[:, None] for ends in (lines, lines[:, ::-1]))

        def parabolas(points: int) -> NDArray:
            x = (np.arange(points) + 0.5) / points
            return -(low * (1 - x) ** 2 + high * x**2) / 2

        return _between_walls(lines - parabolas(count), n, has_slopes=False) + parabolas(n)
    return _periodic(np.hstack([lines, lines[:, ::-1]]), 2 * n, (1 / n - 1 / count) / 4)[:, :n]
