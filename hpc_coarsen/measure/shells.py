"""The shell-averaged power of the modes, from which S(k) follows."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.blocks import SpectralBlock
from hpc_coarsen.backends.cpu.loops import Loop
from hpc_coarsen.backends.cpu.mode_loop import AMOUNT, BIN, HISTOGRAM
from hpc_coarsen.backends.cpu.round_trip import RoundTrip, SpectralVisitor
from hpc_coarsen.formulas.expression import Expression, double, tree_of
from hpc_coarsen.formulas.tree import Variable
from hpc_coarsen.grid.grid import SHELL_ROUNDING, Grid
from hpc_coarsen.program.graph import Assignments, InTransit, Parameter, Profile

Sweep = Callable[[SpectralVisitor], None]
POWER, COUNT, RADIUS = range(3)


class Shells:
    """Shell j holds the modes whose |k| is nearest to j × the shell width. Empty shells and k = 0 are left out.

    Wavenumbers are in the model's units, or are those of another `grid` of the same shape.
    """

    def __init__(self, trip: RoundTrip, grid: Grid | None = None) -> None:
        grid = grid or trip.pencils.grid
        self._trip, self._width = trip, grid.shell_width()
        self._sums = np.zeros(int(grid.largest_wavenumber() / self._width) + 3)
        squares: dict[Variable, NDArray] = {
            Profile("square", axis=axis): trip.modes.profile(axis, (grid.wavenumbers(axis) / self._width) ** 2)
            for axis in range(grid.dimension)
        }
        along, *across = map(Expression, squares)
        radius, part = np.sqrt(sum(across) + along), double(Expression(InTransit("array", 0)))
        # One loop serves for the power, the count and the mean |k|: its amount is a weighted sum of the three.
        self._weights = np.zeros(3)
        weights = {Parameter("weight", i): self._weights[i:] for i in range(3)}
        amount = sum(
            Expression(weight) * each for weight, each in zip(weights, (part * part, 0.5, radius / 2), strict=True)
        )
        assignments: Assignments = {
            BIN: np.floor(radius + SHELL_ROUNDING).tree,
            AMOUNT: tree_of(Expression(trip.modes.weight) * amount),
        }
        self._loop = Loop(trip.modes, assignments, squares | weights | {HISTOGRAM: self._sums})

    @cached_property
    def modes(self) -> NDArray:
        """How many modes each shell has. Collective, the first time."""
        return np.rint(self._census[self._census > 0]).astype(np.int64)

    @cached_property
    def k(self) -> NDArray:
        """The mean |k| of each shell. Collective, the first time."""
        return self._width * self._total(self._local_sums(self._zeros, RADIUS))[self._census > 0] / self.modes

    def mean_power(self, sweep: Sweep, array: int) -> NDArray:
        """The mean |φ̂|² in each shell, of one of the arrays that `sweep` shows to its visitor. Collective."""
        return self._total(self.local_power(sweep, array))[self._census > 0] / self.modes

    def local_power(self, sweep: Sweep, array: int = 0) -> NDArray:
        """The sum of |φ̂|² over this rank's modes in every shell, from that of k = 0 on."""
        return self._local_sums(sweep, POWER, array)

    @cached_property
    def _census(self) -> NDArray:
        return self._total(self._local_sums(self._zeros, COUNT))

    def _zeros(self, visit: SpectralVisitor) -> None:
        def clear_then_visit(block: SpectralBlock) -> None:
            block.modes[0] = 0
            visit(block)

        self._trip.spectral(clear_then_visit, forward=0, inverse=0)

    def _local_sums(self, sweep: Sweep, quantity: int, array: int = 0) -> NDArray:
        def visit(block: SpectralBlock) -> None:
            if array:
                block.modes[0] = block.modes[array]
            self._loop(block)

        self._weights[:] = np.arange(3) == quantity
        self._sums.fill(0.0)
        sweep(visit)
        return self._sums.copy()

    def _total(self, sums: NDArray) -> NDArray:
        self._trip.pencils.comm.Allreduce(MPI.IN_PLACE, sums)
        return sums[1:]
