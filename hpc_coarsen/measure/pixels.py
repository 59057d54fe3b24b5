"""A small picture of a field that no rank holds: each pixel is the mean of the points that it covers."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.grid.regions import Region


class Pixels:
    """The pixels of one view, which is a region whose steps are the widths of a pixel."""

    def __init__(self, view: Region) -> None:
        self._view = view
        self._widths = [np.diff([*range(part.start, part.stop, part.step), part.stop]) for part in view]
        self._sums = np.zeros([len(each) for each in self._widths])

    def add(self, region: Region, values: NDArray) -> None:
        """Add the values of a region of the field to the pixels that cover them."""
        ends = [(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(region, self._view, strict=True)]
        if any(low >= high for low, high in ends):
            return
        values = values[
            tuple(slice(low - a.start, high - a.start) for (low, high), a in zip(ends, region, strict=True))
        ]
        place = []
        for axis, ((low, high), part) in enumerate(zip(ends, self._view, strict=True)):
            first, skipped = divmod(low - part.start, part.step)
            if min(part.step, high - low) > 1:
                values = _sums_along(values, axis, part.step, skipped)
            place.append(slice(first, first + values.shape[axis]))
        self._sums[tuple(place)] += values

    def gathered(self, comm: MPI.Intracomm) -> NDArray:
        """The picture from all ranks' points, which only rank 0 gets. Call it once, on every rank."""
        comm.Reduce(MPI.IN_PLACE if comm.rank == 0 else self._sums, self._sums if comm.rank == 0 else None)
        for widths in np.meshgrid(*self._widths, indexing="ij", sparse=True):
            self._sums /= widths
        return self._sums


def _sums_along(values: NDArray, axis: int, width: int, skipped: int) -> NDArray:
    """Sums along an axis in bins, of which the first lacks its first `skipped` points. `reduceat` does the same,
    several times slower.
    """
    lines = values.swapaxes(0, axis)
    sums = np.zeros_like(lines, float, shape=(-(-(skipped + len(lines)) // width), *lines.shape[1:]))
    for start in range(min(width, len(lines))):
        part = lines[start::width]
        first = (skipped + start) // width
        sums[first : first + len(part)] += part
    return sums.swapaxes(0, axis)
