"""Carrying out steps, in the model's own units: two sweeps and one reduction each."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.errors import InputError
from hpc_coarsen.models.landscape import Landscape
from hpc_coarsen.models.model import Model
from hpc_coarsen.parallel.collective import Deferred, agree, reduce_sums_and_maxima
from hpc_coarsen.parallel.sweeps import RealBlock, RealVisitor, SpectralVisitor, Sweeps
from hpc_coarsen.schemes.blend import Blend
from hpc_coarsen.schemes.control import Attempt, Control, ErrorControl
from hpc_coarsen.schemes.force import Force
from hpc_coarsen.schemes.scheme import DEVIATION, GRADIENT, MOMENTUM, QUADRATIC, STRIDE, SUMS, WORK, Scheme

MOST_ATTEMPTS = 60
ROUNDING = 4  # the deviation that rounding alone can make, in last places of the field
SETTLED = 1e-4  # of the start's range: below this, a field in which nothing can grow is held to an absolute error


class Summary(NamedTuple):
    """The numbers that the sweeps give for any state."""

    energy: float
    mean: float
    low: float
    high: float


class Level(NamedTuple):
    """A state that a step has reached."""

    time: float
    dt: float
    summary: Summary


class Unstable(Exception):
    """No usable step was found. It is raised on every rank."""


class Stepper:
    """`states` and `levels` list the newest first. One state more than the scheme needs is kept, to receive the next
    step, which may be rejected, and until then to interpolate at the scheme's order.
    """

    def __init__(self, model: Model, sweeps: Sweeps, scheme: Scheme, control: Control) -> None:
        self.sweeps = sweeps
        self.order = scheme.order
        self.states = [sweeps.new_spectrum() for _ in range(scheme.order + 1)]
        self.levels: list[Level] = []
        self.origin = Summary(0, 0, 0, 0)
        self.steps = self.rejected = self.rises = 0

        # Two numbers of the caller's ride on each step's reduction, and `agreed` gets their maxima over the ranks.
        self.ballot: Callable[[], Sequence[float]] = lambda: (0.0, 0.0)
        self.agreed = [0.0, 0.0]

        self._model, self._scheme, self._control = model, scheme, control
        self._force, self._blend = Force(model, sweeps), Blend(model, sweeps)
        self._comm = sweeps.pencils.comm
        self._epsilon = float(np.finfo(sweeps.real_dtype).eps)
        self._sums = np.zeros(SUMS)
        self._mean = 0.0
        self._force_waits = False  # in the sweeps' buffer, for the newest state
        self._past_forces_known = True

    def begin(self) -> None:
        """Start the clock from what has been put in `states[0]`."""
        self._evaluate(self.states[0], [], self._force, forward=True)
        self.origin = self._reduce()[0]
        self.levels = [Level(0.0, 0.0, self.origin)]
        self._survey()

    def wall_energy(self, summary: Summary) -> float:
        """E above that of the phases."""
        return summary.energy - self.landscape.bulk_energy(summary.mean, summary.low, summary.high)

    def _survey(self) -> None:
        origin, grid = self.origin, self.sweeps.pencils.grid
        if not max(-origin.low, origin.high) < 1e7 * self._model.amplitude or not math.isfinite(origin.mean):
            raise InputError("the starting field is too large: it is over 1e7 times the model's own scale")
        with agree(self._comm):
            self.landscape = Landscape(self._model, (origin.low, origin.high), grid.k2_range())
        if not math.isfinite(origin.energy):
            raise InputError("the energy of the starting field is not finite")
        self._control.begin(self.landscape.scales.time)
        self._energy_scale = self.landscape.largest_curvature(origin.low, origin.high) * self._model.amplitude**2

    def advance(self) -> None:
        now = self.levels[0]
        for _ in range(MOST_ATTEMPTS):
            dt = self._control.next_dt(partial(self.wall_energy, now.summary))
            summary, attempt = self._attempt(dt)
            if self._control.accepts(attempt):
                break
            self.rejected += 1
            self._force_waits = self._past_forces_known = False
        else:
            raise Unstable(f"no step was small enough, after {MOST_ATTEMPTS} tries")

        # A gradient flow only loses energy, so a field with more than it began with is wrong, however finite.
        ceiling = self.origin.energy + 0.01 * abs(self.origin.energy)
        if not attempt.finite or summary.energy > ceiling + 1e-9 * self._energy_scale:
            self._force_waits = self._past_forces_known = False
            raise Unstable("the energy rose above its starting value" if attempt.finite else "the field is not finite")
        self.steps += 1
        self.rises += attempt.energy_rose
        self.states.insert(0, self.states.pop())
        level = Level(self._control.time_after(self.steps, now.time, dt), dt, summary)
        self.levels = [level, *self.levels[: self.order]]

    def prepare_forces(self) -> None:
        """Recompute what output, a rejected step or a restart has lost."""
        if not self._past_forces_known:
            for past_force, state in zip(self._scheme.past_forces, self.states[1 : len(self.levels)], strict=False):
                self._evaluate(state, [], self._force, forward=True)
                self.sweeps.spectral(past_force.__setitem__, forward=True, inverse=False)
                self._force_waits = False
            self._past_forces_known = True
        if not self._force_waits:
            self._evaluate(self.states[0], [], self._force, forward=True)

    def visit_points(self, fraction: float, visit: RealVisitor | None = None) -> Summary:
        """Show the real field, that fraction of the way through the last step, to a visitor."""
        deferred = Deferred(visit or (lambda block: None))

        def visit_then_measure(block: RealBlock) -> None:
            deferred(block)
            self._force(block)

        self._evaluate(self.states[0], self._interpolation(fraction), visit_then_measure, forward=False)
        if visit:
            deferred.settle(self._comm)
        return self._reduce()[0]

    def visit_modes(self, fraction: float, visit: SpectralVisitor) -> None:
        others = self._interpolation(fraction)

        def blend_then_visit(lines: slice, block: NDArray) -> None:
            self._blend(lines, block, self.states[0], others, self._sums)
            visit(lines, block)

        self.sweeps.spectral(blend_then_visit, forward=False, inverse=False)

    def save(self) -> dict[str, Any]:
        """All but the states. The forces are left out: they follow from the states, to the same bits."""
        counts = {"steps": self.steps, "rejected": self.rejected, "rises": self.rises}
        return {
            **counts,
            "transforms": self.sweeps.transforms,
            "origin": self.origin,
            "reach": self.landscape.reach,
            "levels": self.levels,
            "control": self._control.save(),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.steps, self.rejected, self.rises = saved["steps"], saved["rejected"], saved["rises"]
        self.sweeps.transforms = saved["transforms"]
        self.origin = Summary(*saved["origin"])
        self.levels = [Level(time, dt, Summary(*summary)) for time, dt, summary in saved["levels"]]
        self._survey()
        if "reach" in saved:
            self.landscape.reach = tuple(saved["reach"])
        elif not isinstance(self._control, ErrorControl):  # a step of a given size goes on with the stabiliser it had
            self.landscape.reach = (-self._model.amplitude, self._model.amplitude)
        self._control.restore(saved["control"])
        self._force_waits = self._past_forces_known = False

    def _attempt(self, dt: float) -> tuple[Summary, Attempt]:
        self.prepare_forces()
        now = self.levels[0]
        span, landscape = (now.summary.low, now.summary.high), self.landscape
        previous_dt = 0.0 if self._control.from_rest else now.dt
        coefficients = self._scheme.coefficients(dt, previous_dt, landscape.stiffness(*span))
        states = [self.states[-1], *self.states[:-1]]
        self._sums[:] = 0
        self._force.reset()
        self.sweeps.spectral(partial(self._scheme.update, states, self._sums, coefficients), forward=True, inverse=True)
        self.sweeps.real(self._force, inverse=True, forward=True)
        self._mean = float(states[0][0, 0].real)
        new, sums = self._reduce()

        curvature, (length, time), origin = landscape.largest_curvature(*span), landscape.scales, self.origin
        rounding = max(ROUNDING * self._epsilon, 1e-13) * max(-new.low, new.high, 1e-30)
        energy_rounding = 64 * self._epsilon * (abs(now.summary.energy) + sums[QUADRATIC]) + curvature * rounding**2
        travelled = max(origin.high - origin.low, abs(new.mean - origin.mean))
        return new, Attempt(
            deviation=math.sqrt(sums[DEVIATION]),
            scale=math.hypot(length * math.sqrt(abs(sums[GRADIENT])), time * (new.mean - now.summary.mean) / dt),
            rounding=rounding,
            settled=SETTLED * travelled * landscape.is_convex(*span),
            dissipation=-sums[WORK],
            stride=math.sqrt(sums[STRIDE]),
            momentum=sums[MOMENTUM],
            curvature=curvature,
            energy_rose=new.energy > now.summary.energy + energy_rounding,
            finite=math.isfinite(new.energy),
        )

    def _evaluate(self, base: NDArray, others: list[tuple[float, NDArray]], visit: RealVisitor, forward: bool) -> None:
        def load(lines: slice, block: NDArray) -> None:
            self._blend(lines, block, base, others, self._sums)
            if lines.start == 0:
                self._mean = float(block[0, 0].real)

        self._sums[:] = 0
        self._force.reset()
        self.sweeps.spectral(load, forward=False, inverse=True)
        self.sweeps.real(visit, inverse=True, forward=forward)
        self._force_waits = forward

    def _reduce(self) -> tuple[Summary, list[float]]:
        bulk, low, high = self._force.totals.tolist()
        mean = self._mean if self.sweeps.pencils.holds_mean else 0.0
        table = np.zeros((SUMS + 2, 2))
        table[:, 0] = *self._sums.tolist(), bulk, mean
        table[:4, 1] = -low, high, *self.ballot()
        reduce_sums_and_maxima(self._comm, table)
        *sums, bulk, mean = table[:, 0].tolist()
        negative_low, high, *self.agreed = table[:4, 1].tolist()
        return Summary(bulk / self.sweeps.pencils.grid.points + sums[QUADRATIC] / 2, mean, -negative_low, high), sums

    def _interpolation(self, fraction: float) -> list[tuple[float, NDArray]]:
        """The Lagrange weights of the older states."""
        if fraction == 1:
            return []
        if len(self.levels) == 2:
            return [(1 - fraction, self.states[1])]
        back = self.levels[1].dt / self.levels[0].dt
        return [
            ((1 - fraction) * (fraction + back) / back, self.states[1]),
            (-(1 - fraction) * fraction / (back * (1 + back)), self.states[2]),
        ]
