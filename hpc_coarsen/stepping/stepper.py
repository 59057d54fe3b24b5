"""Taking steps, in the model's units. Each is tried until its control accepts it, with one reduction for each try."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.interface import Samples, StateModes, Visitor
from hpc_coarsen.errors import InputError, RunError
from hpc_coarsen.models.conditions import first_fault
from hpc_coarsen.models.equation import Equation, estimate_stiffness
from hpc_coarsen.models.signs import Signs
from hpc_coarsen.models.stiffness_estimate import Stiffness
from hpc_coarsen.models.summary import Summary
from hpc_coarsen.models.timetable import Timetable
from hpc_coarsen.ranks.collective import Deferred, agree
from hpc_coarsen.schemes.scheme import StepSums
from hpc_coarsen.stepping.blend import Blend
from hpc_coarsen.stepping.control import Attempt, Control, Stride
from hpc_coarsen.stepping.error_control import ErrorControl
from hpc_coarsen.stepping.evaluator import Evaluator, Step
from hpc_coarsen.stepping.flow_motion import FlowMeter
from hpc_coarsen.stepping.held_bounds import held_bounds
from hpc_coarsen.stepping.history import History, Level
from hpc_coarsen.stepping.linear_solver import LinearSolver
from hpc_coarsen.stepping.motion import Motion, MotionMeter

MOST_ATTEMPTS = 60
SUMMARIES = 2  # raise it when the energy or the statistics of some equation change, so that stored ones are not used


class Observer(NamedTuple):
    """What a step is to find out besides, at the cost of no transform and no collective of its own."""

    samples: Samples  # of the new fields
    sums: NDArray  # this rank's shares, with the samples' values among them; the step adds them over the ranks
    reset: Callable[[], None]  # puts the shares back, before each try


class Unstable(Exception):
    """No usable step was found. It is raised on every rank."""


class NotPositive(Exception):
    """A coefficient is not positive, or another condition of the equation is not met. It is raised on every rank."""


class Stepper:
    """The loop of tries at a step, which joins an `Evaluator`, the `History` of its states and a `Control` of its size.

    Fill the newest state and call `begin`, or fill all the states and call `restore`. Then call `advance`.
    """

    def __init__(self, equation: Equation, evaluator: Evaluator, control: Control) -> None:
        self._equation = equation
        self.evaluator = evaluator
        self.control = control
        self.backend = backend = evaluator.backend
        self.scheme = evaluator.program.scheme
        self.order = self.scheme.order
        self.epsilon = float(np.finfo(backend.real).eps)
        self.history = History(
            [backend.zeros(len(equation.arrays)) for _ in range(self.order + 1)], is_rough=equation.temperature > 0
        )
        self.origin = Summary(0.0, ())  # of the start
        self.motions: list[Motion] = []  # of each field, in the last step
        self.steps = 0
        self.rejected = 0
        self.rises = 0  # steps in which the energy rose

        # The caller's two numbers join each step's reduction, and `agreed_flags` gets their maxima over the ranks.
        self.stop_flags: Callable[[], Sequence[float]] = lambda: (0.0, 0.0)
        self.agreed_flags = [0.0, 0.0]

        self._stalls = 0  # steps that were too small to change the time
        self._failure = ""  # of a solve, if that is why the last step to be redone was
        self._earlier_transforms = 0  # made by other jobs
        self._held: list[Stiffness | None] = [None] * len(equation.fields)  # the bounds in use, on a rough path
        self._remembers_past = True  # whether the scheme holds the forces of the state before
        self._may_lose_sign = equation.has_variable_mobility or bool(evaluator.solvers or equation.conditions)
        self._is_adaptive = isinstance(control, ErrorControl)

    @property
    def transforms(self) -> int:
        """How many transforms the run has taken."""
        return self._earlier_transforms + self.backend.transforms

    def begin(self, time: float = 0.0) -> None:
        """Start from rest at this time, from what has been put in the newest state."""
        self.evaluator.begin(self.history.states[0], time)
        self.origin = self._summary()
        if self._equation.solved_blocks and self.evaluator.failure:  # all else would be judged by a wrong answer
            cause = first_fault(self._equation.conditions, self.origin.statistics) or self.evaluator.failure
            raise InputError(f"for the starting field, {cause}")
        self.motions = []
        self.history.levels = [Level(time, 0.0, self.origin)]
        self._begin_estimates(time, is_new=True)
        if fault := self._signs.fault(self.origin, self.estimate.stiffnesses(self.origin)):
            raise InputError(f"for the starting field, {fault}")
        if self.evaluator.failure:
            raise RunError(f"for the starting field, {self.evaluator.failure}")

    def advance(self, observer: Observer | None = None) -> None:
        """Take one step. Raise `Unstable` or `NotPositive` if there is none to take."""
        self._pass_switch()
        now = self.history.levels[0]
        # A state is judged only when it is to be left, as a run may end inside the step that led to it.
        if self._may_lose_sign and (fault := self._signs.fault(now.summary, self.estimate.stiffnesses(now.summary))):
            raise NotPositive(fault)
        for _ in range(MOST_ATTEMPTS):
            stride = self.control.next_stride(now.time, partial(self.interface_energy, now.summary))
            level, attempt = self._attempt(stride, observer)
            if self.control.accepts(attempt):
                break
            self.rejected += 1
            self._failure = self.evaluator.failure
            self._forget_forces()
        else:
            raise Unstable(self.evaluator.failure or f"no step was small enough, after {MOST_ATTEMPTS} tries")
        if level.time == now.time and self._is_adaptive:
            self._stalls += 1
            if self._stalls > MOST_ATTEMPTS:
                self._forget_forces()
                raise Unstable(self._failure or "the step has become too small to advance the time")
        if not attempt.finite or level.summary.total_energy > self._energy_ceiling:
            self._forget_forces()
            cause = "the energy rose above its starting value" if attempt.finite else "the field is not finite"
            raise Unstable(self.evaluator.failure or cause)

        self.steps += 1
        if attempt.energy_rose:
            self.rises += 1
        self.motions = attempt.motions
        self.meter.remember(attempt.motions, level)
        if self.flow_meter:
            self.flow_meter.remember()
        self.history.accept(level)

    def rehearse(self, count: int, dt: float) -> Iterator[StateModes]:
        """Take some steps of one size, and yield each new state for as long as they are finite.

        Nothing is judged or remembered, but the states are overwritten, and the caller must put them back.
        """
        self.prepare_step()
        states = self.history.states
        time, previous_dt, summary = self.history.levels[0]
        stiffnesses = self.estimate.stiffnesses(summary)
        for solver in self.evaluator.solvers.values():
            solver.allow_for_contrast(summary)
        try:
            for number in range(self.steps, self.steps + count):
                states = [states[-1], *states[:-1]]
                time += dt
                self.evaluator.step(states, Step(number, time, dt, previous_dt, stiffnesses))
                if not math.isfinite(self.evaluator.reduce((0.0, 0.0)).summary.total_energy) or self.evaluator.failure:
                    return
                previous_dt = dt
                yield states[0]
        finally:
            self._forget_forces()

    def count_transforms(self, more: int) -> None:
        """Count some transforms that another back end has made for this run."""
        self._earlier_transforms += more

    def prepare_step(self) -> None:
        """Work out again the forces that a measurement, a rejected step or a restart has lost.

        That may overwrite the spare state, so nothing inside the last step can be measured afterwards.
        """
        history = self.history
        if not self._remembers_past and self.order > 1 and len(history.levels) > 1:
            now, before = history.levels[:2]
            taken = Step(self.steps - 1, now.time, now.dt, before.dt, self.estimate.stiffnesses(before.summary))
            self.evaluator.recall(Blend(history.states[1], before.time), taken, spare=history.states[-1])
        self._remembers_past = True
        if not self.evaluator.is_prepared:
            self.evaluator.prepare(history.state_at(1.0))

    def inspect(self, fraction: float, visit: Visitor | None = None) -> Summary:
        """Evaluate the state at a fraction of the way through the last step, and show its fields to any visitor."""
        if self._equation.needs and fraction != 1 and self.order > 1:
            # A parabola through three states may leave the range in which the energy is defined. A line can't.
            self.evaluator.inspect(self.history.state_at(fraction))
            summary = self._summary()
            if not math.isfinite(summary.energy):
                self.history.linear_at.add(fraction)
            elif visit is None:
                return summary
        deferred = Deferred(visit) if visit else None
        self.evaluator.inspect(self.history.state_at(fraction), deferred)
        if deferred:
            deferred.settle(self.backend.pencils.comm)
        return self._summary()

    def summary_of(self, state: StateModes, time: float = 0.0) -> Summary:
        """Evaluate any state."""
        self.evaluator.inspect(Blend(state, time))
        return self._summary()

    def interface_energy(self, summary: Summary) -> float:
        """The energy density of a state's interfaces: what it has above that of the phases and of any strain."""
        return summary.energy - summary.energy_of_strain - self.estimate.bulk_energy(summary)

    def save(self) -> dict[str, Any]:
        """All that a checkpoint needs but the states. The forces follow from the states, to the same bits."""
        levels = self.history.levels
        saved = {
            "steps": self.steps,
            "rejected": self.rejected,
            "rises": self.rises,
            **self.estimate.save(),
            "transforms": self.transforms,
            "origin": self.origin.flat(),
            "levels": [(level.time, level.dt, level.summary.flat()) for level in levels],
            "gradient_energies": [level.summary.gradient_energy for level in levels],
            "control": self.control.save(),
            "held": self._held,
            "summaries": SUMMARIES,
            "motion": self.meter.records,
        }
        if self.origin.mechanics:
            saved["mechanics"] = [self.origin.mechanics, *(level.summary.mechanics for level in levels)]
        if self.flow_meter:
            saved["flow"] = self.flow_meter.save()
        return saved

    def restore(self, saved: dict[str, Any], is_from_other_grid: bool = False) -> None:
        """Take up what `save` gave, once the states are in place."""
        self.steps = saved["steps"]
        self.rejected = saved["rejected"]
        self.rises = saved["rises"]
        self._earlier_transforms = saved["transforms"] - self.backend.transforms
        self._restore_summaries(saved)
        for field, held in enumerate(saved.get("held", ())):
            self._held[field] = Stiffness.from_list(held) if held else None

        if saved.get("summaries") != SUMMARIES and not self._equation.is_plain:  # another release measured otherwise
            self._held = [each._replace(derivative_bounds=()) if each else None for each in self._held]
            oldest = self._summarise_again()  # which stands in for the start
            energy = max(self.origin.energy, oldest.energy)
            self.origin = self.origin._replace(energy=energy, statistics=oldest.statistics)
        elif is_from_other_grid:  # which may find a little more energy in the same field
            oldest = self._summarise_again()
            statistics = {**oldest.statistics, **self.origin.statistics}
            self.origin = self.origin._replace(energy=max(self.origin.energy, oldest.energy), statistics=statistics)

        self._begin_estimates(0.0, is_new=False)
        self.estimate.restore(saved, self._is_adaptive)
        self.control.restore(saved["control"])
        self.meter.restore(saved.get("motion"))
        if self.flow_meter:
            self.flow_meter.restore(saved["flow"])
        self._forget_forces()

    def _restore_summaries(self, saved: dict[str, Any]) -> None:
        count = len(saved["levels"])
        at_origin, *at_levels = saved.get("mechanics") or [{}] * (1 + count)
        gradient_energies = saved.get("gradient_energies") or [math.nan] * count
        self.origin = self._equation.summary_from(saved["origin"])._replace(mechanics=at_origin)
        self.history.levels = []
        for (time, dt, flat), mechanics, energy in zip(saved["levels"], at_levels, gradient_energies, strict=True):
            summary = self._equation.summary_from(flat)._replace(mechanics=mechanics, gradient_energy=energy)
            self.history.levels.append(Level(time, dt, summary))

    def _summarise_again(self) -> Summary:
        """Measure anew the states that the next step starts from, and return the summary of the oldest."""
        levels = self.history.levels
        for place, level in enumerate(levels[: self.order]):
            if self._equation.solved_blocks:  # the answers of another grid are only a guess here
                self.evaluator.begin(self.history.states[place], level.time)
            summary = self.summary_of(self.history.states[place], level.time)
            levels[place] = level._replace(summary=summary)
        return summary

    def _begin_estimates(self, time: float, is_new: bool) -> None:
        """Set up all that depends on the start: the stiffness, the timetable, the meters and the control."""
        origin = self.origin
        equation = self._equation
        sizes = [field.amplitude or each.size for field, each in zip(equation.fields, origin.ranges, strict=True)]
        for each, size in zip(origin.ranges, sizes, strict=True):
            if not each.size <= 1e7 * size or not math.isfinite(each.mean):
                raise InputError("the starting field is too large: it is over 1e7 times the model's own scale")
        grid = self.backend.pencils.grid
        with agree(self.backend.pencils.comm):
            self.estimate = estimate_stiffness(equation, origin, grid.k2_range(), is_new)
            self.timetable = Timetable(equation, origin, grid.lengths, grid.spacing)
        self._signs = Signs(equation, self.estimate.stiffnesses(origin))
        self.meter = MotionMeter(equation, self.estimate, origin, self.backend.real)
        self.flow_meter = None
        if equation.flow and self._is_adaptive:
            linear = [each for each in self.evaluator.solvers.values() if isinstance(each, LinearSolver)]
            solver = next((each for each in linear if each.system.has_inertia), None)
            self.flow_meter = FlowMeter(equation.flow.advected, solver, self.epsilon)
        self.control.begin(time, self.estimate.scales.time, self.timetable)

        # Relaxation only loses energy, so a field with more than it began with is wrong, however finite.
        self._energy_ceiling = math.inf
        if not equation.is_driven:
            stiffnesses = self.estimate.stiffnesses(origin)
            scale = sum(each.curvature * size**2 for each, size in zip(stiffnesses, sizes, strict=True))
            self._energy_ceiling = origin.total_energy + 0.01 * abs(origin.total_energy) + 1e-9 * scale

    def _forget_forces(self) -> None:
        self.evaluator.discard_forces()
        self._remembers_past = False

    def _pass_switch(self) -> None:
        """If the last step has landed on a switch, go on from its other side. The motion so far is no guide there."""
        time = self.history.levels[0].time
        if self.timetable.is_timed and (after := self.timetable.after_switch(time)) > time:
            self.evaluator.begin(self.history.states[0], after)
            summary = self._summary()
            self.history.levels = [Level(after, 0.0, summary)]
            scales = [self.estimate.scales_at(i, summary) for i in range(len(summary.ranges))]
            self.control.pass_switch(min(self.estimate.scales.time, *(each.time for each in scales)))

    def _attempt(self, stride: Stride, observer: Observer | None) -> tuple[Level, Attempt]:
        """Try a step into the spare state, and measure it."""
        self.prepare_step()
        history = self.history
        now = history.levels[0]
        stiffnesses = self.estimate.stiffnesses(now.summary)
        if history.is_rough:
            is_scaled = [field.amplitude is not None for field in self._equation.fields]
            stiffnesses = list(map(held_bounds, self._held, stiffnesses, is_scaled))
            self._held[:] = stiffnesses
        for solver in self.evaluator.solvers.values():
            solver.allow_for_contrast(now.summary)
        if observer:
            observer.reset()

        step = Step(self.steps, stride.end, stride.dt, now.dt, stiffnesses)
        self.evaluator.step([history.states[-1], *history.states[:-1]], step, observer.samples if observer else None)
        new, sums, self.agreed_flags = self.evaluator.reduce(self.stop_flags(), observer.sums if observer else None)
        level = Level(stride.end, stride.dt, new)
        if not math.isfinite(new.total_energy) or (self.evaluator.solvers and self.evaluator.failure):
            return level, Attempt([], energy_rose=False, finite=False)

        levels = [level, *history.levels]
        motions = [self.meter.measure(i, levels, sums[i], stiffness) for i, stiffness in enumerate(stiffnesses)]
        flow = self.flow_meter.measure(level, sums, motions, from_rest=not now.dt) if self.flow_meter else None
        energy_rose = not self._equation.is_driven and self._has_risen(now.summary, new, sums, motions)
        return level, Attempt(motions, energy_rose, finite=True, flow=flow)

    def _has_risen(self, old: Summary, new: Summary, sums: list[StepSums], motions: list[Motion]) -> bool:
        """Whether the energy has risen by more than its rounding."""
        rise = new.total_energy - old.total_energy
        rounding = 64 * self.epsilon * (abs(old.energy) + sum(each.quadratic for each in sums))
        if rise <= rounding + sum(motion.curvature * motion.rounding**2 / 2 for motion in motions):
            return False
        # At the bottom of a well the terms of f may cancel, and E is then far smaller than their rounding. A rise
        # within that is real only if the fields have moved enough to make it.
        pairs = zip(motions, new.ranges, strict=True)
        of_terms = sum(max(motion.restoring, motion.curvature) * each.size**2 for motion, each in pairs)
        of_motion = sum(abs(motion.dissipation) + motion.curvature * motion.change**2 for motion in motions)
        return rise > rounding + 4 * self.epsilon * of_terms or rise < 4 * of_motion

    def _summary(self) -> Summary:
        """Gather the summary of the last pass's state."""
        summary, _, self.agreed_flags = self.evaluator.reduce(self.stop_flags())
        return summary
