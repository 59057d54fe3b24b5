"""What a stage does: the definition of each kind of variable that a program reads or assigns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.interface import CompiledStage, Samples, StateModes, Visitor
from hpc_coarsen.backends.normals import noise_key
from hpc_coarsen.backends.numpy import noise, transforms
from hpc_coarsen.backends.numpy.arithmetic import evaluate
from hpc_coarsen.backends.scalars import Scalars
from hpc_coarsen.backends.symbols import mode_symbols, point_symbols
from hpc_coarsen.formulas.tree import Formula, Variable, substitute
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.grid.regions import region_shape
from hpc_coarsen.program import graph
from hpc_coarsen.program.graph import Average, Histogram, InTransit, Maximum, Noise, StoredState, Sum, WallSums
from hpc_coarsen.program.stages import Stage


class SharedByStages(Protocol):
    """What a stage needs of its back end."""

    pencils: Pencils
    real: np.dtype
    transforms: int
    overwrites: int
    arrays: dict[Variable, NDArray]


class NumpyStage(CompiledStage):
    """A stage on the modes or on the grid. An array in transit waits as it left, and is transformed on arrival."""

    def __init__(
        self, stage: Stage, is_on_modes: bool, backend: SharedByStages, scalars: Scalars, seeds: Sequence[int]
    ) -> None:
        self._stage = stage
        self._is_on_modes = is_on_modes
        self._backend = backend
        self._scalars = scalars
        self._seeds = seeds
        self._states: Mapping[str, Any] = {}
        self._grid = grid = backend.pencils.grid
        scalars.add([each for each in stage.assignments if isinstance(each, Average)])

        self._shape = (*grid.spectral_shape, 2) if is_on_modes else grid.shape
        self._weights = grid.multiplicity()[:, None] if is_on_modes else np.ones(1)  # of each term in a sum
        definitions, tables = (mode_symbols if is_on_modes else point_symbols)(grid, backend.real)
        self._known: dict[Variable, Any] = {graph.NORMALISATION: 1 / grid.points}
        self._known |= {each: self._along(each.axis, table) for each, table in tables.items()}
        trees: list[Any] = []
        for target, tree in stage.assignments.items():
            trees += tree[1:] if isinstance(target, Histogram) else [tree]  # type: ignore[index]
        self._formula = Formula((), substitute(trees, definitions))

    def bind(self, states: Mapping[str, StateModes]) -> None:
        self._states = states

    def run(
        self,
        *,
        sends: bool = True,
        samples: Samples | None = None,
        before: Visitor | None = None,
        after: Visitor | None = None,
    ) -> None:
        backend = self._backend
        stage = self._stage
        backend.overwrites += stage.overwrites_arrays
        if not self._is_on_modes:
            backend.transforms += len(stage.arriving) + (len(stage.leaving) if sends else 0)
        transform = transforms.forward if self._is_on_modes else transforms.inverse
        with np.errstate(all="ignore"):  # the caller looks for NaN in the sums
            for number, how in stage.arriving.items():
                array = InTransit("array", number)
                backend.arrays[array] = transform(backend.arrays[array], self._grid, how.axes)
            if samples is not None:
                for number, row in enumerate(samples.values):
                    row[:] = backend.arrays[InTransit("array", number)][*samples.points.T]
            self._show(before)
            # Copies, as a value may be one of the arrays that is about to be assigned.
            results = (np.array(each) for each in evaluate(self._formula, self._value_of, backend.real))
            values = iter([np.broadcast_to(each, self._shape) for each in results])
            for target in stage.assignments:
                if isinstance(target, Histogram):
                    np.add.at(self._scalars.cells[target], next(values).astype(int), self._weights * next(values))
                else:
                    self._assign(target, next(values))
            self._show(after)
        self._states = {}  # so that the caller can free them

    def _value_of(self, variable: Variable) -> Any:
        if isinstance(variable, StoredState):
            return self._states[variable.name][variable.index]
        if isinstance(variable, Noise):
            draw = noise.on_modes if self._is_on_modes else noise.on_points
            key = noise_key(variable, self._seeds)
            step = int(self._scalars[graph.STEP])
            return draw(self._grid, key, step) + draw(self._grid, key, step + 1)
        if variable in self._known:
            return self._known[variable]
        if variable in self._scalars.cells:
            return self._scalars[variable]
        return self._backend.arrays.get(variable, 0.0)  # an array is 0 until it is assigned

    def _assign(self, target: Variable, values: NDArray) -> None:
        if isinstance(target, Average):
            self._scalars[target] = np.sum(self._weights * values) / (1 if self._is_on_modes else self._grid.points)
        elif isinstance(target, Sum):
            self._scalars[target] += np.sum(self._weights * values)
        elif isinstance(target, Maximum):
            self._scalars[target] = np.fmax.reduce(values, axis=None, initial=self._scalars[target], dtype=float)
        elif isinstance(target, StoredState):
            self._states[target.name][target.index][...] = values
        elif isinstance(target, WallSums):
            self._backend.arrays[target] = self._wall_sums(values, target.axis).astype(self._backend.real)
        else:
            self._backend.arrays[target] = values.astype(self._backend.real)

    def _wall_sums(self, modes: NDArray, index: int) -> NDArray:
        """Give each even mode twice the sum of the even ones along an axis, and each odd mode that of the odd ones."""
        axis = self._grid.axes[index]
        is_odd = self._along(index, axis.mode_numbers() % 2 == 1)
        summed = (index, index + 1) if axis.is_last else (index,)  # both parts lie along the last axis
        terms = self._weights * modes if axis.is_last else modes
        even, odd = (np.sum(terms, summed, where=members, keepdims=True) for members in (~is_odd, is_odd))
        return 2 * np.where(is_odd, odd, even)

    def _along(self, axis: int, table: NDArray) -> NDArray:
        """A table of values along one axis, shaped to broadcast against this stage's arrays."""
        later_axes = range(1, self._grid.dimension - axis)
        return np.expand_dims(table.T, tuple(later_axes))

    def _show(self, visit: Visitor | None) -> None:
        if visit is not None:
            own = self._backend.pencils.own
            arrays = self._backend.arrays
            visit(own, lambda number: arrays[InTransit("array", number)].reshape(region_shape(own)).copy())
