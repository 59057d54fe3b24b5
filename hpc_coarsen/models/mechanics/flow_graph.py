"""The graph of a flow: its velocity, its pressure, and how it carries the fields.

The force μ ∇φ and the advection u·∇φ are each other's transposes on the grid. So the mass is conserved, and the energy
that the fields give to the flow is exactly what it receives.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np

from hpc_coarsen.formulas.expression import Expression, double, operation, rounded, tree_of, where
from hpc_coarsen.formulas.operators import partial_derivatives
from hpc_coarsen.formulas.tree import Tree
from hpc_coarsen.models.mechanics.flow import PRESSURE, VELOCITY, Flow, slope
from hpc_coarsen.models.mechanics.linear_system import (
    IMPROVEMENT,
    LEAST_STIFFNESS,
    SOFTNESS,
    Difference,
    LinearSystem,
    Setting,
    stored,
)
from hpc_coarsen.models.mechanics.stokes import NoSlip, Stokes
from hpc_coarsen.models.mechanics.vector_modes import Strain, Vector, VectorModes, dot, on_grid, on_modes
from hpc_coarsen.models.nodes import unit_near
from hpc_coarsen.models.summary import KINETIC_ENERGY
from hpc_coarsen.program.graph import Average, GridValues, Noise, Spectrum, kept, mean, sum_over_modes, to_modes

VISCOSITY = GridValues("viscosity")
MEAN_VISCOSITY = Average("viscosity")
FIRST_STREAM = 4  # of the noise. Those before it are a mobility's
BOUNDS = ("steepness", "steepness over viscosity", "buoyancy")  # of each field, for the stiffness that flow adds


class FlowGraph(LinearSystem):
    """In the graph, velocities are in the unit of length of `VectorModes`, and forces are over a typical resistance. So
    both are rates, which are in the range of single precision.
    """

    name = "the flow"
    accuracy = 3.0
    _share: Any = 1.0  # of each cell, which the fluid fills

    def __init__(self, flow: Flow, setting: Setting) -> None:
        super().__init__(flow, setting)
        nodes = setting.nodes
        box = setting.box
        self._flow = flow
        self._nodes = nodes
        self._cutoffs = setting.cutoffs
        self._modes = VectorModes(box)
        self.is_iterated = self._viscosity_varies = not isinstance(flow.viscosity, float)
        self.has_inertia = flow.density > 0
        self.lags = setting.is_noisy
        if self.has_inertia:  # a first guess that is merely close would coast, and feel no change of the force
            self.reduction = IMPROVEMENT
        self._length = self._modes.length
        self._axes = self._modes.axes
        self._resistance = unit_near(flow.typical_viscosity * box.grid_wave()[0] + flow.friction)
        self._density = flow.density / self._resistance
        self._viscosity = nodes.values(flow.viscosity) / (self._resistance * self._length**2)
        self._mean_viscosity = mean(abs(self._viscosity), MEAN_VISCOSITY) if self._viscosity_varies else self._viscosity
        self._walls = [[nodes.values(each) / self._length for each in wall] for wall in flow.wall_velocities]
        # These make 2 e:e a sum of squares, for a rate of strain e with no trace.
        k = self._modes.k
        self._strains = [Strain("stretch xy", {0: k[0], 1: -k[1]}), *self._modes.shear]
        if box.dimension == 3:
            self._strains.append(Strain("stretch z", {a: share / 3**0.5 * k[a] for a, share in enumerate((1, 1, -2))}))
        for axis in self._axes:
            nodes.solved[VELOCITY[axis].name] = partial(self._in_user_units, axis)
        nodes.solved[PRESSURE.name] = self._pressure

    def advection(self, name: str) -> Expression:
        """The modes of u·∇φ."""
        return self._carried(self._velocity_on_grid, self._gradient(name), name)

    def fastest_rate(self, bounds: Sequence[Sequence[Any]], linears: Sequence[Any], dt: Expression) -> Expression:
        """A bound on the rate at which the flow relaxes a wave, from the BOUNDS of the fields that it carries and the
        stiffness of their interfaces at this k. The last bound is times the field's range.
        """
        flow = self._flow
        k2 = self._nodes.of_wave("k2")
        (steep, fluid, buoyant) = map(sum, zip(*bounds, strict=True))
        viscosity: Any = (
            where(fluid > 0, steep / fluid, flow.typical_viscosity) if self._viscosity_varies else flow.viscosity
        )
        drag = flow.friction + flow.density / dt
        capillary = sum(each[0] * linear for each, linear in zip(bounds, linears, strict=True)) / (
            viscosity * k2 + drag
        )
        if not any(partial_derivatives(each, list(flow.potentials)) for each in flow.force):
            return where(k2 > 0, capillary, 0.0)
        # Gravity moves an interface fastest by a long wave along it, which is made of waves of every length.
        longest, shortest = self._modes.box.k2
        wave = np.minimum(np.maximum(drag / viscosity, longest), shortest / 16) if flow.viscosity else shortest / 16
        return where(k2 > 0, capillary + buoyant * np.sqrt(wave) / (3 * (viscosity * wave + drag)), 0.0)

    def noisy_advection(
        self, potentials: Mapping[str, Any], weights: Mapping[str, Any], dt: Expression, temperature: Expression
    ) -> dict[str, Expression]:
        """How far a step with thermal noise carries each field, on the modes. `potentials` are each μ on the grid, with
        the `weights` by which the step slows each of its modes.

        The noise depends on the fields. The midpoint rule gives it the drift that makes exp(−F/kT) stationary.
        """
        variance = 2 * temperature / (math.prod(self._modes.box.spacing) * self._resistance * self._length**2)
        size = np.sqrt(variance / dt) / 2
        streams = iter(range(FIRST_STREAM, 2**16))

        def white(coefficient: Any) -> Expression:
            return np.sqrt(coefficient) * size * operation("single", Expression(Noise("ξ", 0, next(streams))))

        force = self._modes_of([each + white(self._friction) for each in self._force(potentials)], "force")
        stresses = [white(self._raised(self._viscosity, self._mean_viscosity)) for _ in self._strains]
        fluid = self._fluid(self._mean_viscosity, self._drag(1 / dt))
        at_walls = fluid.wall_noise(self._modes_of([white(1.0) for _ in self._axes], "noise of the walls"))
        velocity = self._values(
            self._driven(list(map(_sum, force, self._modes.forces(self._strains, stresses), at_walls)))
        )
        found = {}
        for name, weight in weights.items():
            half = rounded(dt / 2 * weight) * self._carried(velocity, self._gradient(name), name)
            shifts = self._values([k * half for k in self._modes.k], f"slope of half the change of {name}")
            midway = [a - b / self._length for a, b in zip(self._gradient(name), shifts, strict=True)]
            found[name] = rounded(dt * weight) * self._carried(velocity, midway, name)
        return found

    def means(self) -> dict[str, Tree]:
        if not self.has_inertia:
            return {}
        velocity = self._velocity_on_grid
        return {KINETIC_ENERGY: (self._flow.density * self._length**2 / 2 * dot(velocity, velocity)).tree}

    def maxima(self) -> dict[str, Tree]:
        found = dict[str, Any]()
        viscosity = self._flow.viscosity or 1.0
        if self._viscosity_varies:
            values = self._kept_viscosity
            found[f"{SOFTNESS}the viscosity"] = -values / self._mean_viscosity
            viscosity = self._raised(values, self._mean_viscosity) * (self._resistance * self._length**2)
        if self.is_iterated:
            found["speed"] = abs(self._velocity_on_grid[0])  # so that evaluating a state includes the solve
        names = list(self._flow.potentials)
        for name in names:
            steepness = self._share * dot(self._gradient(name), self._gradient(name))
            slopes = [partial_derivatives(each, [name]).get(name, 0.0) for each in self._flow.force]
            bounds = (
                steepness,
                steepness / viscosity * self._viscosity_varies,
                sum(abs(self._nodes.values(s)) for s in slopes),
            )
            found |= {f"{key} of {name}": each for key, each in zip(BOUNDS, bounds, strict=True)}
        return {name: tree_of(each) for name, each in found.items() if tree_of(each) != 0}

    def residual(self, difference: Difference) -> Vector:
        fluid = self._solving_fluid(difference)
        x = difference.prediction
        known = [self._density * (difference.inertia * a - b) for a, b in zip(x, difference.speed, strict=True)]
        right = [self._felt(axis) + rounded(more) for axis, more in enumerate(known)]
        if self.is_iterated:
            right = list(map(np.subtract, right, self._resisting(x, difference, self._walls)[0]))
        return fluid.projected(right)

    def applied(self, x: Vector, difference: Difference) -> tuple[Vector, Expression]:
        force, dissipation = self._resisting(x, difference, ())
        return self._solving_fluid(difference).projected(force), dissipation

    def preconditioned(self, residual: Vector, difference: Difference) -> Vector:
        fluid = self._solving_fluid(difference)
        # A force may be almost all gradient, and what one projection leaves of that is not small beside the rest.
        return fluid.velocity(fluid.projected(residual), () if self.is_iterated else self._walls)

    def admissible(self, x: Vector, difference: Difference) -> Vector:
        return self._solving_fluid(difference).projected(x)

    def unopposed(self, difference: Difference) -> Vector:
        resistance = self._solving_fluid(difference).resistance
        return [rounded(Expression(each)) / resistance for each in self.residuals]

    def size(self, x: Vector, difference: Difference) -> Expression:
        return self._solving_fluid(difference).resistance * dot(x, x)

    def _felt(self, axis: int) -> Expression:
        """The stored force along an axis, without any mean that a pressure gradient balances."""
        force = rounded(Expression(self.residuals[axis]))
        if self._flow.keeps_mean(axis) or self._flow.no_slip_axis is not None or not self.has_inertia:
            return force
        return where(self._modes.k2 > 0, force, 0.0)

    @property
    def _friction(self) -> float:
        return self._flow.friction / self._resistance

    @property
    def _kept_viscosity(self) -> Expression:
        return kept(self._viscosity, VISCOSITY)

    @cached_property
    def _velocity(self) -> Vector:
        """The modes of the velocity. They lack the noise if nothing stores the velocity."""
        if self.stored and (self.lags or not self._solves):
            return self._state()
        return self._driven(self._modes_of(self._force(self._potentials), "force"))

    @cached_property
    def _velocity_on_grid(self) -> Vector:
        return self._values(self._velocity)

    @cached_property
    def _potentials(self) -> dict[str, Expression]:
        return {name: self._nodes.values(mu) for name, mu in self._flow.potentials.items()}

    def _driven(self, force: Vector) -> Vector:
        if not self.stored:
            fluid = self._fluid(self._viscosity, self._friction)
            return fluid.velocity(fluid.projected(force), self._walls)
        inputs = list(map(stored, force, self.residuals))
        if self._viscosity_varies:
            inputs += [self._kept_viscosity, self._mean_viscosity]
        return self._solution(inputs)

    def _force(self, potentials: Mapping[str, Any]) -> Vector:
        """All that drives the flow, on the grid. u × curl u stands for −u·∇u, less a gradient, and does no work."""
        force = [self._nodes.values(each) for each in self._flow.force]
        for name, mu in potentials.items():
            force = [each + mu * part for each, part in zip(force, self._gradient(name), strict=True)]
        force = [self._share * each / (self._resistance * self._length) for each in force]
        if self.has_inertia:
            velocity = [self._density * double(each) for each in self._values(self._state())]
            for a, b in combinations(self._axes, 2):
                curl = self._modes.across(a, b, -1.0).of(self._state())
                force[a], force[b] = force[a] + velocity[b] * curl, force[b] - velocity[a] * curl
        return force

    def _resisting(self, x: Vector, difference: Difference, walls: Sequence[Vector]) -> tuple[Vector, Expression]:
        """The force that holds back a flow, and its dissipation."""
        fluid = self._solving_fluid(difference)
        local = list(map(_sum, [fluid.resistance * each for each in x], fluid.wall_friction(x, walls)))
        if not self._viscosity_varies:
            return local, sum_over_modes(dot(x, local))
        average = rounded(Expression(MEAN_VISCOSITY))
        excess = rounded(self._raised(rounded(Expression(VISCOSITY)), average)) - average
        strains = [each.of(x) for each in self._strains]
        stresses = [excess * each for each in strains]
        force = list(map(_sum, local, self._modes.forces(self._strains, stresses)))
        return force, mean(dot(strains, stresses)) + sum_over_modes(dot(x, local))

    def _pressure(self) -> Expression:
        """With no mean, in the user's units."""
        velocity = self._velocity
        fluid = self._fluid(self._mean_viscosity, self._friction)
        force = self._modes_of(self._force_on_fluid(), "force")
        if self._viscosity_varies:
            viscosity = self._raised(self._kept_viscosity, self._mean_viscosity)
            stresses = [viscosity * each.of(velocity) for each in self._strains]
            force = list(map(np.subtract, force, self._modes.forces(self._strains, stresses)))
        if self.stored and (self.lags or not self._solves):
            velocity = [kept(each, Spectrum("state", i)) for i, each in zip(self.indices, velocity, strict=True)]
        force = list(map(np.subtract, force, fluid.wall_friction(velocity, self._walls)))
        pressure = self._resistance * self._length**2 * double(on_grid(fluid.potential(force), "pressure", ()))
        for kinetic in map(Expression, self.means().values()):
            pressure = pressure - (kinetic - mean(kinetic))
        return self._flow.pressure_unit * pressure

    def _force_on_fluid(self) -> Vector:
        """All that the pressure and the viscosity balance, on the grid."""
        return self._force(self._potentials)

    def _fluid(self, viscosity: Any, drag: Any) -> Stokes:
        modes = self._modes
        axis = self._flow.no_slip_axis
        passband = self._nodes.passband(self._cutoffs)
        if axis is None:
            may_drift = [self.has_inertia or self._flow.keeps_mean(each) for each in self._axes]
            return Stokes(modes, passband, viscosity, drag, may_drift)
        largest_k = min([math.pi / modes.box.spacing[axis], *self._cutoffs[axis : axis + 1]])
        count = math.ceil(largest_k * modes.box.lengths[axis] / math.pi - 1e-6)
        return NoSlip(modes, passband, viscosity, drag, self._friction, axis, count)

    def _solving_fluid(self, difference: Difference) -> Stokes:
        return self._fluid(self._solving_viscosity, self._drag(difference.inertia))

    @property
    def _solving_viscosity(self) -> Expression:
        return Expression(MEAN_VISCOSITY) if self._viscosity_varies else self._viscosity

    def _drag(self, inertia: Any) -> Any:
        return self._friction + self._density * inertia

    def _raised(self, viscosity: Any, mean_size: Any) -> Any:
        return np.maximum(viscosity, LEAST_STIFFNESS * mean_size) if self._viscosity_varies else viscosity

    def _gradient(self, name: str) -> Vector:
        return [self._nodes.values(slope(name, axis)) for axis in self._axes]

    def _carried(self, velocity: Vector, gradient: Vector, name: str) -> Expression:
        modes = to_modes(self._length * dot(velocity, gradient), 0, f"u·∇{name}")
        return where(self._nodes.of_wave("k2") > 0, modes, 0.0)  # the mean is 0 but for rounding

    def _in_user_units(self, axis: int) -> Expression:
        return self._flow.velocity_unit * self._length * double(self._velocity_on_grid[axis])

    def _values(self, vector: Vector, name: str = "u") -> Vector:
        return [on_grid(each, f"{name} along {'xyz'[a]}", (a,)) for a, each in enumerate(vector)]

    def _modes_of(self, vector: Vector, name: str) -> Vector:
        return [on_modes(each, f"{name} along {'xyz'[a]}", (a,)) for a, each in enumerate(vector)]


def _sum(*terms: Any) -> Any:
    return sum(terms)
