"""The graph of ∂v/∂t in a domain, and the bounds that keep its step stable.

No term is diagonal in Fourier space there, so every term is evaluated in full, and a scheme's implicit part is only a
bound on them. That bound has k² + max(∇²s / s) in place of k².
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpc_coarsen.formulas.expression import Expression, double, rounded, tree_of
from hpc_coarsen.formulas.tree import substitute
from hpc_coarsen.models.domain.arrays import MOST_BENDING, ROOT_MODES
from hpc_coarsen.models.domain.nodes import has_first_derivatives
from hpc_coarsen.models.right_hand_side import LinearPart, RightHandSide
from hpc_coarsen.program.graph import WAVEVECTOR, sum_over_modes

# (π + 1)² / (π² + 1), as |g| is under 1 / spacing. A product with g folds the shortest waves back, and a first
# derivative of those is then bounded only by |k| + |g|.
FOLDED = 1.58


class DomainRightHandSide(RightHandSide):
    """The graph of an equation's fields in a domain."""

    def increments(self, states: Sequence[Expression], steps: Sequence[Any]) -> list[Expression]:
        rates = zip(self._equation.rates, self._equation.names, steps, strict=True)
        return [
            self._passband * h * self.nodes.on_modes(rate, i, f"∂{name}/∂t") for i, (rate, name, h) in enumerate(rates)
        ]

    def potential(self, i: int, states: Sequence[Expression]) -> Any:
        if not self._fields[i].has_variable_mobility:
            return 0.0
        mu = self.nodes.on_modes(self._equation.potentials[i], i, f"μ_{self._fields[i].name}")
        if self._fields[i].is_conserved:  # a uniform μ moves nothing, and here it is in every mode
            root = double(rounded(Expression(ROOT_MODES)))
            mu = mu - sum_over_modes(root * mu) * root
        return self._passband * rounded(mu / self.energy_units[i])

    def exchange(self, i: int, states: Sequence[Expression]) -> Expression:
        return -double(self.potential(i, states)) * self._passband * self._source(i, states)

    def quadratic(self, i: int, states: Sequence[Expression]) -> Expression:
        """The energy's quadratic part is summed on the grid."""
        return Expression(0.0)

    def _linear_part(self, i: int) -> LinearPart:
        """What the edge adds to the implicit terms counts as explicit. It then damps only a step that needs it, and
        error control sees that it does.
        """
        part = super()._linear_part(i)
        mobility = self._beside_edge(part.mobility)
        others = part.implicit + part.explicit + part.cross
        added = mobility * abs(self._beside_edge(part.linear) - part.linear) + abs(self._beside_edge(others) - others)
        return part._replace(mobility=mobility, explicit=part.explicit + added)

    def _mobility_row(self, i: int) -> dict[int, Any]:
        row = super()._mobility_row(i)
        if not self._fields[i].mobility.on_modes:
            return row
        return {j: self._beside_edge(each, is_own=j == i) for j, each in row.items()}

    def _beside_edge(self, function: Any, is_own: bool = True) -> Expression:
        """A function of the wave, with max(∇²s / s) added to the square of k and of each of its components."""
        k2, *k = (double(Expression(each)) for each in WAVEVECTOR)
        shift = Expression(MOST_BENDING)
        factor = FOLDED if has_first_derivatives(*self._equation.rates) else 1.0
        waves = [factor * k2 + shift, *(np.sqrt(factor * each * each + shift) for each in k)]
        shifted = Expression(substitute(tree_of(function), dict(zip(WAVEVECTOR, map(tree_of, waves), strict=True))))
        return rounded(shifted) if is_own else shifted
