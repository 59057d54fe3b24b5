"""The graph of ∂v/∂t in a domain, and the bounds that keep its step stable.

No term is diagonal in Fourier space there, so every term is evaluated in full, and a scheme's implicit part is only a
bound on them. That bound has k² + max(∇²s / s) in place of k².
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpc_coarsen.formulas.expression import Expression, double, rounded, tree_of
from hpc_coarsen.formulas.tree import WAVE, apply, evaluate, substitute
from hpc_coarsen.models.domain.arrays import MOST_BENDING, ROOT, SLOPES, UNIFORM_WAVE, VOLUME, WEIGHT, domain_map
from hpc_coarsen.models.domain.nodes import has_first_derivatives
from hpc_coarsen.models.right_hand_side import LinearPart, RightHandSide
from hpc_coarsen.program.graph import DERIVATIVE, SIGN, WAVEVECTOR, to_grid, to_modes

# (π + 1)² / (π² + 1), as |g| is under 1 / spacing. A product with g folds the shortest waves back, and a first
# derivative of those is then bounded only by |k| + |g|.
FOLDED = 1.58


class DomainRightHandSide(RightHandSide):
    """The graph of an equation's fields in a domain."""

    def increments(self, states: Sequence[Expression], steps: Sequence[Any]) -> list[Expression]:
        return [self._increment(i, h, h) for i, h in enumerate(steps)]

    def increment_of_mean(self, i: int, h: Any) -> Expression:
        """A field's increment with the h of a uniform field for every mode. Its mean is what a step should add."""
        return self._increment(i, h, Expression(substitute(tree_of(h), UNIFORM_WAVE)))

    def potential(self, i: int, states: Sequence[Expression]) -> Any:
        if not self._needs_potential(i):
            return 0.0
        mu = self.nodes.on_modes(self._equation.potentials[i], i, f"μ_{self._fields[i].name}")
        if self._fields[i].is_conserved:  # a uniform μ moves nothing, and here it is in every mode
            mu = self.nodes.without_mean(mu)
        return self._passband * rounded(mu / self.energy_units[i])

    def quadratic(self, i: int, states: Sequence[Expression]) -> Expression:
        """The energy's quadratic part is summed on the grid."""
        return Expression(0.0)

    def _increment(self, i: int, own_step: Any, h: Any) -> Expression:
        """A field's increment, in which h stands for its own step, but in a noisy flux."""
        name = self._fields[i].name
        if not self._is_noisy or self._fields[i].mobility.is_zero:
            return self._passband * h * self.nodes.on_modes(self._equation.rates[i], i, f"∂{name}/∂t")
        source = self.nodes.on_modes(self._equation.sources[i], i, f"source of {name}")
        return self._passband * (h * source - self._noisy_transport(i, np.sqrt(own_step)))

    def _noisy_transport(self, i: int, root: Any) -> Expression:
        """Σ Dᵀ √h (M √h D μ − noise), where D is ∇ − g, or 1 for a field that is not conserved. With √h inside D, it is
        symmetric and also conserves.

        The noise's full variance, which is that of kT / ψ, would be huge outside. So it is weighted by a steeper step
        than ψ, with the same place: ψ³ (10 − 15 ψ + 6 ψ²).
        """
        field = self._fields[i]
        box = self._box
        units = self.energy_units
        members = field.mobility.fields or (i,)
        weight = self.nodes.values(WEIGHT.tree)
        share = weight * weight * (10 - 15 * weight + 6 * weight * weight)
        heat = self._heats[i] / math.prod(box.spacing) * share / Expression(VOLUME)
        of_derivatives: Any = 0.0
        of_slopes: Any = 0.0  # on the grid
        for axis in range(box.dimension) if field.is_conserved else [None]:
            axes = () if axis is None else (axis,)
            derivative: Any = 1.0 if axis is None else Expression(DERIVATIVE[axis])
            slope: Any = (
                0.0 if axis is None else Expression(SIGN[axis]) * self.nodes.values(domain_map(SLOPES[axis], 1, box))
            )
            matrix = [[self._mobility_entry(a, b, axis) for b in members] for a in members]
            flux = Expression(0.0)
            for j, entry in zip(members, matrix[members.index(i)], strict=True):
                label = f"μ_{self._fields[j].name}"
                mu = self._passband * self.nodes.on_modes(apply("/", self._equation.potentials[j], units[j]), j, label)
                gradient = derivative * mu - to_modes(slope * to_grid(mu, j, label), j, f"g {label}", axes)
                flux = flux + math.sqrt(units[j] / units[i]) * entry * to_grid(root * gradient, j, f"D {label}", axes)
            label = f"flux of {field.name}"
            flux = self._with_noise(flux, i, axis, matrix, heat, root, self.nodes.values(domain_map(ROOT, 0, box)))
            modes = root * to_modes(flux, i, label, axes)
            of_derivatives = of_derivatives + derivative * modes
            of_slopes = of_slopes + slope * to_grid(modes, i, label, axes)
        return of_derivatives - to_modes(of_slopes, i, f"g · {label}")

    def _mobility_entry(self, i: int, j: int, axis: int | None) -> Expression:
        """As `_on_grid`, for a constant mobility too. That is what it is to the longest waves along the axis."""
        mobility = self._fields[i].mobility
        if mobility.on_grid:
            return self._on_grid(i, j, axis or 0)
        k = 1e-4 / max(self._box.lengths)
        wave = dict(zip(WAVE, (k * k, *(k * (each == axis) for each in range(3))), strict=True))
        entry = float(evaluate((mobility.on_modes or {i: mobility.bound}).get(j, 0.0), wave))
        return Expression(
            math.sqrt(self.energy_units[i] * self.energy_units[j]) * entry / (1 if axis is None else k * k)
        )

    def _linear_part(self, i: int) -> LinearPart:
        """What the edge adds to the implicit terms counts as explicit. It then damps only a step that needs it, and
        error control sees that it does.
        """
        part = super()._linear_part(i)
        mobility = self._beside_edge(part.mobility)
        others = part.implicit + part.explicit + part.cross
        added = mobility * abs(self._beside_edge(part.linear) - part.linear) + abs(self._beside_edge(others) - others)
        carried = np.maximum(part.carried, self._beside_edge(part.carried))
        return part._replace(mobility=mobility, explicit=part.explicit + added, carried=carried)

    def _mobility_row(self, i: int) -> dict[int, Any]:
        row = super()._mobility_row(i)
        if not self._fields[i].mobility.on_modes:
            return row
        return {j: self._beside_edge(each, is_own=j == i) for j, each in row.items()}

    @property
    def _has_noisy_flux(self) -> bool:
        return self._is_noisy and any(field.is_conserved for field in self._fields)

    def _beside_edge(self, function: Any, is_own: bool = True) -> Expression:
        """A function of the wave, with max(∇²s / s) added to the square of k and of each of its components."""
        k2, *k = (double(Expression(each)) for each in WAVEVECTOR)
        shift = Expression(MOST_BENDING)
        factor = FOLDED if self._has_noisy_flux or has_first_derivatives(*self._equation.rates) else 1.0
        waves = [factor * k2 + shift, *(np.sqrt(factor * each * each + shift) for each in k)]
        shifted = Expression(substitute(tree_of(function), dict(zip(WAVEVECTOR, map(tree_of, waves), strict=True))))
        return rounded(shifted) if is_own else shifted
