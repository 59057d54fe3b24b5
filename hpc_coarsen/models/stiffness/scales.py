"""The scales that follow from an equation, in the user's units."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpc_coarsen.models.equation import Equation, Wells
from hpc_coarsen.models.stiffness_estimate import Stiffness, StiffnessEstimate
from hpc_coarsen.models.summary import Summary
from hpc_coarsen.models.thermodynamics import double_well


class Derived(NamedTuple):
    """An equation's own length and time, and its interfaces if it has any."""

    length: float
    time: float
    tension: float | None
    wells: Wells | None
    least_mobility: float = 1.0  # at the start or in a phase, as a share of the largest

    @property
    def resolved(self) -> float | None:
        """The length that the grid must resolve, if there are interfaces. It is `length` for a quartic well."""
        if self.wells is not None:
            return float(f"{self.wells.width / double_well.WIDTH:.9g}")
        return self.tension and self.length

    def __str__(self) -> str:
        tension = "" if self.tension is None else f", tension {self.tension:.4g}"
        return f"length {self.length:.4g}, time {self.time:.4g}{tension}"


def derive(equation: Equation, estimate: StiffnessEstimate | None) -> Derived | None:
    """The scales in the user's units, or None if there is no estimate yet."""
    if estimate is None:
        return None
    units = equation.units
    scales = estimate.scales
    least = least_mobility(estimate.stiffnesses()) if equation.has_variable_mobility else 1.0
    if equation.wells and equation.has_variable_mobility and not equation.is_placed:
        between = (np.linspace(*equation.wells.phases, 21) - units.offset) / units.field
        values = equation.local_terms([between], 0.0, 0.0, 0.0, 0.0)[0][2] + 0 * between
        least = min(least, float(values.min() / values.max())) if values.any() else least
    length = scales.length * units.length
    time = scales.time * units.time
    return Derived(length, time, user_tension(equation), equation.wells, least)


def present_scales(equation: Equation, estimate: StiffnessEstimate, summary: Summary) -> dict[str, float]:
    """The shortest length and time among the fields in one state, if those are shorter than the start's."""
    found = [estimate.scales_at(i, summary) for i in range(len(equation.fields))]
    length, time = map(min, zip(estimate.scales, *found, strict=True))
    return {"length": length * equation.units.length, "time": time * equation.units.time}


def least_mobility(stiffnesses: Sequence[Stiffness]) -> float:
    """The least mobility of any field, as a share of that field's largest."""
    return min((each.least_mobility / each.mobility for each in stiffnesses if each.mobility), default=1.0)


def user_tension(equation: Equation) -> float | None:
    """The tension σ in the user's units, if there is one."""
    return equation.tension and equation.tension * equation.units.energy * equation.units.length
