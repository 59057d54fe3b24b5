"""How a rank stores the modes of an array. No file or result depends on it.

A *line* holds every kx for several neighbouring values of the last axis's wavenumber, which are its *lanes*. In 3D the
lines go through ky for each such group of kz. An array is stored as [line][kx][real or imaginary part][lane], with kx
in the order that the FFT leaves. The last group is filled up with spare lanes, which hold zeros and have no weight.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.codegen.processor import vector_bits
from hpc_coarsen.backends.cpu.transforms.fft.builtin import mode_order
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.grid.regions import Region, region_shape, shifted, within
from hpc_coarsen.ranks.collective import agree
from hpc_coarsen.ranks.process_grid import choose_lanes
from hpc_coarsen.ranks.window import aligned_zeros

PIECES, FEWEST_IN_PIECE = 256, 2**14  # an array is converted in so many pieces, unless they would have too few modes


class ModeStorage:
    """The storage of this rank's modes, in the precision `real`. Collective, as the ranks must have the same lanes."""

    def __init__(self, pencils: Pencils, real: np.dtype) -> None:
        self.pencils = pencils
        self.real = real
        with agree(pencils.comm):
            most_lanes = vector_bits() // (8 * real.itemsize)
        most_lanes = pencils.comm.allreduce(most_lanes, MPI.MIN)
        self.lanes = choose_lanes(pencils.grid.shape, pencils.process_grid, most_lanes)
        last, *middle, n = pencils.spectral_shape
        self.groups = -(-last // self.lanes)
        self.rows = math.prod(middle)
        self.shape = (self.groups * self.rows, n, 2, self.lanes)
        self.order = mode_order(n)  # which kx each element of a line has
        self.places = self.order.argsort()  # which element has each kx
        # By [group, lane]: how many modes of the full spectrum each of a lane's stands for.
        self.weights = self.by_group(pencils.grid.multiplicity())
        self.weights.ravel()[last:] = 0

    def zeros(self, count: int) -> NDArray:
        """Zeros for the modes of some arrays."""
        return aligned_zeros(count * math.prod(self.shape), self.real).reshape(count, *self.shape)

    def by_group(self, values: NDArray) -> NDArray:
        """A value for each [group, lane], from those along the whole last axis. Spare lanes repeat the last."""
        own = values[self.pencils.spectral_region[0]]
        return np.pad(own, (0, -len(own) % self.lanes), "edge").reshape(self.groups, self.lanes)

    def by_line(self, by_group: NDArray) -> NDArray:
        """A value for each [line, lane], from one for each [group, lane]."""
        return by_group.repeat(self.rows, axis=0)

    def across_lines(self, axis: int, values: NDArray) -> NDArray:
        """A value for each [line, lane], from those along a whole axis other than x."""
        if axis == self.pencils.grid.dimension - 1:
            return self.by_line(self.by_group(values))
        return np.tile(values[self.pencils.spectral_region[1]], self.groups)[:, None].repeat(self.lanes, axis=1)

    def pieces(self) -> Iterator[Region]:
        """Cut this rank's region of the half spectrum, [ky, kx] or [kz, ky, kx], into small ones of whole lines."""
        own = self.pencils.spectral_region
        lines = max(1, self.shape[0] // PIECES, FEWEST_IN_PIECE // (self.shape[1] * self.lanes))
        count = own[0].stop - own[0].start
        step = self.lanes * max(1, lines // self.rows)
        for first in range(0, count, step):
            for row in range(0, self.rows, lines):
                local = (slice(first, min(first + step, count)), slice(row, min(row + lines, self.rows)))
                yield (*shifted(local[: len(own) - 1], [part.start for part in own[:-1]]), own[-1])

    def read(self, modes: NDArray, piece: Region) -> NDArray:
        """A piece of an array, as complex numbers in the natural order."""
        shape = region_shape(piece)
        in_order = self._part(modes, piece).take(self.places, axis=2)
        lines = np.ascontiguousarray(in_order.transpose(0, 4, 1, 2, 3)).view(np.result_type(self.real, 1j))
        return lines.reshape(-1, *shape[1:])[: shape[0]]

    def write(self, modes: NDArray, piece: Region, values: NDArray) -> None:
        """Set a piece of an array, from complex numbers in the natural order."""
        part = self._part(modes, piece)
        lines = np.zeros((len(part) * self.lanes, *values.shape[1:]), np.result_type(self.real, 1j))
        lines[: len(values)] = values
        by_lane = lines.view(self.real).reshape(len(part), self.lanes, *part.shape[1:-1])
        part[:, :, self.places] = by_lane.transpose(0, 2, 3, 4, 1)

    def _part(self, modes: NDArray, piece: Region) -> NDArray:
        last, *middle, _ = within(piece, self.pencils.spectral_region)
        groups = slice(last.start // self.lanes, -(-last.stop // self.lanes))
        return modes.reshape(self.groups, self.rows, *self.shape[1:])[(groups, *middle)]
