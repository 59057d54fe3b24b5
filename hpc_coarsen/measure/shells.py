"""The shell-averaged power of the modes, from which S(k) follows."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.compiled.arguments import Doubles, pack
from hpc_coarsen.compiled.workshop import Workshop
from hpc_coarsen.spectral.grid import SHELL_ROUNDING, Grid
from hpc_coarsen.spectral.modes import Lines
from hpc_coarsen.spectral.round_trip import RoundTrip, SpectralVisitor
from hpc_coarsen.spectral.stages import SpectralBlock

Sweep = Callable[[SpectralVisitor], None]


class Radii(NamedTuple):
    """The squares of wavenumbers, in widths of a shell."""

    n: int
    along: Doubles
    across: Doubles  # by line, of the real parts and of the imaginary parts
    weights: Doubles
    sums: Doubles


class Shells:
    """Shell j holds the modes whose |k| is nearest to j × the shell width. Empty shells and k = 0 are left out.

    Wavenumbers are in the model's units, or are those of another `grid` of the same shape.
    """

    def __init__(self, trip: RoundTrip, workshop: Workshop, grid: Grid | None = None) -> None:
        pencils, grid = trip.pencils, grid or trip.pencils.grid
        self._trip, self._kernel, self._width = trip, workshop.order(_add_power), grid.shell_width()
        along, *others = [(grid.wavenumbers(axis) / self._width) ** 2 for axis in range(grid.dimension)]
        across = np.sum([pencils.across_lines(1 + axis, squares) for axis, squares in enumerate(others)], axis=0)
        sums = np.zeros(int(grid.largest_wavenumber() / self._width) + 3)
        self._radii = Radii(along.shape[1], along[0], across.T.copy(), pencils.line_weights(), sums)

    @cached_property
    def modes(self) -> NDArray:
        """Collective, the first time."""
        return np.rint(self._census[self._census > 0]).astype(np.int64)

    @cached_property
    def k(self) -> NDArray:
        """Likewise."""
        radii = self._sums_of(lambda lines: np.sqrt(self._radii.across[lines, None] + self._radii.along[:, None]))
        return self._width * radii[self._census > 0] / self.modes

    def mean_power(self, sweep: Sweep, array: int) -> NDArray:
        """The mean |φ̂|² in each shell, of the modes that `sweep` shows to its visitor."""
        return self._sums(sweep, array)[self._census > 0] / self.modes

    @cached_property
    def _census(self) -> NDArray:
        return self._sums_of(lambda lines: 1.0)

    def _sums_of(self, value: Callable[[slice], NDArray | float]) -> NDArray:
        """Of something that each mode has, by giving each of its two numbers that much power."""

        def sweep(visit: SpectralVisitor) -> None:
            def fill_then_visit(block: SpectralBlock) -> None:
                modes = block.modes[0]
                modes.view(self._trip.real_dtype).reshape(*modes.shape, 2)[...] = np.sqrt(value(block.lines))
                visit(block)

            self._trip.spectral(fill_then_visit, forward=0, inverse=0)

        return self._sums(sweep, 0) / 2

    def _sums(self, sweep: Sweep, array: int) -> NDArray:
        sums = self.local_power(sweep, array)
        self._trip.pencils.comm.Allreduce(MPI.IN_PLACE, sums)
        return sums[1:]

    def local_power(self, sweep: Sweep, array: int) -> NDArray:
        """The sum of |φ̂|² over this rank's modes in every shell, from that of k = 0 on."""
        sums, radii = self._radii.sums, pack(self._radii, self._trip.real_dtype)
        sums.fill(0.0)
        sweep(lambda block: self._kernel.call(block.packed, radii, array))
        return sums.copy()


def _add_power(block: Lines, radii: Radii, array: int) -> None:
    for line in range(block.first, block.stop):
        start, weight = array * block.array_size + 2 * radii.n * (line - block.first), radii.weights[line]
        across, other = radii.across[2 * line], radii.across[2 * line + 1]
        for i in range(radii.n):
            real, imaginary = np.float64(block.values[start + 2 * i]), np.float64(block.values[start + 2 * i + 1])
            shell = int(np.sqrt(across + radii.along[i]) + SHELL_ROUNDING)
            if other == across:
                radii.sums[shell] += weight * (real * real + imaginary * imaginary)
            else:
                radii.sums[shell] += weight * real * real
                radii.sums[int(np.sqrt(other + radii.along[i]) + SHELL_ROUNDING)] += weight * imaginary * imaginary
