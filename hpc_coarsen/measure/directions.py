"""The structure factor against the wavevector, and a length along each axis."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.interface import Backend, Modes
from hpc_coarsen.grid.grid import Grid


class Bins(NamedTuple):
    """Bins along one axis, each of an odd number of wavenumbers, with the middle one about 0."""

    k: NDArray  # the middle of each
    step: float  # from one wavenumber of the grid to the next
    width: int  # in wavenumbers

    def of(self, k: NDArray) -> NDArray:
        """The bin of each wavenumber. One that is beyond them all gets the number after the last."""
        index = np.rint(np.rint(k / self.step) / self.width).astype(int) + len(self.k) // 2
        return np.where((index >= 0) & (index < len(self.k)), index, len(self.k))


class Directions:
    """The power of the modes in at most `size` bins along each axis, up to `largest_k`. `grid` has the user's units."""

    def __init__(self, backend: Backend, grid: Grid, size: int, largest_k: float | None) -> None:
        self._backend = backend
        self._grid = grid
        self.bins = list[Bins]()
        for axis, length in zip(grid.axes, grid.lengths, strict=True):
            step, highest = (math.pi / length, axis.n - 1) if axis.has_walls else (2 * math.pi / length, axis.n // 2)
            if largest_k:
                highest = min(highest, math.floor(largest_k / step + 1e-9))
            width = math.ceil((2 * highest + 1) / (size - 1 + size % 2)) | 1
            reach = round(highest / width)
            self.bins.append(Bins(np.arange(-reach, reach + 1) * width * step, step, width))

    def __call__(self, modes: Modes) -> tuple[dict[str, NDArray], list[float]]:
        """The mean |φ̂|² in the bins of each plane through k = 0, and 2π / ⟨|k|⟩ along each axis. Collective."""
        grid = self._grid
        comm = self._backend.pencils.comm
        planes = list(itertools.combinations(range(grid.dimension), 2))
        sums = [np.zeros((2, len(self.bins[a].k) + 1, len(self.bins[b].k) + 1)) for a, b in planes]
        moments = np.zeros(1 + grid.dimension)
        for piece in self._backend.pieces():
            values = self._backend.read(modes, piece).T
            parts = piece[::-1]
            for part, power in enumerate((np.square(values.real, dtype=float), np.square(values.imag, dtype=float))):
                k = [grid.wavenumbers(axis)[part, own] for axis, own in enumerate(parts)]
                weight = grid.multiplicity()[parts[-1]] * np.ones(power.shape)
                weight[np.ix_(*(each == 0 for each in k))] = 0
                power *= weight
                weight /= 2  # a real part and an imaginary part make one mode
                others = [tuple(b for b in range(grid.dimension) if b != a) for a in range(grid.dimension)]
                moments += [power.sum(), *(power.sum(axis=others[a]) @ np.abs(k[a]) for a in range(grid.dimension))]
                for (a, b), found in zip(planes, sums, strict=True):
                    index = np.add.outer(self.bins[a].of(k[a]) * found.shape[2], self.bins[b].of(k[b])).ravel()
                    in_plane = tuple(slice(None) if c in (a, b) else k[c] == 0 for c in range(grid.dimension))
                    for total, each in zip(found, (power[in_plane], weight[in_plane]), strict=True):
                        if each.size:
                            np.add.at(total.reshape(-1), index, each.ravel())
        total, *weighted = comm.allreduce(moments).tolist()
        means = {
            "xyz"[a] + "xyz"[b]: self._mean(comm.allreduce(found)[:, :-1, :-1], (a, b))
            for (a, b), found in zip(planes, sums, strict=True)
        }
        return means, [2 * math.pi * total / each if each else math.inf for each in weighted]

    def _mean(self, sums: NDArray, axes: tuple[int, int]) -> NDArray:
        """Only half of the modes are stored. Between walls a mode is a standing wave, which has no sign of k."""
        power, count = sums + sums[:, ::-1, ::-1]
        if self._grid.dimension - 1 in self._grid.walls or set(axes) & set(self._grid.walls):
            power = power + power[::-1]
            count = count + count[::-1]
        return np.divide(power, count, out=np.zeros_like(power), where=count > 0)
