"""The fields at any time inside the last step, in the user's units."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py_fft import DistArray
from numpy.typing import ArrayLike, NDArray

from hpc_coarsen.backends.interface import Modes, StateModes, Visitor
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.grid.regions import Region, region_shape, within
from hpc_coarsen.measure.domains import DomainFinder, Found
from hpc_coarsen.measure.pixels import Pixels
from hpc_coarsen.measure.profiles import ProfileSums
from hpc_coarsen.measure.structure import StructureFactor
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.summary import ELASTIC_ENERGY, Range, Summary
from hpc_coarsen.simulation.case_grid import CaseGrid
from hpc_coarsen.simulation.domain import WorkingDomain
from hpc_coarsen.simulation.quantities import Quantities
from hpc_coarsen.stepping.blend import Blend
from hpc_coarsen.stepping.stepper import Stepper
from hpc_coarsen.storage.formats.views import VOLUME, shown_shape, views

T = TypeVar("T")
UNEVEN = 0.015  # the share by which the energy of a small droplet's interface exceeds twice its gradient part
DILUTE = 0.2  # of the volume. Below this a uniform mixture is outside the spinodal, so it has no early waves to measure


class Instruments(NamedTuple):
    """What a state is measured with."""

    stepper: Stepper
    case_grid: CaseGrid
    domain_finder: Callable[[], DomainFinder]  # made when first needed
    quantities: Quantities
    domain: WorkingDomain | None
    equation: Equation
    grid: Grid  # the case's, in the user's units
    tau: Callable[[float], float]  # of E above the phases', both in the model's units


class InterpolatedState:
    """The state at a fraction of the way through the last step. `exact` is the clock reading that it was sought for, if
    any.

    Whatever is not yet known is found collectively, and only until the next step.
    """

    def __init__(
        self, instruments: Instruments, fraction: float = 1.0, known: Summary | None = None, **exact: float
    ) -> None:
        self._instruments = instruments
        self._stepper = instruments.stepper
        self._units = instruments.equation.units
        self._pencils = instruments.case_grid.pencils
        self._domain = instruments.domain
        self._sampled: list[Modes] = []
        self.names = instruments.equation.names
        self._exact = exact
        level = self._stepper.history.levels[0]
        self._level = level
        self._known = level.summary if fraction == 1 else known
        self.fraction = fraction
        self.step = self._stepper.steps
        self.time = exact.get("time", self._stepper.history.time_at(fraction) * self._units.time)
        self.dt = level.dt * self._units.time
        # With noise there is nothing between two steps, and the nearer stands in. It is labelled as what it is.
        self.shown_step = self.step
        self.shown_time = self.time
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
    def is_current(self) -> bool:
        """Whether it can still be measured, as no step has been taken since and no field has been set."""
        return self._level is self._stepper.history.levels[0]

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
        """The domain length, if the equation has a tension: the volume over the area of the interfaces.

        That is the tension over the interfaces' energy density. Around dilute droplets, much of E may be the
        supersaturation of the matrix. That is left out, as an interface's energy is little more than twice its
        gradient part.
        """
        if (tension := self._instruments.equation.tension) is None:
            return None
        energy = self._interface_energy()
        summary = self.summary()
        if self._is_dilute() and not math.isnan(summary.gradient_energy):  # which an older checkpoint lacks
            energy = min(energy, 2 * summary.gradient_energy * (1 + UNEVEN))
        return self._units.length * tension / energy if energy > 0 else math.inf

    def summary(self) -> Summary:
        """The energy and the ranges, in the model's units."""
        if self._known is None:
            self._check_current()
            self._known = self._stepper.inspect(self.fraction)
        return self._known

    def ranges(self) -> list[Range]:
        """Each field's mean, least and largest value."""
        offset = self._units.offset
        scale = self._units.field
        return [Range(*(offset + scale * value for value in each)) for each in self.summary().ranges]

    def middle(self, name: str) -> float:
        """The value midway between the least and the largest of a field or a quantity. Once a field's are under half as
        far apart as they have been, it is midway between those earlier ones: what is left of a domain that has vanished
        is no domain.
        """
        if name not in self.names:
            highest = np.full(2, -math.inf)

            def widen(region: Region, values: NDArray) -> None:
                values = self._inside(region, values, math.nan)
                finite = values[np.isfinite(values)]
                np.maximum(highest, [-finite.min(initial=math.inf), finite.max(initial=-math.inf)], out=highest)

            self.visit_quantity(name, widen)
            self._pencils.comm.Allreduce(MPI.IN_PLACE, highest, MPI.MAX)
            return float(highest[1] - highest[0]) / 2 if np.isfinite(highest).all() else 0.0
        field = self.names.index(name)
        now = self.summary().ranges[field]
        past = self._stepper.meter.records[field]
        ends = now if now.high - now.low >= (past.high - past.low) / 2 else past
        return self._units.offset + self._units.field * (ends.low + ends.high) / 2

    def local_fields(self) -> NDArray:
        """This rank's region of every field."""
        own = self._pencils.own
        fields = np.empty((len(self.names), *region_shape(own)), self._stepper.backend.real)
        self.visit(lambda region, values: fields.__setitem__((slice(None), *within(region, own)), values))
        return fields

    def distributed_fields(self) -> list[DistArray]:
        """Every field, as an array that is distributed over the ranks."""
        return [self._pencils.distributed(values) for values in self.local_fields()]

    def distributed_quantity(self, text: str) -> DistArray:
        """A quantity, as an array that is distributed over the ranks."""
        found = np.empty(region_shape(own := self._pencils.own), self._stepper.backend.real)
        self.visit_quantity(text, lambda region, values: found.__setitem__(within(region, own), values))
        return self._pencils.distributed(found)

    def average(self, function: Callable[..., ArrayLike]) -> float:
        """The mean over the grid, or over its domain, of a pointwise function of all the fields."""
        sums: list[float] = []
        root = self._domain.root_in if self._domain else None

        def add(region: Region, values: list[NDArray]) -> None:
            found = function(*values)
            sums.append(float(np.sum(root(region) ** 2 * found if root else found, dtype=float)))

        self._sweep(self._unweighted(self._in_user_units(add, range(len(self.names))), root))
        return self._pencils.comm.allreduce(math.fsum(sums)) / self._stepper.backend.pencils.grid.points

    def structure_factor(self, field: int) -> StructureFactor:
        """S(k) of one field."""
        shells = self._instruments.case_grid.shells
        grid = self._instruments.grid
        power = shells.mean_power(self._on_case_grid().of_array(field))
        return StructureFactor(
            shells.k / self._units.length, shells.modes, power * grid.volume * self._units.field**2, grid.lengths
        )

    def domains(self, name: str, threshold: float, below: bool, labelled: bool = False) -> Found:
        """The domains of a field or a quantity on one side of a threshold."""

        def sweep(take: Callable[[Region, NDArray], None]) -> None:
            def show(region: Region, values: NDArray, _: int) -> None:
                excess = threshold - values if below else values - threshold
                take(region, self._inside(region, excess, -np.abs(excess)) if self._domain else excess)

            self.visit_named([name], show)

        return self._instruments.domain_finder().domains(sweep, labelled)

    def half_of_largest(self, names: Sequence[str]) -> float:
        """Half the largest size that any of some fields has. Once that is under half of what it has been, the earlier
        size counts, as what is left of a vanished grain is no grain.
        """
        fields = list(map(self.names.index, names))
        now = max(self.summary().ranges[field].size for field in fields)
        peak = max(self._stepper.meter.records[field].peak for field in fields)
        return self._units.field * (now if now >= peak / 2 else peak) / 2

    def grains(self, members: Sequence[str], threshold: float, labelled: bool = False) -> Found:
        """The grains of some fields: the connected regions in which the same one is the largest, and their sum is over
        a threshold. If the energy is even in each, their sizes count, and each sign makes grains of its own.
        """
        fields = list(map(self.names.index, members))
        finder = self._instruments.domain_finder()
        is_signed = self._instruments.equation.is_even_in(members)

        def sweep(take: Callable[[Region, list[NDArray]], None]) -> None:
            self.visit(lambda at, arrays: take(at, [self._inside(at, each, 0.0) for each in arrays]), fields)

        return finder.grains(sweep, len(fields), threshold, is_signed, labelled)

    def profiles(self, axis: int, also: Sequence[str]) -> dict[str, NDArray]:
        """The mean over the other axes of each field, and `also` of some quantities."""
        names = [*self.names, *also]
        comm = self._pencils.comm
        profiles = [ProfileSums(self._instruments.grid.shape, axis) for _ in names]

        def add(region: Region, values: NDArray, place: int) -> None:
            profiles[place].add(region, values, self._domain.is_inside(region) if self._domain else None)

        self.visit_named(names, add)
        return {name: each.gathered(comm) for name, each in zip(names, profiles, strict=True)}

    def pictures(self, size: int, also: Sequence[str]) -> dict[str, dict[str, NDArray]]:
        """The pictures of a frame, by view and name, which only rank 0 gets. Only the first field has a volume, and
        the quantities that are `also` wanted.
        """
        names = [*self.names, *also]
        comm = self._pencils.comm
        shown = views(self._instruments.grid.shape, size)
        pixels = {
            key: {name: Pixels(view) for name in names if key != VOLUME or name not in self.names[1:]}
            for key, view in shown.items()
        }

        def add(region: Region, values: NDArray, place: int) -> None:
            for by_name in (each for each in pixels.values() if names[place] in each):
                by_name[names[place]].add(region, values)

        self.visit_named(names, add)
        return {
            key: {name: each.gathered(comm).reshape(shown_shape(key, view)) for name, each in pixels[key].items()}
            for key, view in shown.items()
        }

    def modes(self) -> list[Modes]:
        """A copy of this rank's modes of each field, on the case's grid."""
        return self._instruments.case_grid.overlaps.copy(self._on_case_grid(), len(self.names))

    def working_modes(self) -> list[Modes]:
        """A copy of the whole state, with what the linear systems store, on the working grid."""
        return self._instruments.case_grid.working_overlaps.copy(self._blend(), len(self._instruments.equation.arrays))

    def covariances(self, earlier: Sequence[StateModes]) -> NDArray:
        """The covariance of each field with its own `modes` from other times, by [time, field]."""
        return self._instruments.case_grid.overlaps.covariances(self._on_case_grid(), earlier) * self._units.field**2

    def visit(self, visit: Callable[[Region, list[NDArray]], None], fields: Sequence[int] | None = None) -> None:
        """Show a visitor each block of this rank's points, with the values of some fields, or of all."""
        chosen = fields or range(len(self.names))
        self._show(self._sweep, chosen, self._in_user_units(visit, chosen), has_slopes=False)

    def visit_quantity(self, text: str, visit: Callable[[Region, NDArray], None] | None = None) -> float:
        """Show a visitor each block of a quantity, and return its mean. `text` is its name or an expression."""
        self._check_current()
        if text == ELASTIC_ENERGY and visit is None and self._instruments.equation.solid:  # that takes no solve
            return self.summary().mechanics[ELASTIC_ENERGY] * self._units.energy
        if self._instruments.equation.needs:
            self.summary()  # which finds how to interpolate within the equation's range

        sweep = partial(self._instruments.quantities.evaluate, text, self._blend())
        with np.errstate(invalid="ignore", over="ignore"):  # one that is not finite gets a warning of its own
            if visit is None:
                return sweep(None)
            return self._show(sweep, [0], lambda region, read: visit(region, read(0)), has_slopes=True)

    def visit_named(self, names: Sequence[str], visit: Callable[[Region, NDArray, int], None]) -> None:
        """Show a visitor the blocks of some fields and then of some quantities, each with its place among `names`."""

        def show_each(region: Region, arrays: list[NDArray]) -> None:
            for place, values in enumerate(arrays):
                visit(region, values, place)

        if fields := [self.names.index(name) for name in names if name in self.names]:
            self.visit(show_each, fields)
        for place in range(len(fields), len(names)):
            self.visit_quantity(names[place], lambda region, values: visit(region, values, place))  # noqa: B023

    def _sweep(self, visit: Visitor) -> None:
        """Show a visitor the fields on the working grid, in the model's units."""
        self._check_current()
        summary = self._stepper.inspect(self.fraction, visit)
        self._known = self._known or summary

    def _show(self, sweep: Callable[[Visitor], T], numbers: Sequence[int], visit: Visitor, has_slopes: bool) -> T:
        """As `CaseGrid.show`, without the weight of any domain."""
        if self._domain:
            visit = self._unweighted(visit, self._domain.root_on_case_grid)
        return self._instruments.case_grid.show(sweep, numbers, visit, has_slopes and not self._domain)

    @staticmethod
    def _unweighted(visit: Visitor, root: Callable[[Region], NDArray] | None) -> Visitor:
        if root is None:
            return visit
        return lambda region, read: visit(region, lambda number: read(number) / root(region))

    def _inside(self, region: Region, values: NDArray, outside: NDArray | float) -> NDArray:
        """Some values on the case's grid, with others outside any domain."""
        return np.where(self._domain.is_inside(region), values, outside) if self._domain else values

    def _sweep_fluctuations(self, visit: Visitor) -> None:
        """As `_sweep`, less the stored form of each field's mean, which would show the domain's own shape."""
        assert self._domain is not None
        root = self._domain.root_in
        means = [each.mean for each in self.summary().ranges]
        self._sweep(lambda region, read: visit(region, lambda field: read(field) - means[field] * root(region)))

    def _in_user_units(self, visit: Callable[[Region, list[NDArray]], None], fields: Sequence[int]) -> Visitor:
        offset = self._units.offset
        scale = self._units.field

        def show(region: Region, read: Callable[[int], NDArray]) -> None:
            arrays = [read(field) for field in fields]
            visit(region, arrays if (offset, scale) == (0, 1) else [offset + scale * each for each in arrays])

        return show

    def _on_case_grid(self) -> Blend:
        """The modes that a snapshot of the fields has."""
        case_grid = self._instruments.case_grid
        state = self._blend()
        if not (case_grid.is_coarser or self._domain):
            return state
        sweep = self._sweep_fluctuations if self._domain else self._sweep
        self._sampled = self._sampled or case_grid.modes_of(sweep, len(self.names))
        return Blend(self._sampled, state.time)

    def _blend(self) -> Blend:
        self._check_current()
        return self._stepper.history.state_at(self.fraction)

    def _is_dilute(self) -> bool:
        """Whether this is a conserved double well, one of whose phases fills only a small share of the box."""
        equation = self._instruments.equation
        if equation.wells is None or not equation.fields[0].is_conserved:
            return False
        low, high = equation.wells.phases
        share = (self.ranges()[0].mean - low) / (high - low)
        return min(share, 1 - share) < DILUTE

    def _interface_energy(self) -> float:
        return self._stepper.interface_energy(self.summary())

    def _check_current(self) -> None:
        if not self.is_current:
            raise RuntimeError(f"this is the state at step {self.step}, and the simulation has moved on")
