"""Running a program's stages on the round trip. It knows neither the equation nor the scheme."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.loops import Loop
from hpc_coarsen.backends.cpu.mode_storage import MEAN
from hpc_coarsen.backends.cpu.round_trip import RealVisitor, RoundTrip, SpectralVisitor
from hpc_coarsen.backends.normals import key_of
from hpc_coarsen.builders.step import WEIGHTS, Program
from hpc_coarsen.formulas.tree import Formula, Variable, variables_in
from hpc_coarsen.grid.derivatives import diagonal
from hpc_coarsen.models.stiffness_estimate import Stiffness
from hpc_coarsen.models.summary import ELASTIC_ENERGY, Range, Summary
from hpc_coarsen.program.graph import DT, NORMALISATION, PREVIOUS_DT, TIME, WAVEVECTOR, Maximum, Noise, Spectrum, Sum
from hpc_coarsen.ranks.collective import reduce_sums_and_maxima
from hpc_coarsen.schemes.scheme import STATES, StepSums
from hpc_coarsen.stepping.compiled_stage import CompiledStage, in_turn
from hpc_coarsen.stepping.linear_solver import LinearSolver

FLAGS = 2  # numbers of the caller's, which join the reduction


class Blend(NamedTuple):
    """A stored state, moved towards up to two others by their weights, and its time."""

    base: NDArray
    time: float
    others: Sequence[tuple[float, NDArray]] = ()

    def bindings(self) -> tuple[tuple[float, ...], dict[str, NDArray]]:
        """The `WEIGHTS` and the stored states by name, from which a program makes it."""
        weights, others = zip(*[*self.others, (0.0, self.base), (0.0, self.base)][:2], strict=True)
        return weights, dict(zip(STATES, (others[1], self.base, others[0]), strict=True))

    def combined(self, fields: NDArray) -> NDArray:
        """A whole state, from the modes of its fields and its own answers of any linear systems."""
        rest = self.base[len(fields) :]
        rest = rest + sum(weight * (other[len(fields) :] - rest) for weight, other in self.others)
        return np.concatenate([fields, rest.astype(fields.dtype)]) if len(rest) else fields


class Step(NamedTuple):
    """A step that is to be taken."""

    number: int  # of those before it
    time: float  # at its end
    dt: float
    previous_dt: float  # 0 for a step from rest
    stiffnesses: list[Stiffness]


class Evaluator:
    """A state is an array of the modes of each field, and of any answers of linear systems. `seeds` are those of each
    field's thermal noise, and the accuracy of those answers follows `tolerance`.

    A step begins from the forward transforms that the pass over its state has left waiting in the round trip.
    `is_prepared` says whether they are still there. After any pass, `reduce` gives what it found.
    """

    def __init__(self, program: Program, trip: RoundTrip, seeds: list[int], tolerance: float) -> None:
        self.program, self.trip, self.is_prepared = program, trip, False
        count, on_grid = len(program.names), slice(program.evaluating)
        self._diagonals_for = [math.nan]
        self._memory: dict[Variable, Any] = {}
        self._numbers = self._allocate([TIME, DT, *WEIGHTS, PREVIOUS_DT, NORMALISATION])
        self._numbers[-1] = trip.normalisation
        self._parameters = self._allocate(program.parameters)
        step_sums = [Sum(name, i) for i in range(count) for name in StepSums._fields]
        sums, maxima = (sorted(program.variables(kind, on_grid), key=attrgetter("index")) for kind in (Sum, Maximum))
        # The kernels add to the table that is reduced. Its columns are the sums, and the flags and the maxima.
        self._table = np.zeros((max(count + len(step_sums) + len(sums), FLAGS + len(maxima)), 2))
        self._means, self._flags = self._table[:count, 0], self._table[:FLAGS, 1]
        self._step_sums = self._allocate_in_table(step_sums, count, 0)
        self._sums = self._allocate_in_table(sums, count + len(step_sums), 0)
        self._maxima = self._allocate_in_table(maxima, FLAGS, 1)
        for noise in program.variables(Noise):
            self._memory[noise] = key_of(seeds[noise.index], noise.index, noise.stream)  # type: ignore[attr-defined]
        self._memory |= {each.profile: trip.points.profile(each.profile.axis, 0.0) for each in program.diagonals}
        self._load = CompiledStage(program.load, trip.modes, self._memory)
        self._load_stores = any(type(each) is Spectrum for each in program.load.assignments)
        layouts = (trip.points, trip.modes)
        self._stages = [CompiledStage(each, layouts[i % 2], self._memory) for i, each in enumerate(program.stages)]
        self.solvers = {
            system: LinearSolver(each, trip, self._memory, tolerance) for system, each in program.solves.items()
        }

    def step(self, states: Sequence[NDArray], step: Step, visit: RealVisitor | None = None) -> None:
        """Put the new state in `states[0]`, from those after it. `visit` is shown it on the grid."""
        self._update(states, step, sends=True)
        self._means[:] = states[0][MEAN][: len(self._means)]
        self._on_grid(Blend(states[0], step.time), True, visit, dict(zip(STATES, states, strict=False)))

    def begin(self, state: NDArray, time: float) -> None:
        """Evaluate a state that no step has led to, and solve its linear systems."""
        self._numbers[[1, 4]] = 1.0, 0.0
        self.trip.spectral(None, forward=0, inverse=self._load.leaving, loops=self._loader(Blend(state, time)))
        self._on_grid(Blend(state, time), True, None, dict.fromkeys(STATES, state), is_start=True)

    @property
    def failure(self) -> str:
        """Why a linear system was not solved in the last step, if one was not."""
        return "".join([each.failure for each in self.solvers.values()])

    def evaluate(self, state: Blend, prepare: bool, visit: RealVisitor | None = None) -> None:
        """Take a state to the grid, and show it to `visit`. With `prepare`, a step can then begin from it."""
        self.trip.spectral(None, forward=0, inverse=self._load.leaving, loops=self._loader(state))
        self._on_grid(state, prepare, visit)

    def recall(self, state: Blend, step: Step, spare: NDArray) -> None:
        """Make a scheme remember again what it took from a state in `step`. The same kernel gives the same bits."""
        self.evaluate(state, prepare=True)
        self._update([spare, state.base, state.base], step, sends=False)
        self.is_prepared = False

    def visit_modes(self, state: Blend, visit: SpectralVisitor) -> None:
        """Show the modes of a state to a visitor. That takes no transform."""
        self.trip.spectral(partial(in_turn, (*self._loader(state), visit)), forward=0, inverse=0)
        self.is_prepared &= not self._load_stores

    def visit_array(self, modes: NDArray, visit: RealVisitor) -> None:
        """Show any one field, given by its modes, as the first array of each block of points."""
        self.trip.spectral(lambda block: np.copyto(block.modes[0], modes[block.lines]), forward=0, inverse=1)
        self.trip.real(visit, inverse=1, forward=0)
        self.trip.finish(meanwhile=lambda: None)
        self.is_prepared = False

    def reduce(self, flags: Sequence[float], extra: NDArray | None) -> tuple[Summary, list[StepSums], list[float]]:
        """The summary of the last pass's state, each field's sums, and the largest of each flag over the ranks.

        It is one collective, which also replaces `extra` by its sum over the ranks.
        """
        pencils, count, self._flags[:] = self.trip.pencils, len(self._means), flags
        table = self._table.copy() if extra is None else np.vstack([self._table, extra[:, None] * [1, 0]])
        if not pencils.holds_mean:
            table[:count, 0] = 0
        self.trip.finish(meanwhile=partial(reduce_sums_and_maxima, pencils.comm, table))
        if extra is not None:
            extra[:] = table[len(self._table) :, 0]

        (totals, largest), size, points = table.T.tolist(), len(StepSums._fields), pencils.grid.points
        first = count * (1 + size)
        by_field = [StepSums._make(totals[start : start + size]) for start in range(count, first, size)]
        bulk, *means = [total / points for total in totals[first : first + len(self._sums)]]
        ranges = tuple([Range(totals[i], -largest[FLAGS + 2 * i], largest[FLAGS + 2 * i + 1]) for i in range(count)])
        energy = bulk + sum([each.quadratic for each in by_field]) / 2 if math.isfinite(sum(means)) else math.nan
        maxima, mechanics = largest[FLAGS + 2 * count : FLAGS + len(self._maxima)], {}
        for names, values in zip(self.program.measured, (means, maxima), strict=True):
            for name in reversed(names):
                mechanics[name] = values.pop()
        if ELASTIC_ENERGY in mechanics:
            mechanics[ELASTIC_ENERGY] += sum([each.elastic for each in by_field]) / 2
        gradient_energy = sum([each.quadratic - each.elastic for each in by_field]) / 2
        return Summary(energy, ranges, (*means, *maxima), mechanics, gradient_energy), by_field, largest[:FLAGS]

    def _allocate_in_table(self, variables: Sequence[Variable], first: int, column: int) -> NDArray:
        self._memory |= {variable: self._table[first + i, column:] for i, variable in enumerate(variables)}
        return self._table[first : first + len(variables), column]

    def _allocate(self, variables: Sequence[Variable]) -> NDArray:
        """One array with a number for each of some variables."""
        numbers = np.zeros(len(variables))
        self._memory |= {variable: numbers[i:] for i, variable in enumerate(variables)}
        return numbers

    def _on_grid(
        self,
        state: Blend,
        prepare: bool,
        visit: RealVisitor | None,
        solving: dict[str, NDArray] | None = None,
        is_start: bool = False,
    ) -> None:
        """With `solving`, which names the states of a step, the state's linear systems are solved on the way."""
        self._numbers[0], self.is_prepared = state.time, prepare
        if self.solvers:
            self._numbers[2:4], named = state.bindings()
            for stage in self._stages[: self.program.evaluating]:
                stage.bind(named)
        self._sums.fill(0.0)
        self._maxima.fill(-sys.float_info.max)
        for index in range(count := self.program.evaluating):
            self._stages[index].run(self.trip, sends=prepare or index + 1 < count, visit=None if index else visit)
            for system in self.program.stages[index].systems if solving else ():
                self.solvers[system](solving, is_start)  # type: ignore[arg-type]

    def _update(self, states: Sequence[NDArray], step: Step, sends: bool) -> None:
        self._numbers[1], self._numbers[4] = step.dt, step.previous_dt
        self._parameters[:] = [number for bounds in step.stiffnesses for number in bounds.flat()]
        self._update_diagonals()
        self._step_sums.fill(0.0)
        named = dict(zip(STATES, states, strict=False))
        for index in range(self.program.evaluating, len(self._stages)):
            for loop in self._stages[index].loops:
                loop.bind(named)
                loop.noise.begin(step.number)
            self._stages[index].run(self.trip, sends or index + 1 < len(self._stages))
            for system in self.program.stages[index].systems:
                self.solvers[system](named)

    def _update_diagonals(self) -> None:
        if not self.program.diagonals:
            return
        parameters = tuple(each for each in variables_in(*self.program.diagonals.values()) if each not in WAVEVECTOR)
        if (values := [self._memory[each][0] for each in parameters]) != self._diagonals_for:
            self._diagonals_for = values
            for node, tree in self.program.diagonals.items():
                symbol = Formula((parameters, *WAVEVECTOR), tree)
                found = diagonal(self.trip.pencils.grid, node.axis, lambda *k: symbol(values, *k))  # noqa: B023
                self._memory[node.profile][:] = self.trip.points.profile(node.profile.axis, found)

    def _loader(self, state: Blend) -> tuple[Loop, ...]:
        weights, named = state.bindings()
        self._numbers[2:4] = weights
        self._step_sums.fill(0.0)
        for loop in self._load.loops:
            loop.bind(named)
        second, base, first = (each[MEAN][: len(self._means)] for each in named.values())
        self._means[:] = base + (weights[0] * (first - base) + weights[1] * (second - base))
        return self._load.loops
