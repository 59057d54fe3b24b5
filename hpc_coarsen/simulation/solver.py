"""A problem set up on a communicator, to be stepped in memory. `runner/` adds output, checkpoints and stopping."""

from __future__ import annotations

import copy
import math
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.backends.interface import StateModes
from hpc_coarsen.backends.kind import BackendKind
from hpc_coarsen.backends.natural_order import copy_modes, own_modes, truncate
from hpc_coarsen.errors import InputError, Spoilt
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.grid.regions import region_shape
from hpc_coarsen.measure.domains import DomainFinder
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.monitors.check import Finding
from hpc_coarsen.monitors.monitor import Monitor
from hpc_coarsen.monitors.precision_trial import TRIAL_BYTES
from hpc_coarsen.planning.limits import bytes_of_states, check_memory
from hpc_coarsen.planning.program import program_of
from hpc_coarsen.program.graph import GridValues
from hpc_coarsen.ranks.collective import agree, ranks_on_node
from hpc_coarsen.ranks.process_grid import choose_process_grid
from hpc_coarsen.ranks.window import can_share
from hpc_coarsen.simulation.blow_up import likely_cause
from hpc_coarsen.simulation.carrying import carry_over, unit_ratio
from hpc_coarsen.simulation.case_grid import CaseGrid
from hpc_coarsen.simulation.device_check import check_fit, compare_with_cpu
from hpc_coarsen.simulation.domain import WorkingDomain
from hpc_coarsen.simulation.interpolated_state import Instruments, InterpolatedState
from hpc_coarsen.simulation.problem import Problem
from hpc_coarsen.simulation.quantities import Quantities
from hpc_coarsen.start.doubts import Doubts
from hpc_coarsen.start.load import add_drawn_fields, load_start
from hpc_coarsen.start.maps import WorkingMaps
from hpc_coarsen.start.sources import CaseSources, Start, add_source, python_source
from hpc_coarsen.stepping.control import Control, FixedStep, NaturalStep
from hpc_coarsen.stepping.error_control import ErrorControl
from hpc_coarsen.stepping.evaluator import Evaluator
from hpc_coarsen.stepping.stepper import NotPositive, Stepper, Unstable

SAME = 1e-12  # clock readings this close, relatively, are one moment
BLURS = (0.0, 1 / 64, 1 / 16, 1 / 4, 1.0)  # that are tried in turn, until a padded field is within its equation's range
SOLVE_TOLERANCE = 3e-5  # stands for scheme.tolerance in an iterated solve, if the step is fixed


