"""The step that chooses itself. docs/method.md explains it, under "Error control"."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from hpc_coarsen.models.timetable import INSTANT
from hpc_coarsen.stepping.control import LARGEST_DT, Attempt, Control, Stride
from hpc_coarsen.stepping.flow_motion import FlowMotion
from hpc_coarsen.stepping.motion import SETTLED, Motion

# dt is the equation's time times 2^(rung/RUNGS) for a whole number `rung`. The last bits of a sum depend on the number
# of ranks, and a continuous rule would feed them back into the solution.
RUNGS = 16
FIRST_RUNG = -16 * RUNGS
SPEED_PER_TOLERANCE = 24.0  # the relative error that a speed may have, over the tolerance
GAIN = 0.3  # errors go as dt², so 0.5 would aim to be right in one step. That oscillates
REJECT_ABOVE = 3.0  # times the error that is allowed
CRITICAL_DAMPING = 1 / 4  # the mass times the rate of relaxation, beyond which an approach to rest swings


def _towards(corner: float, time: float, end: float) -> float:
    """The end of a step that would reach `end`, if steps are to land on a corner and leave no sliver before it."""
    if corner <= end:
        return corner
    return (time + corner) / 2 if corner - time < 2 * (end - time) else end


class ErrorControl(Control):
    """The rule that holds each field's error to a share of that field's own motion.

    Three errors are estimated from the step's difference d from the extrapolated state, each as a multiple of what is
    allowed: of the position, of the speed by false inertia, and of the speed by the bending of the path. The largest
    sets the next step.
    """

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._speed_tolerance = SPEED_PER_TOLERANCE * tolerance
        # What changes by the share s of itself in a step has a speed that is wrong by about s².
        self._most_change = math.sqrt(self._speed_tolerance / 2)
        self._rung = FIRST_RUNG
        self.limiting_field = 0  # the field whose error was the largest in the last step
        self.is_following_time = False  # whether the timetable cut that step short

    @property
    def first_dt(self) -> float:
        """The size of a run's first try."""
        return self._size(FIRST_RUNG)

    @property
    def pace(self) -> float:
        """The share of its own scale by which a field typically changes in a step."""
        return math.sqrt(self._tolerance)

    def pass_switch(self, time_scale: float) -> None:
        self._rung = min(self._rung, FIRST_RUNG + round(RUNGS * math.log2(time_scale / self._time_scale)))

    def next_stride(self, time: float, interface_energy: Callable[[], float]) -> Stride:
        dt = self._size(self._rung)
        if self._timetable.is_timed:
            # A step sees the equation at its start alone, so it must be short beside any change that is ahead.
            dt = min(max(dt, INSTANT * time), self._most_change * max(time, self._time_scale))
            free = time + dt
            if bend := self._timetable.bend_at(time):  # the step extrapolates the rate that a table had before
                dt = max(min(dt, self._most_change**2 / bend), INSTANT * time)
            end = self._timetable.reach(time, time + dt, self._most_change)
            corner = self._timetable.next_corner(time)
            end = _towards(corner, time, end)
            self.is_following_time = end < free
            if end != time + dt:
                dt = end - time
            self._rung = math.floor(RUNGS * math.log2(dt / self._time_scale) + 1e-9)
            if end == corner or self._timetable.after_switch(end) > end:
                return Stride(dt, end)
            dt = self._size(self._rung)
        return Stride(dt, time + dt)

    def accepts(self, attempt: Attempt) -> bool:
        if not attempt.finite:
            self._rung -= round(REJECT_ABOVE * RUNGS)
            return False
        by_field = [(self._position(each), self._inertia(each), self._bending(each)) for each in attempt.motions]
        errors = list(by_field)
        if attempt.flow:
            errors.append(self._of_flow(attempt.flow, attempt.motions))
        position, inertia, bending = map(max, zip(*errors, strict=True))
        # A sudden change of dt sets slow interfaces ringing, which reads as more inertia, so that is answered gently.
        # A field that starts to move reads as bending at any dt, so redoing the step would not help.
        excess = max(position, math.sqrt(inertia), min(bending, REJECT_ABOVE))
        octaves = math.log2(max(excess, 1e-300))
        if excess > REJECT_ABOVE or attempt.energy_rose:
            self._rung -= round(RUNGS * min(max(octaves / 2, 1), REJECT_ABOVE))
            return False
        worst = list(map(max, by_field))
        self.limiting_field = worst.index(max(worst))
        self._rung += min(round(-GAIN * RUNGS * octaves), RUNGS // 2)
        self._rung = min(self._rung, round(RUNGS * math.log2(LARGEST_DT)))
        return True

    def save(self) -> dict[str, Any]:
        return {"rung": self._rung, "unit": self._time_scale}

    def restore(self, saved: dict[str, Any]) -> None:
        self._rung = saved["rung"] + round(RUNGS * math.log2(saved.get("unit", 1.0) / self._time_scale))

    def _size(self, rung: int) -> float:
        return self._time_scale * 2.0 ** (rung / RUNGS)

    def _negligible(self, motion: Motion) -> float:
        """The error that a field may have even at rest."""
        return motion.rounding + self._tolerance * motion.settled

    def _allowed_share(self, motion: Motion) -> float:
        """The share by which a field's speed may be wrong.

        More is allowed once the field is within the tolerance of its place of rest, but not so much that the scheme's
        inertia would carry it past that place.
        """
        nearness = self._tolerance * motion.scale / max(motion.distance_left, 1e-300)
        return max(self._speed_tolerance, min(self._speed_tolerance * nearness, CRITICAL_DAMPING))

    def _position(self, motion: Motion) -> float:
        """The error of the position, over what is allowed: how far interfaces land from where they were expected."""
        return motion.deviation / (self._tolerance * motion.scale + self._negligible(motion))

    def _inertia(self, motion: Motion) -> float:
        """The error of the speed by false inertia, over what is allowed: the work of the scheme's own forces."""
        allowed = self._allowed_share(motion) * abs(motion.dissipation)
        allowed += self._tolerance * motion.restoring * motion.forced_change * motion.scale
        allowed += motion.curvature * self._negligible(motion) ** 2
        return motion.false_work / max(allowed, 1e-300)

    def _bending(self, motion: Motion) -> float:
        """The error of the speed on a path that bends, over what is allowed. As a share of the speed it is (d / Δ)²."""
        far_tail = SETTLED * self._tolerance * motion.scale  # of a pulse, which is not followed
        share = motion.recent_deviation / (motion.recent_change + self._negligible(motion) + far_tail)
        return (share / self._most_change) ** 2

    def _of_flow(self, flow: FlowMotion, motions: list[Motion]) -> tuple[float, float, float]:
        """The errors of position, inertia and bending for a flow, which has no position of its own."""
        allowed = min(map(self._allowed_share, motions)) * flow.dissipation
        allowed += sum(each.curvature * self._negligible(each) ** 2 for each in motions)
        return 0.0, flow.false_work / max(allowed, 1e-300), (flow.bending / self._most_change) ** 2
