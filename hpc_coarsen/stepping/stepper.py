"""Taking steps, in the model's units: trying each until its control accepts it, with one reduction for each try."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.blocks import RealBlock
from hpc_coarsen.backends.cpu.round_trip import RealVisitor, SpectralVisitor
from hpc_coarsen.errors import InputError, RunError
from hpc_coarsen.models.equation import Equation, estimate_stiffness
from hpc_coarsen.models.signs import Signs
from hpc_coarsen.models.stiffness_estimate import Stiffness
from hpc_coarsen.models.summary import Summary
from hpc_coarsen.models.timetable import Timetable
from hpc_coarsen.ranks.collective import Deferred, agree
from hpc_coarsen.schemes.scheme import StepSums
from hpc_coarsen.stepping.control import Attempt, Control, Stride
from hpc_coarsen.stepping.error_control import ErrorControl
from hpc_coarsen.stepping.evaluator import Blend, Evaluator, Step
from hpc_coarsen.stepping.flow_motion import FlowMeter
from hpc_coarsen.stepping.held_bounds import held_bounds
from hpc_coarsen.stepping.history import History, Level
from hpc_coarsen.stepping.motion import Motion, MotionMeter

MOST_ATTEMPTS = 60
SUMMARIES = 2  # raise it when the energy or the statistics of some equation change, so that stored ones are not used


class Observer(Protocol):
    """It reads the fields as a step passes them. Its sums are added over the ranks by the step's own reduction."""

    sums: NDArray

    def begin(self) -> None:
        """Get ready for an attempt at the step."""

    def __call__(self, block: RealBlock) -> None: ...


class Unstable(Exception):
    """No usable step was found. It is raised on every rank."""


class NotPositive(Exception):
    """A coefficient that must be positive is not. It is raised on every rank."""


