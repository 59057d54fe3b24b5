"""The energy that Cahn-Hilliard and Allen-Cahn share, and the scaling that brings any quartic double well to it.

F = ∫ height (φ − a)² (φ − b)² + (kappa / 2) |∇φ|²   becomes   ∫ (φ² − 1)² / 4 + |∇φ|² / 2
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from hpc_coarsen.formulas.expression import Expression, rounded
from hpc_coarsen.formulas.tree import Formula
from hpc_coarsen.models.equation import Wells
from hpc_coarsen.models.model import Units

TENSION = 2 * math.sqrt(2) / 3
WIDTH = 2 * math.sqrt(2)

_PHI = Expression("phi")
POTENTIAL = Formula(("phi",), (0.25 * (_PHI * _PHI - 1) ** 2).tree)
# Nothing cancels in this force, so the run's own precision will do.
FORCE = Formula(("phi",), (rounded(_PHI) * rounded(_PHI) * rounded(_PHI) - rounded(_PHI)).tree)


def scaling(mobility: float, kappa: float, wells: Sequence[float], height: float, conserved: bool) -> Units:
    """The units in which a quartic double well with these parameters has the scaled form."""
    field = (wells[1] - wells[0]) / 2
    return scaling_by_energy(mobility, kappa, wells, 4 * height * field**4, conserved)


def scaling_by_energy(mobility: float, kappa: float, wells: Sequence[float], energy: float, conserved: bool) -> Units:
    """The units in which the wells are at ±1, and the mobility, kappa and this energy density are 1."""
    field = (wells[1] - wells[0]) / 2
    length = field * math.sqrt(kappa / energy)
    time = field**2 / (mobility * energy) * (length**2 if conserved else 1)
    return Units((wells[0] + wells[1]) / 2, field, length, time, energy)


def wells(units: Units) -> Wells:
    """The phases and the interface of the scaled form, in the user's units."""
    phases = (units.offset - units.field, units.offset + units.field)
    curvature = 2 * units.energy / units.field**2
    return Wells(phases, (0.0, 0.0), curvature, TENSION * units.energy * units.length, WIDTH * units.length)


def lever_rule(energies: Sequence[float], mean: float) -> float:
    """The energy density of a mixture of two phases at ±1, which have these energies."""
    return energies[0] + (energies[1] - energies[0]) * (mean + 1) / 2
