"""Refusing a case that is known to ask its tables for more than they cover."""

from __future__ import annotations

import numpy as np

from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.operators import operations_in
from hpc_coarsen.formulas.printing import text_of
from hpc_coarsen.formulas.splines import Spline, splines_in
from hpc_coarsen.formulas.timed_parts import as_clock
from hpc_coarsen.formulas.tree import WAVE, Operator, Tree, evaluate
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.models.equation import Equation


def check_duration(case: Case, equation: Equation) -> None:
    """Refuse a run that is to last longer than one of its tables of the time."""
    goals = case.stop.goals()
    for spline, argument in splines_in(*equation.expressions) if list(goals) == ["time"] else ():
        if as_clock(argument):
            value = float(evaluate(argument, {"t": goals["time"]}))
            _check(spline, argument, value, ", which stop.time asks for")


def check_waves(equation: Equation, grid: Grid) -> None:
    """Refuse a grid that has waves beyond a table of the wavenumber. It is in the user's units."""
    operators = [each for each in operations_in(*equation.expressions) if isinstance(each, Operator)]
    kernels = [factor for each in operators for factor in each.factors]
    corner = np.pad([np.abs(grid.wavenumbers(axis)).max() for axis in range(grid.dimension)], (0, 3 - grid.dimension))
    shares = np.linspace(0, 1, 65)
    waves = dict(zip(WAVE, (grid.largest_k2() * shares**2, *np.outer(corner, shares)), strict=True))
    for spline, argument in splines_in(*kernels):
        values = np.ravel(evaluate(argument, waves))
        for value in (np.nanmin(values), np.nanmax(values)):
            _check(spline, argument, float(value), ", which the grid has")


def _check(spline: Spline, argument: Tree, value: float, cause: str) -> None:
    low, high = spline.allowed
    if not low <= value <= high:
        raise InputError(spline.out_of_range(text_of(argument), value) + cause)
