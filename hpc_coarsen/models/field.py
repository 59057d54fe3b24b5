"""The terms of one field's equation, as trees. `right_hand_side.py` puts them together."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hpc_coarsen.formulas.tree import WAVE, Formula, Tree, Variable
from hpc_coarsen.models.stiffness_estimate import Stiffness

LARGEST_FACTOR = Variable("largest factor")  # of a mobility that varies, over the grid


class Mobility(NamedTuple):
    """A field's row of the matrix M. Its members by field are by the number of the field whose μ they multiply."""

    bound: Tree  # M(k) of a field by itself. If M has more to it, this times the largest `factor` is a bound on it
    factor: Tree = 1.0  # on the grid
    on_modes: Mapping[int, Tree] = {}  # M(k), if it is constant and is not the bound
    # M on the grid, if it varies: for all axes or for each. It stands between the two derivatives of a conserved field.
    on_grid: Mapping[int, tuple[Tree, ...]] = {}
    slopes: tuple[Tree, ...] = (0.0,)  # Σ ∂Mᵢⱼ/∂φⱼ likewise, if the noise needs that
    fields: tuple[int, ...] = ()  # those that the matrix joins to this one, and this one, if there are several
    least: Tree = 1.0  # a lower bound on the factor, as it was written: it is not taken as 0 where it is negative
    is_zero: bool = False  # only its source moves the field. `bound` is then 1, and the force is minus the source


class DerivativeRates(NamedTuple):
    """The rates at which a wave changes by other terms with derivatives than M Λ. They are functions of the wave, of
    LARGEST_FACTOR, and of `bounds`, whose values are the field's `Stiffness.derivative_bounds`.
    """

    implicit: Tree = 0.0  # what is known of its damping: the constant terms, and the middle of the others' ranges
    explicit: Tree = 0.0  # a bound on the rest
    cross: Tree = 0.0  # a bound on the constant terms that couple it to other fields
    of_energy: Tree = 0.0  # a bound on what the explicit terms add to Λ
    bounds: tuple[Variable, ...] = ()


@dataclass(frozen=True, eq=False)
class Field:
    """∂φᵢ/∂t = −Σ Mᵢⱼ μⱼ − Σ diffusionᵢⱼ φⱼ + Σ ratesᵢⱼ ∂φⱼ/∂t + source,    μᵢ = Σ Λᵢⱼ φⱼ + force"""

    name: str
    mobility: Mobility
    linear: Tree  # its own Λ. This, `cross_linear` and `diffusion` are functions of the names in WAVE
    force: Tree  # δF/δφ without Λ. This and the source are trees in the fields, x, y, z and t
    source: Tree = 0.0
    cross_linear: Mapping[int, Tree] = dataclasses.field(default_factory=dict)
    diffusion: Mapping[int, Tree] = dataclasses.field(default_factory=dict)
    rates: Mapping[int, float] = dataclasses.field(default_factory=dict)
    in_energy_only: Mapping[int, Tree] = dataclasses.field(default_factory=dict)
    """What the energy has beside each Λᵢⱼ. A solved field is held when μ is taken, so the two may differ."""
    derivative_rates: DerivativeRates = DerivativeRates()  # noqa: RUF009

    typical_linear: float = 0.0
    """Roughly ∂μ/∂φ for a wave at the grid's scale, with all its gradient energy, if that is known."""

    amplitude: float | None = None
    """The field's size, if that is known in advance."""

    is_isolated: bool = True
    """Only its own forces move it: its equation holds no other field, no time, and no source that is not local."""

    is_fed_at_walls: bool = False
    """A flux, a held value or a drift may give it a slope at a wall, or any term acts at a domain's edge."""

    is_closed: bool = False
    """It is in a domain, and only diffuses there, so that nothing can move its mean."""

    keeps_zero: bool = False
    """If it is 0 everywhere it stays 0, whatever the others do. Rounding then sets no limit to how far it can decay."""

    @cached_property
    def symbols(self) -> Formula:
        """The M and the Λ that act on it, from numbers or arrays of k², kx, ky and kz."""
        return Formula(WAVE, [self.mobility.bound, 0.0 if self.mobility.is_zero else self.linear])

    def bounded_symbols(self, stiffness: Stiffness, *wave: Any) -> tuple[Any, Any, Any]:
        """M(k), and the largest and the least Λ that would damp a wave as all the terms with derivatives do."""
        mobility, linear = self.symbols(*wave)
        if not self.has_derivative_rates:
            return mobility, linear, linear
        implicit, explicit, cross = self._rates(stiffness.mobility, stiffness.derivative_bounds, *wave)
        whole = np.multiply(stiffness.mobility, mobility)
        resistance = (whole > 0) / np.where(whole > 0, whole, 1.0)
        return mobility, *(linear + (implicit + sign * (explicit + cross)) * resistance for sign in (1, -1))

    @cached_property
    def is_conserved(self) -> bool:
        """Whether M(0) = 0, so that only a source can move the mean."""
        return bool(self.symbols(0.0, 0.0, 0.0, 0.0)[0] == 0)

    @cached_property
    def has_variable_mobility(self) -> bool:
        """Whether M is worked out on the grid."""
        return bool(self.mobility.on_grid)

    @cached_property
    def has_derivative_rates(self) -> bool:
        """Whether it has other terms with derivatives than M Λ."""
        return self.derivative_rates != DerivativeRates()

    @property
    def is_frozen(self) -> bool:
        """Whether nothing moves it."""
        return self.mobility.is_zero and self.force == 0 and not (self.diffusion or self.rates)

    @cached_property
    def _rates(self) -> Formula:
        *rates, _, bounds = self.derivative_rates
        return Formula((LARGEST_FACTOR, bounds, *WAVE), rates)
