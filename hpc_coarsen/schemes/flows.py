"""The second round trip, which a mobility that varies needs: it turns a field's waiting force into its pull."""

from __future__ import annotations

import math
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.compiled.arguments import Packed, pack
from hpc_coarsen.compiled.normals import key_of, room_for
from hpc_coarsen.compiled.workshop import Workshop
from hpc_coarsen.models.equation import Equation, Field
from hpc_coarsen.ranks.window import aligned_zeros
from hpc_coarsen.schemes.flow_kernels import Component, Parts, divergence_kernel, flux_kernel, gradient_kernel
from hpc_coarsen.schemes.scheme import Pacing, Scheme
from hpc_coarsen.spectral import derivatives
from hpc_coarsen.spectral.round_trip import STRAIGHT, Room, RoundTrip
from hpc_coarsen.spectral.stages import RealBlock, SpectralBlock

# Of kT M′ in the drift that makes exp(−F/kT) stationary. The other quarter comes from using each ξ in two steps.
DRIFT = 0.75


class Heat(NamedTuple):
    """By field."""

    temperatures: list[float]  # kT, in each field's unit of energy
    seeds: list[int]


def components(equation: Equation, dimension: int) -> dict[int, list[int]]:
    """For each field whose mobility varies, the arrays that carry its flux. The first is that of its force."""
    found, free = {}, equation.outputs
    for i, field in enumerate(equation.fields):
        if field.mobility is not None:
            others = (dimension - 1) * field.is_conserved
            found[i], free = [i, *range(free, free + others)], free + others
    return found


def room_needed(equation: Equation, dimension: int) -> Room:
    """Noise goes in the array after those that are carried."""
    carried = equation.outputs + sum(len(arrays) - 1 for arrays in components(equation, dimension).values())
    return Room(carried, max(carried + bool(equation.temperature), equation.outputs + len(equation.kept)))


class Flows:
    """For all such fields together. `keep` must have seen the real sweep that made the forces."""

    def __init__(
        self, equation: Equation, scheme: Scheme, trip: RoundTrip, heat: Heat | None, workshop: Workshop
    ) -> None:
        self._trip, blocks = trip, trip.real_blocks()
        ends = list(accumulate((block.size for block in blocks), initial=0))
        self._places = {block.packed: slice(*pair) for block, *pair in zip(blocks, ends, ends[1:], strict=False)}
        self._stores = {output: aligned_zeros(ends[-1], trip.complex_dtype) for output in equation.kept}
        arrays, noise = (
            components(equation, trip.pencils.dimension),
            room_needed(equation, trip.pencils.dimension).carried,
        )
        self.fields = {
            i: Flow(equation.fields[i], Place(own, noise, self._stores), scheme, trip, heat, workshop)
            for i, own in arrays.items()
        }
        self._arrays = [array for own in arrays.values() for array in own]
        self.turns = {array: axis for flow in self.fields.values() for array, axis in flow.turns.items()}

    def keep(self, block: RealBlock) -> None:
        place = self._places[block.packed]
        for output, store in self._stores.items():
            store[place] = block.scratch[output, : place.stop - place.start]

    def make_fluxes(self, state: NDArray, pacings: list[Pacing], step: int) -> None:
        """They wait in the round trip, for `Flow.pull`."""
        for i, flow in self.fields.items():
            flow.prepare(state[i], pacings[i], step)

        def to_gradients(block: SpectralBlock) -> None:
            for flow in self.fields.values():
                flow.gradient(block)

        def to_fluxes(block: RealBlock) -> None:
            for flow in self.fields.values():
                flow.flux(block, 2 * self._places[block.packed].start)

        self._trip.spectral(to_gradients, forward=list(self.fields), inverse=self._arrays, turns=(STRAIGHT, self.turns))
        self._trip.real(to_fluxes, inverse=self._arrays, forward=self._arrays, turns=self.turns)


class Place(NamedTuple):
    arrays: list[int]
    noise: int
    stores: dict[int, NDArray]  # by output of the equation's `local`


