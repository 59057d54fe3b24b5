"""The few numbers that describe a state, which every pass over the grid gives."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

Span = tuple[float, float]
KINETIC_ENERGY = "kinetic_energy"
ELASTIC_ENERGY = "elastic_energy"
WORK_OF_LOAD = "work of the load"


class Statistic(NamedTuple):
    """The name of a number that each step measures on the grid, for the estimate of the stiffness."""

    kind: str  # one of those that `stiffness/measured.py` lists
    field: int = 0
    term: int = 0  # tells apart a field's terms with derivatives


class Range(NamedTuple):
    """The mean of a field, and its least and largest value."""

    mean: float
    low: float
    high: float

    @property
    def size(self) -> float:
        """The largest |φ|."""
        return max(-self.low, self.high)


class Summary(NamedTuple):
    """A state's energy, ranges and other statistics, in the model's units."""

    energy: float  # F / V
    ranges: tuple[Range, ...]  # of each field
    statistics: Mapping[Statistic, float] = {}  # the values of `Equation.means` and of `Equation.maxima`
    mechanics: Mapping[str, float] = {}  # what flow and elasticity measure, by name
    gradient_energy: float = math.nan  # the part of F / V that is Σ φ Λ φ / 2, without a strain's share of Λ

    @property
    def total_energy(self) -> float:
        """F / V and the kinetic energy."""
        return self.energy + self.mechanics.get(KINETIC_ENERGY, 0.0)

    @property
    def energy_of_strain(self) -> float:
        """What a solid's strain and its load add to F / V."""
        return self.mechanics.get(ELASTIC_ENERGY, 0.0) - self.mechanics.get(WORK_OF_LOAD, 0.0)

    def flat(self) -> list[float]:
        """The energy, the ranges and the statistics in one list, as a checkpoint holds them."""
        return [self.energy, *(value for each in self.ranges for value in each), *self.statistics.values()]
