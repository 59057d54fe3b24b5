"""The fields at one moment, in the user's units."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpc_coarsen.measure.shells import Shells
from hpc_coarsen.measure.structure import StructureFactor
from hpc_coarsen.models.equation import Equation, Range, Summary
from hpc_coarsen.schemes.stepper import Stepper
from hpc_coarsen.spectral.grid import Grid, Region, region_shape, within
from hpc_coarsen.spectral.stages import RealBlock


class Instruments(NamedTuple):
    """What a moment is read with."""

    stepper: Stepper
    shells: Shells
    equation: Equation
    grid: Grid  # in the user's units
    tau: Callable[[float], float]  # of E above the phases', both in the model's units


class Moment:
    """A fraction of the way through the last step. `exact` is the clock reading that it was sought for, if any.

    Whatever is not yet known is found collectively, and only until the next step.
    """

    def __init__(
        self, instruments: Instruments, fraction: float = 1.0, known: Summary | None = None, **exact: float
    ) -> None:
        self._instruments, self._stepper, self._units = instruments, instruments.stepper, instruments.equation.units
        self.names = instruments.equation.names
        self._exact, level = exact, self._stepper.levels[0]
        self._known = level.summary if fraction == 1 else known
        self.fraction, self.step = fraction, self._stepper.steps
        self.time = exact.get("time", self._stepper.time_at(fraction) * self._units.time)
        self.dt = level.dt * self._units.time

    @property
    def position(self) -> float:
        """In steps."""
        return self.step - 1 + self.fraction

    @property
    def energy(self) -> float:
        return self.summary().energy * self._units.energy

    @property
    def tau(self) -> float | None:
        if self._instruments.equation.tau_power is None:
            return None
        return self._exact.get("tau") or self._instruments.tau(self._wall_energy()) * self._units.time

    @property
    def length(self) -> float | None:
        if (tension := self._instruments.equation.tension) is None:
            return None
        energy = self._wall_energy()
        return self._units.length * tension / energy if energy > 0 else math.inf

    def summary(self) -> Summary:
        """In the model's units."""
        if self._known is None:
            self._check_current()
            self._known = self._stepper.visit_points(self.fraction)
        return self._known

    def ranges(self) -> list[Range]:
        offset, scale = self._units.offset, self._units.field
        return [Range(*(offset + scale * value for value in each)) for each in self.summary().ranges]

    def local_fields(self) -> NDArray:
        trip = self._stepper.trip
        own = trip.pencils.own
        fields = np.empty((len(self.names), *region_shape(own)), trip.real_dtype)
        self.visit(lambda region, values: fields.__setitem__((slice(None), *within(region, own)), values))
        return fields

    def average(self, function: Callable[..., ArrayLike]) -> float:
        """Of a function of every field."""
        sums: list[float] = []
        self.visit(lambda region, values: sums.append(float(np.sum(function(*values), dtype=float))))
        return self._stepper.trip.pencils.comm.allreduce(math.fsum(sums)) / self._instruments.grid.points

    def structure_factor(self, field: int) -> StructureFactor:
        self._check_current()
        shells, grid = self._instruments.shells, self._instruments.grid
        power = shells.mean_power(partial(self._stepper.visit_modes, self.fraction), field)
        return StructureFactor(
            shells.k / self._units.length, shells.modes, power * grid.volume * self._units.field**2, grid.lengths
        )

    def visit(self, visit: Callable[[Region, list[NDArray]], None]) -> None:
        """Show a visitor each block of this rank's points, with the values of every field."""
        self._check_current()
        offset, scale, dimension = self._units.offset, self._units.field, self._instruments.grid.dimension

        def show(block: RealBlock) -> None:
            region = block.region[:dimension]
            visit(
                region, [offset + scale * block.read(i).reshape(region_shape(region)) for i in range(len(self.names))]
            )

        summary = self._stepper.visit_points(self.fraction, show)
        self._known = self._known or summary

    def _wall_energy(self) -> float:
        return self._stepper.wall_energy(self.summary())

    def _check_current(self) -> None:
        if self.step != self._stepper.steps:
            raise RuntimeError(f"this is the state at step {self.step}, and the simulation has moved on")