class Flow:
    def __init__(
        self, field: Field, place: Place, scheme: Scheme, trip: RoundTrip, heat: Heat | None, workshop: Workshop
    ) -> None:
        self._field, self._place, self._scheme, self._trip, self._heat = field, place, scheme, trip, heat
        pencils, real, self._is_conserved = trip.pencils, trip.real_dtype, field.is_conserved
        axes = pencils.grid.axes
        self._axes: list[int | None] = [*range(pencils.dimension)] if self._is_conserved else [None]
        self.turns = {
            array: axis
            for array, axis in zip(place.arrays, self._axes, strict=True)
            if axis is not None and derivatives.is_turned(axes[axis])
        }
        self._drifts = [field.slope is not None and (axis is None or axes[axis].has_walls) for axis in self._axes]
        self._gradient = workshop.order(gradient_kernel(field, scheme, trip))
        self._fluxes = [workshop.order(flux_kernel(heat is not None, drifts)) for drifts in self._drifts]
        self._divergence = (
            workshop.order(divergence_kernel(field, heat is not None, trip)) if self._is_conserved else None
        )
        self._keys = [key_of(heat.seeds[place.arrays[0]], place.arrays[0], 1 + i) if heat else 0 for i in range(3)]
        self._draws = pack(room_for(axes[-1].n, lines=4), real)

        n, at_nyquist = 2 * axes[0].n, np.zeros(pencils.lines_shape[0], bool)
        for i, axis in enumerate(axes[1:], 1):
            at_nyquist |= np.abs(pencils.across_lines(i, axis.wavenumbers())[0]) >= derivatives.nyquist_limit(axis)
        rows = (n * np.cumsum(at_nyquist) * at_nyquist).astype(np.int64)
        self._remainders = (np.zeros(rows.max() + n, real), rows, np.zeros(2 * len(rows), real), n // 4 * 2)
        self._tables: tuple[Pacing | None, list[list[NDArray]]] = (None, [])

    def prepare(self, state: NDArray, pacing: Pacing, step: int) -> None:
        trip, (arrays, noise, stores), field = self._trip, self._place, self._field
        grid, real = trip.pencils.grid, trip.real_dtype
        others = arrays[1] if len(arrays) > 1 else 0
        self._parts = pack(Parts(arrays[0], others, noise, trip.normalisation, state, *self._remainders), real)
        self._pacing = pack(pacing, real)
        if self._tables[0] is None or (any(self._drifts) and self._tables[0] != pacing):
            self._tables = pacing, [self._drift(*each, pacing) for each in zip(self._axes, self._drifts, strict=True)]
        assert field.mobility is not None
        mobility, slope = stores[field.mobility], stores[field.slope or field.mobility]
        planes, rows, _ = (slice(0, 1), *trip.pencils.real_region)[-3:]
        names = (planes.start * grid.shape[-2] + rows.start, grid.shape[-2])
        agitation = math.sqrt(2 * self._energy_density()) / 2
        self._components: list[Packed] = [
            pack(Component(array, grid.shape[-1], mobility, slope, agitation, key, step, *names, *tables), real)
            for array, key, tables in zip(arrays, self._keys, self._tables[1], strict=False)
        ]

    def gradient(self, block: SpectralBlock) -> None:
        self._gradient.call(block.packed, self._trip.modes, self._parts, self._pacing)

    def flux(self, block: RealBlock, stored: int) -> None:
        for kernel, component in zip(self._fluxes, self._components, strict=True):
            kernel.call(block.packed, component, self._draws, stored)

    def pull(self, block: SpectralBlock) -> None:
        if self._divergence:
            self._divergence.call(block.packed, self._trip.modes, self._parts, self._pacing)

    def _energy_density(self) -> float:
        """kT in each cell."""
        cell = math.prod(self._trip.pencils.grid.spacing[: self._trip.pencils.dimension])
        return self._heat.temperatures[self._place.arrays[0]] / cell if self._heat else 0.0

    def _drift(self, axis: int | None, drifts: bool, pacing: Pacing) -> list[NDArray]:
        """Noise whose size depends on the field pushes it towards low M, unless kT div(V Dᵀ M D V) is added. That needs
        only the diagonal of D V, which is 0 along a periodic axis.
        """
        pencils, mode_rate = self._trip.pencils, self._scheme.mode_rate
        tables = [np.zeros(n) for n in (1, *pencils.grid.shape)[-3:]]
        if drifts and mode_rate:

            def root_of_step(*k: NDArray) -> NDArray:
                mobility, linear = self._field.symbols(*k)  # type: ignore[arg-type]
                return mode_rate(mobility * pacing.mobility, linear, pacing) ** -0.5

            which = 2 if axis is None else axis + 3 - pencils.grid.dimension
            tables[which] += DRIFT * self._energy_density() * derivatives.diagonal(pencils.grid, axis, root_of_step)
        planes, rows, _ = (slice(0, 1), *pencils.real_region)[-3:]
        along = tables[2][pencils.grid.axes[-1].slots().argsort()].repeat(2)
        return [table.astype(self._trip.real_dtype) for table in (tables[0][planes], tables[1][rows], along)]
