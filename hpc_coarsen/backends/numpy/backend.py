"""The back end that holds whole NumPy arrays."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.interface import Backend, CompiledStage, Source
from hpc_coarsen.backends.numpy.stage import NumpyStage
from hpc_coarsen.backends.numpy.transforms import forward
from hpc_coarsen.backends.scalars import Scalars
from hpc_coarsen.formulas.tree import Variable
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.grid.regions import Region
from hpc_coarsen.program.graph import AxisValues, GridValues
from hpc_coarsen.program.stages import Stage
from hpc_coarsen.ranks.collective import agree


class NumpyBackend(Backend):
    """The plain back end, for one rank. `arrays` holds what its stages have in transit, and what they keep."""

    def __init__(self, pencils: Pencils, real: np.dtype) -> None:
        super().__init__(pencils, real)
        self.arrays: dict[Variable, NDArray] = {}

    def zeros(self, count: int) -> list[Any]:
        return [np.zeros((*self.pencils.grid.spectral_shape, 2), self.real) for _ in range(count)]

    def compile(self, stages: Sequence[Stage], scalars: Scalars, seeds: Sequence[int] = ()) -> list[CompiledStage]:
        return [NumpyStage(stage, index % 2 == 0, self, scalars, seeds) for index, stage in enumerate(stages)]

    def pieces(self) -> Iterator[Region]:
        yield self.pencils.spectral_region

    def read(self, modes: Any, piece: Region) -> NDArray:
        return self._in_natural_order(modes)[piece].copy()

    def write(self, modes: Any, piece: Region, values: NDArray) -> None:
        self._in_natural_order(modes)[piece] = values

    def mean(self, modes: Any) -> float:
        return modes.item(0)

    def add_transform(self, modes: Any, source: Source, axes: tuple[int, ...] = ()) -> None:
        grid = self.pencils.grid
        self.transforms += 1
        with agree(self.pencils.comm):
            values = np.reshape(source(self.pencils.own), grid.shape).astype(self.real)
        modes += forward(values, grid, axes) / grid.points

    def set_axis_values(self, variable: AxisValues, values: NDArray | float) -> None:
        later_axes = self.pencils.grid.dimension - 1 - variable.axis
        self.arrays[variable] = np.reshape(values, (-1, *[1] * later_axes)).astype(self.real)

    def set_grid_values(self, variable: GridValues, source: Source) -> None:
        self.arrays[variable] = np.reshape(source(self.pencils.own), self.pencils.grid.shape).astype(self.real)

    def _in_natural_order(self, modes: NDArray) -> NDArray:
        """A view of an array as complex numbers, with its axes reversed."""
        return modes.view(np.result_type(self.real, 1j))[..., 0].T
