"""Running the stages of a step on a back end. Nothing here knows the equation, the scheme or the layout of memory."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

from numpy.typing import NDArray

from hpc_coarsen.backends.interface import Backend, Samples, StateModes, Visitor
from hpc_coarsen.backends.scalars import Scalars
from hpc_coarsen.builders.blends import WEIGHTS
from hpc_coarsen.builders.newton import EllipticProgram, PointwiseProgram
from hpc_coarsen.builders.step import AnySolve, StepProgram
from hpc_coarsen.formulas.tree import Formula, Variable, variables_in
from hpc_coarsen.grid.derivatives import diagonal
from hpc_coarsen.models.domain.arrays import AREA_PER_VOLUME, MOST_BENDING, VOLUME
from hpc_coarsen.models.stiffness_estimate import Stiffness
from hpc_coarsen.program.graph import DT, PREVIOUS_DT, STEP, TIME, WAVEVECTOR
from hpc_coarsen.schemes.scheme import STATES
from hpc_coarsen.stepping.blend import Blend
from hpc_coarsen.stepping.elliptic_solver import EllipticSolver
from hpc_coarsen.stepping.linear_solver import LinearSolver
from hpc_coarsen.stepping.pointwise_solver import PointwiseSolver
from hpc_coarsen.stepping.system_solver import SystemSolver
from hpc_coarsen.stepping.totals import Measured, Totals


class Step(NamedTuple):
    """A step that is to be taken."""

    number: int  # how many steps came before
    time: float  # at its end
    dt: float
    previous_dt: float  # 0 for a step from rest
    stiffnesses: list[Stiffness]  # of each field


class Evaluator:
    """A step's program, compiled. `seeds` are those of each field's noise, and any solves follow `tolerance`.

    A *pass* takes a state to the grid and evaluates it there. Each step ends with one, which also leaves the state's
    forces in transit for the next step. After any pass, `reduce` gives what it found.
    """

    def __init__(self, program: StepProgram, backend: Backend, seeds: list[int], tolerance: float) -> None:
        self.program = program
        self.backend = backend
        self._scalars = Scalars([TIME, STEP, DT, PREVIOUS_DT, VOLUME, MOST_BENDING, AREA_PER_VOLUME, *WEIGHTS])
        self._scalars[VOLUME] = 1.0
        self._parameters = self._scalars.add(program.parameters)
        self._totals = Totals(program, backend, self._scalars)
        self._load, *self._stages = backend.compile([program.load, *program.stages], self._scalars, seeds)
        self.solvers = {system: self._solver_of(solve, tolerance) for system, solve in program.solves.items()}
        self._passed = Blend(())  # the state of the last pass
        self._prepared_at: int | None = None  # the back end's count of overwrites, when the forces were left in transit
        self._diagonals_for: list[float] | None = None  # the parameters for which they were worked out

    @property
    def is_prepared(self) -> bool:
        """Whether the forces of the last pass are still in transit, so that a step can begin from its state."""
        return self._prepared_at == self.backend.overwrites

    @property
    def failure(self) -> str:
        """Why a system was not solved in the last step, if one was not. Any that needs its answer fails after it."""
        return next((each.failure for each in self.solvers.values() if each.failure), "")

    def set_numbers(self, numbers: Mapping[Variable, float]) -> None:
        """Set what the program knows of a domain beside its arrays."""
        for variable, value in numbers.items():
            self._scalars[variable] = value

    def begin(self, state: StateModes, time: float) -> None:
        """Make a pass over a state that no step has led to, and solve its linear systems."""
        self._scalars[DT] = 1.0
        self._scalars[PREVIOUS_DT] = 0.0
        start = Blend(state, time)
        self._send(start)
        self._evaluate(start, solve_for=dict.fromkeys(STATES, state), is_start=True)

    def step(self, states: Sequence[StateModes], step: Step, samples: Samples | None = None) -> None:
        """Fill `states[0]` from the states after it, newest first, and make a pass over it which takes any samples."""
        named = dict(zip(STATES, states, strict=False))
        self._update(named, step, sends=True)
        self._evaluate(Blend(states[0], step.time), samples=samples, solve_for=named)

    def prepare(self, state: Blend) -> None:
        """Make a pass over a state, so that a step can begin from it."""
        self._send(state)
        self._evaluate(state)

    def inspect(self, state: Blend, visit: Visitor | None = None) -> None:
        """Make a pass that leaves nothing for a step. `visit` is shown the fields, as the first arrays."""
        self._send(state)
        self._evaluate(state, prepares=False, visit=visit)

    def recall(self, state: Blend, step: Step, spare: StateModes) -> None:
        """Repeat a step from a state, so that the scheme again remembers its forces. The result goes to `spare`."""
        self.prepare(state)
        self._update({"new": spare, "now": state.base, "before": state.base}, step, sends=False)

    def discard_forces(self) -> None:
        """Say that no step is to begin from the state of the last pass."""
        self._prepared_at = None
        self._passed = Blend(())  # which would keep its memory in use

    def reduce(self, flags: Sequence[float], extra: NDArray | None = None) -> Measured:
        """Gather what the last pass found, in one collective which also replaces `extra` by its sum over the ranks."""
        return self._totals.reduce(self._passed, flags, extra)

    def _solver_of(self, solve: AnySolve, tolerance: float) -> SystemSolver:
        if isinstance(solve, PointwiseProgram):
            return PointwiseSolver(solve, self.backend, self._scalars)
        if isinstance(solve, EllipticProgram):
            return EllipticSolver(solve, self.backend, self._scalars, self.program.scheme.order, tolerance)
        return LinearSolver(solve, self.backend, self._scalars, tolerance)

    def _send(self, state: Blend) -> None:
        """Put a blend of stored states on its way to the grid."""
        self._totals.reset_on_modes()
        self._load.bind(state.given_to(self._scalars))
        self._load.run()

    def _update(self, states: Mapping[str, StateModes], step: Step, sends: bool) -> None:
        """Run the stages that make the new state, and if it `sends`, put that on its way to the grid."""
        self._scalars[STEP] = step.number
        self._scalars[DT] = step.dt
        self._scalars[PREVIOUS_DT] = step.previous_dt
        self._parameters[:] = [number for bounds in step.stiffnesses for number in bounds.flat()]
        if self.program.diagonals:
            self._update_diagonals()
        self._totals.reset_on_modes()
        last = len(self._stages) - 1
        for index in range(self.program.evaluating, last + 1):
            self._stages[index].bind(states)
            self._stages[index].run(sends=sends or index < last)
            for system in self.program.stages[index].systems:
                self.solvers[system].solve(states)

    def _evaluate(
        self,
        state: Blend,
        *,
        prepares: bool = True,
        samples: Samples | None = None,
        visit: Visitor | None = None,
        solve_for: Mapping[str, StateModes] | None = None,
        is_start: bool = False,
    ) -> None:
        """Run the stages that evaluate a state which is on its way to the grid.

        With the states of a step to `solve_for`, the linear systems are solved on the way. Otherwise their stored
        answers are used.
        """
        self._passed = state
        self._scalars[TIME] = state.time
        self._totals.reset_on_grid()
        last = self.program.evaluating - 1
        if self.solvers:  # only their answers are read from the states here
            named = state.given_to(self._scalars)
            for stage in self._stages[: last + 1]:
                stage.bind(named)
        for index in range(last + 1):
            sends = prepares or index < last
            if index == 0:
                self._stages[0].run(sends=sends, samples=samples, before=visit)
            else:
                self._stages[index].run(sends=sends)
            if solve_for:
                for system in self.program.stages[index].systems:
                    self.solvers[system].solve(solve_for, is_start)
        self._prepared_at = self.backend.overwrites if prepares else None

    def _update_diagonals(self) -> None:
        """Work out each `Diagonal` again, if the parameters that they depend on have changed."""
        diagonals = self.program.diagonals
        parameters = tuple(each for each in variables_in(*diagonals.values()) if each not in WAVEVECTOR)
        values = [self._scalars[each] for each in parameters]
        if values == self._diagonals_for:
            return
        self._diagonals_for = values
        for node, tree in diagonals.items():
            symbol = partial(Formula((parameters, *WAVEVECTOR), tree), values)
            self.backend.set_axis_values(node.result, diagonal(self.backend.pencils.grid, node.axis, symbol))