class Solver:
    """The stepper and the measurements of one problem. It has no field at first: that comes from `begin`, or from a
    checkpoint. Every call is collective.

    It works on a grid of this `shape`, which may be finer than the case's own `grid`. `earlier` is what the back end
    said of itself in the job before. `memory_in_use` is what the rank holds besides, in bytes.
    """

    def __init__(
        self,
        problem: Problem,
        comm: MPI.Intracomm,
        process_grid: tuple[int, ...] | None,
        backend_kind: BackendKind,
        earlier: Mapping[str, Any] | None = None,
        memory_in_use: int = 0,
        shape: Sequence[int] | None = None,
    ) -> None:
        self._problem = problem
        self._backend_kind = backend_kind
        self.comm = comm
        self.case = problem.case
        self.grid = problem.case.grid.build()
        self.shape = tuple(shape or self.grid.shape)
        with agree(comm):
            self._working = problem.on_finer_grid(self.shape)
        case = self._working.case
        self.equation = equation = self._working.equation
        self._is_at_start = False
        backend_kind.check_ranks(comm.size)
        neighbours = ranks_on_node(comm)
        fullest = comm.allreduce(neighbours, MPI.MAX)
        process_grid = choose_process_grid(self.grid.shape, comm.size, process_grid and tuple(process_grid), fullest)
        with agree(comm):
            program = program_of(case, equation)
            self._memory = check_memory(case, program, backend_kind, process_grid, neighbours, can_share, memory_in_use)
        if backend_kind.device:
            check_fit(case, program, backend_kind.device, process_grid, comm)
        self._awaits_check = bool(backend_kind.device and backend_kind.device.is_checked)
        self._seeds = [start.seed or 0 for start in case.starts().values()]
        self.pencils = Pencils(case.grid.build().in_units_of(equation.units.length), comm, process_grid)

        real = np.dtype(case.grid.precision)
        self.backend = backend = backend_kind.make(self.pencils, real, program.arrays_in_transit, earlier or {})
        self.case_grid = case_grid = CaseGrid(
            self.grid.in_units_of(equation.units.length), backend, lambda own: backend_kind.make(own, real, 1, {})
        )
        try:
            self.domain = domain = None
            if self.grid.has_domain:
                self.domain = domain = WorkingDomain(case, equation, backend, case_grid, problem.maps)
            self._maps = WorkingMaps(problem.maps, backend, domain.array if domain else None)
            self._maps.provide(program.variables(GridValues))
            evaluator = Evaluator(program, backend, self._seeds, case.scheme.tolerance or SOLVE_TOLERANCE)
            self.stepper = Stepper(equation, evaluator, self._control())
            # A cycle of references would keep the arrays of a closed solver until Python's next full collection.
            self.monitor = Monitor(case, equation, self.stepper, partial(Solver._twin, weakref.proxy(self)))
            self._instruments = Instruments(
                stepper=self.stepper,
                case_grid=case_grid,
                domain_finder=cache(partial(DomainFinder, case_grid.pencils, self.grid)),
                quantities=Quantities(case, equation, backend, self._maps, domain, self.monitor.warn),
                domain=domain,
                equation=equation,
                grid=self.grid,
                tau=self._tau(),
            )
            self._tell_of_domain()
        except BaseException:
            self.close()
            raise

    @property
    def now(self) -> InterpolatedState:
        """The state at the end of the last step."""
        return InterpolatedState(self._instruments)

    def begin(self) -> None:
        """Load the starting fields, and set the clock to 0."""
        is_waived = self._problem.is_stored or "start" in (self.case.stop.despite or ())
        doubts = Doubts(lambda text: self.monitor.warn(Finding.from_text(text)), is_waived)
        for warning in self._problem.maps.warnings:
            doubts.warn(warning)
        state = self.stepper.history.states[0]
        load_start(self._sources(), self._problem.starts, self._unweighted, self.backend, state, doubts)
        if self.domain:
            self.domain.check(doubts)
            units = self.equation.units
            for modes, start in zip(state, self.case.starts().values(), strict=False):
                self.domain.weigh(modes, None if start.mean is None else (start.mean - units.offset) / units.field)
        self.stepper.begin()
        self._is_at_start = True
        self._check_mobilities()
        self._check_device()  # before anything that it has made of the start is stored

    def replace_fields(self, at: InterpolatedState, starts: Mapping[str, Start]) -> None:
        """Go on from a state of the last step, with other values for some fields. If those are refused, none is set."""
        backend = self.backend
        time = self.stepper.history.state_at(at.fraction).time
        before = at.working_modes()
        after = list(before)
        for name, start in starts.items():
            with agree(self.comm):
                source = python_source(start, self.grid, self.case_grid.pencils.own)
            (modes,) = self.case_grid.backend.zeros(1)
            add_source(source, self.case_grid.backend, modes, self.equation.units)
            modes = self.case_grid.on_working_grid(modes)
            if self.domain:
                self.domain.weigh(modes)
            truncate(backend, modes, self.equation.cutoffs)
            after[self.equation.names.index(name)] = modes
        try:
            self._begin_from(after, time)
        except InputError:
            self._begin_from(before, time)
            raise
        self._is_at_start = False
        self.monitor.begin_again()

    def on_grid(self, shape: Sequence[int]) -> Solver:
        """A solver of the same problem with no field, on a working grid of this shape. Its memory is judged beside
        that which this one has without its states.
        """
        program = self.stepper.evaluator.program
        in_use = self._memory
        if not self._backend_kind.device:
            in_use -= bytes_of_states(self._working.case, program, self.pencils.process_grid)
        return self._like_this(self._problem, self._backend_kind, shape, in_use)

    def save(self) -> dict[str, Any]:
        """All but the states that `take_over` needs."""
        return {"stepper": self.stepper.save(), "monitor": self.monitor.save(), "is_start": self._is_at_start}

    def take_over(self, old: Solver, state: Callable[[int], Iterable[NDArray]], saved: dict[str, Any]) -> None:
        """Go on from a moment of another solver's run, whose grid is no finer. It is a restart in memory.

        `saved` is what its `save` gave then, and is used up. `state` gives this rank's modes of each array of its
        newest state and of the one before.
        """
        stepper = self.stepper
        is_other_grid = old.shape != self.shape
        for key in ("levels", "gradient_energies"):
            del saved["stepper"][key][stepper.order :]
        if "mechanics" in saved["stepper"]:
            del saved["stepper"]["mechanics"][1 + stepper.order :]
        stepper.history.allocate(self.backend)
        if self.domain and old.domain and is_other_grid and not self.domain.is_following:
            self.domain.follow(old.domain)
            self._tell_of_domain(is_changed=True)
        for blur in BLURS:
            for index in range(len(saved["stepper"]["levels"])):
                carry_over(self.equation, old.backend, state(index), self.backend, stepper.history.states[index], blur)
            stepper.restore(saved["stepper"], is_other_grid)
            if all(math.isfinite(level.summary.energy) for level in stepper.history.levels):
                break
        if stepper.flow_meter:
            stepper.flow_meter.rescale(unit_ratio(old.backend, self.backend))
        self.monitor.restore(saved["monitor"], is_other_grid)
        self._is_at_start = False

    def narrow_edge(self) -> None:
        """Once this solver has taken over a run for good, give a domain the edge that suits its own grid."""
        if self.domain:
            stepper = self.stepper
            saved = copy.deepcopy(stepper.save())
            states = stepper.history.states[: len(saved["levels"])]
            self.domain.narrow(modes for state in states for modes in state[: len(self.equation.fields)])
            self._tell_of_domain(is_changed=True)
            stepper.restore(saved, is_from_other_grid=True)

    def start_as(self, old: Solver, saved: dict[str, Any], keeps_means: bool) -> None:
        """Begin from the start that a solver on a coarser grid has in its newest state, which is spoilt.

        Expressions, grains and droplets are drawn afresh. Noise and arrays are padded. Once the start may have been
        seen, it `keeps_means`, so that what is conserved stays so to rounding.
        """
        theirs = old.stepper.history.states[0]
        fields = theirs[: len(self.equation.fields)]
        means = list(map(old.domain.unweigh, fields)) if old.domain else []
        add_drawn_fields(old._sources(), old._unweighted, old.backend, theirs, -1.0, keeps_means and not old.domain)
        if old.domain:  # what is left outside would be padded inwards
            for modes in fields:
                old.domain.continue_outwards(modes)
        self.stepper.history.release()
        self.stepper.history.allocate(self.backend)
        ours = self.stepper.history.states[0]
        stepper = self.stepper
        if self.domain:
            self.domain.draw()
            self._tell_of_domain(is_changed=True)
        for blur in BLURS:
            carry_over(
                self.equation, old.backend, map(partial(own_modes, old.backend), theirs), self.backend, ours, blur
            )
            add_drawn_fields(
                self._sources(), self._unweighted, self.backend, ours, 1.0, keeps_means and not self.domain
            )
            if self.domain:
                for modes, mean, start in zip(ours, means, self.case.starts().values(), strict=False):
                    self.domain.weigh(modes, mean if keeps_means or start.mean is not None else None)
            if math.isfinite(stepper.summary_of(ours).energy):
                break
        stepper.steps = stepper.rejected = stepper.rises = 0
        stepper.begin()
        self.monitor.restore(saved["monitor"], is_from_other_grid=True)
        self._is_at_start = True

    def restarted(self, backend_kind: BackendKind | None = None, shape: Sequence[int] | None = None) -> Solver:
        """A second solver that goes on where this one is, on another back end or with more points in the same box.

        This solver is left as it was, so close the one that is no longer needed.
        """
        with ExitStack() as on_failure:
            other = self._like_this(
                self._problem, backend_kind or self._backend_kind, shape or self.shape, self._memory
            )
            on_failure.callback(other.close)
            other.take_over(self, self._own_state, copy.deepcopy(self.save()))
            on_failure.pop_all()
        return other

    def step(self) -> None:
        """Take one step. Raise `Spoilt`, with the likely cause, if it fails or if a check has stopped the run."""
        self.monitor.raise_if_stopped()
        self._check_device()
        self._is_at_start = False
        try:
            self.monitor.advance()
        except NotPositive as error:
            now = self.now
            raise Spoilt(f"the run stopped after step {now.step}, at t = {now.time:.6g}: {error}") from None
        except Unstable as error:
            now = self.now
            cause = likely_cause(self.case, self.equation, self.stepper, self.monitor)
            raise Spoilt(
                f"the run blew up at step {now.step + 1}, after t = {now.time:.6g}: {error}. {cause}"
            ) from None

    def state_at(self, clock: str, value: float) -> InterpolatedState:
        """The state inside the last step at which the time, tau or energy has this value."""
        end = self.now
        instruments = self._instruments
        if math.isclose(getattr(end, clock), value, rel_tol=SAME):
            return InterpolatedState(instruments, 1.0, None, **{clock: value})
        if len(self.stepper.history.levels) == 1:
            return end
        if clock == "time":
            return InterpolatedState(instruments, 1 - (end.time - value) / end.dt, time=value)
        if self.equation.temperature:  # there is nothing between two noisy states
            return end

        from scipy.optimize import brentq  # slow to load

        units = self.equation.units
        levels = self.stepper.history.levels
        target = value / units.energy
        if clock == "tau":
            target = (instruments.tau(1.0) * units.time / value) ** (1 / (self.equation.tau_power or 1))
        tried = {0.0: levels[1].summary, 1.0: levels[0].summary}

        def excess(fraction: float) -> float:
            if fraction not in tried:
                tried[fraction] = self.stepper.inspect(fraction)
            summary = tried[fraction]
            return (self.stepper.interface_energy(summary) if clock == "tau" else summary.energy) - target

        # To the precision that the energy has: closer costs transforms and gives noise.
        noise = 8 * np.finfo(self.backend.real).eps * abs(target) / max(excess(0) - excess(1), 1e-300)
        found = brentq(excess, 0.0, 1.0, xtol=max(noise, 1e-11)) if excess(0) > 0 > excess(1) else float(excess(0) > 0)
        return InterpolatedState(instruments, found, tried.get(found), **{clock: value})

    def close(self) -> None:
        """Free the communicators and the shared memory."""
        self.case_grid.close()
        self.backend.close()

    @property
    def _unweighted(self) -> Equation:
        """The equation as a start is to see it. In a domain, waves are left out only once a field has been weighed."""
        return replace(self.equation, cutoffs=()) if self.domain else self.equation

    def _tell_of_domain(self, is_changed: bool = False) -> None:
        """Give the step and the checks what they need of any domain."""
        if self.domain:
            if is_changed:
                self._maps.renew()
            self.stepper.evaluator.set_numbers(self.domain.numbers)
            self.monitor.allow_for_domain(self.domain.root, self.domain.modes)

    def _sources(self) -> CaseSources:
        return CaseSources(self._working.case, self._maps.source)

    def _check_device(self) -> None:
        """Compare any GPU with the CPU, once."""
        if self._awaits_check:
            grid = self._working.case.grid.build().in_units_of(self.equation.units.length)
            compare_with_cpu(self._backend_kind, self.stepper, grid, self._seeds, self.case.model.contents)
            self._awaits_check = False

    def _check_mobilities(self) -> None:
        """Refuse a mobility that varies, if its values on the grid would be lost in the run's precision."""
        limits = np.finfo(self.backend.real)
        least = float(limits.tiny / limits.eps)
        units = self.stepper.evaluator.program.energy_units
        for field, unit, bounds in zip(self.equation.fields, units, self.stepper.estimate.stiffnesses(), strict=True):
            if field.has_variable_mobility and 0 < unit * bounds.mobility < least:
                raise InputError(
                    f"the mobility of {field.name} is too small for {self.case.grid.precision} precision; use units in "
                    'which the field and the spacing are nearer to 1, or grid.precision = "double"'
                )

    def _begin_from(self, state: StateModes, time: float) -> None:
        for source, target in zip(state, self.stepper.history.states[0], strict=True):
            copy_modes(self.backend, source, target)
        self.stepper.begin(time)

    def _own_state(self, index: int) -> Iterator[NDArray]:
        return (own_modes(self.backend, modes) for modes in self.stepper.history.states[index])

    def _like_this(self, problem: Problem, backend_kind: BackendKind, shape: Sequence[int], in_use: int) -> Solver:
        """A solver with no field, on the same ranks."""
        earlier = self.backend.describe()
        return Solver(problem, self.comm, self.pencils.process_grid, backend_kind, earlier, in_use, shape)

    @contextmanager
    def _twin(self, precision: str) -> Iterator[Stepper]:
        """A second stepper, in this precision, at the present state. In another precision it starts from rest."""
        trial_bytes = TRIAL_BYTES * len(self.equation.fields) * math.prod(region_shape(self.pencils.own))
        problem = self._problem.in_precision(precision)
        with closing(self._like_this(problem, self._backend_kind, self.shape, self._memory + trial_bytes)) as twin:
            for index, state in enumerate(twin.stepper.history.states):
                carry_over(self.equation, self.backend, self._own_state(index), twin.backend, state)
            if precision == self.case.grid.precision:
                twin.stepper.restore(copy.deepcopy(self.stepper.save()))
            else:
                twin.stepper.begin(self.stepper.history.levels[0].time)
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
        prefactor = self.case.model.B or 1.0
        power = self.equation.tau_power or 1
        return lambda energy: prefactor / energy**power if energy > 1e-90 else math.inf
