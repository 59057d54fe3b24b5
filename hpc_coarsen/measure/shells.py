"""The shell-averaged power of the modes, from which S(k) follows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.parallel.grid import SHELL_ROUNDING
from hpc_coarsen.parallel.kernels import Doubles, Reals, load_kernel
from hpc_coarsen.parallel.sweeps import SpectralVisitor, Sweeps


class Shells:
    """Shell j holds the modes whose |k| is nearest to j × the shell width. Empty shells and k = 0 are left out.

    Wavenumbers are in the model's units.
    """

    def __init__(self, sweeps: Sweeps) -> None:
        pencils = sweeps.pencils
        grid = pencils.grid
        self._comm = pencils.comm
        self._kernel = load_kernel(_add_power, sweeps.real_dtype, pencils.comm)

        width = grid.shell_width()
        squares = [(grid.wavenumbers(axis) / width) ** 2 for axis in range(grid.dimension)]
        self._along = squares[0]
        self._across = np.sum([pencils.across_lines(axis, squares[axis]) for axis in range(1, grid.dimension)], axis=0)
        self._weights = pencils.line_weights()
        self._count = int(grid.largest_wavenumber() / width) + 3

        # With a unit in every mode the power counts the modes, and with √|k| it sums their wavenumbers.
        def sweep_of(amplitude: Callable[[slice], NDArray | float]) -> NDArray:
            def sweep(visit: SpectralVisitor) -> None:
                def fill_then_visit(lines: slice, block: NDArray) -> None:
                    block[...] = amplitude(lines)
                    visit(lines, block)

                sweeps.spectral(fill_then_visit, forward=False, inverse=False)

            return self._sums(sweep)

        modes = sweep_of(lambda lines: 1.0)
        radii = sweep_of(lambda lines: np.sqrt(np.sqrt(self._across[lines, None] + self._along)))
        self._filled = np.flatnonzero(modes[1:]) + 1
        self.modes = modes[self._filled].astype(np.int64)
        self.k = width * radii[self._filled] / self.modes

    def mean_power(self, sweep: Callable[[SpectralVisitor], None]) -> NDArray:
        """The mean |φ̂|² in each shell, of the modes that `sweep` shows to its visitor."""
        return self._sums(sweep)[self._filled] / self.modes

    def _sums(self, sweep: Callable[[SpectralVisitor], None]) -> NDArray:
        sums = np.zeros(self._count)
        tables = (len(self._along), self._across, self._along, self._weights)
        sweep(lambda lines, block: self._kernel(lines.start, lines.stop, *tables, block, sums))
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        return sums


def _add_power(
    first: int, stop: int, n: int, across: Doubles, along: Doubles, weights: Doubles, block: Reals, sums: Doubles
) -> None:
    for line in range(first, stop):
        for i in range(n):
            place = 2 * ((line - first) * n + i)
            real, imaginary = np.float64(block[place]), np.float64(block[place + 1])
            shell = int(np.sqrt(across[line] + along[i]) + SHELL_ROUNDING)
            sums[shell] += weights[line] * (real * real + imaginary * imaginary)
