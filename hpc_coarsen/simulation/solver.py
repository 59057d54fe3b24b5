"""A problem set up on a communicator, to be stepped in memory. `loop` adds output, checkpoints and stopping."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import cache, partial

import numpy as np
from mpi4py import MPI

from hpc_coarsen.backends.cpu.codegen.kernel_cache import KernelCache
from hpc_coarsen.backends.cpu.round_trip import RoundTrip
from hpc_coarsen.backends.cpu.transforms.fft.choice import Choice
from hpc_coarsen.errors import InputError, Spoilt
from hpc_coarsen.grid.grid import region_shape
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.measure.domains import DomainFinder
from hpc_coarsen.measure.shells import Shells
from hpc_coarsen.models.stiffness.potential import PotentialStiffness
from hpc_coarsen.monitors.monitor import Monitor
from hpc_coarsen.monitors.precision_trial import TRIAL_BYTES
from hpc_coarsen.monitors.resolution import ALIASING
from hpc_coarsen.planning.initial_estimates import stability_limit
from hpc_coarsen.planning.limits import check_memory
from hpc_coarsen.planning.program import program_of
from hpc_coarsen.ranks.collective import agree, ranks_on_node
from hpc_coarsen.ranks.process_grid import choose_process_grid
from hpc_coarsen.ranks.window import can_share
from hpc_coarsen.simulation.interpolated_state import Instruments, InterpolatedState
from hpc_coarsen.simulation.problem import Problem
from hpc_coarsen.simulation.quantities import Quantities
from hpc_coarsen.start.doubts import Doubts
from hpc_coarsen.start.load import load_start
from hpc_coarsen.start.sources import Start, add_source, python_source
from hpc_coarsen.stepping.control import Control, FixedStep, NaturalStep
from hpc_coarsen.stepping.error_control import ErrorControl
from hpc_coarsen.stepping.evaluator import Evaluator
from hpc_coarsen.stepping.stepper import NotPositive, Stepper, Unstable

SAME = 1e-12  # clock readings this close, relatively, are one moment
SOLVE_TOLERANCE = 3e-5  # stands for scheme.tolerance in an iterated solve, if the step is fixed
RUNAWAY = 1e6  # times a field's size at the start


class Solver:
    """The stepper and the measurements of one problem. It has no field at first: that comes from `begin`, or from a
    checkpoint. Every call is collective.

    `fft` is how the run has made its transforms so far. `memory_in_use` is what the rank holds besides, in bytes.
    """

    def __init__(
        self,
        problem: Problem,
        comm: MPI.Intracomm,
        process_grid: tuple[int, ...] | None,
        fft: Choice | None = None,
        memory_in_use: int = 0,
    ) -> None:
        self._problem, case, equation = problem, problem.case, problem.equation
        self.case, self.equation = case, equation
        self.comm, self.grid = comm, case.grid.build()
        neighbours = ranks_on_node(comm)
        fullest = comm.allreduce(neighbours, MPI.MAX)
        process_grid = choose_process_grid(self.grid.shape, comm.size, process_grid and tuple(process_grid), fullest)
        with agree(comm):
            program = program_of(case, equation)
            self._memory = check_memory(case, program, process_grid, neighbours, can_share, memory_in_use)
        self.pencils = Pencils(self.grid.in_units_of(equation.units.length), comm, process_grid)

        kernels = KernelCache(np.dtype(case.grid.precision), comm)
        self.trip = RoundTrip(self.pencils, program.arrays_in_transit, kernels, fft)
        self._to_close: list[RoundTrip | Quantities] = [self.trip]
        try:
            seeds = [start.seed or 0 for start in case.starts().values()]
            evaluator = Evaluator(program, self.trip, seeds, case.scheme.tolerance or SOLVE_TOLERANCE)
            self.stepper = Stepper(equation, evaluator, self._control())
            shells = Shells(self.trip)
            self.monitor = Monitor(case, equation, self.stepper, shells, self._twin)
            finder = cache(partial(DomainFinder, self.pencils, self.grid, kernels))
            self._to_close.append(quantities := Quantities(case, equation, self.stepper, self.monitor.warn))
            self._instruments = Instruments(self.stepper, shells, finder, quantities, equation, self.grid, self._tau())
            kernels.load()
        except BaseException:
            self.close()
            raise

    @property
    def now(self) -> InterpolatedState:
        """The state at the end of the last step."""
        return InterpolatedState(self._instruments)

    def begin(self) -> None:
        """Load the starting fields, and set the clock to 0."""
        doubts = Doubts(self.monitor.warn, self._problem.is_stored or "start" in (self.case.stop.despite or ()))
        load_start(self.case, self._problem.starts, self.equation, self.trip, self.stepper.history.states[0], doubts)
        self.stepper.begin()

    def replace_fields(self, at: InterpolatedState, starts: Mapping[str, Start]) -> None:
        """Go on from a state of the last step, with other values for some fields. If those are refused, none is set."""
        stepper, trip, state = self.stepper, self.trip, self.stepper.history.state_at(at.fraction)
        modes, stepper.evaluator.is_prepared = state.combined(at.modes()), False
        before = modes.copy()
        for name, start in starts.items():
            with agree(self.comm):
                source = python_source(start, self.grid, self.pencils.own)
            modes[field := self.equation.names.index(name)] = 0
            add_source(source, trip, modes[field], self.equation.units)
        trip.storage.truncate(modes, self.equation.cutoffs)
        try:
            stepper.history.states[0][...] = modes
            stepper.begin(state.time)
        except InputError:
            stepper.history.states[0][...] = before
            stepper.begin(state.time)
            raise
        self.monitor.begin_again()

    def step(self) -> None:
        """Take one step. Raise `Spoilt`, with the likely cause, if it fails or if a check has stopped the run."""
        self.monitor.raise_if_stopped()
        try:
            self.monitor.advance()
        except NotPositive as error:
            now = self.now
            raise Spoilt(f"the run stopped after step {now.step}, at t = {now.time:.6g}: {error}") from None
        except Unstable as error:
            now = self.now
            raise Spoilt(
                f"the run blew up at step {now.step + 1}, after t = {now.time:.6g}: {error}. {self._likely_cause()}"
            ) from None

    def state_at(self, clock: str, value: float) -> InterpolatedState:
        """The state inside the last step at which the time, tau or energy has this value."""
        end, instruments = self.now, self._instruments
        if math.isclose(getattr(end, clock), value, rel_tol=SAME):
            return InterpolatedState(instruments, 1.0, None, **{clock: value})
        if len(self.stepper.history.levels) == 1:
            return end
        if clock == "time":
            return InterpolatedState(instruments, 1 - (end.time - value) / end.dt, time=value)
        if self.equation.temperature:  # there is nothing between two noisy states
            return end

        from scipy.optimize import brentq  # slow to load

        units, levels = self.equation.units, self.stepper.history.levels
        target = value / units.energy
        if clock == "tau":
            target = (instruments.tau(1.0) * units.time / value) ** (1 / (self.equation.tau_power or 1))
        tried = {0.0: levels[1].summary, 1.0: levels[0].summary}

        def excess(fraction: float) -> float:
            if fraction not in tried:
                tried[fraction] = self.stepper.visit_points(fraction)
            summary = tried[fraction]
            return (self.stepper.interface_energy(summary) if clock == "tau" else summary.energy) - target

        # To the precision that the energy has: closer costs transforms and gives noise.
        noise = 8 * np.finfo(self.trip.real_dtype).eps * abs(target) / max(excess(0) - excess(1), 1e-300)
        found = brentq(excess, 0.0, 1.0, xtol=max(noise, 1e-11)) if excess(0) > 0 > excess(1) else float(excess(0) > 0)
        return InterpolatedState(instruments, found, tried.get(found), **{clock: value})

    def close(self) -> None:
        """Free the communicators and the shared memory."""
        for each in self._to_close:
            each.close()

    @contextmanager
    def _twin(self, precision: str) -> Iterator[Stepper]:
        """A second stepper, in this precision, at the present state. In another precision it starts from rest."""
        case = self.case.model_copy(update={"grid": self.case.grid.model_copy(update={"precision": precision})})
        region, history = self.pencils.spectral_region, self.stepper.history
        in_use = self._memory + TRIAL_BYTES * len(self.equation.fields) * math.prod(region_shape(self.pencils.own))
        problem = self._problem._replace(case=case)
        with closing(Solver(problem, self.comm, self.pencils.process_grid, memory_in_use=in_use)) as twin:
            for state, copied in zip(history.states, twin.stepper.history.states, strict=True):
                for ours, theirs in zip(state, copied, strict=True):
                    twin.trip.storage.write(theirs, region, self.trip.storage.read(ours, region))
            if precision == self.case.grid.precision:
                twin.stepper.restore(copy.deepcopy(self.stepper.save()))
            else:
                twin.stepper.begin(history.levels[0].time)
            yield twin.stepper

    def _control(self) -> Control:
        table = self.case.scheme
        if table.dt is not None:
            return FixedStep(table.dt / self.equation.units.time, is_noisy=self.equation.temperature > 0)
        if table.A is not None:
            return NaturalStep(table.A, self._tau())
        assert table.tolerance is not None
        return ErrorControl(table.tolerance)

    def _tau(self) -> Callable[[float], float]:
        """τ as a function of E, both in the model's units."""
        prefactor, power = self.case.model.B or 1.0, self.equation.tau_power or 1
        return lambda energy: prefactor / energy**power if energy > 1e-90 else math.inf

    def _likely_cause(self) -> str:
        table, equation, estimate = self.case.scheme, self.equation, self.stepper.estimate
        advice = 'Use a smaller step, or let scheme.name = "bdf2" choose it.'
        if equation.temperature:
            advice = (
                "Use a smaller step. On a fine grid each point's noise is large, and a lower temperature may be needed."
            )
        if self.stepper.evaluator.failure:
            return "Its coefficients may differ too much from place to place, or may not be positive."
        if any(each.startswith("rounding errors are being amplified") for each in self.monitor.warnings):
            return "Rounding errors had been growing, as the warning said, and are the likely cause."
        if equation.can_alias and not self.grid.is_dealiased and not equation.needs:
            smaller = "" if table.tolerance else ", and use a smaller step"
            return (
                f"{ALIASING}, or halve grid.spacing{smaller}. If that does not help, the equation itself may blow up."
            )
        for name, start, now in zip(equation.names, self.stepper.origin.ranges, self.now.ranges(), strict=True):
            if (
                table.tolerance
                and now.size > RUNAWAY * (abs(equation.units.offset) + equation.units.field * start.size) > 0
            ):
                sources = ", and that no source runs away" * equation.is_driven
                return f"{name} has reached {now.size:.3g}. Check that the model's energy is bounded below{sources}."
        if equation.needs:
            finer = "Use a finer grid, or a shallower quench, and see that no source drives a field out of range."
            spans = equation.spans(self.stepper.history.levels[0].summary)
            return f"The equation needs {equation.needs}, and {spans}. {finer if table.tolerance else advice}"
        if table.name == "euler":
            limit = stability_limit(equation, self.pencils.grid, estimate.stiffnesses(), estimate.scales.time)
            limit *= equation.units.time
            return f"Euler needs scheme.dt below {limit:.3g} on this grid, and less for a field beyond the wells."
        if table.tolerance is not None:
            sources = ", and that no source runs away" * equation.is_driven
            return f"Check that the model's energy is bounded below{sources}."
        if table.a1 is not None and (table.a1 <= 2 or (table.a2 or 0) >= 0.5):
            return "Large steps are stable only for a1 > 2 and a2 < 0.5; use such values, or a smaller step."
        if isinstance(estimate, PotentialStiffness) and estimate.starts_beyond_phases:
            low, high = (
                equation.units.offset + equation.units.field * end for end in self.stepper.origin.ranges[0][1:]
            )
            return f"The start spans {low:.3g} to {high:.3g}, beyond the wells, where this step is unstable. {advice}"
        return f"The step is too large for this field. {advice}"
