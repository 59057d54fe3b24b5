"""Sums over shells of the modes, from which S(k) follows."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.backends.compiled_program import CompiledProgram
from hpc_coarsen.backends.interface import Backend
from hpc_coarsen.backends.scalars import Scalars
from hpc_coarsen.builders.blends import WEIGHTS
from hpc_coarsen.builders.measurements import COUNT, POWER, RADIUS, SCALES, SHELL_SUMS, shell_program
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.stepping.blend import Blend


class ShellSums:
    """Sums over shells of the modes. A mode's shell is the whole number that is nearest to |`scales` × k|."""

    def __init__(self, backend: Backend, scales: Sequence[float]) -> None:
        self._backend = backend
        self._programs: dict[str, CompiledProgram] = {}
        self._scalars = Scalars(WEIGHTS)
        self._scalars.add(SCALES[: len(scales)], np.array(scales, float))
        corner = [scale * np.abs(backend.pencils.grid.wavenumbers(axis)).max() for axis, scale in enumerate(scales)]
        self._sums = self._scalars.add_histogram(SHELL_SUMS, int(np.linalg.norm(corner)) + 3)

    @classmethod
    def of_grid(cls, backend: Backend, grid: Grid) -> ShellSums:
        """The shells of a grid that has the back end's shape, and perhaps another spacing."""
        pairs = zip(backend.pencils.grid.spacing, grid.spacing, strict=True)
        return cls(backend, [ours / theirs / grid.shell_width() for ours, theirs in pairs])

    def local(self, quantity: str, array: Blend | None = None) -> NDArray:
        """This rank's share of one of `shell_program`'s quantities in each shell, from k = 0 on. Collective."""
        if quantity not in self._programs:
            stages = shell_program(self._backend.pencils.grid.dimension, quantity)
            self._programs[quantity] = CompiledProgram(self._backend, stages, self._scalars)
        self._sums.fill(0.0)
        self._programs[quantity].run(array.given_to(self._scalars) if array else {})
        self._backend.finish(lambda: None)
        return self._sums.copy()

    def total(self, quantity: str, array: Blend | None = None) -> NDArray:
        """The sum of `local` over the ranks."""
        sums = self.local(quantity, array)
        self._backend.pencils.comm.Allreduce(MPI.IN_PLACE, sums)
        return sums


class Shells:
    """The shells of S(k), in the model's units. Empty shells and k = 0 are left out. Every member is collective."""

    def __init__(self, backend: Backend) -> None:
        self._width = backend.pencils.grid.shell_width()
        self._sums = ShellSums.of_grid(backend, backend.pencils.grid)

    @cached_property
    def modes(self) -> NDArray:
        """How many modes each shell has."""
        return np.rint(self._census[self._census > 0]).astype(np.int64)

    @cached_property
    def k(self) -> NDArray:
        """The mean |k| of each shell."""
        return self._width * self._means(self._sums.total(RADIUS))

    def mean_power(self, array: Blend) -> NDArray:
        """The mean |φ̂|² of an array in each shell."""
        return self._means(self._sums.total(POWER, array))

    @cached_property
    def _census(self) -> NDArray:
        return self._sums.total(COUNT)[1:]

    def _means(self, sums: NDArray) -> NDArray:
        return sums[1:][self._census > 0] / self.modes
