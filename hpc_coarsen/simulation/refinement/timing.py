"""When the grid is checked. That depends on the trajectory alone, so that a resume checks at the same steps."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from hpc_coarsen.planning.grids import SHORTEST_TOLD
from hpc_coarsen.simulation.solver import Solver

FEWEST_BETWEEN = 12  # steps
MOST_BETWEEN = 128  # steps, or in a long run, STEP_GROWTH of those so far
STEP_GROWTH = 0.25
MOST_AT_FIRST = 1024  # steps, until the equation's own time has passed
MOST_WITH_PULSES = 256  # or if the equation changes in time, as a pulse may come and go before then
SPREADING = 64.0  # times that of one cell, in which an equation with no length of its own spreads a jump over several
TIME_GROWTH = 2.0
LOOK_GROWTH = 1.25
ROUGHENING = 4.0  # of the share of a field's squared gradient that is in short waves
FAINT_SHARE = 1e-4  # below which that says nothing
TOO_SOON = 0.1  # of the equation's own time, before which no error of the grid has come to anything
SAVED = ("own_time", "step", "time", "short_shares", "failed_at")


class CheckTiming:
    """A check is due when the time has doubled, after many steps, or when a field has grown rougher.

    After a failure, none is due until the time of that failure. A start with a jump looks alike on every grid for its
    first so many steps, so earlier checks would refine it for ever.
    """

    def __init__(self) -> None:
        self._own_time = 0.0  # of the equation, on the first grid
        self._step = 0  # of the last check that passed
        self._time = 0.0
        self._short_shares: list[float] = []
        self._failed_at = 0.0
        self._looked = (0, 0.0)

    def begin(self, solver: Solver) -> None:
        """Count from a run's start."""
        length, self._own_time = solver.stepper.estimate.scales
        if length < max(solver.pencils.grid.spacing) * SHORTEST_TOLD:  # those are the grid's scales
            self._own_time *= SPREADING
        self.passed(solver)

    def passed(self, solver: Solver) -> None:
        """Count from a check that has passed."""
        self._step = solver.stepper.steps
        self._time = solver.stepper.history.levels[0].time
        self._short_shares = solver.monitor.short_shares
        self._failed_at = 0.0

    def failed(self, time: float, solver: Solver) -> None:
        """Note a check that failed at this time, once the solver has gone back."""
        self.passed(solver)
        self._failed_at = time
        self._looked = (0, 0.0)

    def is_due(self, solver: Solver) -> bool:
        """Whether a solver's last step is one to check."""
        steps = solver.stepper.steps - self._step
        if steps < FEWEST_BETWEEN:
            return False
        time = solver.stepper.history.levels[0].time
        if self._failed_at:
            return time >= self._failed_at
        if time < TIME_GROWTH * self._own_time:
            return steps >= (MOST_WITH_PULSES if solver.equation.is_timed else MOST_AT_FIRST)
        if time >= TIME_GROWTH * self._time or steps >= max(MOST_BETWEEN, STEP_GROWTH * self._step):
            return True
        pairs = zip(solver.monitor.short_shares, self._short_shares, strict=True)
        return any(now > ROUGHENING * then + FAINT_SHARE for now, then in pairs)

    def has_moved_on(self, solver: Solver) -> bool:
        """Whether a solver has got far enough from the last check for another to tell anything new."""
        steps = solver.stepper.steps
        time = solver.stepper.history.levels[0].time
        return steps > self._step and (time > self._too_soon(solver) or 2 * steps >= MOST_BETWEEN)

    def note_look(self, solver: Solver) -> None:
        """Note any check, even one that was not due."""
        self._looked = solver.stepper.steps, solver.stepper.history.levels[0].time

    def is_worth_a_look(self, solver: Solver, steps_in_call: int) -> bool:
        """Whether a caller's stretch of steps was long enough to pay for a check that is not due."""
        step, time = self._looked
        if solver.equation.solved_blocks and step == 0 < solver.stepper.steps:  # no check has seen them on this grid
            return True
        if solver.stepper.steps - step < FEWEST_BETWEEN / 2:
            return False
        is_later = solver.stepper.history.levels[0].time >= LOOK_GROWTH * max(time, self._too_soon(solver))
        return is_later or 2 * steps_in_call >= MOST_BETWEEN

    def save(self) -> dict[str, Any]:
        """What a checkpoint must hold, for `restore`."""
        return {name: getattr(self, f"_{name}") for name in SAVED}

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Take up what `save` gave."""
        for name in SAVED:
            setattr(self, f"_{name}", saved[name])

    def _too_soon(self, solver: Solver) -> float:
        """The time before which no check can find anything. A solved field has its error from the first moment."""
        return 0.0 if solver.equation.solved_blocks else TOO_SOON * self._own_time
