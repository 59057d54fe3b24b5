"""Carrying out steps, in the model's own units: one reduction each, and one round trip, or two if a mobility varies."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.errors import InputError
from hpc_coarsen.models.equation import Equation, Stiffness, Summary, survey
from hpc_coarsen.ranks.collective import Deferred, agree
from hpc_coarsen.schemes.control import Attempt, Control, ErrorControl
from hpc_coarsen.schemes.held import held
from hpc_coarsen.schemes.motion import Level, Motion, MotionMeter
from hpc_coarsen.schemes.passes import Mixture, Passes, Stride
from hpc_coarsen.schemes.scheme import QUADRATIC
from hpc_coarsen.spectral.round_trip import RealVisitor, SpectralVisitor
from hpc_coarsen.spectral.stages import RealBlock

MOST_ATTEMPTS = 60


class Observer(Protocol):
    """It reads the fields as a step passes them. Its sums are added over the ranks by the step's own reduction."""

    sums: NDArray

    def begin(self) -> None:
        """Before each attempt at the step."""

    def __call__(self, block: RealBlock) -> None: ...


class Unstable(Exception):
    """No usable step was found. It is raised on every rank."""


class Stepper:
    """`states` and `levels` list the newest first. One state more than the scheme needs is kept, to receive the next
    step, which may be rejected, and until then to interpolate at the scheme's order.
    """

    def __init__(self, equation: Equation, passes: Passes, control: Control) -> None:
        trip = passes.trip
        self.trip, self.control, self.scheme, self.order = trip, control, passes.scheme, passes.scheme.order
        self.states = [trip.new_spectra(len(equation.fields)) for _ in range(self.order + 1)]
        self.levels: list[Level] = []
        self.origin = Summary(0.0, ())
        self.observer: Observer | None = None  # of the next step
        self.motions: list[Motion] = []  # in the last step
        self.steps = self.rejected = self.rises = self._stalls = 0

        # Two numbers of the caller's ride on each step's reduction, and `agreed` gets their maxima over the ranks.
        self.ballot: Callable[[], Sequence[float]] = lambda: (0.0, 0.0)
        self.agreed = [0.0, 0.0]

        self._equation, self._passes = equation, passes
        self._held: list[Stiffness | None] = [None] * len(equation.fields)  # by a step with noise
        self._comm = trip.pencils.comm
        self.epsilon = float(np.finfo(trip.real_dtype).eps)
        self._past_force_known = True
        self._straight: set[float] = set()  # fractions of the last step
        self._is_adaptive = isinstance(control, ErrorControl)

    def begin(self) -> None:
        """Start the clock from what has been put in `states[0]`."""
        self._passes.evaluate(Mixture(self.states[0], 0.0), keep_force=True)
        self.origin = self._reduce()[0]
        self.levels = [Level(0.0, 0.0, self.origin)]
        self._survey()

    def wall_energy(self, summary: Summary) -> float:
        """E above that of the phases."""
        return summary.energy - self.terrain.bulk_energy(summary)

    def advance(self) -> None:
        now = self.levels[0]
        for _ in range(MOST_ATTEMPTS):
            dt = self.control.next_dt(partial(self.wall_energy, now.summary))
            level, attempt = self._attempt(dt)
            if self.control.accepts(attempt):
                break
            self.rejected += 1
            self._forget_forces()
        else:
            raise Unstable(f"no step was small enough, after {MOST_ATTEMPTS} tries")
        if level.time == now.time and self._is_adaptive:
            self._stalls += 1
            if self._stalls > MOST_ATTEMPTS:
                self._forget_forces()
                raise Unstable("the step has become too small to advance the time")

        if not attempt.finite or level.summary.energy > self._ceiling:
            self._forget_forces()
            raise Unstable("the energy rose above its starting value" if attempt.finite else "the field is not finite")
        self.steps += 1
        self.rises += attempt.energy_rose
        self.motions = attempt.motions
        self.meter.remember(attempt.motions, level)
        self._straight.clear()
        self.states.insert(0, self.states.pop())
        self.levels = [level, *self.levels[: self.order]]

    def prepare_forces(self) -> None:
        """Recompute what output, a rejected step or a restart has lost."""
        if not self._past_force_known and self.order > 1 and len(self.levels) > 1:
            now, before = self.levels[:2]
            stiffnesses = self.terrain.stiffnesses(before.summary)
            taken = Stride(self.steps - 1, now.time, now.dt, [before.dt] * len(stiffnesses), stiffnesses)
            self._passes.recall_force(Mixture(self.states[1], before.time), taken)
        self._past_force_known = True
        if not self._passes.force_waits:
            self._passes.evaluate(self._between(1.0), keep_force=True)

    def visit_points(self, fraction: float, visit: RealVisitor | None = None) -> Summary:
        """Show the real fields, that fraction of the way through the last step, to a visitor."""
        if self._equation.needs and fraction != 1 and self.order > 1:
            # A parabola through three states may leave the range in which the energy is defined. A line can't.
            self._passes.evaluate(self._between(fraction), keep_force=False)
            if not math.isfinite((summary := self._reduce()[0]).energy):
                self._straight.add(fraction)
            elif visit is None:
                return summary
        deferred = visit and Deferred(visit)
        self._passes.evaluate(self._between(fraction), keep_force=False, visit=deferred)
        if deferred:
            deferred.settle(self._comm)
        return self._reduce()[0]

    def visit_modes(self, fraction: float, visit: SpectralVisitor) -> None:
        self._passes.visit_modes(self._between(fraction), visit)

    def visit_array(self, modes: NDArray, visit: RealVisitor) -> None:
        """Show any one field, given by its modes, as the first array of each block of points."""
        self._passes.visit_array(modes, visit)

    def time_at(self, fraction: float) -> float:
        time, dt, _ = self.levels[0]
        return time if fraction == 1 or dt == math.inf else time - (1 - fraction) * dt

    def save(self) -> dict[str, Any]:
        """All but the states. The forces are left out: they follow from the states, to the same bits."""
        counts = {"steps": self.steps, "rejected": self.rejected, "rises": self.rises}
        return {
            **counts,
            **self.terrain.save(),
            "transforms": self.trip.transforms,
            "origin": self.origin.flat(),
            "levels": [(time, dt, summary.flat()) for time, dt, summary in self.levels],
            "control": self.control.save(),
            "held": self._held,
            "motion": self.meter.pasts,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        summary = self._equation.summary_from
        self.steps, self.rejected, self.rises = saved["steps"], saved["rejected"], saved["rises"]
        self.trip.transforms = saved["transforms"]
        self.origin = summary(saved["origin"])
        self.levels = [Level(time, dt, summary(values)) for time, dt, values in saved["levels"]]
        self._survey()
        self.terrain.restore(saved, self._is_adaptive)
        self.control.restore(saved["control"])
        self.meter.restore(saved.get("motion"))
        self._held = [each and Stiffness(*each) for each in saved.get("held", self._held)]
        self._forget_forces()

    def _survey(self) -> None:
        origin, equation = self.origin, self._equation
        sizes = [field.amplitude or each.size for field, each in zip(equation.fields, origin.ranges, strict=True)]
        for each, size in zip(origin.ranges, sizes, strict=True):
            if not each.size <= 1e7 * size or not math.isfinite(each.mean):
                raise InputError("the starting field is too large: it is over 1e7 times the model's own scale")
        with agree(self._comm):
            self.terrain = survey(equation, origin, self.trip.pencils.grid.k2_range())
        self.meter = MotionMeter(equation, self.terrain, origin, self.trip.real_dtype)
        self.control.begin(self.terrain.scales.time)
        # A gradient flow only loses energy, so a field with more than it began with is wrong, however finite.
        stiffnesses = self.terrain.stiffnesses(origin)
        scale = sum(each.curvature * size**2 for each, size in zip(stiffnesses, sizes, strict=True))
        self._ceiling = math.inf if equation.is_driven else origin.energy + 0.01 * abs(origin.energy) + 1e-9 * scale

    def _forget_forces(self) -> None:
        self._passes.force_waits = self._past_force_known = False

    def _attempt(self, dt: float) -> tuple[Level, Attempt]:
        self.prepare_forces()
        now, time = self.levels[0], self.control.time_after(self.steps + 1, self.levels[0].time, dt)
        stiffnesses = self.terrain.stiffnesses(now.summary)
        if self._equation.temperature:
            is_scaled = [field.amplitude is not None for field in self._equation.fields]
            self._held[:] = stiffnesses = list(map(held, self._held, stiffnesses, is_scaled))
        previous_dts = [0.0 if i in self.control.from_rest else now.dt for i in range(len(stiffnesses))]
        stride = Stride(self.steps, time, dt, previous_dts, stiffnesses)
        if observer := self.observer:
            observer.begin()
        self._passes.step([self.states[-1], *self.states[:-1]], stride, observer)
        new, sums = self._reduce(observer.sums if observer else None)
        level = Level(time, dt, new)
        if not math.isfinite(new.energy):
            return level, Attempt([], energy_rose=False, finite=False, surprise=0.0)
        levels = [level, *self.levels]
        motions = [
            self.meter.measure(i, levels, sums[i], stiffness, from_rest=not previous_dts[i])
            for i, stiffness in enumerate(stiffnesses)
        ]
        rounding = 64 * self.epsilon * (abs(now.summary.energy) + sum(each[QUADRATIC] for each in sums))
        rounding += sum(motion.curvature * motion.rounding**2 for motion in motions)
        rose = new.energy > now.summary.energy + rounding and not self._equation.is_driven
        surprise = 0.0
        if self._is_adaptive and self._equation.is_timed:
            surprise = self.terrain.surprise(now.summary, now.time, dt, [past.path for past in self.meter.pasts])
        return level, Attempt(motions, rose, True, surprise)

    def _reduce(self, extra: NDArray | None = None) -> tuple[Summary, list[list[float]]]:
        summary, sums, self.agreed = self._passes.reduce(self.ballot(), extra)
        return summary, sums

    def _between(self, fraction: float) -> Mixture:
        """With the Lagrange weights of the older states. A blend of noisy states would be too smooth, so that is the
        nearest one.
        """
        if self._equation.temperature:
            nearest = int(fraction < 0.5)
            return Mixture(self.states[nearest], self.levels[nearest].time)
        others = []
        if fraction != 1 and (len(self.levels) == 2 or fraction in self._straight):
            others = [(1 - fraction, self.states[1])]
        elif fraction != 1:
            back = self.levels[1].dt / self.levels[0].dt
            others = [
                ((1 - fraction) * (fraction + back) / back, self.states[1]),
                (-(1 - fraction) * fraction / (back * (1 + back)), self.states[2]),
            ]
        return Mixture(self.states[0], self.time_at(fraction), others)
