"""A case set up on a communicator, to be stepped in memory. `loop` adds output, checkpoints and stopping."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
from mpi4py import MPI

from hpc_coarsen.case.defaults import complete, stability_limit
from hpc_coarsen.case.limits import check_memory
from hpc_coarsen.case.schema import Case, InitialTable
from hpc_coarsen.errors import InputError, RunError
from hpc_coarsen.measure.shells import Shells
from hpc_coarsen.models.model import Model
from hpc_coarsen.parallel.collective import agree, ranks_on_node
from hpc_coarsen.parallel.grid import Region
from hpc_coarsen.parallel.pencils import Pencils
from hpc_coarsen.parallel.process_grid import choose_process_grid
from hpc_coarsen.parallel.sweeps import Sweeps
from hpc_coarsen.schemes.bdf2 import BDF2
from hpc_coarsen.schemes.control import Control, ErrorControl, FixedStep, NaturalStep
from hpc_coarsen.schemes.eyre import Eyre
from hpc_coarsen.schemes.scheme import Scheme
from hpc_coarsen.schemes.stepper import Stepper, Unstable
from hpc_coarsen.start.load import load_start
from hpc_coarsen.start.sources import Start
from hpc_coarsen.state import State

SAME = 1e-12  # clock readings this close, relatively, are one moment


class BlownUp(RunError):
    """The solution went unstable."""


def prepare(case: Case, model: Model | None, start: Start | None, comm: MPI.Intracomm) -> tuple[Case, Model]:
    """Complete a case on every rank."""
    with agree(comm):
        if start is not None:
            case = case.model_copy(update={"initial": InitialTable(from_python=True)})
        prepared = complete(case, model)
    return prepared


class Simulation:
    """A field and its time stepping, with no files. Every call is collective. Close it, or use it in a `with`.

    `start` replaces the case's [initial]: a function of x, y (and z), an array of the grid's shape, or on each rank an
    array of its `region`. `model` replaces the case's [model].
    """

    def __init__(
        self,
        case: Case,
        *,
        start: Start | None = None,
        model: Model | None = None,
        comm: MPI.Intracomm | None = None,
        process_grid: tuple[int, ...] | None = None,
    ) -> None:
        comm = MPI.COMM_WORLD if comm is None else comm
        self._allocate(*prepare(case, model, start, comm), comm, process_grid)
        try:
            self._begin(start)
        except BaseException:
            self.close()
            raise

    @property
    def region(self) -> Region:
        """The slices of the grid that this rank holds."""
        return self._pencils.real_region

    @property
    def state(self) -> State:
        """The state after the last step."""
        return State(self)

    def step(self, count: int = 1) -> State:
        """Take some steps, and return the state after them."""
        for _ in range(count):
            try:
                self._stepper.advance()
            except Unstable as error:
                now = self.state
                raise BlownUp(
                    f"the run blew up at step {now.step + 1}, after t = {now.time:.6g}: {error}. {self._likely_cause()}"
                ) from None
        return self.state

    def advance_to(self, time: float) -> State:
        """Step until `time` is reached, and return the state at exactly that time."""
        now = self.state
        if self.case.scheme.dt == math.inf:
            raise InputError("time means nothing when scheme.dt = inf; use step")
        if not now.time - now.dt <= time * (1 + SAME) < math.inf:
            raise InputError(f"can't go to t = {time:g} from t = {now.time:g}")
        while now.time < time * (1 - SAME):
            now = self.step()
        state = self._state_at("time", time)
        state._summary()  # now, while every rank is here
        return state

    def close(self) -> None:
        """Free the communicators."""
        self._pencils.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @classmethod
    def _blank(cls, case: Case, model: Model, comm: MPI.Intracomm, process_grid: tuple[int, ...] | None) -> Self:
        """For a completed case, with no field yet: it will come from `_begin` or from a checkpoint."""
        simulation = cls.__new__(cls)
        simulation._allocate(case, model, comm, process_grid)
        return simulation

    def _allocate(self, case: Case, model: Model, comm: MPI.Intracomm, process_grid: tuple[int, ...] | None) -> None:
        self.case, self.model, self.comm = case, model, comm
        self.grid = case.grid.build()
        process_grid = choose_process_grid(self.grid.shape, comm.size, process_grid and tuple(process_grid))
        neighbours = ranks_on_node(comm)
        with agree(comm):
            check_memory(case, process_grid, neighbours)
        self._pencils = Pencils(self.grid.in_units_of(model.units.length), comm, process_grid)
        sweeps = Sweeps(self._pencils, np.dtype(case.grid.precision))
        self._stepper = Stepper(model, sweeps, self._scheme(sweeps), self._control())

    def _begin(self, start: Start | None) -> None:
        load_start(self.case, start, self.model.units, self._stepper.sweeps, self._stepper.states[0])
        self._stepper.begin()

    def _scheme(self, sweeps: Sweeps) -> Scheme:
        table = self.case.scheme
        if table.name == "bdf2":
            return BDF2(self.model, sweeps)
        a1, a2 = (1.0, 1.0) if table.name == "euler" else (table.a1, table.a2 or 0.0)
        return Eyre(self.model, sweeps, a1, a2)

    def _control(self) -> Control:
        table = self.case.scheme
        if table.dt is not None:
            return FixedStep(table.dt / self.model.units.time)
        if table.A is not None:
            return NaturalStep(table.A, analytic_time(self.case, self.model))
        assert table.tolerance is not None
        return ErrorControl(table.tolerance)

    def _tau(self, energy: float) -> float:
        return analytic_time(self.case, self.model)(energy)

    @cached_property
    def _shells(self) -> Shells:
        return Shells(self._stepper.sweeps)

    def _state_at(self, clock: str, value: float) -> State:
        """The state inside the last step at which the time, tau or energy has this value."""
        end = self.state
        if math.isclose(getattr(end, clock), value, rel_tol=SAME):
            return State(self, 1.0, **{clock: value})
        if end.step == 0:
            return end
        if clock == "time":
            return State(self, 1 - (end.time - value) / end.dt, time=value)

        from scipy.optimize import brentq  # slow to load

        units, levels = self.model.units, self._stepper.levels
        target = value / units.energy
        if clock == "tau":
            target = (self._tau(1.0) * units.time / value) ** (1 / (self.model.tau_power or 1))
        tried: dict[float, Any] = {0.0: levels[1].summary, 1.0: levels[0].summary}

        def excess(fraction: float) -> float:
            if fraction not in tried:
                tried[fraction] = self._stepper.visit_points(fraction)
            summary = tried[fraction]
            return (self._stepper.wall_energy(summary) if clock == "tau" else summary.energy) - target

        # To the precision that the energy has: closer costs transforms and gives noise.
        noise = 8 * np.finfo(self._stepper.sweeps.real_dtype).eps * abs(target) / max(excess(0) - excess(1), 1e-300)
        found = brentq(excess, 0.0, 1.0, xtol=max(noise, 1e-11)) if excess(0) > 0 > excess(1) else float(excess(0) > 0)
        state = State(self, found, **{clock: value})
        state._known = tried.get(found)
        return state

    def _likely_cause(self) -> str:
        table, units, before = self.case.scheme, self.model.units, self._stepper.origin
        if table.name == "euler":
            limit = stability_limit(self.model, self._pencils.grid, self._stepper.landscape) * units.time
            return f"Euler needs scheme.dt below {limit:.3g} on this grid, and less for a field beyond the wells."
        if table.tolerance is not None:
            return "Check that the model's energy is bounded below."
        if table.a1 is not None and (table.a1 <= 2 or (table.a2 or 0) >= 0.5):
            return "Large steps are stable only for a1 > 2 and a2 < 0.5; use such values, or a smaller step."
        advice = 'Use a smaller step, or let scheme.name = "bdf2" choose it.'
        if self._stepper.landscape.starts_beyond_phases:
            low, high = (units.offset + units.field * value for value in (before.low, before.high))
            return f"The start spans {low:.3g} to {high:.3g}, beyond the wells, where this step is unstable. {advice}"
        return f"The step is too large for this field. {advice}"


def analytic_time(case: Case, model: Model) -> Callable[[float], float]:
    """τ as a function of E, both in the model's units."""
    prefactor, power = case.model.B or 1.0, model.tau_power or 1
    return lambda energy: prefactor / energy**power if energy > 1e-90 else math.inf
