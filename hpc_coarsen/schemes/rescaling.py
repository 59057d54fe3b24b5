"""Keeping the numbers in the kernels within the range of single precision, whatever the user's units.

A field moves by the product M μ. In SI units M may be 10⁻⁴⁰ and μ 10⁴⁰, neither of which single precision can hold. So
the kernels are given M s and μ / s, where s is the field's own unit of energy. It is a power of two, so no digit
changes.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import cast

from hpc_coarsen.formulas.tree import Formula, apply
from hpc_coarsen.models.equation import Equation, Field, Stiffness
from hpc_coarsen.spectral.grid import Grid

OCTAVES = 16  # between one unit and the next, so that an equation in natural units is left as it is


def energy_units(equation: Equation, grid: Grid) -> list[float]:
    """For each field, a power of two near its L at the grid's scale. With no L, it is near 1 / M."""
    k2 = grid.k2_range()[1] / 16
    along = [math.sqrt(k2 / grid.dimension) * (axis < grid.dimension) for axis in range(3)]

    def unit(field: Field) -> float:
        mobility, linear = field.symbols(k2, *along)
        return 2.0 ** (OCTAVES * round(math.log2(abs(linear) or 1 / mobility) / OCTAVES))

    return [unit(field) if isinstance(equation.local, Formula) else 1.0 for field in equation.fields]


def rescaled(equation: Equation, units: list[float]) -> Equation:
    """The same motion. Its sums and gauges on the grid stay in the units that they had."""
    if not isinstance(equation.local, Formula):
        return equation
    outputs, *rest = cast(list, equation.local.result)
    outputs, fields = list(outputs), []
    for i, (field, unit) in enumerate(zip(equation.fields, units, strict=True)):
        assert isinstance(field.symbols, Formula)
        mobility, linear = cast(list, field.symbols.result)
        outputs[i] = apply("*", 1 / unit, outputs[i])
        for kept in (each for each in (field.mobility, field.slope) if each is not None):
            outputs[kept] = apply("*", unit, outputs[kept])
        symbols = [apply("*", unit if field.mobility is None else 1.0, mobility), apply("*", 1 / unit, linear)]
        fields.append(replace(field, symbols=replace(field.symbols, result=symbols)))
    return replace(equation, fields=tuple(fields), local=replace(equation.local, result=[outputs, *rest]))


def rescaled_stiffness(stiffness: Stiffness, field: Field, unit: float) -> Stiffness:
    """Its members that a scheme uses."""
    factor = 1.0 if field.mobility is None else unit
    mobilities = {"mobility": stiffness.mobility * factor, "least_mobility": stiffness.least_mobility * factor}
    return stiffness._replace(most=stiffness.most / unit, **mobilities)  # type: ignore[arg-type]
