"""The default step of a run with noise, from how stiff its energy is where the heat will take it."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.case.outlook import expected_start, stability_limit, summary_of
from hpc_coarsen.case.schema import Case
from hpc_coarsen.errors import InputError
from hpc_coarsen.models.equation import Equation, Field, Stiffness, Summary, survey
from hpc_coarsen.spectral.derivatives import diagonal
from hpc_coarsen.spectral.grid import Grid

REACH = 2.0  # standard deviations
SHARE = 0.1  # of the time in which the wave of an interface relaxes; twice that for a conserved field


def thermal_step(case: Case, equation: Equation) -> float:
    """In the user's units. It is 1, 2 or 5 times a power of ten, so that round times are whole steps."""
    grid = case.grid.build().in_units_of(equation.units.length)
    tables = [_tabulated(field, grid) for field in equation.fields]
    stiffnesses = _heated(case, equation, grid, tables)
    step = min(
        SHARE * (1 + field.is_conserved) * _relaxation_time(table, stiffness)
        for field, table, stiffness in zip(equation.fields, tables, stiffnesses, strict=True)
    )
    if case.scheme.name == "euler":
        step = min(step, 0.6 * stability_limit(equation, grid, stiffnesses, step / SHARE))
    step *= equation.units.time * (1 + 1e-5)
    power = math.floor(math.log10(step))
    return max(each for digit in (0.5, 1, 2, 5) if (each := float(f"{digit}e{power}")) <= step)


def _tabulated(field: Field, grid: Grid) -> NDArray:
    """Rows of k², M and L, along the diagonal."""
    direction = [grid.dimension**-0.5 * (axis < grid.dimension) for axis in range(3)]
    waves = np.geomspace(*grid.k2_range(), 200).tolist()
    return np.array([(k2, *field.symbols(k2, *(each * k2**0.5 for each in direction))) for k2 in waves], float).T


def _relaxation_time(table: NDArray, stiffness: Stiffness) -> float:
    """Of the shortest wave whose L is under half of |f″|, or if f is too flat for that, of one near the grid's."""
    k2, mobility, linear = table
    half = stiffness.curvature / 2
    softer = np.flatnonzero((linear <= half) & (k2 <= k2[-1] / 4))
    wave = softer[-1] if len(softer) else np.searchsorted(k2, k2[-1] / 16)
    return 1 / ((stiffness.mobility or 1.0) * mobility[wave] * max(half, linear[wave]) + stiffness.reaction or 1.0)


def _heated(case: Case, equation: Equation, grid: Grid, tables: list[NDArray]) -> list[Stiffness]:
    """About the start and the phases. Each field's swing grows until it is that of a Gaussian with this stiffness."""
    units, start = equation.units, expected_start(case, equation) or _guessed_start(case, equation)
    terrain = survey(equation, start, grid.k2_range())
    phases = [(each - units.offset) / units.field for each in equation.wells.phases] if equation.wells else []
    centres = [np.reshape([*each, *phases], (-1, *[1] * grid.dimension)) for each in start.ranges]

    def gaussian_swing(table: NDArray, stiffness: Stiffness) -> float:
        softness = 1 / np.maximum(stiffness.curvature + table[2], 1e-100)
        mean = diagonal(grid, None, lambda k2, *_: np.interp(k2, table[0], softness))
        return REACH * math.sqrt(equation.temperature / math.prod(grid.spacing) * mean)

    stiffnesses, swings = terrain.stiffnesses(), np.zeros(len(tables))
    for _ in range(24):
        wanted = np.array(list(map(gaussian_swing, tables, stiffnesses)))
        swings = np.clip(wanted, swings, np.maximum(1.25 * swings, wanted / 100))
        summary = summary_of(centres, swings.tolist(), equation, case.grid.build())
        if not math.isfinite(sum(summary.flat())):  # the edge of the energy's range
            break
        stiffnesses = terrain.stiffnesses(summary)
    return stiffnesses


def _guessed_start(case: Case, equation: Equation) -> Summary:
    """For one from a file or from Python."""
    units = equation.units
    means = [0.0 if each.mean is None else (each.mean - units.offset) / units.field for each in case.starts().values()]
    start = summary_of(list(map(np.array, means)), [0.0] * len(means), equation, case.grid.build())
    if not math.isfinite(sum(start.flat())):
        raise InputError("give scheme.dt: with noise, its default depends on where this equation's fields start")
    return start
