"""What an equation needs to know of the grid."""

from __future__ import annotations

import math
from typing import NamedTuple

from hpc_coarsen.formulas.tree import Operator, Tree, apply
from hpc_coarsen.models.summary import Span

DEALIASED = 2 / 3 - 1e-6  # of the largest wavenumber. A product of two longer waves folds back only on to shorter ones


class Box(NamedTuple):
    """The grid's sizes, and its derivatives as functions of k², kx, ky and kz."""

    lengths: tuple[float, ...]
    spacing: tuple[float, ...]
    walls: tuple[int, ...]  # the axes that have them
    k2: Span  # roughly the smallest above 0, and the largest
    first_derivatives: tuple[Tree, ...]  # the multipliers of ∂/i along each axis
    second_derivatives: tuple[Tree, ...]  # and of −∂²
    is_spectral: bool  # if not, the Laplacian is a stencil
    nyquist_limits: tuple[float, ...]  # along each axis, above every |k| that has a first derivative
    is_dealiased: bool
    has_domain: bool

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return len(self.lengths)

    def grid_wave(self) -> tuple[float, ...]:
        """k², kx, ky and kz of a wave at the grid's scale: along the diagonal, and four times the shortest."""
        k2 = self.k2[1] / 16
        return k2, *(math.sqrt(k2 / self.dimension) * (axis < self.dimension) for axis in range(3))

    def cutoffs(self, length: float, without_nyquist: bool = False) -> tuple[float, ...]:
        """The wavenumbers, in some unit of length, from which waves are left out along each axis, if any are.

        A periodic axis's shortest wave has no first derivative. So it feels no gradient energy that is worked out on
        the grid, and must be left out if there is one.
        """
        if self.is_dealiased:
            return tuple(DEALIASED * math.pi * length / h for h in self.spacing)
        is_needed = without_nyquist and len(self.walls) < self.dimension
        return tuple(limit * length for limit in self.nyquist_limits) if is_needed else ()

    def is_diagonal(self, operator: Operator) -> bool:
        """Whether an operator just multiplies each of a field's modes by a real number. In a domain the modes are
        those of its own Laplacian.
        """
        if self.has_domain and any(operator.orders):
            return False
        odd = sum(order % 2 for order in operator.orders)
        return not operator.sines and (odd == 0 or (odd == 2 and not self.walls))

    def multiplier(self, operator: Operator, with_phase: bool = True) -> Tree:
        """The number by which an operator multiplies a mode.

        Without its phase, a factor i is left out for each odd order.
        """
        factors = list(operator.factors)
        odd = sum(order % 2 for order in operator.orders)
        for order, first, second in zip(operator.orders, self.first_derivatives, self.second_derivatives, strict=False):
            factors += [*[apply("*", -1.0, second)] * (order // 2), *[first] * (order % 2)]
        return apply("*", (-1.0) ** (odd // 2 * with_phase), *factors)
