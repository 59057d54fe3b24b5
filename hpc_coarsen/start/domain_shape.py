"""From a domain's sharp shape to its weight ψ, on the grid of a back end. Everything here is collective."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.backends.compiled_program import CompiledProgram
from hpc_coarsen.backends.interface import Backend, Modes
from hpc_coarsen.backends.natural_order import clear
from hpc_coarsen.backends.scalars import Scalars
from hpc_coarsen.builders.blends import WEIGHTS
from hpc_coarsen.builders.quantity import filter_program
from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.expression import Expression, tree_of, where
from hpc_coarsen.formulas.tree import WAVE, Operator
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.grid.regions import within
from hpc_coarsen.measure.arrays import values_left_by
from hpc_coarsen.models.domain.arrays import OUTSIDE
from hpc_coarsen.planning.equation import box_of
from hpc_coarsen.start.doubts import Doubts
from hpc_coarsen.stepping.blend import Blend

TAPER = 6  # the order of the filter that fades out the shortest waves. A lower one would move the edge
CORE = 0.92  # the weight in the middle of a channel that is about three widths of the edge across
NEAR = 1e-3  # the blurred image of such cores, about three widths from one
MOST_THIN = 0.01  # of the domain's volume


class Filters:
    """Linear operators on this rank's values of an array. They are for setting a run up, and no step uses them."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.pencils = pencils = backend.pencils
        self.grid = pencils.grid
        self.axes = range(pencils.dimension)
        self._box = box_of(pencils.grid)
        self._programs: dict[Operator, CompiledProgram] = {}

    def store(self, values: NDArray, modes: Modes | None = None) -> Modes:
        """Set an array to the modes of some values, or else make a new one."""
        if modes is None:
            (modes,) = self.backend.zeros(1)
        else:
            clear(self.backend, modes)
        self.backend.add_transform(modes, lambda region: values[within(region, self.pencils.own)])
        return modes

    def of_modes(self, operator: Operator, modes: Modes) -> NDArray:
        """The values of an operator's result."""
        if operator not in self._programs:
            stages = filter_program(operator, self._box)
            self._programs[operator] = CompiledProgram(self.backend, stages, Scalars(WEIGHTS))
        return values_left_by(self._programs[operator], self.backend, Blend([modes]))

    def times(self, function: Any, values: NDArray) -> NDArray:
        """Multiply the modes of some values by a function of the wave."""
        return self.of_modes(Operator(factors=(tree_of(function),)), self.store(values))

    def blurred(self, values: NDArray, width: float) -> NDArray:
        """Blur some values so that a step becomes (1 + tanh(x / width)) / 2. The kernel is nowhere negative."""
        differences = (2 / h * np.sin(self.wavenumber(axis) * (h / 2)) for axis, h in enumerate(self.spacing))
        a = math.pi * width / 2 * np.sqrt(sum(each * each for each in differences))
        return self.times(where(a > 0, a / np.sinh(a), 1.0), values)

    def tapered(self, values: NDArray) -> NDArray:
        """Fade out the shortest waves of some values, by a stencil. The series of what is left hardly rings."""
        sines = (np.sin(self.wavenumber(axis) * (h / 2)) for axis, h in enumerate(self.spacing))
        return self.times(math.prod(1 - each**TAPER for each in sines), values)

    def steepness(self, values: NDArray) -> NDArray:
        """The size of the gradient of some values, by central differences, which do not ring."""
        modes = self.store(values)
        square = np.zeros(values.shape)
        for axis, h in enumerate(self.spacing):
            angle = self.wavenumber(axis) * h
            factor = where(abs(angle) > 0, np.sin(angle) / angle, 1.0) if self._box.is_spectral else Expression(1.0)
            orders = tuple(int(each == axis) for each in range(3))
            square += np.square(self.of_modes(Operator(orders, (factor.tree,)), modes), dtype=float)
        return np.sqrt(square)

    def mean(self, values: NDArray) -> float:
        """The mean over the box."""
        return self.pencils.comm.allreduce(float(values.sum(dtype=float))) / self.grid.points

    @property
    def spacing(self) -> tuple[float, ...]:
        """That of each axis."""
        return self.grid.spacing[: len(self.axes)]

    @staticmethod
    def wavenumber(axis: int) -> Any:
        """The component of k along an axis, for functions of the wave."""
        return Expression(WAVE[1 + axis])


def weight_of(share: NDArray, width: float, filters: Filters) -> NDArray:
    """ψ, from each cell's share of the domain."""
    return OUTSIDE + (1 - OUTSIDE) * np.clip(filters.blurred(share, width), 0.0, 1.0, dtype=float)


def check_shape(share: NDArray, width: float, filters: Filters, grid: Grid, doubts: Doubts) -> None:
    """Refuse a domain that is empty, or of which much is too thin for its edge. `grid` is in the user's units.

    A thin part of the domain never has its full weight, and a thin part of the outside leaks.
    """
    volume = filters.mean(share)
    if not volume:
        raise InputError("grid.domain is empty: it is where the expression is positive, or the file is white or true")
    weight = weight_of(share, width, filters)
    for what, own, is_in in (("the domain", weight, share > 0.5), ("the outside", 1 - weight, share < 0.5)):
        is_thin = is_in & (filters.blurred(own > CORE, width) < NEAR)
        if not (thin := filters.mean(is_thin) / volume):
            continue
        cells = 3 * width / max(filters.spacing)
        text = (
            f"{what} has parts under {cells:.2g} cells thick, as at {_first_place(is_thin, filters, grid)}. They fill "
            f"{100 * thin:.2g}% as much as the domain does, and need a finer grid"
        )
        if thin > MOST_THIN:
            doubts.refuse(text, key="grid.domain")
        else:
            doubts.warn(f"grid.domain: {text}")


def _first_place(chosen: NDArray, filters: Filters, grid: Grid) -> str:
    """The coordinates of the first of some points, in words."""
    own = filters.pencils.own
    first: tuple[int, ...] = grid.shape
    if chosen.any():
        indices = np.unravel_index(chosen.argmax(), chosen.shape)
        first = tuple(int(index) + along.start for index, along in zip(indices, own, strict=True))
    first = filters.pencils.comm.allreduce(first, MPI.MIN)
    place = grid.coordinates(tuple(slice(index, index + 1) for index in first))
    return ", ".join(f"{name} = {each.item():.4g}" for name, each in zip("xyz", place, strict=False))
