"""The field at one moment, in the user's units."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpc_coarsen.measure.structure import StructureFactor
from hpc_coarsen.parallel.grid import Region, region_shape, within

if TYPE_CHECKING:
    from hpc_coarsen.schemes.stepper import Summary
    from hpc_coarsen.simulation import Simulation


class State:
    """A view of a simulation at the end of its last step, or inside it. Methods are collective: call them on every
    rank, and before the next step.
    """

    def __init__(self, simulation: Simulation, fraction: float = 1.0, **exact: float) -> None:
        self._simulation, self._stepper = simulation, simulation._stepper
        self._units = simulation.model.units
        self._fraction = fraction
        self._exact = exact  # the clock reading that this state was sought for
        level = self._stepper.levels[0]
        self._known = level.summary if fraction == 1 else None
        time = level.time if fraction == 1 or level.dt == math.inf else level.time - (1 - fraction) * level.dt

        self.step: int = self._stepper.steps
        self.time: float = exact.get("time", time * self._units.time)
        self.dt: float = level.dt * self._units.time

    @property
    def energy(self) -> float:
        """F / V."""
        return self._summary().energy * self._units.energy

    @property
    def tau(self) -> float | None:
        """The analytic time, if the model has one."""
        if self._simulation.model.tau_power is None:
            return None
        return self._exact.get("tau") or self._simulation._tau(self._wall_energy()) * self._units.time

    @property
    def length(self) -> float | None:
        """σ / E, with E taken above the phases' own: the volume per area of wall, if the model has walls."""
        if (tension := self._simulation.model.tension) is None:
            return None
        energy = self._wall_energy()
        return self._units.length * tension / energy if energy > 0 else math.inf

    @property
    def mean(self) -> float:
        return self._units.offset + self._units.field * self._summary().mean

    @property
    def minimum(self) -> float:
        return self._units.offset + self._units.field * self._summary().low

    @property
    def maximum(self) -> float:
        return self._units.offset + self._units.field * self._summary().high

    def local_field(self) -> NDArray:
        """This rank's part of the field, `Simulation.region`. On one rank it is the whole field."""
        own = self._simulation.region
        field = np.empty(region_shape(own), self._stepper.sweeps.real_dtype)
        self._visit(lambda region, values: field.__setitem__(within(region, own), values))
        return field

    def average(self, function: Callable[[NDArray], ArrayLike]) -> float:
        """The mean over the grid of a pointwise function of the field, such as `lambda phi: phi > 0`."""
        sums: list[float] = []
        self._visit(lambda region, values: sums.append(float(np.sum(function(values), dtype=float))))
        return self._simulation.comm.allreduce(math.fsum(sums)) / self._simulation.grid.points

    def structure_factor(self) -> StructureFactor:
        self._check_current()
        shells, grid = self._simulation._shells, self._simulation.grid
        power = shells.mean_power(partial(self._stepper.visit_modes, self._fraction))
        return StructureFactor(
            shells.k / self._units.length, shells.modes, power * grid.volume * self._units.field**2, grid.lengths
        )

    def _visit(self, visit: Callable[[Region, NDArray], None]) -> None:
        self._check_current()
        offset, scale = self._units.offset, self._units.field
        summary = self._stepper.visit_points(
            self._fraction, lambda block: visit(block.region, offset + scale * block.read())
        )
        self._known = self._known or summary

    def _summary(self) -> Summary:
        if self._known is None:
            self._check_current()
            self._known = self._stepper.visit_points(self._fraction)
        return self._known

    def _wall_energy(self) -> float:
        return self._stepper.wall_energy(self._summary())

    def _check_current(self) -> None:
        if self.step != self._stepper.steps:
            raise RuntimeError(f"this is the state at step {self.step}, and the simulation has moved on")

    @property
    def _position(self) -> float:
        """In steps."""
        return self.step - 1 + self._fraction
