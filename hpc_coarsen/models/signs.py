"""Finding a mobility, a viscosity or a modulus that is not positive. With one, an equation has no solution."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.formulas.operators import nonlocal_parts
from hpc_coarsen.formulas.tree import evaluate, names_in
from hpc_coarsen.models.conditions import first_fault
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.field import Field
from hpc_coarsen.models.mechanics.linear_system import LEAST_STIFFNESS, SOFTNESS
from hpc_coarsen.models.stiffness_estimate import Stiffness
from hpc_coarsen.models.summary import Summary

ROUNDING = 1e-6  # of the largest mobility, in either precision
MOST_OVERSHOOT = 0.5  # likewise. 1 − φ² falls so far below 0 only when φ is a fifth beyond its phases


class Signs:
    """The signs of an equation's coefficients. `first` are the fields' stiffnesses at the start.

    A mobility such as 1 − φ² is negative where its field overshoots the phases. That alone is allowed, and the mobility
    is taken as 0 there.
    """

    def __init__(self, equation: Equation, first: Sequence[Stiffness]) -> None:
        self._equation = equation
        self._first = first
        self._negative_at = [self._between_phases(field) for field in equation.fields]

    def fault(self, summary: Summary, stiffnesses: Sequence[Stiffness]) -> str:
        """Say in words which coefficient or condition is wrong in a state, and what to do. It is "" if none is."""
        equation = self._equation
        if unmet := first_fault(equation.conditions, summary.statistics):
            return unmet
        for i, stiffness in enumerate(stiffnesses):
            if stiffness.least_mobility < 0 and not self._is_overshoot(i, summary, stiffness):
                or_matrix = ", or its matrix is not positive" if equation.fields[i].mobility.fields else ""
                return (
                    f"the mobility of {equation.names[i]} is negative in places{or_matrix}, and "
                    f"{equation.spans(summary)}. The energy would rise there, and short waves grow without limit. If "
                    "you mean it to be 0 there, write max(…, 0)"
                )
        # Friction holds a fluid where it has no viscosity.
        least = 0.0 if equation.flow and equation.flow.friction else LEAST_STIFFNESS
        for key, softness in summary.mechanics.items():
            if key.startswith(SOFTNESS) and -softness < least:
                return (
                    f"{key.removeprefix(SOFTNESS)} is {'negative' if softness > 0 else 'all but 0'} in places: it "
                    f"falls to {-softness + 0.0:.2g} of its typical size, and {equation.spans(summary)}. It must stay "
                    f"above {LEAST_STIFFNESS:g} of that size, also where a field overshoots; write it with exp or max"
                )
        return ""

    def _is_overshoot(self, i: int, summary: Summary, stiffness: Stiffness) -> bool:
        equation = self._equation
        now = summary.ranges[i]
        if (negative_at := self._negative_at[i]) is not None:
            return not ((now.low <= negative_at) & (negative_at <= now.high)).any()
        # With no phases to go by, the size of the negative values must tell.
        depth = -stiffness.least_mobility / (max(stiffness.mobility, self._first[i].mobility) or 1e-300)
        if not names_in(equation.fields[i].mobility.least).intersection(equation.names):
            return depth < ROUNDING
        return stiffness.mobility > 0 if equation.temperature else depth < MOST_OVERSHOOT

    def _between_phases(self, field: Field) -> NDArray | None:
        """The values of a double well's field, between its phases, at which its mobility is negative.

        It is None for any other equation, or if the mobility depends on more than that value.
        """
        wells = self._equation.wells
        units = self._equation.units
        least = field.mobility.least
        if wells is None or names_in(least) != {field.name} or nonlocal_parts(least):
            return None
        between = (np.linspace(*wells.phases, 1001) - units.offset) / units.field
        mobilities = evaluate(least, {field.name: between})
        return between[mobilities < -ROUNDING * mobilities.max()]
