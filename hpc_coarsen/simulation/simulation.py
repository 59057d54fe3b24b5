"""The public face of a solver."""

from __future__ import annotations

import copy
import math
import sys
from collections.abc import Callable
from typing import Any, Self

from mpi4py import MPI

from hpc_coarsen.backends.choice import choose_backend
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import InputError
from hpc_coarsen.grid.regions import Region
from hpc_coarsen.models.model import Model
from hpc_coarsen.ranks.collective import agree, on_root
from hpc_coarsen.simulation.interpolated_state import InterpolatedState
from hpc_coarsen.simulation.interrupt import uninterrupted
from hpc_coarsen.simulation.problem import prepare
from hpc_coarsen.simulation.refinement.refiner import Refiner
from hpc_coarsen.simulation.solver import SAME, Solver
from hpc_coarsen.simulation.state import State
from hpc_coarsen.start.sources import Starts, by_name


class Simulation:
    """A field and its time stepping, with no files. Every call is collective. Close it, or use it in a `with`.

    `start` replaces the case's [initial]: a function of x, y (and z), an array of the grid's shape, or on each rank an
    array of its `region`; for several fields, a dictionary of those. `model` replaces the case's [model], and
    `backend` names what holds the arrays.
    """

    def __init__(
        self,
        case: Case,
        *,
        start: Starts | None = None,
        model: Model | None = None,
        comm: MPI.Intracomm | None = None,
        process_grid: tuple[int, ...] | None = None,
        backend: str | None = None,
    ) -> None:
        self.comm = MPI.COMM_WORLD if comm is None else comm
        backend_kind = on_root(self.comm, lambda: choose_backend(backend))
        problem = prepare(case, model, start, self.comm)
        self._refiner = Refiner(problem, self.comm, process_grid, backend_kind)
        self._reached: InterpolatedState | None = None  # by `advance_to`, if no step has been taken since
        self.case = problem.case
        self.model = problem.equation.model
        self.grid = self._solver.grid
        try:
            self._solver.begin()
            self._refiner.settle_start()
            self._tell_warnings()
        except BaseException:
            self.close()
            raise

    @property
    def region(self) -> Region:
        """The slices of the grid that this rank holds."""
        return self._solver.case_grid.pencils.own

    @property
    def grids(self) -> list[dict[str, Any]]:
        """Each grid that it has worked on: its "shape", and the "time" from which it was used."""
        return copy.deepcopy(self._refiner.grids)

    @property
    def state(self) -> State:
        """The state after the last step."""
        return State(self._solver.now)

    @property
    def warnings(self) -> list[str]:
        """What the simulation has found wrong with itself so far. Rank 0 prints each when it is found."""
        return list(self._solver.monitor.warnings)

    def step(self, count: int = 1) -> State:
        """Take some steps, and return the state after them."""
        last = self._solver.now.step + count
        self._step_while(lambda now: now.step < last, math.inf)
        self._solver.monitor.raise_if_stopped()
        return self.state

    def advance_to(self, time: float) -> State:
        """Step until `time` is reached, and return the state at exactly that time. With noise it is the state
        at the nearest step, with that step's own `time`.
        """
        now = self._solver.now
        if self.case.scheme.dt == math.inf:
            raise InputError("time means nothing when scheme.dt = inf; use step")
        if not now.time - now.dt <= time * (1 + SAME) < math.inf:
            raise InputError(f"can't go to t = {time:g} from t = {now.time:g}")
        self._step_while(lambda now: now.time < time * (1 - SAME), time)
        with uninterrupted():
            self._solver.monitor.conclude(has_spectra=False)
            self._tell_warnings()
            self._solver.monitor.raise_if_stopped(is_at_end=True)
            self._reached = self._solver.state_at("time", time)
            return State(self._reached)

    @uninterrupted()
    def set_field(self, values: Starts, name: str | None = None) -> State:
        """Replace a field, and return the new state. `values` may be anything that `start` may.

        The simulation goes on from the time of the state that `step` or `advance_to` last returned.
        """
        with agree(self.comm):
            starts = by_name(values if name is None else {name: values}, self._solver.equation.names)  # type: ignore[dict-item]
        reached = self._reached
        self._reached = None
        try:
            self._solver.replace_fields(reached or self._solver.now, starts)
        except InputError:
            self._reached = reached if reached and reached.is_current else None
            raise
        if self._refiner.is_on:  # no check can go back behind this
            self._refiner.trust({})
        return self.state

    def close(self) -> None:
        """Free the communicators and the shared memory."""
        self._refiner.close()

    @property
    def _solver(self) -> Solver:
        return self._refiner.solver

    def _step_while(self, is_short: Callable[[InterpolatedState], bool], goal: float) -> None:
        """An interrupt on any rank joins a step's reduction, so that all ranks act on it after the same step.

        A check of the grid may send the simulation back. It then catches up with the time that the caller has seen,
        before it returns or acts on an interrupt.
        """
        refiner = self._refiner
        began = self._solver.now
        seen = began.time
        first_step = began.step
        with uninterrupted() as interrupt:
            while True:
                solver = self._solver
                solver.monitor.aim_at(goal)
                solver.stepper.stop_flags = lambda: (float(interrupt.is_waiting), 0.0)
                is_fine = True
                while is_fine and (is_short(now := solver.now) or now.time < seen):
                    self._reached = None
                    is_fine = refiner.step() and refiner.check_if_due(dict)
                    if is_fine:
                        self._tell_warnings()
                    if is_fine and solver.stepper.agreed_flags[0] and solver.now.time >= seen:
                        interrupt.deliver()
                if is_fine and refiner.may_pause(solver.now.step - first_step):
                    return
                _, line = refiner.refine()
                if self.comm.rank == 0:
                    print(line, file=sys.stderr, flush=True)

    def _tell_warnings(self) -> None:
        for warning in self._solver.monitor.untold():
            if self.comm.rank == 0:
                print(f"warning: {warning}", file=sys.stderr, flush=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
