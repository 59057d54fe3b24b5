"""What the solver is told of an equation. Every way of writing a model becomes one of these."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.tree import Formula, Tree
from hpc_coarsen.models.model import Model, Units
from hpc_coarsen.models.stiffness_estimate import StiffnessEstimate
from hpc_coarsen.models.summary import Range, Span, Summary

WAVE = ("k2", "kx", "ky", "kz")


class Box(NamedTuple):
    """What an equation needs to know of the grid."""

    lengths: tuple[float, ...]
    spacing: tuple[float, ...]
    walls: tuple[int, ...]  # the axes that have them
    k2: Span  # roughly the smallest above 0, and the largest

    def grid_wave(self) -> tuple[float, ...]:
        """k², kx, ky and kz of a wave at the grid's scale: along the diagonal, and four times the shortest."""
        k2, dimension = self.k2[1] / 16, len(self.lengths)
        return k2, *(math.sqrt(k2 / dimension) * (axis < dimension) for axis in range(3))


class Wells(NamedTuple):
    """The phases of a double well and the interface between them, in the user's units."""

    phases: Span
    energies: Span  # f in each
    curvature: float  # the largest |f″| between them
    tension: float
    width: float  # of an interface: the distance between the phases over its steepest slope


@dataclass(frozen=True, eq=False)
class Field:
    """The terms of one field's equation. `right_hand_side.py` puts them together."""

    name: str
    mobility: Tree  # M and Λ, as functions of the names in WAVE
    linear: Tree
    force: Tree  # ∂f/∂φ. This and the next three are functions of the fields, x, y, z and t
    source: Tree = 0.0
    mobility_factor: Tree = 1.0  # it stands between the two derivatives of a conserved field
    factor_slope: Tree = 0.0  # its derivative by this field, if the noise needs that

    amplitude: float | None = None
    """The field's size, if that is known in advance."""

    group: int = 0
    """Fields of one group are joined by the energy, directly or through others. Their work can be added up."""

    is_isolated: bool = True
    """Its equation holds neither another field nor the time."""

    keeps_zero: bool = False
    """If it is 0 everywhere it stays 0, whatever the others do. Rounding then sets no limit to how far it can decay."""

    @cached_property
    def symbols(self) -> Formula:
        """M and Λ, from numbers or arrays of k², kx, ky and kz."""
        return Formula(WAVE, [self.mobility, self.linear])

    @cached_property
    def is_conserved(self) -> bool:
        """Whether M(0) = 0, so that only a source can move the mean."""
        return bool(self.symbols(0.0, 0.0, 0.0, 0.0)[0] == 0)

    @property
    def has_variable_mobility(self) -> bool:
        return self.mobility_factor != 1.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Equation:
    """∂φᵢ/∂t = −Mᵢ (Λᵢ φᵢ + ∂f/∂φᵢ) + sourceᵢ, in the model's units. Λ is the linear operator, such as κ k²."""

    fields: tuple[Field, ...]
    energy: Tree  # f

    estimator: Callable[[Equation, Summary, Span], StiffnessEstimate]
    """It is given this equation, the start, and the smallest and largest k² of the grid."""

    means: tuple[Tree, ...] = ()
    maxima: tuple[Tree, ...] = ()
    """What that estimate needs averaged over the grid in every step, and what it needs the largest value of."""

    units: Units
    tension: float | None = None
    tau_power: int | None = None
    wells: Wells | None = None

    temperature: float = 0.0
    """kT."""

    is_driven: bool = False
    """It is driven by noise, a source or a parameter that changes in time, so that the energy may rise."""

    is_placed: bool = False
    """It depends on x, y or z, other than through the walls."""

    needs: str = ""
    """The range outside which it is not defined, in words."""

    bounds: tuple[Span, ...] = ()
    """That range, as far as it is one for each field alone, in the user's units."""

    is_timed: bool = False
    """It depends on t."""

    has_sources: bool = False

    model: Model | None = None
    """The same equation, if a `Model` can express it."""

    lines: tuple[str, ...] = ()
    """The equation as text, in the user's units."""

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(field.name for field in self.fields)

    @property
    def has_variable_mobility(self) -> bool:
        return any(field.has_variable_mobility for field in self.fields)

    @cached_property
    def local_terms(self) -> Formula:
        """Each field's force, source and factor of the mobility, from arrays of the fields, x, y, z and t."""
        return Formula((self.names, *"xyzt"), [[each.force, each.source, each.mobility_factor] for each in self.fields])

    @cached_property
    def statistics(self) -> Formula:
        """f with the `means`, and the `maxima`, from the same arguments."""
        return Formula((self.names, *"xyzt"), [[self.energy, *self.means], list(self.maxima)])

    def summary_from(self, flat: Sequence[float]) -> Summary:
        """The reverse of `Summary.flat`. Statistics that an older checkpoint lacks are 0."""
        count, wanted = len(self.fields), len(self.means) + len(self.maxima)
        ranges, given = [Range(*flat[1 + 3 * i : 4 + 3 * i]) for i in range(count)], flat[1 + 3 * count :]
        return Summary(flat[0], tuple(ranges), (*given, *[0.0] * (wanted - len(given))))

    def spans(self, summary: Summary) -> str:
        """Each field's range in the user's units, in words."""
        ends = [[self.units.offset + self.units.field * end for end in each[1:]] for each in summary.ranges]
        return ", ".join(f"{name} spans {a:.3g} to {b:.3g}" for name, (a, b) in zip(self.names, ends, strict=True))


def estimate_stiffness(equation: Equation, start: Summary, k2: Span) -> StiffnessEstimate:
    """The estimate for a run from this start. A start for which the equation is not defined is refused."""
    is_defined = math.isfinite(sum(start.flat()))
    if not is_defined and equation.lines:
        needs = f"; it needs {equation.needs}" * bool(equation.needs)
        raise InputError(f"the equation is not finite for the starting field, in which {equation.spans(start)}{needs}")
    estimate = equation.estimator(equation, start, k2)  # a `Model` says there which of its functions fails
    if not is_defined:
        raise InputError("the energy of the starting field is not finite")
    for name, stiffness in zip(equation.names, estimate.stiffnesses(), strict=True):
        if stiffness.mobility == 0 > stiffness.least_mobility:
            raise InputError(
                f"the mobility of {name} is negative for the starting field, in which {equation.spans(start)}"
            )
    return estimate
