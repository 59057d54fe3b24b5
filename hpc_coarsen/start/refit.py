"""Fitting a field of another shape to the grid, by interpolating or by repeating it. It stays spread over the ranks."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.errors import InputError
from hpc_coarsen.grid.fetching import fetch
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.grid.regions import Region, region_shape
from hpc_coarsen.ranks.collective import agree
from hpc_coarsen.ranks.process_grid import times

Interpolation = Callable[[NDArray, int, int, bool], NDArray]  # as `interpolated`


class Part(NamedTuple):
    """One rank's share of a field. It may be empty."""

    shape: tuple[int, ...]  # of the whole
    region: Region
    values: NDArray


def share(shape: tuple[int, ...], pencils: Pencils, whole_axis: int = -1) -> Region:
    """This rank's share of a field of any shape, as whole lines along one axis."""
    places = np.unravel_index(pencils.comm.rank, pencils.process_grid)
    splits = [(int(place), count) for place, count in zip(places, pencils.process_grid, strict=True)]
    splits.insert(whole_axis % len(shape), (0, 1))
    return tuple(slice(n * i // count, n * (i + 1) // count) for n, (i, count) in zip(shape, splits, strict=False))


def tiled(part: Part, pencils: Pencils) -> NDArray:
    """This rank's region of the grid, when a field is repeated to fill that. Collective."""
    shape = pencils.grid.shape[: pencils.dimension]
    if any(n % theirs for n, theirs in zip(shape, part.shape, strict=True)):
        raise InputError(
            f"initial.tile: grid.shape is {times(shape)}, which is not a whole number of the file's {times(part.shape)}"
        )
    return _fetched(part, pencils.own, pencils)


def resampled(part: Part, pencils: Pencils, interpolate: Interpolation) -> NDArray:
    """This rank's region of a field that is interpolated onto the grid, along each axis in turn. Collective."""
    for axis in reversed(range(pencils.dimension)):
        if (n := pencils.grid.shape[axis]) == part.shape[axis]:
            continue
        lines = _fetched(part, share(part.shape, pencils, axis), pencils)
        shape = (*part.shape[:axis], n, *part.shape[axis + 1 :])
        region = share(shape, pencils, axis)
        with agree(pencils.comm):
            has_walls = axis in pencils.grid.walls
            lines = interpolate(lines, n, axis, has_walls) if lines.size else np.empty(region_shape(region))
        part = Part(shape, region, lines)
    return _fetched(part, pencils.own, pencils)


def shrunk(slab: NDArray, cut: int, grid: Grid, interpolate: Interpolation) -> NDArray:
    """A slab of a field, resampled along each axis that is longer than the grid's, other than the one across which it
    was cut.
    """
    for axis, n in enumerate(grid.shape):
        if axis != cut and slab.shape[axis] > n:
            shape = (*slab.shape[:axis], n, *slab.shape[axis + 1 :])
            slab = interpolate(slab, n, axis, axis in grid.walls).copy() if slab.size else np.empty(shape)
    return slab


def interpolated(lines: NDArray, n: int, axis: int, has_walls: bool) -> NDArray:
    """Values interpolated to n points along an axis, by the Fourier series, or between walls the cosine series."""
    from scipy import fft, signal  # slow to load

    if has_walls:
        return fft.idct(fft.dct(lines, axis=axis, norm="forward"), n=n, axis=axis, norm="forward")
    return signal.resample(lines, n, axis=axis)


def bounded(lines: NDArray, n: int, axis: int, has_walls: bool) -> NDArray:
    """As `interpolated`, but with no ripples beside a jump, which could make a coefficient negative.

    Each value is kept between those of the two points that it lies between. Where four points in a row curve the same
    way, it may pass them by as much as a parabola would, though not by passing 0.
    """
    values = interpolated(lines, n, axis, has_walls)
    count = lines.shape[axis]
    if n < count:
        return np.clip(values, lines.min(axis, keepdims=True), lines.max(axis, keepdims=True))
    places = (np.arange(n) + has_walls / 2) * count / n - has_walls / 2
    padded = np.pad(np.arange(count), 3, "symmetric" if has_walls else "wrap")
    near = [lines.take(padded[np.floor(places).astype(int) + 3 + shift], axis) for shift in range(-2, 4)]
    bends = [a - 2 * b + c for a, b, c in zip(near, near[1:], near[2:], strict=False)]
    least, most = np.minimum(near[2], near[3]), np.maximum(near[2], near[3])
    low = least - np.maximum(np.minimum.reduce(bends), 0.0) / 4
    high = most - np.minimum(np.maximum.reduce(bends), 0.0) / 4
    return np.clip(
        values,
        np.where(least >= 0, np.maximum(low, least / 2), low),
        np.where(most <= 0, np.minimum(high, most / 2), high),
    )


def _fetched(part: Part, wanted: Region, pencils: Pencils) -> NDArray:
    """Any region of the field, which is taken to repeat beyond its ends."""
    indices = [np.arange(along.start, along.stop) % n for along, n in zip(wanted, part.shape, strict=True)]
    return fetch(pencils.comm, part.region, np.asarray(part.values, float), indices)
