"""When a run has finished: the [stop] table."""

from __future__ import annotations

import math

from hpc_coarsen.case.tables.schema import StopTable
from hpc_coarsen.simulation.interpolated_state import InterpolatedState
from hpc_coarsen.simulation.solver import SAME, Solver

FIRST_PLATEAU_CHECK = 1024  # steps


def reading(state: InterpolatedState, key: str) -> float:
    """The value in a state of one of the keys of [stop]."""
    return getattr(state, "step" if key == "steps" else key)


def shortfall(key: str, value: float, goal: float) -> int:
    """1 if a goal is still ahead, 0 if this is it, and −1 if it is behind."""
    if math.isclose(value, goal, rel_tol=SAME):
        return 0
    return 1 if (value > goal) == (key == "energy") else -1


class Goal:
    """A run's goals: whether it has met one, and how near it is."""

    def __init__(self, stop: StopTable, solver: Solver) -> None:
        self._goals = stop.goals()
        self._solver = solver
        self._rounding = 1e-12 if solver.case.grid.precision == "double" else 1e-6
        self.plateau: tuple[int, float] = (0, math.inf)  # the last power of two among the steps, and its energy

    def met(self, end: InterpolatedState) -> tuple[InterpolatedState, str] | None:
        """The first moment of the last step at which a goal is met, and which."""
        found = [
            (end if key == "steps" else self._solver.state_at(key, goal), f"stop.{key} was reached")
            for key, goal in self._goals.items()
            if shortfall(key, reading(end, key), goal) <= 0
        ]
        if found:
            return min(found, key=lambda pair: pair[0].position)
        if not self._goals.keys() & {"time", "steps"} and self._has_stalled(end):
            return end, f"the energy stopped falling, so stop.{next(iter(self._goals))} can't be reached"
        return None

    def _has_stalled(self, end: InterpolatedState) -> bool:
        """Stripes or a last drop can last for ever. Has the second half of the run changed nothing?"""
        if end.step < FIRST_PLATEAU_CHECK or end.step & (end.step - 1) or end.step == self.plateau[0]:
            return False
        if self.plateau[1] - end.energy <= self._rounding * abs(end.energy):
            return True
        self.plateau = (end.step, end.energy)
        return False

    def progress(self, state: InterpolatedState) -> float:
        """A guess at the fraction of the steps that are done. A step that grows with the domains is allowed for."""
        model = self._solver.equation
        fixed = self._solver.case.scheme.dt is not None
        grows = not fixed and model.tau_power == 3
        fractions = [0.0]
        for key, goal in self._goals.items():
            value = reading(state, key)
            if key != "energy" and goal > 0:
                fractions.append((value / goal) ** (1 / 3 if grows and key != "steps" else 1))
            elif model.tau_power and goal > 0 and value > 0:
                fractions.append((goal / value) ** (1 if grows else model.tau_power))
        return min(max(fractions), 1.0)
