"""What a step's sums say about each field's motion and its error. Each field is measured by itself.

Δ is a field's change in the step, and d is the difference between its new state and the one extrapolated from the last
two. Sizes are root mean squares over the box.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.stiffness_estimate import FieldRates, Stiffness, StiffnessEstimate
from hpc_coarsen.models.summary import Summary
from hpc_coarsen.schemes.scheme import StepSums
from hpc_coarsen.stepping.history import Level

ROUNDING = 4  # the deviation that rounding alone can make, in last places of the field
LEAST_ROUNDING = 1e-13  # of the field. A force whose terms cancel, as a fitted polynomial's do, has lost some digits
JITTER = 32  # times either, in a field that goes back and forth: the stiffest modes ring with rounding noise
ERRATIC = 1.5  # ⟨d²⟩ / ⟨Δ²⟩ of such a field. It is 1 in a step from rest, and about 2 or more if each Δ is noise
# The share of a field's highest recent speed and acceleration that is remembered a step later. Each passes through 0 in
# an oscillation, and that moment alone says nothing of the step.
MEMORY = 0.95

# How far a decay is followed, as a share of the field's largest size, if rounding does not end it sooner.
SETTLED = 1e-6  # where the field can't return, as nothing in it can grow and nothing drives it
DECAYED = 1e-36  # where a source or the time may bring it back


class Motion(NamedTuple):
    """The measures of one field's motion in one step."""

    deviation: float  # the size of d
    scale: float  # the change of the field over its own length and time, which an error is a share of
    rounding: float  # the deviation that rounding alone can make
    settled: float  # a scale so small that the field has come to nothing
    change: float  # the size of Δ
    recent_change: float  # what that would be at the field's recent speed
    recent_deviation: float  # what d would be at its recent acceleration, or 0 for a step from rest
    dissipation: float  # −⟨μ Δ⟩, which shows a rise too small for E to resolve
    forced_change: float  # the size of Δ in the modes that μ acts on
    false_work: float  # a bound on the work of the scheme's inertia and friction
    bias: float  # a bound on the work of μ on the motion that the scheme's damping adds, if `StepSums` has that
    change_dot_deviation: float  # ⟨Δ d⟩
    speed_error: float  # by this share the step before was too fast, as the true forces at its ends show
    curvature: float  # c, the largest |f″|
    restoring: float  # the least f″ + Λ if that is above 0, times the least share of the mobility with which it acts

    @property
    def distance_left(self) -> float:
        """How far the field has still to go, if it goes on slowing down at this rate."""
        if self.change_dot_deviation >= 0:
            return math.inf
        return self.forced_change * (self.forced_change**2 / -self.change_dot_deviation)


class MotionRecord(NamedTuple):
    """What is remembered of one field's motion."""

    path: float  # the sum of the sizes of its changes
    speed: float  # the highest of late
    acceleration: float  # the highest of late
    peak: float  # the largest size that it has had
    low: float  # its least and largest value, from the time when those were furthest apart
    high: float
    lead: float = 0.0  # the time by which the errors of its speed have put it ahead
    slip: float = 0.0  # the sum of the distances that they have added or lost


def power_of(sums: Sequence[StepSums]) -> float:
    """The power that some fields lose by diffusion, plus that which they give to a flow or a source."""
    exchange = sum(each.exchange for each in sums)
    return abs(sum(each.power for each in sums) + exchange) + abs(exchange)


