"""The scales that follow from an equation, in the user's units."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpc_coarsen.models import double_well
from hpc_coarsen.models.equation import Box, Equation, Stiffness, Terrain, Wells


class Derived(NamedTuple):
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


def derive(equation: Equation, terrain: Terrain | None) -> Derived | None:
    if terrain is None:
        return None
    units, scales = equation.units, terrain.scales
    least = least_mobility(terrain.stiffnesses()) if equation.kept else 1.0
    if equation.wells and (factor := equation.fields[0].mobility) is not None and not equation.is_placed:
        between = (np.linspace(*equation.wells.phases, 21) - units.offset) / units.field
        values = equation.local((between,), 0.0, 0.0, 0.0, 0.0)[0][factor] + 0 * between
        least = min(least, float(values.min() / values.max())) if values.any() else least
    length, time = scales.length * units.length, scales.time * units.time
    return Derived(length, time, user_tension(equation), equation.wells, least)


def least_mobility(stiffnesses: Sequence[Stiffness]) -> float:
    """As a share of its field's largest."""
    return min((each.least_mobility / each.mobility for each in stiffnesses if each.mobility), default=1.0)


def user_tension(equation: Equation) -> float | None:
    return equation.tension and equation.tension * equation.units.energy * equation.units.length


def fastest_wave(equation: Equation, means: Sequence[float], box: Box) -> tuple[float, float] | None:
    """The wavelength and growth rate of the least stable small wave along x, on uniform fields in the middle of the
    box at t = 0. `means` and `box` are in the model's units. The wavelength is infinite if the longest grows fastest.
    """
    count, middle = len(means), [*(length / 2 for length in box.lengths), 0.0, 0.0][:3]
    slopes = np.empty((equation.outputs + len(equation.kept), count))
    for j, field in enumerate(equation.fields):
        shift = 1e-6 * (field.amplitude or abs(means[j]) or 1.0) * np.eye(count)[j]
        try:
            above, below = (equation.local(tuple(means + sign * shift), *middle, 0.0)[0] for sign in (1, -1))  # type: ignore[call-arg]
        except Exception:  # a user's function, outside its domain
            return None
        slopes[:, j] = np.subtract(above, below) / (2 * shift[j])
    if not np.isfinite(slopes).all():
        return None
    factors = [1.0 if f.mobility is None else (above[f.mobility] + below[f.mobility]) / 2 for f in equation.fields]

    def rate(k: float) -> float:
        matrix = np.empty((count, count))
        for i, field in enumerate(equation.fields):
            mobility, linear = field.symbols(k * k, k, 0.0, 0.0)
            matrix[i] = -factors[i] * mobility * (slopes[i] + linear * np.eye(count)[i])
            matrix[i] += 0.0 if field.source is None else slopes[field.source]
        return float(np.linalg.eigvals(matrix).real.max())

    lowest, highest = np.sqrt(box.k2) * [0.01, 1]
    k = np.geomspace(lowest, highest, 200)
    for _ in range(4):
        best = int(np.argmax([rate(each) for each in k]))
        peak, k = k[best], np.linspace(k[max(best - 1, 0)], k[min(best + 1, len(k) - 1)], 41)
    wavelength = 2 * math.pi / peak if peak > 10 * lowest else math.inf
    return wavelength * equation.units.length, rate(peak) / equation.units.time
