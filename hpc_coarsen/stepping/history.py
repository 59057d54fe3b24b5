"""The last few states of a run, and the state at any time inside its last step."""

from __future__ import annotations

import math
from typing import NamedTuple

from hpc_coarsen.backends.interface import Backend, StateModes
from hpc_coarsen.models.summary import Summary
from hpc_coarsen.stepping.blend import Blend


class Level(NamedTuple):
    """A time level: when a state was reached, the size of the step that reached it, and what was measured of it."""

    time: float
    dt: float
    summary: Summary


class History:
    """The stored `states` and their `levels`, newest first.

    One state more than the scheme needs is kept. It receives the next step, which may be rejected, and until then it
    serves to interpolate at the scheme's order. A path that `is_rough`, as a noisy one is, has nothing between its
    states: a blend of two would be too smooth.
    """

    def __init__(self, states: list[StateModes], is_rough: bool) -> None:
        self.states = states
        self._size = len(states), len(states[0])
        self.is_rough = is_rough
        self.levels: list[Level] = []
        self.linear_at: set[float] = set()  # fractions of the last step at which a parabola leaves the fields' range

    def accept(self, level: Level) -> None:
        """Make the spare state, which a step has filled, the newest."""
        self.linear_at.clear()
        self.states.insert(0, self.states.pop())
        self.levels = [level, *self.levels[: len(self.states) - 1]]

    def release(self) -> None:
        """Give up the memory of the states, until `allocate`."""
        self.states = []

    def allocate(self, backend: Backend) -> None:
        """Give it states of zeros, if it has none."""
        count, arrays = self._size
        self.states = self.states or [backend.zeros(arrays) for _ in range(count)]

    def time_at(self, fraction: float) -> float:
        """The time at a fraction of the way through the last step."""
        time, dt, _ = self.levels[0]
        if fraction == 1 or dt == math.inf:
            return time
        return time - (1 - fraction) * dt

    def state_at(self, fraction: float) -> Blend:
        """The state at a fraction of the way through the last step: interpolated, or on a rough path, the nearest."""
        if self.is_rough:
            nearest = 1 if fraction < 0.5 else 0
            return Blend(self.states[nearest], self.levels[nearest].time)
        if fraction == 1:
            others = []
        elif len(self.levels) == 2 or fraction in self.linear_at:
            others = [(1 - fraction, self.states[1])]
        else:  # Lagrange's parabola
            ratio = self.levels[1].dt / self.levels[0].dt
            others = [
                ((1 - fraction) * (fraction + ratio) / ratio, self.states[1]),
                (-(1 - fraction) * fraction / (ratio * (1 + ratio)), self.states[2]),
            ]
        return Blend(self.states[0], self.time_at(fraction), others)
