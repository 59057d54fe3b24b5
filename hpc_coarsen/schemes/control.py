"""Choosing the size of each step."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

LARGEST_DT = 1e15  # keeps the time finite when a field has come to rest


@dataclass(frozen=True)
class Attempt:
    """What a step's own sums say about it. The three sizes are root mean squares."""

    deviation: float  # of the new state from the one extrapolated from before
    scale: float  # of |∇φ|, and of the rate of change of the mean
    rounding: float  # of the deviation that rounding alone can make
    energy_rose: bool
    uphill: bool  # by the direction of the step, which shows a rise too small for E to resolve
    finite: bool


class Control:
    """A rule for the step size. Unless it says otherwise, it accepts every step and remembers nothing."""

    def next_dt(self, energy: float) -> float:
        raise NotImplementedError

    def time_after(self, steps: int, time: float, dt: float) -> float:
        return time + dt

    def accepts(self, attempt: Attempt) -> bool:
        return True

    def save(self) -> dict[str, int]:
        return {}

    def restore(self, saved: dict[str, int]) -> None:
        pass


class FixedStep(Control):
    def __init__(self, dt: float) -> None:
        self._dt = dt

    def next_dt(self, energy: float) -> float:
        return self._dt

    def time_after(self, steps: int, time: float, dt: float) -> float:
        return steps * dt  # a running sum would drift


class NaturalStep(Control):
    """dt = A τ^(2/3), which moves a Cahn-Hilliard wall by the same fraction of its width at every step."""

    def __init__(self, prefactor: float, tau: Callable[[float], float]) -> None:
        self._prefactor, self._tau = prefactor, tau

    def next_dt(self, energy: float) -> float:
        return min(self._prefactor * self._tau(energy) ** (2 / 3), LARGEST_DT)


class ErrorControl(Control):
    """Holds deviation / scale near the tolerance. The ratio is a distance: how far walls land from where they were
    expected, in wall widths. It depends on neither the size of the box nor the amplitude of the field.

    Steps are taken from a ladder, dt = 2^(rung / 16). The last bits of a sum depend on the number of ranks, and a
    continuous rule would feed them back into the solution.
    """

    RUNGS_PER_OCTAVE = 16
    FIRST_RUNG = -16 * RUNGS_PER_OCTAVE
    TOP_RUNG = round(math.log2(LARGEST_DT) * RUNGS_PER_OCTAVE)
    GAIN = 0.3  # 0.5 would aim to be right in one step, and oscillates
    MOST_UP, MOST_DOWN = 8, 48
    REJECT_ABOVE = 3.0

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._rung = self.FIRST_RUNG

    def next_dt(self, energy: float) -> float:
        return 2.0 ** (self._rung / self.RUNGS_PER_OCTAVE)

    def accepts(self, attempt: Attempt) -> bool:
        if not attempt.finite:
            self._rung -= self.MOST_DOWN
            return False
        excess = attempt.deviation / (self._tolerance * attempt.scale + attempt.rounding)
        rungs = self.RUNGS_PER_OCTAVE * math.log2(max(excess, 1e-9))
        # A wall at rest can swing about its place, kept going by the changes of dt. Redoing the upswing ends that.
        swinging = attempt.uphill and attempt.deviation > attempt.rounding
        if excess > self.REJECT_ABOVE or attempt.energy_rose or swinging:
            self._rung -= min(max(round(0.6 * rungs), self.RUNGS_PER_OCTAVE), self.MOST_DOWN)
            return False
        self._rung = min(self._rung + min(round(-self.GAIN * rungs), self.MOST_UP), self.TOP_RUNG)
        return True

    def save(self) -> dict[str, int]:
        return {"rung": self._rung}

    def restore(self, saved: dict[str, int]) -> None:
        self._rung = saved["rung"]
