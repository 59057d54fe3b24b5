"""When an output is due. Marks come from counters, so they neither drift nor depend on where a run was resumed."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable

from hpc_coarsen.case.tables.output_table import Schedule
from hpc_coarsen.simulation.solver import SAME


def next_mark(schedule: Schedule, after: float) -> float:
    """The first reading of the output clock that the schedule asks for beyond `after`."""
    after *= 1 + SAME
    marks = [math.inf]
    if after > 1e300:
        return math.inf
    if every := schedule.every:
        marks.append(_first_beyond(after, after / every, lambda i: i * every))
    if per_decade := schedule.per_decade:
        floor = max(after, (schedule.start or 1.0) * (1 - 1e-9))
        marks.append(_first_beyond(floor, per_decade * math.log10(floor), lambda i: 10 ** (i / per_decade)))
    if schedule.at:
        marks.extend(schedule.at[bisect.bisect_right(schedule.at, after) :][:1])
    return min(marks)


def _first_beyond(after: float, guess: float, mark: Callable[[int], float]) -> float:
    first = math.floor(min(guess, 1e300))
    try:
        tidy = [float(f"{mark(i):.15g}") for i in range(first, first + 3)]  # 0.3, not 0.30000000000000004
    except OverflowError:
        return math.inf
    return next((value for value in tidy if value > after), after * (1 + SAME))


class Timer:
    """A schedule's place in one job."""

    def __init__(self, schedule: Schedule, clock_reading: float, elapsed: float) -> None:
        self.schedule = schedule
        self.mark = next_mark(schedule, clock_reading)
        self._last_elapsed = elapsed

    def pass_to(self, clock_reading: float) -> bool:
        """Move past a reading of the output clock, and say whether a mark lay on the way."""
        if self.mark == math.inf or self.mark > clock_reading * (1 + SAME):
            return False
        self.mark = next_mark(self.schedule, clock_reading)
        return True

    def step_ended(self, step: int, elapsed: float) -> bool:
        """Whether the end of this step is due, by its number or by the wall clock."""
        steps = self.schedule.steps
        wall_time = self.schedule.wall_time
        if wall_time is not None and elapsed - self._last_elapsed >= wall_time:
            self._last_elapsed = elapsed
            return True
        return steps is not None and step % steps == 0
