"""The terms of an incompressible flow that the fields drive, and that carries them along.

ρ (∂u/∂t + u·∇u) = −∇p + ∇·(η (∇u + ∇uᵀ)) − friction u + Σ μᵢ ∇φᵢ + force,    ∇·u = 0
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpc_coarsen.formulas.operators import total
from hpc_coarsen.formulas.tree import Operator, Solved, Tree, apply, names_in
from hpc_coarsen.models.mechanics.linear_system import SystemTerms

VELOCITY = tuple(Solved(f"u{name}", (axis,)) for axis, name in enumerate("xyz"))
PRESSURE = Solved("pressure")


@dataclass(frozen=True, kw_only=True)
class Flow(SystemTerms):
    """A fluid's coefficients and forces, as trees in the fields, x, y, z and t."""

    viscosity: Tree
    density: float
    friction: float
    force: tuple[Tree, ...]
    advected: tuple[int, ...]  # the fields that it carries
    no_slip_axis: int | None = None  # any other walls have free slip
    wall_velocities: tuple[tuple[Tree, ...], ...] = ()  # of that axis's low and high wall, as trees in t

    typical_viscosity: float = 0.0
    potentials: Mapping[str, Tree] = field(default_factory=dict)  # μ of each field that it carries
    velocity_unit: float = 1.0  # the model's, in the user's units
    pressure_unit: float = 1.0

    @property
    def is_stored(self) -> bool:
        """Whether the velocity is a part of the state. If not, it costs a few transforms and no memory."""
        return self.density > 0 or not isinstance(self.viscosity, float)

    @property
    def stored(self) -> tuple[str, ...]:
        return tuple(each.name for each in VELOCITY[: len(self.force)]) if self.is_stored else ()

    @property
    def trees(self) -> list[Tree]:
        return [self.viscosity, *self.force, *(each for wall in self.wall_velocities for each in wall)]

    @property
    def is_driven(self) -> bool:
        """Whether a force or a wall can put energy in."""
        return any(each != 0 for each in self.trees[1:])

    def keeps_mean(self, axis: int) -> bool:
        """Whether the mean of the force along a periodic axis drives the fluid, if there is no wall to stick to.

        Friction resists a mean, and inertia is accelerated by one. But gravity on a phase stands for buoyancy, so a
        force that holds a field is balanced by a mean pressure gradient.
        """
        force = self.force[axis]
        return self.friction > 0 or (self.density > 0 and force != 0 and names_in(force) <= set("xyzt"))

    def in_user_units(self, length: float) -> dict[str, float]:
        """The density and the typical viscosity in the user's units, given the model's unit of length."""
        viscosity = self.typical_viscosity * self.pressure_unit * length / self.velocity_unit
        return {"density": self.density * self.pressure_unit / self.velocity_unit**2, "viscosity": viscosity}

    def advection(self, name: str) -> Tree:
        """u·∇φ of a field, in the user's units."""
        return total(apply("*", VELOCITY[axis].tree, slope(name, axis)) for axis in range(len(self.force)))

    def rate(self, stress: Any, k2: Any) -> Any:
        """Roughly how fast a wave with this k² is moved by a stress that rises by so much with its strain."""
        drag = self.typical_viscosity * k2 + self.friction
        push = stress * k2
        return 2 * push / (drag + np.sqrt(drag * drag + 4 * self.density * push))


@dataclass(frozen=True, kw_only=True)
class FlowInDomain(Flow):
    """A flow inside a solid, to which it sticks."""

    @property
    def is_stored(self) -> bool:
        return True

    def keeps_mean(self, axis: int) -> bool:
        return True


def slope(name: str, axis: int) -> Tree:
    """A field's derivative along an axis."""
    return (Operator(tuple(int(each == axis) for each in range(3))), name)