class MotionMeter:
    """The meter of each field's `Motion` in a step, which also keeps each field's `MotionRecord` in `records`."""

    def __init__(self, equation: Equation, estimate: StiffnessEstimate, origin: Summary, real: np.dtype) -> None:
        self._equation = equation
        self._estimate = estimate
        self._origin = origin
        self._epsilon = float(np.finfo(real).eps)
        self._smallest = max(float(np.finfo(real).tiny) / self._epsilon, 1e-140)  # whose square has all its digits
        self.records = [MotionRecord(0.0, 0.0, 0.0, each.size, each.low, each.high) for each in origin.ranges]

    def measure(self, field: int, levels: Sequence[Level], sums: StepSums, stiffness: Stiffness) -> Motion:
        """Measure a field's motion in the step to `levels[0]`."""
        level, last = levels[:2]
        past = self.records[field]
        traits = self._equation.fields[field]
        from_rest = not last.dt
        origin = self._origin.ranges[field]
        now = last.summary.ranges[field]
        new = level.summary.ranges[field]
        forced_change = change = math.sqrt(sums.change_squared)
        deviation = math.sqrt(sums.deviation_squared)
        shift = new.mean - now.mean
        travelled = max(origin.high - origin.low, abs(new.mean - origin.mean))
        if traits.source != 0 or traits.rates:  # the sums leave out the mean, which only that moves
            foreseen = 0.0 if from_rest else level.dt / last.dt * (now.mean - levels[2].summary.ranges[field].mean)
            deviation = math.hypot(deviation, shift - foreseen)
            change = math.hypot(forced_change, shift)
        gradient = math.sqrt(abs(sums.gradient))
        rates = FieldRates(level.time, gradient, change / level.dt, shift / level.dt, travelled, past.path)

        rounding = self._rounding(field, level, sums, stiffness)
        curvature = stiffness.curvature
        if forced_change:  # a source's slope acts as an f″ that is larger by slope / M, and so do explicit derivatives
            curvature += (stiffness.reaction * level.dt * max(-sums.work, 0.0) + sums.steepness) / sums.change_squared
        false_work, bias = self._false_work(field, level.dt, sums, curvature, rounding)
        remembered = min(MEMORY**2 * past.acceleration * level.dt * level.dt, change)
        return Motion(
            deviation=deviation,
            scale=self._estimate.error_scale(field, level.summary, rates) if change else 0.0,
            rounding=rounding,
            settled=self._settled(field, stiffness, travelled),
            change=change,
            recent_change=max(change, MEMORY * past.speed * level.dt),
            recent_deviation=0.0 if from_rest else max(deviation - rounding, remembered),
            dissipation=-sums.work,
            forced_change=forced_change,
            false_work=false_work,
            bias=bias,
            change_dot_deviation=sums.change_dot_deviation,
            speed_error=max(-1.0, min(sums.defect / (abs(sums.work) or math.inf), 1.0)),
            curvature=curvature,
            restoring=stiffness.restoring * max(stiffness.least_mobility, 0.0) / (stiffness.mobility or 1.0),
        )

    def _rounding(self, field: int, level: Level, sums: StepSums, stiffness: Stiffness) -> float:
        """The deviation that rounding alone can make."""
        ranges = level.summary.ranges
        rates = self._equation.fields[field].rates
        # A field that takes up another's rate takes up its rounding too.
        size = ranges[field].size + sum([abs(c) * ranges[j].size for j, c in rates.items()])
        if stiffness.coupling:  # the others act as a source, for a step or until this field has answered
            size += stiffness.coupling * min(level.dt, self._estimate.scales_at(field, level.summary).time)
        places = ROUNDING
        least = LEAST_ROUNDING
        if sums.deviation_squared > ERRATIC * sums.change_squared:
            places *= JITTER
            if not stiffness.is_convex:  # only an interface keeps such a force at work
                least *= JITTER
        return max(places * self._epsilon, least) * max(size, self._smallest)

    def _false_work(
        self, field: int, dt: float, sums: StepSums, curvature: float, rounding: float
    ) -> tuple[float, float]:
        """Bound the work of the scheme's own forces in a step. Return `Motion.false_work` and `Motion.bias`."""
        # The inertia's work is c ⟨Δ d⟩, in which an interface that speeds up hides one that slows down. |Δ| |d| hides
        # nothing, but counts the noise of rounding too, whose square adds to that of the real d.
        error = math.sqrt(sums.deviation_squared)
        real_share = math.sqrt(1 - (rounding / error) ** 2) if error > rounding else 0.0
        inertia = max(abs(sums.change_dot_deviation), real_share * math.sqrt(sums.change_squared) * error)
        # Motion that speeds up magnifies its own errors, so what is seen of that counts again.
        inertia += real_share * max(sums.change_dot_deviation - sums.deviation_squared / 2, 0.0)
        false_work = curvature * inertia + abs(sums.friction)
        bias = real_share * dt * sums.bias
        if self._equation.fields[field].has_variable_mobility and bias:
            # Where M is small, that force is resisted less than `work` says.
            false_work = max(false_work, abs(sums.work) * bias / (dt * power_of([sums]) or math.inf))
        return false_work, bias

    def _settled(self, field: int, stiffness: Stiffness, travelled: float) -> float:
        """A scale so small that the field has come to nothing."""
        past = self.records[field]
        traits = self._equation.fields[field]
        if traits.is_isolated and stiffness.is_convex:
            return SETTLED * min(travelled, past.path)
        if traits.keeps_zero and self._equation.is_driven:
            return DECAYED * past.peak
        if traits.keeps_zero and stiffness.is_convex:
            return SETTLED * min(past.peak, past.path)
        return LEAST_ROUNDING * past.peak

    def remember(self, motions: list[Motion], level: Level) -> None:
        """Add a step that was accepted to each field's record."""
        for i, (past, motion, now) in enumerate(zip(self.records, motions, level.summary.ranges, strict=True)):
            is_widest = now.high - now.low > past.high - past.low
            error = motion.speed_error if motion.change > JITTER * motion.rounding else 0.0
            # A motion that is over in a few steps, as that of a rough start is, takes its lead with it.
            lead = error * level.dt if motion.deviation < motion.change / 2 else 0.0
            self.records[i] = MotionRecord(
                path=past.path + motion.change,
                speed=motion.recent_change / level.dt,
                acceleration=motion.recent_deviation / level.dt / level.dt,
                peak=max(past.peak, now.size),
                low=now.low if is_widest else past.low,
                high=now.high if is_widest else past.high,
                lead=past.lead + lead,
                slip=past.slip + abs(error) * motion.change,
            )

    def restore(self, saved: list[Any] | None) -> None:
        """Take up the records in a checkpoint. If it has none, each field is taken to have moved by its own size."""
        if saved:
            self.records = [MotionRecord(*each) for each in saved]
        else:
            self.records = [past._replace(path=past.peak) for past in self.records]
