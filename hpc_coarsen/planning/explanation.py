"""A completed case's equation as it was understood, and what follows from it."""

from __future__ import annotations

import math
import textwrap

from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.stiffness.linear_stability import fastest_wave, middle_of
from hpc_coarsen.models.text.written import written_equation
from hpc_coarsen.planning.coherency import coherency_rows, linearised_solid
from hpc_coarsen.planning.equation import as_written, box_of
from hpc_coarsen.planning.initial_estimates import expected_start

LONGEST_LINE = 400


def explanation(case: Case, equation: Equation) -> dict[str, str]:
    """The rows that `--dry-run` prints about an equation, by their headings."""
    grid = case.grid.build()
    lines = equation.lines
    rows = {}
    if not lines and case.model.file is None:
        lines = written_equation(as_written(case, case.model), box_of(grid)).lines
    if lines:
        rows["equations"] = "\n".join(textwrap.shorten(line, LONGEST_LINE, placeholder=" …") for line in lines)
    if equation.needs:
        rows["defined for"] = equation.needs
    if (wells := equation.wells) is not None:
        low, high = wells.phases
        rows["phases"] = f"{equation.names[0]} = {low:.6g} and {high:.6g}"
        rows["interface"] = f"width {wells.width:.4g}, which is {wells.width / max(grid.spacing):.3g} spacings"
    start = expected_start(case, equation)
    units = equation.units
    means = (
        [units.offset + units.field * each.mean for each in start.ranges]
        if start
        else [units.offset] * len(equation.names)
    )
    if equation.solid:
        written = as_written(case, case.model)
        values = dict(zip((*"xyzt", *equation.names), (*middle_of(box_of(grid)), *means), strict=True))
        rows |= coherency_rows(written, equation, values)
        if start and equation.solid.is_iterated:
            equation = written_equation(linearised_solid(written, values), box_of(grid))
    means = [(each - equation.units.offset) / equation.units.field for each in means]
    if start and (wave := fastest_wave(equation, means, box_of(grid.in_units_of(equation.units.length)))):
        wavelength, rate = wave
        which = f"wavelength {wavelength:.4g}" if math.isfinite(wavelength) else "the longest"
        rows["fastest wave"] = (
            f"{which}, growing at the rate {rate:.4g}" if rate > 0 else "none grows at the start's mean"
        )
    return rows
