"""Copying a blend of stored arrays, comparing it with another, and looking at its values. All is collective."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.compiled_program import CompiledProgram
from hpc_coarsen.backends.interface import Backend, Modes, StateModes
from hpc_coarsen.backends.scalars import Scalars
from hpc_coarsen.builders.blends import WEIGHTS
from hpc_coarsen.builders.measurements import COVARIANCE, OTHER, copy_program, covariance_program, values_program
from hpc_coarsen.grid.regions import Region, region_shape, within
from hpc_coarsen.stepping.blend import Blend


class Overlaps:
    """Copies of states, and the covariances of later states with them. Neither takes a transform."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._scalars = Scalars([*WEIGHTS, COVARIANCE])

    def copy(self, state: Blend, arrays: int) -> list[Modes]:
        """Store the first so many arrays of a blend."""
        copies = self._backend.zeros(arrays)
        for index, target in enumerate(copies):
            self._run(self._copying, state.of_array(index), target)
        return copies

    def covariances(self, state: Blend, copies: Sequence[StateModes]) -> NDArray:
        """The covariance of each array of some copies with the same array of a blend, by [copy, array]."""
        sums = np.zeros((len(copies), len(copies[0])))
        for copy, index in np.ndindex(sums.shape):
            self._scalars[COVARIANCE] = 0.0
            self._run(self._comparing, state.of_array(index), copies[copy][index])
            self._backend.finish(lambda: None)
            sums[copy, index] = self._scalars[COVARIANCE]
        return self._backend.pencils.comm.allreduce(sums)

    @cached_property
    def _copying(self) -> CompiledProgram:
        return CompiledProgram(self._backend, copy_program(), self._scalars)

    @cached_property
    def _comparing(self) -> CompiledProgram:
        return CompiledProgram(self._backend, covariance_program(self._backend.pencils.grid.dimension), self._scalars)

    def _run(self, program: CompiledProgram, array: Blend, other: Modes) -> None:
        program.run({**array.given_to(self._scalars), OTHER.name: [other]})


def own_values(backend: Backend, array: Blend, axes: tuple[int, ...] = ()) -> NDArray:
    """This rank's values of a blend of one array, as `to_grid` would give them with these `axes`."""
    return values_left_by(CompiledProgram(backend, values_program(axes), Scalars(WEIGHTS)), backend, array)


def values_left_by(program: CompiledProgram, backend: Backend, array: Blend) -> NDArray:
    """Run a program on a blend of one array, and copy this rank's values of the array that it leaves on the grid."""
    own = backend.pencils.own
    values = np.empty(region_shape(own), backend.real)

    def keep(region: Region, read: Callable[[int], NDArray]) -> None:
        values[within(region, own)] = read(0)

    program.run(array.given_to(program.scalars), keep)
    return values
