"""The graph of ∂φ/∂t. Every term of an equation reaches the solver through this file.

    μ = Λ φ + ∂f/∂φ,    ∂φ/∂t = −M μ + source + noise    or    ∇·(M ∇μ) + source + noise

In SI units M may be 10⁻⁴⁰ and μ 10⁴⁰, which single precision can't hold. So the graph multiplies M, and divides μ,
by the field's `energy_unit`. That is a power of two, so no digit changes.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from hpc_coarsen.formulas.expression import Expression, double, operation, rounded, tree_of, where
from hpc_coarsen.formulas.tree import Tree, substitute
from hpc_coarsen.models.equation import WAVE, Box, Equation
from hpc_coarsen.program import graph
from hpc_coarsen.program.graph import GridValues, Noise, NyquistModes, Parameter, Profile, kept, to_grid, to_modes

OCTAVES = 16  # from one unit of energy to the next, so that an equation in natural units is left as it is
# The share of kT M′ in the drift that makes exp(−F/kT) stationary. The rest comes from using each ξ in two steps.
DRIFT = 0.75


class LinearPart(NamedTuple):
    """All that a scheme knows of a field's equation: ∂φ/∂t = −mobility × linear × φ + N, and how stiff N can be."""

    mobility: Any  # M(k), or a bound on it
    linear: Any  # Λ(k)
    curvature: Any  # N's slope is at most mobility × curvature + reaction
    reaction: Any
    contrast: Any = 0.0  # the share by which the true mobility falls short of that bound, at worst


def meanings(equation: Equation) -> dict[str, Tree]:
    """The node that each name on the grid stands for. An equation's trees are worked out in double precision."""
    fields = [double(to_grid(Expression(graph.field_modes(i)), i, name)).tree for i, name in enumerate(equation.names)]
    return dict(zip((*"xyzt", *equation.names), (*graph.POSITION, graph.TIME, *fields), strict=True))


class RightHandSide:
    """The graph of one field. Its `Parameter`s are named after the members of `Stiffness`."""

    def __init__(self, equation: Equation, index: int, box: Box) -> None:
        self._field, self.index, self._box = equation.fields[index], index, box
        field, wave = self._field, box.grid_wave()
        mobility, linear = map(float, field.symbols(*wave))
        self.energy_unit = unit = 2.0 ** (OCTAVES * round(math.log2(abs(linear) or 1 / (mobility or 1)) / OCTAVES))
        self._heat = 2 * equation.temperature / unit

        waves = {name: double(Expression(node)).tree for name, node in zip(WAVE, graph.WAVEVECTOR, strict=True)}
        symbols = substitute([field.mobility, field.linear], waves)
        local = substitute([field.force, field.source, field.mobility_factor, field.factor_slope], meanings(equation))
        (multiplier, operator), (force, source, factor, slope) = map(Expression, symbols), map(Expression, local)
        self._force = to_modes(force / unit, index, f"∂f/∂{field.name}")
        self._source = to_modes(source, index, f"source of {field.name}")
        self._factor, self._slope = unit * factor, unit * slope

        names = ("highest_curvature", "reaction", "mobility", "least_mobility")
        curvature, reaction, most, least = (Expression(Parameter(name, index)) for name in names)
        most, least = (most, least) if field.has_variable_mobility else (1.0, 1.0)  # type: ignore[assignment]
        self._bound, contrast = rounded(unit * most), where(most > 0, 1 - np.maximum(least, 0.0) / most, 0.0)
        bounds = rounded(curvature / unit), reaction, contrast
        self.linear_part = LinearPart(rounded(unit * most * multiplier), rounded(operator / unit), *bounds)

    def increment(self, modes: Expression, h: Any) -> Expression:
        """h ∂φ/∂t with the noise of a time h, where h may depend on k. With h = 1 and no noise it is ∂φ/∂t."""
        mobility, linear, *_ = self.linear_part
        mu = linear * modes + self._force
        if self._field.has_variable_mobility:
            return h * self._source - np.sqrt(h) * self._transport(np.sqrt(h) * mu, np.sqrt(h))
        # The noise has single precision, and its size needs no more.
        return h * (self._source - mobility * mu) + np.sqrt(operation("single", h * mobility)) * self._noise_on_modes()

    def quadratic(self, modes: Expression) -> Expression:
        """A mode's term in ⟨φ Λ φ⟩. In some units, squares are beyond the range of single precision."""
        return self.energy_unit * double(self.linear_part.linear) * double(modes) ** 2

    def _transport(self, mu: Expression, root: Any) -> Expression:
        """Σ Dᵀ M D μ, or M μ for a field that is not conserved, less the noise. `increment` puts √h on each side of it,
        so that the product is symmetric, as the energy's fall and the noise need.
        """
        i, name, box = self.index, self._field.name, self._box
        factor, slope = kept(self._factor, GridValues("mobility", i)), kept(self._slope, GridValues("slope", i))
        heat, total = self._heat / math.prod(box.spacing), Expression(0.0)  # 2 kT in a cell
        for axis in range(len(box.lengths)) if self._field.is_conserved else [None]:
            along = "" if axis is None else f" along {'xyz'[axis]}"
            flux = factor * to_grid(mu, i, f"{'slope of ' * bool(along)}μ_{name}{along}", axis)
            noise = operation("single", Expression(Noise("ξ", i, 1 + (axis or 0))))
            flux = flux - math.sqrt(heat) / 2 * np.sqrt(factor) * noise
            # Noise whose size depends on the field pushes it towards low M, unless kT div(√h Dᵀ M D √h) is added. That
            # needs only the diagonal of D √h, which is 0 along a periodic axis.
            if heat and (axis is None or axis in box.walls):
                diagonal = Expression((graph.Diagonal(Profile("diagonal", i, axis or 0), axis), tree_of(root)))
                flux = flux - DRIFT * heat / 2 * rounded(diagonal) * slope
            total = total + to_modes(flux, i, f"flux of {name}{along}", axis)
        if not self._field.is_conserved:
            return total
        remainder = self._bound * Expression(graph.REMAINDER)  # what D misses acts with the largest mobility
        return total + remainder * kept(mu, NyquistModes("mu", i)) - np.sqrt(remainder) * self._noise_on_modes()

    def _noise_on_modes(self) -> Expression:
        """√(2 kT) (ξₙ + ξₙ₊₁) / 2, where each ξ has the variance 1 / (cell volume) at each point."""
        size = math.sqrt(self._heat / (2 * math.prod(self._box.lengths))) / 2
        return size * rounded(Expression(Noise("ξ", self.index)))