class Stepper:
    """It joins a program's `Evaluator`, the `History` of its states, and the `Control` of the step's size."""

    def __init__(self, equation: Equation, evaluator: Evaluator, control: Control) -> None:
        trip, self.scheme = evaluator.trip, evaluator.program.scheme
        self.trip, self.control, self.order = trip, control, self.scheme.order
        states = [trip.storage.zeros(len(equation.arrays)) for _ in range(self.order + 1)]
        self.history = History(states, is_rough=equation.temperature > 0)
        self.origin = Summary(0.0, ())
        self.observer: Observer | None = None  # of the next step
        self.motions: list[Motion] = []  # in the last step
        self.steps = self.rejected = self.rises = self._stalls = 0

        # The caller's two numbers join each step's reduction, and `agreed_flags` gets their maxima over the ranks.
        self.stop_flags: Callable[[], Sequence[float]] = lambda: (0.0, 0.0)
        self.agreed_flags = [0.0, 0.0]

        self._equation, self.evaluator = equation, evaluator
        self._held: list[Stiffness | None] = [None] * len(equation.fields)  # on a rough path
        self._comm = trip.pencils.comm
        self.epsilon = float(np.finfo(trip.real_dtype).eps)
        self._remembers_past = True
        self._may_lose_sign = equation.has_variable_mobility or bool(evaluator.solvers)
        self._is_adaptive = isinstance(control, ErrorControl)

    def begin(self, time: float = 0.0) -> None:
        """Start from rest at this time, from what has been put in the newest state."""
        self.evaluator.begin(self.history.states[0], time)
        self.origin, self.motions = self._reduce()[0], []
        self.history.levels = [Level(time, 0.0, self.origin)]
        self._begin_estimates(time)
        if fault := self._signs.fault(self.origin, self.estimate.stiffnesses(self.origin)):
            raise InputError(f"for the starting field, {fault}")
        if self.evaluator.failure:
            raise RunError(f"for the starting field, {self.evaluator.failure}")

    def interface_energy(self, summary: Summary) -> float:
        """The energy density above that of the phases and of any strain, which is that of the interfaces."""
        return summary.energy - summary.energy_of_strain - self.estimate.bulk_energy(summary)

    def advance(self) -> None:
        """Take one step."""
        self._pass_switch()
        now = self.history.levels[0]
        # A state is judged only when it is to be left, as a run may end inside the step that led to it.
        if self._may_lose_sign and (fault := self._signs.fault(now.summary, self.estimate.stiffnesses(now.summary))):
            raise NotPositive(fault)
        for _ in range(MOST_ATTEMPTS):
            stride = self.control.next_stride(now.time, partial(self.interface_energy, now.summary))
            level, attempt = self._attempt(stride)
            if self.control.accepts(attempt):
                break
            self.rejected += 1
            self._forget_forces()
        else:
            raise Unstable(self.evaluator.failure or f"no step was small enough, after {MOST_ATTEMPTS} tries")
        if level.time == now.time and self._is_adaptive:
            self._stalls += 1
            if self._stalls > MOST_ATTEMPTS:
                self._forget_forces()
                raise Unstable("the step has become too small to advance the time")

        if not attempt.finite or level.summary.total_energy > self._ceiling:
            self._forget_forces()
            cause = "the energy rose above its starting value" if attempt.finite else "the field is not finite"
            raise Unstable(self.evaluator.failure or cause)
        self.steps += 1
        self.rises += attempt.energy_rose
        self.motions = attempt.motions
        self.meter.remember(attempt.motions, level)
        if self.flow_meter:
            self.flow_meter.remember()
        self.history.accept(level)

    def prepare_step(self) -> None:
        """Work out again what output, a rejected step or a restart has lost. The last step can then not be sampled."""
        history = self.history
        if not self._remembers_past and self.order > 1 and len(history.levels) > 1:
            now, before = history.levels[:2]
            stiffnesses = self.estimate.stiffnesses(before.summary)
            taken = Step(self.steps - 1, now.time, now.dt, before.dt, stiffnesses)
            self.evaluator.recall(Blend(history.states[1], before.time), taken, spare=history.states[-1])
        self._remembers_past = True
        if not self.evaluator.is_prepared:
            self.evaluator.evaluate(history.state_at(1.0), prepare=True)

    def visit_points(self, fraction: float, visit: RealVisitor | None = None) -> Summary:
        """Show the real fields, that fraction of the way through the last step, to a visitor."""
        if self._equation.needs and fraction != 1 and self.order > 1:
            # A parabola through three states may leave the range in which the energy is defined. A line can't.
            self.evaluator.evaluate(self.history.state_at(fraction), prepare=False)
            if not math.isfinite((summary := self._reduce()[0]).energy):
                self.history.linear_at.add(fraction)
            elif visit is None:
                return summary
        deferred = visit and Deferred(visit)
        self.evaluator.evaluate(self.history.state_at(fraction), prepare=False, visit=deferred)
        if deferred:
            deferred.settle(self._comm)
        return self._reduce()[0]

    def visit_modes(self, fraction: float, visit: SpectralVisitor) -> None:
        """Show the modes of the same state to a visitor."""
        self.evaluator.visit_modes(self.history.state_at(fraction), visit)

    def save(self) -> dict[str, Any]:
        """All that a checkpoint needs but the states. The forces follow from those, to the same bits."""
        counts = {"steps": self.steps, "rejected": self.rejected, "rises": self.rises}
        mechanics = [each.mechanics for each in (self.origin, *(level.summary for level in self.history.levels))]
        return {
            **counts,
            **self.estimate.save(),
            "transforms": self.trip.transforms,
            "origin": self.origin.flat(),
            "levels": [(time, dt, summary.flat()) for time, dt, summary in self.history.levels],
            "gradient_energies": [level.summary.gradient_energy for level in self.history.levels],
            "control": self.control.save(),
            "held": self._held,
            "summaries": SUMMARIES,
            "motion": self.meter.pasts,
            **({"mechanics": mechanics} if any(mechanics) else {}),
            **({"flow": self.flow_meter.save()} if self.flow_meter else {}),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """Take up what `save` gave, once the states are in place."""
        summary = self._equation.summary_from
        self.steps, self.rejected, self.rises = saved["steps"], saved["rejected"], saved["rises"]
        self.trip.transforms = saved["transforms"]
        first, *others = saved.get("mechanics") or [{}] * (1 + len(saved["levels"]))
        self.origin = summary(saved["origin"])._replace(mechanics=first)
        gradients = saved.get("gradient_energies") or [math.nan] * len(others)
        self.history.levels = [
            Level(time, dt, summary(values)._replace(mechanics=mechanics, gradient_energy=gradient))
            for (time, dt, values), mechanics, gradient in zip(saved["levels"], others, gradients, strict=True)
        ]
        self._held = [each and Stiffness(*each[:8], *map(tuple, each[8:])) for each in saved.get("held", self._held)]
        if saved.get("summaries") != SUMMARIES and not self._equation.is_plain:
            self._summarise_again()
        self._begin_estimates(0.0)
        self.estimate.restore(saved, self._is_adaptive)
        self.control.restore(saved["control"])
        self.meter.restore(saved.get("motion"))
        if self.flow_meter:
            self.flow_meter.restore(saved["flow"])
        self._forget_forces()

    def _summarise_again(self) -> None:
        """Replace the summaries that another release stored. The oldest state stands in for the start."""
        self._held = [each and each._replace(derivative_bounds=()) for each in self._held]
        levels = self.history.levels
        for place, level in enumerate(levels[: self.order]):
            self.evaluator.evaluate(Blend(self.history.states[place], level.time), prepare=False)
            levels[place] = level._replace(summary=(summary := self._reduce()[0]))
        self.origin = self.origin._replace(
            energy=max(self.origin.energy, summary.energy), statistics=summary.statistics
        )

    def _begin_estimates(self, time: float) -> None:
        origin, equation = self.origin, self._equation
        sizes = [field.amplitude or each.size for field, each in zip(equation.fields, origin.ranges, strict=True)]
        for each, size in zip(origin.ranges, sizes, strict=True):
            if not each.size <= 1e7 * size or not math.isfinite(each.mean):
                raise InputError("the starting field is too large: it is over 1e7 times the model's own scale")
        grid = self.trip.pencils.grid
        with agree(self._comm):
            self.estimate = estimate_stiffness(equation, origin, grid.k2_range())
            self.timetable = Timetable(equation, origin, grid.lengths, grid.spacing)
        self._signs = Signs(equation, self.estimate.stiffnesses(origin))
        self.meter = MotionMeter(equation, self.estimate, origin, self.trip.real_dtype)
        self.flow_meter = None
        if equation.flow and self._is_adaptive:
            solver = next((each for each in self.evaluator.solvers.values() if each.system.has_inertia), None)
            self.flow_meter = FlowMeter(equation.flow.advected, solver, self.epsilon)
        self.control.begin(time, self.estimate.scales.time, self.timetable)
        # Relaxation only loses energy, so a field with more than it began with is wrong, however finite.
        stiffnesses = self.estimate.stiffnesses(origin)
        scale = sum(each.curvature * size**2 for each, size in zip(stiffnesses, sizes, strict=True))
        energy = origin.total_energy
        self._ceiling = math.inf if equation.is_driven else energy + 0.01 * abs(energy) + 1e-9 * scale

    def _forget_forces(self) -> None:
        self.evaluator.is_prepared = self._remembers_past = False

    def _pass_switch(self) -> None:
        """If the last step has landed on a switch, go on from its other side. The motion so far is no guide there."""
        time = self.history.levels[0].time
        if self.timetable.is_timed and (after := self.timetable.after_switch(time)) > time:
            self.evaluator.begin(self.history.states[0], after)
            summary = self._reduce()[0]
            self.history.levels = [Level(after, 0.0, summary)]
            scales = [self.estimate.scales_at(i, summary) for i in range(len(summary.ranges))]
            self.control.pass_switch(min(self.estimate.scales.time, *(each.time for each in scales)))

    def _attempt(self, stride: Stride) -> tuple[Level, Attempt]:
        self.prepare_step()
        now, (dt, time) = self.history.levels[0], stride
        stiffnesses = self.estimate.stiffnesses(now.summary)
        if self.history.is_rough:
            is_scaled = [field.amplitude is not None for field in self._equation.fields]
            self._held[:] = stiffnesses = list(map(held_bounds, self._held, stiffnesses, is_scaled))
        step = Step(self.steps, time, dt, now.dt, stiffnesses)
        for solver in self.evaluator.solvers.values():
            solver.allow_for_contrast(now.summary)
        if observer := self.observer:
            observer.begin()
        self.evaluator.step([self.history.states[-1], *self.history.states[:-1]], step, observer)
        new, sums = self._reduce(observer.sums if observer else None)
        level = Level(time, dt, new)
        if not math.isfinite(new.total_energy) or (self.evaluator.solvers and self.evaluator.failure):
            return level, Attempt([], energy_rose=False, finite=False)
        levels = [level, *self.history.levels]
        motions = [self.meter.measure(i, levels, sums[i], stiffness) for i, stiffness in enumerate(stiffnesses)]
        flow = self.flow_meter.measure(level, sums, motions, from_rest=not now.dt) if self.flow_meter else None
        rose = not self._equation.is_driven and self._has_risen(now.summary, new, sums, motions)
        return level, Attempt(motions, rose, True, flow)

    def _has_risen(self, old: Summary, new: Summary, sums: list[StepSums], motions: list[Motion]) -> bool:
        """Whether E has risen by more than its rounding."""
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

    def _reduce(self, extra: NDArray | None = None) -> tuple[Summary, list[StepSums]]:
        summary, sums, self.agreed_flags = self.evaluator.reduce(self.stop_flags(), extra)
        return summary, sums
