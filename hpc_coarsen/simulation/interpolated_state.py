"""The fields at any time inside the last step, in the user's units."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from mpi4py_fft import DistArray
from numpy.typing import ArrayLike, NDArray

from hpc_coarsen.measure import overlap
from hpc_coarsen.measure.domains import DomainFinder
from hpc_coarsen.measure.pixels import Pixels
from hpc_coarsen.measure.shells import Shells
from hpc_coarsen.measure.structure import StructureFactor
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.summary import Range, Summary
from hpc_coarsen.spectral.blocks import RealBlock
from hpc_coarsen.spectral.grid import Grid, Region, region_shape, within
from hpc_coarsen.spectral.round_trip import SpectralVisitor
from hpc_coarsen.stepping.stepper import Stepper
from hpc_coarsen.storage.formats.views import VOLUME, shown_shape, views


class Instruments(NamedTuple):
    """What a state is measured with."""

    stepper: Stepper
    shells: Shells
    domain_finder: Callable[[], DomainFinder]  # made when first needed
    equation: Equation
    grid: Grid  # in the user's units
    tau: Callable[[float], float]  # of E above the phases', both in the model's units


class InterpolatedState:
    """The state at a fraction of the way through the last step. `exact` is the clock reading that it was sought for, if
    any.

    Whatever is not yet known is found collectively, and only until the next step.
    """

    def __init__(
        self, instruments: Instruments, fraction: float = 1.0, known: Summary | None = None, **exact: float
    ) -> None:
        self._instruments, self._stepper, self._units = instruments, instruments.stepper, instruments.equation.units
        self.names = instruments.equation.names
        self._exact, level = exact, self._stepper.history.levels[0]
        self._known = level.summary if fraction == 1 else known
        self.fraction, self.step = fraction, self._stepper.steps
        self.time = exact.get("time", self._stepper.history.time_at(fraction) * self._units.time)
        self.dt = level.dt * self._units.time
        # With noise there is nothing between two steps, and the nearer stands in. It is labelled as what it is.
        self.shown_step, self.shown_time = self.step, self.time
        if instruments.equation.temperature:
            back = int(fraction < 0.5)
            time = float(f"{self._stepper.history.levels[back].time * self._units.time:.15g}")
            self.shown_step -= back
            self.shown_time = self.time if math.isclose(time, self.time, rel_tol=1e-9) else time

    @property
    def position(self) -> float:
        """How many steps lie before this state, with the fraction of the last."""
        return self.shown_step if self._instruments.equation.temperature else self.step - 1 + self.fraction

    @property
    def energy(self) -> float:
        """The energy density F / V."""
        return self.summary().energy * self._units.energy

    @property
    def tau(self) -> float | None:
        """The analytic time, if the equation has one."""
        if self._instruments.equation.tau_power is None:
            return None
        return self._exact.get("tau") or self._instruments.tau(self._interface_energy()) * self._units.time

    @property
    def length(self) -> float | None:
        """The domain length: the tension over the interfaces' energy density, if the equation has a tension."""
        if (tension := self._instruments.equation.tension) is None:
            return None
        energy = self._interface_energy()
        return self._units.length * tension / energy if energy > 0 else math.inf

    def summary(self) -> Summary:
        """The energy and the ranges, in the model's units."""
        if self._known is None:
            self._check_current()
            self._known = self._stepper.visit_points(self.fraction)
        return self._known

    def ranges(self) -> list[Range]:
        """Each field's mean, least and largest value."""
        offset, scale = self._units.offset, self._units.field
        return [Range(*(offset + scale * value for value in each)) for each in self.summary().ranges]

    def middle(self, field: int) -> float:
        """The value midway between a field's least and largest value. Once they are under half as far apart as they
        have been, it is midway between those earlier ones: what is left of a domain that has vanished is no domain.
        """
        now, past = self.summary().ranges[field], self._stepper.meter.pasts[field]
        ends = now if now.high - now.low >= (past.high - past.low) / 2 else past
        return self._units.offset + self._units.field * (ends.low + ends.high) / 2

    def local_fields(self) -> NDArray:
        """This rank's region of every field."""
        trip = self._stepper.trip
        own = trip.pencils.own
        fields = np.empty((len(self.names), *region_shape(own)), trip.real_dtype)
        self.visit(lambda region, values: fields.__setitem__((slice(None), *within(region, own)), values))
        return fields

    def distributed_fields(self) -> list[DistArray]:
        """Every field, as an array that is distributed over the ranks."""
        return [self._stepper.trip.pencils.distributed(values) for values in self.local_fields()]

    def average(self, function: Callable[..., ArrayLike]) -> float:
        """The mean over the grid of a pointwise function of all the fields."""
        sums: list[float] = []
        self.visit(lambda region, values: sums.append(float(np.sum(function(*values), dtype=float))))
        return self._stepper.trip.pencils.comm.allreduce(math.fsum(sums)) / self._instruments.grid.points

    def structure_factor(self, field: int) -> StructureFactor:
        """S(k) of one field."""
        shells, grid = self._instruments.shells, self._instruments.grid
        power = shells.mean_power(self._visit_modes, field)
        return StructureFactor(
            shells.k / self._units.length, shells.modes, power * grid.volume * self._units.field**2, grid.lengths
        )

    def domains(self, field: int, threshold: float, below: bool) -> dict[str, Any]:
        """The domains of a field on one side of a threshold. Only rank 0 gets them."""

        def sweep(take: Callable[[Region, NDArray], None]) -> None:
            self.visit(lambda at, values: take(at, threshold - values[0] if below else values[0] - threshold), [field])

        return self._instruments.domain_finder()(sweep)

    def pictures(self, size: int) -> dict[str, dict[str, NDArray]]:
        """The pictures of a frame, by view and field, which only rank 0 gets. A volume is of the first field only."""
        shown, comm = views(self._instruments.grid.shape, size), self._stepper.trip.pencils.comm
        pixels = {
            name: [Pixels(view) for _ in self.names[: 1 if name == VOLUME else None]] for name, view in shown.items()
        }

        def add(region: Region, fields: list[NDArray]) -> None:
            for by_field in pixels.values():
                for each, values in zip(by_field, fields, strict=False):
                    each.add(region, values)

        self.visit(add)
        return {
            name: {
                field: each.gathered(comm).reshape(shown_shape(name, view))
                for field, each in zip(self.names, pixels[name], strict=False)
            }
            for name, view in shown.items()
        }

    def modes(self) -> NDArray:
        """A copy of this rank's modes, to be given to `covariances` later."""
        return overlap.copy_of(self._visit_modes, self._stepper.trip, len(self.names))

    def covariances(self, earlier: list[NDArray]) -> NDArray:
        """The covariance of each field with itself at other times, by [time, field]."""
        return overlap.covariances(self._visit_modes, self._stepper.trip, earlier) * self._units.field**2

    def visit(self, visit: Callable[[Region, list[NDArray]], None], fields: Sequence[int] | None = None) -> None:
        """Show a visitor each block of this rank's points, with the values of some fields, or of all."""
        self._check_current()
        offset, scale, dimension = self._units.offset, self._units.field, self._instruments.grid.dimension

        def show(block: RealBlock) -> None:
            region = block.region[:dimension]
            arrays = [block.read(i).reshape(region_shape(region)) for i in fields or range(len(self.names))]
            visit(region, arrays if (offset, scale) == (0, 1) else [offset + scale * each for each in arrays])

        summary = self._stepper.visit_points(self.fraction, show)
        self._known = self._known or summary

    def _visit_modes(self, visit: SpectralVisitor) -> None:
        self._check_current()
        self._stepper.visit_modes(self.fraction, visit)

    def _interface_energy(self) -> float:
        return self._stepper.interface_energy(self.summary())

    def _check_current(self) -> None:
        if self.step != self._stepper.steps:
            raise RuntimeError(f"this is the state at step {self.step}, and the simulation has moved on")
