"""What a step's sums say about the error of motion that a flow carries.

The stabiliser adds D d to ∂φ/∂t, where d is the difference between the new state and the extrapolated one. The share by
which that changes the speed of slow motion is the work of μ on it, over the work of μ on the motion itself.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from hpc_coarsen.models.summary import KINETIC_ENERGY
from hpc_coarsen.schemes.scheme import StepSums
from hpc_coarsen.stepping.history import Level
from hpc_coarsen.stepping.linear_solver import LinearSolver
from hpc_coarsen.stepping.motion import JITTER, MEMORY, SETTLED, Motion, power_of


class FlowMotion(NamedTuple):
    """The measures of one step, for all the fields that a flow carries. The first two are energy densities."""

    false_work: float  # a bound on the work of μ on the stabiliser's term
    dissipation: float  # by diffusion, and the work that μ has done on the flow
    bending: float  # d / u, for a velocity that has inertia


class FlowMeter:
    """The meter of the `FlowMotion` of the fields that are `advected`.

    `solver` is that of the velocity, if the fluid has inertia, and `epsilon` is the run's last place.
    """

    def __init__(self, advected: Sequence[int], solver: LinearSolver | None, epsilon: float) -> None:
        self._advected = advected
        self._solver = solver
        self._epsilon = epsilon
        self._recent = 0.0  # the highest ⟨u²⟩ of late
        self._highest = 0.0  # and of the whole run

    def measure(self, level: Level, sums: Sequence[StepSums], motions: Sequence[Motion], from_rest: bool) -> FlowMotion:
        """Measure the step to a level, from each field's sums and motion in it."""
        return FlowMotion(
            false_work=sum(motions[i].bias for i in self._advected),
            dissipation=level.dt * power_of([sums[i] for i in self._advected]),
            bending=0.0 if from_rest else self._bending(level, motions),
        )

    def remember(self) -> None:
        """Note a step that was accepted."""
        if self._solver:
            self._recent = MEMORY**2 * max(self._solver.square, self._recent)
            self._highest = max(self._solver.square, self._highest)

    def save(self) -> list[Any]:
        """What a checkpoint must hold, for `restore`."""
        return [self._recent, self._highest]

    def restore(self, saved: list[Any]) -> None:
        """Take up what `save` gave."""
        self._recent, self._highest = saved[:2]

    def rescale(self, factor: float) -> None:
        """Allow for a new unit of the stored velocity, which has multiplied that by a factor."""
        self._recent *= factor**2
        self._highest *= factor**2

    def _bending(self, level: Level, motions: Sequence[Motion]) -> float:
        """The velocity's difference from its extrapolation, less its rounding, as a share of its recent size.

        Rounding reaches a velocity in two ways. The pressure must cancel the part of the force that is a gradient, and
        the energy of the fields' own rounding errors may turn into motion.
        """
        solver = self._solver
        kinetic_energy = level.summary.mechanics.get(KINETIC_ENERGY)
        if not (solver and kinetic_energy):
            return 0.0
        energy_of_rounding = sum(motions[i].curvature * motions[i].rounding ** 2 for i in self._advected)
        rounding = JITTER * self._epsilon * math.sqrt(solver.unopposed)
        rounding += math.sqrt(solver.square * energy_of_rounding / kinetic_energy)
        speed = math.sqrt(max(solver.square, self._recent, SETTLED * self._highest))
        return max(math.sqrt(solver.deviation) - rounding, 0.0) / (speed or math.inf)
