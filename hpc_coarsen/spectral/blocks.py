"""The cache-sized blocks of lines that a round trip shows to its visitors, with NumPy views of their values."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.compiled.arguments import Packed
from hpc_coarsen.spectral.engines import Plan


class Lines(NamedTuple):
    """A block of modes, for kernels: this rank's lines first ≤ line < stop."""

    array_size: int  # the real numbers from one array to the next
    first: int
    stop: int


class SpectralBlock(NamedTuple):
    """Some lines of each array, transformed along their length."""

    lines: slice  # among this rank's
    scratch: NDArray
    n: int
    packed: Packed  # `Lines`, for kernels
    rectangle: Packed
    plans: list[Plan]  # forward and inverse

    @property
    def modes(self) -> NDArray:
        """A view by [array, line, mode]."""
        count = self.lines.stop - self.lines.start
        return self.scratch[:, : count * self.n].reshape(-1, count, self.n)


class Points(NamedTuple):
    """A block of real lines, for kernels. They are stored as [plane][pair][point][line of the pair]. Planes and rows
    count from this rank's first. The last row of a plane is there twice if it has no partner.
    """

    plane0: int
    plane1: int
    row0: int
    row1: int


class RealBlock(NamedTuple):
    """Some lines of each array, on the grid."""

    region: tuple[slice, ...]
    scratch: NDArray
    slots: NDArray | slice  # where each point of a line is
    packed: Packed  # `Points`, for kernels
    rectangle: Packed
    plans: list[Plan]  # forward and inverse

    @property
    def size(self) -> int:
        """How many complex numbers an array takes up."""
        return self._shaped(0)[1].size

    def read(self, array: int) -> NDArray:
        """A copy of one array's values, in the shape of the region."""
        shape, pairs = self._shaped(array)
        lines = np.empty((len(pairs), 2 * pairs.shape[1], shape[-1]), pairs.real.dtype)
        lines[:, 0::2], lines[:, 1::2] = pairs.real, pairs.imag
        return lines[:, : math.prod(shape[:-1]) // len(pairs), self.slots].reshape(shape)

    def places(self, points: NDArray) -> NDArray:
        """Where some points are in an array's scratch, read as real numbers. Each is a row of indices."""
        _, pairs = self._shaped(0)
        plane, row, column = np.pad(points, ((0, 0), (3 - points.shape[1], 0))).T
        slot = np.arange(pairs.shape[2])[self.slots][column]
        return 2 * np.ravel_multi_index((plane, row // 2, slot), pairs.shape) + row % 2

    def write(self, array: int, values: NDArray) -> None:
        """Set one array's values, which are given in the shape of the region."""
        shape, pairs = self._shaped(array)
        lines = values.reshape(len(pairs), -1, shape[-1])
        pairs.real[..., self.slots] = lines[:, 0::2]
        pairs.imag[:, : lines.shape[1] // 2, self.slots] = lines[:, 1::2]
        pairs.imag[:, -1:, self.slots] = lines[:, -1:]

    def _shaped(self, array: int) -> tuple[tuple[int, ...], NDArray]:
        shape = tuple(part.stop - part.start for part in self.region)
        planes, rows, n = (1, 1, *shape)[-3:]
        return shape, self.scratch[array, : planes * ((rows + 1) // 2) * n].reshape(planes, -1, n)
