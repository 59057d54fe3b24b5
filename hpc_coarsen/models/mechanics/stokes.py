"""The flow that a force drives through a uniform fluid: (η k² + drag) u = P force, where P takes away the gradient.

The modes of `vector_modes.py` slip freely along walls. For no slip, a sheet of force on each wall stops each wave
there. The sheet's response counts the modes beyond the grid too, so that the wall is in its true place. To the modes of
the grid, that makes the wall a strong friction. docs/method.md has the derivation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpc_coarsen.formulas.expression import Expression, rounded, where
from hpc_coarsen.models.mechanics.vector_modes import Vector, VectorModes
from hpc_coarsen.program import graph
from hpc_coarsen.program.graph import sum_over_modes, wall_sum


class Stokes:
    """A fluid whose walls, if it has any, have free slip. `passband` is 0 for the waves that are left out, and
    `keeps_mean` says along which axes there may be a uniform flow.
    """

    def __init__(
        self, modes: VectorModes, passband: Any, viscosity: Any, drag: Any, keeps_mean: Sequence[bool]
    ) -> None:
        self._modes = modes
        self._viscosity = rounded(viscosity)
        self._drag = rounded(drag)
        self._passband = passband * (Expression(graph.REMAINDER) <= 0)
        self._passbands = [self._passband * (1.0 if keeps else modes.k2 > 0) for keeps in keeps_mean]
        self.resistance = self._viscosity * modes.k2 + self._drag

    def potential(self, force: Vector) -> Expression:
        """The modes of the p whose gradient is the part of a force that drives no flow."""
        k = self._modes.k
        k2 = self._modes.k2
        return sum(a * b for a, b in zip(k, force, strict=True)) * where(k2 > 0, 1 / k2, 0.0)

    def projected(self, force: Vector) -> Vector:
        """The part of a force that drives a flow."""
        pressure = self.potential(force)
        rest = [self._passbands[a] * (force[a] - self._modes.k[a] * pressure) for a in self._modes.axes]
        return self._modes.without_gaps(rest)

    def velocity(self, force: Vector, walls: Sequence[Vector] = ()) -> Vector:
        """The flow that a `projected` force drives. `walls` are the velocities of the low and the high one."""
        return [where(self.resistance > 0, 1 / self.resistance, 0.0) * each for each in force]

    def wall_friction(self, velocity: Vector, walls: Sequence[Vector] = ()) -> Vector:
        """The force with which a flow drags the walls."""
        return [0.0 for _ in velocity]

    def wall_noise(self, white: Vector) -> Vector:
        """The thermal force that goes with that friction, from the modes of white noise."""
        return [0.0 for _ in white]


class NoSlip(Stokes):
    """A fluid that sticks to the walls of one axis. The grid holds `count` modes across them. `friction` is the part
    of the drag that is not a step's inertia.
    """

    def __init__(
        self, modes: VectorModes, passband: Any, viscosity: Any, drag: Any, friction: float, axis: int, count: int
    ) -> None:
        super().__init__(modes, passband, viscosity, drag, keeps_mean=[True for _ in modes.axes])
        self._axis = axis
        self._along = [a for a in modes.axes if a != axis]
        self._sheet, self._parity, self._sliding = (
            rounded(Expression(each[axis])) for each in (graph.SHEET, graph.PARITY, graph.SLIDING)
        )
        self._k2_along = sum(modes.k[a] ** 2 for a in self._along)
        gap = modes.box.lengths[axis] / modes.length
        limit = (count - (1 + (-1) ** count * self._parity) / 2) * math.pi / gap  # midway to the first one missing
        # The response of the missing modes is an integral, atan(z)/z with z² as here. Shafer's formula stands for it.
        # They have no history, so they get no inertia: with it, the wall's place would depend on the step.
        z2 = (self._k2_along + friction / self._viscosity) / limit**2
        self._beyond = 6 * gap / (math.pi * limit) / (self._viscosity * (1 + 2 * np.sqrt(1 + z2)))

    def velocity(self, force: Vector, walls: Sequence[Vector] = ()) -> Vector:
        k = self._modes.k
        k2 = self._modes.k2
        along = self._along
        drag = self._drag
        green = self._passband * where(k2 > 0, 1 / self.resistance, 0.0)
        slips = self._slips([green * each for each in force], walls)
        # A sheet that pushes along its own wave builds up a pressure, and so moves less than one that pushes across.
        response = self._response(green * where(k2 > 0, k[self._axis] ** 2 / k2, 0.0))
        sheets = {a: -slips[a] / response for a in along}
        if len(along) > 1:
            across = self._response(green)
            (a, b) = along
            turned = where(self._k2_along > 0, (k[a] * slips[b] - k[b] * slips[a]) / self._k2_along, 0.0)
            turned = turned * (1 / across - 1 / response)
            sheets = {a: sheets[a] + k[b] * turned, b: sheets[b] - k[a] * turned}
        # With no drag a uniform flow has no finite response, so it is solved for together with its sheet.
        uniform = self._sliding * (self._parity > 0)
        means = dict[int, Any]()
        for a in (a for a in along if a not in self._modes.box.walls):
            mean = rounded(sum_over_modes(where(k2 > 0, 0.0, self._sliding * force[a]))) * uniform
            sheets[a] = where(uniform, -(drag * slips[a] + 2 * mean) / (drag * response + 2), sheets[a])
            means[a] = where(k2 > 0, 0.0, abs(uniform) * (mean * response - slips[a]) / (drag * response + 2))
        added = self.projected([self._sheet * sheets.get(a, 0.0) for a in self._modes.axes])
        return [green * (force[a] + added[a]) + self._sheet * means.get(a, 0.0) for a in self._modes.axes]

    def wall_friction(self, velocity: Vector, walls: Sequence[Vector] = ()) -> Vector:
        slips = self._slips(velocity, walls)
        return [self._sheet * slips.get(a, 0.0) / self._beyond for a in self._modes.axes]

    def wall_noise(self, white: Vector) -> Vector:
        size = np.sqrt(self._beyond / wall_sum(self._sheet * self._passband, self._axis))
        return [
            where(self._passband, size * each, 0.0)
            for each in self.wall_friction([self._passband * each for each in white])
        ]

    def _slips(self, velocity: Vector, walls: Sequence[Vector]) -> dict[int, Expression]:
        """The `wall_sum` of each component along the walls, less that of their own motion."""
        low, high = walls or [[0.0] * len(velocity)] * 2
        own = {a: self._sliding * rounded(low[a] + self._parity * high[a]) for a in self._along}
        return {a: wall_sum(velocity[a], self._axis) - own[a] for a in self._along}

    def _response(self, green: Expression) -> Expression:
        return wall_sum(self._sheet * green, self._axis) + self._beyond
