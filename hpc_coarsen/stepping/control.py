"""What every rule for the size of a step has, and the two simple rules. `error_control.py` has the default one."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from hpc_coarsen.models.timetable import MOST_CHANGE, Timetable
from hpc_coarsen.stepping.flow_motion import FlowMotion
from hpc_coarsen.stepping.motion import Motion

LARGEST_DT = 1e15  # in the model's own time; keeps the time finite when a field has come to rest


class Stride(NamedTuple):
    """The size of a step, and the time at its end. Adding the size to the time before would round differently."""

    dt: float
    end: float


class Attempt(NamedTuple):
    """What a try at a step has found, for its control to judge."""

    motions: list[Motion]
    energy_rose: bool
    finite: bool
    flow: FlowMotion | None = None


class Control:
    """A rule for the size of a step. By default, a rule accepts every step and remembers nothing."""

    def begin(self, time: float, time_scale: float, timetable: Timetable) -> None:
        """Get ready for a run that begins at this time. `time_scale` is the equation's own time."""
        self._first_time = time
        self._time_scale = time_scale
        self._timetable = timetable

    def pass_switch(self, time_scale: float) -> None:
        """Get ready for a step from rest, just after a jump that has given the equation this time of its own."""

    def next_stride(self, time: float, interface_energy: Callable[[], float]) -> Stride:
        """Choose the next try from `time`. `interface_energy` gives the energy density above that of the phases."""
        raise NotImplementedError

    def accepts(self, attempt: Attempt) -> bool:
        """Judge a try. If it is not accepted, the step is tried again with the size that `next_stride` then gives."""
        return True

    def save(self) -> dict[str, Any]:
        """What a checkpoint must hold, for `restore`."""
        return {}

    def restore(self, saved: dict[str, Any]) -> None:
        """Take up what `save` gave."""


class FixedStep(Control):
    """Steps of the size dt, which end at multiples of dt. A step that holds a switch ends at the switch instead.

    A run with noise has no other kind of step, so it must not miss a pulse either. If the run `is_noisy`, a step is
    also cut up where an expression would change much within it.
    """

    def __init__(self, dt: float, is_noisy: bool = False) -> None:
        self._dt = dt
        self._is_noisy = is_noisy

    def next_stride(self, time: float, interface_energy: Callable[[], float]) -> Stride:
        if self._dt == math.inf:
            return Stride(math.inf, math.inf)
        count = round((time - self._first_time) / self._dt)
        if math.isclose(time, self._multiple(count), rel_tol=1e-12):
            stride = Stride(self._dt, self._multiple(count + 1))
        else:
            if time > self._multiple(count):
                count += 1
            end = self._multiple(count)
            if end - time < self._dt / 2:  # a whole step could not be extrapolated from so short a one
                end = (time + end + self._dt) / 2
            stride = Stride(end - time, end)
        if not self._timetable.is_timed:
            return stride

        end = self._timetable.reach(time, stride.end)
        if self._is_noisy and self._timetable.reach(time, end, MOST_CHANGE / 4) < end:
            end = self._timetable.reach(time, end, MOST_CHANGE / 10)
        return stride if end == stride.end else Stride(end - time, end)

    def _multiple(self, count: int) -> float:
        return self._first_time + count * self._dt  # a running sum would drift


class NaturalStep(Control):
    """dt = A τ^(2/3), which moves a Cahn-Hilliard interface by the same fraction of its width at every step."""

    def __init__(self, prefactor: float, tau: Callable[[float], float]) -> None:
        self._prefactor = prefactor
        self._tau = tau

    def next_stride(self, time: float, interface_energy: Callable[[], float]) -> Stride:
        dt = min(self._prefactor * self._tau(interface_energy()) ** (2 / 3), LARGEST_DT)
        return Stride(dt, time + dt)
