"""What a completed case tells of its run before there is a field."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.case.tables.data_tables import MapTable
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.formulas.tree import Tree, evaluate
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.grid.regions import Region
from hpc_coarsen.models.equation import Equation, estimate_stiffness
from hpc_coarsen.models.model import ScaledModel
from hpc_coarsen.models.stiffness_estimate import Stiffness, StiffnessEstimate
from hpc_coarsen.models.summary import Range, Summary

MOST_POINTS = {1: 2048, 2: 48, 3: 24}  # along an axis


def on_points(tree: Tree, grid: Grid, region: Region) -> NDArray:
    """The values of an expression in x, y and z, shaped to broadcast."""
    return np.asarray(evaluate(tree, dict(zip("xyz", grid.coordinates(region), strict=False))))


def expected_start(case: Case, equation: Equation) -> Summary | None:
    """The summary of the start, from some of its points, with its noise at either extreme. It is None for a start from
    a file or from Python, or of grains or droplets, whose values the case does not tell. So it is until any maps
    have been read.
    """
    if any(
        isinstance(table, MapTable) and name not in case.model.contents
        for name, table in case.model.data_tables().items()
    ):
        return None
    grid = case.grid.build()
    units = equation.units
    words = case.vocabulary()
    coarse = _coarse(grid)
    fields = []
    shifts = []
    noises = []
    for name, start in case.starts().items():
        if start.file is not None or start.from_python or start.is_generated:
            return None
        values = on_points(words.start("initial.expression", start.expression or "0", name), grid, coarse)
        if not np.isfinite(values).all():  # loading the start says where
            return None
        shifts.append(0.0 if start.mean is None else (start.mean - values.mean()) / units.field)
        fields.append((values - units.offset) / units.field)
        noises.append((start.amplitude or 0.0) / units.field)
    found = summary_of(list(map(np.add, fields, shifts)), noises, equation, grid)
    if not equation.is_plain and not math.isfinite(sum(found.flat())):  # perhaps only as it was taken to be flat
        return None
    is_sampled = any(part.step > 1 for part in coarse)
    if is_sampled and not math.isfinite(sum(found.flat())):  # perhaps only as the sample's mean is not the grid's
        shifts = [shift * (np.size(values) == 1) for values, shift in zip(fields, shifts, strict=True)]
        return summary_of(list(map(np.add, fields, shifts)), noises, equation, grid)
    return found


def summary_of(
    fields: list[NDArray], noises: list[float], equation: Equation, grid: Grid, times: NDArray | float = 0.0
) -> Summary:
    """The summary of fields on the sampled points, or of uniform ones. Its maxima are over all `times`."""
    units = equation.units
    coarse = _coarse(grid)
    ranges = tuple(Range(v.mean(), v.min() - noise, v.max() + noise) for v, noise in zip(fields, noises, strict=True))
    if not equation.lines:  # a `Model` has no statistics
        return Summary(0.0, ranges)

    place = [*grid.in_units_of(units.length).coordinates(coarse), 0.0, 0.0][:3]
    signs = [(-1, -1), (1, 1), (-1, 1), (1, -1)]
    energy = 0.0
    maxima = np.full(len(equation.maxima), -math.inf)
    for pair in signs:
        shifted = tuple(v + pair[i % 2] * noise for i, (v, noise) in enumerate(zip(fields, noises, strict=True)))
        summands, maximands = equation.statistic_values(shifted, *place, times)
        energy += sum(float(np.mean(each)) for each in summands) / len(signs)
        maxima = np.maximum(maxima, [np.max(each) for each in maximands])
    statistics = dict.fromkeys(equation.means, 0.0) | dict(zip(equation.maxima, maxima.tolist(), strict=True))
    return Summary(energy, ranges, statistics)


def _coarse(grid: Grid) -> Region:
    return tuple(slice(0, n, -(-n // MOST_POINTS[grid.dimension])) for n in grid.shape)


def expected_stiffness(case: Case, equation: Equation) -> StiffnessEstimate | None:
    """The stiffness estimate for the expected start, or None if only the real start can tell."""
    start = expected_start(case, equation)
    if isinstance(equation.model, ScaledModel) and (start is None or not equation.needs):
        start = Summary(0.0, (Range(0.0, 0.0, 0.0),))  # its estimate is the same from any start
    return start and estimate_stiffness(
        equation, start, case.grid.build().in_units_of(equation.units.length).k2_range()
    )


def time_unit(equation: Equation, estimate: StiffnessEstimate | None) -> float:
    """The time at which schedules begin. An equation that is anywhere near dimensionless keeps the round number 1."""
    time = 1.0 if estimate is None or 0.01 <= estimate.scales.time <= 100 else estimate.scales.time
    if equation.lines:
        return 10.0 ** math.floor(math.log10(time * equation.units.time) + 1e-9)
    return time * equation.units.time


def stability_limit(equation: Equation, grid: Grid, stiffnesses: list[Stiffness], time: float) -> float:
    """The largest stable Euler step, in the model's units, or if nothing limits it, many times `time`."""
    k2 = np.linspace(0, grid.largest_k2(), 257)
    fastest = 1e-3 / time
    corner = [float(np.abs(grid.wavenumbers(axis)).max()) for axis in range(grid.dimension)] + [0.0, 0.0]
    for field, stiffness in zip(equation.fields, stiffnesses, strict=True):
        mobility, linear, _ = field.bounded_symbols(stiffness, k2, *np.outer(corner[:3], np.sqrt(k2 / (k2[-1] or 1))))
        rates = stiffness.mobility * mobility * (linear + stiffness.highest_curvature) + stiffness.reaction
        fastest = max(fastest, float(np.max(rates)))
    return 2 / fastest
