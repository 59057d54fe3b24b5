"""A case's domain on a working grid: the arrays that programs read, and the passage from a field φ to v = s φ."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.backends.compiled_program import CompiledProgram
from hpc_coarsen.backends.interface import Backend, Modes
from hpc_coarsen.backends.natural_order import own_modes, scale, truncate
from hpc_coarsen.backends.scalars import Scalars
from hpc_coarsen.builders.blends import WEIGHTS
from hpc_coarsen.builders.measurements import copy_program
from hpc_coarsen.case.tables.schema import DOMAIN_KEY, Case
from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.expression import where
from hpc_coarsen.formulas.operators import IDENTITY
from hpc_coarsen.formulas.tree import Operator, apply
from hpc_coarsen.grid.padding import Padding
from hpc_coarsen.grid.regions import Region, within
from hpc_coarsen.grid.sampling import sampled
from hpc_coarsen.models.domain import arrays
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.text.wall_stencils import first_derivative
from hpc_coarsen.planning.equation import box_of
from hpc_coarsen.ranks.collective import agree
from hpc_coarsen.simulation.carrying import write_padded
from hpc_coarsen.simulation.case_grid import CaseGrid
from hpc_coarsen.start.domain_shape import OUTSIDE, Filters, check_shape, weight_of
from hpc_coarsen.start.doubts import Doubts
from hpc_coarsen.start.jumps import with_jumps_averaged
from hpc_coarsen.start.maps import Maps, WorkingMaps
from hpc_coarsen.stepping.blend import Blend

SMOOTH_WIDTH = 1.0  # of the edge of a shape from an expression, in spacings
PIXEL_WIDTH = 1.5  # of that of a shape of whole pixels, whose corners need more
# A held value that acts across this gap is met where ψ = 1/2, as docs/method.md derives. Differences on the grid widen
# the edge's area, and so the gap, by about the second number times (spacing / width)².
WIDTH_PER_GAP = 1.58
WIDENING = 0.18
# A friction of this times η (1 − ψ)² / width² makes a shear flow extrapolate to rest where ψ = 1/2.
STICKING = 11.03
WHOLE = 0.999  # the share of a cell that lies inside


class WorkingDomain:
    """The domain of a case, whose grid is that of the `backend`. Every call is collective.

    A shape from an expression is drawn on that grid. One from a file is drawn on the `case_grid`, and padded.
    """

    def __init__(self, case: Case, equation: Equation, backend: Backend, case_grid: CaseGrid, maps: Maps) -> None:
        self._case = case
        self._equation = equation
        self._backend = backend
        self._case_grid = case_grid
        self._maps = maps
        self.filters = Filters(backend)
        self.is_from_file = not isinstance(case.grid.domain, str)
        self._cells = PIXEL_WIDTH if self.is_from_file else SMOOTH_WIDTH
        self.draw()

    def draw(self) -> None:
        """Give the domain the narrowest edge that it can have on this grid."""
        filters = Filters(self._case_grid.backend) if self.is_from_file else self.filters
        width = self._cells * max(filters.spacing)
        modes = filters.store(filters.tapered(np.sqrt(weight_of(self._share(filters), width, filters))))
        volume = filters.mean(np.square(filters.of_modes(IDENTITY, modes), dtype=float))
        scale(filters.backend, modes, 1 / math.sqrt(volume))
        self._area: NDArray | None = None  # of another grid's edge, while that is followed
        self._adopt(self._case_grid.on_working_grid(modes) if self.is_from_file else modes, volume, width)

    @property
    def is_following(self) -> bool:
        """Whether its edge is that of a coarser grid."""
        return self._area is not None

    def follow(self, other: WorkingDomain) -> None:
        """Take the very edge that the domain has on a coarser grid, so that a padded state fits it."""
        theirs = other.filters.backend
        padding = Padding(theirs.pencils, self._backend.pencils)
        root, area = self._backend.zeros(2)
        write_padded(padding, own_modes(theirs, other.modes), self._backend, root)
        their_area = other.filters.store(other.array(arrays.AREA) * other.root)
        write_padded(padding, own_modes(theirs, their_area), self._backend, area)
        self._adopt(root, other.volume, other.width)
        self._area = self.filters.of_modes(IDENTITY, area) / self.root  # clipped, its ripples would add up inside

    def narrow(self, fields: Iterable[Modes]) -> None:
        """Draw the edge anew, and move some stored fields to it. Each keeps its mean."""
        old = self.root
        self.draw()
        for modes in () if self.is_from_file else fields:
            stored = self.filters.of_modes(IDENTITY, modes)
            self._store(stored / old, modes, self.filters.mean(stored * old))

    def check(self, doubts: Doubts) -> None:
        """Refuse a shape that the grid can't hold."""
        check_shape(self._share(self.filters), self.width, self.filters, self._case.grid.build(), doubts)

    def array(self, name: str) -> NDArray:
        """This rank's values of one of the maps that `models/domain/arrays.py` names."""
        filters = self.filters
        length = self._equation.units.length
        if name == arrays.ROOT:
            return self.root
        if name == arrays.SMOOTH_ROOT:
            return filters.of_modes(Operator(factors=(arrays.smoothing(box_of(filters.grid)),)), self.modes)
        if name == arrays.BENDING:
            return -filters.of_modes(Operator(factors=("k2",)), self.modes) / self.root
        if name in arrays.SLOPES:
            return filters.of_modes(first_derivative(arrays.SLOPES.index(name)), self.modes) / self.root
        weight = np.square(self.root, dtype=float)
        if name == arrays.SOLID:
            return STICKING * ((1 - self.volume * weight) / self.width) ** 2
        area = filters.steepness(weight) / weight / length if self._area is None else self._area
        if name == arrays.AREA:
            return area
        gap = self.width * length / WIDTH_PER_GAP * (1 + WIDENING / self._cells**2)
        return area / gap

    def weigh(self, modes: Modes, mean: float | None = None) -> None:
        """Turn a field into its stored form, with this mean if one is given. Its values outside are ignored."""
        self._store(self._continued(self.filters.of_modes(IDENTITY, modes)), modes, mean)

    def unweigh(self, modes: Modes) -> float:
        """Turn a stored field into the field itself, and return its mean over the domain."""
        stored = self.filters.of_modes(IDENTITY, modes)
        self.filters.store(stored / self.root, modes)
        return self.filters.mean(stored * self.root)

    def continue_outwards(self, modes: Modes) -> None:
        """Replace what a field is outside by what it is at the edge nearby."""
        self.filters.store(self._continued(self.filters.of_modes(IDENTITY, modes)), modes)

    def root_in(self, region: Region) -> NDArray:
        """s in a part of this rank's region of the working grid."""
        return self.root[within(region, self._backend.pencils.own)]

    def root_on_case_grid(self, region: Region) -> NDArray:
        """s in a part of this rank's region of the case's grid. This alone is not collective."""
        return self._shown_root[within(region, self._case_grid.pencils.own)]

    def is_inside(self, region: Region) -> NDArray:
        """Which points of such a part are inside."""
        return self.volume * self.root_on_case_grid(region) ** 2 > 0.5

    def _adopt(self, modes: Modes, volume: float, width: float) -> None:
        """Take s from its modes. `volume` is ⟨ψ⟩, and the width is in the model's units."""
        pencils = self._backend.pencils
        self.modes = modes
        self.volume = volume
        self.width = width
        self.root = self._shown_root = self.filters.of_modes(IDENTITY, modes)
        if pencils.comm.allreduce(self.root.min(), MPI.MIN) * math.sqrt(volume / OUTSIDE) < 0.1:
            raise InputError("grid.domain has too much detail at the scale of one cell; give a finer grid")
        if self._case_grid.is_coarser:
            self._shown_root = sampled(self.root, pencils, self._case_grid.pencils, has_slopes=False)
        most = pencils.comm.allreduce(float(self.array(arrays.BENDING).max()), MPI.MAX)
        weight = volume * np.square(self.root, dtype=float)
        area = 2 * self.filters.mean(weight * (1 - weight)) / (width * volume)
        rough = {arrays.MOST_BENDING: most, arrays.AREA_PER_VOLUME: area}
        self.numbers = {arrays.VOLUME: volume} | {key: float(f"{max(each, 0.0):.3g}") for key, each in rough.items()}
        """What programs are to read. Estimates are rounded, so that they do not depend on the ranks."""
        self._copying.run(Blend([modes]).given_to(self._copying.scalars))

    @cached_property
    def _copying(self) -> CompiledProgram:
        return CompiledProgram(self._backend, copy_program(arrays.ROOT_MODES), Scalars(WEIGHTS))

    def _share(self, filters: Filters) -> NDArray:
        """Each cell's share of the domain."""
        pencils = filters.pencils
        if self.is_from_file:
            return (WorkingMaps(self._maps, filters.backend).source(DOMAIN_KEY)(pencils.own) > 0.5).astype(float)
        with agree(pencils.comm):
            is_inside = apply(">", self._case.vocabulary().shape(DOMAIN_KEY, self._case.grid.domain), 0.0)
            return with_jumps_averaged(is_inside, self._case.grid.build(), pencils.own)

    @cached_property
    def _is_whole(self) -> NDArray:
        """Which cells lie wholly inside, or if none does, as far inside as any."""
        share = self._share(self.filters)
        return share >= min(WHOLE, self._backend.pencils.comm.allreduce(share.max(), MPI.MAX))

    def _continued(self, values: NDArray) -> NDArray:
        """Some values where the cells are wholly inside, and elsewhere a mean of the nearest such values."""
        filters = self.filters
        is_known = self._is_whole
        mean = filters.mean(np.where(is_known, values, 0.0)) / filters.mean(is_known)
        near = filters.blurred(np.where(is_known, values - mean, 0.0), self.width)
        near /= filters.blurred(is_known, self.width) + OUTSIDE
        near += mean
        np.copyto(near, values, where=is_known)
        return near

    def _store(self, values: NDArray, modes: Modes, mean: float | None) -> None:
        """Set a stored field from the field's values."""
        filters = self.filters
        stored = self.root * values
        weight = self.root**2
        if mean is None:
            mean = filters.mean(self.root * stored)
        # A wave that the equation leaves out is taken from the inside. Outside, dividing by s would magnify it.
        for axis, cutoff in zip(filters.axes, self._equation.cutoffs, strict=False):
            k = abs(filters.wavenumber(axis))
            stored -= filters.times(k > cutoff, stored) * weight / filters.times(where(k > 0, 0.0, 1.0), weight)
        stored += (mean - filters.mean(self.root * stored)) * self.root
        truncate(self._backend, filters.store(stored, modes), self._equation.cutoffs)
