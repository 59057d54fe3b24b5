"""The graph of a flow in a domain. The outside is a strong friction, which is known as volume penalisation.

The velocity fills the box, and is not weighted. Forces act in proportion to ψ, so the fields outside drive nothing.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hpc_coarsen.formulas.expression import Expression, rounded
from hpc_coarsen.formulas.tree import Tree, apply
from hpc_coarsen.models.domain.arrays import AREA_PER_VOLUME, SOLID, VOLUME, WEIGHT, domain_map
from hpc_coarsen.models.mechanics.flow import Flow
from hpc_coarsen.models.mechanics.flow_graph import MEAN_VISCOSITY, VISCOSITY, FlowGraph
from hpc_coarsen.models.mechanics.linear_system import Difference, Setting
from hpc_coarsen.models.mechanics.vector_modes import Vector, dot
from hpc_coarsen.program.graph import mean


class DomainFlowGraph(FlowGraph):
    """A flow that sticks to a domain's edge. Its solve is always iterated."""

    def __init__(self, flow: Flow, setting: Setting) -> None:
        super().__init__(flow, setting)
        self.is_iterated = True
        self._share = self._nodes.values(WEIGHT.tree)

    def advection(self, name: str) -> Expression:
        tree = apply("*", 1 / self._flow.velocity_unit, self._flow.advection(name))
        return self._nodes.on_modes(tree, 0, f"u·∇{name}")

    def means(self) -> dict[str, Tree]:
        return {name: apply("/", each, VOLUME) for name, each in super().means().items()}

    @cached_property
    def _potentials(self) -> dict[str, Expression]:
        """Each μ less its mean. In an open box the pressure balances that exactly, and here it would leak."""
        potentials = self._flow.potentials.items()
        return {name: self._nodes.values(apply("-", mu, apply("mean", mu))) for name, mu in potentials}

    def _resisting(self, x: Vector, difference: Difference, walls: Sequence[Vector]) -> tuple[Vector, Expression]:
        force, dissipation = super()._resisting(x, difference, walls)
        viscosity = self._viscosity
        if self._viscosity_varies:
            viscosity = self._raised(rounded(Expression(VISCOSITY)), Expression(MEAN_VISCOSITY))
        velocity = self._values(x)
        held = [rounded(self._solid(viscosity) - self._drag_of_pores) * each for each in velocity]
        force = list(map(np.add, force, self._modes_of(held, "the solid's force")))
        return force, dissipation + mean(dot(velocity, held))

    def _force_on_fluid(self) -> Vector:
        solid = self._solid(self._raised(self._kept_viscosity, self._mean_viscosity))
        return [each - solid * u for each, u in zip(super()._force_on_fluid(), self._velocity_on_grid, strict=True)]

    def _pressure(self) -> Expression:
        pressure = super()._pressure()
        return pressure - mean(self._share * pressure) / Expression(VOLUME)

    def _drag(self, inertia: Any) -> Any:
        return super()._drag(inertia) + self._drag_of_pores

    @property
    def _drag_of_pores(self) -> Expression:
        """The friction that stands for the solid in the preconditioner. It is about that of the slowest flow through
        pores with this area, and rather less, so that no error is understated.
        """
        return self._solving_viscosity * (self._length * Expression(AREA_PER_VOLUME)) ** 2

    def _solid(self, viscosity: Any) -> Expression:
        """The solid's friction. It stays far above the fluid's own."""
        box = self._modes.box
        resistance = viscosity * self._length**2 + self._friction * max(box.spacing) ** 2
        return resistance * self._nodes.values(domain_map(SOLID, 2, box))
