"""The last few states of a run, and the state at any time inside its last step."""

from __future__ import annotations

import math
from typing import NamedTuple

from numpy.typing import NDArray

from hpc_coarsen.models.summary import Summary
from hpc_coarsen.stepping.evaluator import Blend


class Level(NamedTuple):
    """A time level: a state that a step has reached, and the size of that step."""

    time: float
    dt: float
    summary: Summary


class History:
    """`states` and `levels` list the newest first. One state more than the scheme needs is kept, to receive the next
    step, which may be rejected, and until then to interpolate at the scheme's order.

    A path that `is_rough`, as a noisy one is, has nothing between its states: a blend of two would be too smooth.
    """

    def __init__(self, states: list[NDArray], is_rough: bool) -> None:
        self.states, self.is_rough = states, is_rough
        self.levels: list[Level] = []
        self.linear_at: set[float] = set()  # fractions of the last step at which a parabola won't do

    def accept(self, level: Level) -> None:
        """Make the spare state, which a step has filled, the newest."""
        self.linear_at.clear()
        self.states.insert(0, self.states.pop())
        self.levels = [level, *self.levels[: len(self.states) - 1]]

    def time_at(self, fraction: float) -> float:
        """The time at a fraction of the way through the last step."""
        time, dt, _ = self.levels[0]
        return time if fraction == 1 or dt == math.inf else time - (1 - fraction) * dt

    def state_at(self, fraction: float) -> Blend:
        """The state there, by Lagrange's interpolation, or on a rough path, the nearest one."""
        if self.is_rough:
            nearest = int(fraction < 0.5)
            return Blend(self.states[nearest], self.levels[nearest].time)
        others = []
        if fraction != 1 and (len(self.levels) == 2 or fraction in self.linear_at):
            others = [(1 - fraction, self.states[1])]
        elif fraction != 1:
            back = self.levels[1].dt / self.levels[0].dt
            others = [
                ((1 - fraction) * (fraction + back) / back, self.states[1]),
                (-(1 - fraction) * fraction / (back * (1 + back)), self.states[2]),
            ]
        return Blend(self.states[0], self.time_at(fraction), others)
