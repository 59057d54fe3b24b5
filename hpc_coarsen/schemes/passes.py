"""A scheme's passes over the grid. Each is a round trip, or part of one, and `reduce` then gives what it found."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.compiled.arguments import Packed, pack
from hpc_coarsen.compiled.normals import key_of
from hpc_coarsen.compiled.workshop import Workshop
from hpc_coarsen.models.equation import Equation, Range, Stiffness, Summary
from hpc_coarsen.ranks.collective import reduce_sums_and_maxima
from hpc_coarsen.schemes.blend import Blend, blend_kernel
from hpc_coarsen.schemes.flows import Flows, Heat, room_needed
from hpc_coarsen.schemes.rescaling import energy_units, rescaled, rescaled_stiffness
from hpc_coarsen.schemes.scheme import FRICTION, QUADRATIC, SUMS, WORK, History, Scheme
from hpc_coarsen.spectral.pointwise import Counts, Pointwise
from hpc_coarsen.spectral.round_trip import STRAIGHT, RealVisitor, RoundTrip, SpectralVisitor
from hpc_coarsen.spectral.stages import RealBlock, SpectralBlock
from hpc_coarsen.spectral.white_noise import WhiteNoise


class Mixture(NamedTuple):
    """A state, moved towards up to two others by their weights, and its time."""

    base: NDArray
    time: float
    others: Sequence[tuple[float, NDArray]] = ()


class Stride(NamedTuple):
    """A step that is to be taken."""

    number: int  # of those before it
    time: float  # at its end
    dt: float
    previous_dts: list[float]  # by field, and 0 for one that starts from rest
    stiffnesses: list[Stiffness]


def _after(first: RealVisitor | None, second: RealVisitor) -> RealVisitor:
    def both(block: RealBlock) -> None:
        first(block)  # type: ignore[misc]
        second(block)

    return second if first is None else both


class Passes:
    """A state is an array [field, line, mode]. After a pass that ends with forward transforms, the force of its state
    waits in the round trip, and `force_waits` says so.
    """

    def __init__(
        self, equation: Equation, scheme: Scheme, trip: RoundTrip, seeds: list[int], workshop: Workshop
    ) -> None:
        """`seeds` are those of each field's thermal noise."""
        self._units = energy_units(equation, trip.pencils.grid)
        self._equation = equation = rescaled(equation, self._units)
        heat = Heat([equation.temperature / unit for unit in self._units], seeds) if equation.temperature else None
        self.scheme, self.trip, self._fields = scheme, trip, len(equation.fields)
        self._outputs, self._sources = equation.outputs, [field.source or 0 for field in equation.fields]
        counts = Counts(self._fields, 1 + equation.gauges[0], 2 * self._fields + equation.gauges[1])
        self._updates = [workshop.order(scheme.kernel(field, trip.real_dtype)) for field in equation.fields]
        self._blends = [workshop.order(blend_kernel(field)) for field in equation.fields]
        self._local = Pointwise(equation.local, counts, trip, workshop)
        self._carried = room_needed(equation, trip.pencils.dimension).carried
        self._flows = Flows(equation, scheme, trip, heat, workshop) if equation.kept else None
        self._noise = WhiteNoise(trip, self._fields, workshop) if heat else None
        self._keys = [key_of(seed, i, 0) for i, seed in enumerate(heat.seeds)] if heat else []
        self._agitations = [math.sqrt(2 * each) for each in heat.temperatures] if heat else []
        self._past_force = trip.new_spectra(self._outputs) if scheme.order > 1 else None
        self._sums = np.zeros((self._fields, SUMS))
        self._means = [0.0] * self._fields
        self._packed_histories: dict[int, list[Packed]] = {}
        self.force_waits = False

    def step(self, states: list[NDArray], stride: Stride, visit: RealVisitor | None = None) -> None:
        """Put the new state in `states[0]`, from those after it. `visit` is shown it on the grid."""
        trip, real = self.trip, self.trip.real_dtype
        new, now, calls = states[0], states[1], []
        stiffnesses, histories = self._stiffnesses(stride), self._histories(new, now, states[-1])
        for i, (kernel, stiffness, history) in enumerate(zip(self._updates, stiffnesses, histories, strict=True)):
            coefficients = self.scheme.coefficients(stride.dt, stride.previous_dts[i], stiffness, trip.normalisation)
            calls.append((kernel.call, history, pack(coefficients, real)))

        def update(block: SpectralBlock, field: int) -> None:
            call, history, coefficients = calls[field]
            call(block.packed, trip.modes, history, coefficients)

        self._sums.fill(0.0)
        self._local.reset(stride.time)
        self._finish_forces(now, stride, update, inverse=self._fields)
        trip.real(_after(visit, self._apply_and_keep), inverse=self._fields, forward=self._outputs)
        self._means = new[:, 0, 0].real.tolist()

    def evaluate(self, state: Mixture, keep_force: bool, visit: RealVisitor | None = None) -> None:
        apply = _after(visit, self._apply_and_keep if keep_force else self._local)
        self._local.reset(state.time)
        self.trip.spectral(self._loader(state), forward=0, inverse=self._fields)
        self.trip.real(apply, inverse=self._fields, forward=self._outputs * keep_force)
        self.force_waits = keep_force

    def recall_force(self, state: Mixture, stride: Stride) -> None:
        """Make this state's force the past one. `stride` is the step that was taken from it."""

        def store(block: SpectralBlock, field: int) -> None:
            assert self._past_force is not None
            for array in {field, self._sources[field] or field}:
                self._past_force[array, block.lines] = block.modes[array]

        self.evaluate(state, keep_force=True)
        self._finish_forces(state.base, stride, store, inverse=0)
        self.force_waits = False

    def visit_modes(self, state: Mixture, visit: SpectralVisitor) -> None:
        load = self._loader(state)

        def load_then_visit(block: SpectralBlock) -> None:
            load(block)
            visit(block)

        self.trip.spectral(load_then_visit, forward=0, inverse=0)

    def visit_array(self, modes: NDArray, visit: RealVisitor) -> None:
        def load(block: SpectralBlock) -> None:
            block.modes[0] = modes[block.lines]

        self.trip.spectral(load, forward=0, inverse=1)
        self.trip.real(visit, inverse=1, forward=0)
        self.trip.finish(meanwhile=lambda: None)
        self.force_waits = False

    def reduce(
        self, ballot: Sequence[float], extra: NDArray | None = None
    ) -> tuple[Summary, list[list[float]], list[float]]:
        """The state of the last pass, each field's sums, and the maxima of the ballots, in one collective.

        That also replaces `extra` by its sum over the ranks.
        """
        pencils, n = self.trip.pencils, self._fields
        sums = [*self._local.sums.tolist(), *(self._means if pencils.holds_mean else [0.0] * n), *self._sums.flat]
        maxima = [*ballot, *self._local.maxima.tolist()]
        rows = max(len(sums), len(maxima))
        table = np.zeros((rows + (0 if extra is None else len(extra)), 2))
        if extra is not None:
            table[rows:, 0] = extra
        table[: len(sums), 0], table[: len(maxima), 1] = sums, maxima
        self.trip.finish(meanwhile=lambda: reduce_sums_and_maxima(pencils.comm, table))
        if extra is not None:
            extra[:] = table[rows:, 0]
        totals, maxima = table[:rows, 0].tolist(), table[: len(maxima), 1].tolist()
        bulk, *means = (total / pencils.grid.points for total in totals[: len(self._local.sums)])
        totals = totals[len(self._local.sums) :]
        agreed, maxima = maxima[: len(ballot)], maxima[len(ballot) :]
        by_field = [totals[n + i * SUMS : n + (i + 1) * SUMS] for i in range(n)]
        for each, unit in zip(by_field, self._units, strict=True):
            for index in (QUADRATIC, WORK, FRICTION):
                each[index] *= unit
        energy = bulk + sum(each[QUADRATIC] for each in by_field) / 2 if math.isfinite(sum(means)) else math.nan
        ranges = tuple(Range(totals[i], -maxima[2 * i], maxima[2 * i + 1]) for i in range(n))
        return Summary(energy, ranges, (*means, *maxima[2 * n :])), by_field, agreed

    def _histories(self, new: NDArray, now: NDArray, before: NDArray) -> list[Packed]:
        """The states take turns, so there are only a few of these, and each is packed once."""
        if id(new) not in self._packed_histories:
            found = self._packed_histories[id(new)] = []
            for i, source in enumerate(self._sources):
                past = (now[i], now[i]) if self._past_force is None else (self._past_force[i], self._past_force[source])
                history = History(i, self._carried, new[i], now[i], before[i], *past, self._sums[i])
                found.append(pack(history, self.trip.real_dtype))
        return self._packed_histories[id(new)]

    def _stiffnesses(self, stride: Stride) -> list[Stiffness]:
        if set(self._units) == {1.0}:
            return stride.stiffnesses
        return list(map(rescaled_stiffness, stride.stiffnesses, self._equation.fields, self._units))

    def _apply_and_keep(self, block: RealBlock) -> None:
        self._local(block)
        if self._flows:
            self._flows.keep(block)

    def _finish_forces(
        self, state: NDArray, stride: Stride, visit: Callable[[SpectralBlock, int], None], inverse: int
    ) -> None:
        """Show each field's force or pull, with its noise, to a visitor of the spectral sweep."""
        flows, noise = self._flows.fields if self._flows else {}, self._noise
        if self._flows:
            pacings = [self.scheme.pacing(stride.dt, stiffness) for stiffness in self._stiffnesses(stride)]
            self._flows.make_fluxes(state, pacings, stride.number)
        keys = enumerate(self._keys)
        fills = [noise.filler(i, self._carried, key, stride.number, self._agitations[i]) for i, key in keys if noise]

        def visit_each(block: SpectralBlock) -> None:
            for field in range(self._fields):
                if fills:
                    fills[field](block)
                if field in flows:
                    flows[field].pull(block)
                visit(block, field)

        turns = self._flows.turns if self._flows else STRAIGHT
        self.trip.spectral(visit_each, forward=self._carried, inverse=inverse, turns=(turns, STRAIGHT))

    def _loader(self, state: Mixture) -> Callable[[SpectralBlock], None]:
        trip, base = self.trip, state.base
        (weight_one, one), (weight_two, two) = [*state.others, (0.0, base), (0.0, base)][:2]
        blends = [Blend(i, base[i], one[i], two[i], sums, weight_one, weight_two) for i, sums in enumerate(self._sums)]
        packed = [pack(blend, trip.real_dtype) for blend in blends]
        self._sums.fill(0.0)

        def load(block: SpectralBlock) -> None:
            for kernel, blend in zip(self._blends, packed, strict=True):
                kernel.call(block.packed, trip.modes, blend)
            if block.lines.start == 0:
                self._means = block.modes[: self._fields, 0, 0].real.tolist()

        return load
