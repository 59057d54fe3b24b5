"""Choosing the size of each step."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

LARGEST_DT = 1e15  # in the model's own time; keeps the time finite when a field has come to rest


class Motion(NamedTuple):
    """What a step's sums say about one field. d is the difference between the new state and the extrapolated one."""

    deviation: float  # the rms of d
    scale: float  # the rms change of φ over the model's length and the model's time
    rounding: float  # the deviation that rounding alone can make
    settled: float  # a scale too small to matter, in a field where nothing can grow; otherwise 0
    dissipation: float  # −⟨μ Δφ⟩, which shows a rise too small for E to resolve
    stride: float  # the rms of Δφ
    momentum: float  # ⟨Δφ d⟩
    drag: float  # ⟨d²⟩; these three leave out a conserved mean
    curvature: float  # the largest |f″|
    friction: float  # the work that the scheme's own friction took


class Attempt(NamedTuple):
    motions: list[Motion]
    energy_rose: bool
    finite: bool
    surprise: float  # the relative error from parameters that did something unforeseen in the step


class Control:
    """A rule for the step size. Unless it says otherwise, it accepts every step and remembers nothing."""

    from_rest = False
    """Whether the next attempt should forget the motion so far, as the first step does."""

    def begin(self, time_scale: float) -> None:
        pass

    def next_dt(self, wall_energy: Callable[[], float]) -> float:
        raise NotImplementedError

    def time_after(self, steps: int, time: float, dt: float) -> float:
        return time + dt

    def accepts(self, attempt: Attempt) -> bool:
        return True

    def save(self) -> dict[str, Any]:
        return {}

    def restore(self, saved: dict[str, Any]) -> None:
        pass


class FixedStep(Control):
    def __init__(self, dt: float) -> None:
        self._dt = dt

    def next_dt(self, wall_energy: Callable[[], float]) -> float:
        return self._dt

    def time_after(self, steps: int, time: float, dt: float) -> float:
        return steps * dt  # a running sum would drift


class NaturalStep(Control):
    """dt = A τ^(2/3), which moves a Cahn-Hilliard wall by the same fraction of its width at every step."""

    def __init__(self, prefactor: float, tau: Callable[[float], float]) -> None:
        self._prefactor, self._tau = prefactor, tau

    def next_dt(self, wall_energy: Callable[[], float]) -> float:
        return min(self._prefactor * self._tau(wall_energy()) ** (2 / 3), LARGEST_DT)


class ErrorControl(Control):
    """Holds two errors, both of second order, in proportion to the tolerance. docs/method.md derives them.

    - deviation / scale is a distance: how far walls land from where they were expected, in wall widths.
    - The step's error acts on slow motion as inertia. Its share of the dissipation is the relative error of the speed,
      however slow that is, and however much of the box is at rest.

    Steps are taken from a ladder, dt = 2^(rung / 16). The last bits of a sum depend on the number of ranks, and a
    continuous rule would feed them back into the solution.
    """

    RUNGS_PER_OCTAVE = 16
    FIRST_RUNG = -16 * RUNGS_PER_OCTAVE
    TOP_RUNG = round(math.log2(LARGEST_DT) * RUNGS_PER_OCTAVE)
    GAIN = 0.3  # 0.5 would aim to be right in one step, and oscillates
    MOST_UP, MOST_DOWN = 8, 48
    REJECT_ABOVE = 3.0
    INERTIA_PER_TOLERANCE = 20.0
    # A sudden change of dt sets slow walls ringing, which reads as more inertia. So inertia is answered gently.
    INERTIA_GAIN, INERTIA_LEEWAY = 0.1, 5.0
    FADING = 0.5  # the weight of errors that later motion does not amplify
    ARRIVED = 1e-3  # of the scale: motion that will stop within this distance is held to an absolute error

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._rung = self.FIRST_RUNG
        self._unit = 1.0

    def begin(self, time_scale: float) -> None:
        self._unit = time_scale

    def next_dt(self, wall_energy: Callable[[], float]) -> float:
        return self._unit * 2.0 ** (self._rung / self.RUNGS_PER_OCTAVE)

    def accepts(self, attempt: Attempt) -> bool:
        if not attempt.finite:
            self._rung -= self.MOST_DOWN
            return False
        motions = attempt.motions
        distance = max(each.deviation / (self._tolerance * each.scale + self._negligible(each)) for each in motions)
        distance = max(distance, min(attempt.surprise / self._tolerance, 2 * self.REJECT_ABOVE))
        dissipation = sum(each.dissipation for each in motions)
        inertia = self._inertia(motions, dissipation)
        # A wall at rest can swing about its place, kept going as dt grows. Stopping it on the upswing ends that.
        swings = dissipation < 0 and any(each.stride > self._negligible(each) for each in motions)
        self.from_rest = swings and not self.from_rest
        if self.from_rest and distance < self.REJECT_ABOVE:
            return False
        excess = max(distance, inertia / self.INERTIA_LEEWAY)
        if excess > self.REJECT_ABOVE or attempt.energy_rose:
            self._rung -= min(max(round(0.6 * self._rungs(excess)), self.RUNGS_PER_OCTAVE), self.MOST_DOWN)
            return False
        move = round(-max(self.GAIN * self._rungs(distance), self.INERTIA_GAIN * self._rungs(inertia)))
        self._rung = min(self._rung + min(move, self.MOST_UP), self.TOP_RUNG)
        return True

    def _rungs(self, ratio: float) -> float:
        return self.RUNGS_PER_OCTAVE * math.log2(max(ratio, 1e-9))

    def _negligible(self, motion: Motion) -> float:
        return motion.rounding + self._tolerance * motion.settled

    def _inertia(self, motions: list[Motion], dissipation: float) -> float:
        """Over what is allowed. A change of speed and the drag of steady motion are kept apart, lest they cancel."""
        work, allowed = 0.0, self.INERTIA_PER_TOLERANCE * self._tolerance * max(dissipation, 0.0)
        for motion in motions:
            speeding = motion.momentum - motion.drag / 2
            if speeding < 0:
                distance_left = motion.stride**3 / -speeding
                speeding *= -self.FADING * distance_left / max(distance_left, self.ARRIVED * motion.scale, 1e-300)
            work += motion.curvature * (speeding + self.FADING * motion.drag) + motion.friction
            allowed += motion.curvature * self._negligible(motion) ** 2
        return work and work / allowed

    def save(self) -> dict[str, Any]:
        return {"rung": self._rung, "unit": self._unit}

    def restore(self, saved: dict[str, Any]) -> None:
        self._rung = saved["rung"] + round(self.RUNGS_PER_OCTAVE * math.log2(saved.get("unit", 1.0) / self._unit))
